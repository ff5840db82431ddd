//! The two passes of the polynomial, as sweeps over a [`Job`].

use std::ops::Range;

use super::basis::Basis;
use super::chunks::{Chunk, Step, chunks, key_steps, query_steps};
use super::diagonal::{Diagonal, SingleSpace};
use super::expansion::Expansion;
use super::sweep::{Sweep, Worker, absorb};
use super::weighting::{Weighting, by_fours};
use crate::backend::Kernels;
use crate::blocking::{BRIEF_CHUNK, LARGE_STATE, LARGE_STATE_ON_SPHERES, LONG_CHUNK, SHORT_CHUNK};
use crate::job::{
    Backward, Job, JobLogWeights, LogWeight, LogWeights, Panel, Panels, Side, Span, Tokens,
    TotalWriter,
};
use crate::tiled::pairs::Space;
use crate::{Context, Error, Real, require};

/// States of tokens outside a job. They need a job whose spans all start at its first key.
#[derive(Clone, Copy, Debug, Default)]
pub struct Carried<'a> {
    /// Further keys that every query sees.
    pub keys: Option<&'a [f64]>,
    /// Further queries that see every key.
    pub queries: Option<&'a [f64]>,
    /// The reference of `keys`, if the job has log-weights.
    pub key_reference: LogWeight,
    /// That of `queries`.
    pub query_reference: LogWeight,
}

impl Expansion {
    /// Adds `rows` of keys to a state of either length, or of queries to one for the backward pass.
    ///
    /// # Errors
    /// If the state has the wrong length, memory runs out, or the monitor cancels.
    #[doc(hidden)]
    pub fn absorb<T: Real>(
        &self,
        side: Side<'_, T>,
        weighting: Option<Weighting<'_>>,
        rows: Range<usize>,
        state: &mut [f64],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let of_queries = side.payload.width() > self.value_width;
        let basis = if of_queries || state.len() == self.antiderivative.state_len() {
            &self.antiderivative
        } else {
            &self.polynomial
        };
        basis.check_state(state)?;
        absorb(basis, side, weighting, rows, state, context)
    }

    fn chunk_rows(&self) -> usize {
        let large = (self.thinning.as_ref()).map_or(LARGE_STATE, |_| LARGE_STATE_ON_SPHERES);
        if self.has_brief_chunks {
            BRIEF_CHUNK
        } else if self.antiderivative.state_len() < large {
            SHORT_CHUNK
        } else {
            LONG_CHUNK
        }
    }
}

/// A job, cut into chunks.
struct Schedule<'a, T> {
    job: &'a Job<'a, T>,
    expansion: &'a Expansion,
    kernels: Box<dyn Kernels<T>>,
    carried: Carried<'a>,
    chunks: Vec<Chunk>,
    /// One for each chunk.
    steps: Vec<Step>,
}

impl<T: Real> Job<'_, T> {
    /// As [`Self::exact_forward`], for bounded logits. Every shift is zero.
    ///
    /// # Errors
    /// If sizes disagree, the spans slide, memory runs out, or the monitor cancels.
    pub fn polynomial_forward(
        &self,
        expansion: &Expansion,
        carried: Carried<'_>,
        writer: TotalWriter<'_, T>,
        context: &Context<'_>,
    ) -> Result<(), Error> {
        Schedule::new(self, expansion, &expansion.polynomial, carried, context)?
            .forward(writer, context)
    }

    /// As [`Self::exact_backward`], for bounded logits.
    ///
    /// # Errors
    /// As for [`Self::polynomial_forward`].
    pub fn polynomial_backward(
        &self,
        expansion: &Expansion,
        carried: Carried<'_>,
        pass: &Backward<'_, T>,
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let schedule = Schedule::new(self, expansion, &expansion.antiderivative, carried, context)?;
        context.stage(0.5, |context| {
            side_by_side(
                context,
                [
                    &|context| schedule.backward_to_queries(pass, context),
                    &|context| schedule.backward_to_keys(pass, context),
                ],
            )
        })
    }
}

impl<'a, T: Real> Schedule<'a, T> {
    /// `basis` is that of the carried states.
    fn new(
        job: &'a Job<'a, T>,
        expansion: &'a Expansion,
        basis: &Basis,
        carried: Carried<'a>,
        context: &Context<'_>,
    ) -> Result<Self, Error> {
        require(
            job.scores.is_plain(),
            "the polynomial takes no cap, no bias for each pair and no dropout",
        )?;
        require(
            job.width() == basis.width() && job.value_width() == expansion.value_width,
            "the head's widths differ from the expansion's",
        )?;
        for state in [carried.keys, carried.queries].into_iter().flatten() {
            basis.check_state(state)?;
            let from_first = |span: Span| span.start == job.key_rows.start;
            require(
                job.spans.first_not(&job.query_rows, from_first) == job.query_rows.end,
                "a carried state cannot serve several segments",
            )?;
        }
        let chunks = chunks(job, expansion.chunk_rows())?;
        Ok(Self {
            job,
            expansion,
            kernels: T::kernels(context.instructions),
            carried,
            steps: query_steps(&chunks)?,
            chunks,
        })
    }

    /// The diagonal of chunk `index`. Its keys are mostly those that join the state next, so all of
    /// them are packed now, once.
    fn diagonal<'p, 'k>(
        &'p self,
        index: usize,
        keys: &'p mut Panels<'k, T>,
        (space, single): (&'p mut Space<T>, &'p mut SingleSpace),
        context: &'p Context<'p>,
    ) -> Result<Diagonal<'p, 'k, T>, Error> {
        let Chunk { rows, held, .. } = &self.chunks[index];
        if let Some(next) = self.chunks.get(index + 1)
            && next.held.end - held.end <= LONG_CHUNK
        {
            keys.get(held.end..next.held.end)?;
        }
        Ok(Diagonal {
            job: self.job,
            spans: self.job.spans.within(held.end..usize::MAX),
            rows: rows.clone(),
            keys,
            space,
            single: self.expansion.has_single_diagonal.then_some(single),
            context,
        })
    }

    fn forward(&self, writer: TotalWriter<'_, T>, context: &Context<'_>) -> Result<(), Error> {
        let basis = &self.expansion.polynomial;
        let sweep = Sweep {
            basis,
            readers: &[basis],
            spheres: self.expansion.keys_to_queries(),
            sources: self.job.keys,
            log_weights: self.job.log_weights.map(JobLogWeights::of_keys),
            carried: self.carried.keys,
            reference: self.carried.key_reference,
            steps: &self.steps,
        };
        let panel = || Panel::new(self.job.queries);
        sweep.run(context, panel, |index, panel, worker| {
            let Chunk { rows, readers, .. } = &self.chunks[index];
            let queries = panel.get(rows.clone())?;
            let [totals, shifts] =
                (worker.sums).pieces([rows.len() * basis.columns, rows.len()])?;
            let spaces = (&mut worker.space, &mut worker.single);
            (self.diagonal(index, &mut worker.sources, spaces, context)?)
                .forward(queries, totals)?;
            if worker.has_state {
                let queries = &queries[..readers.len() * basis.width()];
                let scratch = &mut worker.space.tile;
                Weighting::add_read(
                    Weighting::reading(self.query_log_weights(), worker.reference),
                    readers.clone(),
                    &mut totals[..readers.len() * basis.columns],
                    &mut worker.terms,
                    context.instructions,
                    |out| (self.kernels).read(basis, &worker.weighted[0], queries, out, scratch),
                )?;
            }
            shifts.fill(T::zero());
            writer(rows.clone(), totals, shifts);
            Ok(())
        })
    }

    fn query_log_weights(&self) -> Option<LogWeights<'a>> {
        self.job.log_weights.map(|log_weights| log_weights.queries)
    }

    fn query_side<'p>(&'p self, pass: &Backward<'p, T>) -> Side<'p, T> {
        Side {
            points: self.job.queries,
            payload: pass.cotangents,
        }
    }

    /// All of the queries' sums, and the diagonal's part of the others.
    fn backward_to_queries(
        &self,
        pass: &Backward<'_, T>,
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let gradient = self.expansion.gradient();
        let sweep = Sweep {
            basis: &self.expansion.antiderivative,
            readers: &[gradient],
            spheres: self.expansion.keys_to_queries(),
            sources: self.job.keys,
            log_weights: self.job.log_weights.map(JobLogWeights::of_keys),
            carried: self.carried.keys,
            reference: self.carried.key_reference,
            steps: &self.steps,
        };
        let panels = || Panels::new(self.query_side(pass));
        sweep.run(context, panels, |index, panels, worker| {
            let Chunk { rows, readers, .. } = &self.chunks[index];
            let queries = panels.get(rows.clone())?;
            let [sums] = worker.sums.pieces([rows.len() * queries.width])?;
            let spaces = (&mut worker.space, &mut worker.single);
            (self.diagonal(index, &mut worker.sources, spaces, context)?)
                .backward(queries, sums, pass)?;
            if worker.has_state {
                let queries = queries.slice(0..readers.len());
                let scratch = &mut worker.space.tile;
                Weighting::add_read(
                    Weighting::reading(self.query_log_weights(), worker.reference),
                    readers.clone(),
                    &mut sums[..readers.len() * queries.width],
                    &mut worker.terms,
                    context.instructions,
                    |out| {
                        (self.kernels).pull_back(
                            gradient,
                            &worker.weighted[0],
                            queries,
                            out,
                            scratch,
                        )
                    },
                )?;
            }
            (pass.query_writer)(rows.clone(), sums);
            Ok(())
        })
    }

    /// The state's part of the sums of keys and values.
    fn backward_to_keys(&self, pass: &Backward<'_, T>, context: &Context<'_>) -> Result<(), Error> {
        let gradient = self.expansion.gradient();
        let polynomial = &self.expansion.polynomial;
        let steps = key_steps(
            &self.steps,
            self.job.key_rows.clone(),
            self.carried.queries.is_some(),
            self.expansion.chunk_rows(),
        )?;
        let sweep = Sweep {
            basis: &self.expansion.antiderivative,
            readers: &[gradient, polynomial],
            spheres: self.expansion.queries_to_keys(),
            sources: self.query_side(pass),
            log_weights: self.query_log_weights(),
            carried: self.carried.queries,
            reference: self.carried.query_reference,
            steps: &steps,
        };
        let panels = || Panels::new(self.job.keys);
        sweep.run(context, panels, |index, panels, worker| {
            if !worker.has_state {
                return Ok(());
            }
            let rows = &steps[index].targets;
            self.read_queries(panels.get(rows.clone())?, rows, worker, pass, context)
        })
    }

    /// Lets `keys`, which are `rows`, read a state of queries.
    fn read_queries(
        &self,
        keys: Tokens<'_, T>,
        rows: &Range<usize>,
        worker: &mut Worker<'_, T>,
        pass: &Backward<'_, T>,
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let weighting = Weighting::reading(
            self.job.log_weights.map(JobLogWeights::of_keys),
            worker.reference,
        );
        let value_width = keys.payload_width;
        let columns = value_width + usize::from(weighting.is_some());
        let lengths = [keys.points.len(), rows.len() * columns];
        let [key_sums, read] = worker.sums.zeroed_pieces(lengths)?;
        let [for_keys, for_values] = [&worker.weighted[0], &worker.weighted[1]];
        let scratch = &mut worker.space.tile;
        (self.kernels).pull_back(self.expansion.gradient(), for_keys, keys, key_sums, scratch)?;
        (self.kernels).read(
            &self.expansion.polynomial,
            for_values,
            keys.points,
            read,
            scratch,
        )?;
        let Some(weighting) = weighting else {
            (pass.key_writer)(rows.clone(), key_sums);
            (pass.value_writer)(rows.clone(), read);
            return Ok(());
        };
        let lengths = [rows.len(), keys.payload.len(), rows.len()];
        let [factors, value_sums, log_weight_sums] = worker.terms.pieces(lengths)?;
        weighting.factors(rows.clone(), factors, context.instructions);
        for (key, (&factor, read)) in factors.iter().zip(read.chunks_exact(columns)).enumerate() {
            let place = key * value_width..(key + 1) * value_width;
            // Σ_i γ_ij = <[v_j, 1], Σ_i p_ij w_i>
            let products = (keys.payload[place.clone()].iter().zip(read)).map(|(&v, &w)| v * w);
            log_weight_sums[key] = factor * (products.sum::<T>() + read[value_width]);
            by_fours(&mut value_sums[place], &read[..value_width], |_, w| {
                factor * w
            });
            (key_sums[key * keys.width..][..keys.width].iter_mut()).for_each(|sum| *sum *= factor);
        }
        (pass.key_writer)(rows.clone(), key_sums);
        (pass.value_writer)(rows.clone(), value_sums);
        (pass.log_weight_writer)(rows.clone(), log_weight_sums);
        Ok(())
    }
}

type SweepWork<'a> = &'a (dyn Fn(&Context<'_>) -> Result<(), Error> + Sync);

/// Runs two sweeps, with half of the threads each if they divide evenly.
fn side_by_side(context: &Context<'_>, sweeps: [SweepWork<'_>; 2]) -> Result<(), Error> {
    if context.parts() % 2 == 1 {
        return sweeps.into_iter().try_for_each(|sweep| sweep(context));
    }
    let half = Context {
        threads: context.parts() / 2,
        ..*context
    };
    (context.executor).try_each(sweeps.into_iter(), |sweep| sweep(&half))
}

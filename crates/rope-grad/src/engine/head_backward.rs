//! The backward pass of one head: its gains, its kernels, the way back from their frame, and its bounds.

use std::ops::Range;

use rayon::prelude::*;
use rope_kernels::job::{Backward, PairSink, Slice, Source, entries};
use rope_kernels::{Carried, Context};

use super::arithmetic::{Affine, convert};
use super::bounds::Evidence;
use super::call::HeadRows;
use super::cotangents::{Cotangents, shifts};
use super::decay_gradient::{Memory, Stretch};
use super::forward::Outputs;
use super::frame::{Frame, WayBack};
use super::gains::{BackwardGains, values_need_double};
use super::head::{HeadPlan, Part, in_precision};
use super::mask::MaskGradient;
use super::measure::shares;
use super::row_sums::RowSums;
use super::rows::{block_rows, blocks};
use super::sinks::Sinks;
use super::target::Target;
use super::upstream::UpstreamRows;
use crate::certificate::{UpstreamSize, bears_rounding, is_unbearable, storing_error};
use crate::factor::Factor;
use crate::memory::{with_room, zero_vector};
use crate::{Error, Precision, Real};

pub(super) const NAMES: [&str; 7] = [
    "grad_q",
    "grad_k",
    "grad_v",
    "grad_key_bias",
    "grad_log_decay",
    "grad_sinks",
    "grad_attn_mask",
];

/// What one head returns besides its rows.
pub(super) struct HeadResult {
    /// In the order of [`NAMES`].
    pub bounds: [f64; 7],
    /// The gradients of the bias and of the decay for each key, as far as there are any.
    pub gates: [Vec<f64>; 2],
    /// That of each query head's sink, likewise.
    pub sinks: Vec<f64>,
    pub has_overflowed: bool,
}

impl HeadResult {
    /// What loss scaling gets in place of an error.
    pub(super) fn overflowed<T: Real>(head: &HeadRows<'_, T>) -> Self {
        let keys = head.gates.map_or(0, |_| head.key_tokens());
        Self {
            bounds: [f64::INFINITY; 7],
            gates: [vec![f64::NAN; keys], vec![f64::NAN; keys]],
            sinks: vec![f64::NAN; head.inputs.sinks.map_or(0, |_| head.q.order.group)],
            has_overflowed: true,
        }
    }
}

pub(super) struct Pass<'a, 'm, T> {
    head: &'a HeadRows<'a, T>,
    /// With the value gain of this pass.
    plan: HeadPlan,
    parts: &'a [Part<'a>],
    upstream: UpstreamRows<'a, T>,
    /// The largest of the carried queries, if other machines have a part in this head.
    carried: Option<UpstreamSize>,
    /// That of `g`.
    gain: Factor,
    /// Present under a decay.
    memory: Option<Memory<'a, T>>,
    sinks: Option<Sinks>,
    mask_gradient: Option<&'a MaskGradient<'m, T>>,
    context: &'a Context<'a>,
}

impl<'a, 'm, T: Real> Pass<'a, 'm, T> {
    pub(super) fn new(
        head: &'a HeadRows<'a, T>,
        plan: &HeadPlan,
        parts: &'a [Part<'a>],
        upstream: UpstreamRows<'a, T>,
        memory: Option<Memory<'a, T>>,
        mask_gradient: Option<&'a MaskGradient<'m, T>>,
        context: &'a Context<'a>,
    ) -> Result<Self, Error> {
        if !(upstream.is_finite() && parts.iter().all(|part| part.columns.is_finite())) {
            return Err(Error::Overflow("grad_out"));
        }
        let shared = parts.iter().filter(|part| part.carried.queries.is_some());
        let carried = shared.map(|part| part.columns).reduce(UpstreamSize::max);
        let sizes = carried.unwrap_or_default().max(UpstreamSize {
            out: upstream.out_size.entry,
            lse: upstream.lse_size,
        });
        let mut plan = plan.clone();
        let gains = match carried {
            Some(_) => BackwardGains::keeping_values(sizes, plan.frame.gains.value),
            None => BackwardGains::new(sizes, plan.norms.value_entry, plan.frame.gains.value),
        };
        plan.frame.gains.value = gains.value;
        Ok(Self {
            head,
            sinks: Sinks::new(head, &plan)?,
            mask_gradient,
            plan,
            parts,
            upstream,
            carried,
            gain: gains.upstream,
            memory,
            context,
        })
    }

    /// Writes the gradients of queries, keys and values. `rotation` is the norm of the rotation.
    pub(super) fn run(
        &self,
        outputs: &mut [&mut [T]; 3],
        rotation: f64,
    ) -> Result<HeadResult, Error> {
        let sums = in_precision!(self.plan, write_rows(self, outputs, rotation))?;
        let mut sinks = sums.rows.of_sinks.clone();
        self.gamma_gain().recip().apply(&mut sinks);
        Ok(HeadResult {
            bounds: sums.bounds,
            gates: self.gate_gradients(&sums)?,
            sinks,
            has_overflowed: false,
        })
    }

    /// The kernels' `γ` over the true one.
    fn gamma_gain(&self) -> Factor {
        self.gain * self.plan.frame.gains.value
    }

    /// The forward pass again, into packed rows of `f64` at the size of the kernels' values.
    fn recomputed_output<W: Real>(&self) -> Result<Vec<f64>, Error> {
        let order = self.head.q.order.packed();
        let width = self.head.v.width();
        let mut out = zero_vector("out", order.rows().len() * width)?;
        let outputs = Outputs {
            out: Target::new(&mut out, width, order),
            gain: Factor::ONE,
            sinks: self.sinks.as_ref(),
            normalizers: None,
        };
        self.context.stage(0.0, |context| {
            outputs.compute::<T, W>(self.head, &self.plan, self.parts, context)
        })?;
        drop(outputs);
        Ok(out)
    }

    /// Writes the gradients of the queries, and adds up the kernels' sums for keys, values and
    /// levels. Returns what the gradient of a decay needs.
    fn sum<W: Real, A: Real>(
        &self,
        cotangents: &Cotangents<'_, T>,
        row_sums: &[f64],
        queries: &Target<'_, T>,
        [keys, values]: [&Target<'_, A>; 2],
        levels: &Target<'_, f64>,
    ) -> Result<Vec<Stretch>, Error> {
        let way = self.plan.frame.back_to_queries(self.gain);
        let places = self.head.places();
        let to_mask = self.mask_gradient.map(|gradient| {
            move |rows, keys, block: &[W]| {
                gradient.add(&places, [rows, keys], block, self.gamma_gain().recip())
            }
        });
        let pass = Backward::<W> {
            cotangents,
            bias_sink: to_mask.as_ref().map(|sink| sink as PairSink<'_, W>),
            shifts: &shifts(&self.upstream).mapped(Affine::IDENTITY),
            query_sink: &|rows, sums| self.finish_queries(&way, rows, sums, row_sums, queries),
            key_sink: &|rows, sums| keys.add(rows, sums),
            value_sink: &|rows, sums| values.add(rows, sums),
            level_sink: &|rows, sums| levels.add(rows, sums),
        };
        let mut stretches = Vec::new();
        (self.head).each_job(
            &self.plan,
            self.parts,
            self.context,
            |job, part, context| {
                let state = part.carried.queries.map(|state| self.with_gain(state));
                let state = state.transpose()?;
                let carried = Carried {
                    queries: state.as_deref(),
                    ..part.carried
                };
                if let Some(memory) = &self.memory {
                    stretches.push(memory.stretch(job, &pass, part, carried, context)?);
                }
                match &self.plan.choice.expansion {
                    Some(expansion) => job.polynomial_backward(expansion, carried, &pass, context),
                    None => (self.plan).each_exact_job(job, context, |job, context| {
                        job.exact_backward(&pass, context)
                    }),
                }
                .map_err(Error::from_kernel)
            },
        )?;
        Ok(stretches)
    }

    /// See [`HeadResult::gates`].
    fn gate_gradients(&self, sums: &Sums) -> Result<[Vec<f64>; 2], Error> {
        let head = self.head;
        let mut bias = zero_vector(NAMES[3], head.gates.map_or(0, |_| head.key_tokens()))?;
        for (rank, &sum) in sums.levels.iter().enumerate() {
            bias[head.k.order.kept.token(rank)] = sum;
        }
        let mut decay = Vec::new();
        if self.memory.is_some() {
            decay = with_room(NAMES[4], bias.len())?;
            decay.extend(bias.iter().map(|sum: &f64| 0.0 - sum));
            for (row, sum) in sums.rows.of_keys.iter().enumerate() {
                decay[head.options.query_offset + row / head.q.order.group] += sum;
            }
            (sums.stretches.iter()).for_each(|stretch| stretch.sum(&mut decay));
        }
        let mut gradients = [bias, decay];
        (gradients.iter_mut()).for_each(|gradient| self.gamma_gain().recip().apply(gradient));
        Ok(gradients)
    }

    /// States of queries travel without a gain, as shards have none in common.
    fn with_gain(&self, state: &[f64]) -> Result<Vec<f64>, Error> {
        let mut copy = with_room("the state", state.len())?;
        copy.extend_from_slice(state);
        self.gain.apply(&mut copy);
        Ok(copy)
    }

    fn finish_queries<W: Real>(
        &self,
        way: &WayBack,
        rows: Range<usize>,
        sums: &[W],
        row_sums: &[f64],
        to: &Target<'_, T>,
    ) {
        let mut walker = way.walker(to.order);
        let mut space = vec![0.0; block_rows(to.width).min(rows.len()) * to.width];
        for block in blocks(rows.clone(), to.width) {
            let sums = &sums[entries(&block, rows.start, to.width)];
            let space = &mut space[..sums.len()];
            self.context.instructions.vectorize(
                #[inline(always)]
                || convert(sums, 1.0, space),
            );
            walker.map(
                block.clone(),
                space,
                row_sums.get(block.clone()).unwrap_or_default(),
            );
            to.write(block, space);
        }
    }

    /// Takes the sums of keys and values the way back. They may lie where the gradients go.
    fn finish<A: Real>(&self, from: [&Target<'_, A>; 2], to: [&Target<'_, T>; 2]) {
        let ways = [
            self.plan.frame.back_to_keys(self.gain),
            Frame::back_to_values(self.gain),
        ];
        for ((way, from), to) in ways.iter().zip(from).zip(to) {
            shares(to.order.rows(), self.context).for_each(|rows| {
                let mut walker = way.walker(to.order);
                let mut space = Vec::new();
                for block in blocks(rows, to.width) {
                    space.resize(block.len() * to.width, 0.0);
                    from.read(block.clone(), &mut space);
                    walker.map(block.clone(), &mut space, &[]);
                    to.write(block, &space);
                }
            });
        }
    }
}

/// What is left of a head's pass when its rows are written.
struct Sums {
    bounds: [f64; 7],
    /// The kernels' `Σ_i γ_ij` for each kept key, if there are gates.
    levels: Vec<f64>,
    stretches: Vec<Stretch>,
    rows: RowSums,
}

fn write_rows<T: Real, W: Real>(
    pass: &Pass<'_, '_, T>,
    [q, k, v]: &mut [&mut [T]; 3],
    rotation: f64,
) -> Result<Sums, Error> {
    let Pass { head, plan, .. } = pass;
    let stored = Precision::of::<T>();
    let width = head.v.width();
    let mut storing = storing_error(stored, plan.norms.value_entry, width);
    let saved = (pass.upstream.out).mapped(Affine::uniform(plan.frame.gains.value));
    let recomputed;
    // A shard has sent its queries to others already, with the saved output in them.
    let out: &dyn Source<f64> =
        if is_unbearable(storing, stored, plan.delta()) && pass.carried.is_none() {
            storing = 0.0;
            recomputed = pass.recomputed_output::<W>()?;
            &Slice {
                entries: &recomputed,
                width,
            }
        } else {
            &saved
        };

    let cotangents = Cotangents {
        upstream: &pass.upstream,
        out,
        gain: pass.gain,
        value_gain: plan.frame.gains.value,
    };
    let rows = RowSums::new(head, &cotangents, pass.sinks.as_ref())?;
    let queries = Target::new(q, head.q.width(), head.q.order);
    let keys = Target::new(k, head.k.width(), head.k.order);
    let values = Target::new(v, width, head.v.order);
    let gradients = [&keys, &values];
    let order = head.k.order.packed();
    let mut levels = zero_vector(NAMES[3], head.gates.map_or(0, |_| order.rows().len()))?;
    let level_sums = Target::new(&mut levels, 1, order);
    let stretches;
    let fits_stored = bears_rounding(stored, plan.delta()) && !values_need_double(&plan.norms);
    if size_of::<W>() == size_of::<T>() || fits_stored {
        stretches =
            pass.sum::<W, T>(&cotangents, &rows.of_keys, &queries, gradients, &level_sums)?;
        pass.finish(gradients, gradients);
    } else {
        let mut key_sums = zero_vector("grad_k", order.rows().len() * keys.width)?;
        let mut value_sums = zero_vector("grad_v", order.rows().len() * width)?;
        let sums = [
            &Target::new(&mut key_sums, keys.width, order),
            &Target::new(&mut value_sums, width, order),
        ];
        stretches = pass.sum::<W, f64>(&cotangents, &rows.of_keys, &queries, sums, &level_sums)?;
        pass.finish(sums, gradients);
    }
    for (target, name) in [queries, keys, values].iter().zip(NAMES) {
        target.check_finite(name)?;
    }
    drop(level_sums);
    let evidence = Evidence {
        plan,
        parts: pass.parts,
        cotangents: &cotangents,
        certificate: plan.certificate(storing),
        carried: pass.carried,
        overlap: (pass.memory.as_ref().filter(|_| plan.delta() > 0.0)).map(Memory::overlap),
        sink_columns: rows.sink_columns,
        rotation,
    };
    Ok(Sums {
        bounds: evidence.bounds(pass.context)?,
        levels,
        stretches,
        rows,
    })
}

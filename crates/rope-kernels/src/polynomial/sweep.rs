//! A running state: absorb some tokens, let others read, and so on.
//!
//! States add. So threads take a stretch of steps each, once the state at the start of every
//! stretch has been summed.

use std::ops::Range;

use super::basis::Basis;
use super::chunks::{Step, joined};
use super::diagonal::SingleSpace;
use super::sphere::{GROUP, Spheres};
use super::weighting::Weighting;
use crate::blocking::{PIECE, SHORT_CHUNK};
use crate::job::{LogWeight, LogWeights, Panels, Side, runs};
use crate::memory::{copy, with_room, zeros};
use crate::running_sum::add_to;
use crate::scratch::Buffer;
use crate::tiled::pairs::Space;
use crate::{Context, Error, Real, RunningSum};

/// What one thread needs to add tokens to a state.
struct Intake<'a, 's, T> {
    basis: &'s Basis,
    tokens: &'s mut Panels<'a, T>,
    weighting: Option<Weighting<'s>>,
    /// For the kernel, and for the weighted payload.
    scratch: [&'s mut Buffer<T>; 2],
}

impl<T: Real> Intake<'_, '_, T> {
    /// `state += Σ φ(point) payloadᵀ`, for one piece.
    fn add_piece(
        &mut self,
        rows: Range<usize>,
        state: &mut [f64],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let [scratch, space] = &mut self.scratch;
        let mut tokens = self.tokens.get(rows.clone())?;
        if let Some(weighting) = &self.weighting {
            let columns = self.basis.columns;
            tokens = weighting.weigh(tokens, rows, columns, space, context.instructions)?;
        }
        T::kernels(context.instructions).accumulate(self.basis, tokens, state, scratch)?;
        context.advance(0, 1)
    }

    fn add(
        &mut self,
        rows: Range<usize>,
        state: &mut RunningSum,
        context: &Context<'_>,
    ) -> Result<(), Error> {
        runs(rows, PIECE)
            .try_for_each(|piece| state.add_with(|sums| self.add_piece(piece, sums, context)))
    }
}

/// Adds `rows` on all of the context's threads. The state is rounded no more often for many tokens than for few.
pub(super) fn absorb<T: Real>(
    basis: &Basis,
    side: Side<'_, T>,
    weighting: Option<Weighting<'_>>,
    rows: Range<usize>,
    state: &mut [f64],
    context: &Context<'_>,
) -> Result<(), Error> {
    let with_intake = |work: &mut dyn FnMut(Intake<'_, '_, T>) -> Result<(), Error>| {
        work(Intake {
            basis,
            tokens: &mut Panels::new(side),
            weighting,
            scratch: [&mut Buffer::default(), &mut Buffer::default()],
        })
    };
    let share = rows.len().div_ceil(context.parts()).max(SHORT_CHUNK);
    if rows.len() <= share.min(PIECE) {
        return with_intake(&mut |mut intake| intake.add_piece(rows.clone(), state, context));
    }
    let mut sums = context.executor.try_map(runs(rows, share), |part| {
        let mut sum = RunningSum::of_terms::<T>(zeros(state.len())?)?;
        with_intake(&mut |mut intake| intake.add(part.clone(), &mut sum, context))?;
        Ok(sum)
    })?;
    if let [first, others @ ..] = &mut sums[..] {
        others.iter().for_each(|other| first.add(other.total()));
        add_to(state, first.total());
    }
    Ok(())
}

struct State {
    sums: RunningSum,
    reference: LogWeight,
}

impl State {
    /// Makes room for `rows`, and says how they join.
    fn admit<'a>(
        &mut self,
        log_weights: Option<LogWeights<'a>>,
        rows: &Range<usize>,
    ) -> Option<Weighting<'a>> {
        self.sums
            .scale(self.reference.lift_to(log_weights?.top(rows)));
        Weighting::joining(log_weights, self.reference)
    }
}

/// What one thread keeps from step to step.
pub(super) struct Worker<'a, T> {
    /// The tokens that join the state.
    pub sources: Panels<'a, T>,
    /// The state weighted for each basis that reads it.
    pub weighted: Vec<Vec<T>>,
    /// Whether the state is other than zero. If it is not, `weighted` is stale.
    pub has_state: bool,
    /// That of the state.
    pub reference: LogWeight,
    pub space: Space<T>,
    pub single: SingleSpace,
    /// For whatever log-weights multiply.
    pub terms: Buffer<T>,
    pub sums: Buffer<T>,
    moments: Vec<f64>,
}

pub(super) struct Sweep<'a, T> {
    /// That of the state.
    pub basis: &'a Basis,
    /// Those that read it.
    pub readers: &'a [&'a Basis],
    pub spheres: Option<Spheres<'a>>,
    pub sources: Side<'a, T>,
    /// Those of the sources.
    pub log_weights: Option<LogWeights<'a>>,
    /// Tokens absorbed elsewhere, and their reference.
    pub carried: Option<&'a [f64]>,
    pub reference: LogWeight,
    pub steps: &'a [Step],
}

impl<'a, T: Real> Sweep<'a, T> {
    /// Calls `read` with the number of each step, and with what `targets` made for its thread.
    pub(super) fn run<P>(
        &self,
        context: &Context<'_>,
        targets: impl Fn() -> P + Sync,
        read: impl Fn(usize, &mut P, &mut Worker<'a, T>) -> Result<(), Error> + Sync,
    ) -> Result<(), Error> {
        context.start(self.steps.len())?;
        let share = self.steps.len().div_ceil(context.parts()).max(1);
        let stretches: Vec<_> = runs(0..self.steps.len(), share).collect();
        let states = self.first_states(&stretches, context)?;
        let shares = stretches.into_iter().zip(states);
        context.executor.try_each(shares, |(stretch, mut state)| {
            let mut worker = self.worker()?;
            let mut targets = targets();
            for index in stretch.clone() {
                let step = &self.steps[index];
                if index > stretch.start {
                    if step.restarts {
                        state.sums.clear();
                        state.reference = LogWeight::NONE;
                    }
                    let mut intake = Intake {
                        basis: self.basis,
                        tokens: &mut worker.sources,
                        weighting: state.admit(self.log_weights, &step.sources),
                        scratch: [&mut worker.space.tile, &mut worker.terms],
                    };
                    intake.add(step.sources.clone(), &mut state.sums, context)?;
                }
                if index == stretch.start || step.restarts || !step.sources.is_empty() {
                    self.weigh(state.sums.total(), &mut worker, context);
                    worker.reference = state.reference;
                }
                read(index, &mut targets, &mut worker)?;
                context.advance(1, self.steps.len())?;
            }
            Ok(())
        })
    }

    /// The state that the first step of each stretch reads.
    fn first_states(
        &self,
        stretches: &[Range<usize>],
        context: &Context<'_>,
    ) -> Result<Vec<State>, Error> {
        let empty = || zeros(self.basis.state_len());
        let mut states: Vec<State> = Vec::new();
        let mut next = 0;
        for stretch in stretches {
            let steps = &self.steps[next..=stretch.start];
            let restart = steps.iter().rposition(|step| step.restarts);
            let (sums, reference) = match (restart, states.last()) {
                (Some(_), _) => (RunningSum::of_terms::<T>(empty()?)?, LogWeight::NONE),
                (None, Some(earlier)) => (earlier.sums.try_clone()?, earlier.reference),
                (None, None) => {
                    let carried = self.carried.map_or_else(empty, copy)?;
                    (RunningSum::of_terms::<T>(carried)?, self.reference)
                }
            };
            let mut state = State { sums, reference };
            let rows = (steps[restart.unwrap_or(0)..].iter())
                .map(|step| step.sources.clone())
                .fold(0..0, joined);
            let weighting = state.admit(self.log_weights, &rows);
            (state.sums).add_with(|sums| {
                absorb(self.basis, self.sources, weighting, rows, sums, context)
            })?;
            states.push(state);
            next = stretch.start + 1;
        }
        Ok(states)
    }

    fn worker(&self) -> Result<Worker<'a, T>, Error> {
        let weighted = self.readers.iter().map(|basis| zeros(basis.state_len()));
        let moments = self.spheres.map_or(0, |_| 3 * self.basis.weights.len());
        Ok(Worker {
            sources: Panels::new(self.sources),
            weighted: weighted.collect::<Result<_, _>>()?,
            has_state: false,
            reference: LogWeight::NONE,
            space: Space::default(),
            single: SingleSpace::default(),
            terms: Buffer::default(),
            sums: Buffer::default(),
            moments: with_room(moments * GROUP)?,
        })
    }

    fn weigh(&self, state: &[f64], worker: &mut Worker<'_, T>, context: &Context<'_>) {
        worker.has_state = state.iter().any(|&entry| entry != 0.0);
        if !worker.has_state {
            return;
        }
        let Worker {
            weighted, moments, ..
        } = worker;
        context.instructions.vectorize(
            #[inline(always)]
            || match self.spheres {
                Some(spheres) => {
                    spheres.weigh((self.basis, state), self.readers, weighted, moments)
                }
                None => {
                    for (basis, weighted) in self.readers.iter().zip(weighted) {
                        basis.weigh(self.basis, state, weighted);
                    }
                }
            },
        );
    }
}

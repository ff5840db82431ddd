//! A running state: absorb some tokens, let others read, and so on.
//!
//! States add. So threads take a stretch of steps each, once the state at the start of every
//! stretch has been summed.

use std::ops::Range;

use rayon::prelude::*;

use super::basis::{Basis, WIDEST_GROUP};
use super::chunks::{Step, joined};
use super::sphere::Spheres;
use crate::blocking::{PIECE, SHORT_CHUNK};
use crate::exact::pairs::Space;
use crate::job::{Panels, Side, runs};
use crate::memory::{copy, with_room, zeros};
use crate::running_sum::add_to;
use crate::simd::Buffer;
use crate::{Context, Error, Real, RunningSum};

/// `state += Σ φ(point) payloadᵀ`, on this thread.
fn accumulate<T: Real>(
    basis: &Basis,
    tokens: &mut Panels<'_, T>,
    rows: Range<usize>,
    state: &mut RunningSum,
    scratch: &mut Buffer<T>,
    context: &Context<'_>,
) -> Result<(), Error> {
    let kernels = T::kernels(context.instructions);
    runs(rows, PIECE).try_for_each(|piece| {
        let piece = tokens.get(piece)?;
        state.add_with(|sums| kernels.accumulate(basis, piece, sums, scratch))?;
        context.advance(0, 1)
    })
}

/// The same on all of the context's threads. The state is rounded no more often for many tokens than for few.
pub(super) fn absorb<T: Real>(
    basis: &Basis,
    side: Side<'_, T>,
    rows: Range<usize>,
    state: &mut [f64],
    context: &Context<'_>,
) -> Result<(), Error> {
    let share = rows.len().div_ceil(context.parts()).max(SHORT_CHUNK);
    if rows.len() <= share.min(PIECE) {
        let mut tokens = Panels::new(side);
        let kernels = T::kernels(context.instructions);
        kernels.accumulate(basis, tokens.get(rows)?, state, &mut Buffer::default())?;
        return context.advance(0, 1);
    }
    let parts: Vec<_> = runs(rows, share).collect();
    let sums = parts.into_par_iter().map(|part| {
        let mut sum = RunningSum::of_terms::<T>(zeros(state.len())?)?;
        let mut scratch = Buffer::default();
        accumulate(
            basis,
            &mut Panels::new(side),
            part,
            &mut sum,
            &mut scratch,
            context,
        )?;
        Ok(sum)
    });
    let mut sums = sums.collect::<Result<Vec<_>, Error>>()?;
    if let [first, others @ ..] = &mut sums[..] {
        others.iter().for_each(|other| first.add(other.total()));
        add_to(state, first.total());
    }
    Ok(())
}

/// What one thread keeps from step to step.
pub(super) struct Worker<'a, T> {
    /// The tokens that join the state.
    pub sources: Panels<'a, T>,
    /// The state weighted for each basis that reads it.
    pub weighted: Vec<Vec<T>>,
    /// Whether the state is other than zero. If it is not, `weighted` is stale.
    pub has_state: bool,
    pub space: Space<T>,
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
    /// Tokens absorbed elsewhere.
    pub carried: Option<&'a [f64]>,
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
        (stretches.into_par_iter().zip(states)).try_for_each(|(stretch, mut state)| {
            let mut worker = self.worker()?;
            let mut targets = targets();
            for index in stretch.clone() {
                let step = &self.steps[index];
                if index > stretch.start {
                    if step.restarts {
                        state.clear();
                    }
                    let Worker { sources, space, .. } = &mut worker;
                    let rows = step.sources.clone();
                    accumulate(
                        self.basis,
                        sources,
                        rows,
                        &mut state,
                        &mut space.tile,
                        context,
                    )?;
                }
                if index == stretch.start || step.restarts || !step.sources.is_empty() {
                    self.weigh(state.total(), &mut worker, context);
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
    ) -> Result<Vec<RunningSum>, Error> {
        let empty = || zeros(self.basis.state_len());
        let mut states: Vec<RunningSum> = Vec::new();
        let mut next = 0;
        for stretch in stretches {
            let steps = &self.steps[next..=stretch.start];
            let restart = steps.iter().rposition(|step| step.restarts);
            let mut state = match (restart, states.last()) {
                (Some(_), _) => RunningSum::of_terms::<T>(empty()?),
                (None, Some(earlier)) => earlier.try_clone(),
                (None, None) => RunningSum::of_terms::<T>(self.carried.map_or_else(empty, copy)?),
            }?;
            let rows = (steps[restart.unwrap_or(0)..].iter())
                .map(|step| step.sources.clone())
                .fold(0..0, joined);
            state.add_with(|sums| absorb(self.basis, self.sources, rows, sums, context))?;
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
            space: Space::default(),
            sums: Buffer::default(),
            moments: with_room(moments * WIDEST_GROUP)?,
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
                        basis.weigh(state, weighted);
                    }
                }
            },
        );
    }
}

//! A running state: absorb some tokens, let others read, and so on.
//!
//! States add. So threads take a stretch of steps each, once the state at the start of every
//! stretch has been summed.

use std::ops::Range;

use rayon::prelude::*;

use super::basis::Basis;
use super::sphere::Spheres;
use super::tokens::Tokens;
use crate::running_sum::add_to;
use crate::simd::Buffer;
use crate::{Context, Error, Real, RunningSum};

/// Tokens that join a running sum as one term. The monitor is asked after each.
const PIECE: usize = 512;

/// `sources` join the state, and then `targets` read it.
#[derive(Clone)]
pub(super) struct Step {
    pub sources: Range<usize>,
    pub targets: Range<usize>,
}

/// Gives every step between 1 and `size` targets, so that all cost much the same.
pub(super) fn even_steps(steps: impl Iterator<Item = Step>, size: usize) -> Vec<Step> {
    let (mut even, mut waiting) = (Vec::new(), 0..0);
    for Step { sources, targets } in steps {
        waiting = joined(waiting, sources);
        for start in targets.clone().step_by(size) {
            even.push(Step {
                sources: std::mem::take(&mut waiting),
                targets: start..targets.end.min(start + size),
            });
        }
    }
    even
}

/// The union of two neighbouring ranges.
fn joined(a: Range<usize>, b: Range<usize>) -> Range<usize> {
    if a.is_empty() {
        b
    } else if b.is_empty() {
        a
    } else {
        a.start.min(b.start)..a.end.max(b.end)
    }
}

/// The rows of `matrix` that each step's targets own.
pub(super) fn target_rows<'m, T>(
    steps: &[Step],
    mut matrix: &'m mut [T],
    width: usize,
) -> Vec<&'m mut [T]> {
    let mut order: Vec<_> = (0..steps.len()).collect();
    order.sort_by_key(|&index| std::cmp::Reverse(steps[index].targets.start));
    let mut rows: Vec<&mut [T]> = steps.iter().map(|_| Default::default()).collect();
    for index in order {
        let targets = &steps[index].targets;
        (matrix, rows[index]) = matrix[..targets.end * width].split_at_mut(targets.start * width);
    }
    rows
}

/// `state += Σ φ(point) payloadᵀ`, on this thread.
fn accumulate<T: Real>(
    basis: &Basis,
    tokens: Tokens<'_, T>,
    state: &mut RunningSum,
    scratch: &mut Buffer<T>,
    context: &Context<'_>,
) -> Result<(), Error> {
    let kernels = T::kernels(context.instructions);
    tokens.chunks(PIECE).try_for_each(|piece| {
        state.add_with(|sums| kernels.accumulate(basis, piece, sums, scratch));
        context.advance(0, 1)
    })
}

/// The same on all of the context's threads. The state is rounded no more often for many tokens than for few.
pub(super) fn absorb<T: Real>(
    basis: &Basis,
    tokens: Tokens<'_, T>,
    state: &mut [f64],
    context: &Context<'_>,
) -> Result<(), Error> {
    let share = tokens.len().div_ceil(context.parts()).max(256);
    if tokens.len() <= share.min(PIECE) {
        T::kernels(context.instructions).accumulate(basis, tokens, state, &mut Buffer::default());
        return context.advance(0, 1);
    }
    let parts: Vec<_> = tokens.chunks(share).collect();
    let sums = parts.into_par_iter().map(|part| {
        let mut sum = RunningSum::of_terms::<T>(vec![0.0; state.len()]);
        accumulate(basis, part, &mut sum, &mut Buffer::default(), context).map(|()| sum)
    });
    let mut sums = sums.collect::<Result<Vec<_>, _>>()?;
    if let [first, others @ ..] = &mut sums[..] {
        others.iter().for_each(|other| first.add(other.total()));
        add_to(state, first.total());
    }
    Ok(())
}

/// What one thread keeps from step to step.
#[derive(Default)]
pub(super) struct Reader<T> {
    /// The state weighted for each basis that reads it.
    pub weighted: [Vec<T>; 2],
    pub scratch: Buffer<T>,
    moments: Vec<f64>,
}

pub(super) struct Sweep<'a, T> {
    /// That of the state.
    pub basis: &'a Basis,
    /// One or two that read it.
    pub readers: &'a [&'a Basis],
    pub spheres: Option<Spheres<'a>>,
    pub sources: Tokens<'a, T>,
    /// Tokens absorbed elsewhere.
    pub carried: Option<&'a [f64]>,
    pub steps: &'a [Step],
}

impl<T: Real> Sweep<'_, T> {
    fn weigh(&self, state: &[f64], reader: &mut Reader<T>, context: &Context<'_>) {
        let Reader {
            weighted, moments, ..
        } = reader;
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

    /// Calls `read` for each step, with that step's entry of `outputs`.
    pub(super) fn run<O: Send>(
        &self,
        mut outputs: Vec<O>,
        context: &Context<'_>,
        read: impl Fn(Range<usize>, &mut O, &mut Reader<T>) + Sync,
    ) -> Result<(), Error> {
        let basis = self.basis;
        context.start(self.steps.len())?;
        let stretch = self.steps.len().div_ceil(context.parts()).max(1);
        let mut starts: Vec<RunningSum> = Vec::new();
        let mut next = 0;
        for first in (0..self.steps.len()).step_by(stretch) {
            let mut state = starts.last().cloned().unwrap_or_else(|| {
                let empty = || vec![0.0; basis.state_len()];
                RunningSum::of_terms::<T>(self.carried.map_or_else(empty, <[f64]>::to_vec))
            });
            let sources = self.steps[next..=first]
                .iter()
                .map(|step| step.sources.clone())
                .fold(0..0, joined);
            state.add_with(|sums| absorb(basis, self.sources.slice(sources), sums, context))?;
            starts.push(state);
            next = first + 1;
        }
        self.steps
            .par_chunks(stretch)
            .zip(outputs.par_chunks_mut(stretch))
            .zip(starts)
            .try_for_each(|((steps, outputs), mut state)| {
                let mut reader = Reader::default();
                for (index, (step, output)) in steps.iter().zip(outputs).enumerate() {
                    if index > 0 {
                        let sources = self.sources.slice(step.sources.clone());
                        accumulate(basis, sources, &mut state, &mut reader.scratch, context)?;
                    }
                    if state.total().iter().any(|&entry| entry != 0.0) {
                        if index == 0 || !step.sources.is_empty() {
                            self.weigh(state.total(), &mut reader, context);
                        }
                        read(step.targets.clone(), output, &mut reader);
                    }
                    context.advance(1, self.steps.len())?;
                }
                Ok(())
            })
    }
}

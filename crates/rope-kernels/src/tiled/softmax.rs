//! From a block of logits, with one row for each key, to weights.

#![allow(
    clippy::needless_range_loop,
    reason = "counted loops are what unrolls into registers"
)]

use crate::Real;
use crate::blocking::stride;
use crate::simd::{Lanes, Native, exp2, exp2_columns, whole_shifts};

/// Columns of vectors that are worked on together.
const fn together<S: Native>(remaining: usize) -> usize {
    match remaining {
        4.. if S::MANY_REGISTERS => 4,
        2.. => 2,
        _ => 1,
    }
}

/// What the forward pass knows of the block's queries so far.
pub(super) struct Running<'a, T> {
    /// Absent where logits are bounded, and need no shift.
    pub maxima: Option<&'a mut [T]>,
    pub denominators: &'a mut [T],
    /// Receives the power of two by which the new maxima shrink earlier weights.
    pub shrinks: &'a mut [T],
}

impl<T: Real> Running<'_, T> {
    /// Raises the maxima, turns `scores` into weights, and adds those to the denominators.
    pub(super) fn absorb<S: Lanes<T>>(mut self, simd: S, scores: &mut [T]) {
        simd.enter(
            #[inline(always)]
            move || {
                let scores = bytemuck::cast_slice_mut(scores);
                let vectors = self.denominators.len() / S::LANES;
                let mut column = 0;
                while column < vectors {
                    column += match together::<S>(vectors - column) {
                        4 => self.columns::<S, 4>(simd, scores, column),
                        2 => self.columns::<S, 2>(simd, scores, column),
                        _ => self.columns::<S, 1>(simd, scores, column),
                    };
                }
            },
        );
    }

    #[inline(always)]
    fn columns<S: Lanes<T>, const V: usize>(
        &mut self,
        simd: S,
        scores: &mut [S::Vector],
        column: usize,
    ) -> usize {
        let stride = stride::<T>() / S::LANES;
        let mut before = [simd.zero(); V];
        let mut after = [simd.zero(); V];
        if let Some(maxima) = &mut self.maxima {
            let maxima = &mut bytemuck::cast_slice_mut(maxima)[column..][..V];
            before.copy_from_slice(maxima);
            after = before;
            for row in scores.chunks_exact(stride) {
                let row = &row[column..][..V];
                for v in 0..V {
                    after[v] = simd.max(after[v], row[v]);
                }
            }
            maxima.copy_from_slice(&after);
            for v in 0..V {
                before[v] = whole_shifts(simd, before[v]);
                after[v] = whole_shifts(simd, after[v]);
            }
        }
        let sums = exp2_columns(simd, (scores, stride), column, after);
        for v in 0..V {
            let lane = (column + v) * S::LANES;
            let shrink = exp2(simd, simd.sub(before[v], after[v]));
            let denominator = simd.mul_add(shrink, simd.load(&self.denominators[lane..]), sums[v]);
            simd.store(&mut self.denominators[lane..], denominator);
            simd.store(&mut self.shrinks[lane..], shrink);
        }
        V
    }
}

/// Turns `scores` into weights again, given one shift for each of the block's lanes.
pub(super) fn exponentiate<T: Real, S: Lanes<T>>(simd: S, scores: &mut [T], shifts: &[T]) {
    #[inline(always)]
    fn columns<T: Real, S: Lanes<T>, const V: usize>(
        simd: S,
        scores: &mut [S::Vector],
        shifts: &[S::Vector],
        column: usize,
    ) -> usize {
        let mut own = [simd.zero(); V];
        own.copy_from_slice(&shifts[column..][..V]);
        exp2_columns(simd, (scores, stride::<T>() / S::LANES), column, own);
        V
    }

    simd.enter(
        #[inline(always)]
        move || {
            let scores = bytemuck::cast_slice_mut(scores);
            let shifts = bytemuck::cast_slice(shifts);
            let mut column = 0;
            while column < shifts.len() {
                column += match together::<S>(shifts.len() - column) {
                    4 => columns::<T, S, 4>(simd, scores, shifts, column),
                    2 => columns::<T, S, 2>(simd, scores, shifts, column),
                    _ => columns::<T, S, 1>(simd, scores, shifts, column),
                };
            }
        },
    );
}

//! Adding up a row's runs of keys, so that its rounding does not grow with their number.
//!
//! As in [`crate::RunningSum`], a run joins a small remainder, and a two-sum moves that into the total.
//! A total with its remainder has twice the digits of its type.

use std::ops::Range;

use crate::blocking::MAX_TILE_ROWS;
use crate::job::entries;
use crate::scratch::Buffer;
use crate::simd::{cutoff, whole_shift};
use crate::{Error, InstructionSet, Real};

/// The sums of a panel of queries, row after row.
pub(super) struct RunSums<'a, T> {
    totals: &'a mut [T],
    remainders: &'a mut [T],
    /// One tile's sums over its latest run.
    latest: &'a mut [T],
    width: usize,
}

impl<'a, T: Real> RunSums<'a, T> {
    /// Starts from zeros. Unless there are `many` runs, it needs no `space`.
    pub(super) fn new(
        totals: &'a mut [T],
        width: usize,
        many: bool,
        space: &'a mut Buffer<T>,
    ) -> Result<Self, Error> {
        totals.fill(T::zero());
        let lengths = [totals.len(), totals.len().min(MAX_TILE_ROWS * width)];
        let [remainders, latest] = match many {
            true => space.zeroed_pieces(lengths)?,
            false => Default::default(),
        };
        Ok(Self {
            totals,
            remainders,
            latest,
            width,
        })
    }

    /// Zeros for the sums of a tile's `rows` over one run. A first run goes straight to the totals.
    pub(super) fn run(&mut self, rows: &Range<usize>, is_first: bool) -> &mut [T] {
        match is_first {
            true => &mut self.totals[entries(rows, 0, self.width)],
            false => &mut self.latest[..rows.len() * self.width],
        }
    }

    /// Takes the totals of `rows` from the shifts of their `earlier` maxima to those of the `later` ones.
    pub(super) fn shrink(&mut self, rows: &Range<usize>, earlier: &[T], later: &[T]) {
        let risen = (rows.clone().zip(earlier.iter().zip(later)))
            .filter(|(_, (earlier, later))| earlier != later);
        for (row, (&earlier, &later)) in risen {
            let fall = (whole_shift(earlier) - whole_shift(later)).widen();
            let factor = T::narrow(if fall > cutoff::<T>() {
                fall.exp2()
            } else {
                0.0
            });
            for part in [&mut *self.totals, &mut *self.remainders] {
                (part[row * self.width..][..self.width].iter_mut())
                    .for_each(|entry| *entry *= factor);
            }
        }
    }

    /// Adds a later run to the totals of `rows`.
    pub(super) fn add_run(&mut self, rows: &Range<usize>) {
        let place = entries(rows, 0, self.width);
        let parts = self.totals[place.clone()]
            .iter_mut()
            .zip(&mut self.remainders[place]);
        InstructionSet::default().vectorize(
            #[inline(always)]
            || {
                for ((total, remainder), latest) in parts.zip(&mut *self.latest) {
                    let term = *remainder + std::mem::take(latest);
                    let sum = *total + term;
                    let taken = sum - *total;
                    *remainder = (*total - (sum - taken)) + (term - taken);
                    *total = sum;
                }
            },
        );
    }
}

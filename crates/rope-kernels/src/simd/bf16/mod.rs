//! Matrix products of bf16 numbers, with sums in `f32`.
//!
//! The instruction takes two terms of a sum at a time. So its operands are *words*: two bf16 numbers
//! that are neighbours along the summed axis, the earlier in the low half. Words are kept in slices
//! of `f32`, which only ever moves them.

#[cfg(target_arch = "x86_64")]
mod avx512;
mod plain;

use super::matmul::{Multiplier, multiply_by};
use super::{Lanes, Left};
#[cfg(target_arch = "x86_64")]
pub(crate) use avx512::Avx512Bf16;
pub(crate) use plain::PlainBf16;

type Vector<M> = <<M as Multiplier<f32>>::Simd as Lanes<f32>>::Vector;

/// A [`Multiplier`] of words, with the two ways to make them. Both round to the nearest, ties to
/// even, and take subnormal numbers for 0.
pub(crate) trait Bf16: Multiplier<f32, Entry = f32> + Send + Sync {
    /// Each lane of `low` with the same lane of `high`.
    fn pair_lanes(self, low: Vector<Self>, high: Vector<Self>) -> Vector<Self>;
    /// Each even entry of `first` and `second` together with the entry after it.
    fn pair_neighbours(self, first: Vector<Self>, second: Vector<Self>) -> Vector<Self>;
}

/// What becomes of an entry `x` of the result, given its `sum`. Slices have one entry for each column.
#[derive(Clone, Copy)]
pub enum Finish<'a, T> {
    /// `factor · sum`.
    Set(T),
    /// `x + factor · sum`.
    Add(T),
    /// `shrinks · x + sum`.
    Shrink(&'a [T]),
    /// `x · (factors · sum + terms)`.
    Weigh { factors: &'a [T], terms: &'a [T] },
}

/// A matrix to be rounded to words.
#[derive(Clone, Copy)]
pub struct Source<'a, T> {
    pub(crate) entries: &'a [T],
    pub(crate) shape: [usize; 2],
    pub(crate) stride: usize,
    /// One for each column, applied before rounding.
    pub(crate) factors: Option<&'a [T]>,
}

/// The operations on whole blocks. Each matrix of words comes with the distance between its rows,
/// and a word that lacks a half has 0 there.
pub trait Bf16Unit<T>: Send + Sync {
    /// Pairs each row with the next. After a `lead` of 1, the first row is the high half of its words.
    fn pair_rows(&self, from: Source<'_, T>, lead: usize, to: (&mut [T], usize));
    /// Pairs each column with the next.
    fn pair_columns(&self, from: Source<'_, T>, to: (&mut [T], usize));
    /// As [`super::multiply`], for so many rows, words and columns. The columns fill whole vectors.
    fn multiply(
        &self,
        shape: [usize; 3],
        left: Left<'_, T>,
        right: (&[T], usize),
        out: (&mut [T], usize),
        finish: Finish<'_, T>,
    );
}

/// `words = pair(first ∘ factors, second ∘ factors)`, for at most one vector of each.
#[inline(always)]
fn pair_ragged<S: Lanes<f32>>(
    simd: S,
    operands: [(&[f32], Option<&[f32]>); 2],
    words: &mut [f32],
    pair: impl Fn(S::Vector, S::Vector) -> S::Vector,
) {
    let mut vectors = [simd.zero(); 2];
    for (vector, (entries, factors)) in vectors.iter_mut().zip(operands) {
        *vector = simd.load_part(entries);
        if let Some(factors) = factors {
            *vector = simd.mul(*vector, simd.load_part(&factors[..entries.len()]));
        }
    }
    simd.store_part(words, pair(vectors[0], vectors[1]));
}

impl<'a> Source<'a, f32> {
    /// Rows outside the matrix are empty.
    #[inline(always)]
    fn row(self, row: usize) -> &'a [f32] {
        match row < self.shape[0] {
            true => &self.entries[row * self.stride..][..self.shape[1]],
            false => &[],
        }
    }

    /// At most so many `lanes` of a `row` from `column` on, with their factors.
    #[inline(always)]
    fn part(self, row: &'a [f32], column: usize, lanes: usize) -> (&'a [f32], Option<&'a [f32]>) {
        let part = column.min(row.len())..(column + lanes).min(row.len());
        (
            &row[part.clone()],
            self.factors.map(|factors| &factors[part]),
        )
    }
}

impl<B: Bf16> Bf16Unit<f32> for B {
    fn pair_rows(&self, from: Source<'_, f32>, lead: usize, (to, stride): (&mut [f32], usize)) {
        let (unit, simd, [rows, columns]) = (*self, self.simd(), from.shape);
        unit.enter(
            #[inline(always)]
            move || {
                let lanes = B::Simd::LANES;
                for pair in 0..(lead + rows).div_ceil(2) {
                    let low = from.row((2 * pair).wrapping_sub(lead));
                    let high = from.row(2 * pair + 1 - lead);
                    let words = &mut to[pair * stride..][..columns];
                    let mut done = 0;
                    if from.factors.is_none() {
                        let both = low.chunks_exact(lanes).zip(high.chunks_exact(lanes));
                        for (words, (low, high)) in words.chunks_exact_mut(lanes).zip(both) {
                            simd.store(words, unit.pair_lanes(simd.load(low), simd.load(high)));
                            done += lanes;
                        }
                    }
                    for words in words[done..].chunks_mut(lanes) {
                        pair_ragged(
                            simd,
                            [from.part(low, done, lanes), from.part(high, done, lanes)],
                            words,
                            #[inline(always)]
                            |low, high| unit.pair_lanes(low, high),
                        );
                        done += lanes;
                    }
                }
            },
        );
    }

    fn pair_columns(&self, from: Source<'_, f32>, (to, stride): (&mut [f32], usize)) {
        let (unit, simd, [rows, columns]) = (*self, self.simd(), from.shape);
        unit.enter(
            #[inline(always)]
            move || {
                let lanes = B::Simd::LANES;
                for row in 0..rows {
                    let entries = from.row(row);
                    let words = &mut to[row * stride..][..columns.div_ceil(2)];
                    let whole = words
                        .chunks_exact_mut(lanes)
                        .zip(entries.chunks_exact(2 * lanes));
                    for (vector, (words, entries)) in whole.enumerate() {
                        let mut both = [simd.load(entries), simd.load(&entries[lanes..])];
                        if let Some(factors) = from.factors {
                            let factors = &factors[2 * vector * lanes..][..2 * lanes];
                            both[0] = simd.mul(both[0], simd.load(factors));
                            both[1] = simd.mul(both[1], simd.load(&factors[lanes..]));
                        }
                        simd.store(words, unit.pair_neighbours(both[0], both[1]));
                    }
                    let done = columns - columns % (2 * lanes);
                    if done < columns {
                        pair_ragged(
                            simd,
                            [
                                from.part(entries, done, lanes),
                                from.part(entries, done + lanes, lanes),
                            ],
                            &mut words[done / 2..],
                            #[inline(always)]
                            |first, second| unit.pair_neighbours(first, second),
                        );
                    }
                }
            },
        );
    }

    fn multiply(
        &self,
        [rows, words, columns]: [usize; 3],
        left: Left<'_, f32>,
        right: (&[f32], usize),
        out: (&mut [f32], usize),
        finish: Finish<'_, f32>,
    ) {
        let (simd, lanes) = (self.simd(), B::Simd::LANES);
        assert!(columns.is_multiple_of(lanes));
        macro_rules! finishing {
            ($finish:expr) => {
                multiply_by::<f32, B, false>(
                    *self,
                    [rows, words, columns / lanes],
                    left,
                    right,
                    out,
                    #[inline(always)]
                    $finish,
                )
            };
        }
        match finish {
            Finish::Set(factor) => finishing!(move |sum, _, _| simd.mul(sum, simd.splat(factor))),
            Finish::Add(factor) => {
                finishing!(move |sum, x, _| simd.mul_add(sum, simd.splat(factor), x))
            }
            Finish::Shrink(shrinks) => finishing!(move |sum, x, vector| {
                simd.mul_add(simd.load(&shrinks[vector * lanes..]), x, sum)
            }),
            Finish::Weigh { factors, terms } => finishing!(move |sum, x, vector| {
                let factors = simd.load(&factors[vector * lanes..]);
                simd.mul(
                    x,
                    simd.mul_add(factors, sum, simd.load(&terms[vector * lanes..])),
                )
            }),
        };
    }
}

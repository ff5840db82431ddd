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
pub(crate) trait Bf16: Multiplier<f32> + Send + Sync {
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

/// A row's vector from `column` on, times its factors. It has zeros past the end.
#[inline(always)]
fn load<S: Lanes<f32>>(simd: S, row: &[f32], factors: Option<&[f32]>, column: usize) -> S::Vector {
    let whole = column..column + S::LANES;
    if let Some(entries) = row.get(whole.clone()) {
        return match factors {
            Some(factors) => simd.mul(simd.load(entries), simd.load(&factors[whole])),
            None => simd.load(entries),
        };
    }
    if column >= row.len() {
        return simd.zero();
    }
    let entries = simd.masked_load(&row[column..]);
    match factors {
        Some(factors) => simd.mul(entries, simd.masked_load(&factors[column..row.len()])),
        None => entries,
    }
}

impl<B: Bf16> Bf16Unit<f32> for B {
    fn pair_rows(&self, from: Source<'_, f32>, lead: usize, (to, stride): (&mut [f32], usize)) {
        let (unit, simd, [rows, columns]) = (*self, self.simd(), from.shape);
        unit.enter(
            #[inline(always)]
            move || {
                for pair in 0..(lead + rows).div_ceil(2) {
                    let [low, high] =
                        [0, 1].map(|half| match (2 * pair + half).wrapping_sub(lead) {
                            row if row < rows => &from.entries[row * from.stride..][..columns],
                            _ => &[],
                        });
                    let words = to[pair * stride..][..columns].chunks_mut(B::Simd::LANES);
                    for (vector, words) in words.enumerate() {
                        let column = vector * B::Simd::LANES;
                        let low = load(simd, low, from.factors, column);
                        let high = load(simd, high, from.factors, column);
                        simd.store_part(words, unit.pair_lanes(low, high));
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
                for row in 0..rows {
                    let entries = &from.entries[row * from.stride..][..columns];
                    let words =
                        to[row * stride..][..columns.div_ceil(2)].chunks_mut(B::Simd::LANES);
                    for (vector, words) in words.enumerate() {
                        let column = 2 * vector * B::Simd::LANES;
                        let first = load(simd, entries, from.factors, column);
                        let second = load(simd, entries, from.factors, column + B::Simd::LANES);
                        simd.store_part(words, unit.pair_neighbours(first, second));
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

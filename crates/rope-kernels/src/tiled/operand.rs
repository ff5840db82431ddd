//! Sums over a tile's queries, which give the gradients of keys and values.

use super::tile::{Block, following};
use crate::Real;
use crate::blocking::{stride, tile_rows};
use crate::job::entries;
use crate::simd::{Bf16Unit, Finish, Lanes, Left, Source, add_dot_products, add_product};

/// An odd number of cache lines, so that rows do not share cache sets.
fn row_stride<T>(width: usize) -> usize {
    let line = 64 / size_of::<T>();
    (width.div_ceil(line) | 1) * line
}

/// The room for an [`Operand`] of this width: its rows, and half as many of words.
pub(super) fn operand_space<T>(width: usize, has_words: bool) -> usize {
    (2 + usize::from(has_words)) * tile_rows::<T>() / 2 * row_stride::<T>(width)
}

/// What has been folded into the rows of an [`Operand`].
#[derive(Clone, Copy)]
pub(super) enum Folded<'a, T> {
    /// One factor for all.
    Factor(T),
    /// A factor for each lane, and its inverse.
    ByLane([&'a [T]; 2]),
}

/// A matrix with one row for each query, laid out for sums over the queries.
pub(super) enum Operand<'a, T> {
    /// Rows that fill whole vectors, with their width.
    Rows(&'a [T], usize),
    /// The same for bf16 products, paired by query.
    Words(&'a [T], usize, &'a dyn Bf16Unit<T>, Folded<'a, T>),
    /// Narrow or ragged rows, transposed, with their width.
    Lanes(&'a [T], usize),
}

impl<'a, T: Real> Operand<'a, T> {
    pub(super) fn new<S: Lanes<T>>(
        simd: S,
        lanes: &'a [T],
        (rows, step): (&[T], usize),
        width: usize,
        bf16: Option<(&'a dyn Bf16Unit<T>, Folded<'a, T>)>,
        space: &'a mut [T],
    ) -> Self {
        if !width.is_multiple_of(S::LANES) {
            return Self::Lanes(lanes, width);
        }
        // A block must begin with a whole pair of queries.
        let bf16 = bf16.filter(|_| S::LANES > 1);
        let stride = row_stride::<T>(width);
        let (copies, words) = space.split_at_mut(tile_rows::<T>() * stride);
        simd.enter(
            #[inline(always)]
            || {
                let pairs = copies.chunks_exact_mut(stride).zip(rows.chunks_exact(step));
                for (lane, (copy, row)) in pairs.enumerate() {
                    let inverse = simd.splat(match bf16 {
                        None => T::one(),
                        Some((_, Folded::Factor(factor))) => factor.recip(),
                        Some((_, Folded::ByLane([_, inverses]))) => inverses[lane],
                    });
                    let vectors = row[..width].chunks_exact(S::LANES);
                    for (copy, entries) in copy.chunks_exact_mut(S::LANES).zip(vectors) {
                        simd.store(copy, simd.mul(simd.load(entries), inverse));
                    }
                }
            },
        );
        let Some((unit, folded)) = bf16 else {
            return Self::Rows(copies, width);
        };
        let from = Source {
            entries: copies,
            shape: [rows.len() / step, width],
            stride,
            factors: None,
        };
        unit.pair_rows(from, 0, (words, stride));
        Self::Words(words, width, unit, folded)
    }

    /// `out_j += Σ_i scores[j][i] · row_i`. `out` holds the whole panel, and `paired` is room for words.
    pub(super) fn add_weighted<S: Lanes<T>>(
        &self,
        simd: S,
        block: &Block,
        scores: &[T],
        paired: &mut [T],
        out: &mut [T],
    ) {
        let (count, stride) = (block.keys.len(), stride::<T>());
        let rows = block.first_lane..block.end_row;
        match *self {
            Self::Rows(copies, width) => {
                let step = row_stride::<T>(width);
                let (out, later) = out[block.keys.start * width..].split_at_mut(count * width);
                let scores = Left {
                    upcoming: following(later, 0, width),
                    entries: scores,
                    steps: [stride, 1],
                };
                let shape = [count, rows.len(), width / S::LANES];
                let right = (&copies[rows.start * step..], step);
                add_product(simd, shape, scores, right, (out, width));
            }
            Self::Words(words, width, unit, folded) => {
                let (factors, factor) = match folded {
                    Folded::Factor(factor) => (None, factor),
                    Folded::ByLane([factors, _]) => (Some(&factors[rows.start..]), T::one()),
                };
                let from = Source {
                    entries: scores,
                    shape: [count, rows.len()],
                    stride,
                    factors,
                };
                let [step, half] = [row_stride::<T>(width), tile_rows::<T>() / 2];
                unit.pair_columns(from, (paired, half));
                let (out, later) = out[block.keys.start * width..].split_at_mut(count * width);
                let scores = Left {
                    upcoming: following(later, 0, width),
                    entries: paired,
                    steps: [half, 1],
                };
                let shape = [count, rows.len().div_ceil(2), width];
                let right = (&words[rows.start / 2 * step..], step);
                unit.multiply(shape, scores, right, (out, width), Finish::Add(factor));
            }
            Self::Lanes(lanes, width) => add_dot_products(
                simd,
                block.vectors,
                [scores, &lanes[block.first_lane..]],
                stride,
                (&mut out[entries(&block.keys, 0, width)], width),
            ),
        }
    }
}

//! `totals_i = Σ_j 2^(<q_i, k_j> − shift_i) [v_j, 1]` for one tile, block by block.
//!
//! When a block raises a row's maximum, the totals so far shrink by the same factor.

use super::tile::{BLOCK_KEYS, Tile, stride};
use crate::Real;
use crate::simd::{Buffer, Lanes, Left, exp2, from_lanes, multiply, to_lanes};

/// Without `shifts`, logits are bounded and every shift is zero.
pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    tile: &Tile<'_, T>,
    out: &mut [T],
    shifts: Option<&mut [T]>,
    scratch: &mut Buffer<T>,
) {
    let (head, stride, online) = (tile.head, stride::<T>(), shifts.is_some());
    let (width, value_width) = (head.width, head.value_width);
    let [queries, totals, scores, maxima, shrinks] =
        scratch.pieces([width, value_width + 1, BLOCK_KEYS, 1, 1].map(|rows| rows * stride));
    to_lanes(
        simd,
        (tile.queries, width),
        (queries, stride),
        tile.visible.len().next_multiple_of(S::LANES),
    );
    totals.fill(T::zero());
    maxima.fill(if online { T::neg_infinity() } else { T::zero() });
    let (numerators, denominators) = totals.split_at_mut(value_width * stride);

    for block in tile.blocks(S::LANES) {
        let (count, first) = (block.keys.len(), block.first_lane);
        tile.logits(
            simd,
            &block,
            queries,
            scores,
            #[inline(always)]
            |logit, _| logit,
        );
        simd.enter(
            #[inline(always)]
            || {
                tile.mask(simd, &block, scores, T::neg_infinity());
                for vector in 0..block.vectors {
                    let (column, lane) = (vector * S::LANES, first + vector * S::LANES);
                    let before = simd.load(&maxima[lane..]);
                    let maximum = if online {
                        simd.max(before, column_maximum(simd, scores, count, column))
                    } else {
                        before
                    };
                    let shrink = exp2(simd, simd.sub(before, maximum));
                    let sum = exponentiate(simd, scores, count, column, maximum);
                    let denominator = simd.mul_add(shrink, simd.load(&denominators[lane..]), sum);
                    simd.store(&mut denominators[lane..], denominator);
                    simd.store(&mut maxima[lane..], maximum);
                    simd.store(&mut shrinks[column..], shrink);
                }
            },
        );
        let values = Left {
            entries: &head.values[block.keys.start * value_width..],
            steps: [1, value_width],
        };
        let shrinks: &[S::Vector] = bytemuck::cast_slice(shrinks);
        multiply(
            simd,
            [value_width, count, block.vectors],
            values,
            (scores, stride),
            (&mut numerators[first..], stride),
            #[inline(always)]
            move |sum, before, vector| simd.mul_add(shrinks[vector], before, sum),
        );
    }

    from_lanes(simd, (totals, stride), (out, value_width + 1));
    for (shift, &maximum) in shifts.into_iter().flatten().zip(maxima.iter()) {
        *shift = if maximum.is_finite() {
            maximum
        } else {
            T::zero()
        };
    }
}

#[inline(always)]
fn column_maximum<T: Real, S: Lanes<T>>(
    simd: S,
    scores: &[T],
    count: usize,
    column: usize,
) -> S::Vector {
    let (mut maximum, mut other) = (simd.splat(T::neg_infinity()), simd.splat(T::neg_infinity()));
    for row in scores.chunks_exact(stride::<T>()).take(count) {
        // Two chains take turns, to hide the latency.
        (maximum, other) = (other, simd.max(maximum, simd.load(&row[column..])));
    }
    simd.max(maximum, other)
}

/// Turns a column of logits into weights, and returns their sum.
#[inline(always)]
fn exponentiate<T: Real, S: Lanes<T>>(
    simd: S,
    scores: &mut [T],
    count: usize,
    column: usize,
    shift: S::Vector,
) -> S::Vector {
    let mut sum = simd.zero();
    for row in scores.chunks_exact_mut(stride::<T>()).take(count) {
        let weight = exp2(simd, simd.sub(simd.load(&row[column..]), shift));
        simd.store(&mut row[column..], weight);
        sum = simd.add(sum, weight);
    }
    sum
}

//! `totals_i = Σ_j 2^(<q_i, k_j> − shift_i) [v_j, 1]` for one tile, block by block.
//!
//! When a block raises a row's maximum, the totals so far shrink by the same factor.

use super::softmax::Running;
use super::tile::{BLOCK_KEYS, Tile, following, stride};
use crate::Real;
use crate::simd::{Buffer, Lanes, Left, from_lanes, multiply, to_lanes};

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
    maxima.fill(T::neg_infinity());
    let (numerators, denominators) = totals.split_at_mut(value_width * stride);

    for block in tile.blocks(S::LANES) {
        let (count, first) = (block.keys.len(), block.first_lane);
        tile.logits(simd, &block, queries, scores);
        tile.mask(simd, &block, scores, T::neg_infinity());
        let lanes = first..first + block.vectors * S::LANES;
        let running = Running {
            maxima: online.then_some(&mut maxima[lanes.clone()]),
            denominators: &mut denominators[lanes],
            shrinks,
        };
        running.absorb(simd, &mut scores[..count * stride]);
        let values = Left {
            entries: &head.values[block.keys.start * value_width..],
            steps: [1, value_width],
            upcoming: following(head.values, block.keys.end, value_width),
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

//! A term for each pair. Callers hold them by query, and a block of scores lies by key.

use std::f64::consts::LOG2_E;

use super::tile::{Block, Tile};
use crate::Real;
use crate::blocking::stride;
use crate::job::{Bias, PairWriter, bias_knee};
use crate::simd::{Lanes, cutoff, transpose};

fn shape(block: &Block) -> [usize; 2] {
    [block.end_row - block.first_lane, block.keys.len()]
}

/// Reads the block's terms in powers of two, and tells whether they leave any weight above 0.
/// `shifts` are those of the tile's queries, or lower.
pub(super) fn read<T: Real, S: Lanes<T>>(
    simd: S,
    bias: &Bias<'_, T>,
    tile: &Tile<'_, T>,
    block: &Block,
    shifts: &[T],
    terms: &mut [T],
) -> bool {
    let [rows, keys] = tile.place_of(block);
    let length = rows.len() * keys.len();
    let terms = &mut terms[..length.next_multiple_of(S::LANES)];
    bias.terms.fill(rows, keys, &mut terms[..length]);
    terms[length..].fill(T::neg_infinity());
    let tops = simd.enter(
        #[inline(always)]
        move || {
            let knee = simd.splat(bias_knee());
            let excess = simd.splat(T::narrow(LOG2_E - 1.0));
            let mut tops = simd.splat(T::neg_infinity());
            for term in bytemuck::cast_slice_mut::<T, S::Vector>(terms) {
                *term = simd.mul_add(simd.clamp(*term, knee), excess, *term);
                tops = simd.max(tops, *term);
            }
            [tops]
        },
    );
    let top = (bytemuck::cast_slice(&tops).iter().copied()).fold(T::neg_infinity(), T::max);
    let highest = top + bias.reach;
    let counts = |&shift: &T| highest - shift > T::narrow(2.0 * cutoff::<T>());
    shifts[block.first_lane..block.end_row].iter().any(counts)
}

/// Adds what [`read`] has read.
pub(super) fn add<T: Real, S: Lanes<T>>(simd: S, block: &Block, terms: &[T], scores: &mut [T]) {
    let by_query = (terms, block.keys.len());
    transpose::<T, S, true>(simd, shape(block), by_query, (scores, stride::<T>()));
}

/// Hands on a block of `γ`, by way of `space`.
pub(super) fn send<T: Real, S: Lanes<T>>(
    simd: S,
    writer: PairWriter<'_, T>,
    tile: &Tile<'_, T>,
    block: &Block,
    scores: &[T],
    space: &mut [T],
) {
    let [queries, count] = shape(block);
    let space = &mut space[..queries * count];
    transpose::<T, S, false>(
        simd,
        [count, queries],
        (scores, stride::<T>()),
        (space, count),
    );
    let [rows, keys] = tile.place_of(block);
    writer(rows, keys, space);
}

//! Setting the dropped weights of a block to zero.

use super::tile::{Block, Tile};
use crate::Real;
use crate::blocking::{MAX_TILE_ROWS, stride};
use crate::job::Dropout;
use crate::simd::Lanes;

/// Writes the kept ones of `weights` to `kept`. Without `weights`, it works in place.
pub(super) fn apply<T: Real, S: Lanes<T>>(
    simd: S,
    dropout: Dropout<'_>,
    tile: &Tile<'_, T>,
    block: &Block,
    weights: Option<&[T]>,
    kept: &mut [T],
) {
    let [rows, keys] = tile.place_of(block);
    let mut words = [[0; MAX_TILE_ROWS]; 2];
    for (words, all) in words.iter_mut().zip(dropout.queries) {
        words[..rows.len()].copy_from_slice(&all[rows.clone()]);
    }
    let lanes = block.vectors * S::LANES;
    let [first, second] = words.each_ref().map(|words| &words[..lanes]);
    simd.enter(
        #[inline(always)]
        move || {
            for (row, &key) in dropout.keys[keys].iter().enumerate() {
                let kept = &mut kept[row * stride::<T>()..][..lanes];
                if let Some(weights) = weights {
                    kept.copy_from_slice(&weights[row * stride::<T>()..][..lanes]);
                }
                for ((weight, &first), &second) in kept.iter_mut().zip(first).zip(second) {
                    let keeps = dropout.keeps([first, second], key);
                    *weight *= if keeps { T::one() } else { T::zero() };
                }
            }
        },
    );
}

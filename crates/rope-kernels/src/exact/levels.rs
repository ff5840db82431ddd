//! Adding the levels of queries and keys to a block of logits.
//!
//! Where a vector of queries sees the whole block, the sum splits at the block's highest level into
//! two terms of one sign. Narrowing each loses nothing. Elsewhere that level may be of a key that is
//! not seen, and each pair takes its own difference.

use std::f64::consts::LOG2_E;
use std::ops::Range;

use super::tile::{Block, Tile};
use crate::Real;
use crate::blocking::{BLOCK_KEYS, MAX_TILE_ROWS, stride};
use crate::job::{JobLevels, Level};
use crate::simd::Lanes;

/// The levels of a tile's queries, part by part, and of its panel of keys.
pub(super) struct TileLevels<'a> {
    highs: [f64; MAX_TILE_ROWS],
    lows: [f64; MAX_TILE_ROWS],
    keys: &'a [Level],
}

impl<'a> TileLevels<'a> {
    pub(super) fn new(levels: JobLevels<'a>, rows: Range<usize>, first_key: usize) -> Self {
        let mut tile = Self {
            highs: [f64::NEG_INFINITY; MAX_TILE_ROWS],
            lows: [0.0; MAX_TILE_ROWS],
            keys: &levels.keys[first_key..],
        };
        levels.queries.each(rows, |lane, level| {
            [tile.highs[lane], tile.lows[lane]] = level.parts();
        });
        tile
    }

    /// The sums of `key` with one vector of queries, in powers of two.
    #[inline(always)]
    fn with_queries<T: Real, S: Lanes<T>>(&self, simd: S, key: Level, lane: usize) -> S::Vector {
        let [high, low] = key.parts();
        let highs = &self.highs[lane..][..S::LANES];
        let lows = &self.lows[lane..][..S::LANES];
        let mut sums = [T::zero(); 16];
        for lane in 0..S::LANES {
            sums[lane] = T::narrow(((high + highs[lane]) + (low + lows[lane])) * LOG2_E);
        }
        simd.load(&sums)
    }

    pub(super) fn add<T: Real, S: Lanes<T>>(
        &self,
        simd: S,
        tile: &Tile<'_, T>,
        block: &Block,
        scores: &mut [T],
    ) {
        let keys = &self.keys[block.keys.clone()];
        simd.enter(
            #[inline(always)]
            move || {
                let top = keys.iter().copied().fold(Level::NONE, Level::max);
                let mut below_top = [T::zero(); BLOCK_KEYS];
                for (below, key) in below_top.iter_mut().zip(keys) {
                    *below = T::narrow(key.above(top) * LOG2_E);
                }
                let scores: &mut [S::Vector] = bytemuck::cast_slice_mut(scores);
                let spans = tile.spans[block.first_lane..].chunks(S::LANES);
                for (vector, spans) in spans.take(block.vectors).enumerate() {
                    let lane = block.first_lane + vector * S::LANES;
                    let rows = scores.chunks_exact_mut(stride::<T>() / S::LANES);
                    let sees_all = spans[0].end >= block.keys.end
                        && spans[spans.len() - 1].start <= block.keys.start;
                    if sees_all {
                        let of_top = self.with_queries(simd, top, lane);
                        for (row, &below) in rows.zip(&below_top[..keys.len()]) {
                            let level = simd.add(of_top, simd.splat(below));
                            row[vector] = simd.add(row[vector], level);
                        }
                    } else {
                        for (row, &key) in rows.zip(keys) {
                            row[vector] = simd.add(row[vector], self.with_queries(simd, key, lane));
                        }
                    }
                }
            },
        );
    }
}

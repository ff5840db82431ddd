//! Adding the log-weights of queries and keys to a block of logits.
//!
//! Where a query sees the whole block, the sum splits at the block's highest log-weight into
//! two terms of one sign. Narrowing each loses nothing. Elsewhere that log-weight may be of a key that is
//! not seen, and each pair takes its own difference. The two forms round differently, so a query's own
//! span alone decides between them: later tokens then change no bit of it.

use std::f64::consts::LOG2_E;
use std::ops::Range;

use super::tile::{Block, Tile};
use crate::Real;
use crate::blocking::{BLOCK_KEYS, DIAGONAL_KEYS, MAX_TILE_ROWS, stride};
use crate::job::{JobLogWeights, LogWeight, Span};
use crate::simd::Lanes;

/// The log-weights of a tile's queries, part by part, and of its panel of keys.
pub(super) struct TileLogWeights<'a> {
    highs: [f64; MAX_TILE_ROWS],
    lows: [f64; MAX_TILE_ROWS],
    keys: &'a [LogWeight],
}

impl<'a> TileLogWeights<'a> {
    pub(super) fn new(
        log_weights: JobLogWeights<'a>,
        rows: Range<usize>,
        first_key: usize,
    ) -> Self {
        let mut tile = Self {
            highs: [f64::NEG_INFINITY; MAX_TILE_ROWS],
            lows: [0.0; MAX_TILE_ROWS],
            keys: &log_weights.keys[first_key..],
        };
        log_weights.queries.each(rows, |lane, log_weight| {
            [tile.highs[lane], tile.lows[lane]] = log_weight.parts();
        });
        tile
    }

    /// The sums of `key` with one vector of queries, in powers of two.
    #[inline(always)]
    fn with_queries<T: Real, S: Lanes<T>>(
        &self,
        simd: S,
        key: LogWeight,
        lane: usize,
    ) -> S::Vector {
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
        // A block that the tile's last query cuts short might have been longer.
        let is_whole = [BLOCK_KEYS, DIAGONAL_KEYS].contains(&keys.len());
        let sees_all = move |span: &Span| {
            is_whole && span.start <= block.keys.start && span.end >= block.keys.end
        };
        simd.enter(
            #[inline(always)]
            move || {
                let top = keys.iter().copied().fold(LogWeight::NONE, LogWeight::max);
                let mut below_top = [T::zero(); BLOCK_KEYS];
                for (below, key) in below_top.iter_mut().zip(keys) {
                    *below = T::narrow(key.above(top) * LOG2_E);
                }
                let scores: &mut [S::Vector] = bytemuck::cast_slice_mut(scores);
                let spans = tile.spans[block.first_lane..].chunks(S::LANES);
                for (vector, spans) in spans.take(block.vectors).enumerate() {
                    let lane = block.first_lane + vector * S::LANES;
                    let rows = scores.chunks_exact_mut(stride::<T>() / S::LANES);
                    let [first, last] = [spans[0], spans[spans.len() - 1]];
                    if sees_all(&Span::from(last.start..first.end)) {
                        let of_top = self.with_queries(simd, top, lane);
                        for (row, &below) in rows.zip(&below_top[..keys.len()]) {
                            let log_weight = simd.add(of_top, simd.splat(below));
                            row[vector] = simd.add(row[vector], log_weight);
                        }
                    } else if spans.iter().any(sees_all) {
                        let mut splits = [T::zero(); 16];
                        for (split, span) in splits.iter_mut().zip(spans) {
                            *split = if sees_all(span) { T::one() } else { T::zero() };
                        }
                        let splits = simd.load(&splits);
                        let of_top = self.with_queries(simd, top, lane);
                        for ((row, &key), &below) in rows.zip(keys).zip(&below_top) {
                            let split = simd.add(of_top, simd.splat(below));
                            let own = self.with_queries(simd, key, lane);
                            let log_weight = simd.if_less(simd.zero(), splits, split, own);
                            row[vector] = simd.add(row[vector], log_weight);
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

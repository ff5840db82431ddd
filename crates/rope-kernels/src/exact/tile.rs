//! A tile of queries against a range of keys, and the block sizes.
//!
//! Queries lie across lanes. Scores are stored with one row for each key, so the softmax needs no
//! horizontal operation, and keys and values are read in place as broadcasts.

use std::ops::Range;

use crate::simd::{Lanes, Left, add_product, multiply};
use crate::{Head, Real};

/// The bytes of one row of a tile: eight AVX-512 vectors.
const ROW_BYTES: usize = 512;
/// Keys in a block of scores, which then fills most of the first-level cache.
pub(super) const BLOCK_KEYS: usize = 48;
const RUN_CHANNELS: usize = 64;

/// Queries in a tile. It divides every chunk of the polynomial method.
pub(crate) const fn tile_rows<T>() -> usize {
    ROW_BYTES / size_of::<T>()
}

/// The distance between rows. One more cache line keeps them from sharing cache sets.
pub(super) const fn stride<T>() -> usize {
    (ROW_BYTES + 64) / size_of::<T>()
}

pub struct Tile<'a, T> {
    pub(super) head: &'a Head<'a, T>,
    pub(super) queries: &'a [T],
    pub(super) visible: &'a [usize],
    pub(super) keys: Range<usize>,
}

/// A few keys, and the lanes whose queries see any of them.
pub(super) struct Block {
    pub keys: Range<usize>,
    pub first_lane: usize,
    pub vectors: usize,
}

impl<'a, T: Real> Tile<'a, T> {
    pub(super) fn new(head: &'a Head<'a, T>, index: usize, keys: Range<usize>) -> Self {
        let rows = index * tile_rows::<T>()..head.visible.len().min((index + 1) * tile_rows::<T>());
        Self {
            head,
            queries: &head.queries[rows.start * head.width..rows.end * head.width],
            visible: &head.visible[rows],
            keys,
        }
    }

    /// Blocks are short along the diagonal, where much of a long one would be masked.
    pub(super) fn blocks(&self, lanes: usize) -> impl Iterator<Item = Block> {
        let mut start = self.keys.start;
        std::iter::from_fn(move || {
            let hidden_from = self.visible.partition_point(|&count| count <= start);
            let length = if start + BLOCK_KEYS <= self.visible[0] {
                BLOCK_KEYS
            } else {
                32
            };
            let keys = start..self.keys.end.min(start + length);
            start = keys.end;
            let skipped = hidden_from / lanes;
            (!keys.is_empty()).then(|| Block {
                keys,
                first_lane: skipped * lanes,
                vectors: self.visible.len().div_ceil(lanes) - skipped,
            })
        })
    }

    /// Overwrites the scores of pairs that are not visible. `scores` starts at the block's first lane.
    pub(super) fn mask<S: Lanes<T>>(&self, simd: S, block: &Block, scores: &mut [T], with: T) {
        simd.enter(
            #[inline(always)]
            move || {
                let visible = self.visible[block.first_lane..].chunks(S::LANES);
                for (vector, visible) in visible
                    .take_while(|visible| visible[0] < block.keys.end)
                    .enumerate()
                {
                    let mut counts = [T::zero(); 16];
                    for (count, &visible) in counts.iter_mut().zip(visible) {
                        *count = T::narrow(f64::from(
                            visible.saturating_sub(block.keys.start).min(BLOCK_KEYS) as u32,
                        ));
                    }
                    for key in visible[0].saturating_sub(block.keys.start)..block.keys.len() {
                        let scores = &mut scores[key * stride::<T>() + vector * S::LANES..];
                        let kept = simd.if_less(
                            simd.splat(T::narrow(f64::from(key as u32))),
                            simd.load(&counts),
                            simd.load(scores),
                            simd.splat(with),
                        );
                        simd.store(scores, kept);
                    }
                }
            },
        );
    }

    /// Writes the block's logits to `scores`, given the transposed queries.
    ///
    /// Wide heads are summed in runs of channels. That shortens the chain of roundings, and keeps
    /// the queries of a run in cache.
    pub(super) fn logits<S: Lanes<T>>(
        &self,
        simd: S,
        block: &Block,
        queries: &[T],
        scores: &mut [T],
    ) {
        let (width, count) = (self.head.width, block.keys.len());
        let (keys, upcoming) = (
            &self.head.keys[block.keys.start * width..],
            following(self.head.keys, block.keys.end, width),
        );
        for channel in (0..width).step_by(RUN_CHANNELS) {
            let depth = RUN_CHANNELS.min(width - channel);
            let keys = Left {
                entries: &keys[channel..],
                steps: [width, 1],
                upcoming: upcoming
                    .get(channel * BLOCK_KEYS..(channel + depth) * BLOCK_KEYS)
                    .unwrap_or_default(),
            };
            let queries = (
                &queries[channel * stride::<T>() + block.first_lane..],
                stride::<T>(),
            );
            let (shape, scores) = ([count, depth, block.vectors], (&mut *scores, stride::<T>()));
            if channel == 0 {
                multiply(
                    simd,
                    shape,
                    keys,
                    queries,
                    scores,
                    #[inline(always)]
                    |sum, _, _| sum,
                );
            } else {
                add_product(simd, shape, keys, queries, scores);
            }
        }
    }
}

/// A block's worth of rows from `row` on, or none near the end.
pub(super) fn following<T>(matrix: &[T], row: usize, width: usize) -> &[T] {
    matrix
        .get(row * width..(row + BLOCK_KEYS) * width)
        .unwrap_or_default()
}

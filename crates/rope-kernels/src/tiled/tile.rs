//! A tile of queries against a panel of keys, and the blocks that it is cut into.
//!
//! Queries lie across lanes. Scores are stored with one row for each key, so the softmax needs no
//! horizontal operation, and keys and values are read in place as broadcasts.

use std::ops::Range;

use super::log_weights::TileLogWeights;
use super::words::Words;
use crate::Real;
use crate::blocking::{BLOCK_KEYS, DIAGONAL_KEYS, stride};
use crate::job::{Scores, Span, Tokens};
use crate::simd::Lanes;

pub struct Tile<'a, T> {
    pub(super) queries: &'a [T],
    /// One for each query, counted from the first of `keys`.
    pub(super) spans: &'a [Span],
    pub(super) keys: Tokens<'a, T>,
    /// The same keys, for bf16 products.
    pub(super) words: Option<Words<'a, T>>,
    pub(super) log_weights: Option<&'a TileLogWeights<'a>>,
    pub(super) scores: &'a Scores<'a, T>,
    /// Those of the job at which `queries` and `keys` begin.
    pub(super) first_row: usize,
    pub(super) first_key: usize,
}

/// A few keys, and the lanes whose queries see any of them.
pub(super) struct Block {
    pub keys: Range<usize>,
    pub first_lane: usize,
    pub vectors: usize,
    /// One past the last query that sees any of the keys.
    pub end_row: usize,
}

impl<T: Real> Tile<'_, T> {
    /// The block's queries and keys, as the job counts them.
    pub(super) fn place_of(&self, block: &Block) -> [Range<usize>; 2] {
        [
            self.first_row + block.first_lane..self.first_row + block.end_row,
            self.first_key + block.keys.start..self.first_key + block.keys.end,
        ]
    }

    /// The cuts depend on the first query alone, so later tokens cannot move them.
    pub(super) fn blocks(&self, lanes: usize) -> impl Iterator<Item = Block> {
        let first = self.spans[0];
        let last = self.spans[self.spans.len() - 1];
        let mut start = first.start;
        let cuts = std::iter::from_fn(move || {
            let length = if start + BLOCK_KEYS <= first.end {
                BLOCK_KEYS
            } else {
                DIAGONAL_KEYS
            };
            let keys = start..last.end.min(start + length);
            start = keys.end;
            (!keys.is_empty()).then_some(keys)
        });
        cuts.filter_map(move |keys| {
            // Most blocks are seen by every row, and need no search.
            let mut first_row = 0;
            let mut end_row = self.spans.len();
            if first.end <= keys.start {
                first_row = self.spans.partition_point(|span| span.end <= keys.start);
            }
            if last.start >= keys.end {
                end_row = self.spans.partition_point(|span| span.start < keys.end);
            }
            (first_row < end_row).then(|| Block {
                keys,
                first_lane: first_row / lanes * lanes,
                vectors: end_row.div_ceil(lanes) - first_row / lanes,
                end_row,
            })
        })
    }
}

/// Zeroes the first `lanes` of each row of a tile. A short tile leaves the rest of its rows unread.
pub(super) fn clear_lanes<T: Real, S: Lanes<T>>(simd: S, rows: &mut [T], lanes: usize) {
    simd.enter(
        #[inline(always)]
        move || {
            // Column by column, or each short row would be a call of `memset`.
            for lane in (0..lanes).step_by(S::LANES) {
                for row in rows.chunks_exact_mut(stride::<T>()) {
                    simd.store(&mut row[lane..], simd.zero());
                }
            }
        },
    );
}

/// The length of a block of scores, if a step `is_taken`.
pub(super) fn block_space<T>(is_taken: bool) -> usize {
    usize::from(is_taken) * BLOCK_KEYS * stride::<T>()
}

/// A block's worth of rows from `row` on, or none near the end.
pub(super) fn following<T>(matrix: &[T], row: usize, width: usize) -> &[T] {
    matrix
        .get(row * width..(row + BLOCK_KEYS) * width)
        .unwrap_or_default()
}

//! From a block's queries and keys to its logits. Both passes come through [`logits`], so they
//! cannot disagree on the steps or on their order.

use super::tile::{Block, Tile, following};
use crate::Real;
use crate::blocking::{BLOCK_KEYS, RUN_CHANNELS, stride};
use crate::job::Span;
use crate::simd::{Lanes, Left, add_product, multiply};

/// Writes one row of `scores` for each key, from the block's first lane on, given the transposed
/// queries. A pair that is not seen gets −∞.
pub(super) fn logits<T: Real, S: Lanes<T>>(
    simd: S,
    tile: &Tile<'_, T>,
    block: &Block,
    queries: &[T],
    scores: &mut [T],
) {
    dot_products(simd, tile, block, queries, scores);
    if let Some(levels) = tile.levels {
        levels.add(simd, tile, block, scores);
    }
    mask(simd, tile, block, scores);
}

fn dot_products<T: Real, S: Lanes<T>>(
    simd: S,
    tile: &Tile<'_, T>,
    block: &Block,
    queries: &[T],
    scores: &mut [T],
) {
    let width = tile.keys.width;
    let keys = &tile.keys.points[block.keys.start * width..];
    let upcoming = following(tile.keys.points, block.keys.end, width);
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
        let shape = [block.keys.len(), depth, block.vectors];
        let scores = (&mut *scores, stride::<T>());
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

fn mask<T: Real, S: Lanes<T>>(simd: S, tile: &Tile<'_, T>, block: &Block, scores: &mut [T]) {
    let spans = &tile.spans[block.first_lane..];
    let spans = &spans[..spans.len().min(block.vectors * S::LANES)];
    let keys = Span::from(block.keys.clone());
    if spans[0].end >= keys.end && spans[spans.len() - 1].start <= keys.start {
        return;
    }
    let place = move |key: usize| key.clamp(keys.start, keys.end) - keys.start;
    let number = |place: usize| T::narrow(f64::from(place as u32));
    simd.enter(
        #[inline(always)]
        move || {
            let hidden = simd.splat(T::neg_infinity());
            for (vector, spans) in spans.chunks(S::LANES).enumerate() {
                // Every lane sees the keys between these.
                let late_start = place(spans[spans.len() - 1].start);
                let early_end = place(spans[0].end).max(late_start);
                if late_start == 0 && early_end == block.keys.len() {
                    continue;
                }
                let mut starts = [T::zero(); 16];
                let mut ends = [T::zero(); 16];
                for (lane, span) in spans.iter().enumerate() {
                    starts[lane] = number(place(span.start));
                    ends[lane] = number(place(span.end));
                }
                let [starts, ends] = [simd.load(&starts), simd.load(&ends)];
                for edge in [0..late_start, early_end..block.keys.len()] {
                    for key in edge {
                        let scores = &mut scores[key * stride::<T>() + vector * S::LANES..];
                        let key = simd.splat(number(key));
                        let kept = simd.if_less(key, ends, simd.load(scores), hidden);
                        simd.store(scores, simd.if_less(key, starts, hidden, kept));
                    }
                }
            }
        },
    );
}

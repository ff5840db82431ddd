//! `totals_i += Σ_j 2^(<q_i, k_j> − shift_i) [v_j, 1]` for one tile and one run of keys.
//!
//! The shift is the whole number nearest to the row's maximum. When a block raises it, the totals so far
//! shrink by a power of two.

use super::dropout;
use super::scores::Scorer;
use super::softmax::Running;
use super::tile::{Tile, block_space, clear_lanes, following};
use super::words::PAIRED_ROWS;
use crate::blocking::{BLOCK_KEYS, stride};
use crate::scratch::Buffer;
use crate::simd::{Finish, Lanes, Left, from_lanes, multiply, to_lanes};
use crate::{Error, Real};

/// What the tile's queries gather.
pub struct Gathered<'a, T> {
    /// Zeros, which become the totals of this run.
    pub(super) totals: &'a mut [T],
    /// The largest logits of all runs so far. Absent where logits are bounded, and need no shift.
    pub(super) maxima: Option<&'a mut [T]>,
}

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    tile: &Tile<'_, T>,
    gathered: Gathered<'_, T>,
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    let stride = stride::<T>();
    let width = tile.keys.width;
    let value_width = tile.keys.payload_width;
    let words = tile.words.filter(|words| words.products.for_output);
    let [
        queries,
        totals,
        scores,
        maxima,
        shrinks,
        terms,
        query_words,
        paired,
        rounded,
    ] = scratch.pieces([
        width * stride,
        (value_width + 1) * stride,
        BLOCK_KEYS * stride,
        stride,
        stride,
        block_space::<T>(tile.scores.bias.is_some()),
        tile.query_word_space(),
        words.map_or(0, |_| PAIRED_ROWS * stride),
        words.map_or(0, |_| stride),
    ])?;
    rounded.fill(T::zero());
    let padded = tile.spans.len().next_multiple_of(S::LANES);
    to_lanes(simd, (tile.queries, width), (queries, stride), padded);
    clear_lanes(simd, totals, padded);
    maxima.fill(T::neg_infinity());
    if let Some(earlier) = &gathered.maxima {
        maxima[..earlier.len()].copy_from_slice(earlier);
    }
    let (numerators, denominators) = totals.split_at_mut(value_width * stride);
    let mut scorer = Scorer::new(tile, (queries, padded), [query_words, terms, &mut []]);

    for block in tile.blocks(S::LANES) {
        let count = block.keys.len();
        let lanes = block.first_lane..block.first_lane + block.vectors * S::LANES;
        if !scorer.logits(simd, tile, &block, maxima, scores) {
            continue;
        }
        let running = Running {
            maxima: (gathered.maxima.is_some()).then_some(&mut maxima[lanes.clone()]),
            denominators: &mut denominators[lanes.clone()],
            shrinks,
        };
        running.absorb(simd, &mut scores[..count * stride]);
        if let Some(dropout) = tile.scores.dropout {
            dropout::apply(simd, dropout, tile, &block, None, scores);
        }
        let sums = &mut numerators[block.first_lane..];
        if let Some(words) = words {
            words.sum_over_keys(
                &block,
                lanes.len(),
                [scores, paired],
                sums,
                Finish::Shrink(shrinks),
            );
            words.sum_rounded(&block, paired, shrinks, &mut rounded[lanes]);
            continue;
        }
        let values = Left {
            entries: &tile.keys.payload[block.keys.start * value_width..],
            steps: [1, value_width],
            upcoming: following(tile.keys.payload, block.keys.end, value_width),
        };
        let shrinks: &[S::Vector] = bytemuck::cast_slice(shrinks);
        multiply(
            simd,
            [value_width, count, block.vectors],
            values,
            (scores, stride),
            (sums, stride),
            #[inline(always)]
            move |sum, before, vector| simd.mul_add(shrinks[vector], before, sum),
        );
    }

    if words.is_some() && tile.scores.dropout.is_none() {
        restore_sums(simd, numerators, &denominators[..padded], rounded);
    }
    from_lanes(simd, (totals, stride), (gathered.totals, value_width + 1));
    if let Some(later) = gathered.maxima {
        later.copy_from_slice(&maxima[..later.len()]);
    }
    Ok(())
}

/// Scales the `numerators`, as if their weights still added up to the `denominators` and not to the
/// `rounded` sums. A key that outweighs all others then gives its very value.
fn restore_sums<T: Real, S: Lanes<T>>(
    simd: S,
    numerators: &mut [T],
    denominators: &[T],
    rounded: &[T],
) {
    simd.enter(
        #[inline(always)]
        move || {
            for lane in (0..denominators.len()).step_by(S::LANES) {
                let rounded = simd.load(&rounded[lane..]);
                let ratio = simd.div(simd.load(&denominators[lane..]), rounded);
                let ratio = simd.if_less(simd.zero(), rounded, ratio, simd.zero());
                for row in numerators.chunks_exact_mut(stride::<T>()) {
                    let restored = simd.mul(simd.load(&row[lane..]), ratio);
                    simd.store(&mut row[lane..], restored);
                }
            }
        },
    );
}

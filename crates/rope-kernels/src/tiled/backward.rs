//! The sums of [`crate::Gradients`] for one tile: five products for each block of keys.

use std::ops::Range;

use super::operand::{Folded, Operand, operand_space};
use super::scores::Scorer;
use super::softmax::exponentiate;
use super::tile::{Block, Tile, block_space, clear_lanes, following};
use super::words::{PAIRED_ROWS, Words};
use super::{bias, dropout};
use crate::blocking::{BLOCK_KEYS, MAX_TILE_ROWS, stride};
use crate::job::{PairWriter, Tokens, entries};
use crate::scratch::Buffer;
use crate::simd::{Finish, Lanes, Left, add_product, from_lanes, multiply, to_lanes};
use crate::{Error, Real};

/// The rows `w_i` of some queries, with their shifts.
#[derive(Clone, Copy)]
pub struct Cotangents<'a, T> {
    pub(crate) rows: &'a [T],
    pub(crate) shifts: &'a [T],
    /// See [`crate::job::Backward::factors`].
    pub(crate) factors: Option<&'a [T]>,
}

impl<T> Cotangents<'_, T> {
    pub(super) fn slice(self, rows: Range<usize>, value_width: usize) -> Self {
        Self {
            rows: &self.rows[entries(&rows, 0, value_width + 1)],
            shifts: &self.shifts[rows.clone()],
            factors: self.factors.map(|factors| &factors[rows]),
        }
    }
}

/// Sums to add to: the tile's own queries, and its panel of keys and values.
pub struct Outputs<'a, T> {
    pub(super) queries: &'a mut [T],
    pub(super) keys: &'a mut [T],
    pub(super) values: &'a mut [T],
    /// Empty if the tile has no log-weights.
    pub(super) log_weights: &'a mut [T],
    /// The weight of a cotangent's last entry in its mass, and the keys' sums of masses.
    pub(super) masses: Option<(T, &'a mut [T])>,
    pub(super) bias: Option<PairWriter<'a, T>>,
}

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    tile: &Tile<'_, T>,
    given: Cotangents<'_, T>,
    mut out: Outputs<'_, T>,
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    let stride = stride::<T>();
    let width = tile.keys.width;
    let value_width = tile.keys.payload_width;
    let [
        queries,
        cotangents,
        shifts,
        query_sums,
        scores,
        query_rows,
        cotangent_rows,
        ones,
        masses,
        terms,
        slopes,
        kept,
        query_words,
        cotangent_words,
        paired,
    ] = scratch.pieces([
        width * stride,
        (value_width + 1) * stride,
        stride,
        width * stride,
        BLOCK_KEYS * stride,
        operand_space::<T>(width, tile.words.is_some()),
        operand_space::<T>(value_width, tile.words.is_some()),
        tile.log_weights.map_or(0, |_| stride),
        out.masses.as_ref().map_or(0, |_| stride),
        block_space::<T>(tile.scores.bias.is_some()),
        block_space::<T>(tile.scores.cap.is_some()),
        block_space::<T>(tile.scores.dropout.is_some()),
        tile.query_word_space(),
        tile.words
            .map_or(0, |_| (value_width.div_ceil(2) + 2) * stride),
        tile.words.map_or(0, |_| PAIRED_ROWS * stride),
    ])?;
    ones.fill(T::one());
    let padded = tile.spans.len().next_multiple_of(S::LANES);
    let given_rows = (given.rows, value_width + 1);
    to_lanes(simd, (tile.queries, width), (queries, stride), padded);
    to_lanes(simd, given_rows, (cotangents, stride), padded);
    shifts[..given.shifts.len()].copy_from_slice(given.shifts);
    shifts[given.shifts.len()..].fill(T::zero());
    clear_lanes(simd, query_sums, padded);
    if let Some((last_weight, _)) = out.masses {
        write_masses(simd, cotangents, last_weight, &mut masses[..padded]);
    }
    let bf16 = (tile.words).map(|words| {
        CotangentWords::new(
            words,
            given,
            (cotangents, padded),
            value_width,
            cotangent_words,
        )
    });
    let folded = bf16.map(|bf16| {
        let products = bf16.words.products;
        [
            Folded::Factor(products.query_factor),
            Folded::ByLane(bf16.factors),
        ]
        .map(|folded| (&*products.unit, folded))
    });
    let [in_queries, in_cotangents] = [0, 1].map(|side| folded.map(|both| both[side]));
    let query_operand = Operand::new(
        simd,
        queries,
        (tile.queries, width),
        width,
        in_queries,
        query_rows,
    );
    let cotangent_operand = Operand::new(
        simd,
        cotangents,
        given_rows,
        value_width,
        in_cotangents,
        cotangent_rows,
    );
    let mut scorer = Scorer::new(tile, (queries, padded), [query_words, terms, slopes]);

    for block in tile.blocks(S::LANES) {
        let count = block.keys.len();
        let first = block.first_lane;

        // p_ij = 2^(<q_i, k_j> − shift_i)
        if !scorer.logits(simd, tile, &block, shifts, scores) {
            continue;
        }
        exponentiate(
            simd,
            &mut scores[..count * stride],
            &shifts[first..][..block.vectors * S::LANES],
        );

        if let Some((_, sums)) = &mut out.masses {
            Operand::Lanes(masses, 1).add_weighted(simd, &block, scores, paired, sums);
        }

        // γ_ij = p_ij <w_i, [m_ij v_j, 1]>, where m_ij is 0 for a dropped pair
        let last = &cotangents[value_width * stride + first..];
        let weigh = |weights: &mut [T], terms: &[T]| match bf16 {
            Some(bf16) => bf16.weigh(&block, block.vectors * S::LANES, terms, weights),
            None => weigh_by_values(
                simd,
                tile.keys,
                &block,
                &cotangents[first..],
                terms,
                weights,
            ),
        };
        if let Some(dropout) = tile.scores.dropout {
            dropout::apply(simd, dropout, tile, &block, Some(scores), kept);
            cotangent_operand.add_weighted(simd, &block, kept, paired, out.values);
            weigh(kept, &[T::zero(); MAX_TILE_ROWS]);
            let last: &[S::Vector] = bytemuck::cast_slice(last);
            combine(
                simd,
                &block,
                scores,
                kept,
                #[inline(always)]
                move |weight, rest, vector| simd.mul_add(weight, last[vector], rest),
            );
        } else {
            cotangent_operand.add_weighted(simd, &block, scores, paired, out.values);
            weigh(scores, last);
        }
        if tile.log_weights.is_some() {
            Operand::Lanes(ones, 1).add_weighted(simd, &block, scores, paired, out.log_weights);
        }
        if let Some(writer) = out.bias {
            bias::send(simd, writer, tile, &block, scores, scorer.terms);
        }
        if tile.scores.cap.is_some() {
            combine(
                simd,
                &block,
                scores,
                scorer.slopes,
                #[inline(always)]
                move |gamma, slope, _| simd.mul(gamma, slope),
            );
        }
        query_operand.add_weighted(simd, &block, scores, paired, out.keys);
        let sums = &mut query_sums[first..];
        if let Some(words) = tile.words {
            let lanes = block.vectors * S::LANES;
            words.sum_over_keys(&block, lanes, [scores, paired], sums, Finish::Add(T::one()));
            continue;
        }
        let keys = Left {
            entries: &tile.keys.points[block.keys.start * width..],
            steps: [1, width],
            upcoming: &[],
        };
        add_product(
            simd,
            [width, count, block.vectors],
            keys,
            (scores, stride),
            (sums, stride),
        );
    }
    from_lanes(simd, (query_sums, stride), (out.queries, width));
    Ok(())
}

/// The rows of a block in a `matrix` of this width.
fn rows_of<'a, T>(block: &Block, matrix: &'a [T], width: usize) -> Left<'a, T> {
    Left {
        entries: &matrix[block.keys.start * width..],
        steps: [width, 1],
        upcoming: following(matrix, block.keys.end, width),
    }
}

/// `weights[j][i] *= <w_i, v_j> + terms[i]`, where `cotangents` and `terms` start at the block's first lane.
fn weigh_by_values<T: Real, S: Lanes<T>>(
    simd: S,
    keys: Tokens<'_, T>,
    block: &Block,
    cotangents: &[T],
    terms: &[T],
    weights: &mut [T],
) {
    multiply(
        simd,
        [block.keys.len(), keys.payload_width, block.vectors],
        rows_of(block, keys.payload, keys.payload_width),
        (cotangents, stride::<T>()),
        (weights, stride::<T>()),
        #[inline(always)]
        move |dot, weight, vector| {
            simd.mul(
                weight,
                simd.add(dot, simd.load(&terms[vector * S::LANES..])),
            )
        },
    );
}

/// A row with a smaller factor counts as zeros. Its weights lie far below those that are flushed.
const LEAST_FACTOR: f64 = 1.0 / (1_u128 << 100) as f64;

/// A tile's cotangents for bf16 products.
#[derive(Clone, Copy)]
struct CotangentWords<'a, T> {
    words: Words<'a, T>,
    /// Across the lanes, paired by channel.
    lanes: &'a [T],
    width: usize,
    /// The factor of each lane, and its inverse.
    factors: [&'a [T]; 2],
}

impl<'a, T: Real> CotangentWords<'a, T> {
    fn new(
        words: Words<'a, T>,
        given: Cotangents<'_, T>,
        (cotangents, padded): (&[T], usize),
        value_width: usize,
        space: &'a mut [T],
    ) -> Self {
        let (both, lanes) = space.split_at_mut(2 * stride::<T>());
        both.fill(T::zero());
        let (factors, inverses) = both.split_at_mut(stride::<T>());
        for lane in 0..given.shifts.len() {
            let factor = given.factors.map_or(T::one(), |factors| factors[lane]);
            if factor > T::narrow(LEAST_FACTOR) {
                [factors[lane], inverses[lane]] = [factor, factor.recip()];
            }
        }
        words.pair_channels(cotangents, value_width, &inverses[..padded], lanes);
        Self {
            words,
            lanes,
            width: value_width.div_ceil(2),
            factors: [factors, inverses],
        }
    }

    /// As [`weigh_by_values`], in so many `lanes`.
    fn weigh(self, block: &Block, lanes: usize, terms: &[T], weights: &mut [T]) {
        let factors = &self.factors[0][block.first_lane..];
        self.words.products.unit.multiply(
            [block.keys.len(), self.width, lanes],
            rows_of(block, self.words.values_by_channel, self.width),
            (&self.lanes[block.first_lane..], stride::<T>()),
            (weights, stride::<T>()),
            Finish::Weigh { factors, terms },
        );
    }
}

/// Writes the mass of each lane of `cotangents`; see [`crate::job::Masses`].
fn write_masses<T: Real, S: Lanes<T>>(simd: S, cotangents: &[T], last_weight: T, masses: &mut [T]) {
    simd.enter(
        #[inline(always)]
        move || {
            let (channels, last) = cotangents.split_at(cotangents.len() - stride::<T>());
            for (vector, masses) in masses.chunks_exact_mut(S::LANES).enumerate() {
                let mut square = simd.zero();
                for channel in channels.chunks_exact(stride::<T>()) {
                    let entries = simd.load(&channel[vector * S::LANES..]);
                    square = simd.mul_add(entries, entries, square);
                }
                simd.store(masses, square);
            }
            for (mass, last) in masses.iter_mut().zip(last) {
                *mass = mass.sqrt() + last_weight * last.abs();
            }
        },
    );
}

/// `scores[j][v] = with(scores[j][v], other[j][v], v)`, where `v` counts vectors.
fn combine<T: Real, S: Lanes<T>>(
    simd: S,
    block: &Block,
    scores: &mut [T],
    other: &[T],
    with: impl Fn(S::Vector, S::Vector, usize) -> S::Vector,
) {
    simd.enter(
        #[inline(always)]
        move || {
            let stride = stride::<T>() / S::LANES;
            let scores = bytemuck::cast_slice_mut(scores).chunks_exact_mut(stride);
            let other = bytemuck::cast_slice(other).chunks_exact(stride);
            for (scores, other) in scores.zip(other).take(block.keys.len()) {
                for (vector, (score, &other)) in
                    scores[..block.vectors].iter_mut().zip(other).enumerate()
                {
                    *score = with(*score, other, vector);
                }
            }
        },
    );
}

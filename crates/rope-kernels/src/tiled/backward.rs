//! The sums of [`crate::Gradients`] for one tile: five products for each block of keys.

use std::ops::Range;

use super::scores::Scorer;
use super::softmax::exponentiate;
use super::tile::{Block, Tile, block_space, clear_lanes, following};
use super::{bias, dropout};
use crate::blocking::{BLOCK_KEYS, stride, tile_rows};
use crate::job::{PairWriter, entries};
use crate::scratch::Buffer;
use crate::simd::{Lanes, Left, add_dot_products, add_product, from_lanes, multiply, to_lanes};
use crate::{Error, Real};

/// The rows `w_i` of some queries, with their shifts.
#[derive(Clone, Copy)]
pub struct Cotangents<'a, T> {
    pub(crate) rows: &'a [T],
    pub(crate) shifts: &'a [T],
}

impl<T> Cotangents<'_, T> {
    pub(super) fn slice(self, rows: Range<usize>, value_width: usize) -> Self {
        Self {
            rows: &self.rows[entries(&rows, 0, value_width + 1)],
            shifts: &self.shifts[rows],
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
    ] = scratch.pieces([
        width * stride,
        (value_width + 1) * stride,
        stride,
        width * stride,
        BLOCK_KEYS * stride,
        tile_rows::<T>() * row_stride::<T>(width),
        tile_rows::<T>() * row_stride::<T>(value_width),
        tile.log_weights.map_or(0, |_| stride),
        out.masses.as_ref().map_or(0, |_| stride),
        block_space::<T>(tile.scores.bias.is_some()),
        block_space::<T>(tile.scores.cap.is_some()),
        block_space::<T>(tile.scores.dropout.is_some()),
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
        weigh(simd, cotangents, last_weight, &mut masses[..padded]);
    }
    let query_operand = Operand::new::<S>(queries, (tile.queries, width), width, query_rows);
    let cotangent_operand = Operand::new::<S>(cotangents, given_rows, value_width, cotangent_rows);
    let mut scorer = Scorer {
        queries,
        terms,
        slopes,
    };

    for block in tile.blocks(S::LANES) {
        let count = block.keys.len();
        let first = block.first_lane;
        let keys = &tile.keys.points[block.keys.start * width..];
        let values = &tile.keys.payload[block.keys.start * value_width..];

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
            Operand::Lanes(masses, 1).add_weighted(simd, &block, scores, sums);
        }

        // γ_ij = p_ij <w_i, [m_ij v_j, 1]>, where m_ij is 0 for a dropped pair
        let last: &[S::Vector] = bytemuck::cast_slice(&cotangents[value_width * stride + first..]);
        let shape = [count, value_width, block.vectors];
        let values = Left {
            entries: values,
            steps: [value_width, 1],
            upcoming: following(tile.keys.payload, block.keys.end, value_width),
        };
        let by_lane = (&cotangents[first..], stride);
        if let Some(dropout) = tile.scores.dropout {
            dropout::apply(simd, dropout, tile, &block, Some(scores), kept);
            cotangent_operand.add_weighted(simd, &block, kept, out.values);
            multiply(
                simd,
                shape,
                values,
                by_lane,
                (kept, stride),
                #[inline(always)]
                move |dot, weight, _| simd.mul(weight, dot),
            );
            combine(
                simd,
                &block,
                scores,
                kept,
                #[inline(always)]
                move |weight, rest, vector| simd.mul_add(weight, last[vector], rest),
            );
        } else {
            cotangent_operand.add_weighted(simd, &block, scores, out.values);
            multiply(
                simd,
                shape,
                values,
                by_lane,
                (scores, stride),
                #[inline(always)]
                move |dot, weight, vector| simd.mul(weight, simd.add(dot, last[vector])),
            );
        }
        if tile.log_weights.is_some() {
            Operand::Lanes(ones, 1).add_weighted(simd, &block, scores, out.log_weights);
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
        query_operand.add_weighted(simd, &block, scores, out.keys);
        add_product(
            simd,
            [width, count, block.vectors],
            Left {
                entries: keys,
                steps: [1, width],
                upcoming: &[],
            },
            (scores, stride),
            (&mut query_sums[first..], stride),
        );
    }
    from_lanes(simd, (query_sums, stride), (out.queries, width));
    Ok(())
}

/// Writes the mass of each lane of `cotangents`; see [`crate::job::Masses`].
fn weigh<T: Real, S: Lanes<T>>(simd: S, cotangents: &[T], last_weight: T, masses: &mut [T]) {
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

/// An odd number of cache lines, so that rows do not share cache sets.
fn row_stride<T>(width: usize) -> usize {
    let line = 64 / size_of::<T>();
    (width.div_ceil(line) | 1) * line
}

/// A matrix with one row for each query, laid out for sums over the queries.
enum Operand<'a, T> {
    /// Rows that fill whole vectors, with their width.
    Rows(&'a [T], usize),
    /// Narrow or ragged rows, transposed, with their width.
    Lanes(&'a [T], usize),
}

impl<'a, T: Real> Operand<'a, T> {
    fn new<S: Lanes<T>>(
        lanes: &'a [T],
        (rows, step): (&[T], usize),
        width: usize,
        space: &'a mut [T],
    ) -> Self {
        if !width.is_multiple_of(S::LANES) {
            return Self::Lanes(lanes, width);
        }
        let stride = row_stride::<T>(width);
        for (copy, row) in space.chunks_exact_mut(stride).zip(rows.chunks_exact(step)) {
            copy[..width].copy_from_slice(&row[..width]);
        }
        Self::Rows(space, width)
    }

    /// `out_j += Σ_i scores[j][i] · row_i`. `out` holds the whole panel.
    fn add_weighted<S: Lanes<T>>(&self, simd: S, block: &Block, scores: &[T], out: &mut [T]) {
        match *self {
            Self::Rows(rows, width) => {
                let step = row_stride::<T>(width);
                let rows = &rows[block.first_lane * step..block.end_row * step];
                let out = &mut out[block.keys.start * width..];
                let (out, later) = out.split_at_mut(block.keys.len() * width);
                let scores = Left {
                    upcoming: following(later, 0, width),
                    entries: scores,
                    steps: [stride::<T>(), 1],
                };
                add_product(
                    simd,
                    [block.keys.len(), rows.len() / step, width / S::LANES],
                    scores,
                    (rows, step),
                    (out, width),
                );
            }
            Self::Lanes(lanes, width) => add_dot_products(
                simd,
                block.vectors,
                [scores, &lanes[block.first_lane..]],
                stride::<T>(),
                (&mut out[entries(&block.keys, 0, width)], width),
            ),
        }
    }
}

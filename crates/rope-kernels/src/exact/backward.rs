//! The sums of [`crate::Gradients`] for one tile: five products for each block of keys.

use super::softmax::exponentiate;
use super::tile::{BLOCK_KEYS, Block, Tile, following, stride, tile_rows};
use crate::Real;
use crate::simd::{
    Buffer, Lanes, Left, add_dot_products, add_product, from_lanes, multiply, to_lanes,
};

/// Both start at the tile's first query.
pub struct Rows<'a, T> {
    pub(super) weights: &'a [T],
    pub(super) shifts: &'a [T],
}

/// Sums to add to: the tile's own queries, and the keys and values from its first key on.
pub struct Outputs<'a, T> {
    pub(super) queries: &'a mut [T],
    pub(super) keys: &'a mut [T],
    pub(super) values: &'a mut [T],
}

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    tile: &Tile<'_, T>,
    rows: Rows<'_, T>,
    out: Outputs<'_, T>,
    scratch: &mut Buffer<T>,
) {
    let (head, stride, count) = (tile.head, stride::<T>(), tile.visible.len());
    let (width, value_width) = (head.width, head.value_width);
    let [
        queries,
        weights,
        shifts,
        query_sums,
        scores,
        query_rows,
        weight_rows,
    ] = scratch.pieces([
        width * stride,
        (value_width + 1) * stride,
        stride,
        width * stride,
        BLOCK_KEYS * stride,
        tile_rows::<T>() * row_stride::<T>(width),
        tile_rows::<T>() * row_stride::<T>(value_width),
    ]);
    let (padded, given_weights) = (
        count.next_multiple_of(S::LANES),
        &rows.weights[..count * (value_width + 1)],
    );
    to_lanes(simd, (tile.queries, width), (queries, stride), padded);
    to_lanes(
        simd,
        (given_weights, value_width + 1),
        (weights, stride),
        padded,
    );
    to_lanes(simd, (&rows.shifts[..count], 1), (shifts, stride), padded);
    query_sums.fill(T::zero());
    let query_operand = Operand::new::<S>(queries, (tile.queries, width), width, query_rows);
    let weight_operand = Operand::new::<S>(
        weights,
        (given_weights, value_width + 1),
        value_width,
        weight_rows,
    );

    for block in tile.blocks(S::LANES) {
        let (count, first, done) = (
            block.keys.len(),
            block.first_lane,
            block.keys.start - tile.keys.start,
        );
        let (keys, values) = (
            &head.keys[block.keys.start * width..],
            &head.values[block.keys.start * value_width..],
        );

        // p_ij = 2^(<q_i, k_j> − shift_i)
        tile.logits(simd, &block, queries, scores);
        exponentiate(
            simd,
            &mut scores[..count * stride],
            &shifts[first..][..block.vectors * S::LANES],
        );
        tile.mask(simd, &block, scores, T::zero());
        weight_operand.add_weighted(simd, &block, scores, &mut out.values[done * value_width..]);

        // γ_ij = p_ij <w_i, [v_j, 1]>
        let last: &[S::Vector] = bytemuck::cast_slice(&weights[value_width * stride + first..]);
        multiply(
            simd,
            [count, value_width, block.vectors],
            Left {
                entries: values,
                steps: [value_width, 1],
                upcoming: following(head.values, block.keys.end, value_width),
            },
            (&weights[first..], stride),
            (scores, stride),
            #[inline(always)]
            move |dot, weight, vector| simd.mul(weight, simd.add(dot, last[vector])),
        );
        query_operand.add_weighted(simd, &block, scores, &mut out.keys[done * width..]);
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
        let (stride, count) = (row_stride::<T>(width), rows.len() / step);
        for (copy, row) in space.chunks_exact_mut(stride).zip(rows.chunks_exact(step)) {
            copy[..width].copy_from_slice(&row[..width]);
        }
        Self::Rows(&space[..count * stride], width)
    }

    /// `out_j += Σ_i scores[j][i] · row_i`. `out` starts at the block's first key.
    fn add_weighted<S: Lanes<T>>(&self, simd: S, block: &Block, scores: &[T], out: &mut [T]) {
        match *self {
            Self::Rows(rows, width) => {
                let step = row_stride::<T>(width);
                let rows = &rows[block.first_lane * step..];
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
                (&mut out[..block.keys.len() * width], width),
            ),
        }
    }
}

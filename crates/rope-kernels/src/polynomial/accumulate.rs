//! `state[m][c] += Σ_j φ_m(point_j) · payload_j[c]`.
//!
//! Tokens lie across lanes. A block of the state stays in registers over a long tile, so its lanes
//! are summed rarely. The totals join the state in `f64`, so rounding does not grow with the length.

use super::basis::{Basis, with_group};
use super::tokens::Tokens;
use crate::Real;
use crate::simd::{Buffer, Lanes, lane_sums};

/// The table of a tile stays within half the second-level cache, where it can.
const TABLE_BYTES: usize = 512 << 10;
const MAX_VECTORS: usize = 64;

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    basis: &Basis,
    tokens: Tokens<'_, T>,
    state: &mut [f64],
    scratch: &mut Buffer<T>,
) {
    let fitting = TABLE_BYTES / (basis.table_rows * size_of::<S::Vector>());
    let longest = 1
        << fitting
            .clamp(16, MAX_VECTORS.min(2048 / size_of::<S::Vector>()))
            .ilog2();
    for tile in tokens.chunks(longest * S::LANES) {
        // An odd length keeps the rows from sharing cache sets.
        let vectors = tile.len().div_ceil(S::LANES);
        let stride = vectors | 1;
        let [table, payload] = scratch.pieces(
            [basis.table_rows, basis.padded_columns()].map(|rows| rows * stride * S::LANES),
        );
        let (table, payload) = simd.enter(
            #[inline(always)]
            move || {
                (
                    basis.fill_table(simd, tile.points, table, stride),
                    tile.payload_lanes(simd, basis, payload, stride),
                )
            },
        );
        let groups = state
            .chunks_exact_mut(basis.halves.len() * basis.group)
            .zip(payload.chunks_exact(basis.group * stride));
        for (state, payload) in groups {
            with_group!(
                basis,
                group(
                    simd,
                    &basis.halves,
                    table,
                    payload,
                    [vectors, stride],
                    state
                )
            );
        }
    }
}

fn group<T: Real, S: Lanes<T>, const W: usize>(
    simd: S,
    halves: &[[u32; 2]],
    table: &[S::Vector],
    payload: &[S::Vector],
    [vectors, stride]: [usize; 2],
    state: &mut [f64],
) {
    // Token-major, so that the inner loop walks one pointer.
    let mut by_token = [[simd.zero(); W]; MAX_VECTORS];
    for (vector, columns) in by_token[..vectors].iter_mut().enumerate() {
        *columns = std::array::from_fn(|column| payload[column * stride + vector]);
    }
    let payload = &by_token[..vectors];
    simd.enter(
        #[inline(always)]
        || match (S::REGISTER_COUNT >= 32, W) {
            (true, 7..) => blocks::<T, S, 3, W>(simd, halves, table, payload, stride, state),
            (true, _) => blocks::<T, S, 4, W>(simd, halves, table, payload, stride, state),
            (false, 7..) => blocks::<T, S, 1, W>(simd, halves, table, payload, stride, state),
            (false, _) => blocks::<T, S, 2, W>(simd, halves, table, payload, stride, state),
        },
    );
}

/// `M` monomials by `W` columns at a time.
#[inline(always)]
fn blocks<T: Real, S: Lanes<T>, const M: usize, const W: usize>(
    simd: S,
    halves: &[[u32; 2]],
    table: &[S::Vector],
    payload: &[[S::Vector; W]],
    stride: usize,
    state: &mut [f64],
) {
    for (halves, state) in halves
        .as_chunks::<M>()
        .0
        .iter()
        .zip(state.chunks_exact_mut(M * W))
    {
        let mut rows = [[&table[..payload.len()]; 2]; M];
        for m in 0..M {
            for half in 0..2 {
                rows[m][half] = &table[halves[m][half] as usize * stride..][..payload.len()];
            }
        }
        let mut sums = [[simd.zero(); W]; M];
        for vector in 0..payload.len() {
            let mut features = [simd.zero(); M];
            for m in 0..M {
                features[m] = simd.mul(rows[m][0][vector], rows[m][1][vector]);
            }
            for c in 0..W {
                for m in 0..M {
                    sums[m][c] = simd.mul_add(features[m], payload[vector][c], sums[m][c]);
                }
            }
        }
        for (entry, total) in state
            .iter_mut()
            .zip(lane_sums(simd, sums.as_flattened_mut()))
        {
            *entry += total.widen();
        }
    }
}

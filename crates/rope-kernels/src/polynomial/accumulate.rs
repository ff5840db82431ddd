//! `state[m][c] += Σ_j φ_m(point_j) · payload_j[c]`.
//!
//! Tokens lie across lanes. A block of the state stays in registers over a long tile, so its lanes
//! are summed rarely. The totals join the state in `f64`.

use super::basis::{Basis, with_group};
use crate::job::Tokens;
use crate::simd::{Buffer, Lanes, lane_sums};
use crate::{Error, Real};

/// The most bytes in a row of a tile, so that the payload stays in the first-level cache.
const ROW_BYTES: usize = 2048;
/// The longest chain of roundings before a sum joins the state.
const MAX_VECTORS: usize = 64;

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    basis: &Basis,
    tokens: Tokens<'_, T>,
    state: &mut [f64],
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    let longest = MAX_VECTORS.min(ROW_BYTES / size_of::<S::Vector>());
    for tile in tokens.chunks(longest * S::LANES) {
        // An odd length keeps the rows from sharing cache sets.
        let vectors = tile.len().div_ceil(S::LANES);
        let stride = vectors | 1;
        let [table, payload, by_token] = scratch.pieces(
            [basis.table.len(), basis.padded_columns, 9].map(|rows| rows * stride * S::LANES),
        )?;
        let (table, payload) = simd.enter(
            #[inline(always)]
            move || {
                (
                    basis.fill_table(simd, tile.points, table, stride),
                    tile.payload_lanes(simd, basis, payload, stride),
                )
            },
        );
        // Lanes past the last token hold the monomials of zero, and must not count.
        let plain_sums = tile.ends_in_one(basis) && tile.len().is_multiple_of(S::LANES);
        for (columns, state) in basis.split(state) {
            let by_token = &mut bytemuck::cast_slice_mut(by_token)[..vectors * columns.len()];
            let group = Group {
                halves: &basis.halves,
                table,
                payload: &payload[columns.start * stride..],
                stride,
                ends_in_one: plain_sums && columns.end == basis.columns,
            };
            with_group!(columns, W => add_group::<T, S, W>(simd, group, by_token, state));
        }
    }
    Ok(())
}

/// A tile's table of halves, and its payload from one group of columns on.
#[derive(Clone, Copy)]
struct Group<'a, V> {
    halves: &'a [[u32; 2]],
    table: &'a [V],
    payload: &'a [V],
    stride: usize,
    /// The last column needs only additions, which some processors do beside multiplications.
    ends_in_one: bool,
}

fn add_group<T: Real, S: Lanes<T>, const W: usize>(
    simd: S,
    group: Group<'_, S::Vector>,
    by_token: &mut [S::Vector],
    state: &mut [f64],
) {
    // Token-major, so that the inner loop walks one pointer.
    let by_token = by_token.as_chunks_mut::<W>().0;
    simd.enter(
        #[inline(always)]
        || {
            for (vector, columns) in by_token.iter_mut().enumerate() {
                for (c, column) in columns.iter_mut().enumerate() {
                    *column = group.payload[c * group.stride + vector];
                }
            }
        },
    );
    if W % 2 == 1 && group.ends_in_one {
        by_registers::<T, S, W, true>(simd, group, by_token, state)
    } else {
        by_registers::<T, S, W, false>(simd, group, by_token, state)
    }
}

fn by_registers<T: Real, S: Lanes<T>, const W: usize, const ONE: bool>(
    simd: S,
    group: Group<'_, S::Vector>,
    payload: &[[S::Vector; W]],
    state: &mut [f64],
) {
    simd.enter(
        #[inline(always)]
        move || match (S::MANY_REGISTERS, W) {
            (true, 7..) => blocks::<T, S, 3, W, ONE>(simd, group, payload, state),
            (true, _) => blocks::<T, S, 4, W, ONE>(simd, group, payload, state),
            (false, 7..) => blocks::<T, S, 1, W, ONE>(simd, group, payload, state),
            (false, _) => blocks::<T, S, 2, W, ONE>(simd, group, payload, state),
        },
    );
}

/// `M` monomials by `W` columns at a time.
#[inline(always)]
fn blocks<T: Real, S: Lanes<T>, const M: usize, const W: usize, const ONE: bool>(
    simd: S,
    Group {
        halves,
        table,
        stride,
        ..
    }: Group<'_, S::Vector>,
    payload: &[[S::Vector; W]],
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
                    sums[m][c] = if ONE && c == W - 1 {
                        simd.add(features[m], sums[m][c])
                    } else {
                        simd.mul_add(features[m], payload[vector][c], sums[m][c])
                    };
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

//! `out_i[c] += Σ_m φ_m(point_i) · weighted[m][c]`, for as many columns as `out` has.

use super::basis::{Basis, with_group};
use crate::Real;
use crate::simd::{Buffer, Lanes, from_lanes};

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    points: &[T],
    out: &mut [T],
    scratch: &mut Buffer<T>,
) {
    with_group!(
        basis,
        by_registers(simd, basis, weighted, points, out, scratch)
    );
}

fn by_registers<T: Real, S: Lanes<T>, const W: usize>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    points: &[T],
    out: &mut [T],
    scratch: &mut Buffer<T>,
) {
    simd.enter(
        #[inline(always)]
        || {
            if 2 * W + 4 <= S::REGISTER_COUNT {
                tiles::<T, S, 2, W>(simd, basis, weighted, points, out, scratch)
            } else {
                tiles::<T, S, 1, W>(simd, basis, weighted, points, out, scratch)
            }
        },
    );
}

/// `V` vectors of tokens by `W` columns at a time.
#[inline(always)]
fn tiles<T: Real, S: Lanes<T>, const V: usize, const W: usize>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    points: &[T],
    out: &mut [T],
    scratch: &mut Buffer<T>,
) {
    let (tile, columns) = (V * S::LANES, out.len() / (points.len() / basis.width));
    let [table, results] = scratch.pieces([basis.table_rows * tile, basis.padded_columns() * tile]);
    for (points, out) in points
        .chunks(tile * basis.width)
        .zip(out.chunks_mut(tile * columns))
    {
        let table = basis.fill_table(simd, points, table, V).as_chunks::<V>().0;
        let groups = weighted.as_chunks::<W>().0.chunks_exact(basis.halves.len());
        for (weighted, results) in groups.zip(results.chunks_exact_mut(W * tile)) {
            let mut sums = [[simd.zero(); V]; W];
            // High degrees first: their terms are the small ones.
            for (&[low, high], row) in basis.halves.iter().zip(weighted).rev() {
                let (mut features, high) = (table[low as usize], &table[high as usize]);
                for v in 0..V {
                    features[v] = simd.mul(features[v], high[v]);
                }
                for c in 0..W {
                    for v in 0..V {
                        sums[c][v] = simd.mul_add(features[v], simd.splat(row[c]), sums[c][v]);
                    }
                }
            }
            results.copy_from_slice(bytemuck::cast_slice(&sums));
        }
        from_lanes(simd, (results, tile), (out, columns));
    }
}

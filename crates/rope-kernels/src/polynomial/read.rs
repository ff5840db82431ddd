//! `out_i[c] += Σ_m φ_m(point_i) · weighted[m][c]`, for as many columns as `out` has.

use super::basis::{Basis, groups, with_group};
use crate::simd::{Buffer, Lanes, from_lanes};
use crate::{Error, Real};

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    points: &[T],
    out: &mut [T],
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    simd.enter(
        #[inline(always)]
        || {
            if S::MANY_REGISTERS {
                tiles::<T, S, 2>(simd, basis, weighted, points, out, scratch)
            } else {
                tiles::<T, S, 1>(simd, basis, weighted, points, out, scratch)
            }
        },
    )
}

/// `V` vectors of tokens at a time.
#[inline(always)]
fn tiles<T: Real, S: Lanes<T>, const V: usize>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    points: &[T],
    out: &mut [T],
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    let tile = V * S::LANES;
    let columns = out.len() / (points.len() / basis.width);
    let [table, results] =
        scratch.pieces([basis.table.len() * tile, basis.padded_columns * tile])?;
    for (points, out) in points
        .chunks(tile * basis.width)
        .zip(out.chunks_mut(tile * columns))
    {
        let table = basis.fill_table(simd, points, table, V).as_chunks::<V>().0;
        for group in groups(columns) {
            let results = &mut results[group.start * tile..group.end * tile];
            with_group!(group, W => read_group::<T, S, V, W>(simd, basis, weighted, table, group.start, results));
        }
        from_lanes(simd, (results, tile), (out, columns));
    }
    Ok(())
}

/// `W` columns from `column` on, which stay in registers.
#[inline(always)]
fn read_group<T: Real, S: Lanes<T>, const V: usize, const W: usize>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    table: &[[S::Vector; V]],
    column: usize,
    results: &mut [T],
) {
    let mut sums = [[simd.zero(); V]; W];
    // High degrees first: their terms are the small ones.
    for (&[low, high], row) in basis
        .halves
        .iter()
        .zip(weighted.chunks_exact(basis.padded_columns))
        .rev()
    {
        let mut features = table[low as usize];
        let high = &table[high as usize];
        let row = &row[column..][..W];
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

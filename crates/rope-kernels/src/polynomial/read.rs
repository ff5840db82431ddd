//! `out_i[c] += Σ_m φ_m(point_i) · weighted[m][c]`, for as many columns as `out` has.
//!
//! The sum over a block's inner rows is taken in registers, and then multiplied by an outer row.

use super::basis::Basis;
use crate::blocking::TOKEN_VECTORS as V;
use crate::scratch::Buffer;
use crate::simd::{Grid, Lanes, from_lanes};
use crate::{Error, Real};

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    points: &[T],
    out: &mut [T],
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    let tile = V * S::LANES;
    let columns = out.len() / (points.len() / basis.width());
    let [table, results] = scratch.pieces([basis.table.len() * tile, columns * tile])?;
    for (points, out) in (points.chunks(tile * basis.width())).zip(out.chunks_mut(tile * columns)) {
        results.fill(T::zero());
        simd.enter(
            #[inline(always)]
            || {
                let table = basis.table.fill(simd, points, table, V).as_chunks().0;
                let results = bytemuck::cast_slice_mut(results).as_chunks_mut().0;
                // High degrees first: their terms are the small ones.
                for block in basis.blocks.iter().rev() {
                    let rows = Rows {
                        inner: &table[block.inner.clone()],
                        weighted: block.of(weighted, basis.columns),
                    };
                    for (index, outer) in table[block.outer.clone()].iter().enumerate() {
                        let mut column = 0;
                        while column < columns {
                            let first = index * basis.columns + column;
                            let results = &mut results[column..];
                            column += match columns - column {
                                5 | 9.. if S::MANY_REGISTERS => {
                                    rows.add::<S, 5>(simd, first, outer, results)
                                }
                                4.. if S::MANY_REGISTERS => {
                                    rows.add::<S, 4>(simd, first, outer, results)
                                }
                                3 | 5.. => rows.add::<S, 3>(simd, first, outer, results),
                                2.. => rows.add::<S, 2>(simd, first, outer, results),
                                _ => rows.add::<S, 1>(simd, first, outer, results),
                            };
                        }
                    }
                }
            },
        );
        from_lanes(simd, (results, tile), (out, columns));
    }
    Ok(())
}

/// A block's inner rows, and its weighted state.
#[derive(Clone, Copy)]
struct Rows<'a, T, Vector> {
    inner: &'a [[Vector; V]],
    weighted: Grid<'a, T>,
}

impl<T: Real, Vector: Copy> Rows<'_, T, Vector> {
    /// For the `C` entries from `first` on, which belong to `outer`. Returns `C`.
    #[inline(always)]
    fn add<S: Lanes<T, Vector = Vector>, const C: usize>(
        self,
        simd: S,
        first: usize,
        outer: &[Vector; V],
        results: &mut [[Vector; V]],
    ) -> usize {
        let mut sums = [[simd.zero(); V]; C];
        let entries = self.weighted.part(0..self.inner.len(), first..first + C);
        for row in (0..self.inner.len()).rev() {
            for v in 0..V {
                for c in 0..C {
                    sums[c][v] = simd.mul_add(
                        self.inner[row][v],
                        simd.splat(entries.at(row, c)),
                        sums[c][v],
                    );
                }
            }
        }
        for (result, sums) in results[..C].iter_mut().zip(sums) {
            for v in 0..V {
                result[v] = simd.mul_add(outer[v], sums[v], result[v]);
            }
        }
        C
    }
}

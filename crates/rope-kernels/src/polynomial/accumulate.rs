//! `state[m][c] += Σ_j φ_m(point_j) · payload_j[c]`.
//!
//! Tokens lie across lanes. In each block, an outer row times a column of the payload is a *term*,
//! and the state gets the dot products of all terms with all inner rows. It holds them in `f64`.

use super::basis::Basis;
use crate::blocking::joining_vectors;
use crate::job::{Tokens, runs};
use crate::scratch::Buffer;
use crate::simd::{Grid, Lanes, lane_sums};
use crate::{Error, Real};

/// The inner rows that meet all terms in turn, from the second-level cache.
const INNER_ROWS: usize = 120;
/// The terms that are kept at a time.
const TERMS: usize = 9;

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    basis: &Basis,
    tokens: Tokens<'_, T>,
    state: &mut [f64],
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    let longest = joining_vectors(size_of::<S::Vector>());
    let columns = basis.columns;
    for tile in tokens.chunks(longest * S::LANES) {
        // An odd length keeps the rows from sharing cache sets.
        let vectors = tile.len().div_ceil(S::LANES);
        let stride = vectors | 1;
        let [table, payload, terms] = scratch
            .pieces([basis.table.len(), columns, TERMS].map(|rows| rows * stride * S::LANES))?;
        simd.enter(
            #[inline(always)]
            || {
                let table = basis.table.fill(simd, tile.points, table, stride);
                let rows = Grid::new(table, [basis.table.len(), vectors], stride);
                let payload = tile.payload_lanes(simd, basis, payload, stride);
                let payload = Grid::new(payload, [columns, vectors], stride);
                let panels = (basis.blocks.iter()).flat_map(|block| {
                    runs(block.inner.clone(), INNER_ROWS).map(move |inner| (block, inner))
                });
                for (block, inner) in panels {
                    let step = block.outer.len() * columns;
                    let start =
                        block.rows.start * columns + (inner.start - block.inner.start) * step;
                    for (index, outer) in block.outer.clone().enumerate() {
                        for cut in runs(0..columns, TERMS) {
                            let state = &mut state[start + index * columns + cut.start..];
                            let products = Products {
                                inner: rows.part(inner.clone(), 0..vectors),
                                outer: &table[outer * stride..][..vectors],
                                payload: payload.part(cut, 0..vectors),
                                terms: bytemuck::cast_slice_mut(terms),
                                step,
                            };
                            products.add_to(simd, state);
                        }
                    }
                }
            },
        );
    }
    Ok(())
}

/// Inner rows, and the terms of one outer row.
struct Products<'a, V> {
    inner: Grid<'a, V>,
    outer: &'a [V],
    payload: Grid<'a, V>,
    /// The first inner rows leave the terms here for the others, in the order of reading.
    terms: &'a mut [V],
    /// The distance in the state from one inner row to the next.
    step: usize,
}

impl<V: Copy> Products<'_, V> {
    fn add_to<T: Real, S: Lanes<T, Vector = V>>(mut self, simd: S, state: &mut [f64]) {
        let [rows, _] = self.inner.shape();
        simd.enter(
            #[inline(always)]
            move || {
                let mut row = 0;
                while row < rows {
                    row += match rows - row {
                        8.. if S::MANY_REGISTERS => self.rows::<T, S, 8>(simd, row, state),
                        3 | 5 | 6 | 9 => self.rows::<T, S, 3>(simd, row, state),
                        4.. => self.rows::<T, S, 4>(simd, row, state),
                        2 => self.rows::<T, S, 2>(simd, row, state),
                        _ => self.rows::<T, S, 1>(simd, row, state),
                    };
                }
            },
        );
    }

    #[inline(always)]
    fn rows<T: Real, S: Lanes<T, Vector = V>, const R: usize>(
        &mut self,
        simd: S,
        row: usize,
        state: &mut [f64],
    ) -> usize {
        let [terms, _] = self.payload.shape();
        let mut term = 0;
        while term < terms {
            term += match terms - term {
                3 | 5.. => self.registers::<T, S, R, 3>(simd, row, term, state),
                2.. => self.registers::<T, S, R, 2>(simd, row, term, state),
                _ => self.registers::<T, S, R, 1>(simd, row, term, state),
            };
        }
        R
    }

    /// `R` inner rows by `C` terms. Returns `C`.
    #[inline(always)]
    fn registers<T: Real, S: Lanes<T, Vector = V>, const R: usize, const C: usize>(
        &mut self,
        simd: S,
        row: usize,
        term: usize,
        state: &mut [f64],
    ) -> usize {
        let vectors = self.outer.len();
        let inner = self.inner.part(row..row + R, 0..vectors);
        let terms = &mut self.terms[term * vectors..].as_chunks_mut::<C>().0[..vectors];
        let state = &mut state[row * self.step + term..];
        for r in 0..R {
            simd.prefetch(state.as_ptr().wrapping_add(r * self.step + C - 1).cast());
        }
        let mut sums = [[simd.zero(); C]; R];
        if row == 0 {
            // A loop of its own would wait for the second-level cache, with no products to hide that.
            let payload = self.payload.part(term..term + C, 0..vectors);
            for vector in 0..vectors {
                let mut own = [self.outer[vector]; C];
                for c in 0..C {
                    own[c] = simd.mul(own[c], payload.at(c, vector));
                }
                terms[vector] = own;
                add_products(simd, inner, vector, own, &mut sums);
            }
        } else {
            for vector in 0..vectors {
                add_products(simd, inner, vector, terms[vector], &mut sums);
            }
        }
        let totals = lane_sums(simd, sums.as_flattened_mut());
        for r in 0..R {
            let entries = &mut state[r * self.step..][..C];
            let mut updated = [0.0; C];
            for c in 0..C {
                updated[c] = entries[c] + totals[r * C + c].widen();
            }
            entries.copy_from_slice(&updated);
        }
        C
    }
}

#[inline(always)]
fn add_products<T: Real, S: Lanes<T>, const R: usize, const C: usize>(
    simd: S,
    inner: Grid<'_, S::Vector>,
    vector: usize,
    terms: [S::Vector; C],
    sums: &mut [[S::Vector; C]; R],
) {
    for r in 0..R {
        for c in 0..C {
            sums[r][c] = simd.mul_add(inner.at(r, vector), terms[c], sums[r][c]);
        }
    }
}

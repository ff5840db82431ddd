//! `state[m][c] += Σ_j φ_m(point_j) · payload_j[c]`.
//!
//! Tokens lie across lanes. In each block, an outer row times a column of the payload is a *term*,
//! and the state gets the dot products of all terms with all inner rows. It holds them in `f64`.

use std::ops::Range;

use super::basis::Basis;
use crate::job::{Tokens, runs};
use crate::simd::{Buffer, Lanes, lane_sums};
use crate::{Error, Real};

/// The most bytes in a row of a tile, so that the terms stay in the first-level cache.
const ROW_BYTES: usize = 2048;
/// The longest chain of roundings before a sum joins the state.
const MAX_VECTORS: usize = 64;
/// The inner rows that meet all terms in turn, from the second-level cache.
const INNER_ROWS: usize = 120;
/// The terms that are formed at a time.
const TERMS: usize = 9;

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    basis: &Basis,
    tokens: Tokens<'_, T>,
    state: &mut [f64],
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    let longest = MAX_VECTORS.min(ROW_BYTES / size_of::<S::Vector>());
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
                let payload = tile.payload_lanes(simd, basis, payload, stride);
                let terms: &mut [S::Vector] = bytemuck::cast_slice_mut(terms);
                let panels = (basis.blocks.iter()).flat_map(|block| {
                    runs(block.inner.clone(), INNER_ROWS).map(move |inner| (block, inner))
                });
                for (block, inner) in panels {
                    let step = block.outer.len() * columns;
                    let start =
                        block.rows.start * columns + (inner.start - block.inner.start) * step;
                    for cut in cuts(step) {
                        for (term, row) in cut.clone().zip(terms.chunks_exact_mut(stride)) {
                            let outer = &table[(block.outer.start + term / columns) * stride..];
                            let column = &payload[term % columns * stride..];
                            for ((product, a), b) in row.iter_mut().zip(outer).zip(column) {
                                *product = simd.mul(*a, *b);
                            }
                        }
                        let products = Products {
                            inner: &table[inner.start * stride..inner.end * stride],
                            terms: &terms[..cut.len() * stride],
                            vectors,
                            stride,
                            step,
                        };
                        products.add_to(simd, &mut state[start + cut.start..]);
                    }
                }
            },
        );
    }
    Ok(())
}

/// Cuts terms into runs of at most [`TERMS`], so that as many as can be go by fours, and the rest by threes.
fn cuts(terms: usize) -> impl Iterator<Item = Range<usize>> {
    let first = [8, 9, 6, 7][terms % 4].min(terms);
    std::iter::once(0..first).chain(runs(first..terms, 8))
}

/// Rows of `vectors` vectors that lie `stride` apart.
#[derive(Clone, Copy)]
struct Products<'a, V> {
    inner: &'a [V],
    terms: &'a [V],
    vectors: usize,
    stride: usize,
    /// The distance in the state from one inner row to the next.
    step: usize,
}

impl<V: Copy> Products<'_, V> {
    fn add_to<T: Real, S: Lanes<T, Vector = V>>(self, simd: S, state: &mut [f64]) {
        let rows = self.inner.len() / self.stride;
        let terms = self.terms.len() / self.stride;
        simd.enter(
            #[inline(always)]
            move || {
                let mut row = 0;
                while row < rows {
                    row += match rows - row {
                        6.. if S::MANY_REGISTERS => self.rows::<T, S, 6>(simd, row, terms, state),
                        3 | 5.. => self.rows::<T, S, 3>(simd, row, terms, state),
                        2.. => self.rows::<T, S, 2>(simd, row, terms, state),
                        _ => self.rows::<T, S, 1>(simd, row, terms, state),
                    };
                }
            },
        );
    }

    #[inline(always)]
    fn rows<T: Real, S: Lanes<T, Vector = V>, const R: usize>(
        self,
        simd: S,
        row: usize,
        terms: usize,
        state: &mut [f64],
    ) -> usize {
        let mut term = 0;
        while term < terms {
            term += match terms - term {
                3 | 6 | 9 => self.registers::<T, S, R, 3>(simd, row, term, state),
                4.. => self.registers::<T, S, R, 4>(simd, row, term, state),
                _ => self.registers::<T, S, R, 1>(simd, row, term, state),
            };
        }
        R
    }

    /// `R` inner rows by `C` terms. Returns `C`.
    #[inline(always)]
    fn registers<T: Real, S: Lanes<T, Vector = V>, const R: usize, const C: usize>(
        self,
        simd: S,
        row: usize,
        term: usize,
        state: &mut [f64],
    ) -> usize {
        let mut inner = [&self.inner[..self.vectors]; R];
        let mut terms = [&self.terms[..self.vectors]; C];
        for r in 0..R {
            simd.prefetch(
                state[(row + r) * self.step + term + C - 1..]
                    .as_ptr()
                    .cast(),
            );
            inner[r] = &self.inner[(row + r) * self.stride..][..self.vectors];
        }
        for c in 0..C {
            terms[c] = &self.terms[(term + c) * self.stride..][..self.vectors];
        }
        let mut sums = [[simd.zero(); C]; R];
        for vector in 0..self.vectors {
            for c in 0..C {
                for r in 0..R {
                    sums[r][c] = simd.mul_add(inner[r][vector], terms[c][vector], sums[r][c]);
                }
            }
        }
        let totals = lane_sums(simd, sums.as_flattened_mut());
        for r in 0..R {
            let entries = &mut state[(row + r) * self.step + term..][..C];
            let mut updated = [0.0; C];
            for c in 0..C {
                updated[c] = entries[c] + totals[r * C + c].widen();
            }
            entries.copy_from_slice(&updated);
        }
        C
    }
}

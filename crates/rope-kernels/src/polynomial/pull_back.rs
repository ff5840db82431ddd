//! `out_i += ∇ Σ_m φ_m(x) t_im` at `x = point_i`, where `t_im = <weighted[m], payload_i>`.
//!
//! This is reverse-mode differentiation: each monomial hands `t` to its inner and its outer row, and
//! then each row of the table to its own factors, until only the channels are left.

use super::basis::{Basis, Block};
use crate::blocking::TOKEN_VECTORS as V;
use crate::job::Tokens;
use crate::scratch::Buffer;
use crate::simd::{Grid, Lanes, from_lanes};
use crate::{Error, Real};

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    tokens: Tokens<'_, T>,
    out: &mut [T],
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    let tile = V * S::LANES;
    let rows = basis.table.len();
    let [table, adjoint_space, payload] =
        scratch.pieces([rows, rows, tokens.payload_width].map(|rows| rows * tile))?;
    for (tokens, out) in tokens
        .chunks(tile)
        .zip(out.chunks_mut(tile * basis.width()))
    {
        adjoint_space.fill(T::zero());
        simd.enter(
            #[inline(always)]
            || {
                let table = basis.table.fill(simd, tokens.points, table, V);
                let table = table.as_chunks::<V>().0;
                let payload = tokens.payload_lanes(simd, basis, payload, V).as_chunks().0;
                let adjoints = bytemuck::cast_slice_mut(adjoint_space).as_chunks_mut().0;
                for block in basis.blocks.iter().rev() {
                    let weighted = block.of(weighted, basis.columns);
                    if tokens.ends_in_one(basis) {
                        monomials::<T, S, true>(simd, block, weighted, payload, table, adjoints);
                    } else {
                        monomials::<T, S, false>(simd, block, weighted, payload, table, adjoints);
                    }
                }
                for run in basis.table.runs.iter().rev() {
                    let (earlier, later) = adjoints.split_at_mut(run.first);
                    let factor = table[run.factor];
                    let mut to_factor = earlier[run.factor];
                    let parents = table[run.parents.clone()]
                        .iter()
                        .zip(&mut earlier[run.parents.clone()]);
                    for (adjoint, (parent, to_parent)) in later.iter().zip(parents) {
                        *to_parent = mul_add(simd, adjoint, &factor, to_parent);
                        to_factor = mul_add(simd, adjoint, parent, &to_factor);
                    }
                    earlier[run.factor] = to_factor;
                }
            },
        );
        from_lanes(simd, (&adjoint_space[tile..], tile), (out, basis.width()));
    }
    Ok(())
}

/// Hands on the `t` of a block's monomials. If the payload ends in an implied `ONE`, that costs no
/// multiplication.
fn monomials<T: Real, S: Lanes<T>, const ONE: bool>(
    simd: S,
    block: &Block,
    weighted: Grid<'_, T>,
    payload: &[[S::Vector; V]],
    table: &[[S::Vector; V]],
    adjoints: &mut [[S::Vector; V]],
) {
    let [to_inner, to_outer] = adjoints
        .get_disjoint_mut([block.inner.clone(), block.outer.clone()])
        .expect("the two runs are apart");
    let inner = &table[block.inner.clone()];
    let outer = &table[block.outer.clone()];
    simd.enter(
        #[inline(always)]
        move || {
            let mut row = 0;
            while row < inner.len() {
                let inner = (&inner[row..], &mut to_inner[row..]);
                let outer = (outer, &mut *to_outer);
                let weighted = weighted.part(row..row + inner.0.len(), 0..weighted.shape()[1]);
                row += match inner.0.len() {
                    5.. if S::MANY_REGISTERS => {
                        rows::<T, S, 5, ONE>(simd, weighted, payload, inner, outer)
                    }
                    3 | 5.. => rows::<T, S, 3, ONE>(simd, weighted, payload, inner, outer),
                    2.. => rows::<T, S, 2, ONE>(simd, weighted, payload, inner, outer),
                    _ => rows::<T, S, 1, ONE>(simd, weighted, payload, inner, outer),
                };
            }
        },
    );
}

/// Rows of the table with their adjoints.
type WithAdjoints<'a, Vector> = (&'a [[Vector; V]], &'a mut [[Vector; V]]);

/// The first `R` inner rows, with every outer one. Returns `R`.
#[inline(always)]
fn rows<T: Real, S: Lanes<T>, const R: usize, const ONE: bool>(
    simd: S,
    weighted: Grid<'_, T>,
    payload: &[[S::Vector; V]],
    (inner, to_inner): WithAdjoints<'_, S::Vector>,
    (outer, to_outer): WithAdjoints<'_, S::Vector>,
) -> usize {
    let columns = payload.len() + usize::from(ONE);
    let (inner, to_inner) = (inner
        .first_chunk::<R>()
        .zip(to_inner.first_chunk_mut::<R>()))
    .expect("so many rows are left");
    for (index, (outer, to_outer)) in outer.iter().zip(to_outer).enumerate() {
        let mut dots = [[simd.zero(); V]; R];
        let entries = weighted.part(0..R, index * columns..index * columns + columns);
        if ONE {
            for r in 0..R {
                dots[r] = [simd.splat(entries.at(r, columns - 1)); V];
            }
        }
        for c in 0..payload.len() {
            for v in 0..V {
                for r in 0..R {
                    dots[r][v] =
                        simd.mul_add(simd.splat(entries.at(r, c)), payload[c][v], dots[r][v]);
                }
            }
        }
        // The barrier keeps the rows out of the registers, which the products need.
        let (inner, to_inner) = std::hint::black_box((inner, &mut *to_inner));
        for v in 0..V {
            let mut sum = to_outer[v];
            let outer = outer[v];
            for r in 0..R {
                sum = simd.mul_add(dots[r][v], inner[r][v], sum);
                to_inner[r][v] = simd.mul_add(dots[r][v], outer, to_inner[r][v]);
            }
            to_outer[v] = sum;
        }
    }
    R
}

#[inline(always)]
fn mul_add<T: Real, S: Lanes<T>>(
    simd: S,
    a: &[S::Vector; V],
    b: &[S::Vector; V],
    c: &[S::Vector; V],
) -> [S::Vector; V] {
    let mut result = *c;
    for v in 0..V {
        result[v] = simd.mul_add(a[v], b[v], c[v]);
    }
    result
}

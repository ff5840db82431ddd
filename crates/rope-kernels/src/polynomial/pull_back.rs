//! `out_i += ∇ Σ_m φ_m(x) t_im` at `x = point_i`, where `t_im = <weighted[m], payload_i>`.
//!
//! This is reverse-mode differentiation: each monomial hands `t` to its two halves in the table,
//! and then each row of the table to its own halves, until only the variables are left.

use super::basis::{Basis, with_group};
use super::tokens::Tokens;
use crate::Real;
use crate::simd::{Buffer, Lanes, from_lanes};

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    tokens: Tokens<'_, T>,
    out: &mut [T],
    scratch: &mut Buffer<T>,
) {
    with_group!(
        basis,
        by_registers(simd, basis, weighted, tokens, out, scratch)
    );
}

fn by_registers<T: Real, S: Lanes<T>, const W: usize>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    tokens: Tokens<'_, T>,
    out: &mut [T],
    scratch: &mut Buffer<T>,
) {
    simd.enter(
        #[inline(always)]
        || {
            if 2 * W + 8 <= S::REGISTER_COUNT {
                tiles::<T, S, 2, 2, W>(simd, basis, weighted, tokens, out, scratch)
            } else {
                tiles::<T, S, 1, 3, W>(simd, basis, weighted, tokens, out, scratch)
            }
        },
    );
}

/// `V` vectors of tokens by `M` monomials at a time, with `W` columns of payload in registers.
#[inline(always)]
fn tiles<T: Real, S: Lanes<T>, const V: usize, const M: usize, const W: usize>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    tokens: Tokens<'_, T>,
    out: &mut [T],
    scratch: &mut Buffer<T>,
) {
    let tile = V * S::LANES;
    let [table, adjoint_space, payload] = scratch.pieces(
        [basis.table_rows, basis.table_rows, basis.padded_columns()].map(|rows| rows * tile),
    );
    for (tokens, out) in tokens.chunks(tile).zip(out.chunks_mut(tile * basis.width)) {
        let table = basis
            .fill_table(simd, tokens.points, table, V)
            .as_chunks::<V>()
            .0;
        let payload = tokens
            .payload_lanes(simd, basis, payload, V)
            .as_chunks::<V>()
            .0;
        assert!(!table.is_empty());
        adjoint_space.fill(T::zero());
        let adjoints = &mut bytemuck::cast_slice_mut(adjoint_space)
            .as_chunks_mut::<V>()
            .0[..table.len()];
        let groups = weighted.as_chunks::<W>().0.chunks_exact(basis.halves.len());
        for (weighted, &payload) in groups.zip(payload.as_chunks::<W>().0) {
            for (halves, rows) in basis
                .halves
                .as_chunks::<M>()
                .0
                .iter()
                .zip(weighted.as_chunks::<M>().0)
                .rev()
            {
                let mut dots = [[simd.zero(); V]; M];
                for c in 0..W {
                    for m in 0..M {
                        let entry = simd.splat(rows[m][c]);
                        for v in 0..V {
                            dots[m][v] = simd.mul_add(entry, payload[c][v], dots[m][v]);
                        }
                    }
                }
                for m in 0..M {
                    hand_down(simd, dots[m], halves[m], table, adjoints);
                }
            }
        }
        for row in (basis.width + 1..basis.table_rows).rev() {
            hand_down(simd, adjoints[row], basis.halves[row], table, adjoints);
        }
        from_lanes(simd, (&adjoint_space[tile..], tile), (out, basis.width));
    }
}

/// The product rule.
#[inline(always)]
fn hand_down<T: Real, S: Lanes<T>, const V: usize>(
    simd: S,
    adjoint: [S::Vector; V],
    [low, high]: [u32; 2],
    table: &[[S::Vector; V]],
    adjoints: &mut [[S::Vector; V]],
) {
    // The clamp changes nothing. It replaces bounds checks, whose branches would split the loop's
    // body and make the compiler spill.
    let last = table.len() - 1;
    let (low, high) = (last.min(low as usize), last.min(high as usize));
    for v in 0..V {
        adjoints[low][v] = simd.mul_add(adjoint[v], table[high][v], adjoints[low][v]);
        adjoints[high][v] = simd.mul_add(adjoint[v], table[low][v], adjoints[high][v]);
    }
}

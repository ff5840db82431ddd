//! `out_i += ∇ Σ_m φ_m(x) t_im` at `x = point_i`, where `t_im = <weighted[m], payload_i>`.
//!
//! This is reverse-mode differentiation: each monomial hands `t` to its two halves in the table,
//! and then each row of the table to its own halves, until only the variables are left.

use super::basis::Basis;
use crate::job::Tokens;
use crate::simd::{Buffer, Lanes, from_lanes};
use crate::{Error, Real};

/// Stands for a payload that is read from memory, and so may have any width.
const ANY: usize = 0;

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    tokens: Tokens<'_, T>,
    out: &mut [T],
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    // Values of width 4 and 8 fit the registers, which leaves the loads to the product rule.
    let kernel = match (S::MANY_REGISTERS, tokens.payload_width) {
        (true, 4) => tiles::<T, S, 2, 2, 4>,
        (true, 5) => tiles::<T, S, 2, 2, 5>,
        (true, 8) => tiles::<T, S, 2, 2, 8>,
        (true, 9) => tiles::<T, S, 2, 2, 9>,
        (true, _) => tiles::<T, S, 2, 6, ANY>,
        (false, _) => tiles::<T, S, 4, 2, ANY>,
    };
    kernel(simd, basis, weighted, tokens, out, scratch)
}

/// `V` vectors of tokens by `M` monomials at a time, for a payload of `W` columns.
fn tiles<T: Real, S: Lanes<T>, const V: usize, const M: usize, const W: usize>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    tokens: Tokens<'_, T>,
    out: &mut [T],
    scratch: &mut Buffer<T>,
) -> Result<(), Error> {
    let tile = V * S::LANES;
    let [table, adjoint_space, payload] = scratch.pieces(
        [basis.table.len(), basis.table.len(), tokens.payload_width].map(|rows| rows * tile),
    )?;
    for (tokens, out) in tokens.chunks(tile).zip(out.chunks_mut(tile * basis.width)) {
        adjoint_space.fill(T::zero());
        simd.enter(
            #[inline(always)]
            || {
                let table = basis
                    .fill_table(simd, tokens.points, table, V)
                    .as_chunks::<V>()
                    .0;
                let payload = tokens
                    .payload_lanes(simd, basis, payload, V)
                    .as_chunks::<V>()
                    .0;
                let held: [_; W] = payload[..W].try_into().expect("the lengths agree");
                let payload = if W == ANY { payload } else { &held };
                assert!(!table.is_empty());
                let adjoints = &mut bytemuck::cast_slice_mut(adjoint_space)
                    .as_chunks_mut::<V>()
                    .0[..table.len()];
                if tokens.ends_in_one(basis) {
                    monomials::<T, S, V, M, true>(simd, basis, weighted, payload, table, adjoints);
                } else {
                    monomials::<T, S, V, M, false>(simd, basis, weighted, payload, table, adjoints);
                }
                for row in (basis.width + 1..basis.table.len()).rev() {
                    hand_down(simd, adjoints[row], basis.table[row], table, adjoints);
                }
            },
        );
        from_lanes(simd, (&adjoint_space[tile..], tile), (out, basis.width));
    }
    Ok(())
}

/// Hands each monomial's `t` to its halves. If the payload ends in an implied `ONE`, that costs no
/// multiplication.
#[inline(always)]
fn monomials<T: Real, S: Lanes<T>, const V: usize, const M: usize, const ONE: bool>(
    simd: S,
    basis: &Basis,
    weighted: &[T],
    payload: &[[S::Vector; V]],
    table: &[[S::Vector; V]],
    adjoints: &mut [[S::Vector; V]],
) {
    let stride = basis.padded_columns;
    let columns = payload.len() + usize::from(ONE);
    for (halves, block) in basis
        .halves
        .as_chunks::<M>()
        .0
        .iter()
        .zip(weighted.chunks_exact(M * stride))
        .rev()
    {
        let mut dots = [[simd.zero(); V]; M];
        let mut rows = [&block[..columns]; M];
        for m in 0..M {
            rows[m] = &block[m * stride..][..columns];
            if ONE {
                dots[m] = [simd.splat(rows[m][columns - 1]); V];
            }
        }
        for c in 0..payload.len() {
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
    let low = last.min(low as usize);
    let high = last.min(high as usize);
    for v in 0..V {
        adjoints[low][v] = simd.mul_add(adjoint[v], table[high][v], adjoints[low][v]);
        adjoints[high][v] = simd.mul_add(adjoint[v], table[low][v], adjoints[high][v]);
    }
}

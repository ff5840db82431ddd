//! Heads whose queries and keys are unit vectors. They need fewer monomials.

use rope_kernels::Context;

use super::arithmetic::{Affine, dot};
use super::rows::{Rows, blocks};
use crate::Real;
use crate::certificate::UNIT_SLACK;

/// Whether every rotated row is a unit vector, or zero.
pub(super) fn all_unit<T: Real>(rows: &Rows<'_, T>, context: &Context<'_>) -> bool {
    let squares = (1.0 - UNIT_SLACK).powi(2)..=(1.0 + UNIT_SLACK).powi(2);
    let mut reader = rows.reader();
    blocks(0..rows.tokens.count, rows.entries()).all(|slots| {
        reader
            .read(slots, &Affine::IDENTITY, context)
            .chunks_exact(rows.view.dim().2)
            .all(|row| squares.contains(&dot(row, row)) || row.iter().all(|&entry| entry == 0.0))
    })
}

/// Gives every row that is not zero the norm `radius`.
pub(super) fn put_on_sphere<W: Real>(rows: &mut [W], width: usize, radius: f64) {
    for row in rows.chunks_exact_mut(width) {
        let square: f64 = row.iter().map(|entry| entry.widen().powi(2)).sum();
        if square > 0.0 {
            let factor = W::narrow(radius / square.sqrt());
            row.iter_mut().for_each(|entry| *entry *= factor);
        }
    }
}

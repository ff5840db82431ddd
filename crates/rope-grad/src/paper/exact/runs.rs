//! Loops along runs of one row, written so that the compiler vectorises them.

use std::ops::Range;

use ndarray::{Array2, ArrayView2};

/// The transpose, with contiguous rows.
pub(super) fn by_channel(matrix: ArrayView2<'_, f64>) -> Array2<f64> {
    matrix.t().as_standard_layout().into_owned()
}

#[inline(always)]
pub(super) fn run<'m>(matrix: &'m Array2<f64>, row: usize, range: &Range<usize>) -> &'m [f64] {
    &matrix.as_slice().unwrap_or_default()[row * matrix.ncols()..][range.clone()]
}

#[inline(always)]
pub(super) fn run_mut<'m>(
    matrix: &'m mut Array2<f64>,
    row: usize,
    range: &Range<usize>,
) -> &'m mut [f64] {
    let start = row * matrix.ncols();
    &mut matrix.as_slice_mut().unwrap_or_default()[start..][range.clone()]
}

/// `sums += gain · a`.
#[inline(always)]
pub(super) fn add_scaled(sums: &mut [f64], gain: f64, a: &[f64]) {
    sums.iter_mut().zip(a).for_each(|(sum, a)| *sum += gain * a);
}

/// `sums += gain · a ∘ b`.
#[inline(always)]
pub(super) fn add_product(sums: &mut [f64], gain: f64, a: &[f64], b: &[f64]) {
    sums.iter_mut()
        .zip(a)
        .zip(b)
        .for_each(|((sum, a), b)| *sum += gain * a * b);
}

/// Folds `step(total, a, b)` in 32 independent totals, which the compiler can keep in vectors.
#[inline(always)]
pub(super) fn fold_lanes(
    a: &[f64],
    b: &[f64],
    start: f64,
    step: impl Fn(f64, f64, f64) -> f64,
    join: impl Fn(f64, f64) -> f64,
) -> f64 {
    let ((a_blocks, a_rest), (b_blocks, b_rest)) = (a.as_chunks::<32>(), b.as_chunks::<32>());
    let mut totals = [start; 32];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for lane in 0..32 {
            totals[lane] = step(totals[lane], a[lane], b[lane]);
        }
    }
    let mut quarter = [start; 8];
    for lane in 0..8 {
        quarter[lane] = join(
            join(totals[lane], totals[lane + 8]),
            join(totals[lane + 16], totals[lane + 24]),
        );
    }
    a_rest
        .iter()
        .zip(b_rest)
        .fold(quarter.into_iter().fold(start, join), |total, (&a, &b)| {
            step(total, a, b)
        })
}

#[inline(always)]
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    fold_lanes(a, b, 0.0, |sum, a, b| sum + a * b, |a, b| a + b)
}

//! Loops along runs of one row, written so that the compiler vectorises them.

use std::ops::Range;

use faer::linalg::matmul::dot::inner_prod;
use faer::{ColRef, Conj, RowRef};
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

pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    inner_prod(
        RowRef::from_slice(a),
        Conj::No,
        ColRef::from_slice(b),
        Conj::No,
    )
}

/// The largest entry. It is found among integers of the same order, whose maximum vectorises.
#[inline(always)]
pub(super) fn maximum(entries: &[f64]) -> f64 {
    let flipped = |bits: i64| bits ^ ((bits >> 63) & i64::MAX);
    let top = entries.iter().fold(i64::MIN, |top, entry| {
        top.max(flipped(entry.to_bits().cast_signed()))
    });
    f64::from_bits(flipped(top).cast_unsigned())
}

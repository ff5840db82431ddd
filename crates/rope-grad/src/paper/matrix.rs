//! Small helpers on dense matrices, between `ndarray` outside and `faer` inside.

use faer::{Mat, MatRef};
use ndarray::{Array2, ArrayView2, Axis};

use super::room;
use crate::Error;
use crate::error::ensure;
use crate::limits::{check_entries, check_finite};

pub(super) fn to_faer(view: ArrayView2<'_, f64>) -> Mat<f64> {
    Mat::from_fn(view.nrows(), view.ncols(), |row, column| {
        view[[row, column]]
    })
}

pub(super) fn from_faer(matrix: MatRef<'_, f64>) -> Array2<f64> {
    Array2::from_shape_fn(matrix.shape(), |index| matrix[index])
}

/// The rows that a sum in a tree takes in one piece, and the most roundings of a term of it.
const LEAF: usize = 256;
pub(super) const TREE: f64 = (LEAF + 32) as f64;

/// `Aᵀ B`. The rows are summed in a tree, so that rounding hardly grows with their number.
pub(super) fn transposed_product(a: ArrayView2<'_, f64>, b: ArrayView2<'_, f64>) -> Array2<f64> {
    if a.nrows() <= LEAF {
        return a.t().dot(&b);
    }
    let (a_upper, a_lower) = a.split_at(Axis(0), a.nrows() / 2);
    let (b_upper, b_lower) = b.split_at(Axis(0), a.nrows() / 2);
    transposed_product(a_upper, b_upper) + transposed_product(a_lower, b_lower)
}

/// The same for `faer`'s matrices.
pub(super) fn transposed_faer_product(a: MatRef<'_, f64>, b: MatRef<'_, f64>) -> Mat<f64> {
    if a.nrows() <= LEAF {
        return a.transpose() * b;
    }
    let (a_upper, a_lower) = a.split_at_row(a.nrows() / 2);
    let (b_upper, b_lower) = b.split_at_row(a.nrows() / 2);
    transposed_faer_product(a_upper, b_upper) + transposed_faer_product(a_lower, b_lower)
}

pub(super) fn check_shape<T>(
    name: &str,
    view: &ArrayView2<'_, T>,
    (rows, columns): (usize, usize),
) -> Result<(), Error> {
    ensure!(
        view.dim() == (rows, columns),
        Shape,
        "{name} must have shape [{rows}, {columns}], but has {:?}",
        view.shape()
    );
    check_entries(name, view.shape())
}

/// The data of a solver. Nothing is read before all shapes are right, and there is room to work.
pub(super) fn check_matrices(
    matrices: &[(&'static str, ArrayView2<'_, f64>)],
    shape: (usize, usize),
) -> Result<(), Error> {
    (matrices.iter()).try_for_each(|(name, view)| check_shape(name, view, shape))?;
    room::for_projections(shape)?;
    (matrices.iter()).try_for_each(|&(name, view)| check_finite(name, &[], view))
}

pub(super) fn check_matrix(
    name: &'static str,
    view: ArrayView2<'_, f64>,
    shape: (usize, usize),
) -> Result<(), Error> {
    check_shape(name, &view, shape)?;
    check_finite(name, &[], view)
}

/// Finite input gave these entries, so anything else is an overflow.
pub(super) fn check_result<'a>(
    name: &'static str,
    entries: impl IntoIterator<Item = &'a f64>,
) -> Result<(), Error> {
    if entries.into_iter().all(|entry| entry.is_finite()) {
        Ok(())
    } else {
        Err(Error::Overflow(name))
    }
}

/// The largest size of any entry.
pub(super) fn largest<'a>(entries: impl IntoIterator<Item = &'a f64>) -> f64 {
    entries
        .into_iter()
        .fold(0.0, |largest, entry| entry.abs().max(largest))
}

pub(super) fn column_maxima(view: ArrayView2<'_, f64>) -> Vec<f64> {
    view.columns().into_iter().map(largest).collect()
}

pub(super) fn row_norms(view: ArrayView2<'_, f64>) -> Vec<f64> {
    let norm = |row: ndarray::ArrayView1<'_, f64>| match row.dot(&row) {
        square @ 1e-280..1e280 => square.sqrt(),
        _ => row.fold(0.0, |norm, &entry| entry.hypot(norm)),
    };
    view.rows().into_iter().map(norm).collect()
}

/// `max_i Σ_c |x_ic|`.
pub(super) fn largest_row_sum(view: ArrayView2<'_, f64>) -> f64 {
    view.rows()
        .into_iter()
        .map(|row| row.fold(0.0, |sum, entry| sum + entry.abs()))
        .fold(0.0, f64::max)
}

pub(super) fn from_lowrank(error: lowrank::Error) -> Error {
    match error {
        lowrank::Error::TooLarge(cause) => Error::TooLarge(cause),
        lowrank::Error::NotFinite => Error::Overflow("a factor"),
        other => Error::Shape(other.to_string()),
    }
}

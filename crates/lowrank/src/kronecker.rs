//! Kronecker products and `vec`. Every index is row-major: the left operand's varies slowest.

use faer::{Mat, MatRef};

use crate::{Error, check_entries, check_size};

/// `A ⊘ B`: row `i` is the Kronecker product of the two rows `i`.
///
/// It turns Hadamard products into factors: `(U₁V₁ᵀ) ∘ (U₂V₂ᵀ) = (U₁ ⊘ U₂)(V₁ ⊘ V₂)ᵀ` (Fact A.5).
///
/// # Errors
/// If the row counts differ, or the result is too large.
pub fn row_kronecker(a: MatRef<'_, f64>, b: MatRef<'_, f64>) -> Result<Mat<f64>, Error> {
    check_size("rows of the second operand", a.nrows(), b.nrows())?;
    check_entries(&[a.nrows(), a.ncols(), b.ncols()])?;
    let mut product = Mat::zeros(a.nrows(), a.ncols() * b.ncols());
    for (index, column) in product.col_iter_mut().enumerate() {
        faer::zip!(column, a.col(index / b.ncols()), b.col(index % b.ncols()))
            .for_each(|faer::unzip!(out, a, b)| *out = a * b);
    }
    Ok(product)
}

/// `A ⊗ B`, for which `vec(A X Bᵀ) = (A ⊗ B) vec(X)` (Fact A.6).
///
/// # Errors
/// If the result is too large.
pub fn kronecker(a: MatRef<'_, f64>, b: MatRef<'_, f64>) -> Result<Mat<f64>, Error> {
    check_entries(&[a.nrows(), a.ncols(), b.nrows(), b.ncols()])?;
    Ok(a.kron(b))
}

/// `vec(A)`: the rows of `A`, one after another.
pub fn vectorize(a: MatRef<'_, f64>) -> Vec<f64> {
    a.row_iter().flat_map(|row| row.iter().copied()).collect()
}

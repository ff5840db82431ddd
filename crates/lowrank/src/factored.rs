//! The algebra of matrices `U Vᵀ`. With `n` rows and rank `r`, nothing here costs more than `n r²`.

use faer::{ColRef, Mat, MatRef};

use crate::{Error, check_entries, check_size, row_kronecker};

/// The matrix `U Vᵀ`, kept as its factors, which are always finite.
#[derive(Clone, Debug, PartialEq)]
pub struct LowRank {
    left: Mat<f64>,
    right: Mat<f64>,
}

impl LowRank {
    /// `left · rightᵀ`.
    ///
    /// # Errors
    /// If the factors differ in their number of columns, or are not finite.
    pub fn new(left: Mat<f64>, right: Mat<f64>) -> Result<Self, Error> {
        check_size("columns of the right factor", left.ncols(), right.ncols())?;
        Ok(Self {
            left: finite(left)?,
            right: finite(right)?,
        })
    }

    /// The matrix of ones, with rank 1.
    pub fn ones(rows: usize, columns: usize) -> Self {
        Self {
            left: Mat::ones(rows, 1),
            right: Mat::ones(columns, 1),
        }
    }

    /// `U`.
    pub fn left(&self) -> MatRef<'_, f64> {
        self.left.as_ref()
    }

    /// `V`.
    pub fn right(&self) -> MatRef<'_, f64> {
        self.right.as_ref()
    }

    /// The rows and columns of `U Vᵀ`.
    pub fn shape(&self) -> (usize, usize) {
        (self.left.nrows(), self.right.nrows())
    }

    /// The columns of each factor: an upper bound on the rank.
    pub fn rank(&self) -> usize {
        self.left.ncols()
    }

    /// `V Uᵀ`.
    #[must_use]
    pub fn transpose(&self) -> Self {
        Self {
            left: self.right.clone(),
            right: self.left.clone(),
        }
    }

    /// The sum. Ranks add.
    ///
    /// # Errors
    /// If the shapes differ.
    pub fn add(&self, other: &Self) -> Result<Self, Error> {
        self.check_same_shape(other)?;
        Ok(Self {
            left: faer::concat![[self.left, other.left]],
            right: faer::concat![[self.right, other.right]],
        })
    }

    /// The difference. Ranks add.
    ///
    /// # Errors
    /// If the shapes differ.
    pub fn sub(&self, other: &Self) -> Result<Self, Error> {
        self.add(&Self {
            left: -&other.left,
            right: other.right.clone(),
        })
    }

    /// The entrywise product. Ranks multiply.
    ///
    /// # Errors
    /// If the shapes differ, or the factors grow too large or overflow.
    pub fn hadamard(&self, other: &Self) -> Result<Self, Error> {
        self.check_same_shape(other)?;
        Self::new(
            row_kronecker(self.left(), other.left())?,
            row_kronecker(self.right(), other.right())?,
        )
    }

    /// `diag(scales) · U Vᵀ`.
    ///
    /// # Errors
    /// If there is not one finite scale for each row.
    pub fn scale_rows(&self, scales: &[f64]) -> Result<Self, Error> {
        Self::new(scaled(&self.left, scales)?, self.right.clone())
    }

    /// `U Vᵀ · diag(scales)`.
    ///
    /// # Errors
    /// If there is not one finite scale for each column.
    pub fn scale_columns(&self, scales: &[f64]) -> Result<Self, Error> {
        Self::new(self.left.clone(), scaled(&self.right, scales)?)
    }

    /// `U (Vᵀ dense)`.
    ///
    /// # Errors
    /// If the inner sizes differ, or the result is too large or not finite.
    pub fn multiply(&self, dense: MatRef<'_, f64>) -> Result<Mat<f64>, Error> {
        check_size(
            "rows of the dense operand",
            self.right.nrows(),
            dense.nrows(),
        )?;
        check_entries(&[self.left.nrows(), dense.ncols()])?;
        finite(&self.left * (self.right.transpose() * dense))
    }

    /// The sum of each row.
    pub fn row_sums(&self) -> Vec<f64> {
        let totals = faer::Col::from_fn(self.rank(), |k| self.right.col(k).sum());
        (&self.left * totals).iter().copied().collect()
    }

    /// The least rank within `tolerance · σ₁` in spectral norm, `σ₁` being the largest singular value.
    ///
    /// With `U = Q₁R₁` and `V = Q₂R₂`, the singular values are those of the small matrix `R₁R₂ᵀ`.
    ///
    /// # Errors
    /// If the tolerance is negative or NaN, or the product overflows.
    pub fn recompress(&self, tolerance: f64) -> Result<Self, Error> {
        if tolerance.is_nan() || tolerance < 0.0 {
            return Err(Error::Tolerance(tolerance));
        }
        let (rows, columns) = self.shape();
        if rows.min(columns).min(self.rank()) == 0 {
            return Self::new(Mat::zeros(rows, 0), Mat::zeros(columns, 0));
        }
        let (left, right) = (self.left.qr(), self.right.qr());
        let core = finite(left.thin_R() * right.thin_R().transpose())?;
        let svd = core.thin_svd().map_err(|_| Error::NoConvergence)?;
        let values = svd.S().column_vector();
        let kept = values
            .iter()
            .take_while(|&&value| value > tolerance * values[0])
            .count();
        Self::new(
            left.compute_thin_Q()
                * (svd.U().subcols(0, kept) * values.subrows(0, kept).as_diagonal()),
            right.compute_thin_Q() * svd.V().subcols(0, kept),
        )
    }

    /// The full matrix.
    ///
    /// # Errors
    /// If it is too large, or overflows.
    pub fn to_dense(&self) -> Result<Mat<f64>, Error> {
        check_entries(&[self.left.nrows(), self.right.nrows()])?;
        finite(&self.left * self.right.transpose())
    }

    fn check_same_shape(&self, other: &Self) -> Result<(), Error> {
        check_size(
            "rows of the second operand",
            self.shape().0,
            other.shape().0,
        )?;
        check_size(
            "columns of the second operand",
            self.shape().1,
            other.shape().1,
        )
    }
}

fn finite(matrix: Mat<f64>) -> Result<Mat<f64>, Error> {
    if matrix.is_all_finite() {
        Ok(matrix)
    } else {
        Err(Error::NotFinite)
    }
}

fn scaled(factor: &Mat<f64>, scales: &[f64]) -> Result<Mat<f64>, Error> {
    check_size("number of scales", factor.nrows(), scales.len())?;
    Ok(ColRef::from_slice(scales).as_diagonal() * factor)
}

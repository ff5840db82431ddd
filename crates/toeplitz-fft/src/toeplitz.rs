//! `y_i = Σ_j t_{i−j} x_j` for an `m × n` matrix.
//!
//! The `m + n − 1` diagonals are convolved with `x`. With a period of at least `m + n − 1`, the
//! outputs `n − 1 .. m + n − 1` never wrap round, and they are `y`.

use num_complex::Complex;
use num_traits::Float;

use crate::{Error, Fourier, Scalar, Scratch, check_finite, check_length, check_overflow};

/// A planned Toeplitz matrix.
#[derive(Clone, Debug)]
pub struct Toeplitz<T: Scalar> {
    columns: usize,
    /// From the top right corner to the bottom left.
    diagonals: Vec<T>,
    /// Absent where the direct product is quicker.
    fourier: Option<Fourier<T>>,
    response: Vec<Complex<T::Real>>,
}

impl<T: Scalar> Toeplitz<T> {
    /// The matrix with this first column and first row.
    ///
    /// # Errors
    /// If either is empty or not finite, or they differ in their first entry.
    pub fn new(first_column: &[T], first_row: &[T]) -> Result<Self, Error> {
        check_finite("the first column", first_column)?;
        check_finite("the first row", first_row)?;
        let (corner, rest_of_row) = first_row.split_first().ok_or(Error::Empty)?;
        if first_column.first().ok_or(Error::Empty)? != corner {
            return Err(Error::CornerMismatch);
        }
        let diagonals: Vec<T> = rest_of_row
            .iter()
            .rev()
            .chain(first_column)
            .copied()
            .collect();
        Self::from_diagonals(first_column.len(), first_row.len(), &diagonals)
    }

    /// The matrix whose entry `(i, j)` is `diagonals[i + columns − 1 − j]`.
    ///
    /// # Errors
    /// If a size is zero, or there are not `rows + columns − 1` finite diagonals.
    pub fn from_diagonals(rows: usize, columns: usize, diagonals: &[T]) -> Result<Self, Error> {
        if rows == 0 || columns == 0 {
            return Err(Error::Empty);
        }
        check_length(
            "the list of diagonals",
            rows.saturating_add(columns - 1),
            diagonals.len(),
        )?;
        check_finite("the list of diagonals", diagonals)?;
        let fourier = Fourier::if_faster(diagonals.len(), rows as f64 * columns as f64)?;
        Ok(Self::planned(columns, diagonals.to_vec(), fourier))
    }

    /// The square matrix with this first column and zeros above the diagonal: a causal filter.
    ///
    /// # Errors
    /// If the column is empty or not finite.
    pub fn lower_triangular(first_column: &[T]) -> Result<Self, Error> {
        Self::new(first_column, &corner_only(first_column))
    }

    /// The square matrix with this first row and zeros below the diagonal.
    ///
    /// # Errors
    /// If the row is empty or not finite.
    pub fn upper_triangular(first_row: &[T]) -> Result<Self, Error> {
        Self::new(&corner_only(first_row), first_row)
    }

    fn planned(columns: usize, diagonals: Vec<T>, fourier: Option<Fourier<T>>) -> Self {
        let mut response = Vec::new();
        if let Some(fourier) = &fourier {
            fourier
                .response(&diagonals, &mut response, &mut Scratch::default())
                .expect("the transform was planned for these diagonals");
        }
        Self {
            columns,
            diagonals,
            fourier,
            response,
        }
    }

    /// The rows and columns.
    pub fn shape(&self) -> (usize, usize) {
        (self.diagonals.len() + 1 - self.columns, self.columns)
    }

    /// The transpose, without conjugation. It shares this plan's transforms.
    #[must_use]
    pub fn transpose(&self) -> Self {
        Self::planned(
            self.shape().0,
            self.diagonals.iter().rev().copied().collect(),
            self.fourier.clone(),
        )
    }

    /// The product with one vector.
    ///
    /// # Errors
    /// As for [`Self::apply_into`].
    pub fn apply(&self, x: &[T]) -> Result<Vec<T>, Error> {
        check_length("the input", self.columns, x.len())?;
        let mut y = vec![T::zero(); self.shape().0];
        self.apply_into(x, &mut y, &mut Scratch::default())?;
        Ok(y)
    }

    /// The product with any number of columns, stored one after another in `x` and in `y`.
    /// It allocates nothing once `scratch` has been used with this plan.
    ///
    /// # Errors
    /// If a length does not fit, `x` is not finite, or the product overflows.
    pub fn apply_into(&self, x: &[T], y: &mut [T], scratch: &mut Scratch<T>) -> Result<(), Error> {
        let (rows, columns) = self.shape();
        check_length("the input", x.len().next_multiple_of(columns), x.len())?;
        check_length(
            "the output",
            (x.len() / columns).saturating_mul(rows),
            y.len(),
        )?;
        check_finite("the input", x)?;
        for (x, y) in x.chunks_exact(columns).zip(y.chunks_exact_mut(rows)) {
            match &self.fourier {
                Some(fourier) => {
                    let convolved = fourier.filtered(&self.response, x.iter().copied(), scratch)?;
                    y.copy_from_slice(&convolved[columns - 1..][..rows]);
                }
                None => {
                    y.fill(T::zero());
                    for (column, &weight) in self.diagonals.windows(rows).rev().zip(x) {
                        y.iter_mut()
                            .zip(column)
                            .for_each(|(sum, &entry)| *sum += entry * weight);
                    }
                }
            }
        }
        check_overflow(y)
    }

    /// A bound on the rounding error of each entry of the product with the vector `x`, underflow aside.
    ///
    /// It is `c · u · ‖diagonals‖₂ · ‖x‖₂`, with `u` the unit roundoff. A direct product has
    /// `c = 2 (columns + 2)`. Transforms of length `N` have `c = 16 log₂ N`: the worst case for radix 2,
    /// which is tested, not proved, for RustFFT's mixed radices.
    pub fn error_bound(&self, x: &[T]) -> f64 {
        let norm = |values: &[T]| {
            values
                .iter()
                .map(|value| value.modulus())
                .fold(0.0, f64::hypot)
        };
        let growth = match &self.fourier {
            Some(fourier) => 16.0 * (fourier.length() as f64).log2(),
            None => 2.0 * (self.columns + 2) as f64,
        };
        growth * 0.5 * T::Real::epsilon().into() * norm(&self.diagonals) * norm(x)
    }
}

fn corner_only<T: Scalar>(edge: &[T]) -> Vec<T> {
    edge.iter()
        .enumerate()
        .map(|(index, &entry)| if index == 0 { entry } else { T::zero() })
        .collect()
}

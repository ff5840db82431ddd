//! Rational matrices, and seeded QuickCheck.

use lowrank::faer::{Mat, MatRef};
use ndarray::Array2;
use quickcheck::{Arbitrary, Gen, QuickCheck, Testable};
use rug::Rational;

pub fn check(property: impl Testable) {
    QuickCheck::new()
        .rng(Gen::from_size_and_seed(8, 5))
        .max_tests(u64::MAX)
        .tests(super::scaled(200).into())
        .quickcheck(property);
}

/// Sizes from 1 to 4, and entries in sixteenths, whose short products `f64` holds exactly.
#[derive(Clone, Debug)]
pub struct Draw {
    pub sizes: [usize; 4],
    entries: Vec<i8>,
}

impl Arbitrary for Draw {
    fn arbitrary(source: &mut Gen) -> Self {
        Self {
            sizes: [(); 4].map(|()| 1 + usize::from(u8::arbitrary(source) % 4)),
            entries: (0..128).map(|_| i8::arbitrary(source)).collect(),
        }
    }
}

impl Draw {
    /// One of eight matrices.
    pub fn matrix(&self, index: usize, rows: usize, columns: usize) -> Mat<f64> {
        Mat::from_fn(rows, columns, |i, j| {
            f64::from(self.entries[16 * index + 4 * i + j]) / 16.0
        })
    }
}

pub fn rational(matrix: MatRef<'_, f64>) -> Array2<Rational> {
    Array2::from_shape_fn(matrix.shape(), |index| {
        Rational::from_f64(matrix[index]).unwrap()
    })
}

/// `a bᵀ`.
pub fn times_transpose(a: &Array2<Rational>, b: &Array2<Rational>) -> Array2<Rational> {
    assert_eq!(a.ncols(), b.ncols());
    Array2::from_shape_fn((a.nrows(), b.nrows()), |(i, j)| {
        a.row(i)
            .iter()
            .zip(b.row(j))
            .map(|(a, b)| a.clone() * b)
            .sum()
    })
}

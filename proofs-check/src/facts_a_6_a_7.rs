//! Fact A.6: `vec(A1 X A2ᵀ) = (A1 ⊗ A2) vec(X)`, exactly, with `vec` row-major.
//!
//! Fact A.7: so after `exp`, entry by entry, row `i` of the left side comes from block `i` of the right.

use lowrank::faer::Mat;
use lowrank::{kronecker, vectorize};
use ndarray::Array2;
use rug::{Float, Rational};

use crate::support::exact::{Draw, check, rational, times_transpose};

/// `A1 X A2ᵀ` in rationals, and `(A1 ⊗ A2) vec(X)` from the code.
fn both_sides(draw: &Draw) -> (Array2<Rational>, Vec<Rational>) {
    let [n, m, d, e] = draw.sizes;
    let (a1, x, a2) = (
        draw.matrix(0, n, d),
        draw.matrix(1, d, e),
        draw.matrix(2, m, e),
    );
    let matrix = times_transpose(
        &rational(a1.as_ref()),
        &times_transpose(&rational(a2.as_ref()), &rational(x.as_ref())),
    );
    let stacked = vectorize(x.as_ref());
    let product = times_transpose(
        &rational(kronecker(a1.as_ref(), a2.as_ref()).unwrap().as_ref()),
        &rational(Mat::from_fn(1, d * e, |_, k| stacked[k]).as_ref()),
    );
    (matrix, product.into_iter().collect())
}

#[test]
fn a_6_the_tensor_trick() {
    fn property(draw: Draw) -> bool {
        let (matrix, vector) = both_sides(&draw);
        matrix.iter().eq(&vector)
    }
    check(property as fn(Draw) -> bool);
}

#[test]
fn a_7_rows_of_the_exponential_are_blocks() {
    fn property(draw: Draw) -> bool {
        let ((matrix, vector), exp) = (both_sides(&draw), |entry: &Rational| {
            Float::with_val(320, entry).exp()
        });
        matrix
            .rows()
            .into_iter()
            .zip(vector.chunks(matrix.ncols()))
            .all(|(row, block)| row.iter().map(exp).eq(block.iter().map(exp)))
    }
    check(property as fn(Draw) -> bool);
}

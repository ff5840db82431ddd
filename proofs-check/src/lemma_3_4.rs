//! Lemma 3.4: the logits are `Ã x / d`, with `Ã = (A1 ⊗ A2) ⊘ W` and `x = vec(X1 ⊗ X2)`, and the loss
//! is the sum of one square for each query and channel.
//!
//! It holds if `⊗`, `⊘` and `vec` are all row-major. The printed index orders disagree.

use lowrank::{kronecker, vectorize};
use ndarray::{Array2, Array3, Axis};
use proptest::prelude::*;
use rope_grad::paper::dense;
use rug::Rational;

use crate::support::big::NEGLIGIBLE;
use crate::support::case::cases;
use crate::support::exact::{Draw, check, rational, times_transpose};
use crate::support::stages::Dense;
use crate::support::truth::Truth;

/// Whether `Ã x` is `d` times the logits, if column `k` of `Ã` meets entry `order(k, d)` of `x`.
fn gives_the_logits(draw: &Draw, order: fn(usize, usize) -> usize) -> bool {
    let [n, d] = [draw.sizes[0], draw.sizes[1].min(3)];
    let [a1, a2, x1, x2] = [
        draw.matrix(0, n, d),
        draw.matrix(1, n, d),
        draw.matrix(2, d, d),
        draw.matrix(3, d, d),
    ];
    let w = Array3::from_shape_fn((2 * n - 1, d, d), |(lag, c, e)| {
        draw.matrix(4 + lag % 4, d, d)[(c, e)] + lag as f64
    });
    let [left, right] =
        [&a1, &a2].map(|matrix| Array2::from_shape_fn((n, d), |index| matrix[index]));
    let a_tilde = dense::a_tilde(left.view(), right.view(), w.view())
        .unwrap()
        .mapv(|entry| Rational::from_f64(entry).unwrap());
    let x = vectorize(kronecker(x1.as_ref(), x2.as_ref()).unwrap().as_ref());
    let products = times_transpose(
        &a_tilde,
        &Array2::from_shape_fn((1, d.pow(4)), |(_, k)| {
            Rational::from_f64(x[order(k, d)]).unwrap()
        }),
    );

    let [q, k] = [(a1, x1), (a2, x2)]
        .map(|(a, x)| times_transpose(&rational(a.as_ref()), &rational(x.transpose())));
    ndarray::indices((n, n)).into_iter().all(|(i, j)| {
        let weights = w
            .index_axis(Axis(0), i + n - 1 - j)
            .mapv(|entry| Rational::from_f64(entry).unwrap());
        products[[i * n + j, 0]] == times_transpose(&q, &times_transpose(&k, &weights))[[i, j]]
    })
}

#[test]
fn row_major_order_gives_the_logits() {
    check((|draw| gives_the_logits(&draw, |k, _| k)) as fn(Draw) -> bool);
}

#[test]
fn erratum_the_printed_order_of_the_row_wise_product_does_not() {
    // Fact A.5 lets the first factor's index run fastest, and the other products the second's.
    let mut source = quickcheck::Gen::from_size_and_seed(8, 1);
    let mut draw: Draw = quickcheck::Arbitrary::arbitrary(&mut source);
    draw.sizes = [2; 4];
    assert!(!gives_the_logits(&draw, |k, d| k % (d * d) * d * d + k / (d * d)));
}

proptest! {
    #![proptest_config(crate::support::config(64))]

    #[test]
    fn the_steps_sum_to_the_loss(case in cases(6, 3)) {
        prop_assert!((Dense::new(&case).unwrap().loss - Truth::new(&case).loss()).0.abs() <= NEGLIGIBLE);
    }
}

//! Lemma 5.2: the softmax matrix `s` is near a matrix of few terms. With `η = δ/(1−δ)`,
//!
//! ```text
//! |s̃_ij − s_ij| ≤ 2η s_ij        Σ_j |s̃_ij − s_ij| ≤ η
//! ```
//!
//! and the first is reached to within 30%.
//!
//! As printed, the terms have rank 1 for any `W`. That is true for rotary `W`, and false in general,
//! where they are rescaled Toeplitz matrices.

use expoly::ExpPolynomial;
use lowrank::faer::Mat;
use ndarray::Array2;
use proptest::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::paper::Weights;
use rope_grad::paper::factored::{self, Kernel};
use rope_grad::{Layout, Rope};

use crate::support::case::cases;
use crate::support::stages::{Stages, sharpness};
use crate::support::{assert_is_formula, largest, largest_norm};

proptest! {
    #![proptest_config(crate::support::config(64))]

    #[test]
    fn entries_and_rows_keep_their_bounds(case in cases(6, 3)) {
        let Stages { s, probabilities, eta, cap, .. } = Stages::new(&case);
        let errors = s.matrix() - &probabilities;
        prop_assert!(s.holds() && largest(&(&errors / &probabilities)) <= 2.0 * eta && largest_norm(&errors, 1) <= eta);
        prop_assert!(largest(&probabilities) <= cap);
        assert_is_formula(s.bound, 2.0 * eta * cap);
    }
}

#[test]
fn the_bound_bites() {
    assert!(sharpness(|stages| &stages.s) >= 0.7);
}

fn softmax(n: usize, logit: impl Fn(usize) -> f64) -> Array2<f64> {
    let u = Array2::from_shape_fn((n, n), |(i, j)| logit(i + n - 1 - j).exp());
    &u / &u.sum_axis(ndarray::Axis(1)).insert_axis(ndarray::Axis(1))
}

/// The terms of a kernel whose `s̃` is within `1/n²` of `truth`.
fn terms_within_reach(kernel: &Kernel, truth: &Array2<f64>) -> usize {
    let (u, n) = (factored::u(kernel), truth.nrows());
    let s = factored::s(&u, &factored::alpha(&u).unwrap())
        .unwrap()
        .value;
    assert!(largest(&(s.multiply(Array2::eye(n).view()).unwrap() - truth)) <= (n as f64).powi(-2));
    s.terms()
}

#[test]
fn erratum_random_signs_need_nearly_full_rank_but_few_toeplitz_terms() {
    let mut rng = StdRng::seed_from_u64(0);
    for n in [64, 128, 256] {
        let signs: Vec<f64> = (1..2 * n)
            .map(|_| if rng.random() { 1.0 } else { -1.0 })
            .collect();
        let s = softmax(n, |lag| signs[lag]);
        // Within 1/n² entry by entry means within 1/n in Frobenius norm, which Eckart and Young forbid.
        let values = Mat::from_fn(n, n, |i, j| s[[i, j]])
            .singular_values()
            .unwrap();
        assert!(
            values[n * 9 / 10..]
                .iter()
                .map(|value| value * value)
                .sum::<f64>()
                .sqrt()
                > 1.0 / n as f64
        );

        let (ones, weights) = (
            Array2::ones((n, 1)),
            Weights::from_fn(n, 1, &[(0, 0)], |lag, _, _| {
                signs[(n - 1).wrapping_add_signed(lag)]
            })
            .unwrap(),
        );
        let polynomial = ExpPolynomial::new(1.001, 0.05 / n as f64).unwrap();
        assert!(
            terms_within_reach(
                &Kernel::toeplitz(ones.view(), ones.view(), &weights, &polynomial).unwrap(),
                &s
            ) <= 6
        );
        assert!(Kernel::low_rank(ones.view(), ones.view(), &weights, &polynomial).is_err());
    }
}

#[test]
fn rotary_weights_do_have_low_rank() {
    let (n, weights) = (
        256,
        Weights::rotary(Rope::new(2, 10.0, Layout::Half).unwrap()),
    );
    let (ones, polynomial) = (
        Array2::ones((n, 2)),
        ExpPolynomial::new(1.001, 0.05 / n as f64).unwrap(),
    );
    let s = softmax(n, |lag| (lag as f64 - 255.0).cos());
    assert_eq!(
        terms_within_reach(
            &Kernel::low_rank(ones.view(), ones.view(), &weights, &polynomial).unwrap(),
            &s
        ),
        21
    );
}

//! Lemma 4.1: the gradient is `G = Ãᵀ vec(γ) / d`, with `γ_i = (diag(s_i) − s_i s_iᵀ) β_i`.
//!
//! As printed, the `1/d` is missing. And the gradient for `X1` is not given by `I ⊗ X2`: it is the
//! contraction `Σ_be G[a, b, c, e] X2[b, e]`.

use ndarray::Array2;
use proptest::prelude::*;

use crate::support::big::{Big, NEGLIGIBLE, big, gap, rounded};
use crate::support::case::{Case, cases};
use crate::support::largest;
use crate::support::stages::Dense;
use crate::support::truth::{Truth, product};

proptest! {
    #![proptest_config(crate::support::config(48))]

    #[test]
    fn the_formula_is_the_derivative(case in cases(5, 3)) {
        let (dense, truth) = (Dense::new(&case).unwrap(), Truth::new(&case));
        prop_assert!(gap(&dense.gamma, &truth.gamma()) <= NEGLIGIBLE);
        prop_assert!(gap(&dense.gradient, &truth.full_gradient()) <= NEGLIGIBLE);
    }

    #[test]
    fn contracting_with_one_factor_gives_the_gradient_of_the_other(case in cases(5, 3)) {
        let (full, truth, d) = (Dense::new(&case).unwrap().gradient, Truth::new(&case), case.shape().1);
        let contracted = Array2::from_shape_fn((d, d), |(a, c)| truth.parameters[1].indexed_iter().map(|((b, e), x2)| &full[[a, b, c, e]] * x2).sum());
        prop_assert!(gap(&contracted, &truth.parameter_gradient(0)) <= NEGLIGIBLE);
    }
}

#[test]
fn erratum_the_printed_gradient_is_d_times_too_large() {
    let case = Case::at_worst_points(1);
    let (dense, truth) = (
        Dense::new(&case).unwrap(),
        Truth::new(&case)
            .full_gradient()
            .into_shape_with_order((16, 1))
            .unwrap(),
    );
    let printed = product(
        &dense.a_tilde.reversed_axes(),
        &dense.gamma.into_shape_with_order((64, 1)).unwrap(),
    );
    assert!(
        largest(&rounded(&truth)) > 1.0
            && gap(&printed, &truth.mapv(|entry| entry * big(2.0))) <= NEGLIGIBLE
    );
}

#[test]
fn erratum_the_identity_times_x2_is_not_the_jacobian() {
    // I ⊗ X2 is d² × d², so it can meet G only in a product or an inner product. The latter is the
    // derivative along X1 + tI: one number, the trace, which loses the other entries.
    let case = Case::at_worst_points(1);
    let (full, truth) = (Dense::new(&case).unwrap().gradient, Truth::new(&case));
    let printed: Big = full
        .indexed_iter()
        .filter(|((a, _, c, _), _)| a == c)
        .map(|((_, b, _, e), entry)| entry * &truth.parameters[1][[b, e]])
        .sum();
    let wanted = truth.parameter_gradient(0);
    assert!((printed - wanted.diag().iter().cloned().sum()).0.abs() <= NEGLIGIBLE);
    assert!(wanted[[1, 0]].0.clone().abs() > 0.1);
}

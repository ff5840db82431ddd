//! Lemma 5.4: `β̃ = ℓ̃ vᵀ` has rank `d`, and is within `η max|v| · max‖v_j‖₁` in every entry. That is
//! reached to within 5%.
//!
//! With one row for each query, `β` is `ℓ vᵀ`. The lemma prints its transpose, and Lemma C.3 has a
//! further `A3`, which does not fit its shape.

use proptest::prelude::*;
use rope_grad::paper::dense;

use crate::support::big::{NEGLIGIBLE, gap, widened};
use crate::support::case::{Case, cases};
use crate::support::stages::{Dense, Stages, sharpness};
use crate::support::truth::Truth;
use crate::support::{assert_is_formula, largest, largest_norm};

proptest! {
    #![proptest_config(crate::support::config(64))]

    #[test]
    fn beta_keeps_its_bound(case in cases(6, 3)) {
        let Stages { beta, v, eta, .. } = Stages::new(&case);
        prop_assert!(beta.holds());
        assert_is_formula(beta.bound, eta * largest(&v) * largest_norm(&v, 1));
    }
}

#[test]
fn the_bound_bites() {
    assert!(sharpness(|stages| &stages.beta) >= 0.95);
}

#[test]
fn erratum_the_transpose_gives_another_gamma() {
    let case = Case::at_worst_points(1);
    let (Dense { s, beta, .. }, truth) = (Dense::new(&case).unwrap(), Truth::new(&case).gamma());
    let [repaired, printed] = [beta.view(), beta.t()].map(|beta| {
        let rho = dense::rho(s.view(), beta.view()).unwrap();
        gap(
            &(dense::gamma1(s.view(), beta.view()).unwrap()
                - dense::gamma2(s.view(), rho.view()).unwrap()),
            &truth,
        )
    });
    assert!(repaired <= NEGLIGIBLE && printed > 1.0);
    assert!(dense::product(widened(&case.data[2]).view(), beta.view()).is_err());
}

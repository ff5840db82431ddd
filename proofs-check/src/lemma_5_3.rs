//! Lemma 5.3: the residual `ℓ̃ = s̃ v − E` is within `η max|v|` in every entry, and that is reached
//! to within 5%.
//!
//! The printed proof uses `‖MN‖∞ = ‖M‖∞ ‖N‖∞` for the largest entry. The inner dimension is missing.

use proptest::prelude::*;

use crate::support::case::{Case, cases};
use crate::support::stages::{Stages, sharpness};
use crate::support::{assert_is_formula, largest};

proptest! {
    #![proptest_config(crate::support::config(64))]

    #[test]
    fn the_residual_keeps_its_bound(case in cases(6, 3)) {
        let Stages { ell, s, v, eta, .. } = Stages::new(&case);
        prop_assert!(ell.holds());
        // The product with `v` rounds terms as large as `e^R`.
        let rounding = 1e-14 * case.logit_bound().exp();
        prop_assert!(ell.error <= case.shape().0 as f64 * s.error * largest(&v) + rounding);
        assert_is_formula(ell.bound, eta * largest(&v));
    }
}

#[test]
fn the_bound_bites() {
    assert!(sharpness(|stages| &stages.ell) >= 0.95);
}

#[test]
fn erratum_the_product_of_the_largest_entries_falls_short_by_nearly_n() {
    let shortfall = |Stages { ell, s, v, .. }| ell.error / (s.error * largest(&v));
    assert!(
        (0..40)
            .map(|seed| Stages::new(&Case::at_worst_points(seed)))
            .map(shortfall)
            .any(|factor| factor > 7.0 && factor < 8.001)
    );
}

//! Lemmas 5.5 and 5.6: `γ1 = s ∘ β` and `γ2 = diag(ρ) s` keep the factored form. With `Δ` the bound
//! of an earlier stage, and `c` a bound on any probability, entry by entry
//!
//! ```text
//! Δγ1 = Δs · max‖ℓ̃_i‖₂ max‖v_j‖₂ + c Δβ
//! Δρ  = Δℓ · (max‖õut_i‖₁ + d Δℓ + max‖ℓ̃_i‖₁)
//! Δγ2 = Δs · max|ρ̃| + c Δρ
//! Δγ  = Δγ1 + Δγ2
//! ```
//!
//! The first three are reached to within a factor 2.5, and the last to within 3.
//!
//! As printed, they are `diag(s) β` and `s diag(ρ)`, which scale the wrong way.

use ndarray::Array2;
use proptest::prelude::*;

use crate::support::big::rounded;
use crate::support::case::{Case, cases};
use crate::support::stages::{Dense, Stages, sharpness};
use crate::support::truth::Truth;
use crate::support::{assert_is_formula, largest, largest_norm};

proptest! {
    #![proptest_config(crate::support::config(64))]

    #[test]
    fn the_four_bounds_hold(case in cases(6, 3)) {
        let Stages { s, out, ell, beta, rho, gamma1, gamma2, gamma, v, cap, .. } = Stages::new(&case);
        prop_assert!(gamma1.holds() && rho.holds() && gamma2.holds() && gamma.holds());
        assert_is_formula(gamma1.bound, s.bound * largest_norm(&ell.matrix(), 2) * largest_norm(&v, 2) + cap * beta.bound);
        assert_is_formula(rho.bound, ell.bound * (largest_norm(&out.matrix(), 1) + v.ncols() as f64 * ell.bound + largest_norm(&ell.matrix(), 1)));
        assert_is_formula(gamma2.bound, s.bound * rho.size() + cap * rho.bound);
        assert_is_formula(gamma.bound, gamma1.bound + gamma2.bound);
    }
}

#[test]
fn the_bounds_bite() {
    let reached = [
        sharpness(|stages| &stages.gamma1),
        sharpness(|stages| &stages.rho),
        sharpness(|stages| &stages.gamma2),
        sharpness(|stages| &stages.gamma),
    ];
    assert!(
        reached
            .iter()
            .zip([2.5, 2.5, 2.5, 3.0])
            .all(|(share, factor)| share * factor >= 1.0),
        "{reached:?}"
    );
}

#[test]
fn erratum_neither_printed_form_gives_the_derivative() {
    let mut case = Case::at_worst_points(1);
    case.data[3].row_mut(0).fill(30.0);
    case.data[2]
        .column_mut(0)
        .assign(&ndarray::array![1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.0, -1.0]);
    let (dense, truth) = (
        Dense::new(&case).unwrap(),
        rounded(&Truth::new(&case).gamma()),
    );
    let (s, beta) = (rounded(&dense.s), rounded(&dense.beta));
    let rho = Array2::from_diag(&(&s * &beta).sum_axis(ndarray::Axis(1)));
    assert!(largest(&(&s * &beta - rho.dot(&s) - &truth)) < 1e-12);
    assert!(largest(&(Array2::from_diag(&s.diag()).dot(&beta) - rho.dot(&s) - &truth)) > 0.1);
    assert!(largest(&(&s * &beta - s.dot(&rho) - &truth)) > 0.1);
}

//! Lemma 5.1: attention can be approximated in almost linear time.
//!
//! If `p` is within a factor `1 ± δ` of `exp` on `[−R, R]`, and `η = δ/(1−δ)`, then entry by entry
//!
//! ```text
//! |Δu| ≤ δ e^R        |Δα| ≤ η max α̃        |Δout| ≤ η max|v|
//! ```
//!
//! Each is reached to within 5%. The solver reports half the largest range of a column in place of
//! `max|v|`, which it keeps only for the part of `δ` that is rounding.

use proptest::prelude::*;
use rope_grad::paper::Solver;

use crate::support::big::rounded;
use crate::support::case::cases;
use crate::support::stages::{Stage, Stages, sharpness};
use crate::support::truth::Truth;
use crate::support::{assert_is_formula, largest};

proptest! {
    #![proptest_config(crate::support::config(64))]

    #[test]
    fn the_three_bounds_hold(case in cases(6, 3)) {
        let Stages { u, alpha, out, v, delta, eta, .. } = Stages::new(&case);
        prop_assert!(u.holds() && alpha.holds() && out.holds());
        prop_assert!(largest(&rounded(&Truth::new(&case).logits())) <= case.logit_bound() && delta <= case.tolerance + 1e-11);
        assert_is_formula(u.bound, delta * case.logit_bound().exp());
        assert_is_formula(alpha.bound, eta * alpha.size());
        assert_is_formula(out.bound, eta * largest(&v));
    }

    #[test]
    fn the_solver_meets_any_epsilon(case in cases(6, 3)) {
        let [q, k, v] = case.projections();
        let (out, report) = Solver::new().method(case.method).epsilon(case.tolerance).attend(q.view(), k.view(), v.view(), &case.weights).unwrap();
        let (stage, delta) = (Stage::new(&out, &Truth::new(&case).softmax().out, report.error_bounds["out"]), report.plans[0].relative_error);
        prop_assert!(stage.holds() && stage.bound <= case.tolerance);
        let halves = v.map_axis(ndarray::Axis(0), |column| column.iter().flat_map(|a| column.iter().map(move |b| (a - b) / 2.0)).fold(0.0, f64::max));
        let centred = delta / (1.0 - delta) * largest(&halves);
        let rounding = 2e-13 * (4.1 * case.logit_bound()).exp() * largest(&v);
        prop_assert!((centred * (1.0 - 1e-9)..=centred + rounding).contains(&stage.bound));
    }
}

#[test]
fn the_bounds_bite() {
    let reached = [
        sharpness(|stages| &stages.u),
        sharpness(|stages| &stages.alpha),
        sharpness(|stages| &stages.out),
    ];
    assert!(reached.iter().all(|&share| share >= 0.95), "{reached:?}");
}

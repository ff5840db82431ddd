//! From the accuracy that was asked for to a plan that keeps it.

use super::Solver;
use super::by_factors::Chain;
use crate::certificate::Upper;
use crate::error::ensure;
use crate::limits::check_tolerance;
use crate::paper::bounds::{Parts, Run};
use crate::paper::route::Router;
use crate::plan::Approximation;
use crate::{Error, Method, Plan, Precision};

/// The largest `η` that an epsilon may lead to.
const COARSEST: f64 = 0.1;

#[derive(Clone, Copy, Debug)]
pub(super) enum Accuracy {
    Tolerance(f64),
    Epsilon(f64),
}

/// A plan for one tolerance.
pub(super) struct Route {
    pub tolerance: f64,
    pub plan: Plan,
    pub run: Run,
    /// Absent for the exact method, and where attention's kernels run.
    pub approximation: Option<Approximation>,
    pub chain: Chain,
}

/// The `δ` of the least of these `η`.
fn tolerance_of(etas: impl Iterator<Item = f64>) -> f64 {
    let eta = etas.fold(COARSEST, f64::min).max(0.0);
    eta / (1.0 + eta)
}

impl Solver {
    /// The `route` that keeps the accuracy, for results whose bounds have these `parts`.
    pub(super) fn route(
        &self,
        router: &Router,
        route: impl Fn(f64) -> Result<Route, Error>,
        parts: impl Fn(Run) -> Vec<Parts>,
    ) -> Result<Route, Error> {
        let epsilon = match self.accuracy {
            Accuracy::Tolerance(tolerance) => {
                return check_tolerance(tolerance).and_then(|()| route(tolerance));
            }
            Accuracy::Epsilon(epsilon) => epsilon,
        };
        ensure!(
            epsilon > 0.0 && epsilon.is_finite(),
            Setting,
            "epsilon must be positive and finite, but is {epsilon}"
        );
        let mut known = parts(Run {
            errors: router.chains().of_exact(),
            is_through_g: false,
            mixes_channels: false,
        });
        // Rounding a logit moves its weight this much, whatever the method.
        let rounding = Precision::F64.unit_roundoff() * (1.0 + router.bounds.close);
        let whole = known
            .iter()
            .map(|parts| parts.whole)
            .fold(Upper::ZERO, Upper::max)
            .get();
        ensure!(
            epsilon >= rounding * whole,
            OutOfReach,
            "f64 cannot deliver epsilon {epsilon:.1e}: for this input, rounding alone may cost {:.1e}",
            rounding * whole
        );
        // The first try leaves nothing for rounding. The second leaves twice what the first needed.
        let mut attempt = |times: f64| {
            let left = |parts: &Parts| epsilon - (parts.rounding * times).get();
            let etas = known
                .iter()
                .map(|parts| (left(parts) / parts.slope.get()).max(epsilon / parts.whole.get()));
            let found = route(tolerance_of(etas))?;
            known = parts(found.run);
            let bound = known
                .iter()
                .map(Parts::bound)
                .fold(Upper::ZERO, Upper::max)
                .get();
            Ok::<_, Error>((found, bound))
        };
        let misses =
            |(found, bound): &(Route, f64)| found.plan.method != Method::Exact && *bound > epsilon;
        let mut outcome = attempt(0.0)?;
        if misses(&outcome) {
            outcome = attempt(2.0)?;
        }
        if misses(&outcome) && self.method == Method::Auto {
            let mut exact = route(0.0)?;
            exact.plan.reason = "the rounding of a fast method could pass epsilon".into();
            return Ok(exact);
        }
        if misses(&outcome) {
            let (Route { plan, .. }, bound) = &mut outcome;
            plan.misses_tolerance = true;
            plan.reason += &format!(
                "; rounding may take the error to {bound:.1e}, past epsilon {epsilon:.1e}"
            );
        }
        Ok(outcome.0)
    }
}

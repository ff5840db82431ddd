//! The polynomial of least degree that keeps a tolerance.

use std::sync::Arc;

use expoly::ExpPolynomial;

use super::cache;
use super::cost::Design;
use super::reason::Obstacle;
use crate::Precision;
use crate::certificate::{
    UNIT_SLACK, rounding_allowance, single_weight_error, sphere_allowance, sphere_slack,
};

/// A polynomial for `exp` that keeps a tolerance, rounding included.
#[derive(Clone, Debug)]
pub(crate) struct Approximation {
    pub polynomial: Arc<ExpPolynomial>,
    /// The error that the polynomial was allowed. With its range, this finds it again.
    pub budget: f64,
    pub precision: Precision,
    pub relative_error: f64,
    /// The part of that which is set aside for rounding.
    pub rounding: f64,
    /// It needs unit vectors.
    pub on_sphere: bool,
    /// The exact pairs inside chunks are computed in `f32`, though the state is not.
    pub has_single_diagonal: bool,
}

impl Approximation {
    /// The least degree for this precision, or the reason why there is none. `extra_allowance` is
    /// for rounding outside the kernels.
    pub(crate) fn new(
        logit_bound: f64,
        tolerance: f64,
        precision: Precision,
        extra_allowance: f64,
    ) -> Result<Self, Obstacle> {
        let range = round_up(logit_bound.max(1e-9));
        let allowance = rounding_allowance(precision, range) + extra_allowance;
        Self::within(range, tolerance, allowance, precision)
            .ok_or_else(|| out_of_reach(logit_bound, tolerance, precision))
    }

    /// For logits that are sums, whose terms may together reach `term_bound` in size.
    #[cfg(feature = "paper")]
    pub(crate) fn with_terms(
        logit_bound: f64,
        term_bound: f64,
        tolerance: f64,
        precision: Precision,
    ) -> Result<Self, Obstacle> {
        let [range, reach] =
            [logit_bound, term_bound.max(logit_bound)].map(|bound| round_up(bound.max(1e-9)));
        let allowance = rounding_allowance(precision, reach);
        Self::within(range, tolerance, allowance, precision)
            .ok_or_else(|| out_of_reach(term_bound, tolerance, precision))
    }

    /// For unit vectors, whose logits may grow a little when their norms are made exactly 1.
    pub(crate) fn on_sphere(logit_bound: f64, tolerance: f64) -> Option<Self> {
        let range = round_up(logit_bound.max(1e-9) * (1.0 + 3.0 * UNIT_SLACK));
        let rounding = sphere_allowance(range);
        Some(Self {
            on_sphere: true,
            rounding,
            ..Self::within(
                range,
                tolerance,
                rounding + sphere_slack(range),
                Precision::F64,
            )?
        })
    }

    /// The polynomial gets what `allowance` leaves of the tolerance.
    fn within(range: f64, tolerance: f64, allowance: f64, precision: Precision) -> Option<Self> {
        Self::with_budget(
            range,
            round_down(tolerance - allowance),
            allowance,
            precision,
        )
    }

    /// An approximation off the sphere that was found earlier.
    pub(crate) fn again(range: f64, budget: f64, precision: Precision) -> Option<Self> {
        let allowance = rounding_allowance(precision, range);
        Self::with_budget(range, budget, allowance, precision)
    }

    fn with_budget(range: f64, budget: f64, allowance: f64, precision: Precision) -> Option<Self> {
        let polynomial = cache::polynomial(range, budget)?;
        Some(Self {
            budget,
            relative_error: polynomial.error_bound() + allowance,
            rounding: allowance,
            polynomial,
            precision,
            on_sphere: false,
            has_single_diagonal: false,
        })
    }

    /// The same with a diagonal in `f32`, if that costs no degree and little of the bounds. Its
    /// weights may err by as much as the polynomial's, and its sums do not cancel.
    pub(crate) fn with_single_diagonal(
        self,
        logit_bound: f64,
        tolerance: f64,
        width: usize,
    ) -> Self {
        let allowance = rounding_allowance(Precision::F32, 0.0);
        let error = self.polynomial.error_bound();
        if self.precision == Precision::F32
            || self.relative_error + allowance > tolerance
            || error < single_weight_error(logit_bound, width).max(32.0 * allowance)
        {
            return self;
        }
        Self {
            relative_error: self.relative_error + allowance,
            rounding: self.rounding + allowance,
            has_single_diagonal: true,
            ..self
        }
    }

    pub(crate) fn design(&self) -> Design {
        Design {
            degree: self.polynomial.degree(),
            precision: self.precision,
            on_sphere: self.on_sphere,
        }
    }
}

fn out_of_reach(reach: f64, tolerance: f64, precision: Precision) -> Obstacle {
    Obstacle::Rounding {
        reach,
        tolerance,
        precision,
    }
}

/// Keeps 8 bits, so that nearby requests share a cached polynomial.
fn round_up(value: f64) -> f64 {
    round_down(f64::from_bits(
        value.min(f64::MAX).to_bits() + ((1 << 44) - 1),
    ))
}

fn round_down(value: f64) -> f64 {
    f64::from_bits(value.to_bits() >> 44 << 44)
}

/// The least `g` with `2 (R/2)^(g+1) / (g+1)! ≤ tolerance`, Chebyshev's estimate of the error.
/// It saves the search for a polynomial that has no chance.
pub(crate) fn rough_degree(logit_bound: f64, tolerance: f64) -> usize {
    let mut log_error = 2_f64.ln();
    let enough = |&degree: &usize| {
        log_error += (logit_bound / 2.0 / (degree + 1) as f64).ln();
        log_error <= tolerance.ln()
    };
    (0..1000).find(enough).unwrap_or(1000)
}

//! The polynomial of least degree that keeps a tolerance.

use std::sync::Arc;

use expoly::ExpPolynomial;

use super::cache;
use super::cost::Design;
use super::reason::Obstacle;
use crate::Precision;
use crate::certificate::{Circumstances, Errors, UNIT_SLACK, logit_range};

/// Each degree changes the rounding a little, so the search goes on from what the last one left.
const SEARCHES: usize = 4;
/// A diagonal in `f32` widens the bounds little beside a polynomial with at least this error.
const COARSE_ERROR: f64 = 1.0 / (1 << 14) as f64;

/// A polynomial for `exp`, with all its errors.
#[derive(Clone, Debug)]
pub(crate) struct Approximation {
    pub polynomial: Arc<ExpPolynomial>,
    /// The error that the polynomial was allowed. With its range, this finds it again.
    pub budget: f64,
    pub precision: Precision,
    pub errors: Errors,
    /// It needs unit vectors.
    pub on_sphere: bool,
    /// The exact pairs inside chunks are computed in `f32`, though the state is not.
    pub has_single_diagonal: bool,
}

/// The range of a polynomial for these logits.
pub(crate) fn range_for(logit_bound: f64) -> f64 {
    round_up(logit_range(logit_bound.max(1e-9)))
}

impl Approximation {
    /// The least degree that keeps the tolerance in this precision, or the reason why there is none.
    pub(crate) fn new(
        logit_bound: f64,
        tolerance: f64,
        precision: Precision,
        circumstances: &Circumstances,
    ) -> Result<Self, Obstacle> {
        let errors = |polynomial: &ExpPolynomial| {
            circumstances.of_polynomial(polynomial, [precision; 2], false)
        };
        Self::search(range_for(logit_bound), tolerance, precision, errors)
            .ok_or_else(|| out_of_reach(logit_bound, tolerance, precision))
    }

    /// For unit vectors, whose logits may grow a little when their norms are made exactly 1.
    pub(crate) fn on_sphere(
        logit_bound: f64,
        tolerance: f64,
        circumstances: &Circumstances,
    ) -> Option<Self> {
        let range = range_for(logit_bound * (1.0 + 3.0 * UNIT_SLACK));
        let errors = |polynomial: &ExpPolynomial| {
            circumstances.of_polynomial(polynomial, [Precision::F64; 2], true)
        };
        Some(Self {
            on_sphere: true,
            ..Self::search(range, tolerance, Precision::F64, errors)?
        })
    }

    /// The least degree whose `errors` keep the tolerance.
    pub(crate) fn search(
        range: f64,
        tolerance: f64,
        precision: Precision,
        errors: impl Fn(&ExpPolynomial) -> Errors,
    ) -> Option<Self> {
        // A state has more roundings than that, so no search would help.
        if Self::margin(precision, range, 0) >= tolerance {
            return None;
        }
        let mut budget = tolerance;
        for _ in 0..SEARCHES {
            let found = Self::with_budget(range, round_down(budget), precision, &errors)?;
            if found.relative_error() <= tolerance {
                return Some(found);
            }
            // The relative error is about `ρ + √(δ² + ρ²)`.
            let rho = found.errors.rho(found.errors.forward).odds().get();
            let others = found.errors.weights.get() - found.polynomial.error_bound();
            let left = (tolerance * (tolerance - 2.0 * rho)).max(0.0).sqrt() - others;
            budget = left.min(0.9 * found.polynomial.error_bound());
        }
        None
    }

    /// The polynomial of least degree with an error of at most `budget`.
    pub(crate) fn with_budget(
        range: f64,
        budget: f64,
        precision: Precision,
        errors: impl Fn(&ExpPolynomial) -> Errors,
    ) -> Option<Self> {
        let polynomial = cache::polynomial(range, budget)?;
        Some(Self {
            errors: errors(&polynomial),
            polynomial,
            budget,
            precision,
            on_sphere: false,
            has_single_diagonal: false,
        })
    }

    /// What releases have asked a tolerance to exceed, where terms reach `e^reach`.
    fn margin(precision: Precision, reach: f64, slices: usize) -> f64 {
        (32.0 * precision.unit_roundoff() + slices as f64 * Precision::F64.unit_roundoff())
            * (2.0 * reach).exp()
    }

    /// Whether a state in `f32` is likely to keep the tolerance.
    pub(crate) fn fits_single(logit_bound: f64, tolerance: f64) -> bool {
        10.0 * Self::margin(Precision::F32, logit_bound, 0) < tolerance
    }

    /// Whether rounding is likely to leave anything of weights whose terms reach `e^reach`.
    #[cfg(feature = "paper")]
    pub(crate) fn leaves_a_digit(polynomial: &ExpPolynomial, reach: f64) -> bool {
        polynomial.error_bound() + Self::margin(Precision::F64, reach, 0) < 1.0
    }

    /// For a forced method whose tolerance is too fine to be proved, but which releases have accepted.
    /// It still runs, and its plan tells the error that is proved.
    pub(crate) fn past_tolerance(
        [range, reach]: [f64; 2],
        tolerance: f64,
        precision: Precision,
        circumstances: &Circumstances,
        errors: impl Fn(&ExpPolynomial) -> Errors,
    ) -> Option<Self> {
        let rotated = circumstances
            .uncentred_bound
            .filter(|_| circumstances.rotates);
        let rotating = 16.0 * Precision::F64.unit_roundoff() * rotated.unwrap_or(0.0);
        let budget = tolerance - Self::margin(precision, reach, circumstances.slices) - rotating;
        Self::with_budget(range, round_down(budget), precision, errors)
    }

    /// The same with a diagonal in `f32`, if that costs no degree and little of the bounds. Its sums
    /// do not cancel.
    pub(crate) fn with_single_diagonal(
        self,
        tolerance: f64,
        circumstances: &Circumstances,
    ) -> Self {
        if self.precision == Precision::F32 || self.polynomial.error_bound() < COARSE_ERROR {
            return self;
        }
        let precisions = [self.precision, Precision::F32];
        let errors = circumstances.of_polynomial(&self.polynomial, precisions, self.on_sphere);
        if errors.relative_error().get() > tolerance {
            return self;
        }
        Self {
            errors,
            has_single_diagonal: true,
            ..self
        }
    }

    pub(crate) fn relative_error(&self) -> f64 {
        self.errors.relative_error().get()
    }

    pub(crate) fn design(&self) -> Design {
        Design {
            degree: self.polynomial.degree(),
            precision: self.precision,
            on_sphere: self.on_sphere,
        }
    }
}

pub(crate) fn out_of_reach(reach: f64, tolerance: f64, precision: Precision) -> Obstacle {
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

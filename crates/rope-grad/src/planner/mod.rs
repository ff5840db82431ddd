//! Choosing the quickest method that keeps the tolerance.
//!
//! A plan depends on the request alone, not on threads or instruction sets. So a backward pass
//! arrives at the plan of its forward pass, and the machines that share a sequence agree.

mod cache;
mod cost;

use std::sync::Arc;

use expoly::ExpPolynomial;
use lowrank::Monomials;
use rope_kernels::Expansion;

use crate::certificate::rounding_allowance;
use crate::error::ensure;
use crate::limits::bytes;
use crate::{Error, Method, Plan, Precision};
pub(crate) use cost::Workload;

/// Outside these logit bounds, `f32` queries and keys could overflow or vanish.
const SINGLE_RANGE: std::ops::RangeInclusive<f64> = 1e-40..=1e30;

pub(crate) fn check_tolerance(tolerance: f64) -> Result<(), Error> {
    ensure!(
        (0.0..1.0).contains(&tolerance),
        Setting,
        "the tolerance must be at least 0 and below 1, but is {tolerance}"
    );
    Ok(())
}

/// A polynomial for `exp` that keeps a tolerance, rounding included.
#[derive(Clone, Debug)]
pub(crate) struct Approximation {
    pub polynomial: Arc<ExpPolynomial>,
    pub precision: Precision,
    pub relative_error: f64,
}

impl Approximation {
    /// The least degree for this precision, or the reason why there is none.
    pub(crate) fn new(
        logit_bound: f64,
        tolerance: f64,
        precision: Precision,
    ) -> Result<Self, String> {
        Self::with_terms(logit_bound, logit_bound, tolerance, precision)
    }

    /// For logits that are sums, whose terms may together reach `term_bound` in size.
    pub(crate) fn with_terms(
        logit_bound: f64,
        term_bound: f64,
        tolerance: f64,
        precision: Precision,
    ) -> Result<Self, String> {
        let [range, reach] =
            [logit_bound, term_bound.max(logit_bound)].map(|bound| round_up(bound.max(1e-9)));
        let allowance = rounding_allowance(precision, reach);
        let polynomial = cache::polynomial(range, round_down(tolerance - allowance)).ok_or_else(|| {
            format!("logits reach {}: rounding in {precision} leaves nothing of the tolerance {tolerance:.1e}", rounded(term_bound))
        })?;
        Ok(Self {
            relative_error: polynomial.error_bound() + allowance,
            polynomial,
            precision,
        })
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

/// Three digits, for reasons.
pub(crate) fn rounded(value: f64) -> String {
    match value {
        0.0 | 100.0..1e6 => format!("{value:.0}"),
        0.01..100.0 => format!("{value:.2}")
            .trim_end_matches('0')
            .trim_end_matches('.')
            .to_owned(),
        _ => format!("{value:.1e}"),
    }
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

/// What one head asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub workload: Workload,
    pub logit_bound: f64,
    pub tolerance: f64,
    pub method: Method,
    pub input: Precision,
    pub memory_limit: usize,
}

/// A plan, with what the kernels need to carry it out.
#[derive(Clone, Debug)]
pub(crate) struct Choice {
    pub plan: Plan,
    pub expansion: Option<Arc<Expansion>>,
}

impl Request {
    pub(crate) fn choose(&self) -> Result<Choice, Error> {
        let (plan, approximation) = self.plan()?;
        let expansion = approximation
            .map(|approximation| cache::expansion(&approximation.polynomial, self.workload.widths));
        Ok(Choice {
            plan,
            expansion: expansion.transpose()?,
        })
    }

    pub(crate) fn plan(&self) -> Result<(Plan, Option<Approximation>), Error> {
        if self.logit_bound > 1e300 {
            return Err(Error::Overflow("the logits"));
        }
        let polynomial = match self.method {
            Method::Exact => Err("it was asked for".to_owned()),
            Method::Polynomial => Ok(self.polynomial().map_err(|cause| Error::OutOfReach(format!("the polynomial method is out of reach: {cause}")))?),
            Method::Auto => self.if_quicker(),
            Method::Toeplitz => return Err(Error::Setting("the toeplitz method serves only the paper's problem; attention has auto, exact and polynomial".into())),
        };
        Ok(match polynomial {
            Ok(approximation) => (self.polynomial_plan(&approximation), Some(approximation)),
            Err(reason) => (
                exact_plan(self.exact_precision(), self.logit_bound, reason),
                None,
            ),
        })
    }

    /// The estimated time of the exact method over that of a polynomial.
    pub(crate) fn speedup(&self, degree: usize, precision: Precision) -> f64 {
        self.workload.exact_time(self.input) / self.workload.polynomial_time(degree, precision)
    }

    /// A few queries fill one vector in either type, so the more accurate one costs little.
    fn exact_precision(&self) -> Precision {
        if self.workload.queries <= 8.0 {
            Precision::F64
        } else {
            self.precision_for_range()
        }
    }

    fn precision_for_range(&self) -> Precision {
        if self.logit_bound == 0.0 || SINGLE_RANGE.contains(&self.logit_bound) {
            self.input
        } else {
            Precision::F64
        }
    }

    fn needs(&self, degree: usize, roughly: bool) -> String {
        let (features, reach) = (
            Monomials::count(self.workload.widths[0], degree),
            rounded(self.logit_bound),
        );
        match degree {
            1000.. => format!("logits reach {reach}: the degree would pass 1000"),
            _ if roughly => format!(
                "logits reach {reach}: degree {degree} or so would need {} features",
                rounded(features)
            ),
            _ => format!(
                "logits reach {reach}: degree {degree} needs {} features",
                rounded(features)
            ),
        }
    }

    fn if_quicker(&self) -> Result<Approximation, String> {
        let rough = rough_degree(self.logit_bound, self.tolerance);
        if self.tolerance > 0.0 && self.speedup(rough.saturating_sub(1), self.input) < 1.0 {
            return Err(format!(
                "{}, which is slower at this length",
                self.needs(rough, true)
            ));
        }
        let approximation = self.polynomial()?;
        let degree = approximation.polynomial.degree();
        if self.speedup(degree, approximation.precision) < 1.0 {
            return Err(format!(
                "{}, which is slower at this length",
                self.needs(degree, false)
            ));
        }
        Ok(approximation)
    }

    /// The quickest polynomial. `f64` costs twice as much, but may allow a lower degree.
    pub(crate) fn polynomial(&self) -> Result<Approximation, String> {
        if self.tolerance == 0.0 {
            return Err("the tolerance is 0".into());
        }
        let double = Approximation::new(self.logit_bound, self.tolerance, Precision::F64)?;
        let single = (self.precision_for_range() == Precision::F32)
            .then(|| Approximation::new(self.logit_bound, self.tolerance, Precision::F32));
        let time = |candidate: &Approximation| {
            self.workload
                .polynomial_time(candidate.polynomial.degree(), candidate.precision)
        };
        let best = single
            .and_then(Result::ok)
            .filter(|single| time(single) <= time(&double))
            .unwrap_or(double);
        let degree = best.polynomial.degree();
        let memory = self.workload.polynomial_memory(degree, best.precision);
        if memory > self.memory_limit as f64 {
            return Err(format!(
                "{} and {}, over the memory limit of {}",
                self.needs(degree, false),
                bytes(memory),
                bytes(self.memory_limit as f64)
            ));
        }
        Ok(best)
    }

    pub(crate) fn polynomial_plan(&self, approximation: &Approximation) -> Plan {
        let (degree, precision) = (approximation.polynomial.degree(), approximation.precision);
        let verdict = match self.method {
            Method::Auto => format!(
                "an estimated {} times as fast as exact",
                rounded(self.speedup(degree, precision))
            ),
            _ => "and it was asked for".to_owned(),
        };
        Plan {
            method: Method::Polynomial,
            precision,
            logit_bound: self.logit_bound,
            degree: Some(degree),
            features: Some(Monomials::count(self.workload.widths[0], degree) as usize),
            relative_error: approximation.relative_error,
            memory: self.workload.polynomial_memory(degree, precision) as usize,
            reason: format!("{}, {verdict}", self.needs(degree, false)),
        }
    }
}

pub(crate) fn exact_plan(precision: Precision, logit_bound: f64, reason: String) -> Plan {
    Plan {
        method: Method::Exact,
        precision,
        logit_bound,
        degree: None,
        features: None,
        relative_error: 0.0,
        memory: 0,
        reason,
    }
}

//! The planner for the paper's problem: exact, low rank or Toeplitz.
//!
//! Time is counted as in the attention planner, in multiply-adds of `f32`.

use lowrank::Monomials;
use ndarray::ArrayView2;

use super::Weights;
use super::factored::MAX_MONOMIALS;
use super::matrix::{largest, row_norms};
use super::weights::Kind;
use crate::certificate::{product, rounding_allowance};
use crate::limits::bytes;
use crate::planner::{Approximation, exact_plan, rounded};
use crate::{Error, Method, Plan, Precision};

/// What is to be computed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Job {
    Attend,
    Gradient { full: bool },
}

pub(super) struct Router {
    job: Job,
    shape: (usize, usize),
    support: Vec<(usize, usize)>,
    profiles: f64,
    /// Only rotary weights have one.
    norm_bound: Option<f64>,
    pub logit_bound: f64,
    entrywise_bound: f64,
}

struct Candidate {
    plan: Plan,
    approximation: Approximation,
    time: f64,
}

impl Router {
    pub(super) fn new(
        job: Job,
        q: ArrayView2<'_, f64>,
        k: ArrayView2<'_, f64>,
        weights: &Weights,
    ) -> Result<Self, Error> {
        let ([logit_bound, entrywise_bound], (n, d)) = (weights.logit_bounds(q, k), q.dim());
        if entrywise_bound > 1e300 {
            return Err(Error::Overflow("the logits"));
        }
        let rope = weights.rope(n);
        let gain = rope
            .as_ref()
            .map_or(1.0, |rope| rope.attention_factor().max(1.0).powi(2))
            * (1.0 + 1e-12)
            / d as f64;
        let norm_bound = weights
            .is_rotary()
            .then(|| product([gain, largest(&row_norms(q)), largest(&row_norms(k))]));
        let profiles = match &weights.0 {
            Kind::General(table) => table.profiles.len(),
            Kind::Rotary(_) => rope.map_or(0, |rope| rope.rotary_dim()) / 2 * 3 + 1,
        };
        Ok(Self {
            job,
            shape: (n, d),
            support: weights.support(d),
            profiles: profiles as f64,
            norm_bound,
            logit_bound,
            entrywise_bound,
        })
    }

    pub(super) fn choose(
        &self,
        method: Method,
        tolerance: f64,
        memory_limit: usize,
    ) -> Result<(Plan, Option<Approximation>), Error> {
        let candidate = |method: Method| self.candidate(method, tolerance, memory_limit as f64);
        let exact =
            |reason: String| Ok((exact_plan(Precision::F64, self.logit_bound, reason), None));
        let (
            Candidate {
                mut plan,
                approximation,
                ..
            },
            verdict,
        ) = match method {
            Method::Exact => return exact("it was asked for".into()),
            Method::Auto => {
                let best = match (
                    self.norm_bound.map(|_| candidate(Method::Polynomial)),
                    candidate(Method::Toeplitz),
                ) {
                    (Some(Ok(low_rank)), Ok(toeplitz)) => Ok(if toeplitz.time < low_rank.time {
                        toeplitz
                    } else {
                        low_rank
                    }),
                    (low_rank, toeplitz) => low_rank.unwrap_or(toeplitz),
                };
                match best.map(|best| (self.exact_time() / best.time, best)) {
                    Err(reason) => return exact(reason),
                    Ok((..1.0, best)) => {
                        return exact(format!(
                            "{}, which is slower at this length",
                            best.plan.reason
                        ));
                    }
                    Ok((speedup, best)) => (
                        best,
                        format!("an estimated {} times as fast as exact", rounded(speedup)),
                    ),
                }
            }
            forced => (
                candidate(forced).map_err(|cause| {
                    Error::OutOfReach(format!("the {forced} method is out of reach: {cause}"))
                })?,
                "and it was asked for".into(),
            ),
        };
        plan.reason = format!("{}, {verdict}", plan.reason);
        Ok((plan, Some(approximation)))
    }

    fn candidate(
        &self,
        method: Method,
        tolerance: f64,
        memory_limit: f64,
    ) -> Result<Candidate, String> {
        let toeplitz = method == Method::Toeplitz;
        let reach = if toeplitz {
            self.entrywise_bound
        } else {
            self.norm_bound
                .ok_or("it needs rotary or identity weights; general ones need toeplitz")?
        };
        if tolerance == 0.0 {
            return Err("the tolerance is 0".into());
        }
        // Terms can be larger than the logits that they sum to.
        let allowance = rounding_allowance(Precision::F64, reach);
        if allowance >= tolerance {
            return Err(format!(
                "logits may reach {}: rounding in f64 leaves nothing of the tolerance {tolerance:.1e}",
                rounded(reach)
            ));
        }
        let approximation =
            Approximation::new(self.logit_bound, tolerance - allowance, Precision::F64)?;
        let degree = approximation.polynomial.degree();
        let monomials = Monomials::count(
            if toeplitz {
                self.support.len()
            } else {
                self.shape.1
            },
            degree,
        );
        let (time, memory) = if toeplitz {
            self.toeplitz_cost(degree, monomials)
        } else {
            self.low_rank_cost(monomials)
        };
        let reason = format!(
            "logits reach {}: degree {degree} needs {} monomials",
            rounded(self.logit_bound),
            rounded(monomials)
        );
        if toeplitz && monomials > MAX_MONOMIALS {
            return Err(format!("{reason}, too many terms: the limit is 2^18"));
        }
        if memory > memory_limit {
            return Err(format!(
                "{reason} and {}, over the memory limit of {}",
                bytes(memory),
                bytes(memory_limit)
            ));
        }
        let relative_error = approximation.polynomial.error_bound() + allowance;
        let plan = Plan {
            method,
            degree: Some(degree),
            features: Some(monomials as usize),
            relative_error,
            memory: memory as usize,
            ..exact_plan(Precision::F64, self.logit_bound, reason)
        };
        Ok(Candidate {
            plan,
            approximation,
            time,
        })
    }

    fn exact_time(&self) -> f64 {
        let (n, d, support) = (
            self.shape.0 as f64,
            self.shape.1 as f64,
            self.support.len() as f64,
        );
        let forward = 1.5 * support + d + 10.0;
        let passes = match self.job {
            Job::Attend => forward,
            Job::Gradient { full } => {
                2.0 * forward
                    + d
                    + 2.0 * support
                    + if full {
                        self.profiles * (d + 1.0)
                    } else {
                        3.0 * support
                    }
            }
        };
        4.0 * passes * n * n
    }

    fn low_rank_cost(&self, features: f64) -> (f64, f64) {
        let (n, d) = (self.shape.0 as f64, self.shape.1 as f64);
        let columns = (d + 1.0) * d * d;
        (
            2.0 * n * (features + 20.0) * (3.0 * (columns + 2.0 * d) + 100.0),
            8.0 * features * (3.0 * columns + 128.0),
        )
    }

    fn toeplitz_cost(&self, degree: usize, monomials: f64) -> (f64, f64) {
        let (length, d) = (2.2 * self.shape.0 as f64, self.shape.1 as f64);
        let distinct = |side: fn(&(usize, usize)) -> usize| {
            self.support
                .iter()
                .map(side)
                .collect::<std::collections::BTreeSet<_>>()
                .len()
        };
        let (rows, columns) = (distinct(|place| place.0), distinct(|place| place.1));
        // Each degree has no more terms than monomials, nor than pairs of powers.
        let of_degree =
            |variables: usize, degree: usize| Monomials::count(variables.saturating_sub(1), degree);
        let terms: f64 = (0..=degree)
            .map(|k| {
                of_degree(self.support.len(), k).min(of_degree(rows, k) * of_degree(columns, k))
            })
            .sum();
        let spectra = if self.job == Job::Attend {
            2.0 * d + 4.0
        } else {
            3.0 * d * d + 2.0 * d
        };
        let transforms = if self.job == Job::Attend {
            spectra
        } else {
            spectra + 4.0 * d + 5.0
        };
        let time = length
            * (24.0 * terms * transforms * length.log2() + 60.0 * monomials * (degree + 2) as f64);
        (
            time,
            8.0 * length * (spectra + if self.job == Job::Attend { 0.0 } else { d * d })
                + 300.0 * monomials,
        )
    }
}

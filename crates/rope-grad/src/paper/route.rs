//! The planner for the paper's problem: exact, low rank or Toeplitz.
//!
//! Time is counted as in the attention planner, in multiply-adds of `f32`.

use lowrank::Monomials;
use ndarray::ArrayView2;

use super::factored::MAX_MONOMIALS;
use super::rounding::Chains;
use super::weights::{Kind, LogitBounds};
use super::{Weights, room};
use crate::certificate::Circumstances;
use crate::limits::bytes;
use crate::plan::{Approximation, exact_plan, out_of_reach, range_for};
use crate::report::rounded;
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
    pub bounds: LogitBounds,
}

struct Candidate {
    plan: Plan,
    approximation: Approximation,
    time: f64,
}

impl Candidate {
    fn because(mut self, verdict: &str) -> Self {
        self.plan.reason = format!("{}, {verdict}", self.plan.reason);
        self
    }
}

impl Router {
    pub(super) fn new(
        job: Job,
        q: ArrayView2<'_, f64>,
        k: ArrayView2<'_, f64>,
        weights: &Weights,
    ) -> Result<Self, Error> {
        let (bounds, (n, d)) = (weights.logit_bounds(q, k), q.dim());
        if bounds.entrywise > 1e300 {
            return Err(Error::Overflow("the logits"));
        }
        let profiles = match &weights.0 {
            Kind::General(table) => table.profiles.len(),
            Kind::Rotary(_) => weights.rope(n).map_or(0, |rope| rope.rotary_dim()) / 2 * 3 + 1,
        };
        Ok(Self {
            job,
            shape: (n, d),
            support: weights.support(d),
            profiles: profiles as f64,
            bounds,
        })
    }

    pub(super) fn chains(&self) -> Chains {
        Chains {
            shape: self.shape,
            support: self.support.len(),
            bounds: self.bounds,
        }
    }

    pub(super) fn choose(
        &self,
        method: Method,
        tolerance: f64,
        memory_limit: usize,
    ) -> Result<(Plan, Option<Approximation>), Error> {
        let limit = memory_limit as f64;
        let fast = match method {
            Method::Exact => Err("it was asked for".to_owned()),
            Method::Auto => self.if_quicker(tolerance, limit),
            forced => {
                let candidate =
                    self.candidate(forced, true, tolerance, limit)
                        .map_err(|cause| {
                            Error::OutOfReach(format!(
                                "the {forced} method is out of reach: {cause}"
                            ))
                        })?;
                let mut candidate = candidate.because("and it was asked for");
                candidate.plan = candidate.plan.noting_a_miss(tolerance);
                Ok(candidate)
            }
        };
        let (plan, approximation) = match fast {
            Ok(candidate) => (candidate.plan, Some(candidate.approximation)),
            Err(reason) => (exact_plan(Precision::F64, self.bounds.close, reason), None),
        };
        let sizes = room::Sizes {
            shape: self.shape,
            support: self.support.len() as f64,
            profiles: self.profiles,
            gradient: self.job != Job::Attend,
            full: self.job == Job::Gradient { full: true },
        };
        room::for_plan(&plan, &sizes)?;
        Ok((plan, approximation))
    }

    /// The quicker fast method, or the reason why the exact one runs.
    fn if_quicker(&self, tolerance: f64, memory_limit: f64) -> Result<Candidate, String> {
        let candidate = |method| self.candidate(method, false, tolerance, memory_limit);
        let low_rank = self.bounds.by_norms.map(|_| candidate(Method::Polynomial));
        let best = match (low_rank, candidate(Method::Toeplitz)) {
            (Some(Ok(low_rank)), Ok(toeplitz)) if toeplitz.time < low_rank.time => toeplitz,
            (low_rank, toeplitz) => low_rank.unwrap_or(toeplitz)?,
        };
        let speedup = self.exact_time() / best.time;
        if speedup < 1.0 {
            return Err(best.because("which is slower at this length").plan.reason);
        }
        Ok(best.because(&format!(
            "an estimated {} times as fast as exact",
            rounded(speedup)
        )))
    }

    fn candidate(
        &self,
        method: Method,
        is_forced: bool,
        tolerance: f64,
        memory_limit: f64,
    ) -> Result<Candidate, String> {
        let toeplitz = method == Method::Toeplitz;
        let chains = self.chains();
        let reach = (chains.reach(method))
            .ok_or("it needs rotary or identity weights; general ones need toeplitz")?;
        if tolerance == 0.0 {
            return Err("the tolerance is 0".into());
        }
        let range = range_for(self.bounds.close);
        let errors = |polynomial: &_| chains.of_polynomial(method, polynomial);
        let all_the_same = || {
            let plain = Circumstances::plain([self.shape.1; 2]);
            Approximation::past_tolerance([range, reach], tolerance, Precision::F64, &plain, errors)
        };
        let approximation = Approximation::search(range, tolerance, Precision::F64, errors)
            .or_else(|| is_forced.then(all_the_same).flatten())
            .ok_or_else(|| out_of_reach(reach, tolerance, Precision::F64).to_string())?;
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
            rounded(self.bounds.close),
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
        let plan = Plan {
            method,
            degree: Some(degree),
            features: Some(monomials as usize),
            relative_error: approximation.relative_error(),
            memory: memory as usize,
            ..exact_plan(Precision::F64, self.bounds.close, reason)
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

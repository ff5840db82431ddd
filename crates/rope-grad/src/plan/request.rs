//! Choosing the quickest method that keeps the tolerance.
//!
//! A method depends on the request alone, not on threads or instruction sets. So a backward pass
//! arrives at the plan of its forward pass, and the machines that share a sequence agree.

use std::f64::consts::LOG2_E;
use std::sync::Arc;

use rope_kernels::Expansion;

use super::approximation::{Approximation, range_for, rough_degree};
use super::cache::Expansions;
use super::cost::Design;
use super::majorant::{self, MASSES};
use super::reason::{Needs, Obstacle, Reason};
use crate::certificate::Circumstances;
use crate::pattern::Workload;
use crate::{Attention, Error, Method, Plan, Precision};

/// Outside these logit bounds, `f32` queries and keys could overflow or vanish.
const SINGLE_RANGE: std::ops::RangeInclusive<f64> = 1e-40..=1e30;

/// What one head asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub workload: Workload,
    pub logit_bound: f64,
    pub tolerance: f64,
    pub method: Method,
    pub input: Precision,
    pub memory_limit: usize,
    /// The size of the scale, if queries and keys are unit vectors.
    pub unit_scale: Option<f64>,
    pub circumstances: Circumstances,
    /// An `f64` plan may compute its diagonal in `f32`.
    pub allows_single_diagonal: bool,
    /// The values span more than the range of `f32`.
    pub needs_double: bool,
    /// An option in use that the polynomial does not take.
    pub needs_exact: Option<&'static str>,
    /// What the pairs that are set apart add to a polynomial's time.
    pub apart_time: f64,
}

/// The norms of queries and of keys on their spheres.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Radii {
    pub query: f64,
    pub key: f64,
}

/// A plan, with what the kernels need to carry it out.
#[derive(Clone, Debug)]
pub(crate) struct Choice {
    /// Its `reason` is empty: only a report has sentences.
    pub plan: Plan,
    reason: Reason,
    pub expansion: Option<Arc<Expansion>>,
    /// The norms that the expansion needs of queries and of keys, if it does.
    pub radii: Option<Radii>,
    pub approximation: Option<Approximation>,
    majorant_degree: Option<usize>,
}

impl Choice {
    /// The plan as a report gives it.
    pub(crate) fn described(&self) -> Plan {
        self.reason.describe(self.plan.clone())
    }

    /// An upper estimate of the weights, for the masses of the error bounds, if the plan can afford one.
    pub(crate) fn majorant(&self, width: usize) -> Result<Option<Expansion>, Error> {
        let Some(degree) = self.majorant_degree else {
            return Ok(None);
        };
        let coefficients = majorant::coefficients(self.plan.logit_bound, degree, width);
        let expansion =
            Expansion::new([width, MASSES], &coefficients).map_err(Error::from_kernel)?;
        Ok(Some(expansion.with_brief_chunks()))
    }
}

/// The polynomial that is to run, or why the exact method does.
pub(crate) type Decision = Result<Approximation, Obstacle>;

impl Request {
    pub(crate) fn new(
        options: &Attention,
        workload: Workload,
        logit_bound: f64,
        input: Precision,
    ) -> Self {
        Self {
            workload: Workload {
                backward: !options.forward_only,
                ..workload
            },
            logit_bound,
            tolerance: options.tolerance,
            method: options.method,
            input,
            memory_limit: options.memory_limit,
            unit_scale: None,
            circumstances: Circumstances {
                rotates: options.rope.is_some(),
                ..Circumstances::plain(workload.widths)
            },
            allows_single_diagonal: false,
            needs_double: false,
            needs_exact: None,
            apart_time: 0.0,
        }
    }

    pub(crate) fn choose(&self, expansions: &Expansions) -> Result<Choice, Error> {
        self.carry_out(self.decide()?, expansions)
    }

    /// The choice of a polynomial off the sphere that was found earlier, with this range and budget.
    pub(crate) fn resume(
        &self,
        range: f64,
        budget: f64,
        precision: Precision,
    ) -> Result<Choice, Error> {
        let errors = |polynomial: &_| {
            self.circumstances
                .of_polynomial(polynomial, [precision; 2], false)
        };
        let approximation = Approximation::with_budget(range, budget, precision, errors)
            .filter(|_| range_for(self.logit_bound) <= range)
            .ok_or_else(|| {
                Error::Setting("the stored polynomial does not serve the logit bound".into())
            })?;
        self.carry_out(Ok(approximation), &Expansions::default())
    }

    fn carry_out(&self, decision: Decision, expansions: &Expansions) -> Result<Choice, Error> {
        let (plan, reason) = self.plan(&decision);
        let approximation = decision.ok();
        let on_sphere = approximation
            .as_ref()
            .is_some_and(|chosen| chosen.on_sphere);
        let radii = self.unit_scale.filter(|_| on_sphere).map(|scale| Radii {
            query: scale * LOG2_E,
            key: 1.0,
        });
        let majorant_degree = (approximation.as_ref()).and_then(|chosen| {
            self.workload
                .majorant_degree(chosen.design(), self.logit_bound)
        });
        let expansion = approximation.as_ref().map(|approximation| {
            let radii = radii.map(|radii| [radii.query, radii.key]);
            expansions.get(approximation, self.workload.widths, radii)
        });
        Ok(Choice {
            plan,
            reason,
            expansion: expansion.transpose()?,
            radii,
            approximation,
            majorant_degree,
        })
    }

    pub(crate) fn decide(&self) -> Result<Decision, Error> {
        if self.logit_bound > 1e300 {
            return Err(Error::Overflow("the logits"));
        }
        match self.method {
            Method::Exact => Ok(Err(Obstacle::ExactAskedFor)),
            Method::Auto => Ok(self.if_quicker()),
            Method::Polynomial => self.polynomial().map(Ok).map_err(|cause| {
                Error::OutOfReach(format!("the polynomial method is out of reach: {cause}"))
            }),
            Method::Toeplitz => Err(Error::Setting(
                "the toeplitz method serves only the paper's problem; attention has auto, exact and polynomial".into(),
            )),
        }
    }

    /// The plan as a report gives it.
    pub(crate) fn described(&self, decision: &Decision) -> Plan {
        let (plan, reason) = self.plan(decision);
        reason.describe(plan)
    }

    fn plan(&self, decision: &Decision) -> (Plan, Reason) {
        let approximation = match decision {
            Ok(approximation) => approximation,
            &Err(obstacle) => {
                let plan = exact_plan(self.exact_precision(), self.logit_bound, String::new());
                return (plan, Reason::Exact(obstacle));
            }
        };
        let design = approximation.design();
        let needs = self.needs(design);
        let plan = Plan {
            method: Method::Polynomial,
            degree: Some(design.degree),
            features: Some(needs.features as usize),
            relative_error: approximation.relative_error(),
            memory: self.workload.polynomial_memory(design) as usize,
            ..exact_plan(design.precision, self.logit_bound, String::new())
        };
        let reason = Reason::Polynomial {
            needs,
            speedup: (self.method == Method::Auto).then(|| self.speedup(design)),
            tolerance: self.tolerance,
        };
        (plan, reason)
    }

    /// The estimated time of the exact method over that of a polynomial.
    pub(crate) fn speedup(&self, design: Design) -> f64 {
        self.workload.exact_time(self.input)
            / (self.workload.polynomial_time(design) + self.apart_time)
    }

    /// Whether some polynomial of a useful degree could beat the exact method, if the logits were small.
    pub(crate) fn may_set_apart(&self) -> bool {
        let least = Design {
            degree: 2,
            precision: self.input,
            on_sphere: false,
        };
        matches!(self.method, Method::Auto | Method::Polynomial)
            && self.needs_exact.is_none()
            && self.tolerance > 0.0
            && self.workload.is_long(self.input)
            && self.speedup(least) > 1.0
    }

    /// The estimated time of the method that is decided on, if there is one.
    pub(crate) fn time(&self) -> f64 {
        match self.decide() {
            Ok(Ok(approximation)) => self.workload.polynomial_time(approximation.design()),
            Ok(Err(_)) => self.workload.exact_time(self.input),
            Err(_) => f64::INFINITY,
        }
    }

    /// Whether a polynomial might run if the logit bound shrank by this factor. It needs no search.
    pub(crate) fn promising(&self, shrinkage: f64) -> bool {
        let wins = |precision: Precision, on_sphere: bool| {
            let degree = rough_degree(self.logit_bound * shrinkage, self.tolerance);
            self.speedup(Design {
                degree: degree.saturating_sub(1),
                precision,
                on_sphere,
            }) >= 1.0
        };
        match self.method {
            _ if self.needs_exact.is_some() => false,
            Method::Auto if self.workload.is_short(self.input) => false,
            Method::Auto => {
                wins(self.input, false) || self.unit_scale.is_some() && wins(Precision::F64, true)
            }
            method => method == Method::Polynomial,
        }
    }

    /// Whether this request has a plan on the sphere that beats the plan of `rival`.
    pub(crate) fn wins_on_sphere(&self, rival: &Self) -> bool {
        let chosen = |request: &Self| Some(request.decide().ok()?.ok()?.design());
        self.promising(1.0)
            && chosen(self).is_some_and(|own| {
                own.on_sphere
                    && chosen(rival).is_none_or(|other| self.speedup(own) > self.speedup(other))
            })
    }

    /// A few queries fill one vector in either type, so the more accurate one costs little.
    fn exact_precision(&self) -> Precision {
        if self.workload.queries <= 8.0 {
            Precision::F64
        } else {
            self.precision_for_range()
        }
    }

    pub(super) fn precision_for_range(&self) -> Precision {
        let has_ordinary_logits =
            self.logit_bound == 0.0 || SINGLE_RANGE.contains(&self.logit_bound);
        if has_ordinary_logits && !self.needs_double {
            self.input
        } else {
            Precision::F64
        }
    }

    fn needs(&self, design: Design) -> Needs {
        let [width, _] = self.workload.widths;
        Needs {
            logit_bound: self.logit_bound,
            degree: design.degree,
            features: design.features(width),
            on_sphere: design.on_sphere,
            roughly: false,
        }
    }

    fn if_quicker(&self) -> Result<Approximation, Obstacle> {
        if self.tolerance > 0.0 && self.needs_exact.is_none() && !self.promising(1.0) {
            if self.workload.is_short(self.input) {
                return Err(Obstacle::Short);
            }
            let rough = Design {
                degree: rough_degree(self.logit_bound, self.tolerance),
                precision: self.input,
                on_sphere: self.unit_scale.is_some(),
            };
            return Err(Obstacle::Slower(Needs {
                roughly: true,
                ..self.needs(rough)
            }));
        }
        let approximation = self.polynomial()?;
        if self.speedup(approximation.design()) < 1.0 {
            return Err(Obstacle::Slower(self.needs(approximation.design())));
        }
        Ok(approximation)
    }

    /// See [`Approximation::past_tolerance`].
    fn past_tolerance(&self, precision: Precision) -> Option<Approximation> {
        let errors = |polynomial: &_| {
            self.circumstances
                .of_polynomial(polynomial, [precision; 2], false)
        };
        let range = range_for(self.logit_bound);
        let found = || {
            Approximation::past_tolerance(
                [range; 2],
                self.tolerance,
                precision,
                &self.circumstances,
                errors,
            )
        };
        (self.method == Method::Polynomial).then(found).flatten()
    }

    /// The quickest polynomial. `f64` costs twice as much, but may allow a lower degree, or the sphere.
    pub(crate) fn polynomial(&self) -> Result<Approximation, Obstacle> {
        if let Some(name) = self.needs_exact {
            return Err(Obstacle::Unsupported(name));
        }
        if self.tolerance == 0.0 {
            return Err(Obstacle::ZeroTolerance);
        }
        let least = |precision| {
            Approximation::new(
                self.logit_bound,
                self.tolerance,
                precision,
                &self.circumstances,
            )
        };
        let double = least(Precision::F64)
            .or_else(|obstacle| self.past_tolerance(Precision::F64).ok_or(obstacle))?;
        let single =
            (self.precision_for_range() == Precision::F32).then(|| least(Precision::F32).ok());
        // Far from the bound, powers of the scale could vanish or overflow.
        let spherical = self
            .unit_scale
            .filter(|&scale| (0.5..2.0).contains(&(scale / self.logit_bound)))
            .and_then(|_| {
                Approximation::on_sphere(self.logit_bound, self.tolerance, &self.circumstances)
            });
        let memory =
            |candidate: &Approximation| self.workload.polynomial_memory(candidate.design());
        let time = |candidate: &Approximation| self.workload.polynomial_time(candidate.design());
        let best = [
            spherical.filter(|spherical| memory(spherical) <= self.memory_limit as f64),
            single.flatten(),
        ]
        .into_iter()
        .flatten()
        .fold(double, |best, other| {
            if time(&other) < time(&best) {
                other
            } else {
                best
            }
        });
        if memory(&best) > self.memory_limit as f64 {
            let mut smaller = [Precision::F64, self.precision_for_range()]
                .into_iter()
                .filter_map(|precision| self.past_tolerance(precision));
            return smaller
                .find(|found| memory(found) <= self.memory_limit as f64)
                .ok_or(Obstacle::Memory {
                    needs: self.needs(best.design()),
                    memory: memory(&best),
                    limit: self.memory_limit,
                });
        }
        Ok(match self.precision_for_range() {
            Precision::F32 if self.allows_single_diagonal && self.workload.has_diagonal => {
                best.with_single_diagonal(self.tolerance, &self.circumstances)
            }
            _ => best,
        })
    }
}

pub(crate) fn exact_plan(precision: Precision, logit_bound: f64, reason: String) -> Plan {
    Plan {
        method: Method::Exact,
        precision,
        bf16_products: false,
        logit_bound,
        degree: None,
        features: None,
        relative_error: 0.0,
        misses_tolerance: false,
        memory: 0,
        pairs_read: 1.0,
        queries_apart: 0,
        keys_apart: 0,
        reason,
    }
}

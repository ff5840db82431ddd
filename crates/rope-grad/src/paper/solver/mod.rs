//! The loss and its gradients, by the quickest method that keeps the accuracy.

mod by_factors;

use std::collections::BTreeMap;

use ndarray::{Array2, Array4, ArrayView2, ArrayView4, Axis, aview0};

use super::bounds::{Certificate, Slopes};
use super::cancellation::amplification;
use super::exact::Exact;
use super::factored::{self, Kernel};
use super::matrix::{check_matrices, check_result, largest, transposed_product};
use super::results::Solution;
use super::route::{Job, Router};
use super::weights::LogitBounds;
use super::{LossGradient, OnSupport, Parameters, Problem, Weights};
use crate::certificate::{rounding_allowance, sphere_allowance};
use crate::error::ensure;
use crate::limits::check_tolerance;
use crate::limits::{DEFAULT_MEMORY, bytes};
use crate::planner::Approximation;
use crate::{Attention, Error, Inputs, Method, Plan, Precision, Progress, Report};
use by_factors::{Chain, by_factors};

#[derive(Clone, Copy, Debug)]
enum Accuracy {
    Tolerance(f64),
    Epsilon(f64),
}

/// The options for solving the paper's problem. They are checked when they are used.
#[derive(Clone, Debug)]
#[must_use]
pub struct Solver {
    accuracy: Accuracy,
    method: Method,
    full: bool,
    memory_limit: usize,
    pub(super) progress: Progress,
}

impl Default for Solver {
    fn default() -> Self {
        Self {
            accuracy: Accuracy::Tolerance(1e-3),
            method: Method::Auto,
            full: false,
            memory_limit: DEFAULT_MEMORY,
            progress: Progress::default(),
        }
    }
}

impl Solver {
    /// Tolerance 10⁻³, the quickest method, and no `G`.
    pub fn new() -> Self {
        Self::default()
    }

    /// As [`Attention::tolerance`]. It replaces any epsilon.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self {
            accuracy: Accuracy::Tolerance(tolerance),
            ..self
        }
    }

    /// The paper's additive error, on every entry of every gradient, or of the output of
    /// [`Self::attend`]. It replaces any tolerance.
    pub fn epsilon(self, epsilon: f64) -> Self {
        Self {
            accuracy: Accuracy::Epsilon(epsilon),
            ..self
        }
    }

    /// Forces a method. If it cannot keep the accuracy, calls return an error.
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Also returns `G`, the gradient with respect to `X1 ⊗ X2`.
    pub fn full_gradient(self, full: bool) -> Self {
        Self { full, ..self }
    }

    /// The memory for `G`, and for a fast method's states or spectra, in bytes for each thread.
    /// The default is 1 GiB.
    pub fn memory_limit(self, bytes: usize) -> Self {
        Self {
            memory_limit: bytes,
            ..self
        }
    }

    /// Counts the work on `progress`, which can also cancel it.
    pub fn progress(self, progress: Progress) -> Self {
        Self { progress, ..self }
    }

    /// For callers that will expand `G`: checks, before any work, that its `d⁴` entries fit.
    ///
    /// # Errors
    /// If they are over the memory limit.
    #[doc(hidden)]
    pub fn check_dense_gradient_fits(&self, d: usize) -> Result<(), Error> {
        self.check_gradient_fits((d as f64).powi(4))
    }

    fn check_gradient_fits(&self, entries: f64) -> Result<(), Error> {
        let limit = self.memory_limit as f64;
        ensure!(
            8.0 * entries <= limit,
            TooLarge,
            "the full gradient would take {}, over the memory limit of {}",
            bytes(8.0 * entries),
            bytes(limit)
        );
        Ok(())
    }

    /// The `δ` that meets the accuracy, for results with these slopes.
    fn relative_error(
        &self,
        router: &Router,
        slopes: impl FnOnce() -> Vec<Slopes>,
    ) -> Result<f64, Error> {
        match self.accuracy {
            Accuracy::Tolerance(tolerance) => check_tolerance(tolerance).map(|()| tolerance),
            Accuracy::Epsilon(epsilon) => {
                ensure!(
                    epsilon > 0.0 && epsilon.is_finite(),
                    Setting,
                    "epsilon must be positive and finite, but is {epsilon}"
                );
                // Rounding a logit moves its weight this much, whatever the method.
                let rounding = Precision::F64.unit_roundoff() * (1.0 + router.bounds.close);
                let slopes = slopes();
                let least = rounding * largest(slopes.iter().map(|slopes| &slopes.rounding));
                ensure!(
                    epsilon >= least,
                    OutOfReach,
                    "f64 cannot deliver epsilon {epsilon:.1e}: for this input, rounding alone may cost {least:.1e}"
                );
                let each = slopes
                    .iter()
                    .map(|slopes| slopes.eta_for(epsilon, allowance(router)));
                let eta = each.fold(0.1, f64::min) * (1.0 - 1e-9);
                Ok(eta / (1.0 + eta))
            }
        }
    }

    /// The attention of Definition 3.1, `softmax(Q_i W_{i−j} K_jᵀ / d) V`, and its report.
    ///
    /// # Errors
    /// If the three matrices are not all `n × d` and finite, or as for [`Self::gradient`].
    pub fn attend(
        &self,
        q: ArrayView2<'_, f64>,
        k: ArrayView2<'_, f64>,
        v: ArrayView2<'_, f64>,
        weights: &Weights,
    ) -> Result<(Array2<f64>, Report), Error> {
        weights.check(q.dim())?;
        let [q, k, v] = [q.view(), k.view(), v.view()];
        check_matrices(&[("q", q), ("k", k), ("v", v)], q.dim())?;
        let router = Router::new(Job::Attend, q, k, weights)?;
        let tolerance = self.relative_error(&router, || vec![Slopes::of_output(v)])?;
        if weights.is_rotary() && self.method != Method::Toeplitz {
            let attention = self
                .attention(weights, q.dim(), tolerance)
                .forward_only(true)
                .progress(self.progress.clone());
            let forward = attention.forward(&Inputs::new(one_head(q), one_head(k), one_head(v)))?;
            return Ok((only_head(forward.out), forward.report));
        }
        let (mut plan, approximation) = router.choose(self.method, tolerance, self.memory_limit)?;
        let out = if let Some(approximation) = approximation {
            let kernel = self.kernel(&mut plan, &approximation, [q, k], weights, 2.0)?;
            let u = factored::u(&kernel);
            factored::out(&factored::s(&u, &factored::alpha(&u)?)?, v)?.value
        } else {
            Exact::new(
                &*weights.table(q.dim())?,
                [q.view(), k.view(), v.view()],
                &self.progress,
            )
            .attend()?
        };
        check_result("out", &out)?;
        let bound = Slopes::of_output(v).bound(plan.relative_error, allowance(&router));
        let mut report = report(plan, [("out", bound)].into(), weights, q.dim());
        report.measure("out", out.view());
        Ok((out, report))
    }

    /// The loss and its gradients.
    ///
    /// # Errors
    /// Before the work starts: if the parameters are not `d × d` and finite, `f64` cannot deliver the
    /// epsilon, `G` is over the memory limit, or a forced method is out of reach.
    pub fn gradient(
        &self,
        problem: &Problem<'_>,
        parameters: &Parameters,
    ) -> Result<LossGradient, Error> {
        let (shape, weights) = (problem.a1.dim(), problem.weights);
        let (width, support) = (shape.1, weights.support(shape.1));
        self.check_gradient_fits(if self.full {
            (width as f64).powi(2) * support.len() as f64
        } else {
            0.0
        })?;
        let projections = problem.project(parameters)?;
        let [q, k, v] = projections.each_ref().map(|matrix| matrix.view());
        let router = Router::new(Job::Gradient { full: self.full }, q, k, weights)?;
        let certificate = Certificate {
            problem,
            projections: &projections,
            logit_bound: router.bounds.close,
            full: self.full,
        };
        let tolerance = self.relative_error(&router, || certificate.sensitivities())?;

        let (solution, plan) =
            if weights.is_rotary() && !self.full && self.method != Method::Toeplitz {
                self.by_attention(problem, [q, k, v], tolerance)?
            } else {
                let (mut plan, approximation) =
                    router.choose(self.method, tolerance, self.memory_limit)?;
                let growth = amplification(problem.a1, &parameters.x1, q)
                    * amplification(problem.a2, &parameters.x2, k);
                let chain = if growth <= bearable_amplification(&plan, &router) {
                    Chain::ThroughG
                } else {
                    Chain::Direct { full: self.full }
                };
                let solution = if let Some(approximation) = approximation {
                    let products = chain.products(problem);
                    let kernel =
                        self.kernel(&mut plan, &approximation, [q, k], weights, products)?;
                    by_factors(&kernel, problem, parameters, [q, k, v], chain)?
                } else {
                    self.by_all_pairs(problem, parameters, [q, k, v], chain)?
                };
                (solution, plan)
            };
        let Solution {
            residual,
            gradients: Parameters { x1, x2, y },
            full,
            by_lag,
        } = solution;
        let loss = transposed_product(residual.view(), residual.view())
            .diag()
            .sum()
            / 2.0;
        check_result("the loss", [&loss])?;
        check_result(
            "a gradient",
            x1.iter()
                .chain(&x2)
                .chain(&y)
                .chain(full.iter().flatten())
                .chain(by_lag.iter().flatten()),
        )?;
        let bounds = certificate.bounds(&residual, plan.relative_error, allowance(&router));
        let mut report = report(plan, bounds, weights, shape);
        report.measure("loss", aview0(&loss));
        for (name, gradient) in [("grad_x1", &x1), ("grad_x2", &x2), ("grad_y", &y)] {
            report.measure(name, gradient.view());
        }
        full.iter()
            .for_each(|full| report.measure("grad_x", full.view()));
        by_lag
            .iter()
            .for_each(|by_lag| report.measure("grad_w", by_lag.view()));
        let on_support = |values| OnSupport {
            width,
            support: support.clone(),
            values,
        };
        Ok(LossGradient {
            loss,
            grad_x1: x1,
            grad_x2: x2,
            grad_y: y,
            grad_x: full
                .filter(|_| self.full)
                .map(|values| on_support(values.into_dyn())),
            grad_w: by_lag.map(|values| on_support(values.into_dyn())),
            report,
        })
    }

    fn attention(&self, weights: &Weights, (n, d): (usize, usize), tolerance: f64) -> Attention {
        Attention::new()
            .rope(weights.rope(n))
            .scale(1.0 / d as f64)
            .tolerance(tolerance)
            .method(self.method)
            .memory_limit(self.memory_limit)
    }

    /// Rotary weights without `G` are ordinary attention, with `ℓ` as the upstream gradient.
    fn by_attention(
        &self,
        problem: &Problem<'_>,
        [q, k, v]: [ArrayView2<'_, f64>; 3],
        tolerance: f64,
    ) -> Result<(Solution, Plan), Error> {
        let (attention, inputs) = (
            self.attention(problem.weights, q.dim(), tolerance),
            Inputs::new(one_head(q), one_head(k), one_head(v)),
        );
        let mut forward = attention
            .clone()
            .progress(self.progress.part(0.25))
            .forward(&inputs)?;
        let residual = only_head(forward.out.clone()) - problem.e;
        check_result("ℓ", &residual)?;
        let gradients = attention.progress(self.progress.part(0.75)).backward(
            &inputs,
            &forward,
            one_head(residual.view()),
        )?;
        let pulled = |a: ArrayView2<'_, f64>, gradient: Array4<f64>| {
            transposed_product(a, only_head(gradient).view())
        };
        let gradients = Parameters {
            x1: pulled(problem.a1, gradients.q),
            x2: pulled(problem.a2, gradients.k),
            y: pulled(problem.a3, gradients.v),
        };
        Ok((
            Solution {
                residual,
                gradients,
                full: None,
                by_lag: None,
            },
            forward.report.plans.remove(0),
        ))
    }

    fn by_all_pairs(
        &self,
        problem: &Problem<'_>,
        parameters: &Parameters,
        projections: [ArrayView2<'_, f64>; 3],
        chain: Chain,
    ) -> Result<Solution, Error> {
        let table = problem.weights.table(problem.a1.dim())?;
        let solve = |full: bool, share: f64| {
            let projections = projections.map(ArrayView2::reborrow);
            Exact::new(&table, projections, &self.progress.part(share))
                .solve(problem, parameters, full)
        };
        match chain {
            Chain::Direct { full: true } => Ok(Solution {
                full: solve(true, 0.5)?.full,
                ..solve(false, 0.5)?
            }),
            _ => solve(self.full, 1.0),
        }
    }

    /// The kernel of a plan, which learns how many terms are left after merging. It will be used for `products`.
    fn kernel(
        &self,
        plan: &mut Plan,
        approximation: &Approximation,
        [q, k]: [ArrayView2<'_, f64>; 2],
        weights: &Weights,
        products: f64,
    ) -> Result<Kernel, Error> {
        let make = if plan.method == Method::Toeplitz {
            Kernel::toeplitz
        } else {
            Kernel::low_rank
        };
        let kernel = make(q, k, weights, &approximation.polynomial)?
            .with_progress(self.progress.part(products.recip()));
        plan.features = Some(kernel.terms());
        Ok(kernel)
    }
}

/// No method sets more of `δ` aside for rounding.
fn allowance(router: &Router) -> f64 {
    let LogitBounds {
        entrywise,
        by_norms,
        ..
    } = router.bounds;
    sphere_allowance(1.01 * entrywise.max(by_norms.unwrap_or(0.0)))
}

/// How much the chain rule through `G` may magnify rounding: by four bits, as on ordinary input, or
/// while it stays far below the plan's error.
fn bearable_amplification(plan: &Plan, router: &Router) -> f64 {
    let rounding = rounding_allowance(Precision::F64, router.bounds.entrywise);
    (plan.relative_error / rounding / 1024.0).max(16.0)
}

fn report(
    plan: Plan,
    error_bounds: BTreeMap<&'static str, f64>,
    weights: &Weights,
    (n, d): (usize, usize),
) -> Report {
    Report {
        plans: vec![plan],
        error_bounds,
        output_sizes: BTreeMap::new(),
        scale: 1.0 / d as f64,
        rope: weights.rope(n),
    }
}

fn one_head(matrix: ArrayView2<'_, f64>) -> ArrayView4<'_, f64> {
    matrix.insert_axis(Axis(0)).insert_axis(Axis(0))
}

fn only_head(tensor: Array4<f64>) -> Array2<f64> {
    tensor.remove_axis(Axis(0)).remove_axis(Axis(0))
}

#[cfg(test)]
mod tests;

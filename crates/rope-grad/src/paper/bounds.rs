//! The certificate of the loss and its gradients.
//!
//! Let all values lie within `r` of `v̄`. Each row of `ℓ` is off by at most `ηr`. That adds `ηr²` to
//! the usual bound on a row of `γ`, so `Σ_j |γ̃_ij − γ_ij| ≤ η r (2‖ℓ̃_i‖ + r)`, and one entry is off
//! by at most `(2 + √5)/2 · s_ij` times that. Every gradient is linear in `γ`, or in `s` and `ℓ`.
//!
//! The part `ρ` of `η` that is rounding sees the values whole. It has `ν = max‖V_j‖` for `r`, and 3 for 2.

use std::collections::BTreeMap;

use ndarray::{Array1, Array2, ArrayView2, Axis, aview1};

use super::Problem;
use super::matrix::{column_maxima, largest, row_norms};
use super::weights::Entry;
use crate::certificate::{WORST_ENTRY, eta, probability_cap, product};

/// How a bound grows with the errors of the weights, and with rounding. The second is the steeper.
#[derive(Clone, Copy)]
pub(super) struct Slopes {
    pub weights: f64,
    pub rounding: f64,
}

impl Slopes {
    /// Those of `softmax · v`: half the largest range of a column, and the largest entry.
    pub(super) fn of_output(v: ArrayView2<'_, f64>) -> Self {
        let halves = v.map_axis(Axis(0), |column| {
            let [low, high] =
                [f64::min, f64::max].map(|pick| column.iter().copied().reduce(pick).unwrap_or(0.0));
            high / 2.0 - low / 2.0
        });
        Self {
            weights: largest(&halves),
            rounding: largest(v),
        }
    }

    /// At most `allowance` of `δ` is rounding.
    pub(super) fn bound(self, delta: f64, allowance: f64) -> f64 {
        let rho = allowance.min(delta) / (1.0 - delta);
        product([eta(delta) - rho, self.weights]) + product([rho, self.rounding])
    }

    /// The largest `η` whose bound is at most `epsilon`, if `δ` is at most a tenth.
    pub(super) fn eta_for(self, epsilon: f64, allowance: f64) -> f64 {
        let left = epsilon - product([allowance / 0.9, self.rounding - self.weights]);
        (left / self.weights).max(epsilon / self.rounding)
    }
}

pub(super) struct Certificate<'p, 'a> {
    pub problem: &'p Problem<'a>,
    /// `Q`, `K` and `V`.
    pub projections: &'p [Array2<f64>; 3],
    pub logit_bound: f64,
    pub full: bool,
}

impl Certificate<'_, '_> {
    /// The mean of the values with `r`, unless the origin is the better centre; and `ν`.
    fn ball(&self) -> (Array1<f64>, f64, f64) {
        let v = &self.projections[2];
        let nu = largest(&row_norms(v.view()));
        let mean = (v / v.nrows() as f64).sum_axis(Axis(0));
        match largest(&row_norms((v - &mean).view())) {
            radius if radius < nu => (mean, radius, nu),
            _ => (Array1::zeros(v.ncols()), nu, nu),
        }
    }

    /// Those of all gradients before the residual is known, from `‖ℓ̃_i‖ ≤ r + ‖E_i − v̄‖`.
    pub(super) fn sensitivities(&self) -> Vec<Slopes> {
        let (centre, radius, _) = self.ball();
        let targets = row_norms((&self.problem.e - &centre).view());
        let residuals: Vec<f64> = targets.iter().map(|target| radius + target).collect();
        self.both_slopes(&residuals).into_values().collect()
    }

    pub(super) fn bounds(
        &self,
        residual: &Array2<f64>,
        delta: f64,
        allowance: f64,
    ) -> BTreeMap<&'static str, f64> {
        let residuals = row_norms(residual.view());
        let (_, radius, nu) = self.ball();
        let [weights, rounding] = [radius, nu].map(|size| {
            size * (residuals.iter().map(|norm| norm + eta(delta) * size / 2.0)).sum::<f64>()
        });
        let mut slopes = self.both_slopes(&residuals);
        slopes.insert("loss", Slopes { weights, rounding });
        (slopes
            .into_iter()
            .map(|(name, slopes)| (name, slopes.bound(delta, allowance))))
        .collect()
    }

    fn both_slopes(&self, residuals: &[f64]) -> BTreeMap<&'static str, Slopes> {
        let (_, radius, nu) = self.ball();
        let whole = self.slopes(residuals, nu, 3.0);
        let pair = |(name, weights)| {
            (
                name,
                Slopes {
                    weights,
                    rounding: whole[name],
                },
            )
        };
        self.slopes(residuals, radius, 2.0)
            .into_iter()
            .map(pair)
            .collect()
    }

    /// The bound of each gradient, over `η`, for values within `radius` of a centre.
    fn slopes(
        &self,
        residuals: &[f64],
        radius: f64,
        on_residual: f64,
    ) -> BTreeMap<&'static str, f64> {
        let (problem, [q, k, _]) = (self.problem, self.projections);
        let ((n, d), peaks) = (q.dim(), problem.weights.peaks(q.ncols()));
        let (q_max, k_max) = (column_maxima(q.view()), column_maxima(k.view()));
        // Bounds on the entries of W Kᵀ and of Q W.
        let (mut turned_keys, mut turned_queries) = (vec![0.0; d], vec![0.0; d]);
        for &Entry {
            row,
            column,
            profile: peak,
        } in &peaks
        {
            turned_keys[row] += peak * k_max[column];
            turned_queries[column] += peak * q_max[row];
        }
        let rows: Vec<f64> = residuals
            .iter()
            .map(|norm| radius * (on_residual * norm + radius) / d as f64)
            .collect();
        let (plain, weighted) = (
            rows.iter().sum(),
            largest(&aview1(&rows).dot(&problem.a1.mapv(f64::abs))),
        );
        let mut slopes = BTreeMap::from([
            ("grad_x1", product([weighted, largest(&turned_keys)])),
            (
                "grad_x2",
                product([plain, largest(problem.a2), largest(&turned_queries)]),
            ),
            (
                "grad_y",
                product([
                    largest(problem.a3),
                    residuals.iter().map(|norm| norm + radius).sum(),
                ]),
            ),
        ]);
        if self.full {
            slopes.insert(
                "grad_x",
                product([
                    weighted,
                    largest(problem.a2),
                    largest(peaks.iter().map(|entry| &entry.profile)),
                ]),
            );
        }
        if !problem.weights.is_rotary() {
            let cap = probability_cap((2.0 * self.logit_bound).exp(), 0.0, n as f64);
            slopes.insert(
                "grad_w",
                product([
                    (WORST_ENTRY / 2.0 * cap).min(1.0),
                    plain,
                    largest(&q_max),
                    largest(&k_max),
                ]),
            );
        }
        slopes
    }
}

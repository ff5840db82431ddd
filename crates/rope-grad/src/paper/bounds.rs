//! The certificate of the loss and its gradients.
//!
//! Let `ν = max‖V_j‖`. Each row of `ℓ` is off by at most `ην`. That adds `ην²` to the usual bound on
//! a row of `γ`, so `Σ_j |γ̃_ij − γ_ij| ≤ η r_i` with `r_i = ν (3‖ℓ̃_i‖ + ν)`, and one entry is off by
//! at most `2η r_i s_ij`. Every gradient is linear in `γ`, or in `s` and `ℓ`.

use std::collections::BTreeMap;

use ndarray::{Array2, aview1};

use super::Problem;
use super::matrix::{column_maxima, largest, row_norms};
use super::weights::Entry;
use crate::certificate::{eta, probability_cap, product};

pub(super) struct Certificate<'p, 'a> {
    pub problem: &'p Problem<'a>,
    /// `Q`, `K` and `V`.
    pub projections: &'p [Array2<f64>; 3],
    pub logit_bound: f64,
    pub full: bool,
}

impl Certificate<'_, '_> {
    /// The largest error of any gradient entry, over `η`, before the residual is known.
    /// It uses `‖ℓ̃_i‖ ≤ ν + ‖E_i‖`.
    pub(super) fn sensitivity(&self) -> f64 {
        let nu = largest(&row_norms(self.projections[2].view()));
        let residuals: Vec<f64> = row_norms(self.problem.e)
            .iter()
            .map(|target| nu + target)
            .collect();
        largest(self.slopes(&residuals, nu).values())
    }

    pub(super) fn bounds(&self, residual: &Array2<f64>, delta: f64) -> BTreeMap<&'static str, f64> {
        let (eta, nu, residuals) = (
            eta(delta),
            largest(&row_norms(self.projections[2].view())),
            row_norms(residual.view()),
        );
        let mut bounds = self.slopes(&residuals, nu);
        bounds.insert(
            "loss",
            nu * residuals
                .iter()
                .map(|norm| norm + eta * nu / 2.0)
                .sum::<f64>(),
        );
        bounds
            .into_iter()
            .map(|(name, slope)| (name, product([eta, slope])))
            .collect()
    }

    /// The bound of each gradient, over `η`.
    fn slopes(&self, residuals: &[f64], nu: f64) -> BTreeMap<&'static str, f64> {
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
            .map(|norm| nu * (3.0 * norm + nu) / d as f64)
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
                    residuals.iter().map(|norm| norm + nu).sum(),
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
                    (2.0 * cap).min(1.0),
                    plain,
                    largest(&q_max),
                    largest(&k_max),
                ]),
            );
        }
        slopes
    }
}

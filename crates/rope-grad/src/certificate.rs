//! From the relative error of the weights to the absolute error of each output.
//!
//! If every unnormalised weight is within a factor `1 ± δ`, and `η = δ/(1−δ)`, then
//!
//! ```text
//! |s̃_ij − s_ij| ≤ 2η s_ij          Σ_j |s̃_ij − s_ij| ≤ η
//! |γ̃_ij − γ_ij| ≤ 5η b_i s_ij      Σ_j |γ̃_ij − γ_ij| ≤ 3η b_i
//! ```
//!
//! where `b_i = ‖g_i‖ max‖v_j‖` bounds `|<g_i, v_j>|`. Each output is linear in `s` or `γ`. A
//! gradient `h_i` of the log-sum-exp adds `s_ij h_i` to `γ_ij`, for which the first line holds.
//!
//! A key's bias gets `Σ_i γ_ij`. The gate at `t` gets `Σ_{i ≥ t} Σ_{j < t} γ_ij`.
//!
//! The 5 and the 3 are rounded up from `2 + √5` and `1 + √2`: `out_i` and its error are as a mean
//! and a deviation, whose squares add up to at most `max‖v_j‖²`.

use crate::Precision;
use crate::factor::Factor;

/// The part of the tolerance set aside for rounding. It is measured, not proved: the monomials of
/// one weight sum to as much as `e^R` in size, while the weight may be as small as `e^−R`.
pub(crate) fn rounding_allowance(precision: Precision, logit_bound: f64) -> f64 {
    32.0 * precision.unit_roundoff() * (2.0 * logit_bound).exp()
}

/// What is set aside besides, where the caller adds up the states of `slices` shards one by one.
pub(crate) fn summation_allowance(slices: usize, logit_bound: f64) -> f64 {
    slices as f64 * Precision::F64.unit_roundoff() * (2.0 * logit_bound).exp()
}

/// What is set aside besides, where rows are turned before their logits are narrowed from this bound.
pub(crate) fn rotation_allowance(wide_logit_bound: f64) -> f64 {
    16.0 * Precision::F64.unit_roundoff() * wide_logit_bound
}

/// How far a row of `out` moves when it is stored, as a share of `max‖v_j‖`; or 0 if the backward
/// pass can bear that. A polynomial can bear `δ/16`, in what the constants above were rounded up by.
pub(crate) fn excess_rounding(
    stored: Precision,
    value_entry: f64,
    width: usize,
    delta: f64,
) -> f64 {
    let subnormal = stored.least_positive() / value_entry * (width as f64).sqrt();
    let error = stored.unit_roundoff() + subnormal;
    let bearable = if delta == 0.0 {
        2.0 * stored.unit_roundoff()
    } else {
        delta / 16.0
    };
    if value_entry == 0.0 || error <= bearable {
        0.0
    } else {
        error
    }
}

/// Whether a polynomial's two terms of a key's gradient may be rounded to this type before they are
/// added. That costs at most `δ/4`, which the 5 above has to spare beside [`excess_rounding`].
pub(crate) fn bears_rounding(stored: Precision, delta: f64) -> bool {
    stored.unit_roundoff() <= delta / 16.0
}

/// How far from 1 the norm of a unit vector may be. Normalising in `f32` stays well within this.
pub(crate) const UNIT_SLACK: f64 = 1e-6;

/// What takes the place of [`rounding_allowance`] when unit vectors are put on the sphere, in `f64`.
///
/// That moves a logit by about `2εR`, which changes an approximate weight by less than `5εR`. It also
/// moves the vectors that the gradients sum by `ε`, which adds at most `2ε` to `3η` and to `5η`.
/// Rounding grows because dropped degrees return with factors up to the degree, and either sign.
pub(crate) fn sphere_allowance(logit_bound: f64) -> f64 {
    UNIT_SLACK * (1.0 + 5.0 * logit_bound) + 32.0 * rounding_allowance(Precision::F64, logit_bound)
}

pub(crate) fn eta(delta: f64) -> f64 {
    delta / (1.0 - delta)
}

/// A bound on every probability `s_ij` of a row, from its approximate denominator.
pub(crate) fn probability_cap(largest_weight: f64, delta: f64, denominator: f64) -> f64 {
    (largest_weight * (1.0 + delta) / denominator).min(1.0)
}

/// The largest norms of one head, after rotation.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Norms {
    pub query: f64,
    pub key: f64,
    pub value: f64,
    /// The largest entry of any value.
    pub value_entry: f64,
}

impl Norms {
    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            query: self.query.max(other.query),
            key: self.key.max(other.key),
            value: self.value.max(other.value),
            value_entry: self.value_entry.max(other.value_entry),
        }
    }

    pub(crate) fn logit_bound(&self, scale: f64) -> f64 {
        product([scale.abs(), self.query, self.key])
    }

    pub(crate) fn out_bound(&self, delta: f64) -> f64 {
        eta(delta) * self.value_entry
    }

    /// Bounds for the gradients of queries, keys, values, a key's bias and a gate.
    pub(crate) fn gradient_bounds(&self, delta: f64, sizes: &GradientSizes) -> [f64; 5] {
        let eta = eta(delta);
        let GradientSizes {
            scale,
            rotation,
            rows,
            columns,
            crossing,
            out_error,
        } = *sizes;
        let row_sum = 3.0 * eta + out_error;
        let entry = 5.0 * eta + (1.0 + 2.0 * eta) * out_error;
        let of_sum = |sum: UpstreamSize| {
            product([entry, self.value, sum.out]) + product([2.0 * eta, sum.lse])
        };
        [
            product([row_sum, scale, rotation, self.value, rows.out, self.key])
                + product([eta, scale, rotation, rows.lse, self.key]),
            product([entry, scale, rotation, self.value, columns.out, self.query])
                + product([2.0 * eta, scale, rotation, columns.lse, self.query]),
            product([2.0 * eta, columns.out]),
            of_sum(columns),
            of_sum(crossing),
        ]
    }
}

/// A size of `g`, the gradient of the output, and the same of `h`, that of the log-sum-exp.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct UpstreamSize {
    pub out: f64,
    pub lse: f64,
}

impl UpstreamSize {
    pub(crate) const INFINITE: Self = Self {
        out: f64::INFINITY,
        lse: f64::INFINITY,
    };

    /// What may vanish beside the other, where `g` has the gain `upstream`, and `h` that times `value`.
    pub(crate) fn roundoff(precision: Precision, upstream: Factor, value: Factor) -> Self {
        Self {
            out: upstream.recip().times(precision.unit_roundoff()),
            lse: (upstream * value).recip().times(precision.unit_roundoff()),
        }
    }

    pub(crate) fn is_finite(self) -> bool {
        self.out.is_finite() && self.lse.is_finite()
    }

    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            out: self.out.max(other.out),
            lse: self.lse.max(other.lse),
        }
    }

    pub(crate) fn min(self, other: Self) -> Self {
        Self {
            out: self.out.min(other.out),
            lse: self.lse.min(other.lse),
        }
    }

    pub(crate) fn times(self, factor: f64) -> Self {
        Self {
            out: self.out * factor,
            lse: self.lse * factor,
        }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            out: self.out + other.out,
            lse: self.lse + other.lse,
        }
    }
}

/// What the bounds of the gradients depend on, besides the norms of the input.
#[derive(Clone, Copy)]
pub(crate) struct GradientSizes {
    /// `|scale|`.
    pub scale: f64,
    /// The norm of the rotation.
    pub rotation: f64,
    /// `max‖g_i‖` and `max|h_i|`.
    pub rows: UpstreamSize,
    /// Bounds on `Σ_i s_ij ‖g_i‖` and on `Σ_i s_ij |h_i|` for every key.
    pub columns: UpstreamSize,
    /// The same for the sums over all pairs that lie across any one gate.
    pub crossing: UpstreamSize,
    /// The [`excess_rounding`] of the output that was read.
    pub out_error: f64,
}

/// The product of sizes, without needless overflow: it takes large and small factors in turn.
pub(crate) fn product<const N: usize>(mut factors: [f64; N]) -> f64 {
    if factors.contains(&0.0) {
        return 0.0;
    }
    factors.sort_by(f64::total_cmp);
    let (mut rest, mut product) = (factors.into_iter(), 1.0);
    while let Some(factor) = if product >= 1.0 {
        rest.next()
    } else {
        rest.next_back()
    } {
        product *= factor;
    }
    product
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_product_in_range_survives_factors_that_would_leave_it() {
        let [huge, tiny] = [700, -700].map(|power| 2_f64.powi(power));
        assert_eq!(super::product([huge, huge, 3.0, tiny, tiny]), 3.0);
        assert_eq!(super::product([f64::INFINITY, 0.0]), 0.0);
    }
}

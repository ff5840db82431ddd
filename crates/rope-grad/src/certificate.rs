//! From the relative error of the weights to the absolute error of each output.
//!
//! `docs/error-bound.md` states and proves each formula, with the same letters.

use crate::Precision;
use crate::factor::{Factor, exponent};

/// The part of the tolerance set aside for rounding. It is measured, not proved: the monomials of
/// one weight sum to as much as `e^R` in size, while the weight may be as small as `e^−R`.
pub(crate) fn rounding_allowance(precision: Precision, logit_bound: f64) -> f64 {
    32.0 * precision.unit_roundoff() * (2.0 * logit_bound).exp()
}

/// The relative error of an exact weight in `f32`: the roundings of a dot product, of a level that
/// is not flushed, and of the exponential.
pub(crate) fn single_weight_error(logit_bound: f64, width: usize) -> f64 {
    Precision::F32.unit_roundoff() * ((width + 4) as f64 * logit_bound + 256.0)
}

/// What is set aside besides, where the caller adds up the states of `slices` shards one by one.
pub(crate) fn summation_allowance(slices: usize, logit_bound: f64) -> f64 {
    slices as f64 * Precision::F64.unit_roundoff() * (2.0 * logit_bound).exp()
}

/// What is set aside besides, where rows are turned before their logits are narrowed from this bound.
pub(crate) fn rotation_allowance(wide_logit_bound: f64) -> f64 {
    16.0 * Precision::F64.unit_roundoff() * wide_logit_bound
}

/// How far a row of `out` moves when it is stored, as a share of `max‖v_j‖`.
pub(crate) fn storing_error(stored: Precision, value_entry: f64, width: usize) -> f64 {
    if value_entry == 0.0 {
        return 0.0;
    }
    stored.unit_roundoff() + stored.least_positive() / value_entry * (width as f64).sqrt()
}

/// Whether that is so much that the backward pass should compute `out` again.
pub(crate) fn is_unbearable(storing_error: f64, stored: Precision, delta: f64) -> bool {
    storing_error
        > if delta == 0.0 {
            2.0 * stored.unit_roundoff()
        } else {
            delta / 16.0
        }
}

/// Whether a polynomial's two terms of a key's gradient may be rounded to this type before they are
/// added. The bounds count that with the rounding of the stored output.
pub(crate) fn bears_rounding(stored: Precision, delta: f64) -> bool {
    stored.unit_roundoff() <= delta / 16.0
}

/// How far from 1 the norm of a unit vector may be. Normalising in `f32` stays well within this.
pub(crate) const UNIT_SLACK: f64 = 1e-6;

/// What putting unit vectors on the sphere adds to `δ`. That moves a logit by about `2εR`, which
/// changes an approximate weight by less than `5εR`. It also moves the vectors that the gradients
/// sum by `ε`, which costs no more than `ε` on each weight would.
pub(crate) fn sphere_slack(logit_bound: f64) -> f64 {
    UNIT_SLACK * (1.0 + 5.0 * logit_bound)
}

/// The [`rounding_allowance`] on the sphere, in `f64`. Dropped degrees return with factors up to the
/// degree, and either sign.
pub(crate) fn sphere_allowance(logit_bound: f64) -> f64 {
    32.0 * rounding_allowance(Precision::F64, logit_bound)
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
    /// At most the norm of every value that is not zero, and 0 if all are.
    pub least_value: f64,
}

impl Norms {
    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            query: self.query.max(other.query),
            key: self.key.max(other.key),
            value: self.value.max(other.value),
            value_entry: self.value_entry.max(other.value_entry),
            least_value: match [self.least_value, other.least_value] {
                [0.0, least] | [least, 0.0] => least,
                [own, other] => own.min(other),
            },
        }
    }

    /// The powers of two between the smallest value and the largest.
    pub(crate) fn value_octaves(&self) -> i32 {
        exponent(self.value_entry) - exponent(self.least_value)
    }

    pub(crate) fn logit_bound(&self, scale: f64) -> f64 {
        product([scale.abs(), self.query, self.key])
    }
}

/// The largest `2 (‖v_j − v̄‖ + a_i) + σ_i`, over `r`, as `a_i² + σ_i² = r²`: `2 + √5`, rounded up.
pub(crate) const WORST_ENTRY: f64 = 4.24;

/// What the bounds of one head depend on, besides the upstream gradients.
#[derive(Clone, Copy)]
pub(crate) struct Certificate {
    /// `η`, for the errors that are those of single weights. They see only how values differ.
    pub eta: f64,
    /// `ρ`, for rounding, which sees the values whole.
    pub rho: f64,
    /// `ν = max‖v_j‖`.
    pub value_norm: f64,
    /// `r / ν`.
    pub radius: f64,
}

impl Certificate {
    /// For `Σ_j Δγ_ij x_j`, over rows of this size, where no `|x_j|` exceeds the product of `factors`.
    pub(crate) fn of_rows(&self, rows: UpstreamSize, factors: [f64; 3]) -> f64 {
        self.sum([2.0, 1.0], rows, factors)
    }

    /// For `Σ_i Δγ_ij x_i`, given `Σ_i s_ij ‖g_i‖` and `Σ_i s_ij |h_i|`.
    pub(crate) fn of_columns(&self, columns: UpstreamSize, factors: [f64; 3]) -> f64 {
        self.sum([WORST_ENTRY, 2.0], columns, factors)
    }

    /// For `Σ_i Δs_ij g_i`, given the first of those.
    pub(crate) fn of_values(&self, column: f64) -> f64 {
        product([2.0 * (self.eta + self.rho), column])
    }

    fn sum(&self, [on_out, on_lse]: [f64; 2], size: UpstreamSize, [a, b, c]: [f64; 3]) -> f64 {
        let on_out = on_out * self.eta * self.radius + 5.0 * self.rho;
        let on_lse = on_lse * self.eta + 2.0 * self.rho;
        product([on_out, self.value_norm, size.out, a, b, c]) + product([on_lse, size.lse, a, b, c])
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

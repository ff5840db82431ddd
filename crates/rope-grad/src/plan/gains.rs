//! Powers of two that keep the kernels' numbers in range, whatever the size of the input.
//!
//! The kernels get `q′ = scale · log₂e · a q`, `k′ = b k` and `v′ = c v`. Values come near 1, and
//! `ab = 1` balances queries against keys, so that their monomials neither overflow nor vanish.
//! A row may see only small values, so where those lie far below the largest, `c` lifts them.
//! Logits too small to move a weight are enlarged, with `ab > 1`, as the gradients still need `q′` and `k′`.

use crate::Plan;
use crate::certificate::{Norms, UpstreamSize};
use crate::factor::{Factor, exponent};

/// `q′` and `k′` are at least about 2 to this power. Their product is far below rounding in `f64`.
const LEAST_EXPONENT: i32 = -40;

/// Values within so many powers of two of 1 leave `f32` room for the kernels' products and sums.
const VALUE_OCTAVES: i32 = 40;

/// Whether the smallest and the largest value are too far apart for any gain to fit both into `f32`.
pub(crate) fn values_need_double(norms: &Norms) -> bool {
    norms.value_octaves() > 2 * VALUE_OCTAVES
}

/// The power of two that the largest value is brought to.
fn lift(norms: &Norms, plan: &Plan) -> i32 {
    // A value is multiplied by the monomials of a point of norm about √R, and by 1 / denominator.
    let point = exponent(plan.logit_bound).max(0) / 2 + 2;
    let growth = plan.degree.map_or(point, |degree| {
        (degree as i32 + 1) * point + (3.0 * plan.logit_bound) as i32
    });
    let room = f64::MAX_EXP - VALUE_OCTAVES - growth;
    (norms.value_octaves() - VALUE_OCTAVES).min(room).max(0)
}

/// `a`, `b` and `c`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Gains {
    pub query: Factor,
    pub key: Factor,
    pub value: Factor,
}

impl Gains {
    /// `q′` and `k′` get about the same norm.
    pub(crate) fn balanced(scale: f64, norms: &Norms) -> Self {
        let query = exponent(scale) + exponent(norms.query);
        let key = exponent(norms.key);
        let half = (query + key).div_euclid(2);
        let [query_target, key_target] = if [scale, norms.query, norms.key].contains(&0.0) {
            [0; 2]
        } else if half < LEAST_EXPONENT {
            [LEAST_EXPONENT; 2]
        } else {
            [query + key - half, half]
        };
        Self {
            query: Factor::power_of_two(query_target - query),
            key: Factor::power_of_two(key_target - key),
            value: Factor::normalizer(norms.value_entry),
        }
    }

    /// These gains, with the smallest values lifted as far as they need and `plan` has room.
    pub(crate) fn lifted(self, norms: &Norms, plan: &Plan) -> Self {
        Self {
            value: self.value * Factor::power_of_two(lift(norms, plan)),
            ..self
        }
    }

    /// Unit keys stay as they are.
    pub(crate) fn for_unit_vectors(norms: &Norms) -> Self {
        Self {
            query: Factor::ONE,
            key: Factor::ONE,
            value: Factor::normalizer(norms.value_entry),
        }
    }

    /// Keys come near norm 1 too. The largest norm only grows, so their gain only ever shrinks.
    pub(crate) fn for_stream(scale: f64, norms: &Norms) -> Self {
        let balanced = Self::balanced(scale, norms);
        if norms.key == 0.0 {
            return balanced;
        }
        let key = Factor::normalizer(norms.key);
        Self {
            query: key.recip(),
            key,
            ..balanced
        }
    }
}

/// The gains of a backward pass: `g′ = upstream · g`, and `h′ = upstream · value · h`. The larger of
/// `h′` and `<g′, v′>` comes near 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BackwardGains {
    pub upstream: Factor,
    pub value: Factor,
}

impl BackwardGains {
    /// Where `h` outweighs the rest, the values give way, since `grad_v` needs `g` whatever `h` is.
    pub(crate) fn new(sizes: UpstreamSize, value_entry: f64, value: Factor) -> Self {
        if sizes.out == 0.0 || sizes.lse == 0.0 {
            return Self::keeping_values(sizes, value);
        }
        let upstream = Factor::normalizer(sizes.out);
        let for_lse = Factor::normalizer(sizes.lse) / upstream;
        let leads = value_entry == 0.0 || (for_lse / value).times(1.0) < 1.0;
        let value = if leads { for_lse } else { value };
        Self { upstream, value }
    }

    /// Shards share the gain of their values, so there `g` gives way.
    pub(crate) fn keeping_values(sizes: UpstreamSize, value: Factor) -> Self {
        let for_out = Factor::normalizer(sizes.out);
        let for_lse = Factor::normalizer(sizes.lse) / value;
        let leads = sizes.out == 0.0 || (for_lse / for_out).times(1.0) < 1.0;
        let upstream = if sizes.lse > 0.0 && leads {
            for_lse
        } else {
            for_out
        };
        Self { upstream, value }
    }
}

//! Powers of two that keep the kernels' numbers in range, whatever the size of the input.
//!
//! The kernels get `q′ = scale · log₂e · a q`, `k′ = b k` and `v′ = c v`. Values come near 1, and
//! `ab = 1` balances queries against keys, so that their monomials neither overflow nor vanish.
//! Logits too small to move a weight are enlarged, with `ab > 1`, as the gradients still need `q′` and `k′`.

use crate::certificate::{Norms, UpstreamSize};
use crate::factor::{Factor, exponent};

/// `q′` and `k′` are at least about 2 to this power. Their product is far below rounding in `f64`.
const LEAST_EXPONENT: i32 = -40;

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

    /// Unit keys stay as they are.
    pub(crate) fn for_unit_vectors(norms: &Norms) -> Self {
        Self {
            query: Factor::ONE,
            key: Factor::ONE,
            value: Factor::normalizer(norms.value_entry),
        }
    }

    /// Keys come near norm 1 too. The largest norms only grow, so old states only ever shrink.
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
pub(super) struct BackwardGains {
    pub upstream: Factor,
    pub value: Factor,
}

impl BackwardGains {
    /// Where `h` outweighs the rest, the values give way, since `grad_v` needs `g` whatever `h` is.
    pub(super) fn new(sizes: UpstreamSize, value_entry: f64, value: Factor) -> Self {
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
    pub(super) fn keeping_values(sizes: UpstreamSize, value: Factor) -> Self {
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

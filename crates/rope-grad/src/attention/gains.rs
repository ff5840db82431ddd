//! Powers of two that keep the kernels' numbers in range, whatever the size of the input.
//!
//! The kernels get `q′ = scale · log₂e · a q`, `k′ = b k` and `v′ = c v`. Values come near 1, and
//! `ab = 1` balances queries against keys, so that their monomials neither overflow nor vanish.
//! Logits too small to move a weight are enlarged, with `ab > 1`, as the gradients still need `q′` and `k′`.

use crate::certificate::Norms;
use crate::factor::{Factor, exponent};

/// `q′` and `k′` are at least about 2 to this power. Their product is far below rounding in `f64`.
const LEAST_EXPONENT: i32 = -40;

/// `a`, `b` and `c`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gains {
    pub query: Factor,
    pub key: Factor,
    pub value: Factor,
}

impl Gains {
    /// `q′` and `k′` get about the same norm.
    pub(super) fn balanced(scale: f64, norms: &Norms) -> Self {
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
    pub(super) fn for_unit_vectors(norms: &Norms) -> Self {
        Self {
            query: Factor::ONE,
            key: Factor::ONE,
            value: Factor::normalizer(norms.value_entry),
        }
    }

    /// Keys come near norm 1 too. The largest norms only grow, so old states only ever shrink.
    pub(super) fn for_stream(scale: f64, norms: &Norms) -> Self {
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

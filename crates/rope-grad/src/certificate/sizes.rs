//! What the bounds need to know of a head's data. These sizes are measured in `f64`, to nearest.

use serde::{Deserialize, Serialize};

use super::{Upper, gamma, product};
use crate::Precision;
use crate::factor::{Factor, exponent};

/// The largest norms of one head, after rotation. Stored streams hold these fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Norms {
    pub query: f64,
    pub key: f64,
    pub value: f64,
    /// The largest entry of any query, before it is rotated.
    pub query_entry: f64,
    /// Likewise of any key.
    pub key_entry: f64,
    /// The largest entry of any value.
    pub value_entry: f64,
    /// At most the norm of every value that is not zero, and 0 if all are.
    pub least_value: f64,
    pub extent: Extent,
}

/// How long a head's sequence is, and how large its own terms of the logits are. Stored streams hold these fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extent {
    /// The keys, hidden ones included.
    pub tokens: f64,
    #[serde(rename = "has_levels")]
    pub has_log_weights: bool,
    /// The largest size of the high part of a log-weight, and of a low part.
    #[serde(rename = "level_parts")]
    pub log_weight_parts: [f64; 2],
    /// The size of the whole decay.
    pub elapsed: f64,
    /// The largest size of a finite sink, if there are sinks.
    pub sink: Option<f64>,
    /// As in [`crate::Inputs::term_errors`].
    pub term_errors: [f64; 2],
    /// A thread was seen to flush subnormal numbers to zero, under which no bound is proved.
    pub is_flushed: bool,
}

impl Extent {
    fn join(self, other: Self) -> Self {
        Self {
            tokens: self.tokens + other.tokens,
            has_log_weights: self.has_log_weights || other.has_log_weights,
            log_weight_parts: [0, 1]
                .map(|part| self.log_weight_parts[part].max(other.log_weight_parts[part])),
            elapsed: (Upper::new(self.elapsed) + other.elapsed).get(),
            sink: self.sink.into_iter().chain(other.sink).reduce(f64::max),
            term_errors: [
                self.term_errors[0].max(other.term_errors[0]),
                (Upper::new(self.term_errors[1]) + other.term_errors[1]).get(),
            ],
            is_flushed: self.is_flushed || other.is_flushed,
        }
    }

    /// Whether this thread flushes subnormal inputs or results.
    pub(crate) fn flushes_here() -> bool {
        let subnormal = std::hint::black_box(std::hint::black_box(f32::MIN_POSITIVE) / 2.0);
        subnormal * 2.0 != f32::MIN_POSITIVE
    }
}

impl Norms {
    /// Those of two pieces of a sequence together.
    pub(crate) fn join(self, other: Self) -> Self {
        Self {
            query: self.query.max(other.query),
            key: self.key.max(other.key),
            value: self.value.max(other.value),
            query_entry: self.query_entry.max(other.query_entry),
            key_entry: self.key_entry.max(other.key_entry),
            value_entry: self.value_entry.max(other.value_entry),
            least_value: match [self.least_value, other.least_value] {
                [0.0, least] | [least, 0.0] => least,
                [own, other] => own.min(other),
            },
            extent: self.extent.join(other.extent),
        }
    }

    /// The powers of two between the smallest value and the largest.
    pub(crate) fn value_octaves(&self) -> i32 {
        exponent(self.value_entry) - exponent(self.least_value)
    }

    /// `R`, for queries and keys of this `width`. Each norm has `width / 2 + 3` roundings, and the
    /// default scale has two.
    pub(crate) fn logit_bound(&self, scale: f64, width: usize) -> f64 {
        let measuring = gamma((width + 8) as f64, Precision::F64);
        product([scale, self.query, self.key])
            .grown(measuring)
            .get()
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

    fn each(self, other: Self, combine: impl Fn(Upper, Upper) -> Upper) -> Self {
        let of = |own: f64, other: f64| combine(Upper::new(own), Upper::new(other)).get();
        Self {
            out: of(self.out, other.out),
            lse: of(self.lse, other.lse),
        }
    }

    pub(crate) fn max(self, other: Self) -> Self {
        self.each(other, Upper::max)
    }

    pub(crate) fn min(self, other: Self) -> Self {
        self.each(other, Upper::min)
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        self.each(other, |own, other| own + other)
    }

    pub(crate) fn times(self, factor: Upper) -> Self {
        self.each(self, |own, _| own * factor)
    }
}

/// What some queries hand to any one key under a polynomial.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Columns {
    /// The sizes of `g` and `h`, summed under a cap on each row's probabilities.
    pub capped: UpstreamSize,
    /// The same under `1 / α̃_i`, the probability of a logit of 0.
    pub flat: UpstreamSize,
}

impl Columns {
    pub(crate) const INFINITE: Self = Self {
        capped: UpstreamSize::INFINITE,
        flat: UpstreamSize::INFINITE,
    };

    pub(crate) fn from_entries([out, lse, flat_out, flat_lse]: [f64; 4]) -> Self {
        Self {
            capped: UpstreamSize { out, lse },
            flat: UpstreamSize {
                out: flat_out,
                lse: flat_lse,
            },
        }
    }

    pub(crate) fn entries(self) -> [f64; 4] {
        [
            self.capped.out,
            self.capped.lse,
            self.flat.out,
            self.flat.lse,
        ]
    }

    pub(crate) fn is_finite(self) -> bool {
        self.capped.is_finite() && self.flat.is_finite()
    }

    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            capped: self.capped.max(other.capped),
            flat: self.flat.max(other.flat),
        }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            capped: self.capped.plus(other.capped),
            flat: self.flat.plus(other.flat),
        }
    }
}

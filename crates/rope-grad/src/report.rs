//! What a call did, and what it promises.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use crate::certificate::{Bound, Extent, Upper};

use crate::{Error, Rope};

/// A way to compute attention.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Method {
    /// The quickest method that keeps the tolerance. Reports name the one that ran.
    #[default]
    Auto,
    /// Every pair of tokens: quadratic time and linear memory.
    Exact,
    /// A polynomial for `exp`, in linear time. It needs bounded logits and narrow heads.
    Polynomial,
    /// The polynomial as a sum of rescaled Toeplitz matrices, for the paper's general weights.
    Toeplitz,
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Exact => "exact",
            Self::Polynomial => "polynomial",
            Self::Toeplitz => "toeplitz",
        })
    }
}

impl FromStr for Method {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = [Self::Auto, Self::Exact, Self::Polynomial, Self::Toeplitz]
            .into_iter()
            .find(|method| method.to_string() == name);
        found.ok_or_else(|| {
            Error::Setting(format!(
                "the method must be auto, exact, polynomial or toeplitz, but is {name:?}"
            ))
        })
    }
}

/// The type in which the kernels compute. It can be wider than the input's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Precision {
    /// Single precision.
    F32,
    /// Double precision.
    F64,
}

impl Precision {
    pub(crate) fn of<T>() -> Self {
        if size_of::<T>() == 4 {
            Self::F32
        } else {
            Self::F64
        }
    }

    pub(crate) fn bytes(self) -> f64 {
        if self == Self::F32 { 4.0 } else { 8.0 }
    }

    /// The least positive number, which is the spacing of all subnormal ones.
    pub(crate) fn least_positive(self) -> f64 {
        if self == Self::F32 {
            f64::from(f32::from_bits(1))
        } else {
            f64::from_bits(1)
        }
    }

    pub(crate) fn unit_roundoff(self) -> f64 {
        if self == Self::F32 {
            f64::from(f32::EPSILON) / 2.0
        } else {
            f64::EPSILON / 2.0
        }
    }
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::F32 { "f32" } else { "f64" })
    }
}

/// The planner's choice for one head.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// The method; never [`Method::Auto`].
    pub method: Method,
    /// The type in which it computes.
    pub precision: Precision,
    /// Its matrix products take bf16 numbers, and only their sums are in `f32`. See
    /// [`crate::Attention::bf16_products`].
    pub bf16_products: bool,
    /// A bound on the size of every logit, without biases and gates. It can be below the input's own, as the
    /// planner may subtract one vector from all keys, which changes no result. If a few large tokens are
    /// computed exactly, the polynomial covers a smaller range, which `reason` gives.
    pub logit_bound: f64,
    /// The degree of the polynomial, if there is one.
    pub degree: Option<usize>,
    /// The number of the polynomial's features, which the time is proportional to: its monomials, or its Toeplitz terms.
    pub features: Option<usize>,
    /// The relative error of each attention weight before normalising: the polynomial's own, and the
    /// rounding of the forward pass. It is 0 for the exact method.
    pub relative_error: f64,
    /// A forced polynomial ran although rounding takes `relative_error` past the tolerance.
    #[doc(hidden)]
    #[serde(skip)]
    pub misses_tolerance: bool,
    /// The working memory that the memory limit applies to, in bytes for each thread.
    pub memory: usize,
    /// The share of the unmasked pairs of a query and a key that are computed. It is below 1 where gates let the exact method
    /// skip keys whose weights, all together, are below rounding.
    pub pairs_read: f64,
    /// The queries that were too large for the polynomial, and whose pairs are computed exactly. Each
    /// query head counts its own.
    pub queries_apart: usize,
    /// The keys that were too large for the polynomial, and whose pairs are computed exactly.
    pub keys_apart: usize,
    /// Why this method, in words for people. The wording may change.
    pub reason: String,
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in {}", self.method, self.precision)?;
        if self.bf16_products {
            write!(f, " with bf16 products")?;
        }
        if self.pairs_read < 1.0 {
            write!(f, " on {}% of the pairs", rounded(100.0 * self.pairs_read))?;
        }
        if self.queries_apart + self.keys_apart > 0 {
            write!(
                f,
                " with {} queries and {} keys set apart",
                self.queries_apart, self.keys_apart
            )?;
        }
        write!(f, ": {}", self.reason)
    }
}

/// The plans, settings and error bounds of one call.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// One plan for each key head, batch by batch. Where a key bias or a decay is given for each
    /// query head, one for each of those.
    pub plans: Vec<Plan>,
    /// The largest absolute error of each output by name, such as `out` or `grad_q`: that of the very
    /// array returned, against real arithmetic on the very input given, on every method.
    pub total_bounds: BTreeMap<&'static str, f64>,
    /// The part of that which a polynomial has, with the rounding inside it. It leaves out storing the
    /// result in its type, and is 0 for the exact method.
    pub error_bounds: BTreeMap<&'static str, f64>,
    /// The largest size of a finite entry of each output, to compare its bounds with.
    pub output_sizes: BTreeMap<&'static str, f64>,
    /// The factor on the logits.
    pub scale: f64,
    /// The rotation, with any rule that depends on the length resolved.
    pub rope: Option<Rope>,
}

impl Report {
    /// A report without outputs.
    pub(crate) fn new(plans: Vec<Plan>, scale: f64, rope: Option<Rope>) -> Self {
        Self {
            plans,
            total_bounds: BTreeMap::new(),
            error_bounds: BTreeMap::new(),
            output_sizes: BTreeMap::new(),
            scale,
            rope,
        }
    }

    /// Enters the output `name`, which is `stored` in that type. `size` is its largest entry, if known.
    pub(crate) fn enter(
        &mut self,
        name: &'static str,
        bound: Bound,
        size: Option<f64>,
        stored: Precision,
    ) {
        let bound = bound.unless_flushed(Extent::flushes_here());
        let largest = size.map_or(bound.ceiling + bound.total, Upper::new);
        let storing = storing_error(largest, stored.unit_roundoff(), stored.least_positive());
        // No entry is further from the truth than the two are from 0.
        let apart = size.map_or(Upper::INFINITE, |size| bound.ceiling + size);
        self.total_bounds
            .insert(name, (bound.total + storing).min(apart).get());
        self.error_bounds.insert(name, bound.approximate.get());
        self.output_sizes.extend(size.map(|size| (name, size)));
    }

    /// Takes over what `other` tells of its outputs.
    pub(crate) fn adopt_outputs(&mut self, other: &Self) {
        self.total_bounds.extend(&other.total_bounds);
        self.error_bounds.extend(&other.error_bounds);
        self.output_sizes.extend(&other.output_sizes);
    }

    /// Counts that a front adds up `terms` entries of the output `name`, or takes single ones, and stores the
    /// result. Each term gets the relative error `roundoff`. `least` and `largest` are the ends of the type's range.
    #[doc(hidden)]
    pub fn count_storing(
        &mut self,
        name: &str,
        terms: usize,
        roundoff: f64,
        [least, largest]: [f64; 2],
    ) {
        let (Some(total), Some(size)) = (
            self.total_bounds.get_mut(name),
            self.output_sizes.get_mut(name),
        ) else {
            return;
        };
        let terms = terms.max(1) as f64;
        let sum = Upper::new(*size) * terms;
        let storing = match sum.get() > largest {
            true => Upper::INFINITE,
            false => storing_error(sum, roundoff, least * terms),
        };
        *total = (Upper::new(*total) * terms + storing).get();
        *size = (*size * terms).min(f64::MAX);
        if let Some(approximate) = self.error_bounds.get_mut(name).filter(|_| terms > 1.0) {
            *approximate = (Upper::new(*approximate) * terms).get();
        }
    }

    /// The distinct methods that ran.
    pub fn methods(&self) -> Vec<Method> {
        let mut methods: Vec<_> = self.plans.iter().map(|plan| plan.method).collect();
        methods.sort();
        methods.dedup();
        methods
    }
}

/// Each output's total bound beside its size, and for each method the plan with the largest logits.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "total error bounds:")?;
        for (index, (name, bound)) in self.total_bounds.iter().enumerate() {
            write!(f, "{} {name} {bound:.1e}", if index > 0 { "," } else { "" })?;
            if let Some(size) = self.output_sizes.get(name) {
                write!(f, " of {size:.1e}")?;
            }
        }
        for method in self.methods() {
            let plans = self.plans.iter().filter(|plan| plan.method == method);
            if let Some(widest) = plans.max_by(|a, b| a.logit_bound.total_cmp(&b.logit_bound)) {
                write!(f, "\n{widest}")?;
            }
        }
        Ok(())
    }
}

/// Rounding entries of this `size`. Below the normal numbers, the last two steps may each round.
fn storing_error(size: Upper, roundoff: f64, least: f64) -> Upper {
    size * Upper::new(roundoff).odds() + least
}

/// At most three digits, for reasons.
pub(crate) fn rounded(value: f64) -> impl fmt::Display {
    fmt::from_fn(move |f| match value {
        0.0 | 100.0..1e6 => write!(f, "{value:.0}"),
        0.01..100.0 => write!(f, "{}", (100.0 * value).round() / 100.0),
        _ => write!(f, "{value:.1e}"),
    })
}

//! What a call did, and what it promises.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use ndarray::{ArrayView, Dimension};
use rayon::prelude::*;
use serde::Serialize;

use crate::planner::rounded;
use crate::{Error, Real, Rope};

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
    /// No logit that the kernels see is larger than this in size. Where the planner has centred the
    /// keys, that is the bound after centring. Biases and gates do not count.
    pub logit_bound: f64,
    /// The degree of the polynomial, if there is one.
    pub degree: Option<usize>,
    /// Its distinct monomials, or its Toeplitz terms.
    pub features: Option<usize>,
    /// The relative error of each attention weight before normalising: the polynomial's proved
    /// error, plus an allowance for rounding. It is 0 for the exact method.
    pub relative_error: f64,
    /// The working memory that the memory limit applies to, in bytes for each thread.
    pub memory: usize,
    /// The share of the visible pairs that count. It is below 1 where gates let the exact method
    /// skip keys whose weights, all together, are below rounding.
    pub pairs_read: f64,
    /// Why this method, in words for people. The wording may change.
    pub reason: String,
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in {}", self.method, self.precision)?;
        if self.pairs_read < 1.0 {
            write!(f, " on {}% of the pairs", rounded(100.0 * self.pairs_read))?;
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
    /// The largest absolute error of each output by name, such as `out` or `grad_q`. It is 0 for
    /// the exact method, whose error is ordinary rounding.
    pub error_bounds: BTreeMap<&'static str, f64>,
    /// The largest size of a finite entry of each output whose bound is not 0, to compare it with.
    pub output_sizes: BTreeMap<&'static str, f64>,
    /// The factor on the logits.
    pub scale: f64,
    /// The rotation, with any rule that depends on the length resolved.
    pub rope: Option<Rope>,
}

impl Report {
    /// Notes the size of the output `name`, if it has a bound to be compared with.
    pub(crate) fn measure<T: Real, D: Dimension>(
        &mut self,
        name: &'static str,
        output: ArrayView<'_, T, D>,
    ) {
        if self
            .error_bounds
            .get(name)
            .is_some_and(|&bound| bound > 0.0)
        {
            self.output_sizes.insert(name, largest_entry(output));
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

/// The largest size of a finite entry.
fn largest_entry<T: Real, D: Dimension>(array: ArrayView<'_, T, D>) -> f64 {
    let larger = |top: T, entry: &T| {
        let size = if entry.abs() < T::infinity() {
            entry.abs()
        } else {
            T::zero()
        };
        if size > top { size } else { top }
    };
    let Some(entries) = array.as_slice_memory_order() else {
        return array.fold(T::zero(), larger).widen();
    };
    let parts = entries.par_chunks(1 << 16).map(|part| {
        let (blocks, rest) = part.as_chunks::<16>();
        let mut tops = [T::zero(); 16];
        for block in blocks {
            tops = std::array::from_fn(|lane| larger(tops[lane], &block[lane]));
        }
        tops.iter().chain(rest).fold(T::zero(), larger).widen()
    });
    parts.reduce(|| 0.0, f64::max)
}

//! What may happen to a logit on its way to a weight, in this order: a cap, a bias, and dropout.

use std::f64::consts::{LN_2, LOG2_E};
use std::ops::Range;

use crate::simd::Bf16Unit;
use crate::{InstructionSet, Real};

/// The steps that only the exact method takes.
#[derive(Clone, Copy, Default)]
pub struct Scores<'a, T> {
    /// `x` becomes `c · tanh(x / c)`.
    pub cap: Option<T>,
    /// A term for each pair.
    pub bias: Option<Bias<'a, T>>,
    /// Weights that stay in the denominator, but carry no value.
    pub dropout: Option<Dropout<'a>>,
    /// Without it, products are taken in `T`.
    pub bf16: Option<&'a Bf16Products<T>>,
}

/// A request to round the operands of the matrix products to bf16. Sums stay in `f32`.
pub struct Bf16Products<T> {
    pub(crate) unit: Box<dyn Bf16Unit<T>>,
    pub(crate) query_factor: T,
    pub(crate) for_logits: bool,
    pub(crate) for_output: bool,
}

impl<T: Real> Bf16Products<T> {
    /// None unless `T` is `f32` and the `instructions` have such products. The queries are divided
    /// by `query_factor` before they are rounded. The logits and the forward pass's sum of values
    /// each keep products in `f32` unless they are asked for.
    pub fn new(
        instructions: InstructionSet,
        query_factor: T,
        [for_logits, for_output]: [bool; 2],
    ) -> Option<Self> {
        Some(Self {
            unit: T::bf16(instructions)?,
            query_factor,
            for_logits,
            for_output,
        })
    }
}

impl<T> Scores<'_, T> {
    pub(crate) fn is_plain(&self) -> bool {
        self.cap.is_none() && self.bias.is_none() && self.dropout.is_none()
    }
}

/// A matrix with one entry for each query and key, which need not exist as a whole.
pub trait PairReader<T>: Sync {
    /// Overwrites `block`, row after row.
    fn fill(&self, rows: Range<usize>, keys: Range<usize>, block: &mut [T]);
}

/// Gets queries, keys, and a block of terms for them, row after row.
pub type PairWriter<'a, T> = &'a (dyn Fn(Range<usize>, Range<usize>, &[T]) + Sync);

/// Natural logarithms of factors on the weights. They may be −∞, but neither +∞ nor NaN.
#[derive(Clone, Copy)]
pub struct Bias<'a, T> {
    /// The terms.
    pub terms: &'a dyn PairReader<T>,
    /// No `<q_i, k_j>` is larger.
    pub reach: T,
}

/// Masks often hold the lowest finite number, which `log₂e` would take to −∞. So a bias is
/// converted only up to this size, and the rest of it is added as it is.
pub(crate) fn bias_knee<T: Real>() -> T {
    T::max_value() * T::epsilon() * T::narrow(0.125)
}

/// A shift of a job with a [`Bias`], as a natural logarithm.
pub fn natural_shift<T: Real>(shift: f64) -> f64 {
    let knee = bias_knee::<T>().widen();
    if shift.abs() <= knee * LOG2_E {
        return shift * LN_2;
    }
    shift - (LOG2_E - 1.0) * knee.copysign(shift)
}

/// Whether a pair is kept follows from random words of its query and its key, in any order of work.
#[derive(Clone, Copy)]
pub struct Dropout<'a> {
    /// Two words for each query.
    pub queries: [&'a [u32]; 2],
    /// One for each key.
    pub keys: &'a [u32],
    /// The chance of being dropped, times 2³².
    pub threshold: u32,
}

impl Dropout<'_> {
    /// Two rounds of a multiplicative hash, each with a word of the query.
    #[inline(always)]
    pub(crate) fn keeps(&self, [first, second]: [u32; 2], key: u32) -> bool {
        let mixed = (first ^ key).wrapping_mul(0x9E37_79B1);
        let mixed = (mixed ^ (mixed >> 15)).wrapping_add(second);
        mixed.wrapping_mul(0x85EB_CA6B) >= self.threshold
    }
}

//! The options of a call, and the values that each may take.

use super::Half;
use crate::error::ensure;
use crate::limits::{DEFAULT_MEMORY, MAX_POSITION, SOFTCAPS, check_tolerance};
use crate::{Error, InstructionSet, Method, Progress, Rope};

/// How many keys before and after its own slot a query sees, if there is a limit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Window {
    pub left: Option<usize>,
    pub right: Option<usize>,
}

/// The options of softmax attention. They are checked when they are used.
#[derive(Clone, Debug)]
#[must_use]
pub struct Attention {
    pub(crate) rope: Option<Rope>,
    pub(crate) causal: bool,
    pub(crate) query_offset: i64,
    pub(crate) window: Window,
    pub(crate) return_lse: bool,
    pub(crate) scale: Option<f64>,
    pub(crate) softcap: Option<f64>,
    pub(crate) dropout_p: f64,
    pub(crate) dropout_seed: u64,
    pub(crate) tolerance: f64,
    pub(crate) logit_bound: Option<f64>,
    pub(crate) unit_vectors: bool,
    pub(crate) input_epsilon: f64,
    pub(crate) bf16_products: bool,
    pub(crate) half_results: Option<Half>,
    pub(crate) method: Method,
    pub(crate) forward_only: bool,
    pub(crate) loss_scaling: bool,
    pub(crate) memory_limit: usize,
    pub(crate) instructions: InstructionSet,
    pub(crate) progress: Progress,
}

impl Default for Attention {
    fn default() -> Self {
        Self {
            rope: None,
            causal: false,
            query_offset: 0,
            window: Window::default(),
            return_lse: false,
            scale: None,
            softcap: None,
            dropout_p: 0.0,
            dropout_seed: 0,
            tolerance: 1e-3,
            logit_bound: None,
            unit_vectors: false,
            input_epsilon: 0.0,
            bf16_products: true,
            half_results: None,
            method: Method::Auto,
            forward_only: false,
            loss_scaling: false,
            memory_limit: DEFAULT_MEMORY,
            instructions: InstructionSet::default(),
            progress: Progress::default(),
        }
    }
}

impl Attention {
    /// No rotation, not causal, scale `1/√d`, tolerance 10⁻³, and the quickest method.
    pub fn new() -> Self {
        Self::default()
    }

    /// Rotates queries and keys. Without it they count as rotated already.
    pub fn rope(self, rope: impl Into<Option<Rope>>) -> Self {
        Self {
            rope: rope.into(),
            ..self
        }
    }

    /// Lets query `i` see only the keys up to `query_offset + i`, whatever positions are given.
    pub fn causal(self, causal: bool) -> Self {
        Self { causal, ..self }
    }

    /// The number of keys before the first query, as with a KV cache. Query `i` then lines up with key
    /// `offset + i`, which is called its *slot*.
    pub fn query_offset(self, offset: usize) -> Self {
        self.signed_query_offset(offset.try_into().unwrap_or(i64::MAX))
    }

    /// As [`Self::query_offset`], but it may be negative. Use `nk − nq` to line up the last query with the
    /// last key when there are more queries than keys. See also [`crate::Inputs::query_offsets`].
    pub fn signed_query_offset(self, offset: i64) -> Self {
        Self {
            query_offset: offset,
            ..self
        }
    }

    /// Lets the query at `t = query_offset + i` see only the keys from `t − left` to `t + right`.
    /// `None` is no limit. Under a left limit the exact method runs, in time linear in the length.
    pub fn window_size(
        self,
        left: impl Into<Option<usize>>,
        right: impl Into<Option<usize>>,
    ) -> Self {
        let window = Window {
            left: left.into(),
            right: right.into(),
        };
        Self { window, ..self }
    }

    /// Adds each query's log-sum-exp to the results, as [`crate::Forward::lse`], and its bound to the report.
    pub fn return_lse(self, return_lse: bool) -> Self {
        Self { return_lse, ..self }
    }

    /// The factor on each `<q, k>`. `None` is `1/√d`.
    pub fn scale(self, scale: impl Into<Option<f64>>) -> Self {
        Self {
            scale: scale.into(),
            ..self
        }
    }

    /// Turns each scaled logit `x` into `cap · tanh(x / cap)`, before any bias. The exact method runs.
    /// As in FlashAttention, 0 is no cap.
    pub fn softcap(self, cap: impl Into<Option<f64>>) -> Self {
        Self {
            softcap: cap.into().filter(|&cap| cap != 0.0),
            ..self
        }
    }

    /// Drops each weight with the chance `p`, after the softmax, and divides the others by `1 − p`.
    /// Unless `p` is 0, the exact method runs.
    ///
    /// Which are dropped depends only on `seed`, the entry of the batch, the query head, the query's
    /// slot and the key's index. Give each step of training a new seed, and both its passes the same.
    pub fn dropout_p(self, p: f64, seed: u64) -> Self {
        Self {
            dropout_p: p,
            dropout_seed: seed,
            ..self
        }
    }

    /// The relative error allowed in each weight `exp(logit)`, at least 0 and below 1. Entries of
    /// the output are then within `tolerance / (1 − tolerance) · max|v|`, and closer if values are alike.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// Promises that `|scale| · max‖q‖ · max‖k‖` is at most `bound` in every head, after rotation.
    ///
    /// The plan then depends on shapes, options, segments and gates alone, so later queries, keys and
    /// values cannot change a bit of earlier causal rows. Input that breaks the promise is an error.
    pub fn logit_bound(self, bound: impl Into<Option<f64>>) -> Self {
        Self {
            logit_bound: bound.into(),
            ..self
        }
    }

    /// Lets the plan under a stated logit bound rely on queries and keys being unit vectors, which
    /// need fewer features. Without a stated bound, the planner looks for them anyway.
    ///
    /// Norms are checked. A head in which one is neither 0 nor within 10⁻⁶ of 1 gets the ordinary
    /// plan, so such a token can change the bits of earlier rows. Streams and shards keep the ordinary plan.
    ///
    /// With `f32` input it also lets the pairs near the causal diagonal be computed in `f32`. That widens
    /// the bounds a little if the values lie far from 0.
    pub fn unit_vectors(self, unit_vectors: bool) -> Self {
        Self {
            unit_vectors,
            ..self
        }
    }

    /// The machine epsilon of a narrower type that queries and keys were once stored in, such as
    /// 2⁻⁷ for bf16. A unit vector of that type is not exactly unit, and the logit bound allows for it.
    pub fn input_epsilon(self, epsilon: f64) -> Self {
        Self {
            input_epsilon: epsilon,
            ..self
        }
    }

    /// Lets the exact method multiply in bf16, with sums in `f32`, where queries, keys and values are
    /// all bf16 and the processor has such products. That is the default. It saves time,
    /// and rounds weights and their gradients to bf16, which [`crate::Report::total_bounds`] count.
    pub fn bf16_products(self, allowed: bool) -> Self {
        Self {
            bf16_products: allowed,
            ..self
        }
    }

    /// For fronts that would round the results to this type. If queries, keys and values have it,
    /// a whole call may write [`crate::Forward::half_out`] and [`crate::Gradients::halves`]. That
    /// last rounding stays for the front to count.
    #[doc(hidden)]
    pub fn half_results(self, half_results: Option<Half>) -> Self {
        Self {
            half_results,
            ..self
        }
    }

    /// Forces a method; the default is [`Method::Auto`]. If it cannot keep the tolerance, calls return an error.
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// Tells the planner that no backward pass will follow. That favours the polynomial, and gives
    /// a few queries, as in decoding, a kernel that reads the keys and values just once.
    pub fn forward_only(self, forward_only: bool) -> Self {
        Self {
            forward_only,
            ..self
        }
    }

    /// For training that skips a step whose gradients are not finite. Where `grad_out` is not, or a
    /// gradient overflows, that key head's gradients are NaN and their bounds infinite, with no error.
    #[doc(hidden)]
    pub fn loss_scaling(self, loss_scaling: bool) -> Self {
        Self {
            loss_scaling,
            ..self
        }
    }

    /// The memory that a polynomial's states may take, in bytes for each thread. The default is 1 GiB.
    pub fn memory_limit(self, bytes: usize) -> Self {
        Self {
            memory_limit: bytes,
            ..self
        }
    }

    /// Picks the SIMD instructions. By default they are the widest that the processor has.
    pub fn instructions(self, instructions: InstructionSet) -> Self {
        Self {
            instructions,
            ..self
        }
    }

    /// Counts the work on `progress`, which can also cancel it.
    pub fn progress(self, progress: Progress) -> Self {
        Self { progress, ..self }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        check_tolerance(self.tolerance)?;
        let scale = self.scale.unwrap_or(1.0);
        let bound = self.logit_bound.unwrap_or(0.0);
        let epsilon = self.input_epsilon;
        ensure!(
            scale.is_finite(),
            Setting,
            "the scale must be finite, but is {scale}"
        );
        ensure!(
            bound >= 0.0 && bound.is_finite(),
            Setting,
            "the logit bound must be finite and at least 0, but is {bound}"
        );
        ensure!(
            (0.0..=0.25).contains(&epsilon),
            Setting,
            "the input epsilon must lie between 0 and 0.25, but is {epsilon}"
        );
        let cap = self.softcap.unwrap_or(1.0);
        ensure!(
            SOFTCAPS.contains(&cap),
            Setting,
            "softcap must be 0 or lie between 1e-10 and 1e30, but is {cap}"
        );
        ensure!(
            (0.0..=1.0).contains(&self.dropout_p),
            Setting,
            "dropout_p must lie between 0 and 1, but is {}",
            self.dropout_p
        );
        ensure!(
            self.query_offset.unsigned_abs() <= MAX_POSITION,
            TooLarge,
            "the query offset is {}; the limit is ±2^52",
            self.query_offset
        );
        Ok(())
    }

    /// The factor on the logits of heads of this width.
    pub(crate) fn scale_for(&self, width: usize) -> f64 {
        self.scale.unwrap_or((width as f64).sqrt().recip())
    }

    /// The factor on the weights that dropout keeps.
    pub(crate) fn dropout_gain(&self) -> f64 {
        if self.dropout_p < 1.0 {
            (1.0 - self.dropout_p).recip()
        } else {
            0.0
        }
    }

    /// The stated bound, widened for the rounding of queries and keys.
    pub(crate) fn widened_logit_bound(&self) -> Option<f64> {
        let slack = (4.0 * self.input_epsilon).max(16.0 * f64::from(f32::EPSILON));
        self.logit_bound.map(|bound| bound * (1.0 + slack))
    }
}

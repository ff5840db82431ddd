//! The sizes of the layer.

use candle_core::{Result, bail};
use rope_grad::LongSizes;

/// The arguments of PyTorch's `LongAttention`, with the same names and defaults. Change fields as needed.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct LongConfig {
    /// The width of input and output.
    pub embed_dim: usize,
    /// The exact heads, which see a window. There may be none.
    pub local_heads: usize,
    /// Their width, at least 2.
    pub local_dim: usize,
    /// The tokens that a causal local head sees, its own included.
    pub window: usize,
    /// The base of the local heads' rotation.
    pub rope_theta: f64,
    /// The heads that see all tokens through the polynomial. There may be none.
    pub global_heads: usize,
    /// The width of their queries and keys. Their cost grows quickly with it.
    pub global_key_dim: usize,
    /// The width of their values.
    pub global_value_dim: usize,
    /// The largest size of their logits. Their cost grows quickly with it.
    pub logit_bound: f64,
    /// The polynomial's tolerance.
    pub tolerance: f64,
    /// If false, all heads look to both sides, and local ones have a bias for each lag in place of a gate.
    pub causal: bool,
    pub(super) starts_for_recall: bool,
}

impl LongConfig {
    /// Every 32 channels have three local heads and two global ones.
    pub fn new(embed_dim: usize) -> Self {
        Self {
            embed_dim,
            local_heads: (embed_dim.saturating_mul(3) / 32).max(1),
            local_dim: 12,
            window: 256,
            rope_theta: 1e4,
            global_heads: (embed_dim / 16).max(1),
            global_key_dim: 4,
            global_value_dim: 8,
            logit_bound: 4.0,
            tolerance: 1e-3,
            causal: true,
            starts_for_recall: false,
        }
    }

    /// The sizes and first weights that suit learning to recall from far back.
    pub fn for_recall(embed_dim: usize) -> Self {
        Self {
            global_heads: (embed_dim / 8).max(24),
            global_key_dim: 3,
            global_value_dim: 3,
            logit_bound: 8.0,
            starts_for_recall: true,
            ..Self::new(embed_dim)
        }
    }

    pub(super) fn sizes(&self) -> LongSizes {
        LongSizes {
            local_heads: self.local_heads,
            local_dim: self.local_dim,
            global_heads: self.global_heads,
            global_key_dim: self.global_key_dim,
            global_value_dim: self.global_value_dim,
        }
    }

    /// As [`LongSizes::columns`], but an encoder has no gates.
    pub(super) fn columns(&self) -> [usize; 8] {
        let mut columns = self.sizes().columns();
        columns[3] *= usize::from(self.causal);
        columns
    }

    pub(super) fn check(&self) -> Result<()> {
        const WIDEST: usize = 1 << 14;
        for (name, size, allowed) in [
            ("embed_dim", self.embed_dim, 1..=1 << 20),
            ("local_heads", self.local_heads, 0..=WIDEST),
            ("local_dim", self.local_dim, 2..=WIDEST),
            ("window", self.window, 1..=1 << 30),
            ("global_heads", self.global_heads, 0..=WIDEST),
            ("global_key_dim", self.global_key_dim, 1..=WIDEST),
            ("global_value_dim", self.global_value_dim, 1..=WIDEST),
        ] {
            if !allowed.contains(&size) {
                bail!("{name} must lie in {allowed:?}, but is {size}");
            }
        }
        if self.local_heads + self.global_heads == 0 {
            bail!("local_heads and global_heads are both 0");
        }
        if !(self.logit_bound > 0.0 && self.logit_bound.is_finite()) {
            bail!(
                "logit_bound must be positive and finite, but is {}",
                self.logit_bound
            );
        }
        if !(self.tolerance > 0.0 && self.tolerance < 1.0) {
            bail!(
                "tolerance must lie between 0 and 1, but is {}",
                self.tolerance
            );
        }
        Ok(())
    }
}

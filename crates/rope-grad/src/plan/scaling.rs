//! The scaling under which the kernels see a head, and its inverse.
//!
//! With the centre `m` and the channel scale `t` of [`Conditioning`], and the [`Gains`] `a`, `b` and `c`:
//!
//! ```text
//! q′ = scale · log₂e · a · t ∘ R q      k′ = b (R k − m) / t      v′ = c v
//! ```
//!
//! So every logit of row `i` is too small by `scale · <R q_i, m>`. A softmax does not see that, but
//! whatever reads the logits themselves must add it back, as the log-sum-exp does.

use std::f64::consts::{LN_2, LOG2_E};
use std::ops::Range;

use super::request::Radii;
use crate::Real;
use crate::certificate::{Norms, Upper};
use crate::factor::Factor;
use crate::pack::arithmetic::{Affine, dot};
use crate::pack::rows::{BlockReader, Order, Packer, Rows};
use crate::plan::conditioning::Conditioning;
use crate::plan::gains::Gains;
use crate::rope::{Rotation, Rotator};

#[derive(Clone, Debug)]
pub(crate) struct HeadScaling {
    pub gains: Gains,
    pub(crate) scale: f64,
    pub(crate) conditioning: Option<Conditioning>,
    /// The norms that the plan needs of `q′` and `k′`, if it does.
    pub(crate) radii: Option<Radii>,
}

impl HeadScaling {
    fn channel_scaling(&self) -> Affine {
        (self.conditioning.as_ref()).map_or(Affine::IDENTITY, Conditioning::for_queries)
    }

    pub(crate) fn centre(&self) -> Option<&[f64]> {
        Some(&self.conditioning.as_ref()?.centre)
    }

    fn query_gain(&self) -> Factor {
        Factor::new(self.scale) * Factor::new(LOG2_E) * self.gains.query
    }

    /// What `q′` has been multiplied by besides a power of two.
    pub(crate) fn query_factor(&self) -> f64 {
        match self.scale {
            0.0 => 1.0,
            scale => Factor::normalizer(scale).times(scale) * LOG2_E,
        }
    }

    /// The largest `‖q′‖` of a head with these norms.
    pub(crate) fn largest_query(&self, norms: &Norms) -> f64 {
        let norms = self
            .conditioning
            .as_ref()
            .map_or(norms, |found| &found.norms);
        self.query_gain().times(norms.query).abs()
    }

    /// The least and the largest channel scale.
    fn channel_scale_range(&self) -> [f64; 2] {
        let Some(Conditioning { channel_scales, .. }) = &self.conditioning else {
            return [1.0; 2];
        };
        [f64::min, f64::max]
            .map(|pick| channel_scales.iter().copied().fold(channel_scales[0], pick))
    }

    /// If keys are centred, at least the norms of the centre and of each key less the centre.
    pub(crate) fn centred_key(&self, norms: &Norms) -> Option<Upper> {
        let [_, largest] = self.channel_scale_range();
        let centred = Upper::new(self.conditioning.as_ref()?.norms.key) * largest;
        Some(
            centred
                .min(Upper::new(norms.key) * 2.0)
                .max(Upper::new(norms.key)),
        )
    }

    /// How much the way back enlarges what underflows in the kernels, beside the largest query and key.
    pub(crate) fn exposure(&self, norms: &Norms) -> Upper {
        let [least, largest] = self.channel_scale_range();
        let query = self.query_gain().times(norms.query_entry).abs();
        let key = self.gains.key.times(norms.key_entry);
        let over = |channel_scales: Upper, size: f64| {
            if size > 0.0 {
                channel_scales.over(size)
            } else {
                Upper::ZERO
            }
        };
        over(Upper::ONE.over(least), query)
            .max(over(Upper::new(largest), key))
            .max(Upper::ONE)
    }

    pub(crate) fn queries<'a, T: Real>(&self, q: Rows<'a, T>) -> Packer<'a, T> {
        (q.mapped(self.channel_scaling().times(self.query_gain())))
            .on_sphere(self.radii.map(|radii| radii.query))
    }

    pub(crate) fn keys<'a, T: Real>(&self, k: Rows<'a, T>) -> Packer<'a, T> {
        let affine = (self.conditioning.as_ref()).map_or(Affine::IDENTITY, Conditioning::for_keys);
        (k.mapped(affine.times(self.gains.key))).on_sphere(self.radii.map(|radii| radii.key))
    }

    pub(crate) fn values<'a, T: Real>(&self, v: Rows<'a, T>) -> Packer<'a, T> {
        v.mapped(Affine::uniform(self.gains.value))
    }

    /// Adds to one number for each of `rows` what centring took from that row's logits.
    pub(crate) fn restore_logits<T: Real>(
        &self,
        queries: &mut BlockReader<'_, T>,
        rows: Range<usize>,
        logits: &mut [f64],
    ) {
        if let Some(centre) = self.centre() {
            let queries = queries.read(rows, &Affine::IDENTITY);
            for (logit, query) in logits.iter_mut().zip(queries.chunks_exact(centre.len())) {
                *logit += self.scale * dot(query, centre);
            }
        }
    }

    // In these three, `upstream` is the gain that `grad_out` was given.

    /// The centre comes back into `grad_q` as `scale · m · Σ_j γ_ij`.
    pub(crate) fn unscale_queries(&self, upstream: Factor) -> Unscale {
        let gain = Factor::new(self.scale) / self.gains.key / (upstream * self.gains.value);
        let mut centre = self.centre().unwrap_or_default().to_vec();
        self.gains.key.apply(&mut centre);
        Unscale {
            affine: self.channel_scaling().times(gain),
            centre,
        }
    }

    pub(crate) fn unscale_keys(&self, upstream: Factor) -> Unscale {
        let gain = Factor::new(LN_2) / self.gains.query / (upstream * self.gains.value);
        Unscale::new(self.channel_scaling().with_inverse_scales().times(gain))
    }

    pub(crate) fn unscale_values(upstream: Factor) -> Unscale {
        Unscale::new(Affine::uniform(upstream.recip()))
    }
}

/// Takes the kernels' sums to a gradient with respect to the caller's tensor.
pub(crate) struct Unscale {
    affine: Affine,
    /// At the size of `k′`, or empty.
    centre: Vec<f64>,
}

impl Unscale {
    fn new(affine: Affine) -> Self {
        let centre = Vec::new();
        Self { affine, centre }
    }

    pub(crate) fn unscaler<'a>(&'a self, order: Order<'a>) -> Unscaler<'a> {
        Unscaler {
            unscale: self,
            rotator: order.rotation.map(Rotation::rotator),
            order,
        }
    }
}

/// One thread on a [`Unscale`].
pub(crate) struct Unscaler<'a> {
    unscale: &'a Unscale,
    order: Order<'a>,
    rotator: Option<Rotator<'a>>,
}

impl Unscaler<'_> {
    /// Maps `block`, which holds `rows`. `row_sums` are the kernels' `Σ_j γ_ij`; none stand for zeros.
    pub(crate) fn map(&mut self, rows: Range<usize>, block: &mut [f64], row_sums: &[f64]) {
        let Unscale { affine, centre } = self.unscale;
        let width = block.len() / rows.len();
        self.order.instructions.vectorize(
            #[inline(always)]
            || {
                affine.apply_to_channels(block);
                for (row, sum) in block.chunks_exact_mut(width).zip(row_sums) {
                    (row.iter_mut().zip(centre)).for_each(|(entry, centre)| *entry += sum * centre);
                }
                if let Some(rotator) = &mut self.rotator {
                    self.order.rotate(rotator, rows, block, -1.0);
                }
                affine.gain.apply(block);
            },
        );
    }
}

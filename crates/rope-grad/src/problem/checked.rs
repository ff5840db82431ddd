//! The one check of a call's options and shapes.

use ndarray::{ArrayView3, Ix3};

use crate::attention::{Half, Heads, Stored, View};
use crate::error::ensure;
use crate::terms::{Mode, Terms};
use crate::{Attention, Error, Inputs, Real, Saved};

/// Options and inputs that agree. No entry has been read, so a call can reserve its results, and fail early.
#[derive(Clone)]
pub(crate) struct Checked<'a, T> {
    pub options: &'a Attention,
    pub inputs: Inputs<'a, T>,
    pub heads: Heads,
    /// The half type that results may be written in.
    pub half_results: Option<Half>,
}

/// The gradients of the results, in their shapes. An absent one is zero.
#[derive(Clone, Copy)]
pub(crate) struct Incoming<'a, T> {
    pub(super) out: Stored<'a, T>,
    pub(super) lse: Option<View<'a, T, Ix3>>,
}

impl<'a, T: Real> Checked<'a, T> {
    pub(crate) fn new(options: &'a Attention, inputs: &Inputs<'a, T>) -> Result<Self, Error> {
        options.check()?;
        let heads = inputs.check_shapes(options.query_offset)?;
        let [width, _] = heads.widths;
        let rotary_dim = options.rope.as_ref().map_or(0, |rope| rope.rotary_dim());
        ensure!(
            rotary_dim <= width,
            Shape,
            "the rotary width {rotary_dim} exceeds the head's width {width}"
        );
        ensure!(
            options.causal || inputs.log_decay.is_none(),
            Setting,
            "log_decay needs causal attention"
        );
        Ok(Self {
            options,
            inputs: inputs.clone(),
            heads,
            half_results: options
                .half_results
                .filter(|&half| inputs.half() == Some(half)),
        })
    }

    /// For a call that is one piece of a longer sequence: a push of a stream, or a shard.
    pub(crate) fn piece(
        options: &'a Attention,
        inputs: &Inputs<'a, T>,
        mode: Mode,
    ) -> Result<Self, Error> {
        Terms::new(options, inputs, options.window).check(mode)?;
        let checked = Self::new(options, inputs)?;
        ensure!(
            inputs.queries() == inputs.keys(),
            Shape,
            "a part of a sequence needs one key for each query, but has {} queries and {} keys",
            inputs.queries(),
            inputs.keys()
        );
        Ok(Self {
            half_results: None,
            ..checked
        })
    }

    /// The same call with its mask in the cheapest form. This reads the mask.
    pub(crate) fn narrowed(mut self) -> Self {
        self.inputs.narrow_mask();
        self.heads.copies = self.inputs.copies();
        self
    }

    /// Checks what a backward pass of this call gets besides.
    pub(crate) fn incoming<'g>(
        &self,
        saved: Option<&Saved<'_, T>>,
        out: impl Into<Stored<'g, T>>,
        lse: Option<ArrayView3<'g, T>>,
    ) -> Result<Incoming<'g, T>, Error> {
        let out_shape @ [batch, heads, queries, _] = self.inputs.out_shape();
        let check = |name: &str, shape: &[usize], expected: &[usize]| {
            ensure!(
                shape == expected,
                Shape,
                "{name} must have shape {expected:?}, but has {shape:?}"
            );
            Ok(())
        };
        if let Some(Saved { out, normalizers }) = saved {
            check("out", &out.shape(), &out_shape)?;
            check(
                "normalizers",
                normalizers.shape(),
                &[batch, heads, queries, 2],
            )?;
        }
        let out = out.into();
        check("grad_out", &out.shape(), &out_shape)?;
        if let Some(lse) = lse {
            check("grad_lse", lse.shape(), &[batch, heads, queries])?;
        }
        Ok(Incoming { out, lse })
    }
}

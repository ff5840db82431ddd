//! Attention over a sequence that one call sees all of.

use ndarray::{Array4, ArrayView3, ArrayView4};

use crate::engine::backward::GradientSpace;
use crate::engine::call::{Call, check};
use crate::engine::few;
use crate::engine::forward::ForwardSpace;
use crate::engine::head::Part;
use crate::engine::upstream::{Incoming, Upstream};
use crate::error::ensure;
use crate::{Attention, Error, Forward, Gradients, Inputs, Real, Saved};

/// The forward pass's part of the progress of both.
const FORWARD_SHARE: f64 = 0.25;

fn one_part<'a>(_: usize) -> Vec<Part<'a>> {
    vec![Part::whole()]
}

impl Attention {
    /// Checks options and shapes as a call would. It reads no entry, so the views may be broadcast.
    ///
    /// # Errors
    /// If an option is invalid, shapes disagree, or a size is past a limit.
    #[doc(hidden)]
    pub fn check_shapes<T: Real>(
        &self,
        inputs: &Inputs<'_, T>,
        grad_out: Option<ArrayView4<'_, T>>,
        grad_lse: Option<ArrayView3<'_, T>>,
    ) -> Result<(), Error> {
        match grad_out {
            Some(grad_out) => Incoming::new(self, inputs, None, grad_out, grad_lse).map(drop),
            None => check(self, inputs).map(drop),
        }
    }

    /// Computes attention.
    ///
    /// # Errors
    /// If shapes disagree, an input is not finite, the logit bound is broken, a forced method is out
    /// of reach, or memory runs out. All heads are checked before any is computed.
    pub fn forward<T: Real>(&self, inputs: &Inputs<'_, T>) -> Result<Forward<T>, Error> {
        let space = ForwardSpace::new(self, inputs)?;
        let call = Call::new(self, &inputs.narrowed(), 0)?;
        if few::suits(self, &call.inputs)
            && let Some(forward) = call.forward_few(&few::on_this_pool)?
        {
            return Ok(forward);
        }
        call.forward(&call.plan_heads()?, &one_part, space)
    }

    /// [`Self::forward`] without rayon. Where there is much work, `crew` gets to run it on several
    /// threads at once. None unless there are few queries.
    ///
    /// # Errors
    /// As for [`Self::forward`].
    #[doc(hidden)]
    pub fn forward_few<T: Real>(
        &self,
        inputs: &Inputs<'_, T>,
        crew: few::Crew<'_>,
    ) -> Result<Option<Forward<T>>, Error> {
        check(self, inputs)?;
        let inputs = inputs.narrowed();
        if !few::suits(self, &inputs) {
            return Ok(None);
        }
        Call::new(self, &inputs, 0)?.forward_few(crew)
    }

    /// Computes the gradients, given `grad_out`, the gradient with respect to the output.
    ///
    /// `forward` must come from the same inputs and options.
    ///
    /// # Errors
    /// As for [`Self::forward`], or if `grad_out` is not finite or not shaped like the output.
    pub fn backward<'a, T: Real>(
        &self,
        inputs: &Inputs<'_, T>,
        forward: impl Into<Saved<'a, T>>,
        grad_out: ArrayView4<'_, T>,
    ) -> Result<Gradients<T>, Error> {
        self.backward_with_lse(inputs, forward, grad_out, None)
    }

    /// As [`Self::backward`], for a loss that may depend on [`Forward::lse`] too. `grad_lse` is
    /// shaped like that, and is not read for queries that see no key.
    ///
    /// # Errors
    /// As for [`Self::backward`], for both gradients.
    pub fn backward_with_lse<'a, T: Real>(
        &self,
        inputs: &Inputs<'_, T>,
        forward: impl Into<Saved<'a, T>>,
        grad_out: ArrayView4<'_, T>,
        grad_lse: Option<ArrayView3<'_, T>>,
    ) -> Result<Gradients<T>, Error> {
        let saved = forward.into();
        let incoming = Incoming::new(self, inputs, Some(&saved), grad_out, grad_lse)?;
        let inputs = &inputs.narrowed();
        let space = GradientSpace::new(inputs)?;
        let call = Call::new(self, inputs, 0)?;
        let upstream = Upstream::new(&call, saved, incoming, incoming.sizes(&call)?)?;
        call.backward(&call.plan_heads()?, &one_part, &upstream, space)
    }

    /// Both passes in one call, for a `grad_out` that is known in advance. It is checked first.
    ///
    /// # Errors
    /// As for [`Self::backward`], or under [`Self::return_lse`], for which the result has no room.
    pub fn forward_backward<T: Real>(
        &self,
        inputs: &Inputs<'_, T>,
        grad_out: ArrayView4<'_, T>,
    ) -> Result<(Array4<T>, Gradients<T>), Error> {
        ensure!(
            !self.return_lse,
            Setting,
            "return_lse needs forward_backward_with_lse"
        );
        let (forward, gradients) = self.forward_backward_with_lse(inputs, grad_out, None)?;
        Ok((forward.out, gradients))
    }

    /// [`Self::forward`] and [`Self::backward_with_lse`] in one call.
    ///
    /// # Errors
    /// As for those.
    pub fn forward_backward_with_lse<T: Real>(
        &self,
        inputs: &Inputs<'_, T>,
        grad_out: ArrayView4<'_, T>,
        grad_lse: Option<ArrayView3<'_, T>>,
    ) -> Result<(Forward<T>, Gradients<T>), Error> {
        let incoming = Incoming::new(self, inputs, None, grad_out, grad_lse)?;
        let forward_space = ForwardSpace::new(self, inputs)?;
        let inputs = &inputs.narrowed();
        let gradient_space = GradientSpace::new(inputs)?;
        let mut call = Call::new(self, inputs, 0)?;
        let sizes = incoming.sizes(&call)?;
        let plans = call.plan_heads()?;
        call.progress = self.progress.part(FORWARD_SHARE);
        let forward = call.forward(&plans, &one_part, forward_space)?;
        call.progress = self.progress.part(1.0 - FORWARD_SHARE);
        let upstream = Upstream::new(&call, (&forward).into(), incoming, sizes)?;
        let mut gradients = call.backward(&plans, &one_part, &upstream, gradient_space)?;
        gradients.report.adopt_outputs(&forward.report);
        Ok((forward, gradients))
    }
}

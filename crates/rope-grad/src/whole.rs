//! Attention over a sequence that one call sees all of.

use ndarray::{Array4, ArrayView3, ArrayView4};

use crate::error::ensure;
use crate::plan::{self, Demand, whole_head};
use crate::problem::upstream::Upstream;
use crate::problem::{Checked, Problem};
use crate::run::{self, ForwardSpace, GradientSpace};
use crate::{Attention, Error, Executor, Forward, Gradients, Inputs, Real, Saved, Stored};

/// The forward pass's part of the progress of both.
const FORWARD_SHARE: f64 = 0.25;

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
        let checked = Checked::new(self, inputs)?;
        grad_out.map_or(Ok(()), |grad_out| {
            checked.incoming(None, grad_out, grad_lse).map(drop)
        })
    }

    /// Computes attention.
    ///
    /// # Errors
    /// If shapes disagree, an input is not finite, the logit bound is broken, a forced method is out
    /// of reach, or memory runs out. All heads are checked before any is computed.
    pub fn forward<T: Real>(&self, inputs: &Inputs<'_, T>) -> Result<Forward<T>, Error> {
        Demand::of(self, inputs).on_rayon(|executor| self.forward_on(executor, inputs))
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
        Demand::of(self, inputs).on_rayon(|executor| {
            self.backward_on(executor, inputs, saved, grad_out.into(), grad_lse)
        })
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
        Demand::of(self, inputs)
            .on_rayon(|executor| self.forward_backward_on(executor, inputs, grad_out, grad_lse))
    }
}

/// The passes on the threads that are passed in. Each checks, reserves its results, plans and runs.
#[doc(hidden)]
impl Attention {
    #[inline(never)]
    pub fn forward_on<T: Real>(
        &self,
        executor: &dyn Executor,
        inputs: &Inputs<'_, T>,
    ) -> Result<Forward<T>, Error> {
        let checked = Checked::new(self, inputs)?;
        let mut space = ForwardSpace::new(&checked)?;
        let problem = Problem::new(checked.clone().narrowed(), 0, executor)?;
        if let Some(tasks) = plan::by_shape(&problem) {
            match run::decode(&problem, tasks, space)? {
                Some(forward) => return Ok(forward),
                None => space = ForwardSpace::new(&checked)?,
            }
        }
        run::forward(&problem, &plan::by_data(&problem)?, &whole_head, space)
    }

    #[inline(never)]
    pub fn backward_on<T: Real>(
        &self,
        executor: &dyn Executor,
        inputs: &Inputs<'_, T>,
        saved: Saved<'_, T>,
        grad_out: Stored<'_, T>,
        grad_lse: Option<ArrayView3<'_, T>>,
    ) -> Result<Gradients<T>, Error> {
        let checked = Checked::new(self, inputs)?;
        let incoming = checked.incoming(Some(&saved), grad_out, grad_lse)?;
        let checked = checked.narrowed();
        let space = GradientSpace::new(&checked)?;
        let problem = Problem::new(checked, 0, executor)?;
        let upstream = Upstream::new(&problem, saved, incoming, incoming.sizes(&problem)?)?;
        run::backward(
            &problem,
            &mut plan::by_data(&problem)?,
            &whole_head,
            &upstream,
            space,
        )
    }

    #[inline(never)]
    pub fn forward_backward_on<T: Real>(
        &self,
        executor: &dyn Executor,
        inputs: &Inputs<'_, T>,
        grad_out: ArrayView4<'_, T>,
        grad_lse: Option<ArrayView3<'_, T>>,
    ) -> Result<(Forward<T>, Gradients<T>), Error> {
        let checked = Checked::new(self, inputs)?;
        let incoming = checked.incoming(None, grad_out, grad_lse)?;
        let forward_space = ForwardSpace::new(&checked)?;
        let checked = checked.narrowed();
        let gradient_space = GradientSpace::new(&checked)?;
        let mut problem = Problem::new(checked, 0, executor)?;
        let sizes = incoming.sizes(&problem)?;
        let mut plans = plan::by_data(&problem)?;
        problem.progress = self.progress.part(FORWARD_SHARE);
        let forward = run::forward(&problem, &plans, &whole_head, forward_space)?;
        problem.progress = self.progress.part(1.0 - FORWARD_SHARE);
        let upstream = Upstream::new(&problem, (&forward).into(), incoming, sizes)?;
        let mut gradients =
            run::backward(&problem, &mut plans, &whole_head, &upstream, gradient_space)?;
        gradients.report.adopt_outputs(&forward.report);
        Ok((forward, gradients))
    }
}

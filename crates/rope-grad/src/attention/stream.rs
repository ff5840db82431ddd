//! Causal attention over a sequence that arrives piece by piece.

use std::sync::Arc;

use ndarray::Array4;
use rope_kernels::RunningSum;

use super::call::Call;
use super::gains::Gains;
use super::inputs::Heads;
use super::setup::{Carried, Setup};
use super::states::expansion;
use super::{Attention, Inputs};
use crate::certificate::Norms;
use crate::error::ensure;
use crate::limits::zeros;
use crate::{Error, Method, Precision, Progress, Real, Report};

/// A decoder whose time and memory for each token do not depend on how many came before.
///
/// ```
/// use rope_grad::{Attention, Inputs, ndarray::Array4};
///
/// let mut stream = Attention::new().logit_bound(1.0).stream()?;
/// for value in [1.0, 2.0, 6.0] {
///     let (unit, v) = (Array4::from_elem((1, 1, 1, 4), 0.5_f32), Array4::from_elem((1, 1, 1, 1), value));
///     let out = stream.push(&Inputs::new(unit.view(), unit.view(), v.view()))?;
///     assert!(out[[0, 0, 0, 0]] <= value);
/// }
/// assert_eq!(stream.position(), 3);
/// # Ok::<(), rope_grad::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Stream {
    options: Attention,
    past: Option<Arc<Past>>,
}

#[derive(Debug)]
struct Past {
    tokens: usize,
    shape: (Heads, Precision),
    norms: Vec<Norms>,
    states: RunningSum,
    report: Report,
}

impl Attention {
    /// Starts an empty causal stream, which always uses the polynomial.
    ///
    /// # Errors
    /// If no logit bound is stated, another method is forced, or the rotation depends on the
    /// length: fix it with [`crate::Rope::for_length`].
    pub fn stream(&self) -> Result<Stream, Error> {
        self.check()?;
        ensure!(
            self.logit_bound.is_some(),
            Setting,
            "a stream needs a logit bound, since it cannot look ahead"
        );
        ensure!(
            matches!(self.method, Method::Auto | Method::Polynomial),
            Setting,
            "a stream needs the polynomial method, not {}",
            self.method
        );
        ensure!(
            !self
                .rope
                .as_ref()
                .is_some_and(|rope| rope.depends_on_length()),
            Setting,
            "a stream cannot turn its past keys again: fix the rotation with for_length"
        );
        Ok(Stream {
            options: self
                .clone()
                .causal(true)
                .method(Method::Polynomial)
                .forward_only(true),
            past: None,
        })
    }
}

/// Brings one head's part of a state from the gains `before` to those of `setup`. A gain grows only
/// while all that it has multiplied is zero.
fn shrink(state: &mut [f64], before: Gains, setup: &Setup) -> Result<(), Error> {
    let expansion = expansion(setup)?;
    let for_keys = (setup.gains.key / before.key).times(1.0);
    let for_values = (setup.gains.value / before.value).times(1.0);
    if for_keys < 1.0 {
        (expansion.rescale_keys(state, for_keys)).map_err(Error::from_kernel)?;
    }
    if for_values < 1.0 {
        (expansion.rescale_values(state, for_values)).map_err(Error::from_kernel)?;
    }
    Ok(())
}

impl Stream {
    /// Takes the next tokens, any number of them, and returns their rows of the output.
    ///
    /// # Errors
    /// As for [`Attention::forward`], with the bound applied to all tokens so far; or if the type,
    /// heads or widths differ from earlier ones. After an error the stream is as it was.
    pub fn push<T: Real>(&mut self, inputs: &Inputs<'_, T>) -> Result<Array4<T>, Error> {
        let call = Call::new(&self.options, inputs, self.position())?;
        call.check_continuable()?;
        let shape = (call.heads, Precision::of::<T>());
        if let Some(past) = &self.past {
            ensure!(
                past.shape == shape,
                Shape,
                "the stream began with {} in {}, but these tokens have {} in {}",
                past.shape.0,
                past.shape.1,
                shape.0,
                shape.1
            );
        }
        let earlier = |index: usize| {
            self.past
                .as_ref()
                .map_or_else(Norms::default, |past| past.norms[index])
        };
        let setups = call.each_head(std::iter::repeat(()), |index, (), context| {
            let norms = call.norms(index, context)?.max(earlier(index));
            // Nominal lengths, so that every push arrives at the same plan.
            let choice = call.request(&norms, [1 << 20; 2])?.choose()?;
            Ok(Setup::shared(
                &call,
                choice,
                norms,
                Gains::for_stream(call.scale, &norms),
            ))
        })?;

        let length = setups
            .first()
            .map(expansion)
            .transpose()?
            .map_or(1, |expansion| expansion.state_lengths()[0]);
        let mut states = match &self.past {
            Some(past) => past.states.clone(),
            None => {
                let empty = zeros("the state", setups.len() * length)?;
                RunningSum::new(empty.into_raw_vec_and_offset().0)
            }
        };
        for part in states.parts_mut() {
            for (index, state) in part.chunks_exact_mut(length).enumerate() {
                let before = Gains::for_stream(call.scale, &earlier(index));
                shrink(state, before, &setups[index])?;
            }
        }
        let forward = call.forward(
            &setups,
            Carried {
                keys: Some(states.total()),
                ..Carried::default()
            },
        )?;
        states.add_with(|sums| call.absorb(&setups, None, sums))?;
        let (tokens, norms) = (
            self.position() + inputs.lengths()[0],
            setups.iter().map(|setup| setup.norms).collect(),
        );
        self.past = Some(Arc::new(Past {
            tokens,
            shape,
            norms,
            states,
            report: forward.report,
        }));
        Ok(forward.out)
    }

    /// Counts later pushes on another counter. A cancelled push leaves the stream as it was.
    #[must_use]
    pub fn progress(self, progress: Progress) -> Self {
        Self {
            options: self.options.progress(progress),
            ..self
        }
    }

    /// The number of tokens taken so far, which is the position of the next.
    pub fn position(&self) -> usize {
        self.past.as_ref().map_or(0, |past| past.tokens)
    }

    /// The plan, and the bound on every row returned so far. There is none before the first push.
    pub fn report(&self) -> Option<&Report> {
        self.past.as_ref().map(|past| &past.report)
    }

    /// The size of the state in bytes. The first push fixes it.
    pub fn state_bytes(&self) -> usize {
        self.past
            .as_ref()
            .map_or(0, |past| 2 * size_of_val(past.states.total()))
    }
}

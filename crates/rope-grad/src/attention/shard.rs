//! One contiguous slice of a sequence whose other slices are on other machines.

use ndarray::ArrayView4;
use serde::{Deserialize, Serialize};

use super::call::Call;
use super::gains::Gains;
use super::inputs::Heads;
use super::setup::{Carried, Setup};
use super::states::expansion;
use super::upstream::Upstream;
use super::{Attention, Forward, Gradients, Inputs, Saved};
use crate::certificate::{Norms, summation_allowance};
use crate::error::ensure;
use crate::limits::{MAX_POSITION, zeros};
use crate::{Error, Precision, Real, Report};

/// What the other machines must know of one slice. It is a message between equal versions of this
/// crate, not a format for storage, and its size does not depend on the length.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Survey {
    options: String,
    heads: Heads,
    tokens: usize,
    /// The highest position plus one, if positions were given for both queries and keys.
    span: Option<u64>,
    norms: Vec<Norms>,
}

/// One slice under the plan that all slices share. The caller carries the messages.
///
/// 1. Every machine calls [`Attention::survey`], and all exchange the results.
/// 2. Each calls [`Attention::shard`]. If the plan is exact there are no states, and the machines
///    must gather the keys and values instead.
/// 3. They exchange states, sum them entry by entry, and call [`Self::forward`] or [`Self::backward`].
///
/// If attention is causal, sum the key states of the earlier slices and the query states of the
/// later ones. Otherwise sum those of all slices, this one included.
///
/// ```
/// use rope_grad::{Attention, Inputs, Method, ndarray::Array4};
///
/// let attention = Attention::new().causal(true).method(Method::Polynomial);
/// let (x, ones, threes) = (Array4::zeros((1, 1, 5, 2)), Array4::ones((1, 1, 5, 1)), Array4::from_elem((1, 1, 5, 1), 3.0_f64));
/// let slices = [Inputs::new(x.view(), x.view(), ones.view()), Inputs::new(x.view(), x.view(), threes.view())];
/// let surveys = [attention.survey(&slices[0])?, attention.survey(&slices[1])?];
/// let earlier = attention.shard(&slices[0], &surveys, 0)?.forward_key_state()?;
/// let second = attention.shard(&slices[1], &surveys, 1)?.forward(&earlier)?;
/// assert!((second.out[[0, 0, 4, 0]] - 2.0).abs() < 1e-3);
/// # Ok::<(), rope_grad::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Shard<'a, T> {
    options: Attention,
    inputs: Inputs<'a, T>,
    start: usize,
    setups: Vec<Setup>,
    report: Report,
}

impl Attention {
    /// Checks and measures this machine's slice, which may be empty.
    ///
    /// # Errors
    /// As for [`Self::forward`], or if queries and keys differ in number.
    pub fn survey<T: Real>(&self, inputs: &Inputs<'_, T>) -> Result<Survey, Error> {
        let call = Call::new(self, inputs, 0)?;
        call.check_continuable()?;
        let norms = call.each_head(std::iter::repeat(()), |index, (), context| {
            call.norms(index, context)
        })?;
        let span = (inputs.query_positions.is_some() && inputs.key_positions.is_some())
            .then(|| inputs.span([0; 2]));
        Ok(Survey {
            options: self.agreed_options(Precision::of::<T>()),
            heads: call.heads,
            tokens: inputs.lengths()[0],
            span,
            norms,
        })
    }

    /// Plans slice number `index`, given the surveys of all slices in order.
    ///
    /// # Errors
    /// If the slices differ in options, type, heads or widths, or together break the logit bound.
    /// Every machine then gets the same error.
    pub fn shard<'a, T: Real>(
        &self,
        inputs: &Inputs<'a, T>,
        surveys: &[Survey],
        index: usize,
    ) -> Result<Shard<'a, T>, Error> {
        ensure!(
            index < surveys.len(),
            Setting,
            "there is no slice {index} among {} surveys",
            surveys.len()
        );
        let (first, own) = (&surveys[0], &surveys[index]);
        for (other, survey) in surveys.iter().enumerate() {
            ensure!(
                survey.heads == first.heads && survey.norms.len() == first.norms.len(),
                Shape,
                "slice 0 has {}, but slice {other} has {}",
                first.heads,
                survey.heads
            );
            ensure!(
                survey.options == first.options,
                Setting,
                "slice 0 has {}, but slice {other} has {}",
                first.options,
                survey.options
            );
        }
        let tokens = |surveys: &[Survey]| {
            surveys
                .iter()
                .fold(0, |sum: usize, survey| sum.saturating_add(survey.tokens))
        };
        let (start, total) = (tokens(&surveys[..index]), tokens(surveys));
        ensure!(
            total as u64 <= MAX_POSITION,
            TooLarge,
            "the slices have {total} tokens; the limit is 2^52"
        );
        let span = surveys
            .iter()
            .map(|survey| survey.span.unwrap_or(total as u64))
            .fold(0, u64::max);
        let options = self
            .clone()
            .rope(self.rope.as_ref().map(|rope| rope.for_length(span)));
        let call = Call::new(&options, inputs, start)?;
        let same = own.heads == call.heads
            && own.norms.len() == call.heads.count()
            && [own.tokens; 2] == inputs.lengths();
        ensure!(
            same && own.options == self.agreed_options(Precision::of::<T>()),
            Shape,
            "survey {index} is not of these inputs and options"
        );

        let merged = |head: usize| {
            surveys
                .iter()
                .map(|survey| survey.norms[head])
                .fold(Norms::default(), Norms::max)
        };
        let norms: Vec<Norms> = (0..call.heads.count()).map(merged).collect();
        let widest = norms.iter().max_by(|a, b| {
            a.logit_bound(call.scale)
                .total_cmp(&b.logit_bound(call.scale))
        });
        let mut request = call.request(&widest.copied().unwrap_or_default(), [total; 2])?;
        request.extra_allowance = summation_allowance(surveys.len(), request.logit_bound);
        let choice = request.choose()?;
        let setups: Vec<Setup> = norms
            .iter()
            .map(|norms| {
                Setup::shared(
                    &call,
                    choice.clone(),
                    *norms,
                    Gains::balanced(call.scale, norms),
                )
            })
            .collect();
        let report = call.report(&setups);
        Ok(Shard {
            options,
            inputs: inputs.clone(),
            start,
            setups,
            report,
        })
    }

    /// Everything that the plan or the result depends on.
    fn agreed_options(&self, input: Precision) -> String {
        let Self {
            rope,
            causal,
            scale,
            tolerance,
            logit_bound,
            input_epsilon,
            method,
            forward_only,
            memory_limit,
            ..
        } = self;
        format!(
            "{input} input, method {method}, causal {causal}, scale {scale:?}, tolerance {tolerance}, logit bound {logit_bound:?}, \
             input epsilon {input_epsilon}, forward only {forward_only}, memory limit {memory_limit}, rotation {rope:?}"
        )
    }
}

impl<T: Real> Shard<'_, T> {
    fn call(&self) -> Result<Call<'_, T>, Error> {
        Call::new(&self.options, &self.inputs, self.start)
    }

    /// The plan, which is the same for every head, and the bound on `out`.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// The entries of a state for the forward pass, and of one for the backward pass.
    ///
    /// # Errors
    /// If the plan is exact.
    pub fn state_lengths(&self) -> Result<[usize; 2], Error> {
        let lengths = self
            .setups
            .first()
            .map(expansion)
            .transpose()?
            .map_or([0; 2], |expansion| expansion.state_lengths());
        // A backward state ends with one more entry for each head, which goes into the error bounds.
        Ok([lengths[0], lengths[1] + 1].map(|length| length * self.setups.len()))
    }

    /// This slice's keys, for the forward pass of others.
    ///
    /// # Errors
    /// If the plan is exact, or the state overflows.
    pub fn forward_key_state(&self) -> Result<Vec<f64>, Error> {
        Ok(self.state(self.state_lengths()?[0], None)?.0)
    }

    /// This slice's keys, for the backward pass of others.
    ///
    /// # Errors
    /// As for [`Self::forward_key_state`].
    pub fn backward_key_state(&self) -> Result<Vec<f64>, Error> {
        self.backward_state(None)
    }

    /// This slice's queries, for the backward pass of others.
    ///
    /// # Errors
    /// As for [`Self::forward_key_state`] and [`Attention::backward`].
    pub fn backward_query_state<'s>(
        &self,
        forward: impl Into<Saved<'s, T>>,
        grad_out: ArrayView4<'_, T>,
    ) -> Result<Vec<f64>, Error> {
        self.backward_state(Some(&Upstream::new(
            &self.call()?,
            forward.into(),
            grad_out,
        )?))
    }

    /// This slice of the output, given the summed forward key states.
    ///
    /// # Errors
    /// If the plan is exact, the state has the wrong length or is not finite, or the output overflows.
    pub fn forward(&self, keys: &[f64]) -> Result<Forward<T>, Error> {
        check_state(keys, self.state_lengths()?[0], true)?;
        self.call()?.forward(
            &self.setups,
            Carried {
                keys: Some(keys),
                complete: !self.options.causal,
                ..Carried::default()
            },
        )
    }

    /// This slice of the gradients, given the summed backward states.
    ///
    /// # Errors
    /// As for [`Self::forward`] and [`Attention::backward`].
    pub fn backward<'s>(
        &self,
        forward: impl Into<Saved<'s, T>>,
        grad_out: ArrayView4<'_, T>,
        keys: &[f64],
        queries: &[f64],
    ) -> Result<Gradients<T>, Error> {
        let (call, length) = (self.call()?, self.state_lengths()?[1]);
        check_state(keys, length, true)?;
        check_state(queries, length, !self.options.loss_scaling)?;
        let upstream = Upstream::new(&call, forward.into(), grad_out)?;
        let (queries, columns) = queries.split_at(length - self.setups.len());
        call.backward(
            &self.setups,
            &upstream,
            Carried {
                keys: Some(&keys[..queries.len()]),
                queries: Some(queries),
                columns: Some(columns),
                complete: !self.options.causal,
            },
        )
    }

    fn backward_state(&self, upstream: Option<&Upstream<'_, T>>) -> Result<Vec<f64>, Error> {
        let (states, columns) =
            self.state(self.state_lengths()?[1] - self.setups.len(), upstream)?;
        Ok([states, columns].concat())
    }

    fn state(
        &self,
        length: usize,
        upstream: Option<&Upstream<'_, T>>,
    ) -> Result<(Vec<f64>, Vec<f64>), Error> {
        let mut states = zeros("the state", length)?.into_raw_vec_and_offset().0;
        let columns = self.call()?.absorb(&self.setups, upstream, &mut states)?;
        Ok((states, columns))
    }
}

fn check_state(state: &[f64], length: usize, must_be_finite: bool) -> Result<(), Error> {
    ensure!(
        state.len() == length,
        Shape,
        "a state must have {length} entries, but has {}",
        state.len()
    );
    if must_be_finite {
        crate::limits::check_finite("a state", &[], ndarray::aview1(state))?;
    }
    Ok(())
}

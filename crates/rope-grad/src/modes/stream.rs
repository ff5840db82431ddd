//! Causal attention over a sequence that arrives piece by piece.

use std::sync::Arc;

use ndarray::Array4;
use rope_kernels::job::Level;
use rope_kernels::{Carried, RunningSum};

use crate::attention::{Gating, Heads};
use crate::certificate::Norms;
use crate::engine::call::Call;
use crate::engine::forward::ForwardSpace;
use crate::engine::gains::Gains;
use crate::engine::head::{HeadPlan, Part};
use crate::engine::pattern::Pattern;
use crate::engine::spread::Spread;
use crate::engine::states::{check_piece, shrink};
use crate::error::ensure;
use crate::memory::zero_vector;
use crate::planner::{Venue, support};
use crate::{Attention, Error, Inputs, Method, Precision, Progress, Real, Report};

/// Every push is planned for this length, so that all arrive at the same plan.
const NOMINAL_LENGTH: usize = 1 << 20;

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
    heads: Heads,
    input: Precision,
    gating: Gating,
    norms: Vec<Norms>,
    spreads: Vec<Spread>,
    states: RunningSum,
    /// Those of the states, on a clock that stands at 0 now.
    references: Vec<Level>,
    report: Report,
}

impl Past {
    /// The head that head `index` of a later push goes on from. That may have more copies.
    fn source(&self, heads: Heads, index: usize) -> usize {
        index * self.heads.copies / heads.copies
    }
}

impl Attention {
    /// Starts an empty causal stream, which always uses the polynomial.
    ///
    /// # Errors
    /// If no logit bound is stated, another method is forced, there is a query offset, a window, a soft cap,
    /// dropout or `return_lse`, or the rotation depends on the length: fix it with [`crate::Rope::for_length`].
    pub fn stream(&self) -> Result<Stream, Error> {
        self.check()?;
        support::Table::new(self, self.window).check(Venue::Stream)?;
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

impl Stream {
    /// Takes the next tokens, any number of them, and returns their rows of the output. Any push may
    /// bring a key bias and a decay for its tokens, and sinks for its queries.
    ///
    /// # Errors
    /// As for [`Attention::forward`], with the bound applied to all tokens so far; or if the type,
    /// heads or widths differ from earlier ones, or there are segments or an `attn_mask`. After an error the stream is as it was.
    pub fn push<T: Real>(&mut self, inputs: &Inputs<'_, T>) -> Result<Array4<T>, Error> {
        let mut inputs = inputs.clone();
        inputs.earlier_gating = self.past.as_ref().map_or(Gating::None, |past| past.gating);
        let inputs = &inputs;
        let heads = check_piece(&self.options, inputs, Venue::Stream)?;
        let input = Precision::of::<T>();
        if let Some(past) = &self.past {
            ensure!(
                past.heads.without_copies() == heads.without_copies() && past.input == input,
                Shape,
                "the stream began with {} in {}, but these tokens have {heads} in {input}",
                past.heads,
                past.input
            );
        }
        let space = ForwardSpace::new(&self.options, inputs)?;
        let mut call = Call::new(&self.options, inputs, self.position())?;
        let plans = self.plan(&call)?;
        let mut states = self.states_under(&call, &plans)?;
        let length = states.total().len().checked_div(plans.len()).unwrap_or(0);
        let tokens = inputs.keys();
        let mut references = self.references(heads);
        for (gates, &reference) in call.gates.iter_mut().zip(&references) {
            let first_cut = gates.cuts.first().copied().unwrap_or(tokens);
            gates.add_outer_keys(0..first_cut, reference);
        }
        let cuts = |head: usize| call.gates.get(head).map_or(&[][..], |gates| &gates.cuts);
        let after_the_past = |head: usize| {
            let first_cut = cuts(head).first().copied();
            let remembering = Part {
                tokens: 0..first_cut.unwrap_or(tokens),
                carried: Carried {
                    keys: Some(&states.total()[head * length..][..length]),
                    key_reference: references[head],
                    ..Carried::default()
                },
                ..Part::whole()
            };
            let rest = first_cut.map(|cut| Part {
                tokens: cut..tokens,
                ..Part::whole()
            });
            std::iter::once(remembering).chain(rest).collect()
        };
        let forward = call.forward(&plans, &after_the_past, space)?;
        let remembered = |head: usize| cuts(head).last().copied().unwrap_or(0)..tokens;
        if !call.gates.is_empty() {
            let factors = call.each_head_with(&mut references, |head, reference, _| {
                let top = head.top_key(&remembered(head.index));
                if cuts(head.index).is_empty() {
                    return Ok(reference.lift_to(top));
                }
                *reference = top;
                Ok(0.0)
            })?;
            for part in states.parts_mut() {
                for (state, factor) in call.split(part).zip(&factors) {
                    state.iter_mut().for_each(|entry| *entry *= factor);
                }
            }
        }
        states.add_with(|sums| {
            call.each_head_with(call.split(sums), |head, state, context| {
                let index = head.index;
                head.absorb_keys(
                    &plans[index],
                    &remembered(index),
                    state,
                    references[index],
                    context,
                )
            })
        })?;
        for (index, reference) in references.iter_mut().enumerate() {
            let state = &states.total()[index * length..][..length];
            *reference = match call.gates.get(index) {
                Some(gates) => *reference + gates.elapsed,
                None if state.iter().any(|&entry| entry != 0.0) => Level::ZERO,
                None => Level::NONE,
            };
        }
        let mut report = forward.report;
        for (&name, &earlier) in self.report().iter().flat_map(|report| &report.output_sizes) {
            let size = report.output_sizes.entry(name).or_default();
            *size = size.max(earlier);
        }
        self.past = Some(Arc::new(Past {
            tokens: self.position() + inputs.keys(),
            heads,
            input,
            gating: inputs.gating(),
            references,
            norms: plans.iter().map(|plan| plan.norms).collect(),
            spreads: plans.into_iter().map(|plan| plan.spread).collect(),
            states,
            report,
        }));
        Ok(forward.out)
    }

    fn earlier_norms(&self, heads: Heads, index: usize) -> Norms {
        (self.past.as_ref())
            .map_or_else(Norms::default, |past| past.norms[past.source(heads, index)])
    }

    fn references(&self, heads: Heads) -> Vec<Level> {
        let of = |index| {
            (self.past.as_ref()).map_or(Level::NONE, |past| {
                past.references[past.source(heads, index)]
            })
        };
        (0..heads.count()).map(of).collect()
    }

    fn plan<T: Real>(&self, call: &Call<'_, T>) -> Result<Vec<HeadPlan>, Error> {
        let pattern = Pattern::new(&self.options, NOMINAL_LENGTH, NOMINAL_LENGTH);
        let group = call.heads.without_copies().group();
        let workload = pattern.workload(call.heads.widths, group, pattern.whole());
        call.each_head(|head, context| {
            let own = head.norms(context)?;
            let norms = own.max(self.earlier_norms(call.heads, head.index));
            let earlier = (self.past.as_ref()).map_or(Spread::EMPTY, |past| {
                past.spreads[past.source(call.heads, head.index)].clone()
            });
            let choice = call.request(&norms, workload)?.choose(&call.expansions)?;
            let plan = call.plan_with(choice, norms, Gains::for_stream(call.scale, &norms));
            Ok(plan.with_spread(earlier.join(head.spread(own.value_entry, context))))
        })
    }

    /// A copy of the states, brought to the gains of these plans.
    fn states_under<T: Real>(
        &self,
        call: &Call<'_, T>,
        plans: &[HeadPlan],
    ) -> Result<RunningSum, Error> {
        let Some(past) = &self.past else {
            let expansion = plans.first().map(HeadPlan::expansion).transpose()?;
            let [length, _] = expansion.map_or([0; 2], |expansion| expansion.state_lengths());
            let empty = zero_vector("the state", plans.len() * length)?;
            return RunningSum::try_new(empty).map_err(Error::from_kernel);
        };
        let mut states = past.states.try_clone().map_err(Error::from_kernel)?;
        if call.heads != past.heads {
            states = copied(states, past, call)?;
        }
        for part in states.parts_mut() {
            for (index, (plan, state)) in plans.iter().zip(call.split(part)).enumerate() {
                let norms = self.earlier_norms(call.heads, index);
                shrink(state, Gains::for_stream(call.scale, &norms), plan)?;
            }
        }
        Ok(states)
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

    /// The size of the state in bytes. The first push fixes it, but for the first to bring gates for each
    /// query head, from which on each has a state of its own.
    pub fn state_bytes(&self) -> usize {
        self.past
            .as_ref()
            .map_or(0, |past| 2 * size_of_val(past.states.total()))
    }
}

/// The states of the past, one for each head of `call`.
fn copied<T: Real>(
    mut states: RunningSum,
    past: &Past,
    call: &Call<'_, T>,
) -> Result<RunningSum, Error> {
    let length = states
        .total()
        .len()
        .checked_div(past.heads.count())
        .unwrap_or(0);
    let empty = zero_vector("the state", call.heads.count() * length)?;
    let mut copies = RunningSum::try_new(empty).map_err(Error::from_kernel)?;
    for (to, from) in copies.parts_mut().into_iter().zip(states.parts_mut()) {
        for (index, copy) in call.split(to).enumerate() {
            copy.copy_from_slice(&from[past.source(call.heads, index) * length..][..length]);
        }
    }
    Ok(copies)
}

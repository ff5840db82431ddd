//! Causal attention over a sequence that arrives piece by piece.

mod block;
mod token;

use std::sync::Arc;

use ndarray::Array4;
use rayon::prelude::*;
use rope_kernels::job::Level;
use rope_kernels::{Context, RunningSum};

use crate::attention::{Gating, Heads};
use crate::engine::call::{Call, HeadRows};
use crate::engine::forward::ForwardSpace;
use crate::engine::gains::Gains;
use crate::engine::head::HeadPlan;
use crate::engine::pattern::Pattern;
use crate::engine::spread::Spread;
use crate::engine::states::check_piece;
use crate::error::ensure;
use crate::planner::{Venue, support};
use crate::{Attention, Error, Inputs, Method, Precision, Progress, Real, Report};

/// The length that a stream is planned for, on its first push.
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
    /// With the norms and the spread of all tokens so far.
    plans: Vec<HeadPlan>,
    states: States,
    report: Report,
}

#[derive(Debug)]
struct States {
    sums: RunningSum,
    /// On a clock that stands at 0 now.
    references: Vec<Level>,
}

impl Past {
    /// As [`Arc::make_mut`], but a copy may fail.
    fn own(past: &mut Arc<Self>) -> Result<&mut Self, Error> {
        if Arc::get_mut(past).is_none() {
            let states = States {
                sums: past.states.sums.try_clone().map_err(Error::from_kernel)?,
                references: past.states.references.clone(),
            };
            *past = Arc::new(Self {
                plans: past.plans.clone(),
                states,
                report: past.report.clone(),
                ..**past
            });
        }
        Ok(Arc::get_mut(past).expect("no other stream shares it now"))
    }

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
    #[inline(never)]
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
        let tokens = self.position() + inputs.keys();
        let mut call = Call::new(&self.options, inputs, self.position())?;
        let plans = plan(&call, self.past.as_deref())?;
        let largest = self
            .report()
            .and_then(|report| report.output_sizes.get("out").copied());
        let with_earlier_rows = |mut report: Report| {
            if let Some(earlier) = largest {
                let size = report.output_sizes.entry("out").or_default();
                *size = size.max(earlier);
            }
            report
        };
        if let Some(past) = self
            .past
            .as_mut()
            .filter(|past| past.takes_in_place(&call, &plans))
        {
            let out = token::push(past, &mut call, &plans)?;
            let mut report = call.report(&plans);
            report.measure("out", out.view());
            let past = Past::own(past)?;
            past.tokens = tokens;
            past.gating = inputs.gating();
            past.plans = plans;
            past.report = with_earlier_rows(report);
            return Ok(out);
        }
        let (forward, states) = block::push(self.past.as_deref(), &mut call, &plans, space)?;
        self.past = Some(Arc::new(Past {
            tokens,
            heads,
            input,
            gating: inputs.gating(),
            plans,
            states,
            report: with_earlier_rows(forward.report),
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

    /// The size of the state in bytes. The first push fixes it, but for the first to bring gates for each
    /// query head, from which on each has a state of its own.
    pub fn state_bytes(&self) -> usize {
        self.past
            .as_ref()
            .map_or(0, |past| 2 * size_of_val(past.states.sums.total()))
    }
}

/// Checks the tokens of a call, and lets them widen the norms and spreads of the past.
fn plan<T: Real>(call: &Call<'_, T>, past: Option<&Past>) -> Result<Vec<HeadPlan>, Error> {
    let pattern = Pattern::new(call.options, NOMINAL_LENGTH, NOMINAL_LENGTH);
    let group = call.heads.without_copies().group();
    let workload = pattern.workload(call.heads.widths, group, pattern.whole());
    let of_head = |head: &HeadRows<'_, T>, context: &Context<'_>| {
        let earlier = past.map(|past| &past.plans[past.source(call.heads, head.index)]);
        let own = head.norms(context)?;
        let norms = earlier.map_or(own, |earlier| own.max(earlier.norms));
        let request = call.request(&norms, workload)?;
        let (choice, spread) = match earlier {
            Some(earlier) => (earlier.choice.clone(), earlier.spread.clone()),
            None => (request.choose(&call.expansions)?, Spread::EMPTY),
        };
        let plan = call.plan_with(choice, norms, Gains::for_stream(call.scale, &norms));
        Ok(plan.with_spread(spread.join(head.spread(own.value_entry, context))))
    };
    let Some(past) = past.filter(|_| call.inputs.keys() == 1) else {
        return call.each_head(of_head);
    };
    let mut context = Context::default();
    context.instructions = call.options.instructions;
    let heads = (0..call.heads.count())
        .into_par_iter()
        .with_min_len(past.heads_for_a_thread());
    let plans: Vec<_> = heads
        .map(|index| of_head(&call.head(index), &context))
        .collect();
    plans.into_iter().collect()
}

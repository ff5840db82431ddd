//! Causal attention over a sequence that arrives piece by piece.

mod block;
mod snapshot;
mod token;

use std::sync::{Arc, OnceLock};

use ndarray::Array4;
use rope_kernels::job::LogWeight;
use rope_kernels::{List, RunningSum};

use crate::attention::{Gating, Heads};
use crate::bounds::{Observed, Setting};
use crate::certificate::Circumstances;
use crate::error::ensure;
use crate::limits::{MAX_HEADS, check_rows};
use crate::memory::{with_room, zero_vector};
use crate::pattern::{Pattern, Workload};
use crate::plan::gains::{Gains, values_need_double};
use crate::plan::value_range::ValueRange;
use crate::plan::{Demand, Expansions, HeadPlan, Request, described};
use crate::problem::{ALL_HEADS, Checked, Problem};
use crate::run::ForwardSpace;
use crate::terms::{Mode, Terms};
use crate::{Attention, Error, Executor, Inputs, Method, Precision, Progress, Real, Report};

pub use snapshot::StreamSnapshot;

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
    /// With the norms and the value range of all tokens so far.
    plans: List<HeadPlan>,
    states: States,
    /// The largest entry of any row returned so far.
    largest_output: f64,
    /// It is made when it is first read.
    report: OnceLock<Report>,
}

#[derive(Debug)]
struct States {
    sums: RunningSum,
    /// With the cumulative decay taken as 0 now.
    references: Vec<LogWeight>,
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
                report: OnceLock::new(),
                ..**past
            });
        }
        Ok(Arc::get_mut(past).expect("no other stream shares it now"))
    }

    /// A copy of the states of these heads, in this order.
    fn sums_of(
        &self,
        heads: impl ExactSizeIterator<Item = usize> + Clone,
    ) -> Result<RunningSum, Error> {
        let length = (self.states.sums.total().len().checked_div(self.plans.len())).unwrap_or(0);
        let empty = zero_vector("the state", heads.len() * length)?;
        let mut copies = RunningSum::try_new(empty).map_err(Error::from_kernel)?;
        for (to, from) in copies.parts_mut().into_iter().zip(self.states.sums.parts()) {
            for (copy, head) in to.chunks_exact_mut(length.max(1)).zip(heads.clone()) {
                copy.copy_from_slice(&from[head * length..][..length]);
            }
        }
        Ok(copies)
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
        Terms::of_options(self, self.window).check(Mode::Stream)?;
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
            "a stream cannot rotate its past keys again: fix the rotation with for_length"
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
        (self.demand(inputs)).on_rayon(|executor| self.push_on(executor, inputs))
    }

    #[doc(hidden)]
    pub fn demand<T>(&self, inputs: &Inputs<'_, T>) -> Demand {
        Demand::of_push(inputs.keys(), self.state_bytes())
    }

    /// [`Self::push`] on the threads that are passed in.
    #[doc(hidden)]
    #[inline(never)]
    pub fn push_on<T: Real>(
        &mut self,
        executor: &dyn Executor,
        inputs: &Inputs<'_, T>,
    ) -> Result<Array4<T>, Error> {
        let mut inputs = inputs.clone();
        inputs.earlier_gating = self.past.as_ref().map_or(Gating::None, |past| past.gating);
        let inputs = &inputs;
        let checked = Checked::piece(&self.options, inputs, Mode::Stream)?;
        let heads = checked.heads;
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
        let space = ForwardSpace::new(&checked)?;
        let tokens = self.position() + inputs.keys();
        let mut problem = Problem::new(checked, self.position(), executor)?;
        let plans = plan(&problem, self.past.as_deref())?;
        let largest = self.past.as_ref().map_or(0.0, |past| past.largest_output);
        if let Some(past) = self
            .past
            .as_mut()
            .filter(|past| past.takes_in_place(&problem, &plans))
        {
            let (out, size) = token::push(past, &mut problem, &plans)?;
            drop(problem);
            let past = Past::own(past)?;
            past.tokens = tokens;
            past.gating = inputs.gating();
            past.plans = plans;
            past.largest_output = largest.max(size);
            past.report = OnceLock::new();
            return Ok(out);
        }
        let (forward, states) = block::push(self.past.as_deref(), &mut problem, &plans, space)?;
        self.past = Some(Arc::new(Past {
            tokens,
            heads,
            input,
            gating: inputs.gating(),
            plans,
            states,
            largest_output: largest.max(forward.report.output_sizes["out"]),
            report: OnceLock::new(),
        }));
        Ok(forward.out)
    }

    /// A new stream with these entries of the batch, in this order, as beam search needs. Entries may
    /// repeat. Its report has the bounds of these entries' rows.
    ///
    /// # Errors
    /// If nothing has been pushed, an entry does not exist, or memory runs out.
    pub fn select(&self, rows: &[usize]) -> Result<Self, Error> {
        let past = (self.past.as_ref())
            .ok_or_else(|| Error::Shape("a stream has no rows before its first push".into()))?;
        check_rows(rows, past.heads.batch)?;
        ensure!(
            rows.len().saturating_mul(past.heads.query_heads) <= MAX_HEADS,
            TooLarge,
            "{} rows are selected; the limit is 2^22 heads in a batch",
            rows.len()
        );
        let count = past.heads.in_an_entry();
        let heads =
            (0..rows.len() * count).map(|index| rows[index / count] * count + index % count);
        let sums = past.sums_of(heads.clone())?;
        let mut plans = with_room(ALL_HEADS, heads.len())?;
        plans.extend(heads.clone().map(|head| past.plans[head].clone()));
        let selected = Past {
            heads: Heads {
                batch: rows.len(),
                ..past.heads
            },
            states: States {
                sums,
                references: heads.map(|head| past.states.references[head]).collect(),
            },
            report: OnceLock::new(),
            plans,
            ..**past
        };
        Ok(Self {
            options: self.options.clone(),
            past: Some(Arc::new(selected)),
        })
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
        let past = self.past.as_ref()?;
        Some(past.report.get_or_init(|| {
            let Self { options, .. } = self;

            let scale = options.scale_for(past.heads.widths[0]);
            let mut report = Report::new(described(&past.plans), scale, options.rope.clone());
            let setting = Setting {
                options,
                widths: past.heads.widths,
                stored: past.input,
                adds_mask: false,
                has_decay: false,
            };
            let heads = past.plans.iter().map(|plan| (plan, Observed::default()));
            setting.enter_forward(&mut report, heads, [Some(past.largest_output), None]);
            report
        }))
    }

    /// The size of the state in bytes. The first push fixes it, with one exception. Under grouped-query
    /// attention, it grows once if a later push brings gates for each query head.
    pub fn state_bytes(&self) -> usize {
        self.past
            .as_ref()
            .map_or(0, |past| 2 * size_of_val(past.states.sums.total()))
    }
}

fn nominal_workload(options: &Attention, heads: Heads) -> Workload {
    let pattern = Pattern::new(options, NOMINAL_LENGTH, NOMINAL_LENGTH);
    pattern.workload(
        heads.widths,
        heads.without_copies().group(),
        pattern.whole(),
    )
}

/// All heads keep one polynomial, whatever their values, and whatever a later push brings.
fn for_any_push(request: Request) -> Request {
    Request {
        needs_double: false,
        circumstances: Circumstances {
            has_log_weights: true,
            has_plain_reads: true,
            ..request.circumstances
        },
        ..request
    }
}

/// Checks the tokens of a call, and lets them widen the norms and spreads of the past.
fn plan<T: Real>(problem: &Problem<'_, T>, past: Option<&Past>) -> Result<List<HeadPlan>, Error> {
    let workload = nominal_workload(problem.options, problem.heads);
    let expansions = Expansions::default();
    problem.each_head(|head, context| {
        let earlier = past.map(|past| &past.plans[past.source(problem.heads, head.index)]);
        let own = head.norms(context)?;
        let norms = earlier.map_or(own, |earlier| own.join(earlier.norms));
        let request = for_any_push(Request::of_head(problem, &norms, workload)?);
        let (mut choice, value_range) = match earlier {
            Some(earlier) => (earlier.choice.clone(), earlier.value_range.clone()),
            None => (request.choose(&expansions)?, ValueRange::EMPTY),
        };
        if values_need_double(&norms) {
            choice.plan.precision = Precision::F64;
        }
        let plan = HeadPlan::new(
            choice,
            norms,
            Gains::for_stream(problem.scale, &norms),
            problem.scale,
        );
        Ok(plan.with_value_range(value_range.join(ValueRange::measure(
            head,
            own.value_entry,
            context,
        ))))
    })
}

//! One contiguous slice of a sequence whose other slices are on other machines.

mod chain;
mod messages;
mod origins;
mod survey;

use std::ops::Range;

use ndarray::{ArrayView3, ArrayView4};

use crate::attention::Heads;
use crate::bounds::{Observed, Setting};
use crate::certificate::Norms;
use crate::error::ensure;
use crate::limits::MAX_POSITION;
use crate::pattern::Pattern;
use crate::pattern::length::SequenceLength;
use crate::plan::gains::{Gains, values_need_double};
use crate::plan::value_range::ValueRange;
use crate::plan::{Choice, Expansions, HeadPlan, Request, described};
use crate::problem::upstream::Upstream;
use crate::problem::{Checked, HeadView, Problem};
use crate::run::{self, ForwardSpace, GradientSpace};
use crate::terms::{Mode, Terms};
use crate::{Attention, Error, Forward, Gradients, Inputs, Rayon, Real, Report, Saved};
use chain::Chain;
use origins::GateOrigin;
pub use survey::Survey;
use survey::check_surveys;

/// One slice under the plan that all slices share. The caller carries the messages.
///
/// 1. Every machine calls [`Attention::survey`], and all exchange the results.
/// 2. Each calls [`Attention::shard`]. If the plan is exact, as it is under a window, there are no
///    states, and each machine must fetch the keys and values within its reach instead.
/// 3. They exchange states, pass them to [`Self::merge_key_states`] and [`Self::merge_query_states`],
///    and call [`Self::forward`] or [`Self::backward`].
///
/// Without segments or gates, merging is a sum entry by entry, which the machines may take themselves. If
/// attention is causal, sum the key states of the earlier slices and the query states of the later
/// ones. Otherwise sum those of all slices, this one included.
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
    heads: Heads,
    start: usize,
    index: usize,
    slices: usize,
    /// Each serves an equal share of the heads.
    chains: Vec<Chain>,
    /// One for each head with gates.
    origins: Vec<GateOrigin>,
    plans: Vec<HeadPlan>,
    report: Report,
}

impl Attention {
    /// Plans slice number `index`, given the surveys of all slices in order.
    ///
    /// # Errors
    /// If the slices differ in options, type, heads or widths, or together break the logit bound.
    /// Every machine then gets the same error.
    #[inline(never)]
    pub fn shard<'a, T: Real>(
        &self,
        inputs: &Inputs<'a, T>,
        surveys: &[Survey],
        index: usize,
    ) -> Result<Shard<'a, T>, Error> {
        let checked = check_surveys(surveys, index, self, inputs)?;
        let heads = checked.heads;
        let tokens = |surveys: &[Survey]| {
            surveys
                .iter()
                .fold(0, |sum: usize, survey| sum.saturating_add(survey.tokens))
        };
        let start = tokens(&surveys[..index]);
        let total = tokens(surveys);
        ensure!(
            total as u64 <= MAX_POSITION,
            TooLarge,
            "the slices have {total} tokens; the limit is 2^52"
        );
        let starts = surveys.iter().scan(0, |next, survey| {
            Some(std::mem::replace(next, *next + survey.tokens))
        });
        let length =
            SequenceLength::joined(surveys.iter().map(|survey| &survey.length).zip(starts));
        let options = self
            .clone()
            .rope(self.rope.as_ref().map(|rope| rope.for_length(length)));
        let problem = Problem::new(
            Checked {
                options: &options,
                ..checked
            },
            start,
            &Rayon,
        )?;
        let merged = |head: usize| {
            let norms = surveys.iter().map(|survey| survey.norms[head]);
            norms.fold(Norms::default(), Norms::join)
        };
        let norms: Vec<Norms> = (0..problem.heads.count()).map(merged).collect();
        let chains = chains(surveys, index);
        let choice = choose(&problem, &norms, &chains, surveys.len(), total)?;
        let plan = |(head, norms): (usize, &Norms)| {
            let value_ranges = surveys
                .iter()
                .map(|survey| survey.value_ranges[head].clone());
            HeadPlan::new(
                choice.clone(),
                *norms,
                Gains::balanced(problem.scale, norms),
                problem.scale,
            )
            .with_value_range(value_ranges.fold(ValueRange::EMPTY, ValueRange::join))
        };
        let plans: Vec<_> = norms.iter().enumerate().map(plan).collect();
        let mut report = problem.report(described(&plans));
        let observed = plans.iter().map(|plan| (plan, Observed::default()));
        Setting::new(self, inputs).enter_forward(&mut report, observed, [None; 2]);
        let gate_origin = |head: usize| {
            let slices: Vec<_> = surveys.iter().map(|survey| survey.gates[head]).collect();
            let senders = senders(self, 0..index, surveys.len());
            GateOrigin::new(&slices, &chains[head], index, senders)
        };
        let origins = (0..problem.gates.len()).map(gate_origin).collect();
        drop(problem);
        Ok(Shard {
            options,
            inputs: inputs.clone(),
            heads,
            start,
            index,
            slices: surveys.len(),
            chains,
            origins,
            plans,
            report,
        })
    }
}

fn chains(surveys: &[Survey], index: usize) -> Vec<Chain> {
    let own = &surveys[index];
    let chain = |number: usize| {
        let slices: Vec<_> = surveys.iter().map(|survey| survey.ends[number]).collect();
        Chain::new(&slices, index, own.tokens)
    };
    (0..own.ends.len()).map(chain).collect()
}

/// The slices whose states one needs: `if_causal`, or all.
fn senders(options: &Attention, if_causal: Range<usize>, slices: usize) -> Range<usize> {
    if options.causal { if_causal } else { 0..slices }
}

/// One plan for all heads and slices: that of the widest logits and the most pairs.
fn choose<T: Real>(
    problem: &Problem<'_, T>,
    norms: &[Norms],
    chains: &[Chain],
    slices: usize,
    tokens: usize,
) -> Result<Choice, Error> {
    let pattern = Pattern::new(problem.options, tokens, tokens);
    let mut workload =
        pattern.workload(problem.heads.widths, problem.heads.group(), pattern.whole());
    let squares = chains.iter().map(|chain| chain.squares).fold(0.0, f64::max);
    let within_segments = squares / (tokens as f64).powi(2);
    if within_segments < 1.0 {
        workload.pairs *= within_segments;
        workload.has_diagonal = true;
    }
    let reach = |norms: &&Norms| norms.logit_bound(problem.scale, problem.heads.widths[0]);
    let widest = norms.iter().max_by(|a, b| reach(a).total_cmp(&reach(b)));
    let mut request = Request::of_head(problem, &widest.copied().unwrap_or_default(), workload)?;
    request.circumstances.slices = slices;
    request.needs_double = norms.iter().any(values_need_double);
    request.needs_exact = Terms::new(problem.options, &problem.inputs, pattern.window)
        .refused_by(Mode::ShardedPolynomial);
    request.choose(&Expansions::default())
}

impl<T: Real> Shard<'_, T> {
    /// The call as [`Attention::shard`] checked it.
    fn checked(&self) -> Checked<'_, T> {
        Checked {
            half_results: None,
            options: &self.options,
            inputs: self.inputs.clone(),
            heads: self.heads,
        }
    }

    fn problem(&self) -> Result<Problem<'_, T>, Error> {
        let mut problem = Problem::new(self.checked(), self.start, &Rayon)?;
        for ((gates, gate_origin), chain) in problem
            .gates
            .iter_mut()
            .zip(&self.origins)
            .zip(&self.chains)
        {
            for (tokens, top) in chain.own.iter().zip(gate_origin.outer_tops) {
                gates.add_outer_keys(tokens.clone(), top);
            }
        }
        Ok(problem)
    }

    fn chain(&self, head: usize) -> &Chain {
        &self.chains[head * self.chains.len() / self.plans.len()]
    }

    /// The plan, which is the same for every head, and the bounds of the forward pass.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// This slice of the output, given the merged forward key states.
    ///
    /// # Errors
    /// If the plan is exact, the state has the wrong length or is not finite, or the output overflows.
    pub fn forward(&self, keys: &[f64]) -> Result<Forward<T>, Error> {
        let [layout, _] = self.layouts()?;
        layout.check_merged(keys, true)?;
        let space = ForwardSpace::new(&self.checked())?;
        let tasks =
            |head: &HeadView<'_, T>, plan: &HeadPlan| self.tasks(head, plan, layout, keys, None);
        run::forward(&self.problem()?, &self.plans, &tasks, space)
    }

    /// This slice of the gradients, given the merged backward states.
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
        self.backward_with_lse(forward, grad_out, None, keys, queries)
    }

    /// As [`Attention::backward_with_lse`], with query states from [`Self::backward_query_state_with_lse`].
    ///
    /// # Errors
    /// As for [`Self::backward`].
    pub fn backward_with_lse<'s>(
        &self,
        forward: impl Into<Saved<'s, T>>,
        grad_out: ArrayView4<'_, T>,
        grad_lse: Option<ArrayView3<'_, T>>,
        keys: &[f64],
        queries: &[f64],
    ) -> Result<Gradients<T>, Error> {
        let [_, layout] = self.layouts()?;
        layout.check_merged(keys, true)?;
        layout.check_merged(queries, !self.options.loss_scaling)?;
        let saved = forward.into();
        let incoming = self.checked().incoming(Some(&saved), grad_out, grad_lse)?;
        let space = GradientSpace::new(&self.checked())?;
        let problem = self.problem()?;
        let upstream = Upstream::new(&problem, saved, incoming, incoming.sizes(&problem)?)?;
        let tasks = |head: &HeadView<'_, T>, plan: &HeadPlan| {
            self.tasks(head, plan, layout, keys, Some(queries))
        };
        run::backward(&problem, &mut self.plans.clone(), &tasks, &upstream, space)
    }
}

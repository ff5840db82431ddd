//! From a planned head and its tasks to the kernels' jobs, and to the threads that they get.

use std::f64::consts::LOG2_E;

use rope_kernels::Context;
use rope_kernels::job::{Bf16Products, Bias, Job, PairReader, Scores, Side, Spans};

use crate::certificate::Bf16Uses;
use crate::plan::{HeadPlan, Task};
use crate::problem::{HeadView, MaskGroups, Problem};
use crate::terms::dropout::DropoutSeeds;
use crate::terms::masked_log_weights::{MaskedLogWeights, WeightedMask};
use crate::{Error, Real};

/// How the heads of a pass share the threads.
#[derive(Clone, Copy)]
pub(super) struct Sharing {
    pub groups: MaskGroups,
    /// Heads that skip differ so widely in cost that each of those is split among all threads.
    is_uneven: bool,
}

impl Sharing {
    pub(super) fn new<T>(problem: &Problem<'_, T>, plans: &[HeadPlan], adds_to_mask: bool) -> Self {
        let threads = problem.executor.threads();
        let shares = plans.iter().map(|plan| plan.choice.plan.pairs_read);
        let total: f64 = shares.clone().sum();
        let largest = shares.fold(0.0, f64::max);
        let fills_threads = problem.heads.in_an_entry().is_multiple_of(threads);
        Self {
            groups: match problem.inputs.dense_mask().map(|mask| mask.shape()) {
                Some([1, 1, ..]) if adds_to_mask => MaskGroups::All,
                Some([1, (2..), ..]) if adds_to_mask || fills_threads => MaskGroups::ByHead,
                Some([_, 1, ..]) if adds_to_mask => MaskGroups::ByEntry,
                _ => MaskGroups::None,
            },
            is_uneven: largest * plans.len() as f64 > 1.1 * total
                && 16.0 * largest * threads as f64 > total,
        }
    }

    /// The context of the head with this `plan`.
    pub(super) fn context<'a>(self, plan: &HeadPlan, context: &Context<'a>) -> Context<'a> {
        let mut context = *context;
        if self.is_uneven && plan.pruned.is_some() {
            context.threads = context.executor.threads();
        }
        context
    }
}

/// Runs `work` on the job of each task, with the task's share of the progress.
pub(super) fn each_job<T: Real, W: Real>(
    head: &HeadView<'_, T>,
    plan: &HeadPlan,
    tasks: &[Task<'_>],
    context: &Context<'_>,
    mut work: impl FnMut(&Job<'_, W>, &Task<'_>, &Context<'_>) -> Result<(), Error>,
) -> Result<(), Error> {
    let rows = head.q.order.rows();
    let spans = (plan.pruned.as_ref()).map_or(head.spans(), |pruned| {
        Spans::new(pruned.hull(), head.q.order.group)
    });
    let queries = plan.scaling.queries(head.q);
    let keys = plan.scaling.keys(head.k);
    let values = plan.scaling.values(head.v);
    let seeds = DropoutSeeds::new(head.options, &head.places(), rows.clone())?;
    let mask = head.pair_bias();
    let weighted = (mask.as_ref().zip(plan.masked_log_weights.as_ref()))
        .map(|(mask, log_weights)| WeightedMask { mask, log_weights });
    let terms = match &weighted {
        Some(weighted) => Some(weighted as &dyn PairReader<W>),
        None => mask.as_ref().map(|mask| mask as _),
    };
    let log_weights = (plan.masked_log_weights.as_ref()).map(MaskedLogWeights::for_kernels);
    let uses = plan.bf16_uses(head.options, head.inputs.log_decay.is_some());
    let bf16 = uses.and_then(|Bf16Uses { logits, output }| {
        let factor = W::narrow(plan.scaling.query_factor());
        Bf16Products::new(context.instructions, factor, [logits, output])
    });
    let scores = Scores {
        bf16: bf16.as_ref(),
        cap: kernel_cap(head),
        bias: terms.map(|terms| Bias {
            terms,
            // Twice as much leaves room for rounding.
            reach: W::narrow(2.0 * LOG2_E * plan.choice.plan.logit_bound),
        }),
        dropout: seeds.as_ref().map(DropoutSeeds::for_kernels),
    };
    tasks.iter().try_for_each(|task| {
        let job = Job {
            queries: &queries,
            keys: Side {
                points: &keys,
                payload: &values,
            },
            spans: task.spans(spans),
            log_weights: log_weights.or(head.log_weights()),
            scores,
            query_rows: task.queries.clone(),
            key_rows: task.keys.clone(),
        };
        let share = match rows.len() {
            0 => 1.0,
            all => task.queries.len() as f64 / all as f64,
        };
        context.stage(share, |context| work(&job, task, context))
    })
}

/// The soft cap in powers of two, as the kernels' logits are.
pub(super) fn kernel_cap<T, W: Real>(head: &HeadView<'_, T>) -> Option<W> {
    head.options.softcap.map(|cap| W::narrow(cap * LOG2_E))
}

/// Runs `work` on the jobs that the tiled kernel gets in place of `job`, which skip more.
pub(super) fn each_tiled_job<W: Real, E>(
    plan: &HeadPlan,
    job: &Job<'_, W>,
    context: &Context<'_>,
    work: impl Fn(&Job<'_, W>, &Context<'_>) -> Result<(), E>,
) -> Result<(), E> {
    match &plan.pruned {
        Some(pruned) => pruned.each_run(job, context, work),
        None => work(job, context),
    }
}

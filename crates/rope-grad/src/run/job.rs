//! From a planned head and its tasks to the kernels' jobs, and to the threads that they get.

use std::f64::consts::LOG2_E;

use rope_kernels::job::{
    Bf16Products, Bias, Job, JobLogWeights, LogWeight, LogWeights, PairReader, RowReader, Scores,
    Side, Span, Spans,
};
use rope_kernels::{Context, List};

use crate::certificate::Bf16Uses;
use crate::memory::with_room;
use crate::pack::selection::{Cleared, Selection};
use crate::plan::outliers::{Outliers, Part, selected};
use crate::plan::pruned::collect;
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

/// The rows of the head that a task's job has as its queries, and as its keys.
pub(super) fn selections<'a>(plan: &'a HeadPlan, task: &Task<'_>) -> [Selection<'a>; 2] {
    (plan.outliers.as_ref()).map_or([Selection::ALL; 2], |outliers| {
        outliers.selections(task.part)
    })
}

/// The spans and the log-weights of one part of a head with outliers, by rank.
struct PartTables {
    spans: List<Span>,
    group: usize,
    /// Those of queries and of keys.
    log_weights: Option<[List<LogWeight>; 2]>,
}

impl PartTables {
    fn new<T: Real>(
        head: &HeadView<'_, T>,
        outliers: &Outliers,
        part: Part,
    ) -> Result<Self, Error> {
        let [_, keys] = outliers.selections(part);
        let mut group = head.q.order.group;
        let mut tokens = with_room("the pattern", head.table.len().max(outliers.queries.len()))?;
        match part {
            Part::QueriesApart => {
                tokens.extend(outliers.queries.iter().map(|row| row / group));
                group = 1;
            }
            _ => tokens.extend(0..head.table.len()),
        }
        let log_weights = head.gates.map(|gates| {
            let table = if part == Part::Ordinary {
                &outliers.tops
            } else {
                &gates.queries
            };
            let mut of_queries = with_room("the gates", tokens.len())?;
            of_queries.extend(tokens.iter().map(|&token| table[token]));
            Ok::<_, Error>([of_queries, selected(&gates.keys, keys)?])
        });
        Ok(Self {
            spans: collect(
                keys.spans(tokens.iter().map(|&token| head.table[token])),
                tokens.len(),
            )?,
            group,
            log_weights: log_weights.transpose()?,
        })
    }

    fn log_weights(&self) -> Option<JobLogWeights<'_>> {
        self.log_weights
            .as_ref()
            .map(|[queries, keys]| JobLogWeights {
                queries: LogWeights::new(queries, self.group),
                keys,
            })
    }
}

/// Runs `work` on the job of a task, with the task's share of the progress.
pub(super) fn with_job<T: Real, W: Real, R>(
    head: &HeadView<'_, T>,
    plan: &HeadPlan,
    task: &Task<'_>,
    context: &Context<'_>,
    work: impl FnOnce(&Job<'_, W>, &Context<'_>) -> Result<R, Error>,
) -> Result<R, Error> {
    let rows = head.q.order.rows();
    let spans = (plan.pruned.as_ref()).map_or(head.spans(), |pruned| {
        Spans::new(pruned.hull(), head.q.order.group)
    });
    let [mut queries, mut keys] = [plan.scaling.queries(head.q), plan.scaling.keys(head.k)];
    let values = plan.scaling.values(head.v);
    if task.part != Part::Ordinary {
        [queries, keys] = [queries, keys].map(|rows| rows.on_sphere(None));
    }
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
    let Some(outliers) = &plan.outliers else {
        let share = match rows.len() {
            0 => 1.0,
            all => task.queries.len() as f64 / all as f64,
        };
        return context.stage(share, |context| work(&job, context));
    };

    let tables = PartTables::new(head, outliers, task.part)?;
    let [of_queries, of_keys] = outliers.selections(task.part);
    let (cleared, selected) = (
        Cleared(job.queries, &outliers.queries),
        of_queries.of(job.queries),
    );
    let sides = plan.apart().iter().filter(|rows| !rows.is_empty()).count();
    let (queries, share): (&dyn RowReader<W>, _) = match task.part {
        Part::Ordinary => (&cleared, 1.0 - outliers.share),
        _ => (&selected, outliers.share / sides as f64),
    };
    let part = Job {
        queries,
        keys: Side {
            points: &of_keys.of(job.keys.points),
            payload: &of_keys.of(job.keys.payload),
        },
        spans: Spans::new(&tables.spans, tables.group),
        log_weights: tables.log_weights(),
        scores,
        query_rows: of_queries.ranks(&task.queries),
        key_rows: of_keys.ranks(&task.keys),
    };
    context.stage(share, |context| work(&part, context))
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

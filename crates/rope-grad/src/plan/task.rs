//! A head's work, as a list of tasks.

use std::ops::Range;
use std::sync::Arc;

use rope_kernels::job::{LogWeight, Spans};
use rope_kernels::{Carried, Expansion, List};

use super::HeadPlan;
use super::outliers::Part;
use crate::Precision;
use crate::certificate::Columns;
use crate::problem::HeadView;

#[derive(Clone, Debug)]
pub(crate) enum Kernel {
    /// Every pair, in tiles of queries.
    Tiled,
    /// The polynomial: exact within a chunk of queries, and through a state across chunks.
    Chunked(Arc<Expansion>),
}

/// Some packed rows of queries against some of keys, on one kernel.
#[derive(Clone, Debug)]
pub(crate) struct Task<'a> {
    pub kernel: Kernel,
    pub precision: Precision,
    /// Of the pairs of those rows.
    pub part: Part,
    pub queries: Range<usize>,
    pub keys: Range<usize>,
    pub outside: Outside<'a>,
}

/// The tokens outside the call that a task meets: the past of a stream, or other shards.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Outside<'a> {
    pub states: Carried<'a>,
    /// What the outside queries hand to any one key.
    pub columns: Columns,
    /// Their state under the majorant of the error bounds. It is empty if the plan has none.
    pub masses: &'a [f64],
    /// The states include the task's own tokens.
    pub is_complete: bool,
    /// Under a decay, the state of all keys that the outside queries see up to the task's end, with its reference.
    pub keys_so_far: Option<(&'a [f64], LogWeight)>,
}

/// Lists the tasks of a head.
pub(crate) type Tasks<'a, T> = &'a (dyn Fn(&HeadView<'_, T>, &HeadPlan) -> List<Task<'a>> + Sync);

/// The [`Tasks`] of a call that sees the whole sequence.
pub(crate) fn whole_head<'a, T>(head: &HeadView<'_, T>, plan: &HeadPlan) -> List<Task<'a>> {
    let ordinary = plan.task(head, 0..usize::MAX, Outside::default());
    let mut tasks = List::filled(ordinary.clone(), 1);
    // The polynomial's two sweeps add to a key in either order, so they must be the first to.
    if let Some(outliers) = &plan.outliers {
        let parts = [Part::QueriesApart, Part::KeysApart]
            .into_iter()
            .zip(plan.apart());
        tasks.extend(
            parts
                .filter(|(_, rows)| !rows.is_empty())
                .map(|(part, _)| Task {
                    kernel: Kernel::Tiled,
                    precision: outliers.precision,
                    part,
                    ..ordinary.clone()
                }),
        );
    }
    tasks
}

impl HeadPlan {
    /// The task of a run of `tokens` that sees no other run of its call.
    pub(crate) fn task<'a, T>(
        &self,
        head: &HeadView<'_, T>,
        tokens: Range<usize>,
        outside: Outside<'a>,
    ) -> Task<'a> {
        Task {
            kernel: (self.choice.expansion.clone()).map_or(Kernel::Tiled, Kernel::Chunked),
            precision: self.choice.plan.precision,
            part: Part::Ordinary,
            queries: head.q.order.rows_of(&tokens),
            keys: head.k.order.rows_of(&tokens),
            outside,
        }
    }
}

impl Task<'_> {
    /// What the task's queries see of its keys, other than through the outside states.
    pub(crate) fn spans<'s>(&self, spans: Spans<'s>) -> Spans<'s> {
        let Range { start, end } = self.keys;
        spans.within(start..if self.outside.is_complete { start } else { end })
    }
}

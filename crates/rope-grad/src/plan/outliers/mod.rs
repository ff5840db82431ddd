//! Setting the few largest queries and keys apart, so that the others fit a polynomial.
//!
//! The pairs then fall into three [`Part`]s. Each gives a row `[Σ u v, Σ u]` and a shift of its own,
//! and these merge as the blocks of the exact kernel do. Every pair has the errors of its part.

mod search;

use std::f64::consts::LOG2_E;

use rope_kernels::List;
use rope_kernels::job::LogWeight;

use crate::certificate::{Circumstances, Errors, ExactKernel};
use crate::memory::with_room;
use crate::pack::selection::Selection;
use crate::plan::pruned::collect;
use crate::problem::HeadView;
use crate::terms::gates::negated_tops;
use crate::{Error, Precision, Real};
pub(super) use search::Search;

/// The pairs of a task.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Part {
    /// Neither the query nor the key is set apart. In most plans these are all pairs.
    Ordinary,
    /// The query is, but not the key.
    QueriesApart,
    /// The key is.
    KeysApart,
}

#[derive(Clone, Debug)]
pub(crate) struct Outliers {
    /// Packed rows, in order.
    pub queries: List<usize>,
    /// Likewise.
    pub keys: List<usize>,
    /// That of their pairs.
    pub precision: Precision,
    /// That of all pairs. The polynomial has its own.
    pub logit_bound: f64,
    /// The estimated share of the time that their pairs take.
    pub share: f64,
    /// Under gates, minus the highest log-weight among each query token's ordinary keys. A key apart
    /// may lie far above those, and still weigh less.
    pub tops: List<LogWeight>,
    /// For each row, the shift under which the polynomial sums its weights: 0 without gates, and
    /// −∞ if it has none there.
    pub shifts: List<f64>,
}

impl Outliers {
    /// Fills in the tables by row.
    fn tabulated<T: Real>(mut self, head: &HeadView<'_, T>) -> Result<Self, Error> {
        let ordinary = Selection::AllBut(&self.keys);
        let spans = collect(ordinary.spans(head.table.iter().copied()), head.table.len())?;
        if let Some(gates) = head.gates {
            self.tops = negated_tops(&selected(&gates.keys, ordinary)?, &spans)?;
        }
        self.shifts = with_room("the plan", head.q.order.rows().len())?;
        for (token, span) in spans.iter().enumerate() {
            let shift = match head.gates {
                _ if span.range().is_empty() => f64::NEG_INFINITY,
                Some(gates) => gates.queries[token].above(self.tops[token]) * LOG2_E,
                None => 0.0,
            };
            (self.shifts).extend(std::iter::repeat_n(shift, head.q.order.group));
        }
        for &row in self.queries.iter() {
            self.shifts[row] = f64::NEG_INFINITY;
        }
        Ok(self)
    }

    /// The rows of queries and of keys that a part's job has. The polynomial keeps all queries, so that
    /// its chunks stay where they are, and gets zeros for those apart.
    pub(crate) fn selections(&self, part: Part) -> [Selection<'_>; 2] {
        match part {
            Part::Ordinary => [Selection::ALL, Selection::AllBut(&self.keys)],
            Part::QueriesApart => [
                Selection::Only(&self.queries),
                Selection::AllBut(&self.keys),
            ],
            Part::KeysApart => [Selection::ALL, Selection::Only(&self.keys)],
        }
    }

    /// The errors of all pairs, given those of the polynomial. `joins` is as in [`ExactKernel`].
    pub(crate) fn errors(
        &self,
        (polynomial, precision): (Errors, Precision),
        circumstances: &Circumstances,
        keys: f64,
        joins: f64,
    ) -> Errors {
        let kernel = ExactKernel {
            joins,
            ..ExactKernel::plain(self.precision, keys)
        };
        polynomial.beside(
            circumstances.of_exact(kernel, self.logit_bound),
            precision,
            joins,
        )
    }
}

/// The entries of a `table` that has one for each row.
pub(crate) fn selected<U: Copy>(table: &[U], selection: Selection<'_>) -> Result<List<U>, Error> {
    let ranks = selection.ranks(&(0..table.len()));
    let mut kept = with_room("the plan", ranks.len())?;
    for [_, rows] in selection.runs(ranks) {
        kept.extend_from_slice(&table[rows]);
    }
    Ok(kept)
}

//! Which pairs go through a state, and in what order.
//!
//! The state holds the keys that a chunk's first query sees. It serves the rows whose spans start
//! where that one does. All other pairs of the chunk are its *diagonal*, and are computed exactly.

use std::ops::Range;

use crate::job::{Job, Span, runs};
use crate::{Error, require};

#[derive(Clone)]
pub(super) struct Chunk {
    pub rows: Range<usize>,
    /// The first few rows, which read the state.
    pub readers: Range<usize>,
    /// The keys in the state.
    pub held: Span,
}

/// `sources` join the state, and then `targets` read it.
#[derive(Clone, Default)]
pub(super) struct Step {
    /// The state is emptied first.
    pub restarts: bool,
    pub sources: Range<usize>,
    pub targets: Range<usize>,
}

pub(super) fn chunks<T>(job: &Job<'_, T>, size: usize) -> Result<Vec<Chunk>, Error> {
    let chunk = |rows: Range<usize>| {
        let held = job.spans.at(rows.start);
        let readers = rows.start..job.spans.first_not(&rows, |span| span.start == held.start);
        require(
            readers == rows || job.spans.at(readers.end).start >= held.end,
            "a state cannot forget keys, as a sliding window would need",
        )?;
        Ok(Chunk {
            rows,
            readers,
            held,
        })
    };
    runs(job.query_rows.clone(), size).map(chunk).collect()
}

/// One step for each chunk, with a state of keys.
pub(super) fn query_steps(chunks: &[Chunk]) -> Vec<Step> {
    let mut before = chunks.first().map_or(0..0, |first| {
        let start = first.held.start;
        start..start
    });
    let step = |chunk: &Chunk| {
        let restarts = chunk.held.start != before.start;
        let first_new = if restarts {
            chunk.held.start
        } else {
            before.end
        };
        before = chunk.held.range();
        Step {
            restarts,
            sources: first_new..chunk.held.end,
            targets: chunk.readers.clone(),
        }
    };
    chunks.iter().map(step).collect()
}

/// The same steps backwards, with a state of queries. Each gets between 1 and `size` keys, so that
/// all cost much the same. Those of `carried_to` that no chunk holds read only what was carried in.
pub(super) fn key_steps(
    query_steps: &[Step],
    carried_to: Option<Range<usize>>,
    size: usize,
) -> Vec<Step> {
    let mut steps = Vec::new();
    let mut waiting = Step::default();
    let mut emit = |waiting: &mut Step, keys: Range<usize>| {
        for targets in runs(keys, size) {
            steps.push(Step {
                targets,
                ..std::mem::take(waiting)
            });
        }
    };
    if let Some(keys) = carried_to {
        let first = query_steps
            .last()
            .map_or(keys.start, |step| step.sources.end);
        emit(&mut waiting, first..keys.end);
    }
    for step in query_steps.iter().rev() {
        waiting.sources = joined(waiting.sources.clone(), step.targets.clone());
        emit(&mut waiting, step.sources.clone());
        if step.restarts {
            waiting = Step {
                restarts: true,
                ..Step::default()
            };
        }
    }
    steps
}

/// The union of two neighbouring ranges.
pub(super) fn joined(a: Range<usize>, b: Range<usize>) -> Range<usize> {
    if a.is_empty() {
        b
    } else if b.is_empty() {
        a
    } else {
        a.start.min(b.start)..a.end.max(b.end)
    }
}

//! Which pairs go through a state, and in what order.
//!
//! The state holds the keys that a chunk's first query sees. It serves the rows whose spans start
//! where that one does. All other pairs of the chunk are its *diagonal*, and are computed exactly.

use std::ops::Range;

use crate::job::{Job, Span, runs};
use crate::memory::with_room;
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
    let cuts = runs(job.query_rows.clone(), size);
    let mut chunks = with_room(cuts.len())?;
    for rows in cuts {
        let held = job.spans.at(rows.start);
        let readers = rows.start..job.spans.first_not(&rows, |span| span.start == held.start);
        require(
            readers == rows || job.spans.at(readers.end).start >= held.end,
            "a state cannot forget keys, as a sliding window would need",
        )?;
        chunks.push(Chunk {
            rows,
            readers,
            held,
        });
    }
    Ok(chunks)
}

/// One step for each chunk, with a state of keys.
pub(super) fn query_steps(chunks: &[Chunk]) -> Result<Vec<Step>, Error> {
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
    let mut steps = with_room(chunks.len())?;
    steps.extend(chunks.iter().map(step));
    Ok(steps)
}

/// The same steps backwards, with a state of queries. Each gets between 1 and `size` keys, so that
/// all cost much the same. If queries were `carried` in, the keys that no chunk holds read just those.
pub(super) fn key_steps(
    query_steps: &[Step],
    keys: Range<usize>,
    carried: bool,
    size: usize,
) -> Result<Vec<Step>, Error> {
    let mut steps = with_room(query_steps.len() + keys.len() / size + 1)?;
    let mut waiting = Step::default();
    let mut emit = |waiting: &mut Step, keys: Range<usize>| {
        for targets in runs(keys, size) {
            steps.push(Step {
                targets,
                ..std::mem::take(waiting)
            });
        }
    };
    if carried {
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
    Ok(steps)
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

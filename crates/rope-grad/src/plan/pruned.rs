//! The spans that skipping leaves, in a form that the kernels take.
//!
//! In a job, the starts of spans never fall. So a query that looks far back makes all before it do so
//! too, unless a new job begins with it.

use rope_kernels::job::{Job, Span, Spans};
use rope_kernels::{Context, List};

use crate::memory::with_room;
use crate::{Error, Real};

/// What a further job costs, in pairs: to start it, and to pack each key again.
const JOB_PAIRS: usize = 1 << 16;
const KEY_PAIRS: usize = 64;

#[derive(Clone, Debug)]
pub(crate) struct Pruned {
    /// One span for each query, with starts that never fall.
    hull: List<Span>,
    /// Narrower spans, whose starts fall only at `breaks`. There are none without breaks.
    spans: List<Span>,
    /// The queries that begin a new job, in order.
    breaks: List<usize>,
}

pub(crate) fn collect(
    spans: impl Iterator<Item = Span>,
    count: usize,
) -> Result<List<Span>, Error> {
    let mut table = with_room("the pattern", count)?;
    table.extend(spans);
    Ok(table)
}

/// Lowers each start to the least of those after it.
fn lower_starts(spans: &mut [Span]) {
    let mut start = usize::MAX;
    for span in spans.iter_mut().rev() {
        start = span.start.min(start);
        span.start = start;
    }
}

impl Pruned {
    /// For `count` spans whose starts never fall.
    pub(crate) fn rising(spans: impl Iterator<Item = Span>, count: usize) -> Result<Self, Error> {
        Ok(Self {
            hull: collect(spans, count)?,
            spans: List::default(),
            breaks: List::default(),
        })
    }

    /// For spans with any starts, each of which serves `group` rows.
    pub(crate) fn new(mut spans: List<Span>, group: usize) -> Result<Self, Error> {
        let mut breaks = List::default();
        // `lowest` has the least start from `query` to the next break, which wastes so many pairs.
        let mut lowest = spans.len().saturating_sub(1);
        let mut query = lowest;
        let mut wasted = 0;
        while query > 0 {
            query -= 1;
            let surplus = spans[query].start.saturating_sub(spans[lowest].start);
            wasted += surplus * group;
            if surplus == 0 {
                (lowest, wasted) = (query, 0);
            } else if wasted > JOB_PAIRS + KEY_PAIRS * spans[lowest].range().len() {
                breaks.push(lowest);
                (query, lowest, wasted) = (lowest - 1, lowest - 1, 0);
            }
        }
        breaks.reverse();
        let count = if breaks.is_empty() { 0 } else { spans.len() };
        let mut narrow = collect(spans[..count].iter().copied(), count)?;
        let ends = breaks.iter().copied().chain([count]);
        ends.fold(0, |start, end| {
            lower_starts(&mut narrow[start..end]);
            end
        });
        lower_starts(&mut spans);
        Ok(Self {
            hull: spans,
            spans: narrow,
            breaks,
        })
    }

    /// The spans that the exact kernel reads.
    pub(crate) fn spans(&self) -> &[Span] {
        if self.breaks.is_empty() {
            &self.hull
        } else {
            &self.spans
        }
    }

    /// The jobs that the exact kernel gets, less one.
    pub(crate) fn breaks(&self) -> usize {
        self.breaks.len()
    }

    /// Spans that hold those, and that one job can take.
    pub(crate) fn hull(&self) -> &[Span] {
        &self.hull
    }

    /// Cuts a `job` with all of the head's rows at the breaks, and runs `work` on each piece.
    pub(crate) fn each_run<W: Real, E>(
        &self,
        job: &Job<'_, W>,
        context: &Context<'_>,
        work: impl Fn(&Job<'_, W>, &Context<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.breaks.is_empty() {
            return work(job, context);
        }
        let count = self.spans.len();
        let group = job.query_rows.len() / count;
        let starts = [0].iter().chain(self.breaks.iter());
        for (&start, &end) in starts.zip(self.breaks.iter().chain([&count])) {
            let run = Job {
                spans: Spans::new(&self.spans, group),
                query_rows: start * group..end * group,
                ..job.clone()
            };
            context.stage((end - start) as f64 / count as f64, |context| {
                work(&run, context)
            })?;
        }
        Ok(())
    }
}

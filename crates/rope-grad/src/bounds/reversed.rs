//! A head read backwards, with its queries and keys in each other's roles.

use std::ops::Range;

use rope_kernels::List;
use rope_kernels::job::{LogWeight, RowReader, Span, Spans};

use crate::Error;
use crate::memory::with_room;

/// `rows` of a matrix with all entries in reverse. Dot products do not notice that of the channels.
pub(super) struct Reversed<'a> {
    pub source: &'a dyn RowReader<f32>,
    pub rows: Range<usize>,
}

impl Reversed<'_> {
    pub(super) fn original(&self, rows: &Range<usize>) -> Range<usize> {
        self.rows.end - rows.end..self.rows.end - rows.start
    }
}

impl RowReader<f32> for Reversed<'_> {
    fn width(&self) -> usize {
        self.source.width()
    }

    fn fill(&self, rows: Range<usize>, panel: &mut [f32]) {
        self.source.fill(self.original(&rows), panel);
        panel.reverse();
    }
}

pub(super) fn reversed_log_weights(
    log_weights: &[LogWeight],
    group: usize,
    rows: &Range<usize>,
) -> Result<List<LogWeight>, Error> {
    let mut table = with_room("the error bounds", rows.len())?;
    table.extend(rows.clone().rev().map(|row| log_weights[row / group]));
    Ok(table)
}

/// For each of `keys` from the last, the `rows` that see it, counted from the last too.
pub(super) fn transposed(
    spans: Spans<'_>,
    rows: &Range<usize>,
    keys: &Range<usize>,
) -> Result<List<Span>, Error> {
    let mut table = with_room("the error bounds", keys.len())?;
    let mut backwards = [(); 2].map(|()| rows.clone().rev().map(|row| spans.at(row)).peekable());
    let mut seen = Span::default();
    for key in keys.clone().rev() {
        while backwards[0].next_if(|span| span.start > key).is_some() {
            seen.start += 1;
        }
        while backwards[1].next_if(|span| span.end > key).is_some() {
            seen.end += 1;
        }
        table.push(seen);
    }
    Ok(table)
}

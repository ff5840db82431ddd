//! Segments that cross from slice to slice.
//!
//! Only the first and the last segment of a slice can go on elsewhere. So a slice has two states for
//! each head, and each is added to those of the same segment. A sequence without segments is one
//! long one, and has one state. A gate of −∞ ends a segment too, for its head alone.

use std::ops::Range;

use ndarray::ArrayView1;
use serde::{Deserialize, Serialize};

use crate::pattern::segments;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Run {
    id: i64,
    length: usize,
}

/// The segments of one slice, in one entry of the batch or one head.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Ends {
    /// Of length 0 in an empty slice.
    first: Run,
    /// Of length 0 unless it is another.
    last: Run,
    /// The sum of the squared lengths of those between.
    inner_squares: f64,
    /// The first token is a reset, so nothing goes on from the slice before.
    sealed: bool,
}

impl Ends {
    pub(super) fn of(ids: Option<ArrayView1<'_, i64>>, resets: &[usize], tokens: usize) -> Self {
        let whole = ids.is_none().then_some(0..tokens);
        let mut runs = (ids.into_iter().flat_map(segments).chain(whole)).flat_map(|segment| {
            let id = ids.map_or(0, |ids| ids[segment.start]);
            let inner = &resets[resets.partition_point(|&reset| reset <= segment.start)..];
            let inner = &inner[..inner.partition_point(|&reset| reset < segment.end)];
            let starts = std::iter::once(segment.start).chain(inner.iter().copied());
            let ends = inner.iter().copied().chain([segment.end]);
            starts.zip(ends).map(move |(start, end)| Run {
                id,
                length: end - start,
            })
        });
        let mut ends = Self {
            first: runs.next().unwrap_or_default(),
            sealed: resets.first() == Some(&0),
            ..Self::default()
        };
        for run in runs {
            ends.inner_squares += (ends.last.length as f64).powi(2);
            ends.last = run;
        }
        ends
    }

    /// The tokens of the first segment and of the last, in a slice of so many.
    pub(super) fn ranges(&self, tokens: usize) -> [Range<usize>; 2] {
        [0..self.first.length, tokens - self.last.length..tokens]
    }

    pub(super) fn fit(&self, tokens: usize) -> bool {
        self.first.length.saturating_add(self.last.length) <= tokens
    }
}

/// The segments of the whole sequence, in one entry of the batch or one head, as one slice needs them.
#[derive(Clone, Debug)]
pub(super) struct Chain {
    /// For each slice, the numbers of its first and its last segment, as far as it has them.
    numbers: Vec<[Option<usize>; 2]>,
    /// The own slice's tokens in those two.
    pub own: [Range<usize>; 2],
    /// The sum of the squared lengths of all segments.
    pub squares: f64,
}

impl Chain {
    /// The own slice is number `index`, and has `tokens` tokens.
    pub(super) fn new(slices: &[Ends], index: usize, tokens: usize) -> Self {
        let mut joined: Vec<Run> = Vec::new();
        let mut number = |run: Run, may_continue: bool| {
            match joined.last_mut() {
                _ if run.length == 0 => return None,
                Some(open) if may_continue && open.id == run.id => open.length += run.length,
                _ => joined.push(run),
            }
            Some(joined.len() - 1)
        };
        let numbers = (slices.iter())
            .map(|ends| [number(ends.first, !ends.sealed), number(ends.last, false)])
            .collect();
        let outer = joined.iter().map(|run| (run.length as f64).powi(2));
        Self {
            numbers,
            own: slices[index].ranges(tokens),
            squares: outer
                .chain(slices.iter().map(|ends| ends.inner_squares))
                .sum(),
        }
    }

    /// The end that later slices can go on from.
    pub(super) fn final_end(&self) -> usize {
        usize::from(!self.own[1].is_empty())
    }

    /// Which end of slice `other` is in the same segment as this `end` of slice `own`.
    pub(super) fn link(&self, own: usize, end: usize, other: usize) -> Option<usize> {
        let segment = self.numbers[own][end]?;
        (self.numbers[other].iter()).position(|&number| number == Some(segment))
    }
}

//! Some of a head's packed rows, as a matrix of their own. A row's number among them is its *rank*.

use std::ops::Range;

use rope_kernels::job::{RowReader, Span, entries};

use crate::Real;

/// The lists are of few rows, in order.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Selection<'a> {
    Only(&'a [usize]),
    AllBut(&'a [usize]),
}

impl<'a> Selection<'a> {
    pub(crate) const ALL: Self = Self::AllBut(&[]);

    /// How many of the rows lie before `row`.
    fn rank(self, row: usize) -> usize {
        match self {
            Self::Only(list) => list.partition_point(|&listed| listed < row),
            Self::AllBut(list) => row - Self::Only(list).rank(row),
        }
    }

    /// The ranks of those among `rows`.
    pub(crate) fn ranks(self, rows: &Range<usize>) -> Range<usize> {
        self.rank(rows.start)..self.rank(rows.end)
    }

    /// The same for `spans` whose ends never fall.
    pub(crate) fn spans(self, spans: impl Iterator<Item = Span>) -> impl Iterator<Item = Span> {
        let (Self::Only(list) | Self::AllBut(list)) = self;
        let mut passed = [0; 2];
        spans.map(move |span| {
            let [start, end] = [(0, span.start), (1, span.end)].map(|(side, row)| {
                while list.get(passed[side]).is_some_and(|&listed| listed < row) {
                    passed[side] += 1;
                }
                match self {
                    Self::Only(_) => passed[side],
                    Self::AllBut(_) => row - passed[side],
                }
            });
            Span { start, end }
        })
    }

    /// The rows of these `ranks` in runs of neighbours, each after its own ranks.
    pub(crate) fn runs(self, mut ranks: Range<usize>) -> impl Iterator<Item = [Range<usize>; 2]> {
        let mut skipped = match self {
            Self::Only(_) => 0,
            Self::AllBut(list) => skipped_before(list, ranks.start),
        };
        std::iter::from_fn(move || {
            let rank = ranks.clone().next()?;
            let (row, length) = match self {
                Self::Only(list) => (list[rank], 1),
                Self::AllBut(list) => {
                    while list.get(skipped) == Some(&(rank + skipped)) {
                        skipped += 1;
                    }
                    let row = rank + skipped;
                    let room = list.get(skipped).map_or(usize::MAX, |next| next - row);
                    (row, room.min(ranks.len()))
                }
            };
            ranks.start += length;
            Some([rank..rank + length, row..row + length])
        })
    }

    /// Hands `write` the rows of `block`, which holds these `ranks`.
    pub(crate) fn scatter<W>(
        self,
        ranks: Range<usize>,
        block: &[W],
        write: impl Fn(Range<usize>, &[W]),
    ) {
        let width = block.len().checked_div(ranks.len()).unwrap_or(0);
        for [own, rows] in self.runs(ranks.clone()) {
            write(rows, &block[entries(&own, ranks.start, width)]);
        }
    }

    pub(crate) fn of<W>(self, source: &'a dyn RowReader<W>) -> Selected<'a, W> {
        Selected {
            source,
            selection: self,
        }
    }
}

/// How many of the `list` lie before the row of this `rank` among the others.
fn skipped_before(list: &[usize], rank: usize) -> usize {
    let mut unknown = 0..list.len();
    while !unknown.is_empty() {
        let middle = unknown.start.midpoint(unknown.end);
        match list[middle] - middle <= rank {
            true => unknown.start = middle + 1,
            false => unknown.end = middle,
        }
    }
    unknown.start
}

/// The rows of a [`Selection`], by rank.
pub(crate) struct Selected<'a, W> {
    source: &'a dyn RowReader<W>,
    selection: Selection<'a>,
}

impl<W> RowReader<W> for Selected<'_, W> {
    fn width(&self) -> usize {
        self.source.width()
    }

    fn fill(&self, ranks: Range<usize>, panel: &mut [W]) {
        for [own, rows] in self.selection.runs(ranks.clone()) {
            (self.source).fill(rows, &mut panel[entries(&own, ranks.start, self.width())]);
        }
    }
}

/// A matrix with zeros for the listed rows.
pub(crate) struct Cleared<'a, W>(pub &'a dyn RowReader<W>, pub &'a [usize]);

impl<W: Real> RowReader<W> for Cleared<'_, W> {
    fn width(&self) -> usize {
        self.0.width()
    }

    fn fill(&self, rows: Range<usize>, panel: &mut [W]) {
        let Self(source, list) = *self;
        source.fill(rows.clone(), panel);
        for &row in &list[Selection::Only(list).ranks(&rows)] {
            panel[entries(&(row..row + 1), rows.start, self.width())].fill(W::zero());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn runs_and_spans_are_those_of_a_plain_list(is_listed: Vec<bool>, only: bool, ends: [u8; 2]) {
            let rows = |listed: bool| -> Vec<usize> {
                (0..is_listed.len()).filter(|&row| is_listed[row] == listed).collect()
            };
            let (list, want) = (rows(true), rows(only));
            let selection = if only { Selection::Only(&list) } else { Selection::AllBut(&list) };
            let [a, b] = ends.map(|end| usize::from(end) % (is_listed.len() + 1));
            let within = a.min(b)..a.max(b);
            let ranks = selection.ranks(&within);
            let got = selection.runs(ranks.clone()).flat_map(|[own, rows]| own.zip(rows));
            let among = want.into_iter().enumerate().filter(|(_, row)| within.contains(row));
            prop_assert!(got.eq(among));
            let spans = [Span::default(), Span::from(within.clone())].into_iter();
            prop_assert_eq!(selection.spans(spans).last(), Some(Span::from(ranks)));
        }
    }
}

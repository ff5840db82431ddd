//! Which pairs are seen. A causal mask, an offset, a window and segments all come down to this.

use std::ops::Range;

/// The keys `start..end`, with `start ≤ end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The first key.
    pub start: usize,
    /// One past the last.
    pub end: usize,
}

impl Span {
    /// The part that lies in `limits`. If none does, an empty span at their nearer end.
    #[must_use]
    pub fn within(self, limits: Self) -> Self {
        Self {
            start: self.start.clamp(limits.start, limits.end),
            end: self.end.clamp(limits.start, limits.end),
        }
    }

    /// The same keys.
    pub fn range(self) -> Range<usize> {
        self.start..self.end
    }
}

impl From<Range<usize>> for Span {
    fn from(Range { start, end }: Range<usize>) -> Self {
        Self { start, end }
    }
}

/// One span for each row of queries. Neither end ever falls from one row to the next.
#[derive(Clone, Copy, Debug)]
pub struct Spans<'a> {
    table: &'a [Span],
    group: usize,
    limits: Span,
}

impl<'a> Spans<'a> {
    /// Each entry of `table` serves `group` rows: the query heads that share these keys.
    pub fn new(table: &'a [Span], group: usize) -> Self {
        let limits = Span::from(0..usize::MAX);
        Self {
            table,
            group,
            limits,
        }
    }

    /// Hides all other keys.
    #[must_use]
    pub fn within(self, keys: Range<usize>) -> Self {
        let limits = Span::from(keys).within(self.limits);
        Self { limits, ..self }
    }

    /// The span of one row.
    pub fn at(&self, row: usize) -> Span {
        self.table[row / self.group].within(self.limits)
    }

    /// From the first key that any of `rows` sees to the last.
    pub(crate) fn keys_of(&self, rows: &Range<usize>) -> Range<usize> {
        if rows.is_empty() {
            return 0..0;
        }
        self.at(rows.start).start..self.at(rows.end - 1).end
    }

    /// The first of `rows` whose span fails `holds`, given that all later ones then do.
    pub fn first_not(&self, rows: &Range<usize>, holds: impl Fn(Span) -> bool) -> usize {
        let tokens = &self.table[rows.start / self.group..rows.end.div_ceil(self.group)];
        let passed = tokens.partition_point(|span| holds(span.within(self.limits)));
        ((rows.start / self.group + passed) * self.group).clamp(rows.start, rows.end)
    }

    /// Writes the spans from row `first` on, with keys counted from `origin`.
    pub(crate) fn fill(&self, first: usize, origin: usize, spans: &mut [Span]) {
        let mut token = first / self.group;
        let mut member = first % self.group;
        for span in spans {
            let Span { start, end } = self.table[token].within(self.limits);
            *span = Span::from(start - origin..end - origin);
            member += 1;
            if member == self.group {
                member = 0;
                token += 1;
            }
        }
    }
}

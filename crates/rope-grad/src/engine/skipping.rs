//! Leaving out the first keys of a span, where together they weigh less than rounding.
//!
//! Spans are trimmed before a kernel runs, so both passes read the same pairs. There are two rules,
//! and each keeps what is skipped below `u` times the row's denominator, for the unit roundoff `u`.
//!
//! **By levels.** If logits are at most `R` in size, each of `n` keys can go whose level is more than
//! `2R + ln n − ln u` below the row's highest.
//!
//! **By norms.** Let `Q` be the largest `‖q‖` and `θ = ‖q_i‖ / Q`. By Hölder's inequality some keys weigh at most
//!
//! ```text
//! Σ e^(b_j + ‖q_i‖‖k_j‖)  ≤  (Σ e^b_j)^(1−θ) · (Σ e^(b_j + Q‖k_j‖))^θ
//! ```
//!
//! By Jensen's, the denominator is at least `e^<q_i, m> Σ e^b_j` over any keys that the row sees, if
//! `m` is their mean under the weights `e^b_j`. All four are running sums.

use std::f64::consts::LN_2;

use rope_kernels::job::{Level, Source, Span};

use super::arithmetic::dot;
use super::call::HeadRows;
use super::frame::Frame;
use super::gates::Gates;
use super::rows::block_rows;
use super::trimmed::{Trimmed, collect};
use crate::certificate::Norms;
use crate::memory::with_room;
use crate::{Error, Precision, Real};

/// Spans are trimmed to multiples of this many keys.
const STRIDE: usize = 16;
/// Of a row's largest logit, for the rounding of the running sums.
const SLACK: f64 = 1e-6;

/// How far below a row's highest level a key can go, by the rule of levels.
pub(super) fn margin(logit_bound: f64, keys: usize, precision: Precision) -> f64 {
    2.0 * logit_bound + (keys.max(1) as f64).ln() - precision.unit_roundoff().ln()
}

/// Each span from its first key within `margin` of its highest level. While a span holds a key that
/// was passed, it also holds the later one that passed it, so no start has to fall.
pub(super) fn by_levels<'a>(
    gates: &'a Gates,
    spans: &'a [Span],
    margin: f64,
) -> impl Iterator<Item = Span> + Clone + 'a {
    let mut start = 0;
    (spans.iter().zip(&gates.queries)).map(move |(span, &level)| {
        start = span.start.max(start);
        while start < span.end && gates.keys[start].above(-level) < -margin {
            start += 1;
        }
        Span::from(start..span.end)
    })
}

/// The most of these `spans` that hold any one key, or lie across the gap before it.
pub(super) fn overlap(spans: impl Iterator<Item = Span> + Clone) -> usize {
    let mut later = spans.clone().peekable();
    let mut end: usize = 0;
    let mut most = 0;
    for (query, span) in spans.enumerate() {
        while later.next_if(|later| later.start < span.end).is_some() {
            end += 1;
        }
        most = end.saturating_sub(query).max(most);
    }
    most
}

/// `ln Σ e^level`.
#[derive(Clone, Copy, Default)]
struct LogSum {
    top: Level,
    sum: f64,
}

impl LogSum {
    /// Returns the new term's share of the sum.
    fn add(&mut self, level: Level) -> f64 {
        let rise = level.above(self.top);
        let mut term = 1.0;
        if rise > 0.0 {
            self.sum *= (-rise).exp();
            self.top = level;
        } else {
            term = rise.exp();
        }
        self.sum += term;
        term / self.sum
    }

    fn total(self) -> Level {
        self.top.plus(self.sum.ln())
    }
}

/// The two sums of Hölder's inequality, over the keys before `end`.
struct Prefix {
    end: usize,
    plain: Level,
    /// How far the other sum lies above that.
    excess: f64,
}

/// The running sums over the keys of one segment.
struct Sums {
    next: usize,
    plain: LogSum,
    inflated: LogSum,
    prefixes: Vec<Prefix>,
    /// The keys from `since` on, which the current row sees, with their mean.
    since: usize,
    seen: LogSum,
    mean: Vec<f64>,
}

impl Sums {
    /// Forgets what `span` does not see. The upper sums may hold too much, and start anew only at a gap.
    fn enter(&mut self, span: Span) {
        if span.start >= self.next {
            self.next = span.start;
            self.plain = LogSum::default();
            self.inflated = LogSum::default();
            self.prefixes.clear();
        }
        if span.start > self.since {
            self.since = self.next;
            self.seen = LogSum::default();
        }
    }

    fn add(&mut self, key: &[f64], level: Level, largest_query: f64) {
        self.plain.add(level);
        (self.inflated).add(level.plus(largest_query * dot(key, key).sqrt()));
        let share = self.seen.add(level);
        (self.mean.iter_mut().zip(key)).for_each(|(mean, key)| *mean += share * (key - *mean));
        self.next += 1;
        if self.next.is_multiple_of(STRIDE) {
            let plain = self.plain.total();
            self.prefixes.push(Prefix {
                end: self.next,
                plain,
                excess: self.inflated.total().above(plain),
            });
        }
    }

    /// The most keys whose bound is at most `limit`.
    fn below(&self, limit: Level, theta: f64) -> usize {
        let passes = |prefix: &Prefix| prefix.plain.above(limit) + theta * prefix.excess <= 0.0;
        let count = self.prefixes.partition_point(passes);
        self.prefixes[..count].last().map_or(0, |prefix| prefix.end)
    }
}

/// Rows of the kernels' frame, one after another.
struct Cursor<'a> {
    source: &'a dyn Source<f64>,
    count: usize,
    first: usize,
    block: Vec<f64>,
}

impl<'a> Cursor<'a> {
    fn new(source: &'a dyn Source<f64>, count: usize) -> Self {
        Self {
            source,
            count,
            first: 0,
            block: Vec::new(),
        }
    }

    fn at(&mut self, row: usize) -> &[f64] {
        let width = self.source.width();
        if (row + 1 - self.first) * width > self.block.len() {
            let rows = row..self.count.min(row + 8 * block_rows(width));
            self.first = row;
            self.block.resize(rows.len() * width, 0.0);
            self.source.fill(rows, &mut self.block);
        }
        &self.block[(row - self.first) * width..][..width]
    }
}

/// The spans under the rule of norms. `norms` are those of the head before its frame.
pub(super) fn by_norms<T: Real>(
    head: &HeadRows<'_, T>,
    gates: &Gates,
    frame: &Frame,
    logit_bound: f64,
    norms: &Norms,
) -> Result<Trimmed, Error> {
    let largest_query = frame.largest_query(norms) * LN_2 * (1.0 + SLACK);
    let group = head.q.order.group;
    let packed_queries = frame.queries(head.q);
    let packed_keys = frame.keys(head.k);
    let mut queries = Cursor::new(&packed_queries, head.q.order.rows().len());
    let mut keys = Cursor::new(&packed_keys, gates.keys.len());
    let allowed = Precision::of::<T>().unit_roundoff().ln();
    let mut sums = Sums {
        next: 0,
        plain: LogSum::default(),
        inflated: LogSum::default(),
        prefixes: with_room("the pattern", gates.keys.len() / STRIDE + 1)?,
        since: 0,
        seen: LogSum::default(),
        mean: vec![0.0; head.k.width()],
    };
    let mut spans = collect(head.table.iter().copied(), head.table.len())?;
    head.q.order.instructions.vectorize(
        #[inline(always)]
        || {
            for (token, span) in spans.iter_mut().enumerate() {
                sums.enter(*span);
                for key in sums.next..span.end {
                    sums.add(keys.at(key), gates.keys[key], largest_query);
                }
                let seen = sums.seen.total();
                let mut start = span.end;
                for row in token * group..(token + 1) * group {
                    let query = queries.at(row);
                    let theta = (LN_2 * dot(query, query).sqrt() / largest_query).min(1.0);
                    let slack = SLACK * theta * logit_bound;
                    let limit = seen.plus(LN_2 * dot(query, &sums.mean) + allowed - slack);
                    start = sums.below(limit, theta).min(start);
                }
                span.start = span.start.max(start);
            }
        },
    );
    Trimmed::new(spans, group)
}

//! A key bias and forget gates, as levels for the kernels.
//!
//! With the *clock* `c_t`, the sum of `log_decay` up to slot `t`, the query at `t` adds
//! `bias_j + c_t − c_j` to its logit of key `j`. So the key has the level `b_j = bias_j − c_j`. A softmax
//! does not see the row's own term, which is replaced by `−M_t`, for the highest `b_j` that the row sees.
//!
//! What is infinite never becomes a level. A bias of −∞ drops its key, and a gate of −∞ is a *cut*,
//! where spans start anew.

use std::ops::Range;

use ndarray::{ArrayView1, ArrayView3, s};
use rope_kernels::job::{JobLevels, Level, Levels, Span};
use rope_kernels::two_sum;

use super::mask::term_of;
use super::pattern::{Kept, Sight};
use crate::attention::{Heads, line_of};
use crate::error::ensure;
use crate::memory::with_room;
use crate::{Attention, Error, Inputs, Mask, Real};

/// Gates from here down are cuts. The clock then keeps nine decimals at any length that is allowed.
const CUT: f64 = -((1_u64 << 40) as f64);
const NAME: &str = "the gates";

/// The gates of one head.
pub(crate) struct Gates {
    /// The kept keys, if the bias hides any.
    list: Option<Vec<usize>>,
    /// The spans, if that or a cut changes them.
    spans: Option<Vec<Span>>,
    /// `b_j` for each kept key.
    pub(super) keys: Vec<Level>,
    /// `−M_t` for each query.
    pub(super) queries: Vec<Level>,
    /// `c_t` for each query, if the log-sum-exp or a sink needs it.
    clocks: Vec<Level>,
    /// The clock after the last key. It is 0 before the first.
    pub elapsed: Level,
    /// The largest size of a level's high part, and of anything that was summed as a low part.
    pub(super) largest_parts: [f64; 2],
    /// In tokens.
    pub cuts: Vec<usize>,
    /// The tokens whose gates were read.
    pub(super) reach: Span,
    /// The pairs that each query head would see without gates.
    visible_pairs: f64,
    /// The first queries, and the highest level among the keys before this call that they see.
    earlier: (usize, Level),
}

/// Where head `index` of a call lies in a tensor of gates.
pub(super) fn place_in(shape: &[usize], heads: Heads, index: usize) -> [usize; 2] {
    let count = heads.in_an_entry();
    [
        (index / count).min(shape[0] - 1),
        index % count * shape[1] / count,
    ]
}

/// One head's gates, by token. Absent ones are zero.
struct Line<'a, T> {
    entries: Option<ArrayView1<'a, T>>,
    place: [usize; 2],
}

impl<'a, T: Real> Line<'a, T> {
    fn new(tensor: Option<ArrayView3<'a, T>>, heads: Heads, index: usize) -> Self {
        let place = tensor.map_or([0; 2], |all| place_in(all.shape(), heads, index));
        let entries = tensor.map(|all| all.slice_move(s![place[0], place[1], ..]));
        Self { entries, place }
    }

    #[inline(always)]
    fn at(&self, token: usize) -> f64 {
        (self.entries.as_ref()).map_or(0.0, |line| line[token.min(line.len() - 1)].widen())
    }

    fn index(&self, token: usize) -> Vec<usize> {
        let last = self.entries.map_or(0, |line| line.len() - 1);
        vec![self.place[0], self.place[1], token.min(last)]
    }
}

/// One head's row of a mask that is the same for all queries.
enum MaskLine<'a, T> {
    Flags(ArrayView1<'a, bool>),
    Terms(ArrayView1<'a, T>),
}

impl<'a, T: Real> MaskLine<'a, T> {
    fn new(mask: Mask<'a, T>, heads: Heads, index: usize) -> Self {
        let [batch, head] = place_in(&mask.shape(), heads, index);
        match mask {
            Mask::Boolean(all) => Self::Flags(line_of(all, [batch, head, 0])),
            Mask::Additive(all) | Mask::Trained(all) => Self::Terms(line_of(all, [batch, head, 0])),
        }
    }

    fn at(&self, token: usize) -> f64 {
        match self {
            Self::Flags(line) => term_of(line[token.min(line.len() - 1)]),
            Self::Terms(line) => line[token.min(line.len() - 1)].widen(),
        }
    }
}

impl Gates {
    /// Those of head `index`. The bias of a key that is not seen is not read.
    pub(super) fn new<T: Real>(
        options: &Attention,
        inputs: &Inputs<'_, T>,
        heads: Heads,
        index: usize,
        sight: Sight<'_>,
    ) -> Result<Self, Error> {
        let bias = Line::new(inputs.key_bias, heads, index);
        let decay = Line::new(inputs.log_decay, heads, index);
        let mask = inputs
            .mask_by_key()
            .map(|mask| MaskLine::new(mask, heads, index));
        let needs_logits = options.return_lse || inputs.sinks.is_some();
        let timed = usize::from(needs_logits && inputs.log_decay.is_some());
        let slots = options.query_offset..options.query_offset + timed * sight.spans.len();
        let mut gates = Self {
            list: None,
            spans: None,
            keys: with_room(NAME, sight.keys.count())?,
            queries: Vec::new(),
            clocks: with_room(NAME, slots.len())?,
            elapsed: Level::ZERO,
            largest_parts: [0.0; 2],
            cuts: Vec::new(),
            reach: sight.reach,
            visible_pairs: pairs(sight.spans.iter().copied()),
            earlier: (0, Level::NONE),
        };
        // No query sees past a cut at or before the first of them.
        let first_seen = (sight.reach.start..sight.reach.end.min(slots.start + 1))
            .rfind(|&token| decay.at(token) <= CUT)
            .unwrap_or(0);
        let mut clock = 0.0;
        let mut remainder = 0.0;
        let mut rank = 0;
        for token in sight.reach.range() {
            let gate = decay.at(token);
            ensure!(
                gate <= 0.0,
                Setting,
                "log_decay must be at most 0, but is {gate} at {:?}",
                decay.index(token)
            );
            if gate > CUT {
                let (sum, error) = two_sum(clock, gate);
                clock = sum;
                remainder += error;
                gates.note([0.0, remainder]);
            } else {
                gates.cuts.push(token);
            }
            if slots.contains(&token) {
                gates.clocks.push(Level::sum(clock, remainder));
            }
            if rank == sight.keys.count() || sight.keys.token(rank) != token {
                continue;
            }
            let of_mask = mask.as_ref().map_or(0.0, |mask| mask.at(token));
            let (term, rest) = match of_mask == f64::NEG_INFINITY || token < first_seen {
                true => (f64::NEG_INFINITY, 0.0),
                false => two_sum(bias.at(token), of_mask),
            };
            if term.is_finite() {
                let level = Level::sum(term, -clock).plus(rest - remainder);
                gates.note([term, rest]);
                gates.note(level.parts());
                gates.keys.push(level);
                gates.list.iter_mut().for_each(|list| list.push(token));
            } else if term != f64::NEG_INFINITY {
                let index = bias.index(token);
                let tensor = "key_bias";
                return Err(Error::NotFinite { tensor, index });
            } else if gates.list.is_none() {
                let mut list = with_room(NAME, sight.keys.count())?;
                list.extend((0..rank).map(|rank| sight.keys.token(rank)));
                gates.list = Some(list);
            }
            rank += 1;
        }
        gates.elapsed = Level::sum(clock, remainder);
        if gates.list.is_some() || !gates.cuts.is_empty() {
            gates.spans = Some(gates.narrowed_spans(sight, options.query_offset)?);
        }
        gates.queries = negated_tops(&gates.keys, gates.apply(sight).spans)?;
        Ok(gates)
    }

    #[inline(always)]
    fn note(&mut self, parts: [f64; 2]) {
        for (largest, part) in self.largest_parts.iter_mut().zip(parts) {
            *largest = if part.abs() > *largest {
                part.abs()
            } else {
                *largest
            };
        }
    }

    fn narrowed_spans(&self, sight: Sight<'_>, first_slot: usize) -> Result<Vec<Span>, Error> {
        let kept = self.apply(sight).keys;
        let new_rank = |rank: usize| match rank < sight.keys.count() {
            true => kept.rank(sight.keys.token(rank)),
            false => kept.count(),
        };
        let mut cuts = self.cuts.iter().peekable();
        let mut after_cut = 0;
        let mut spans = with_room(NAME, sight.spans.len())?;
        for (span, slot) in sight.spans.iter().zip(first_slot..) {
            while let Some(&cut) = cuts.next_if(|&&cut| cut <= slot) {
                after_cut = kept.rank(cut);
            }
            let start = new_rank(span.start).max(after_cut);
            spans.push(Span::from(start..new_rank(span.end)));
        }
        Ok(spans)
    }

    /// What is left of `sight`.
    pub(super) fn apply<'a>(&'a self, sight: Sight<'a>) -> Sight<'a> {
        Sight {
            keys: self.list.as_deref().map_or(sight.keys, Kept::List),
            spans: self.spans.as_deref().unwrap_or(sight.spans),
            ..sight
        }
    }

    pub(super) fn levels(&self, group: usize) -> JobLevels<'_> {
        JobLevels {
            queries: Levels::new(&self.queries, group),
            keys: &self.keys,
        }
    }

    /// Lets these queries see keys outside the call too, of which `top` is the highest level.
    pub(crate) fn add_outer_keys(&mut self, queries: Range<usize>, top: Level) {
        if queries.start == 0 && !queries.is_empty() {
            self.earlier = (queries.end, top);
        }
        for level in &mut self.queries[queries] {
            *level = -(-*level).max(top);
        }
    }

    /// How many of the first queries see a key before this call within `margin` of their highest.
    pub(super) fn reaching_out(&self, margin: f64) -> usize {
        let (count, top) = self.earlier;
        self.queries[..count].partition_point(|&level| top.above(-level) >= -margin)
    }

    /// What was taken from the logits of a query that sees a key, given its `level`: `M_t + c_t`.
    pub(super) fn taken_from(&self, query: usize, level: Level) -> f64 {
        let clock = self.clocks.get(query).copied().unwrap_or(Level::ZERO);
        clock.above(level)
    }

    /// The share of the visible pairs that lie in `spans`.
    pub(super) fn share(&self, spans: impl IntoIterator<Item = Span>) -> f64 {
        if self.visible_pairs == 0.0 {
            return 1.0;
        }
        pairs(spans) / self.visible_pairs
    }
}

fn pairs(spans: impl IntoIterator<Item = Span>) -> f64 {
    let lengths = spans
        .into_iter()
        .map(|span| (span.end - span.start) as u128);
    lengths.sum::<u128>() as f64
}

/// Minus the highest level in each span, by a queue of the keys that no later one has passed.
fn negated_tops(keys: &[Level], spans: &[Span]) -> Result<Vec<Level>, Error> {
    let mut tops = with_room(NAME, spans.len())?;
    let mut queue: Vec<usize> = with_room(NAME, keys.len())?;
    let last_start = spans.last().map_or(0, |span| span.start);
    let mut front = 0;
    let mut next = 0;
    for span in spans {
        for key in next.max(span.start)..span.end {
            let never_leaves = |&top: &usize| top >= last_start && keys[top] >= keys[key];
            if queue.get(front).is_some_and(never_leaves) {
                continue;
            }
            while queue.len() > front && keys[queue[queue.len() - 1]] <= keys[key] {
                queue.pop();
            }
            queue.push(key);
        }
        next = span.end;
        while queue.get(front).is_some_and(|&key| key < span.start) {
            front += 1;
        }
        tops.push(queue.get(front).map_or(Level::NONE, |&key| -keys[key]));
    }
    Ok(tops)
}

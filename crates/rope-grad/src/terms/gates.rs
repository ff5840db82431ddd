//! A key bias and forget gates, as log-weights for the kernels.
//!
//! With the *cumulative decay* `c_t`, the sum of `log_decay` up to slot `t`, the query at `t` adds
//! `bias_j + c_t − c_j` to its logit of key `j`. So the key has the log-weight `b_j = bias_j − c_j`. A softmax
//! does not see the row's own term, which is replaced by `−M_t`, for the highest `b_j` that the row sees.
//!
//! What is infinite never becomes a log-weight. A bias of −∞ drops its key, and a gate of −∞ is a *reset*,
//! where spans start anew.

use std::ops::Range;

use ndarray::{ArrayView1, ArrayView3, s};
use rope_kernels::job::{JobLogWeights, LogWeight, LogWeights, Span};
use rope_kernels::{List, two_sum};

use crate::attention::{Heads, line_of};
use crate::error::ensure;
use crate::memory::with_room;
use crate::pack::kept::Kept;
use crate::pattern::visibility::VisibleKeys;
use crate::terms::pair_bias::term_of;
use crate::{Attention, Error, Inputs, Mask, Real};

/// Gates from here down are resets. The cumulative decay then keeps nine decimals at any length that is allowed.
const RESET: f64 = -((1_u64 << 40) as f64);
const NAME: &str = "the gates";

/// The gates of one head.
pub(crate) struct Gates {
    /// The kept keys, if the bias hides any.
    list: Option<List<usize>>,
    /// The spans, if that or a reset changes them.
    spans: Option<List<Span>>,
    /// `b_j` for each kept key.
    pub(crate) keys: List<LogWeight>,
    /// `−M_t` for each query.
    pub(crate) queries: List<LogWeight>,
    /// `c_t` for each query, if the log-sum-exp or a sink needs it.
    cumulative_decays: List<LogWeight>,
    /// The cumulative decay after the last key. It is 0 before the first.
    pub elapsed: LogWeight,
    /// The largest size of a log-weight's high part, and of anything that was summed as a low part.
    pub(crate) largest_parts: [f64; 2],
    /// In tokens.
    pub resets: List<usize>,
    /// The tokens whose gates were read.
    pub(crate) reach: Span,
    /// The pairs that each query head would see without gates.
    visible_pairs: f64,
    /// The first queries, and the highest log-weight among the keys before this call that they see.
    earlier: (usize, LogWeight),
}

/// Where head `index` of a call lies in a tensor of gates.
pub(crate) fn place_in(shape: &[usize], heads: Heads, index: usize) -> [usize; 2] {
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
    pub(crate) fn new<T: Real>(
        options: &Attention,
        inputs: &Inputs<'_, T>,
        heads: Heads,
        index: usize,
        visible: VisibleKeys<'_>,
    ) -> Result<Self, Error> {
        let bias = Line::new(inputs.key_bias, heads, index);
        let decay = Line::new(inputs.log_decay, heads, index);
        let mask = inputs
            .mask_by_key()
            .map(|mask| MaskLine::new(mask, heads, index));
        let needs_logits = options.return_lse || inputs.sinks.is_some();
        let timed = usize::from(needs_logits && inputs.log_decay.is_some());
        let slots = options.query_offset..options.query_offset + timed * visible.spans.len();
        let mut gates = Self {
            list: None,
            spans: None,
            keys: with_room(NAME, visible.keys.count())?,
            queries: List::default(),
            cumulative_decays: with_room(NAME, slots.len())?,
            elapsed: LogWeight::ZERO,
            largest_parts: [0.0; 2],
            resets: List::default(),
            reach: visible.reach,
            visible_pairs: pairs(visible.spans.iter().copied()),
            earlier: (0, LogWeight::NONE),
        };
        // No query sees past a reset at or before the first of them.
        let first_seen = (visible.reach.start..visible.reach.end.min(slots.start + 1))
            .rfind(|&token| decay.at(token) <= RESET)
            .unwrap_or(0);
        let mut cumulative_decay = 0.0;
        let mut remainder = 0.0;
        let mut packed_index = 0;
        for token in visible.reach.range() {
            let gate = decay.at(token);
            ensure!(
                gate <= 0.0,
                Setting,
                "log_decay must be at most 0, but is {gate} at {:?}",
                decay.index(token)
            );
            if gate > RESET {
                let (sum, error) = two_sum(cumulative_decay, gate);
                cumulative_decay = sum;
                remainder += error;
                gates.note([0.0, remainder]);
            } else {
                gates.resets.push(token);
            }
            if slots.contains(&token) {
                gates
                    .cumulative_decays
                    .push(LogWeight::sum(cumulative_decay, remainder));
            }
            if packed_index == visible.keys.count() || visible.keys.token(packed_index) != token {
                continue;
            }
            let of_mask = mask.as_ref().map_or(0.0, |mask| mask.at(token));
            let (term, rest) = match of_mask == f64::NEG_INFINITY || token < first_seen {
                true => (f64::NEG_INFINITY, 0.0),
                false => two_sum(bias.at(token), of_mask),
            };
            if term.is_finite() {
                let log_weight = LogWeight::sum(term, -cumulative_decay).plus(rest - remainder);
                gates.note([term, rest]);
                gates.note(log_weight.parts());
                gates.keys.push(log_weight);
                gates.list.iter_mut().for_each(|list| list.push(token));
            } else if term != f64::NEG_INFINITY {
                let index = bias.index(token);
                let tensor = "key_bias";
                return Err(Error::NotFinite { tensor, index });
            } else if gates.list.is_none() {
                let mut list = with_room(NAME, visible.keys.count())?;
                list.extend((0..packed_index).map(|packed_index| visible.keys.token(packed_index)));
                gates.list = Some(list);
            }
            packed_index += 1;
        }
        gates.elapsed = LogWeight::sum(cumulative_decay, remainder);
        if gates.list.is_some() || !gates.resets.is_empty() {
            gates.spans = Some(gates.narrowed_spans(visible, options.query_offset)?);
        }
        gates.queries = negated_tops(&gates.keys, gates.apply(visible).spans)?;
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

    fn narrowed_spans(
        &self,
        visible: VisibleKeys<'_>,
        first_slot: usize,
    ) -> Result<List<Span>, Error> {
        let kept = self.apply(visible).keys;
        let new_index = |packed_index: usize| match packed_index < visible.keys.count() {
            true => kept.packed_index(visible.keys.token(packed_index)),
            false => kept.count(),
        };
        let mut resets = self.resets.iter().peekable();
        let mut after_reset = 0;
        let mut spans = with_room(NAME, visible.spans.len())?;
        for (span, slot) in visible.spans.iter().zip(first_slot..) {
            while let Some(&reset) = resets.next_if(|&&reset| reset <= slot) {
                after_reset = kept.packed_index(reset);
            }
            let start = new_index(span.start).max(after_reset);
            spans.push(Span::from(start..new_index(span.end)));
        }
        Ok(spans)
    }

    /// What is left of `visible`.
    pub(crate) fn apply<'a>(&'a self, visible: VisibleKeys<'a>) -> VisibleKeys<'a> {
        VisibleKeys {
            keys: self
                .list
                .as_ref()
                .map_or(visible.keys, |list| Kept::List(list)),
            spans: self.spans.as_ref().map_or(visible.spans, |spans| spans),
            ..visible
        }
    }

    pub(crate) fn log_weights(&self, group: usize) -> JobLogWeights<'_> {
        JobLogWeights {
            queries: LogWeights::new(&self.queries, group),
            keys: &self.keys,
        }
    }

    /// Lets these queries see keys outside the call too, of which `top` is the highest log-weight.
    pub(crate) fn add_outer_keys(&mut self, queries: Range<usize>, top: LogWeight) {
        if queries.start == 0 && !queries.is_empty() {
            self.earlier = (queries.end, top);
        }
        for log_weight in &mut self.queries[queries] {
            *log_weight = -(-*log_weight).max(top);
        }
    }

    /// How many of the first queries see a key before this call within `margin` of their highest.
    pub(crate) fn reaching_out(&self, margin: f64) -> usize {
        let (count, top) = self.earlier;
        self.queries[..count].partition_point(|&log_weight| top.above(-log_weight) >= -margin)
    }

    /// What was taken from the logits of a query that sees a key, given its `log_weight`: `M_t + c_t`.
    pub(crate) fn taken_from(&self, query: usize, log_weight: LogWeight) -> f64 {
        let cumulative_decay = self
            .cumulative_decays
            .get(query)
            .copied()
            .unwrap_or(LogWeight::ZERO);
        cumulative_decay.above(log_weight)
    }

    /// The share of the visible pairs that lie in `spans`.
    pub(crate) fn share(&self, spans: impl IntoIterator<Item = Span>) -> f64 {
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

/// Minus the highest log-weight in each span, by a queue of the keys that no later one has passed.
fn negated_tops(keys: &[LogWeight], spans: &[Span]) -> Result<List<LogWeight>, Error> {
    let mut tops = with_room(NAME, spans.len())?;
    let mut queue: List<usize> = with_room(NAME, keys.len())?;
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
        tops.push(queue.get(front).map_or(LogWeight::NONE, |&key| -keys[key]));
    }
    Ok(tops)
}

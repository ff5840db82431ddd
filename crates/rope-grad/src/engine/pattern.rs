//! Which pairs are seen: the one owner of the causal mask, the offset, windows, segments and the key mask.
//!
//! Query `i` sits at slot `t = offset + i`. It sees the keys from `t − left` to `t + right` that lie
//! in the segment of `t`, and that the key mask keeps. Hidden keys are dropped, and so are those that
//! a dense mask hides from every query. What is left for each query is one span of the kept ones.

use std::ops::Range;

use ndarray::{ArrayView1, ArrayView2, Axis};
use rope_kernels::job::Span;

use crate::attention::{Heads, Window};
use crate::memory::with_room;
use crate::planner::Workload;
use crate::{Attention, Error, Inputs, Real};

const NAME: &str = "the pattern";

/// The part that needs no data.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    slots: Range<usize>,
    keys: usize,
    causal: bool,
    /// Without limits that hide nothing, or nothing beyond the causal mask.
    pub window: Window,
}

impl Pattern {
    pub(crate) fn new(options: &Attention, queries: usize, keys: usize) -> Self {
        let slots = options.query_offset..options.query_offset + queries;
        let Window { left, right } = options.window;
        let ahead = keys.saturating_sub(slots.start + 1);
        Self {
            window: Window {
                left: left.filter(|&left| left < slots.end.saturating_sub(1)),
                right: right.filter(|&right| right < ahead && !options.causal),
            },
            causal: options.causal,
            slots,
            keys,
        }
    }

    /// How far a query sees beyond its own slot.
    fn ahead(&self) -> Option<usize> {
        if self.causal {
            Some(0)
        } else {
            self.window.right
        }
    }

    fn span(&self, slot: usize, segment: &Range<usize>) -> Span {
        let start = self.window.left.map_or(0, |left| slot.saturating_sub(left));
        let end = self.ahead().map_or(usize::MAX, |ahead| slot + ahead + 1);
        Span::from(start..end).within(Span::from(segment.clone()))
    }

    /// The pairs of these slots within one segment, in closed form.
    fn pairs(&self, slots: &Range<usize>, segment: &Range<usize>) -> f64 {
        let triangle = |side: i128| side.max(0) * (side - 1) / 2;
        // Σ_t max(t + shift − edge, 0)
        let ramp = |shift: i128, edge: usize| {
            let shift = shift - edge as i128;
            triangle(slots.end as i128 + shift) - triangle(slots.start as i128 + shift)
        };
        let keys_below = |shift: i128| ramp(shift, segment.start) - ramp(shift, segment.end);
        let all = slots.len() as i128 * segment.len() as i128;
        let below_ends = (self.ahead()).map_or(all, |ahead| keys_below(ahead as i128 + 1));
        let below_starts = (self.window.left).map_or(0, |left| keys_below(-(left as i128)));
        (below_ends - below_starts) as f64
    }

    /// The work of a key head with `group` query heads, if the sequence is cut into `segments`. The
    /// key mask is left out, so that padding does not change a plan.
    pub(crate) fn workload(
        &self,
        widths: [usize; 2],
        group: usize,
        segments: impl IntoIterator<Item = Range<usize>>,
    ) -> Workload {
        let mut workload = Workload::empty(widths);
        for (index, (slots, segment)) in self.with_slots(segments).enumerate() {
            let first = self.span(slots.start, &segment);
            let last = self.span(slots.end - 1, &segment);
            workload.queries += group as f64 * slots.len() as f64;
            workload.keys += (last.end - first.start) as f64;
            workload.pairs += group as f64 * self.pairs(&slots, &segment);
            workload.has_diagonal = index > 0 || self.ahead().is_some();
        }
        workload
    }

    /// The one segment of a sequence that has no others.
    pub(crate) fn whole(&self) -> Option<Range<usize>> {
        Some(0..self.keys)
    }

    /// The segments that hold queries, each with the slots of those. The last takes any past its end.
    fn with_slots(
        &self,
        segments: impl IntoIterator<Item = Range<usize>>,
    ) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
        segments.into_iter().filter_map(|segment| {
            let is_last = segment.end == self.keys;
            let end = if is_last { usize::MAX } else { segment.end };
            let slots = Span::from(self.slots.clone()).within(Span::from(segment.start..end));
            (slots.start < slots.end).then_some((slots.range(), segment))
        })
    }
}

/// The runs of equal ids.
pub(crate) fn segments(ids: ArrayView1<'_, i64>) -> impl Iterator<Item = Range<usize>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let id = ids.get(start)?;
        let end = (start..ids.len()).find(|&token| ids[token] != *id);
        let segment = start..end.unwrap_or(ids.len());
        start = segment.end;
        Some(segment)
    })
}

/// A tensor with one row for each entry of the batch, or one for all.
pub(crate) fn batch_row<U>(
    view: Option<ArrayView2<'_, U>>,
    batch: usize,
) -> Option<ArrayView1<'_, U>> {
    view.map(|view| view.index_axis_move(Axis(0), batch.min(view.nrows() - 1)))
}

/// The tokens in use. A token's number among them is its rank.
#[derive(Clone, Copy, Debug)]
pub(super) enum Kept<'a> {
    Run(Span),
    List(&'a [usize]),
}

impl Kept<'_> {
    pub(super) fn all(count: usize) -> Self {
        Self::Run(Span::from(0..count))
    }

    pub(super) fn count(self) -> usize {
        match self {
            Self::Run(run) => run.end - run.start,
            Self::List(tokens) => tokens.len(),
        }
    }

    #[inline(always)]
    pub(super) fn token(self, rank: usize) -> usize {
        match self {
            Self::Run(run) => run.start + rank,
            Self::List(tokens) => tokens[rank],
        }
    }

    /// How many lie before `token`.
    pub(super) fn rank(self, token: usize) -> usize {
        match self {
            Self::Run(run) => token.clamp(run.start, run.end) - run.start,
            Self::List(tokens) => tokens.partition_point(|&kept| kept < token),
        }
    }
}

/// The pattern of a call, written out for each distinct entry of the batch, and for each head
/// where a dense mask tells them apart.
pub(super) struct Visibility {
    entries: Vec<Entry>,
    /// The heads of one entry of the batch, and how many of them are written out.
    heads: [usize; 2],
    queries: usize,
    spans: Vec<Span>,
    /// The lists of kept keys, one after another.
    lists: Vec<usize>,
}

struct Entry {
    /// No query sees a key outside these, so none of those is read.
    reach: Span,
    /// The kept keys, if they are one run. Otherwise `list` says where they are listed.
    run: Span,
    list: Option<Range<usize>>,
    workload: Workload,
}

/// What the queries of one head see.
#[derive(Clone, Copy)]
pub(super) struct Sight<'a> {
    pub keys: Kept<'a>,
    /// The tokens that those lie among.
    pub reach: Span,
    /// One for each query, in ranks of keys.
    pub spans: &'a [Span],
    pub workload: Workload,
}

impl Visibility {
    pub(super) fn new<T: Real>(
        pattern: &Pattern,
        inputs: &Inputs<'_, T>,
        heads: Heads,
    ) -> Result<Self, Error> {
        let dense = inputs.dense_mask();
        let [dense_rows, dense_heads, ..] = dense.map_or([1; 4], |mask| mask.shape());
        let mask_rows = inputs.key_mask.map_or(1, |mask| mask.nrows());
        let id_rows = inputs.segment_ids.map_or(1, |ids| ids.nrows());
        let batches = mask_rows.max(id_rows).max(dense_rows).min(heads.batch);
        let distinct_heads = dense_heads.min(heads.in_an_entry()).max(1);
        let count = batches * distinct_heads;
        let queries = pattern.slots.len();
        let masked_keys = usize::from(inputs.key_mask.is_some() || dense.is_some()) * pattern.keys;
        let mut visibility = Self {
            entries: with_room(NAME, count)?,
            heads: [heads.in_an_entry(), distinct_heads],
            spans: with_room(NAME, count * queries)?,
            lists: with_room(NAME, count * masked_keys)?,
            queries,
        };
        let mut seen = with_room(NAME, dense.map_or(0, |_| pattern.keys))?;
        for index in 0..count {
            let batch = index / distinct_heads;
            let ids = batch_row(inputs.segment_ids, batch);
            let segments = || {
                let whole = pattern.whole().filter(|_| ids.is_none());
                ids.into_iter().flat_map(segments).chain(whole)
            };
            for (slots, segment) in pattern.with_slots(segments()) {
                (visibility.spans).extend(slots.map(|slot| pattern.span(slot, &segment)));
            }
            let spans = &visibility.spans[index * queries..];
            if let Some(mask) = dense.filter(|_| heads.query_heads > 0) {
                let first = index % distinct_heads * heads.group();
                let members = (batch, first..first + heads.group());
                seen.clear();
                seen.resize(pattern.keys, false);
                mask.mark_seen(
                    members,
                    |query| spans[query].range(),
                    T::neg_infinity(),
                    &mut seen,
                );
            }
            let flags = batch_row(inputs.key_mask, batch);
            let is_kept =
                |key: usize| flags.is_none_or(|flags| flags[key]) && seen.get(key) != Some(&false);
            let workload = pattern.workload(heads.widths, heads.group(), segments());
            visibility.finish_entry((masked_keys > 0).then_some(is_kept), workload);
        }
        Ok(visibility)
    }

    /// Takes the newest spans from tokens to ranks.
    fn finish_entry(&mut self, is_kept: Option<impl Fn(usize) -> bool>, workload: Workload) {
        let spans = &mut self.spans[self.entries.len() * self.queries..];
        let ends = spans.first().zip(spans.last());
        let reach = Span::from(ends.map_or(0..0, |(first, last)| first.start..last.end));
        let mut entry = Entry {
            reach,
            run: reach,
            list: None,
            workload,
        };
        if let Some(is_kept) = is_kept {
            let start = self.lists.len();
            self.lists.extend(reach.range().filter(|&key| is_kept(key)));
            match self.lists[start..] {
                [first, .., last] if last - first + 1 == self.lists.len() - start => {
                    entry.run = Span::from(first..last + 1);
                    self.lists.truncate(start);
                }
                _ => entry.list = Some(start..self.lists.len()),
            }
        }
        let keys = entry.keys(&self.lists);
        for span in spans {
            *span = Span::from(keys.rank(span.start)..keys.rank(span.end));
        }
        self.entries.push(entry);
    }

    /// What head number `head` of the call sees.
    pub(super) fn of(&self, head: usize) -> Sight<'_> {
        let [all, distinct] = self.heads;
        let batch = (head / all).min(self.entries.len() / distinct - 1);
        let index = batch * distinct + head % all % distinct;
        Sight {
            keys: self.entries[index].keys(&self.lists),
            reach: self.entries[index].reach,
            spans: &self.spans[index * self.queries..][..self.queries],
            workload: self.entries[index].workload,
        }
    }
}

impl Entry {
    fn keys<'a>(&self, lists: &'a [usize]) -> Kept<'a> {
        (self.list.clone()).map_or(Kept::Run(self.run), |list| Kept::List(&lists[list]))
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
        fn the_closed_form_counts_the_pairs_of_the_definition(
            ids in prop::collection::vec(prop_oneof![6 => Just(0_i64), 1 => Just(1)], 1..40),
            queries in 0..40_usize,
            offset in 0..10_usize,
            causal: bool,
            left in prop::option::of(0..50_usize),
            right in prop::option::of(0..50_usize),
        ) {
            let options = Attention::new().causal(causal).query_offset(offset).window_size(left, right);
            let sees = |slot: usize, key: usize| {
                let own = slot.min(ids.len() - 1);
                let between = &ids[own.min(key)..=own.max(key)];
                between.iter().all(|&id| id == ids[key])
                    && !(causal && key > slot)
                    && left.is_none_or(|left| key + left >= slot)
                    && right.is_none_or(|right| key <= slot + right)
            };
            let seen = |slot| (0..ids.len()).filter(|&key| sees(slot, key)).count();
            let want: usize = (offset..offset + queries).map(seen).sum();
            let pattern = Pattern::new(&options, queries, ids.len());
            let workload = pattern.workload([1, 1], 3, segments(ndarray::aview1(&ids)));
            prop_assert_eq!(workload.pairs, 3.0 * want as f64);
        }
    }
}

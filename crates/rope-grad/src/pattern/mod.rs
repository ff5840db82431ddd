//! Which pairs are seen: the one owner of the causal mask, the offset, windows, segments and the key mask.
//!
//! Query `i` sits at slot `t = offset + i`. It sees the keys from `t − left` to `t + right` that lie
//! in the segment of `t`, and that the key mask keeps. Hidden keys are dropped, and so are those that
//! a dense mask hides from every query. What is left for each query is one span of the kept ones.

pub(crate) mod length;
pub(crate) mod visibility;

use std::ops::Range;

use ndarray::{ArrayView1, ArrayView2, Axis};
use rope_kernels::job::Span;

use crate::Attention;
use crate::attention::Window;

/// The size of one key head with its group of query heads.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Workload {
    pub widths: [usize; 2],
    pub queries: f64,
    pub keys: f64,
    /// Pairs of a query and a key that it sees.
    pub pairs: f64,
    /// The queries of a chunk see different keys, so a polynomial has exact pairs too.
    pub has_diagonal: bool,
    pub backward: bool,
}

impl Workload {
    pub(crate) fn empty(widths: [usize; 2]) -> Self {
        Self {
            widths,
            queries: 0.0,
            keys: 0.0,
            pairs: 0.0,
            has_diagonal: false,
            backward: true,
        }
    }

    /// The same with only this `share` of the pairs.
    pub(crate) fn thinned(self, share: f64) -> Self {
        let pairs = self.pairs * share;
        Self { pairs, ..self }
    }
}

/// The part of the pattern that needs no data.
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

//! Which thread takes which head.

use rope_kernels::{Context, List};

use super::{ALL_HEADS, HeadView, Problem};
use crate::memory::with_room;
use crate::{Error, Real};

/// The heads that share a part of a dense mask. They take turns, in order, which keeps that part in
/// the cache and fixes the order of the sums in its gradient.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum MaskGroups {
    None,
    All,
    /// The same head of all entries of the batch.
    ByHead,
    /// All heads of one entry of the batch.
    ByEntry,
}

impl<T: Real> Problem<'_, T> {
    /// Runs `work` on each head. The first error in order of heads is returned.
    pub(crate) fn each_head<R: Send>(
        &self,
        work: impl Fn(&HeadView<'_, T>, &Context<'_>) -> Result<R, Error> + Sync,
    ) -> Result<List<R>, Error> {
        self.each_head_with(std::iter::repeat(()), |head, (), context| {
            work(head, context)
        })
    }

    /// The same with one item for each.
    pub(crate) fn each_head_with<I: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = I>,
        work: impl Fn(&HeadView<'_, T>, I, &Context<'_>) -> Result<R, Error> + Sync,
    ) -> Result<List<R>, Error> {
        self.each_head_in(MaskGroups::None, items, work)
    }

    /// The same in `groups`. Heads are split among threads where whole groups would leave threads idle.
    pub(crate) fn each_head_in<I: Send, R: Send>(
        &self,
        groups: MaskGroups,
        items: impl IntoIterator<Item = I>,
        work: impl Fn(&HeadView<'_, T>, I, &Context<'_>) -> Result<R, Error> + Sync,
    ) -> Result<List<R>, Error> {
        let count = self.heads.count();
        let mut slots = with_room(ALL_HEADS, count)?;
        slots.extend(items.into_iter().take(count).map(|item| (Some(item), None)));
        let mut order = with_room(ALL_HEADS, count)?;
        order.extend(slots.iter_mut().enumerate());
        let size = match groups {
            MaskGroups::None => 1,
            MaskGroups::All => count,
            MaskGroups::ByHead => self.heads.batch,
            MaskGroups::ByEntry => self.heads.in_an_entry(),
        };
        if groups == MaskGroups::ByHead {
            order.sort_unstable_by_key(|&(index, _)| (index % self.heads.in_an_entry(), index));
        }
        let groups = order.chunks_mut(size.max(1));
        self.with_context(groups.len(), |context| {
            self.executor.each(groups, |group| {
                for (index, (item, result)) in group {
                    *result = item.take().map(|item| {
                        self.progress.advance(0.0)?;
                        work(&self.head(*index), item, context)
                    });
                }
            });
        });
        drop(order);
        let mut results = with_room(ALL_HEADS, count)?;
        for result in slots.iter_mut().filter_map(|(_, result)| result.take()) {
            results.push(result?);
        }
        Ok(results)
    }

    /// Lends `work` the context of a head, where so many `groups` run at once.
    fn with_context(&self, groups: usize, work: impl FnOnce(&Context<'_>)) {
        let all = self.executor.threads();
        let is_balanced =
            |&each: &usize| (groups * each).is_multiple_of(all) || groups * each >= 4 * all;
        let monitor = |done: f64| {
            self.progress
                .advance(done / self.heads.count() as f64)
                .is_ok()
        };
        let mut context = Context::default();
        context.instructions = self.options.instructions;
        context.executor = self.executor;
        context.monitor = &monitor;
        context.threads = (1..all).find(is_balanced).unwrap_or(all);
        work(&context);
    }
}

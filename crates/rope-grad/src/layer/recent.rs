//! The last tokens of each row, as the local heads see them.

use std::ops::Range;

use ndarray::{Array2, Array3, Array4, ArrayView2, ArrayView3, ArrayView4, Axis, s};

use crate::limits::check_rows;
use crate::memory::zeros;
use crate::{Error, Real};

/// A row with fewer tokens has padding, which holds zeros.
#[derive(Clone, Debug)]
pub struct Recent<T> {
    /// `[batch, heads, n, width]`, not yet rotated.
    pub key: Array4<T>,
    /// Likewise.
    pub value: Array4<T>,
    /// `[batch, heads, n]`.
    pub log_decay: Array3<T>,
    /// `[batch, n]`, false at padding.
    pub key_mask: Array2<bool>,
}

/// A [`Recent`] in someone else's memory.
#[allow(missing_docs)]
pub struct RecentView<'a, T> {
    pub key: ArrayView4<'a, T>,
    pub value: ArrayView4<'a, T>,
    pub log_decay: ArrayView3<'a, T>,
    pub key_mask: ArrayView2<'a, bool>,
}

impl<T> RecentView<'_, T> {
    pub(super) fn len(&self) -> usize {
        self.key_mask.ncols()
    }

    pub(super) fn fits(&self, batch: usize, heads: usize, width: usize) -> bool {
        let shape = [batch, heads, self.len(), width];
        self.key.shape() == shape
            && self.value.shape() == shape
            && self.log_decay.shape() == &shape[..3]
            && self.key_mask.nrows() == batch
    }

    /// The last run of real tokens in `row` that lies before `end`.
    fn run_before(&self, row: usize, end: usize) -> Option<Range<usize>> {
        let is_real = self.key_mask.row(row);
        let last = (0..end).rfind(|&slot| is_real[slot])?;
        let gap = (0..last).rfind(|&slot| !is_real[slot]);
        Some(gap.map_or(0, |gap| gap + 1)..last + 1)
    }
}

impl<T: Real> Recent<T> {
    /// It has `length` slots. The first `end` end with as many real tokens of `from` as fit.
    pub(super) fn ending_with(
        from: Option<&RecentView<'_, T>>,
        [batch, heads, length, width]: [usize; 4],
        end: usize,
    ) -> Result<Self, Error> {
        let mut recent = Self {
            key: zeros("the cache", [batch, heads, length, width])?,
            value: zeros("the cache", [batch, heads, length, width])?,
            log_decay: zeros("the cache", [batch, heads, length])?,
            key_mask: Array2::default((batch, length)),
        };
        if let Some(from) = from {
            (0..batch).for_each(|row| recent.fill_row(from, row, end));
        }
        Ok(recent)
    }

    fn fill_row(&mut self, from: &RecentView<'_, T>, row: usize, mut end: usize) {
        let mut unread = from.len();
        while let Some(run) = from.run_before(row, unread).filter(|_| end > 0) {
            let count = run.len().min(end);
            let (to, taken) = (end - count..end, run.end - count..run.end);
            for head in 0..from.key.dim().1 {
                let [to, taken] = [&to, &taken].map(|slots| s![row, head, slots.clone(), ..]);
                self.key.slice_mut(to).assign(&from.key.slice(taken));
                self.value.slice_mut(to).assign(&from.value.slice(taken));
            }
            (self.log_decay.slice_mut(s![row, .., to.clone()])).assign(&from.log_decay.slice(s![
                row,
                ..,
                taken
            ]));
            self.key_mask.slice_mut(s![row, to]).fill(true);
            (end, unread) = (end - count, run.start);
        }
    }

    /// At most `count` slots, with the last real tokens of each row at their end.
    pub(super) fn last(&self, count: usize) -> Result<Self, Error> {
        let (batch, heads, length, width) = self.key.dim();
        let count = count.min(length);
        Self::ending_with(Some(&self.view()), [batch, heads, count, width], count)
    }

    /// A view of all of it.
    pub fn view(&self) -> RecentView<'_, T> {
        RecentView {
            key: self.key.view(),
            value: self.value.view(),
            log_decay: self.log_decay.view(),
            key_mask: self.key_mask.view(),
        }
    }

    /// These rows of the batch, in this order.
    ///
    /// # Errors
    /// If a row does not exist.
    pub fn select(&self, rows: &[usize]) -> Result<Self, Error> {
        check_rows(rows, self.key_mask.nrows())?;
        Ok(Self {
            key: self.key.select(Axis(0), rows),
            value: self.value.select(Axis(0), rows),
            log_decay: self.log_decay.select(Axis(0), rows),
            key_mask: self.key_mask.select(Axis(0), rows),
        })
    }
}

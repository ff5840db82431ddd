//! A mask with one entry for each query and key.

use std::ops::Range;

use ndarray::{ArrayView1, ArrayView4, Axis, Ix4};

use super::View;
use crate::Real;

/// The `attn_mask` of PyTorch: `[batch, heads, nq, nk]`, where any axis may be 1. It is read in
/// place, with any strides.
///
/// One that is the same for all queries is a key mask or a key bias, and keeps the polynomial. Any
/// other needs the exact method, which skips the blocks that it hides.
#[derive(Debug)]
#[non_exhaustive]
pub enum Mask<'a, T> {
    /// `true` for the pairs to attend to.
    Boolean(View<'a, bool, Ix4>),
    /// Is added to the logits, after a soft cap. −∞ hides a pair.
    Additive(View<'a, T, Ix4>),
    /// The same, with its gradient in [`crate::Gradients::attn_mask`]. As that may differ from query
    /// to query, this counts as the same for all of them only if `nq` is 1 in its shape.
    Trained(View<'a, T, Ix4>),
}

impl<T> Clone for Mask<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Mask<'_, T> {}

impl<T> Mask<'_, T> {
    pub(crate) fn shape(&self) -> [usize; 4] {
        match self {
            Self::Boolean(flags) => flags.dim().into(),
            Self::Additive(terms) | Self::Trained(terms) => terms.dim().into(),
        }
    }

    pub(crate) fn is_by_key(&self) -> bool {
        self.shape()[2] == 1
    }
}

/// Axes of length 1 serve every index.
#[inline(always)]
pub(crate) fn line_of<U>(
    all: ArrayView4<'_, U>,
    [batch, head, query]: [usize; 3],
) -> ArrayView1<'_, U> {
    let (batches, heads, queries, _) = all.dim();
    all.index_axis_move(Axis(0), batch.min(batches - 1))
        .index_axis_move(Axis(0), head.min(heads - 1))
        .index_axis_move(Axis(0), query.min(queries - 1))
}

impl<T: Real> Mask<'_, T> {
    /// Sets the flag of each key that one of the query `heads` sees, in this entry of the `batch`.
    /// Query `i` looks at the keys `span(i)`, and sees those whose term is above `floor`.
    pub(crate) fn mark_seen(
        &self,
        (batch, heads): (usize, Range<usize>),
        span: impl Fn(usize) -> Range<usize>,
        floor: T,
        seen: &mut [bool],
    ) {
        let [_, own_heads, queries, _] = self.shape();
        let mut open = 0..seen.len();
        // The last query often sees every key, which ends the search.
        for query in (0..queries).rev() {
            for head in heads.clone().take(own_heads) {
                open.start += seen[open.clone()].iter().take_while(|&&flag| flag).count();
                open.end -= seen[open.clone()]
                    .iter()
                    .rev()
                    .take_while(|&&flag| flag)
                    .count();
                if open.is_empty() {
                    return;
                }
                let Range { start, end } = span(query);
                let keys = start.clamp(open.start, open.end)..end.clamp(open.start, open.end);
                let place = [batch, head, query];
                match *self {
                    Self::Boolean(flags) => mark(line_of(flags, place), keys, seen, |flag| flag),
                    Self::Additive(terms) | Self::Trained(terms) => {
                        mark(line_of(terms, place), keys, seen, |term| term > floor);
                    }
                }
            }
        }
    }

    /// The same mask, with length 1 on the axes along which it is seen not to change.
    pub(super) fn narrowed(self) -> Self {
        match self {
            Self::Boolean(flags) => Self::Boolean(narrowed(flags)),
            Self::Additive(terms) => Self::Additive(narrowed(terms)),
            Self::Trained(_) => self,
        }
    }
}

fn mark<U: Copy>(
    line: ArrayView1<'_, U>,
    keys: Range<usize>,
    seen: &mut [bool],
    shows: impl Fn(U) -> bool,
) {
    let flags = seen[keys.clone()].iter_mut();
    match line.to_slice().and_then(|line| line.get(keys.clone())) {
        Some(entries) => (flags.zip(entries)).for_each(|(flag, &entry)| *flag |= shows(entry)),
        None => {
            (flags.zip(keys)).for_each(|(flag, key)| *flag |= shows(line[key.min(line.len() - 1)]))
        }
    }
}

fn narrowed<U: PartialEq>(mut view: ArrayView4<'_, U>) -> ArrayView4<'_, U> {
    if view.is_empty() {
        return view;
    }
    for axis in (0..4).map(Axis) {
        if view.stride_of(axis) == 0 {
            view.collapse_axis(axis, 0);
        }
    }
    // The last row is the likeliest to differ from the first.
    let rows_agree =
        |rows: ndarray::ArrayView2<'_, U>| (rows.outer_iter().rev()).all(|row| row == rows.row(0));
    if view.dim().2 > 1 && (view.outer_iter()).all(|heads| heads.outer_iter().all(rows_agree)) {
        view.collapse_axis(Axis(2), 0);
    }
    view
}

//! A tensor in the type that its owner keeps it in, which may be narrower than that of the arithmetic.

use std::ops::Range;

use ndarray::{ArrayView4, Axis, Dimension, Ix3, Ix4};

use super::{Half, View};

/// A view of rows. Half types come as their bits, and are widened as they are packed.
#[derive(Debug)]
pub enum Stored<'a, T, D: Dimension = Ix4> {
    /// In the type of the call.
    Native(View<'a, T, D>),
    /// In a half type.
    Half(Half, View<'a, u16, D>),
}

impl<T, D: Dimension + Copy> Clone for Stored<'_, T, D> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, D: Dimension + Copy> Copy for Stored<'_, T, D> {}

impl<'a, T> From<ArrayView4<'a, T>> for Stored<'a, T> {
    fn from(view: ArrayView4<'a, T>) -> Self {
        Self::Native(view)
    }
}

impl<T, D: Dimension> Stored<'_, T, D> {
    pub(crate) fn dim(&self) -> D::Pattern {
        match self {
            Self::Native(view) => view.dim(),
            Self::Half(_, bits) => bits.dim(),
        }
    }

    pub(crate) fn half(&self) -> Option<Half> {
        match *self {
            Self::Native(_) => None,
            Self::Half(half, _) => Some(half),
        }
    }
}

impl<'a, T> Stored<'a, T> {
    pub(crate) fn shape(&self) -> [usize; 4] {
        self.dim().into()
    }

    /// So many heads from `first` on, in one entry of the `batch`.
    pub(crate) fn heads(self, [batch, first]: [usize; 2], count: usize) -> Stored<'a, T, Ix3> {
        fn pick<U>(view: View<'_, U, Ix4>, batch: usize, heads: Range<usize>) -> View<'_, U, Ix3> {
            (view.index_axis_move(Axis(0), batch)).slice_axis_move(Axis(0), heads.into())
        }
        let heads = first..first + count;
        match self {
            Self::Native(view) => Stored::Native(pick(view, batch, heads)),
            Self::Half(half, bits) => Stored::Half(half, pick(bits, batch, heads)),
        }
    }
}

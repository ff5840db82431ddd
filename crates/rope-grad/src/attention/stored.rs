//! A tensor in the type that its owner keeps it in, which may be narrower than that of the arithmetic.

use std::ops::Range;

use ndarray::{Axis, Dimension, Ix3, Ix4};

use super::View;

/// A view of queries, keys or values. Half types come as their bits, and are widened as they are packed.
#[derive(Debug)]
pub enum Stored<'a, T, D: Dimension = Ix4> {
    /// In the type of the call.
    Native(View<'a, T, D>),
    /// IEEE's binary16.
    F16(View<'a, u16, D>),
    /// The upper half of an `f32`.
    Bf16(View<'a, u16, D>),
}

impl<T, D: Dimension + Copy> Clone for Stored<'_, T, D> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, D: Dimension + Copy> Copy for Stored<'_, T, D> {}

impl<T, D: Dimension> Stored<'_, T, D> {
    pub(crate) fn dim(&self) -> D::Pattern {
        match self {
            Self::Native(view) => view.dim(),
            Self::F16(bits) | Self::Bf16(bits) => bits.dim(),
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
            Self::F16(bits) => Stored::F16(pick(bits, batch, heads)),
            Self::Bf16(bits) => Stored::Bf16(pick(bits, batch, heads)),
        }
    }
}

/// The value of an `f16`. It has no branch and no call, so that loops over it become vectors.
#[inline(always)]
pub(crate) fn widen_f16(bits: u16) -> f32 {
    let size = u32::from(bits & 0x7FFF);
    let widened = match size {
        ..0x0400 => (size as i32 as f32 / (1 << 24) as f32).to_bits(),
        0x0400..0x7C00 => (size << 13) + ((127 - 15) << 23),
        _ => size << 13 | 0xFF << 23,
    };
    f32::from_bits(u32::from(bits & 0x8000) << 16 | widened)
}

#[inline(always)]
pub(crate) fn widen_bf16(bits: u16) -> f32 {
    f32::from_bits(u32::from(bits) << 16)
}

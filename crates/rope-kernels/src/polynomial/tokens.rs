//! A run of tokens: keys with their values, or queries with their weights.

use std::ops::Range;

use super::basis::Basis;
use crate::Real;
use crate::simd::{Lanes, to_lanes};

/// Points, and for each a row of payload. A payload one column short of the state gains a final 1.
#[derive(Clone, Copy)]
pub struct Tokens<'a, T> {
    pub(super) points: &'a [T],
    pub(super) width: usize,
    pub(super) payload: &'a [T],
    pub(super) payload_width: usize,
}

impl<T: Real> Tokens<'_, T> {
    pub(super) fn len(&self) -> usize {
        self.points.len() / self.width
    }

    pub(super) fn slice(self, range: Range<usize>) -> Self {
        let points = &self.points[range.start * self.width..range.end * self.width];
        Self {
            points,
            payload: &self.payload
                [range.start * self.payload_width..range.end * self.payload_width],
            ..self
        }
    }

    pub(super) fn chunks(self, size: usize) -> impl Iterator<Item = Self> {
        (0..self.len())
            .step_by(size)
            .map(move |start| self.slice(start..self.len().min(start + size)))
    }

    /// Whether the state's last column is the implied 1.
    pub(super) fn ends_in_one(&self, basis: &Basis) -> bool {
        self.payload_width < basis.columns
    }

    /// Fills `space` with rows of `vectors` vectors: the payload's columns, and then, as far as there
    /// is room, the implied 1. All padding is zero.
    #[inline(always)]
    pub(super) fn payload_lanes<'s, S: Lanes<T>>(
        &self,
        simd: S,
        basis: &Basis,
        space: &'s mut [T],
        vectors: usize,
    ) -> &'s [S::Vector] {
        let stride = vectors * S::LANES;
        to_lanes(
            simd,
            (self.payload, self.payload_width),
            (space, stride),
            stride,
        );
        let rest = &mut space[self.payload_width * stride..];
        if !rest.is_empty() {
            rest.fill(T::zero());
            if self.ends_in_one(basis) {
                rest[..self.len()].fill(T::one());
            }
        }
        bytemuck::cast_slice(space)
    }
}

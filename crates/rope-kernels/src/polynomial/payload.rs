//! The payload of tokens, across lanes. One that is a column short of the state gains a final 1.

use super::basis::Basis;
use crate::Real;
use crate::job::Tokens;
use crate::simd::{Lanes, to_lanes};

impl<T: Real> Tokens<'_, T> {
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

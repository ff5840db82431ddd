//! The soft cap `c · tanh(x / c)`, with `tanh u = m / (m + 2)` for `m = e^(2u) − 1`.

use std::f64::consts::LOG2_E;

use super::tile::Block;
use crate::Real;
use crate::blocking::stride;
use crate::simd::{Lanes, exp2_minus_one};

/// From `2^this` on, `tanh` rounds to 1.
const SATURATED: f64 = 60.0;

/// The constants of a cap `c`, across the lanes.
pub(crate) struct Cap<V> {
    cap: V,
    rate: V,
}

impl<V: Copy> Cap<V> {
    #[inline(always)]
    pub(crate) fn new<T: Real, S: Lanes<T, Vector = V>>(simd: S, cap: T) -> Self {
        Self {
            cap: simd.splat(cap),
            rate: simd.splat(T::narrow(2.0 * LOG2_E / cap.widen())),
        }
    }

    /// Caps a vector of scores, and returns their `tanh`.
    #[inline(always)]
    pub(crate) fn apply<T: Real, S: Lanes<T, Vector = V>>(&self, simd: S, scores: &mut V) -> V {
        let limit = simd.splat(T::narrow(SATURATED));
        let m = exp2_minus_one(simd, simd.clamp(simd.mul(*scores, self.rate), limit));
        let tanh = simd.div(m, simd.add(m, simd.splat(T::narrow(2.0))));
        *scores = simd.mul(tanh, self.cap);
        tanh
    }
}

/// Caps a block of scores. Unless `slopes` is empty, it gets the derivatives `1 − tanh²`.
pub(super) fn apply<T: Real, S: Lanes<T>>(
    simd: S,
    cap: T,
    block: &Block,
    scores: &mut [T],
    slopes: &mut [T],
) {
    simd.enter(
        #[inline(always)]
        move || {
            let cap = Cap::new(simd, cap);
            let one = simd.splat(T::one());
            let stride = stride::<T>() / S::LANES;
            let scores: &mut [S::Vector] = bytemuck::cast_slice_mut(scores);
            let slopes: &mut [S::Vector] = bytemuck::cast_slice_mut(slopes);
            for key in 0..block.keys.len() {
                let row = &mut scores[key * stride..][..block.vectors];
                for (place, score) in (key * stride..).zip(row) {
                    let tanh = cap.apply(simd, score);
                    if let Some(slope) = slopes.get_mut(place) {
                        *slope = simd.mul(simd.sub(one, tanh), simd.add(one, tanh));
                    }
                }
            }
        },
    );
}

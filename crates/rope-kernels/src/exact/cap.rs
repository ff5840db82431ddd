//! The soft cap `c · tanh(x / c)`, with `tanh u = m / (m + 2)` for `m = e^(2u) − 1`.

use std::f64::consts::LOG2_E;

use super::tile::Block;
use crate::Real;
use crate::blocking::stride;
use crate::simd::{Lanes, exp2_minus_one};

/// From `2^this` on, `tanh` rounds to 1.
const SATURATED: f64 = 60.0;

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
            let rate = simd.splat(T::narrow(2.0 * LOG2_E / cap.widen()));
            let limit = simd.splat(T::narrow(SATURATED));
            let one = simd.splat(T::one());
            let stride = stride::<T>() / S::LANES;
            let scores: &mut [S::Vector] = bytemuck::cast_slice_mut(scores);
            let slopes: &mut [S::Vector] = bytemuck::cast_slice_mut(slopes);
            for key in 0..block.keys.len() {
                let row = &mut scores[key * stride..][..block.vectors];
                for (place, score) in (key * stride..).zip(row) {
                    let exponent = simd.clamp(simd.mul(*score, rate), limit);
                    let m = exp2_minus_one(simd, exponent);
                    let tanh = simd.div(m, simd.add(m, simd.add(one, one)));
                    *score = simd.mul(tanh, simd.splat(cap));
                    if let Some(slope) = slopes.get_mut(place) {
                        *slope = simd.mul(simd.sub(one, tanh), simd.add(one, tanh));
                    }
                }
            }
        },
    );
}

//! `2^x = 2^n · 2^f`, with `n` the nearest integer and `2^f = 1 + f · poly(f)` on `[−½, ½]`.

use super::Lanes;
use crate::Real;

/// Relative error 9.2e-8.
#[allow(
    clippy::approx_constant,
    reason = "the best coefficient is not quite ln 2"
)]
const SINGLE: &[f64] = &[0.693147, 0.24022242, 0.055507336, 0.009671513, 0.0013264727];
/// Relative error 1e-17.
const DOUBLE: &[f64] = &[
    std::f64::consts::LN_2,
    0.24022650695910097,
    0.0555041086648216,
    0.009618129107606888,
    0.0013333558146416936,
    0.0001540353044173605,
    1.525273382983612e-5,
    1.321544258792169e-6,
    1.0178062445845774e-7,
    7.072585949269223e-9,
    4.4549605981865186e-10,
];

/// `2^x`, or 0 if `x` is NaN or very low.
///
/// The cut-off is far below rounding, yet high enough that later products stay normal numbers.
/// Subnormal ones are a hundred times slower on some processors.
#[inline(always)]
pub(crate) fn exp2<T: Real, S: Lanes<T>>(simd: S, x: S::Vector) -> S::Vector {
    let (coefficients, cutoff) = if size_of::<T>() == 4 {
        (SINGLE, -60.0)
    } else {
        (DOUBLE, -900.0)
    };
    // Adding 1.5 / epsilon rounds to a whole number.
    let rounder = simd.splat(T::narrow(1.5) / T::epsilon());
    let whole = simd.sub(simd.add(x, rounder), rounder);
    let fraction = simd.sub(x, whole);
    let mut value = simd.splat(T::narrow(coefficients[coefficients.len() - 1]));
    for power in (0..coefficients.len() - 1).rev() {
        value = simd.mul_add(value, fraction, simd.splat(T::narrow(coefficients[power])));
    }
    value = simd.mul_add(value, fraction, simd.splat(T::one()));
    simd.if_less(
        simd.splat(T::narrow(cutoff)),
        x,
        simd.mul(value, simd.power_of_two(whole)),
        simd.zero(),
    )
}

pub(crate) fn exp2_slice<T: Real, S: Lanes<T>>(simd: S, entries: &mut [T], shift: T) {
    simd.enter(
        #[inline(always)]
        move || {
            let (whole, rest) = entries.split_at_mut(entries.len() - entries.len() % S::LANES);
            let mut padded = [shift; 16];
            padded[..rest.len()].copy_from_slice(rest);
            for entries in [whole, &mut padded[..S::LANES]] {
                for vector in entries.chunks_exact_mut(S::LANES) {
                    simd.store(
                        vector,
                        exp2(simd, simd.sub(simd.load(vector), simd.splat(shift))),
                    );
                }
            }
            rest.copy_from_slice(&padded[..rest.len()]);
        },
    );
}

//! The platform's functions, against 320 bits. `toeplitz-fft` tests the constant of the transforms,
//! and `rope-kernels` its own exponentials.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rug::Float;

use crate::support::big::big;
use crate::support::scaled;

const UNIT: f64 = f64::EPSILON / 2.0;

/// Of either sign and any size up to `reach`.
fn points(reach: f64) -> impl Iterator<Item = f64> {
    let mut rng = StdRng::seed_from_u64(0);
    (0..scaled(20_000))
        .map(move |_| rng.random_range(-1.0..1.0) * reach.powf(rng.random_range(-1.0..1.0)))
}

type Pair = (fn(f64) -> f64, fn(Float) -> Float);

#[test]
fn exponentials_and_logarithms_are_within_four_unit_roundoffs() {
    let pairs: [Pair; 4] = [
        (f64::exp, Float::exp),
        (f64::exp2, Float::exp2),
        (f64::exp_m1, Float::exp_m1),
        (|x| x.abs().ln(), |x| x.abs().ln()),
    ];
    for (x, (ours, truth)) in points(700.0).flat_map(|x| pairs.map(|pair| (x, pair))) {
        let error = (ours(x) / truth(big(x).0) - 1_f64).to_f64();
        assert!(error.abs() <= 4.0 * UNIT, "{error:e} at {x}");
    }
}

#[test]
fn sines_and_cosines_are_within_two_unit_roundoffs_at_any_angle() {
    for x in points(2_f64.powi(64)) {
        let ((sin, cos), truth) = (x.sin_cos(), big(x).0);
        let error = (sin - truth.clone().sin())
            .hypot(&(cos - truth.cos()))
            .to_f64();
        assert!(error <= 2.0 * UNIT, "{error:e} at {x}");
    }
}

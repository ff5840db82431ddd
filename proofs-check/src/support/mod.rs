//! What the statements share: numbers, instances, the truth, and the code under test.

pub mod big;
pub mod case;
pub mod exact;
pub mod stages;
pub mod truth;

use ndarray::{ArrayRef, Dimension};
use proptest::test_runner::{Config, RngSeed};

/// `cases`, times the environment's `PROOFS_SCALE`.
pub fn scaled(cases: u32) -> u32 {
    cases
        * std::env::var("PROOFS_SCALE").map_or(1, |scale| {
            scale.parse().expect("PROOFS_SCALE is a whole number")
        })
}

pub fn config(cases: u32) -> Config {
    Config {
        cases: scaled(cases),
        max_shrink_iters: 100,
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..Config::default()
    }
}

/// The largest size of any entry. NaN wins, so that it fails every bound.
pub fn largest<D: Dimension>(array: &ArrayRef<f64, D>) -> f64 {
    array
        .iter()
        .map(|entry| entry.abs())
        .max_by(f64::total_cmp)
        .unwrap_or(0.0)
}

/// The largest of the rows' norms, for `power` 1 or 2.
pub fn largest_norm(matrix: &ArrayRef<f64, ndarray::Ix2>, power: i32) -> f64 {
    largest(
        &matrix
            .abs()
            .powi(power)
            .sum_axis(ndarray::Axis(1))
            .powf(1.0 / f64::from(power)),
    )
}

/// A reported bound is the one that the statement's file spells out.
#[track_caller]
pub fn assert_is_formula(reported: f64, formula: f64) {
    assert!(
        (reported - formula).abs() <= 1e-9 * formula + 1e-300,
        "{reported:e} is reported, and the formula gives {formula:e}"
    );
}

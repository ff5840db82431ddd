//! A polynomial of low degree that is nowhere below `exp`, for upper estimates of sums of weights.
//!
//! It meets `exp` at `R`, and touches it at `m` points `x_k` below. By the remainder of Hermite's
//! interpolation, `exp(x) − p(x)` is a positive number times `(x − R) Π (x − x_k)²`, which is at
//! most 0 up to `R`. Any points would do. These are near those of the Gauss–Radau rule for the
//! logits of random directions, which make the mean of `p` least.

use std::f64::consts::PI;

use crate::Precision::{F32, F64};
use crate::certificate::{Circumstances, LIBM, Upper, gamma, logit_range};

/// The columns of its payload.
pub(crate) const MASSES: usize = 3;
/// Adding up the states of so many shards in `f64` costs one rounding of `f32`.
const MOST_SLICES: usize = 1 << 29;

/// Its coefficients, for an even `degree` and vectors of this `width`. It stays above `exp` as a state
/// in `f32` sums it.
pub(super) fn coefficients(logit_bound: f64, degree: usize, width: usize) -> Vec<f64> {
    let reach = logit_range(logit_bound);
    let touches = degree / 2;
    let point = |k: usize| {
        let share =
            (k as f64 + (width as f64 - 2.0) / 4.0) / (touches as f64 + (width as f64 - 1.0) / 2.0);
        reach * (PI * share).cos()
    };
    let nodes: Vec<f64> = (1..=touches)
        .flat_map(|k| [point(k); 2])
        .chain([reach])
        .collect();
    let mut differences: Vec<f64> = nodes.iter().map(|x| x.exp()).collect();
    let mut errors: Vec<_> = differences
        .iter()
        .map(|&value| gamma(LIBM, F64) * value)
        .collect();
    for order in 1..=degree {
        // At a double node the first difference is the derivative, which is the value again.
        for k in (order..=degree)
            .rev()
            .filter(|&k| nodes[k] != nodes[k - order])
        {
            let step = nodes[k] - nodes[k - order];
            differences[k] = (differences[k] - differences[k - 1]) / step;
            errors[k] = (errors[k] + errors[k - 1]).over(step.abs().next_down())
                + gamma(3.0, F64) * differences[k];
        }
    }
    // Each factor of Newton's form is at most 2R, and costs two roundings on the way to powers.
    let converting = gamma(2.0 * degree as f64, F64);
    let building = (errors.iter().zip(&differences))
        .rfold(Upper::ZERO, |sum, (&error, &difference)| {
            sum * (2.0 * reach) + error + converting * difference
        });
    // From Newton's form to powers.
    let mut powers = differences;
    for k in (0..degree).rev() {
        for power in k..degree {
            powers[power] -= nodes[k] * powers[power + 1];
        }
    }
    let circumstances = Circumstances {
        has_log_weights: true,
        slices: MOST_SLICES,
        ..Circumstances::plain([width, MASSES])
    };
    let [summing, _] = circumstances.of_states(&powers, reach, F32, false);
    // The constant that is added is rounded too, as often as the one that is there.
    let [of_one, _] = circumstances.of_states(&[1.0; 7][..=degree], 0.0, F32, false);
    powers[0] = (powers[0] + (building + summing).grown(of_one.odds()).get()).next_up();
    powers
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn it_lies_above_exp_and_meets_it_at_the_end(reach in 0.5..14.0_f64, touches in 0..4_usize, width in 1..17_usize) {
            let coefficients = super::coefficients(reach, 2 * touches, width);
            let ratio = |x: f64| coefficients.iter().rfold(0.0, |sum, c| sum * x + c) / x.exp();
            prop_assert!((-500..=500).all(|step| ratio(reach * f64::from(step) / 500.0) >= 1.0));
            prop_assert!(ratio(reach) <= 1.001);
        }
    }
}

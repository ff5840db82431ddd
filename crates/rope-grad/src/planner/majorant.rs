//! A polynomial of low degree that is nowhere below `exp`, for upper estimates of sums of weights.
//!
//! It meets `exp` at `R`, and touches it at `m` points `x_k` below. By the remainder of Hermite's
//! interpolation, `exp(x) − p(x)` is a positive number times `(x − R) Π (x − x_k)²`, which is at
//! most 0 up to `R`. Any points would do. These are near those of the Gauss–Radau rule for the
//! logits of random directions, which make the mean of `p` least.

use std::f64::consts::PI;

/// Its coefficients, for an even `degree` and vectors of this `width`.
pub(super) fn coefficients(reach: f64, degree: usize, width: usize) -> Vec<f64> {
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
    for order in 1..=degree {
        // At a double node the first difference is the derivative, which is the value again.
        for k in (order..=degree)
            .rev()
            .filter(|&k| nodes[k] != nodes[k - order])
        {
            differences[k] = (differences[k] - differences[k - 1]) / (nodes[k] - nodes[k - order]);
        }
    }
    // From Newton's form to powers.
    let mut powers = differences;
    for k in (0..degree).rev() {
        for power in k..degree {
            powers[power] -= nodes[k] * powers[power + 1];
        }
    }
    // It is summed in `f32`, and rounding must not take it below.
    let terms = powers.iter().rfold(0.0, |sum, c| sum * reach + c.abs());
    powers[0] += 32.0 * f64::from(f32::EPSILON) * terms;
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

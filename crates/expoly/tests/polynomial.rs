//! The run-time polynomials against known least degrees and the platform's `exp`.

use expoly::{Error, ExpPolynomial};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[test]
fn degrees_are_the_least_that_linear_programming_finds() {
    let table = [
        (0.25, [2, 2, 3, 4]),
        (0.5, [2, 3, 4, 5]),
        (1.0, [3, 4, 5, 7]),
        (2.0, [5, 6, 7, 9]),
        (4.0, [7, 9, 10, 13]),
        (8.0, [12, 14, 16, 19]),
    ];
    for (range, degrees) in table {
        let found = [1e-2, 1e-3, 1e-4, 1e-6]
            .map(|tolerance| ExpPolynomial::new(range, tolerance).unwrap().degree());
        assert_eq!(found, degrees, "range {range}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_bound_holds_and_is_nearly_attained(log_range in -8.0..3.9_f64, depth in 0.0..1.0_f64) {
        let range = log_range.exp2();
        let floor = 16.0 * f64::EPSILON * (2.0 * range).exp();
        let tolerance = 0.5 * (2.0 * floor).powf(depth);
        let p = ExpPolynomial::new(range, tolerance).unwrap();
        let sampled = (-2000..=2000)
            .map(|i| range * f64::from(i) / 2000.0)
            .map(|x| (p.evaluate(x) / x.exp() - 1.0).abs())
            .fold(0.0, f64::max);
        prop_assert!(sampled <= p.error_bound() && p.error_bound() <= tolerance);
        prop_assert!(p.error_bound() <= 1.01 * sampled + 2e-15);
    }
}

#[test]
fn the_antiderivative_differentiates_back() {
    let p = ExpPolynomial::new(2.0, 1e-4).unwrap();
    let integral = p.antiderivative();
    assert_eq!((integral.len(), integral[0]), (p.degree() + 2, 0.0));
    for (power, c) in p.coefficients().iter().enumerate() {
        assert!((integral[power + 1] * (power + 1) as f64 - c).abs() <= 1e-15 * c.abs());
    }
}

#[test]
fn tiny_ranges_need_only_a_constant() {
    for range in [0.0, 1e-300, 1e-15] {
        assert_eq!(ExpPolynomial::new(range, 1e-12).unwrap().degree(), 0);
    }
}

#[test]
fn bad_requests_name_their_cause() {
    for range in [-1.0, 21.0, f64::NAN] {
        assert!(matches!(
            ExpPolynomial::new(range, 1e-3),
            Err(Error::Range { .. })
        ));
    }
    for tolerance in [0.0, 1.0, f64::NAN] {
        assert!(matches!(
            ExpPolynomial::new(1.0, tolerance),
            Err(Error::Tolerance(_))
        ));
    }
    assert!(matches!(
        ExpPolynomial::new(16.0, 1e-12),
        Err(Error::Unreachable { .. })
    ));
}

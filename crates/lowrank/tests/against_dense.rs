//! Every factored operation against the same operation on full matrices.

use lowrank::faer::Mat;
use lowrank::{Error, LowRank, Monomials};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn random(rng: &mut StdRng, rows: usize, columns: usize) -> Mat<f64> {
    Mat::from_fn(rows, columns, |_, _| rng.random_range(-1.0..1.0))
}

fn matches(factored: &LowRank, entry: impl Fn(usize, usize) -> f64) -> bool {
    let (rows, columns) = factored.shape();
    (factored.to_dense().unwrap() - Mat::from_fn(rows, columns, entry)).norm_l2() <= 1e-10
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_algebra_matches_dense_arithmetic(seed: u64, rows in 0..9_usize, columns in 0..9_usize, ranks in [0..5_usize, 0..5_usize]) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let [a, b] = ranks.map(|rank| LowRank::new(random(rng, rows, rank), random(rng, columns, rank)).unwrap());
        let (x, y) = (a.to_dense().unwrap(), b.to_dense().unwrap());
        let scales: Vec<f64> = (0..9).map(|_| rng.random_range(-2.0..2.0)).collect();
        prop_assert!(matches(&a.add(&b).unwrap(), |i, j| x[(i, j)] + y[(i, j)]));
        prop_assert!(matches(&a.sub(&b).unwrap(), |i, j| x[(i, j)] - y[(i, j)]));
        prop_assert!(matches(&a.hadamard(&b).unwrap(), |i, j| x[(i, j)] * y[(i, j)]));
        prop_assert!(matches(&a.transpose(), |i, j| x[(j, i)]));
        prop_assert!(matches(&a.scale_rows(&scales[..rows]).unwrap(), |i, j| scales[i] * x[(i, j)]));
        prop_assert!(matches(&a.scale_columns(&scales[..columns]).unwrap(), |i, j| scales[j] * x[(i, j)]));
        let dense = random(rng, columns, 3);
        prop_assert!((a.multiply(dense.as_ref()).unwrap() - &x * &dense).norm_l2() <= 1e-12);
        prop_assert!(a.row_sums().iter().enumerate().all(|(i, sum)| (sum - x.row(i).sum()).abs() <= 1e-12));

        let doubled = a.add(&a).unwrap().recompress(1e-12).unwrap();
        prop_assert_eq!(doubled.rank(), a.rank().min(rows).min(columns));
        prop_assert!(matches(&doubled, |i, j| 2.0 * x[(i, j)]));
    }

    #[test]
    fn features_reproduce_a_polynomial_of_inner_products(seed: u64, variables in 1..6_usize, degree in 0..7_usize) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (q, k) = (random(rng, 4, variables), random(rng, 5, variables));
        let p: Vec<f64> = (0..=degree).map(|_| rng.random_range(-1.0..1.0)).collect();
        let monomials = Monomials::new(variables, degree).unwrap();
        let kernel = monomials.kernel(&p, q.as_ref(), k.as_ref()).unwrap();
        let inner = &q * k.transpose();
        prop_assert_eq!(kernel.rank() as f64, Monomials::count(variables, degree));
        prop_assert!(matches(&kernel, |i, j| p.iter().rev().fold(0.0, |sum, c| sum * inner[(i, j)] + c)));
        for (index, [low, high]) in monomials.halves().into_iter().enumerate() {
            prop_assert!(monomials.factors(high).chain(monomials.factors(low)).eq(monomials.factors(index)));
            prop_assert!(low.max(high) < monomials.up_to(degree.div_ceil(2)));
        }
    }
}

#[test]
fn monomials_come_in_the_documented_order() {
    let monomials = Monomials::new(2, 2).unwrap();
    let factors: Vec<Vec<usize>> = (0..6)
        .map(|index| monomials.factors(index).collect())
        .collect();
    assert_eq!(
        factors,
        [vec![], vec![0], vec![1], vec![0, 0], vec![1, 0], vec![1, 1]]
    );
    assert_eq!(
        monomials.weights(&[5.0, 3.0, 1.0]),
        [5.0, 3.0, 3.0, 1.0, 2.0, 1.0]
    );
}

#[test]
fn recompression_drops_only_what_the_tolerance_allows() {
    let values = Mat::from_fn(3, 3, |i, j| {
        if i == j {
            10.0 * 0.01_f64.powi(i as i32)
        } else {
            0.0
        }
    });
    let matrix = LowRank::new(values, Mat::identity(3, 3)).unwrap();
    assert_eq!(
        [0.1, 1e-3, 0.0].map(|tolerance| matrix.recompress(tolerance).unwrap().rank()),
        [1, 2, 3]
    );
}

#[test]
fn bad_operands_are_refused() {
    let ones = LowRank::ones(3, 4);
    assert!(matches!(
        ones.add(&ones.transpose()),
        Err(Error::Shape { .. })
    ));
    assert!(matches!(
        ones.scale_rows(&[1.0; 4]),
        Err(Error::Shape { .. })
    ));
    assert_eq!(ones.scale_rows(&[f64::NAN; 3]), Err(Error::NotFinite));
    assert_eq!(ones.recompress(-1.0), Err(Error::Tolerance(-1.0)));
    assert!(matches!(
        LowRank::ones(1 << 17, 1 << 17).to_dense(),
        Err(Error::TooLarge(_))
    ));
    assert!(matches!(Monomials::new(64, 20), Err(Error::TooLarge(_))));
}

//! Planned products against the definitions, for every entry type and on both sides of the crossover.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use toeplitz_fft::{Complex, Correlation, Error, Fourier, Scalar, Scratch, Toeplitz};

type Wide = Complex<f64>;

/// Entries are small integers, so that the naive sums are exact.
fn check<T: Scalar>(
    seed: u64,
    rows: usize,
    columns: usize,
    make: fn(f32, f32) -> T,
    widen: fn(T) -> Wide,
) {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut random = |count| -> Vec<T> {
        let mut part = || f32::from(rng.random_range(-900..1000_i16));
        (0..count).map(|_| make(part(), part())).collect()
    };
    let (diagonals, x, z) = (
        random(rows + columns - 1),
        random(2 * columns),
        random(rows),
    );
    let entry = |i: usize, j: usize| widen(diagonals[i + columns - 1 - j]);
    let matrix = Toeplitz::from_diagonals(rows, columns, &diagonals).unwrap();

    let (mut y, scratch) = (random(2 * rows), &mut Scratch::default());
    matrix.apply_into(&x, &mut y, scratch).unwrap();
    for (x, y) in x.chunks(columns).zip(y.chunks(rows)) {
        let bound = matrix.error_bound(x);
        for (i, &y) in y.iter().enumerate() {
            let exact: Wide = (0..columns).map(|j| entry(i, j) * widen(x[j])).sum();
            assert!((widen(y) - exact).norm() <= bound);
        }
    }

    let transpose = matrix.transpose();
    let bound = transpose.error_bound(&z);
    for (j, y) in transpose.apply(&z).unwrap().into_iter().enumerate() {
        let exact: Wide = (0..rows).map(|i| entry(i, j) * widen(z[i])).sum();
        assert!((widen(y) - exact).norm() <= bound);
    }

    let (b, mut lags) = (&x[..columns], random(rows + columns - 1));
    Correlation::new(rows, columns)
        .unwrap()
        .apply_into(&z, b, &mut lags, scratch)
        .unwrap();
    let padded = [z.clone(), vec![T::zero(); columns - 1]].concat();
    let bound = Toeplitz::from_diagonals(rows, columns, &padded)
        .unwrap()
        .error_bound(b);
    let mut exact = vec![Wide::ZERO; lags.len()];
    for (i, j) in (0..rows).flat_map(|i| (0..columns).map(move |j| (i, j))) {
        exact[i + columns - 1 - j] += widen(z[i]) * widen(b[j]).conj();
    }
    assert!(
        lags.iter()
            .zip(exact)
            .all(|(&lag, exact)| (widen(lag) - exact).norm() <= bound)
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn products_keep_their_bound(seed: u64, rows in prop_oneof![1..6_usize, 1..400_usize], columns in prop_oneof![1..6_usize, 1..400_usize]) {
        check(seed, rows, columns, |re, _| re, |x| f64::from(x).into());
        check(seed, rows, columns, |re, _| f64::from(re), Wide::from);
        check(seed, rows, columns, Complex::new, |x| Wide::new(x.re.into(), x.im.into()));
        check(seed, rows, columns, |re, im| Wide::new(re.into(), im.into()), |x| x);
    }
}

#[test]
fn triangular_matrices_keep_to_their_side() {
    let lower = Toeplitz::lower_triangular(&[1.0, 2.0, 3.0]).unwrap();
    let upper = Toeplitz::upper_triangular(&[1.0, 2.0, 3.0]).unwrap();
    assert_eq!(
        lower.apply(&[1.0, 10.0, 100.0]).unwrap(),
        [1.0, 12.0, 123.0]
    );
    assert_eq!(
        upper.apply(&[1.0, 10.0, 100.0]).unwrap(),
        [321.0, 210.0, 100.0]
    );
}

#[test]
fn non_finite_numbers_are_refused_alike_at_every_size() {
    for (size, bad) in [
        (2, f64::NAN),
        (2, f64::INFINITY),
        (3000, f64::NAN),
        (3000, f64::INFINITY),
    ] {
        let ones = vec![1.0; size];
        let mut spoiled = ones.clone();
        spoiled[1] = bad;
        let matrix = Toeplitz::new(&ones, &ones).unwrap();
        assert!(matches!(
            Toeplitz::new(&spoiled, &ones),
            Err(Error::NotFinite { index: 1, .. })
        ));
        assert!(matches!(
            matrix.apply(&spoiled),
            Err(Error::NotFinite { index: 1, .. })
        ));
        assert!(matches!(
            Correlation::new(size, size).unwrap().apply(&ones, &spoiled),
            Err(Error::NotFinite { index: 1, .. })
        ));
        assert_eq!(matrix.apply(&vec![f64::MAX; size]), Err(Error::Overflow));
    }
}

#[test]
fn bad_shapes_are_refused() {
    assert_eq!(
        Toeplitz::new(&[1.0, 2.0], &[3.0]).unwrap_err(),
        Error::CornerMismatch
    );
    assert_eq!(
        Toeplitz::<f32>::lower_triangular(&[]).unwrap_err(),
        Error::Empty
    );
    assert!(matches!(
        Toeplitz::new(&[1.0], &[1.0, 2.0]).unwrap().apply(&[1.0]),
        Err(Error::Length { .. })
    ));
    assert!(matches!(
        Fourier::<f64>::new(usize::MAX),
        Err(Error::TooLarge(_))
    ));
}

#[test]
fn lengths_are_padded_by_little() {
    for wanted in [100, 1009, 4097, 131_071] {
        let length = Fourier::<f32>::new(wanted).unwrap().length();
        assert!(
            wanted <= length && length * 8 <= wanted * 9,
            "{wanted} became {length}"
        );
    }
}

#[test]
fn threads_share_one_plan() {
    let ramp: Vec<f64> = (0..500).map(f64::from).collect();
    let matrix = Toeplitz::lower_triangular(&ramp).unwrap();
    let elsewhere = std::thread::scope(|scope| scope.spawn(|| matrix.apply(&ramp)).join().unwrap());
    assert_eq!(elsewhere, matrix.apply(&ramp));
}

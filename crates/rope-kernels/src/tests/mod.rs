//! Every instruction set, in both precisions, against sums written as in the definition.

mod bf16;
mod jobs;
mod scores;

use std::f64::consts::LN_2;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{
    Context, Error, Expansion, Head, InstructionSet, Real, RecurrentKernel, exact_backward,
    exact_forward,
};

#[derive(Clone, Debug)]
struct Case {
    widths: [usize; 2],
    rows: usize,
    keys: usize,
    /// Query `i` sees `offset + i / group` keys, as far as there are any.
    offset: isize,
    group: usize,
    threads: usize,
    seed: u64,
}

struct Data<T> {
    q: Vec<T>,
    k: Vec<T>,
    v: Vec<T>,
    w: Vec<T>,
    visible: Vec<usize>,
}

impl Case {
    fn data<T: Real>(&self, size: f64) -> Data<T> {
        let mut rng = StdRng::seed_from_u64(self.seed);
        let mut draw = |count: usize, size: f64| {
            (0..count)
                .map(|_| T::narrow(size * rng.random_range(-1.0..1.0)))
                .collect()
        };
        let ([d, dv], size) = (self.widths, size / (self.widths[0] as f64).sqrt());
        let visible = (0..self.rows)
            .map(|i| {
                (i / self.group)
                    .saturating_add_signed(self.offset)
                    .min(self.keys)
            })
            .collect();
        Data {
            q: draw(self.rows * d, size),
            k: draw(self.keys * d, size),
            v: draw(self.keys * dv, 1.0),
            w: draw(self.rows * (dv + 1), 1.0),
            visible,
        }
    }

    fn contexts(&self) -> impl Iterator<Item = Context<'static>> {
        InstructionSet::available()
            .into_iter()
            .map(|instructions| Context {
                instructions,
                threads: self.threads,
                ..Context::default()
            })
    }
}

fn cases(max_width: usize, max_length: usize) -> impl Strategy<Value = Case> {
    let width =
        |max: usize| prop_oneof![3 => 1..=max, 1 => (0..=max.ilog2()).prop_map(|power| 1 << power)];
    let length = || prop_oneof![1 => 0..20_usize, 3 => 0..max_length];
    let offset = prop_oneof![Just(1), Just(isize::MAX), -200..400_isize];
    (
        width(max_width),
        width(max_width.max(20)),
        length(),
        length(),
        offset,
        1..4_usize,
        1..5_usize,
        any::<u64>(),
    )
        .prop_map(|(d, dv, rows, keys, offset, group, threads, seed)| Case {
            widths: [d, dv],
            rows,
            keys,
            offset,
            group,
            threads,
            seed,
        })
}

/// The totals and the three gradients, for the weights `weight(i, j, logit)`.
fn naive<T: Real>(
    widths: [usize; 2],
    data: &Data<T>,
    weight: impl Fn(usize, usize, f64) -> f64,
) -> [Vec<f64>; 4] {
    let [sums @ .., _] = naive_with_log_weights(widths, data, weight);
    sums
}

/// Those, and `Σ_i γ_ij`.
fn naive_with_log_weights<T: Real>(
    [d, dv]: [usize; 2],
    data: &Data<T>,
    weight: impl Fn(usize, usize, f64) -> f64,
) -> [Vec<f64>; 5] {
    let mut log_weights = vec![0.0; data.k.len() / d];
    let [q, k, v, w] = [&data.q, &data.k, &data.v, &data.w]
        .map(|x| x.iter().map(|x| x.widen()).collect::<Vec<_>>());
    let [mut totals, mut dq, mut dk, mut dvalues] =
        [&w, &q, &k, &v].map(|like| vec![0.0; like.len()]);
    for (i, &visible) in data.visible.iter().enumerate() {
        for j in 0..visible {
            let p = weight(i, j, (0..d).map(|c| q[i * d + c] * k[j * d + c]).sum());
            let gamma = p
                * (w[i * (dv + 1) + dv]
                    + (0..dv)
                        .map(|c| w[i * (dv + 1) + c] * v[j * dv + c])
                        .sum::<f64>());
            totals[i * (dv + 1) + dv] += p;
            log_weights[j] += gamma;
            for c in 0..dv {
                totals[i * (dv + 1) + c] += p * v[j * dv + c];
                dvalues[j * dv + c] += p * w[i * (dv + 1) + c];
            }
            for c in 0..d {
                dq[i * d + c] += gamma * k[j * d + c];
                dk[j * d + c] += gamma * q[i * d + c];
            }
        }
    }
    [totals, dq, dk, dvalues, log_weights]
}

#[track_caller]
fn assert_close<T: Real, const N: usize>(
    got: [&[T]; N],
    want: &[Vec<f64>; N],
    context: &Context<'_>,
) {
    assert_within(T::epsilon().widen(), got, want, context);
}

/// For a computation with this machine epsilon.
#[track_caller]
fn assert_within<T: Real, const N: usize>(
    epsilon: f64,
    got: [&[T]; N],
    want: &[Vec<f64>; N],
    context: &Context<'_>,
) {
    for (output, (got, want)) in got.iter().zip(want).enumerate() {
        assert_eq!(got.len(), want.len());
        let allowed = 128.0 * epsilon * want.iter().fold(1.0, |size, x| x.abs().max(size));
        for (got, want) in got.iter().zip(want) {
            assert!(
                (got.widen() - want).abs() <= allowed,
                "{}, output {output}: {got:?} for {want}",
                context.instructions.name()
            );
        }
    }
}

fn check_exact<T: Real>(case: &Case, size: f64) {
    let data = case.data::<T>(size);
    let head = Head::new(case.widths, &data.q, &data.k, &data.v, &data.visible).unwrap();
    for context in case.contexts() {
        let sums = exact_forward(&head, &context).unwrap();
        let gradients = exact_backward(&head, &data.w, &sums.shifts, &context).unwrap();
        let want = naive(case.widths, &data, |i, _, logit| {
            (logit - sums.shifts[i].widen()).exp2()
        });
        assert_close(
            [
                &sums.totals,
                &gradients.queries,
                &gradients.keys,
                &gradients.values,
            ],
            &want,
            &context,
        );
        assert_eq!(
            gradients,
            exact_backward(&head, &data.w, &sums.shifts, &context).unwrap()
        );
        for (totals, &visible) in sums.totals.chunks(case.widths[1] + 1).zip(&data.visible) {
            let denominator = totals[case.widths[1]].widen();
            assert!(if visible == 0 {
                denominator == 0.0
            } else {
                (1.0..=visible as f64).contains(&denominator)
            });
        }
    }
}

/// Every seventh point becomes zero.
fn put_on_sphere<T: Real>(points: &mut [T], width: usize, radius: f64) {
    for (index, point) in points.chunks_mut(width).enumerate() {
        let norm = point.iter().map(|x| x.widen().powi(2)).sum::<f64>().sqrt();
        let factor = if index % 7 == 3 { 0.0 } else { radius / norm };
        point
            .iter_mut()
            .for_each(|x| *x = T::narrow(factor * x.widen()));
    }
}

/// With these coefficients, a pair that takes the wrong path is noticed.
const FAR_FROM_EXP: [f64; 10] = [0.9, 1.2, -0.4, 0.3, 0.7, -0.2, 0.5, 0.1, -0.6, 0.4];

fn check_polynomial<T: Real>(case: &Case, degree: usize, radii: Option<[f64; 2]>) {
    let mut data = case.data::<T>(1.0);
    let coefficients = &FAR_FROM_EXP[..=degree];
    let expansion = match radii {
        Some(radii) => {
            put_on_sphere(&mut data.q, case.widths[0], radii[0]);
            put_on_sphere(&mut data.k, case.widths[0], radii[1]);
            Expansion::on_spheres(case.widths, coefficients, radii).unwrap()
        }
        None => Expansion::new(case.widths, coefficients).unwrap(),
    };
    let head = Head::new(case.widths, &data.q, &data.k, &data.v, &data.visible).unwrap();
    let chunk = if expansion.state_lengths()[1] < radii.map_or(20_000, |_| 8_000) {
        256
    } else {
        512
    };
    let want = naive(case.widths, &data, |i, j, logit| {
        if j < data.visible[i - i % chunk] {
            coefficients
                .iter()
                .rfold(0.0, |sum, c| sum * logit * LN_2 + c)
        } else {
            logit.exp2()
        }
    });
    for context in case.contexts() {
        let sums = expansion.forward(&head, None, &context).unwrap();
        let gradients = expansion
            .backward(&head, &data.w, None, None, &context)
            .unwrap();
        assert_close(
            [
                &sums.totals,
                &gradients.queries,
                &gradients.keys,
                &gradients.values,
            ],
            &want,
            &context,
        );
        assert_eq!(sums, expansion.forward(&head, None, &context).unwrap());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 192, max_shrink_iters: 50, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn exact_kernels_match_the_definition(case in cases(70, 330), size in prop_oneof![Just(1.0), Just(5.0)]) {
        check_exact::<f32>(&case, size);
        check_exact::<f64>(&case, size);
    }

    #[test]
    fn polynomial_kernels_match_the_definition(case in cases(6, 1200), degree in 0..6_usize) {
        check_polynomial::<f32>(&case, degree, None);
        check_polynomial::<f64>(&case, degree, None);
    }

    #[test]
    fn fewer_monomials_serve_points_on_spheres(case in cases(4, 1200), degree in 0..10_usize, radii in [0.5..2.0, 0.3..0.7]) {
        check_polynomial::<f64>(&case, degree, Some(radii));
    }

    #[test]
    fn single_tokens_join_and_read_a_state_as_many_do(case in cases(6, 40), degree in 0..6_usize) {
        let case = Case { offset: isize::MAX, ..case };
        let [width, value_width] = case.widths;
        let data = case.data::<f64>(1.0);
        let coefficients = &FAR_FROM_EXP[..=degree];
        let expansion = Expansion::new(case.widths, coefficients).unwrap();
        let [want, ..] = naive(case.widths, &data, |_, _, y| coefficients.iter().rfold(0.0, |sum, c| sum * y * LN_2 + c));
        for context in case.contexts() {
            let mut kernel = RecurrentKernel::new(&expansion, context.instructions).unwrap();
            let [mut state, mut remainder] = [(); 2].map(|()| vec![0.0; expansion.state_lengths()[0]]);
            let half = case.keys / 2;
            expansion.absorb_keys(&data.k[..half * width], &data.v[..half * value_width], &mut state, &context).unwrap();
            for (key, value) in data.k.chunks(width).zip(data.v.chunks(value_width)).skip(half) {
                kernel.add(key, &[value, &[1.0]].concat(), [&mut state, &mut remainder]);
            }
            let mut totals = vec![f64::NAN; want.len()];
            for (query, totals) in data.q.chunks(width).zip(totals.chunks_mut(value_width + 1)) {
                kernel.read(query, &state, totals);
            }
            assert_close([&totals], std::array::from_ref(&want), &context);
        }
    }

    #[test]
    fn carried_states_stand_for_the_tokens_they_absorbed(case in cases(4, 300)) {
        let case = Case { offset: isize::MAX, ..case };
        let (data, context) = (case.data::<f64>(1.0), case.contexts().last().unwrap());
        let expansion = Expansion::new(case.widths, &[1.0, 1.0, 0.5, 0.2]).unwrap();
        let [short, long] = expansion.state_lengths();
        let [mut early, mut keys, mut queries] = [short, long, long].map(|length| vec![0.0; length]);
        expansion.absorb_keys(&data.k, &data.v, &mut early, &context).unwrap();
        expansion.absorb_keys(&data.k, &data.v, &mut keys, &context).unwrap();
        expansion.absorb_queries(&data.q, &data.w, &mut queries, &context).unwrap();
        let blind = vec![0; case.rows];
        let head = Head::new(case.widths, &data.q, &data.k, &data.v, &blind).unwrap();
        let sums = expansion.forward(&head, Some(&early), &context).unwrap();
        let gradients = expansion.backward(&head, &data.w, Some(&keys), Some(&queries), &context).unwrap();
        let want = naive(case.widths, &data, |_, _, y| [1.0, 1.0, 0.5, 0.2].iter().rfold(0.0, |sum, c| sum * y * LN_2 + c));
        assert_close([&sums.totals, &gradients.queries, &gradients.keys, &gradients.values], &want, &context);
    }
}

#[test]
fn the_exponential_is_within_two_ulps_and_flushes_tiny_weights() {
    fn check<T: Real>(cutoff: f64) {
        let logits: Vec<T> = (0..4000)
            .map(|step| T::narrow(-f64::from(step) * 0.2513))
            .collect();
        let (keys, values, visible) = (
            [T::zero(), T::one()],
            [T::zero(), T::one()],
            vec![2; logits.len()],
        );
        let head = Head::new([1, 1], &logits, &keys, &values, &visible).unwrap();
        for instructions in InstructionSet::available() {
            let context = Context {
                instructions,
                ..Context::default()
            };
            for (logit, totals) in logits
                .iter()
                .zip(exact_forward(&head, &context).unwrap().totals.chunks(2))
            {
                let want = if logit.widen() > cutoff {
                    logit.widen().exp2()
                } else {
                    0.0
                };
                assert!(
                    (totals[0].widen() - want).abs() <= 2.0 * T::epsilon().widen() * want,
                    "2^{logit:?}"
                );
            }
        }
    }
    check::<f32>(-60.0);
    check::<f64>(-900.0);
}

#[test]
fn sizes_that_disagree_and_a_cancelling_monitor_are_errors() {
    let x = [1.0_f32; 4];
    for (widths, visible) in [
        ([0, 2], &[2, 2][..]),
        ([2, 1], &[2, 2]),
        ([2, 2], &[2]),
        ([2, 2], &[2, 1]),
        ([2, 2], &[2, 3]),
    ] {
        assert!(matches!(
            Head::new(widths, &x, &x, &x, visible),
            Err(Error::Shape(_))
        ));
    }
    let (head, mut context) = (
        Head::new([2, 2], &x, &x, &x, &[1, 2]).unwrap(),
        Context::default(),
    );
    assert!(matches!(
        exact_backward(&head, &x, &x[..2], &context),
        Err(Error::Shape(_))
    ));
    let expansion = Expansion::new([2, 2], &[1.0]).unwrap();
    assert!(matches!(
        expansion.forward(&head, Some(&[0.0]), &context),
        Err(Error::Shape(_))
    ));
    assert!(matches!(
        Expansion::new([64, 1], &[1.0; 30]),
        Err(Error::TooLarge(_))
    ));
    assert!(Expansion::on_spheres([2, 2], &[1.0], [1.0, 0.0]).is_err());
    let thin = Expansion::on_spheres([2, 2], &[1.0], [1.0; 2]).unwrap();
    let mut state = vec![0.0; thin.state_lengths()[0]];
    assert!(thin.rescale_keys(&mut state, 2.0).is_err());
    context.monitor = &|_| false;
    assert_eq!(exact_forward(&head, &context), Err(Error::Cancelled));
}

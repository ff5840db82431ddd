//! A cap, a bias for each pair and dropout, alone and together.

use std::f64::consts::LOG2_E;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{Case, Data, assert_close, cases};
use crate::job::{Backward, Bias, Dropout, Job, PairReader, Scores, Side, Slice, Span, Spans};
use crate::slices::Collector;
use crate::{Context, Real};

struct Terms<F>(F);

impl<T: Real, F: Fn(usize, usize) -> f64 + Sync> PairReader<T> for Terms<F> {
    fn fill(&self, rows: Range<usize>, keys: Range<usize>, block: &mut [T]) {
        let pairs = rows.flat_map(|i| keys.clone().map(move |j| (i, j)));
        (block.iter_mut().zip(pairs)).for_each(|(term, (i, j))| *term = T::narrow(self.0(i, j)));
    }
}

/// The totals, the three gradients, every `γ_ij` and the shifts; and the number of blocks computed.
pub(super) fn run<T: Real>(
    case: &Case,
    data: &Data<T>,
    scores: Scores<'_, T>,
    context: &Context<'_>,
) -> ([Vec<T>; 6], usize) {
    let [d, dv] = case.widths;
    let slice = |entries, width| Slice { entries, width };
    let table: Vec<_> = data.visible.iter().map(|&end| Span::from(0..end)).collect();
    let job = Job {
        queries: &slice(&data.q[..], d),
        keys: Side {
            points: &slice(&data.k, d),
            payload: &slice(&data.v, dv),
        },
        spans: Spans::new(&table, 1),
        log_weights: None,
        scores,
        query_rows: 0..case.rows,
        key_rows: 0..case.keys,
    };
    let [totals, shifts, queries, keys, values] = [
        (case.rows, dv + 1),
        (case.rows, 1),
        (case.rows, d),
        (case.keys, d),
        (case.keys, dv),
    ]
    .map(|(rows, width)| Collector::new(rows * width, width).unwrap());
    let writer = |rows: Range<usize>, new_totals: &[T], new_shifts: &[T]| {
        totals.add(rows.clone(), new_totals);
        shifts.add(rows, new_shifts);
    };
    job.exact_forward(&writer, context).unwrap();
    let shifts = shifts.finish();
    let gamma = Mutex::new(vec![T::zero(); case.rows * case.keys]);
    let blocks = AtomicUsize::new(0);
    let bias_writer = |rows: Range<usize>, keys: Range<usize>, block: &[T]| {
        let mut gamma = gamma.lock().unwrap();
        let places = rows.flat_map(|i| keys.clone().map(move |j| i * case.keys + j));
        places
            .zip(block)
            .for_each(|(place, &term)| gamma[place] += term);
        blocks.fetch_add(1, Relaxed);
    };
    let pass = Backward {
        cotangents: &slice(&data.w, dv + 1),
        shifts: &Slice {
            entries: &shifts,
            width: 1,
        },
        factors: None,
        query_writer: &|rows, sums| queries.add(rows, sums),
        key_writer: &|rows, sums| keys.add(rows, sums),
        value_writer: &|rows, sums| values.add(rows, sums),
        log_weight_writer: &|_, _| (),
        bias_writer: scores.bias.map(|_| &bias_writer as _),
        masses: None,
    };
    job.exact_backward(&pass, context).unwrap();
    let [totals, queries, keys, values] = [totals, queries, keys, values].map(Collector::finish);
    let gamma = gamma.into_inner().unwrap();
    (
        [totals, queries, keys, values, gamma, shifts],
        blocks.into_inner(),
    )
}

fn term(i: usize, j: usize) -> f64 {
    let is_hidden = (i / 150 + j / 100) % 3 == 1 || (i + j).is_multiple_of(11);
    if is_hidden {
        f64::NEG_INFINITY
    } else {
        ((i * 7 + j * 3) % 16) as f64 / 8.0
    }
}

pub(super) fn naive<T: Real>(
    case: &Case,
    data: &Data<T>,
    scores: Scores<'_, T>,
    shifts: &[T],
) -> [Vec<f64>; 5] {
    let [d, dv] = case.widths;
    let [q, k, v, w] = [&data.q, &data.k, &data.v, &data.w]
        .map(|x| x.iter().map(|x| x.widen()).collect::<Vec<_>>());
    let [mut totals, mut for_q, mut for_k, mut for_v] =
        [&w, &q, &k, &v].map(|like| vec![0.0; like.len()]);
    let mut gammas = vec![0.0; case.rows * case.keys];
    for (i, j) in (0..case.rows).flat_map(|i| (0..data.visible[i]).map(move |j| (i, j))) {
        let x: f64 = (0..d).map(|c| q[i * d + c] * k[j * d + c]).sum();
        let [capped, slope] = (scores.cap.map(T::widen)).map_or([x, 1.0], |cap| {
            [cap * (x / cap).tanh(), (x / cap).cosh().powi(-2)]
        });
        let p =
            (capped + scores.bias.map_or(0.0, |_| LOG2_E * term(i, j)) - shifts[i].widen()).exp2();
        let keeps =
            |words: Dropout<'_>| words.keeps(words.queries.map(|all| all[i]), words.keys[j]);
        let kept = if scores.dropout.is_none_or(keeps) {
            p
        } else {
            0.0
        };
        let w = &w[i * (dv + 1)..];
        let gamma = p * w[dv] + kept * (0..dv).map(|c| w[c] * v[j * dv + c]).sum::<f64>();
        gammas[i * case.keys + j] = scores.bias.map_or(0.0, |_| gamma);
        totals[i * (dv + 1) + dv] += p;
        for c in 0..dv {
            totals[i * (dv + 1) + c] += kept * v[j * dv + c];
            for_v[j * dv + c] += kept * w[c];
        }
        for c in 0..d {
            for_q[i * d + c] += slope * gamma * k[j * d + c];
            for_k[j * d + c] += slope * gamma * q[i * d + c];
        }
    }
    [totals, for_q, for_k, for_v, gammas]
}

fn check<T: Real>(case: &Case, [capped, biased, dropping]: [bool; 3]) {
    let data = case.data::<T>(2.0);
    let mut rng = StdRng::seed_from_u64(case.seed);
    let [first, second, keys]: [Vec<u32>; 3] =
        [case.rows, case.rows, case.keys].map(|count| (0..count).map(|_| rng.random()).collect());
    let scores = Scores {
        cap: capped.then(|| T::narrow(10_f64.powf(rng.random_range(-1.0..3.0)))),
        bias: biased.then_some(Bias {
            terms: &Terms(term),
            reach: T::narrow(4.0),
        }),
        dropout: dropping.then_some(Dropout {
            queries: [&first, &second],
            keys: &keys,
            threshold: 1 << 30,
        }),
        bf16: None,
    };
    for context in case.contexts() {
        let ([totals, q, k, v, gamma, shifts], _) = run(case, &data, scores, &context);
        assert_close(
            [&totals, &q, &k, &v, &gamma],
            &naive(case, &data, scores, &shifts),
            &context,
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, max_shrink_iters: 50, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_step_is_its_definition(case in cases(20, 400), steps: [bool; 3]) {
        check::<f32>(&case, steps);
        check::<f64>(&case, steps);
    }
}

#[test]
fn blocks_without_weight_are_skipped() {
    let case = Case {
        widths: [2, 2],
        rows: 1000,
        keys: 1000,
        offset: isize::MAX,
        group: 1,
        threads: 1,
        seed: 0,
    };
    let blocks = |hidden: f32| {
        let terms = Terms(|i: usize, j: usize| {
            if i.abs_diff(j) < 9 {
                0.0
            } else {
                f64::from(hidden)
            }
        });
        let bias = Some(Bias {
            terms: &terms,
            reach: 1.0_f32,
        });
        run(
            &case,
            &case.data(1.0),
            Scores {
                bias,
                ..Scores::default()
            },
            &Context::default(),
        )
        .1
    };
    assert!(4 * blocks(f32::NEG_INFINITY) < blocks(-1.0));
    assert_eq!(blocks(f32::MIN), blocks(f32::NEG_INFINITY));
}

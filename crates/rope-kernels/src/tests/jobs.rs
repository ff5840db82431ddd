//! Windows, segments and log-weights, with rows that are packed on demand.

use std::f64::consts::LN_2;
use std::ops::Range;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{Case, Data, FAR_FROM_EXP, assert_within, cases, naive_with_log_weights};
use crate::blocking::SHORT_CHUNK;
use crate::job::{
    Backward, Job, JobLogWeights, LogWeight, LogWeights, RowReader, Scores, Side, Slice, Span,
    Spans,
};
use crate::slices::Collector;
use crate::{Carried, Context, Error, Expansion, Real};

/// A matrix that is never lent.
struct Copied<'a, T>(Slice<'a, T>);

fn copied<T>(entries: &[T], width: usize) -> Copied<'_, T> {
    Copied(Slice { entries, width })
}

impl<T: Real> RowReader<T> for Copied<'_, T> {
    fn width(&self) -> usize {
        self.0.width
    }

    fn fill(&self, rows: Range<usize>, panel: &mut [T]) {
        self.0.fill(rows, panel);
    }
}

/// One span for each token, within `reach` behind its end, and within segments of about `segment` keys.
fn spans(case: &Case, visible: &[usize], reach: usize, segment: usize) -> Vec<Span> {
    let mut rng = StdRng::seed_from_u64(case.seed);
    let mut own = 0..0;
    let mut span = |(token, &end): (usize, &usize)| {
        while token >= own.end {
            own = own.end..own.end + rng.random_range(1..=2 * segment);
        }
        Span::from(end.saturating_sub(reach)..end)
            .within(Span::from(own.clone()))
            .within(Span::from(0..case.keys))
    };
    let by_token = visible.iter().step_by(case.group);
    by_token.enumerate().map(&mut span).collect()
}

/// Log-weights of keys that wander far, and for each token minus the highest that it sees.
fn log_weights(case: &Case, table: &[Span]) -> [Vec<LogWeight>; 2] {
    let mut rng = StdRng::seed_from_u64(case.seed);
    let mut log_weight = LogWeight::sum(1e18, 0.0);
    let mut step = |_| {
        let size = if rng.random_ratio(1, 200) {
            1000.0
        } else {
            1.0
        };
        log_weight = log_weight.plus(size * rng.random_range(-0.5..0.6));
        log_weight
    };
    let keys: Vec<_> = (0..case.keys).map(&mut step).collect();
    let top = |span: &Span| -LogWeights::new(&keys, 1).top(&span.range());
    [table.iter().map(top).collect(), keys]
}

/// The totals, the three gradients, the shifts, and the sums for log-weights.
fn run<T: Real>(
    case: &Case,
    data: &Data<T>,
    table: &[Span],
    log_weights: Option<&[Vec<LogWeight>; 2]>,
    expansion: Option<&Expansion>,
    context: &Context<'_>,
) -> Result<[Vec<T>; 6], Error> {
    let [width, value_width] = case.widths;
    let job = Job {
        queries: &copied(&data.q, width),
        keys: Side {
            points: &copied(&data.k, width),
            payload: &copied(&data.v, value_width),
        },
        spans: Spans::new(table, case.group),
        log_weights: log_weights.map(|[queries, keys]| JobLogWeights {
            queries: LogWeights::new(queries, case.group),
            keys,
        }),
        scores: Scores::default(),
        query_rows: 0..case.rows,
        key_rows: 0..case.keys,
    };
    let totals = Collector::new(data.w.len(), value_width + 1)?;
    let shifts = Collector::new(case.rows, 1)?;
    let writer = |rows: Range<usize>, new_totals: &[T], new_shifts: &[T]| {
        totals.add(rows.clone(), new_totals);
        shifts.add(rows, new_shifts);
    };
    match expansion {
        Some(expansion) => job.polynomial_forward(expansion, Carried::default(), &writer, context),
        None => job.exact_forward(&writer, context),
    }?;
    let shifts = shifts.finish();
    let queries = Collector::new(data.q.len(), width)?;
    let keys = Collector::new(data.k.len(), width)?;
    let values = Collector::new(data.v.len(), value_width)?;
    let log_weight_sums = Collector::new(case.keys, 1)?;
    let pass = Backward {
        cotangents: &copied(&data.w, value_width + 1),
        shifts: &copied(&shifts, 1),
        factors: None,
        query_writer: &|rows, sums| queries.add(rows, sums),
        key_writer: &|rows, sums| keys.add(rows, sums),
        value_writer: &|rows, sums| values.add(rows, sums),
        log_weight_writer: &|rows, sums| log_weight_sums.add(rows, sums),
        bias_writer: None,
        masses: None,
    };
    match expansion {
        Some(expansion) => job.polynomial_backward(expansion, Carried::default(), &pass, context),
        None => job.exact_backward(&pass, context),
    }?;
    let [totals, queries, keys, values] = [totals, queries, keys, values].map(Collector::finish);
    Ok([
        totals,
        queries,
        keys,
        values,
        shifts,
        log_weight_sums.finish(),
    ])
}

fn check<T: Real>(case: &Case, reach: usize, segment: usize, coefficients: Option<&[f64]>) {
    let mut data = case.data::<T>(1.0);
    let table = spans(case, &data.visible, reach, segment);
    let span = |row: usize| table[row / case.group];
    data.visible.fill(case.keys);
    let single = case.seed.is_multiple_of(3);
    let expansion = coefficients.map(|given| {
        Expansion::new(case.widths, given)
            .unwrap()
            .with_single_diagonal(single)
    });
    let log_weights = case
        .seed
        .is_multiple_of(2)
        .then(|| log_weights(case, &table));
    let factor = |i: usize, j: usize| {
        (log_weights.as_ref()).map_or(1.0, |[queries, keys]| {
            keys[j].above(-queries[i / case.group]).exp()
        })
    };
    for context in case.contexts() {
        let run = || {
            run(
                case,
                &data,
                &table,
                log_weights.as_ref(),
                expansion.as_ref(),
                &context,
            )
        };
        let got = run().unwrap();
        let [totals, queries, keys, values, shifts, log_weight_sums] = &got;
        let weight = |i: usize, j: usize, logit: f64| match coefficients {
            _ if !span(i).range().contains(&j) => 0.0,
            Some(given) if span(i - i % SHORT_CHUNK).range().contains(&j) => {
                factor(i, j) * given.iter().rfold(0.0, |sum, c| sum * logit * LN_2 + c)
            }
            _ => factor(i, j) * (logit - shifts[i].widen()).exp2(),
        };
        let [want @ .., of_log_weights] = naive_with_log_weights(case.widths, &data, weight);
        let epsilon = match coefficients {
            Some(_) if single => f64::from(f32::EPSILON),
            _ => T::epsilon().widen(),
        };
        assert_within(epsilon, [totals, queries, keys, values], &want, &context);
        if log_weights.is_some() {
            assert_within(epsilon, [log_weight_sums], &[of_log_weights], &context);
        }
        assert_eq!(Ok(got), run());
    }
}

fn segments() -> impl Strategy<Value = usize> {
    prop_oneof![1..10_usize, 10..600_usize, Just(1 << 30)]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, max_shrink_iters: 50, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn exact_kernels_keep_to_their_spans(case in cases(33, 700), reach in prop_oneof![0..300_usize, Just(usize::MAX)], segment in segments()) {
        check::<f32>(&case, reach, segment, None);
        check::<f64>(&case, reach, segment, None);
    }

    #[test]
    fn a_state_starts_anew_in_each_segment(case in cases(4, 1400), degree in 0..4_usize, segment in segments()) {
        check::<f32>(&case, usize::MAX, segment, Some(&FAR_FROM_EXP[..=degree]));
        check::<f64>(&case, usize::MAX, segment, Some(&FAR_FROM_EXP[..=degree]));
    }
}

#[test]
fn the_polynomial_refuses_a_sliding_window() {
    let case = Case {
        widths: [2, 2],
        rows: 600,
        keys: 600,
        offset: 1,
        group: 1,
        threads: 1,
        seed: 0,
    };
    let data = case.data::<f64>(1.0);
    let table = spans(&case, &data.visible, 100, 1 << 30);
    let expansion = Expansion::new(case.widths, &[1.0]).unwrap();
    let result = run(
        &case,
        &data,
        &table,
        None,
        Some(&expansion),
        &Context::default(),
    );
    assert!(matches!(result, Err(Error::Shape(cause)) if cause.contains("window")));
}

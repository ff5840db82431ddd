//! Windows, segments and the log-sum-exp, against the definition.

use crate::common::{Case, distance, largest, pieces::joined, uniform, with_threads};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::ndarray::{Array2, Array3, s};
use rope_grad::{Attention, Error, Method, Precision};

/// Ids that change about every `length` tokens, and come back.
pub fn segments(shape: (usize, usize), length: u32, seed: u64) -> Array2<i64> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut id = 0;
    Array2::from_shape_simple_fn(shape, || {
        id ^= i64::from(rng.random_ratio(1, length));
        id
    })
}

pub fn with_lse(case: Case) -> Case {
    let (batch, heads, queries, _) = case.tensors[0].dim();
    let grad_lse = uniform((batch, heads, queries), &mut StdRng::seed_from_u64(1));
    Case {
        grad_lse: Some(grad_lse),
        ..case
    }
}

#[track_caller]
pub fn names<R>(result: Result<R, Error>, name: &str) {
    let message = result.err().expect("it must be refused").to_string();
    assert!(message.contains(name), "{message}");
}

fn limit() -> impl Strategy<Value = Option<usize>> {
    prop::option::of(prop_oneof![0..3_usize, 0..400_usize])
}

fn segment_length() -> impl Strategy<Value = Option<u32>> {
    prop::option::weighted(0.7, prop_oneof![1..5_u32, 100..600_u32])
}

prop_compose! {
    pub fn cases()(
        heads in [1..3_usize, 1..3, 1..4], queries in 0..800_usize, widths in [1..7_usize, 1..10],
        offset in prop_oneof![Just(0), 0..300_usize], beyond in -200..200_isize, causal: bool,
        window in [limit(), limit()], length in segment_length(), shared: bool, masked: bool, lse: bool, seed: u64,
    ) -> Case {
        let beyond = if length.is_some() { beyond.abs() } else { beyond };
        let keys = (offset + queries).saturating_add_signed(beyond);
        let case = Case {
            causal, offset, window,
            segments: length.map(|length| segments((if shared { 1 } else { heads[0] }, keys), length, seed)),
            mask: masked.then(|| Array2::from_shape_fn((heads[0], keys), |(b, j)| j % 5 != 1 && j / 150 != b + 1)),
            ..Case::new(heads, [queries, keys], widths, seed)
        };
        if lse { with_lse(case) } else { case }
    }
}

proptest! {
    #![proptest_config(crate::common::config(24))]

    #[test]
    fn every_pattern_keeps_its_bounds(case in cases(), threads in 1..4_usize) {
        with_threads(threads, || {
            case.check::<f32>(&case.attention().method(Method::Exact));
            case.check::<f64>(&case.attention());
            let case = Case { window: [None, case.window[1]], ..case };
            case.check::<f32>(&case.attention().method(Method::Polynomial));
            case.check::<f64>(&case.attention().method(Method::Polynomial).tolerance(1e-6));
        });
    }

    #[test]
    fn segments_and_the_log_sum_exp_cross_shards(
        lengths in prop::collection::vec(prop_oneof![0..3_usize, 0..400_usize], 1..6),
        length in segment_length(), causal: bool, seed: u64,
    ) {
        let total = lengths.iter().sum();
        let case = with_lse(Case {
            causal,
            segments: length.map(|length| segments((2, total), length, seed)),
            mask: Some(Array2::from_shape_fn((2, total), |(b, j)| j % 9 != 4 * b)),
            ..Case::new([2, 1, 2], [total; 2], [4, 3], seed)
        });
        let truth = case.naive();
        let attention = case.attention().method(Method::Polynomial).tolerance(1e-6);
        let mut start = 0;
        for ((results, report), length) in case.run_as_shards::<f64>(&attention, &lengths).iter().zip(&lengths) {
            let own = truth.each_ref().map(|all| all.slice(s![.., .., start..start + length, ..]).to_owned());
            for ((got, want), name) in results.iter().zip(&own).zip(crate::common::NAMES) {
                prop_assert!(distance(got, want) <= report.error_bounds[name].min(1e-4) + 1e-13, "{name}");
            }
            start += length;
        }
    }
}

#[test]
fn rows_cross_many_panels() {
    let mut case = with_lse(Case::new([1, 1, 3], [3000, 3500], [64, 64], 1));
    case.offset = 500;
    for (threads, window) in [(1, [None; 2]), (2, [Some(700), None]), (3, [None; 2])] {
        case.window = window;
        with_threads(threads, || case.check::<f32>(&case.attention()));
    }
}

#[test]
fn centred_keys_come_back_in_the_log_sum_exp_and_its_gradient() {
    let mut case = with_lse(Case::new([1, 1, 1], [2500, 2500], [4, 3], 2));
    case.rope = None;
    for (method, offset) in [(Method::Auto, 4.0), (Method::Polynomial, 60.0)] {
        case.tensors[1] += offset;
        let report = case.check::<f64>(&case.attention().method(method));
        assert!(report.plans[0].logit_bound < 2.0);
    }
}

#[test]
fn either_gradient_may_outweigh_the_other() {
    let sizes = [
        [0.0, 1.0, 1.0],
        [1.0, 0.0, 1e-30],
        [1e-25, 1e-25, 1e20],
        [1e20, 1.0, 1e-20],
        [1.0, 1.0, 0.0],
    ];
    for [g, v, h] in sizes {
        let mut case = with_lse(Case::new([1, 1, 1], [400, 400], [4, 3], 3));
        let scaled = |size: f64| move |entry: f64| f64::from((entry * size) as f32);
        case.tensors[3].mapv_inplace(scaled(g));
        case.tensors[2].mapv_inplace(scaled(v));
        case.grad_lse.as_mut().unwrap().mapv_inplace(scaled(h));
        let attention = case.attention().method(Method::Polynomial);
        case.check::<f32>(&attention);
        case.check::<f32>(&case.attention().method(Method::Exact));
        let shards = case.run_as_shards::<f32>(&attention, &[150, 250]);
        for (output, want) in case.naive().iter().enumerate() {
            let name = crate::common::NAMES[output];
            let got: Vec<_> = shards.iter().map(|shard| shard.0[output].clone()).collect();
            let bound = (shards.iter()).fold(0.0, |top, shard| shard.1.error_bounds[name].max(top));
            assert!(
                distance(&joined(&got), want) <= bound + 1e-6 * largest(want),
                "{name}"
            );
        }
    }
}

#[test]
fn what_no_query_sees_is_not_read() {
    let mut case = with_lse(Case::new([1, 1, 1], [10, 100], [4, 3], 4));
    case.offset = 80;
    case.window = [Some(0), None];
    case.mask = Some(Array2::from_shape_fn((1, 100), |(_, j)| j != 83));
    let tensors = case.narrowed::<f64>();
    let mut poisoned = tensors.clone();
    poisoned[1].slice_mut(s![.., .., ..80, ..]).fill(f64::NAN);
    let run = |tensors, row: usize| {
        let mut h = Array3::ones((1, 1, 10));
        h[[0, 0, row]] = f64::NAN;
        let g = case.tensors[3].view();
        let both =
            (case.attention()).forward_backward_with_lse(&case.inputs(tensors), g, Some(h.view()));
        both.map(|(forward, gradients)| (forward.lse.unwrap(), gradients.q, gradients.k))
    };
    let results = run(&poisoned, 3).unwrap();
    assert_eq!(results.0[[0, 0, 3]], f64::NEG_INFINITY);
    assert_eq!(Ok(results), run(&tensors, 3));
    let error = run(&tensors, 4).unwrap_err();
    assert!(
        matches!(error, Error::NotFinite { tensor: "grad_lse", index, .. } if index == [0, 0, 4])
    );
}

#[test]
fn the_planner_counts_the_pairs_that_are_seen() {
    let long = Case::new([1, 1, 1], [4096, 4096], [4, 4], 5);
    let plan = |case: &Case| {
        let tensors = case.narrowed::<f32>();
        let forward = case.attention().forward(&case.inputs(&tensors));
        forward.unwrap().report.plans.remove(0)
    };
    let packed = |length: usize| Case {
        segments: Some(Array2::from_shape_fn((1, 4096), |(_, j)| {
            (j / length) as i64
        })),
        ..long.clone()
    };
    let windowed = |left: usize| Case {
        window: [Some(left), None],
        ..long.clone()
    };
    assert_eq!(plan(&packed(2048)).method, Method::Polynomial);
    assert_eq!(plan(&packed(64)).method, Method::Exact);
    assert_eq!(plan(&windowed(4095)), plan(&long));
    assert!(plan(&windowed(4094)).reason.contains("window_size"));
    let forecast =
        (windowed(100).attention().logit_bound(1.0)).forecast(4096, [4, 4], Precision::F32);
    assert_eq!(forecast.unwrap().polynomial, None);
}

#[test]
fn later_segments_leave_earlier_rows_to_the_bit() {
    let mut case = Case::new([1, 1, 1], [1500, 1500], [4, 4], 6);
    for method in [Method::Exact, Method::Polynomial] {
        let [before, after] = [901, 1400].map(|cut| {
            let id = |j: usize| i64::from(j >= 300) + i64::from(j >= cut);
            case.segments = Some(Array2::from_shape_fn((1, 1500), |(_, j)| id(j)));
            let attention = case.attention().method(method).logit_bound(1.0);
            let [out, ..] = case.run::<f32>(&attention).unwrap().0;
            out.slice_move(s![.., .., ..901, ..])
        });
        assert_eq!(before, after);
    }
}

#[test]
fn what_does_not_run_somewhere_is_refused_by_name() {
    let case = Case::new([1, 1, 1], [20, 20], [4, 3], 7);
    let tensors = case.narrowed::<f32>();
    let inputs = case.inputs(&tensors);
    let ids = segments((1, 20), 4, 0);
    let packed = inputs.clone().segment_ids(ids.view());
    let bounded = Attention::new().logit_bound(4.0);
    let polynomial = bounded.clone().method(Method::Polynomial);
    let with_lse = bounded.clone().return_lse(true);

    names(
        polynomial.clone().window_size(3, None).forward(&inputs),
        "window_size",
    );
    names(bounded.clone().window_size(3, 0).stream(), "window_size");
    names(with_lse.stream(), "return_lse");
    names(bounded.stream().unwrap().push(&packed), "segment_ids");
    names(
        with_lse.forward_backward(&inputs, tensors[3].view()),
        "return_lse",
    );
    names(
        bounded.clone().query_offset(1).forward(&packed),
        "segment_ids",
    );
    let short = inputs.clone().segment_ids(ids.slice(s![.., 1..]));
    names(bounded.forward(&short), "segment_ids");
    let h = Array3::zeros((1, 1, 19));
    let g = tensors[3].view();
    names(
        with_lse.forward_backward_with_lse(&inputs, g, Some(h.view())),
        "grad_lse",
    );

    let ahead = polynomial.clone().window_size(None, 3);
    names(
        ahead.shard(&inputs, &[ahead.survey(&inputs).unwrap()], 0),
        "window_size",
    );
    let plain = polynomial.survey(&inputs).unwrap();
    let with_ids = polynomial.survey(&packed).unwrap();
    names(
        polynomial.shard(&inputs, &[plain.clone(), with_ids.clone()], 0),
        "segment_ids",
    );
    names(
        polynomial.shard(&inputs, &[plain, ahead.survey(&inputs).unwrap()], 0),
        "window_size",
    );
    let shard = polynomial.shard(&packed, &[with_ids], 0).unwrap();
    names(
        shard.forward(&shard.forward_key_state().unwrap()),
        "merge_key_states",
    );
}

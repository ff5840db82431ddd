//! Bounds hold where rounding is at its worst: long sums, narrow types, far positions, extreme sizes.

use crate::common::{Case, NAMES, distance, largest, with_threads};
use proptest::prelude::*;
use rope_grad::ndarray::{Array2, Array4, s};
use rope_grad::{InstructionSet, Layout, Method, Precision, Real, Report, Rope};

/// One query against keys that all oppose it, and one value. Every rounding then errs the same way,
/// and the terms of a weight cancel by `e^(2R)`. The output is that value.
fn opposed(length: usize, reach: f64) -> Case {
    let rows = [[0.6, 0.8], [-0.6, -0.8], [0.7, -0.3], [0.9, 0.1]];
    Case {
        tensors: rows.map(|row| Array4::from_shape_fn((1, 1, length, 2), |at| row[at.3])),
        rope: None,
        scale: reach,
        ..Case::new([1; 3], [0; 2], [2; 2], 0)
    }
}

#[track_caller]
fn assert_within_bounds<T: Real>(results: &[Array4<T>], truth: &[Array4<f64>], report: &Report) {
    for ((got, want), name) in results.iter().zip(truth).zip(NAMES) {
        let subnormal = (T::min_positive_value() * T::epsilon()).widen();
        let last_bit = T::epsilon().widen() * largest(want) + subnormal;
        let (error, bound) = (distance(got, want), report.error_bounds[name]);
        assert!(error <= bound + last_bit, "{name}: {error:e} > {bound:e}");
        let total = report.total_bounds[name];
        assert!(
            error <= total && total <= 1.001 * (bound + last_bit) + 8.0 * subnormal,
            "{name}: {error:e}, {bound:e} and {total:e}"
        );
    }
}

/// Each shard keeps its own bounds.
#[track_caller]
fn assert_shards_within_bounds<T: Real>(
    shards: &[([Array4<T>; 4], Report)],
    truth: &[Array4<f64>; 4],
) {
    let mut start = 0;
    for (results, report) in shards {
        let end = start + results[0].dim().2;
        let own =
            (truth.each_ref()).map(|whole| whole.slice(s![.., .., start..end, ..]).to_owned());
        assert_within_bounds(results, &own, report);
        start = end;
    }
}

#[test]
fn the_error_of_a_stream_does_not_grow_with_its_length() {
    for (reach, tolerance) in [(12.0, 1e-3), (5.0, 1e-10)] {
        let case = opposed(12_000, reach);
        let attention = case.attention().logit_bound(reach).tolerance(tolerance);
        let (out, report) = case.run_as_stream::<f64>(&attention, &[1; 12_000]);
        assert_within_bounds(&[out], &case.tensors[2..3], &report);
    }
}

#[test]
fn the_error_of_a_whole_call_does_not_grow_with_its_length() {
    let length = 1 << 20;
    for (causal, threads) in [(true, 1), (false, 3)] {
        let case = Case {
            causal,
            ..opposed(length, 12.9)
        };
        let attention = case
            .attention()
            .logit_bound(12.9)
            .method(Method::Polynomial);
        let (results, report) = with_threads(threads, || case.run::<f64>(&attention).unwrap());
        let (zeros, mut grad_v) = (Array4::zeros((1, 1, length, 2)), case.tensors[3].clone());
        let mut share = 0.0;
        for key in (0..length).rev().filter(|_| causal) {
            share += ((key + 1) as f64).recip();
            (grad_v.slice_mut(s![0, 0, key, ..])).mapv_inplace(|g| g * share);
        }
        let truth = [case.tensors[2].clone(), zeros.clone(), zeros, grad_v];
        assert_within_bounds(&results, &truth, &report);
    }
}

#[test]
fn every_instruction_set_sums_a_long_run_of_keys() {
    let mut case = Case {
        causal: false,
        ..opposed(1 << 21, 5.0)
    };
    for side in [0, 3] {
        case.tensors[side].slice_collapse(s![.., .., ..1, ..]);
    }
    for instructions in InstructionSet::available() {
        let attention = (case.attention().logit_bound(5.0).tolerance(1e-10))
            .method(Method::Polynomial)
            .instructions(instructions);
        let (results, report) = with_threads(1, || case.run::<f64>(&attention).unwrap());
        let value = case.tensors[2].slice(s![.., .., ..1, ..]).to_owned();
        assert_within_bounds(&results, &[value], &report);
    }
}

#[test]
fn the_bound_covers_the_callers_sum_over_many_shards() {
    let case = Case {
        causal: false,
        ..opposed(1, 1.0)
    };
    let tight = case.attention().method(Method::Polynomial).tolerance(1e-13);
    let inputs = case.inputs(&case.tensors);
    let check = |slices: usize| {
        let surveys = vec![tight.survey(&inputs).unwrap(); slices];
        let shard = tight.shard(&inputs, &surveys, 0)?;
        let own = shard.forward_key_state()?;
        let sum = own.iter().map(|entry| (0..slices).map(|_| entry).sum());
        let forward = shard.forward(&sum.collect::<Vec<f64>>())?;
        assert_within_bounds(&[forward.out], &case.tensors[2..3], &forward.report);
        Ok::<_, rope_grad::Error>(())
    };
    assert!(check(50).is_ok());
    assert!(matches!(
        check(20_000),
        Err(rope_grad::Error::OutOfReach(_))
    ));
}

#[test]
fn gradients_under_an_f64_plan_do_not_inherit_the_rounding_of_an_f32_output() {
    for (offset, causal) in [(0.0, true), (100.0, true), (100.0, false)] {
        let mut case = Case {
            causal,
            ..Case::new([1, 1, 2], [1024; 2], [4, 4], 1)
        };
        case.tensors[2].mapv_inplace(|v| f64::from((v + offset) as f32));
        let attention = case.attention().method(Method::Polynomial).tolerance(1e-10);
        let (results, report) = case.run::<f32>(&attention).unwrap();
        assert_eq!(report.plans[0].precision, Precision::F64);
        assert!(report.error_bounds["grad_q"] < 1e-9 * (1.0 + offset));
        let truth = case.naive();
        assert_within_bounds(&results, &truth, &report);
        assert_shards_within_bounds(&case.run_as_shards::<f32>(&attention, &[500, 524]), &truth);
    }
}

#[test]
fn far_positions_are_as_accurate_as_near_ones() {
    let near = Case::new([1, 1, 1], [600; 2], [6, 3], 2);
    for (first, tolerance) in [((1 << 52) - 600, 1e-3), (1 << 30, 1e-10), (-1 << 52, 1e-12)] {
        let positions = Array2::from_shape_fn((1, 600), |(_, i)| first + i as i64);
        let far = Case {
            positions: Some([positions.clone(), positions]),
            ..near.clone()
        };
        for method in [Method::Exact, Method::Polynomial] {
            let attention = far.attention().method(method).tolerance(tolerance);
            let (results, report) = far.run::<f64>(&attention).unwrap();
            far.judge(&results, &near.naive(), &report);
        }
    }
}

#[test]
fn the_bound_covers_the_rotation_of_keys_whose_offset_is_taken_away() {
    // Turning all tokens alike changes no logit, and neither does the offset.
    let mut near = Case {
        rope: None,
        ..Case::new([1, 1, 1], [600; 2], [2, 3], 3)
    };
    near.tensors[1].mapv_inplace(|k| (k * 1024.0).round() / 1024.0);
    let mut far = Case {
        rope: Rope::new(2, 10.0, Layout::Half).ok(),
        positions: Some([(); 2].map(|()| Array2::from_elem((1, 600), 7))),
        ..near.clone()
    };
    far.tensors[1] += 2_f64.powi(30);
    let attention = far.attention().method(Method::Polynomial);
    let (results, report) = far.run::<f64>(&attention.clone().tolerance(1e-4)).unwrap();
    assert_within_bounds(&results, &near.naive(), &report);
    let refused = far.run::<f64>(&attention.tolerance(1e-11)).map(drop);
    assert!(matches!(refused, Err(rope_grad::Error::OutOfReach(_))));
}

fn times_power(x: f64, power: i32) -> f64 {
    (0..4).fold(x, |x, step| x * 2_f64.powi((power + step).div_euclid(4)))
}

/// Multiplies the scale, `q`, `k`, `v` and `grad_out` by these powers of two, which must not widen
/// the logits. The truth comes from ordinary sizes, where the definition loses nothing.
fn check_extreme<T: Real>(powers: [i32; 5]) {
    let [scale, q, k, v, g] = powers;
    let mut ordinary = Case::new([1, 1, 1], [600; 2], [4, 3], 4);
    let mut extreme = ordinary.clone();
    for (index, power) in [q, k, v, g].into_iter().enumerate() {
        extreme.tensors[index].mapv_inplace(|x| T::narrow(times_power(x, power)).widen());
        ordinary.tensors[index] = extreme.tensors[index].mapv(|x| times_power(x, -power));
    }
    // Logits below 2⁻¹⁰⁰ all give the same weights.
    let logits = (scale + q + k).max(-100);
    extreme.scale = times_power(extreme.scale, scale);
    ordinary.scale = times_power(ordinary.scale, logits);
    let gamma = scale - logits + v + g;
    let mut truth = ordinary.naive();
    for (result, power) in truth.iter_mut().zip([v, gamma + k, gamma + q, g]) {
        result.mapv_inplace(|x| times_power(x, power));
    }

    let polynomial = extreme.attention().method(Method::Polynomial);
    let stated = polynomial.clone().logit_bound(1.5);
    let exact = stated.clone().method(Method::Exact);
    for attention in [&polynomial, &stated, &exact] {
        let (results, report) = extreme.run::<T>(attention).unwrap();
        extreme.judge(&results, &truth, &report);
    }
    let (out, report) = extreme.run_as_stream::<T>(&stated, &[1, 300, 1, 298]);
    extreme.judge(&[out], &truth, &report);
    // The state of queries is not rescaled, so it is refused where it passes the range of `f64`.
    if g < 960 {
        assert_shards_within_bounds(&extreme.run_as_shards::<T>(&stated, &[300; 2]), &truth);
    }
}

#[test]
fn extreme_sizes_are_served_if_the_results_fit() {
    for powers in [
        [-123, -123, -123, 120, 120],
        [0, 0, 0, 124, -120],
        [0, 0, 0, -136, 0],
        [0, 0, 0, -144, 120],
        [0, 0, 0, 0, -140],
    ] {
        check_extreme::<f32>(powers);
    }
    for powers in [
        [0, -1010, 0, 996, 0],
        [1000, -1060, 60, -100, 0],
        [1000, 60, -1060, -100, 0],
        [0, 0, 0, -1066, 1000],
        [0, 0, 0, 1020, -1066],
        [-1000, -1000, -1000, 1000, 900],
    ] {
        check_extreme::<f64>(powers);
    }
}

/// Powers at which the input is finite and no result overflows.
fn powers(least: i32, most: i32) -> impl Strategy<Value = [i32; 5]> {
    let power = move || prop_oneof![Just(0), least..most, least..least + 30, most - 30..most];
    let fitting = move |&[scale, q, k, v, g]: &[i32; 5]| {
        scale + q + k <= 0 && scale + q.max(k) + v + g < most
    };
    [power(), power(), power(), power(), power()].prop_filter("it overflows", fitting)
}

proptest! {
    #![proptest_config(crate::common::config(12))]

    #[test]
    fn any_sizes_are_served_in_f32(powers in powers(-145, 122)) {
        check_extreme::<f32>(powers);
    }

    #[test]
    fn any_sizes_are_served_in_f64(powers in powers(-1068, 1018)) {
        check_extreme::<f64>(powers);
    }
}

#[test]
fn pieces_of_very_different_sizes_keep_their_bounds() {
    for (tensor, order) in [(2, 1), (2, -1), (3, 1), (3, -1)] {
        let mut case = Case::new([1, 1, 1], [900; 2], [4, 3], 5);
        for ((_, _, token, _), x) in case.tensors[tensor].indexed_iter_mut() {
            *x *= 2_f64.powi(order * 100 * (token as i32 / 300 - 1));
        }
        let attention = case.attention().logit_bound(1.0).method(Method::Polynomial);
        let (truth, lengths) = (case.naive(), [300; 3]);
        let shards = case.run_as_shards::<f32>(&attention, &lengths);
        assert_shards_within_bounds(&shards, &truth);
        let (out, report) = case.run_as_stream::<f32>(&attention, &lengths);
        assert_within_bounds(&[out], &truth, &report);
    }
}

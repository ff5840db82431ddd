//! A few large queries and keys, which the planner sets apart.

use crate::common::compared::Outputs;
use crate::common::gates::Gate;
use crate::common::{Case, with_threads};
use crate::gates::gated;
use crate::patterns::{segments, with_lse};
use crate::scores::with_sinks;
use proptest::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::ndarray::{Array2, Array3, Axis, s};
use rope_grad::{Attention, Method, Real};

const LENGTH: usize = 4000;

/// Multiplies so many queries and keys by `factor`. The first token is among them.
fn with_outliers(mut case: Case, counts: [usize; 2], factor: f64, seed: u64) -> Case {
    let mut rng = StdRng::seed_from_u64(seed);
    for (tensor, count) in case.tensors.iter_mut().zip(counts) {
        let stride = tensor.dim().2 / count.max(1);
        for first in (0..count).map(|index| index * stride) {
            let token = first + rng.random_range(0..stride.min(first + 1));
            (tensor.slice_mut(s![.., -1, token, ..]))
                .mapv_inplace(|entry| factor * (entry.signum() + entry).round());
        }
    }
    case
}

fn plain(group: usize, seed: u64) -> Case {
    Case::new([1, 1, group], [LENGTH; 2], [4, 3], seed)
}

fn run<T: Real>(case: &Case, attention: &Attention) -> Outputs {
    case.outputs(attention, &case.inputs(&case.narrowed::<T>()))
}

fn apart(outputs: &Outputs) -> [usize; 2] {
    let plan = outputs.report.plans.last().unwrap();
    [plan.queries_apart, plan.keys_apart]
}

proptest! {
    #![proptest_config(crate::common::config(16))]

    #[test]
    fn outliers_combine_with_every_term(
        counts in [1..40_usize, 0..40], octaves in 3..12, group in 1..3_usize, gates in [0..5_u8, 0..2],
        [causal, masked, packed, has_lse, has_sinks] in any::<[bool; 5]>(), threads in 1..4_usize, seed: u64,
    ) {
        let case = Case {
            causal,
            mask: masked.then(|| Array2::from_shape_fn((1, LENGTH), |(_, j)| j % 9 != 4)),
            segments: packed.then(|| Array2::from_shape_fn((1, LENGTH), |(_, j)| i64::from(j < 300))),
            ..plain(group, seed)
        };
        let case = gated(with_outliers(case, counts, 2_f64.powi(octaves), seed), gates, seed);
        let case = if has_lse { with_lse(case) } else { case };
        let case = if has_sinks { with_sinks(case, seed) } else { case };
        let attention = case.attention().method(Method::Polynomial);
        let single = with_threads(threads, || run::<f32>(&case, &attention));
        prop_assert!(apart(&single)[0] >= counts[0]);
        prop_assert!(single.report.plans.iter().all(|plan| plan.relative_error <= 1e-3));
        case.compare(&single, 1e-2);
        prop_assert_eq!(single.arrays, with_threads(threads, || run::<f32>(&case, &attention)).arrays);
    }
}

#[test]
fn the_split_is_the_definition_and_the_report_tells_of_it() {
    let case = with_outliers(plain(1, 1), [16, 8], 16.0, 1);
    let report = case.check::<f32>(&case.attention());
    let plan = &report.plans[0];
    assert_eq!(plan.method, Method::Polynomial);
    assert!(
        (16..64).contains(&plan.queries_apart) && (8..64).contains(&plan.keys_apart),
        "{plan}"
    );
    assert!(plan.logit_bound > 256.0 && plan.degree < Some(6));
    assert!(plan.to_string().contains("keys set apart"));
    assert!(report.total_bounds["out"] < 2e-3);
}

#[test]
fn a_stated_bound_covers_every_token() {
    let case = with_outliers(plain(1, 2), [4, 4], 8.0, 2);
    let stated = run::<f32>(&case, &case.attention().logit_bound(256.0));
    assert_eq!(
        (stated.report.methods(), apart(&stated)),
        (vec![Method::Exact], [0; 2])
    );
    let tensors = case.narrowed::<f32>();
    assert!(
        case.attention()
            .logit_bound(1.0)
            .forward(&case.inputs(&tensors))
            .is_err()
    );
}

#[test]
fn a_key_apart_may_lead_in_bias_and_still_weigh_nothing() {
    let mut case = Case {
        rope: None,
        ..plain(1, 3)
    };
    case.tensors[0].slice_mut(s![.., .., .., 0]).fill(1.0);
    case.tensors[1].slice_mut(s![.., .., 0, 0]).fill(-2048.0);
    case.key_bias = Some(Gate::new(Array3::from_shape_fn(
        (1, 1, LENGTH),
        |(.., j)| if j == 0 { 300.0 } else { 0.0 },
    )));
    let case = with_lse(case);
    let outputs = run::<f64>(
        &case,
        &case.attention().method(Method::Polynomial).tolerance(1e-5),
    );
    assert!(apart(&outputs)[1] > 0);
    case.compare(&outputs, 1e-4);
}

#[test]
fn the_gradient_of_a_decay_has_its_anchors_in_every_part() {
    let mut case = with_outliers(
        Case::new([1, 1, 1], [3 * LENGTH; 2], [2, 2], 4),
        [200, 200],
        8.0,
        4,
    );
    case.log_decay = Some(Gate::new(Array3::from_elem((1, 1, 3 * LENGTH), -0.25)));
    case.segments = Some(segments((1, 3 * LENGTH), 9000, 4));
    let outputs = run::<f64>(
        &case,
        &case.attention().method(Method::Polynomial).tolerance(1e-4),
    );
    assert!(apart(&outputs).iter().all(|&count| count >= 200));
    case.compare(&outputs, 1e-3);
}

#[test]
fn the_others_keep_their_sphere_or_their_centre() {
    let mut unit = Case {
        scale: 4.0,
        ..Case::new([1, 1, 1], [2 * LENGTH; 2], [4, 3], 5)
    };
    for tensor in &mut unit.tensors[..2] {
        for mut row in tensor.lanes_mut(Axis(3)) {
            row /= row.dot(&row).sqrt();
        }
    }
    let mut offset = Case {
        rope: None,
        ..plain(1, 5)
    };
    offset.tensors[1] += 64.0;
    for (case, sign) in [(unit, "of unit vectors"), (offset, "degree 4")] {
        let case = with_outliers(case, [5, 5], 8.0, 5);
        let outputs = run::<f64>(&case, &case.attention());
        let plan = &outputs.report.plans[0];
        assert!(plan.keys_apart >= 5 && plan.reason.contains(sign), "{plan}");
        case.compare(&outputs, 1e-2);
    }
}

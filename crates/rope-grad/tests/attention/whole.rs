//! Both methods against the definition, and the planner's choices.

use crate::common::{Case, distance, largest, uniform, with_threads};
use proptest::prelude::*;
use rand::{SeedableRng, rngs::StdRng};
use rope_grad::ndarray::{Array2, Array4, ShapeBuilder, s};
use rope_grad::{Attention, Inputs, InstructionSet, Layout, Method, Precision, Progress, Rope};

prop_compose! {
    fn cases()(
        heads in [1..3_usize, 1..3, 1..4], lengths in [0..700_usize, 0..700], widths in [1..9_usize, 1..12],
        causal: bool, offset in prop_oneof![Just(0), 0..400_usize], negative: bool,
        rotation in prop::option::weighted(0.8, (0..4_usize, any::<bool>(), prop_oneof![Just(1.0), 0.7..1.3])),
        far in prop::option::of(prop_oneof![Just(300.0), Just(3e7), Just(1e12)]), masked: bool, shared: bool, seed: u64,
    ) -> Case {
        let (case, mut rng) = (Case::new(heads, lengths, widths, seed), StdRng::seed_from_u64(!seed));
        let rows = if shared { 1 } else { heads[0] };
        let rope = rotation.map(|(idle, half, factor)| {
            let layout = if half { Layout::Half } else { Layout::Interleaved };
            Rope::new((widths[0] / 2).saturating_sub(idle / 2) * 2, 50.0, layout).unwrap().with_attention_factor(factor).unwrap()
        });
        let positions = far.map(|far| lengths.map(|length| uniform((rows, length), &mut rng).mapv(|x| (x * far) as i64)));
        let mask = masked.then(|| Array2::from_shape_fn((rows, lengths[1]), |(b, j)| j >= 300 * b + 3 && j % 5 != 1));
        Case { rope, causal, offset, positions, mask, scale: if negative { -case.scale } else { case.scale }, ..case }
    }
}

proptest! {
    #![proptest_config(crate::common::config(24))]

    #[test]
    fn both_methods_keep_their_bounds(case in cases(), threads in 1..4_usize) {
        with_threads(threads, || {
            for method in [Method::Exact, Method::Polynomial] {
                assert_eq!(case.check::<f32>(&case.attention().method(method)).methods(), [method]);
                case.check::<f64>(&case.attention().method(method).tolerance(1e-6));
            }
        });
    }
}

#[test]
fn long_heads_split_among_threads_and_repeat_their_bits() {
    let mut case = Case::new([1, 1, 2], [2500, 2600], [8, 8], 1);
    case.mask = Some(Array2::from_shape_fn((1, 2600), |(_, j)| j % 7 > 0));
    for (instructions, threads) in InstructionSet::available().into_iter().zip([2, 3, 4]) {
        let attention = case
            .attention()
            .method(Method::Polynomial)
            .instructions(instructions);
        with_threads(threads, || {
            case.check::<f32>(&attention);
            assert_eq!(case.run::<f32>(&attention), case.run::<f32>(&attention));
        });
    }
}

#[test]
fn strides_do_not_change_a_bit() {
    let case = Case::new([2, 2, 2], [70, 90], [6, 5], 2);
    let [q, k, v, g] = case.tensors.each_ref().map(|tensor| {
        let mut transposed = Array4::zeros(tensor.dim().f());
        transposed.assign(&tensor.slice(s![.., .., ..;-1, ..]));
        transposed.slice_move(s![.., .., ..;-1, ..])
    });
    let (attention, inputs) = (case.attention(), Inputs::new(q.view(), k.view(), v.view()));
    let forward = attention.forward(&inputs).unwrap();
    let gradients = attention.backward(&inputs, &forward, g.view()).unwrap();
    assert_eq!(
        [forward.out, gradients.q, gradients.k, gradients.v],
        case.run::<f64>(&attention).unwrap().0
    );
}

#[test]
fn extreme_sizes_that_cancel_are_served() {
    let scaled = |powers: [i32; 4]| {
        let mut case = Case::new([1, 1, 1], [400, 400], [4, 3], 3);
        case.tensors
            .iter_mut()
            .zip(powers)
            .for_each(|(tensor, power)| *tensor *= 2_f64.powi(power));
        case
    };
    for method in [Method::Exact, Method::Polynomial] {
        for case in [[60, -60, 0, 0], [0, 0, 125, -100], [-90, -90, 60, 60]].map(scaled) {
            case.check::<f32>(&case.attention().method(method));
        }
        for case in [[-700, 700, 0, 0], [0, 0, -800, 1000]].map(scaled) {
            case.check::<f64>(&case.attention().method(method));
        }
        for zeroed in 0..4 {
            let mut case = scaled([20, 20, 0, 0].map(|power| if zeroed < 2 { power } else { 0 }));
            case.tensors[zeroed].fill(0.0);
            case.check::<f32>(&case.attention().method(method));
        }
    }
}

#[test]
fn a_stated_bound_keeps_earlier_rows_to_the_bit() {
    let mut case = Case::new([1, 1, 2], [1500, 1500], [4, 4], 4);
    let attention = case.attention().method(Method::Polynomial).logit_bound(1.0);
    case.tensors[1] *= 0.01;
    let before = case.run::<f32>(&attention).unwrap().0;
    case.tensors[1]
        .slice_mut(s![.., .., 900.., ..])
        .mapv_inplace(|x| -90.0 * x);
    case.tensors[2]
        .slice_mut(s![.., .., 900.., ..])
        .mapv_inplace(|x| 1e3 * x);
    case.mask = Some(Array2::from_shape_fn((1, 1500), |(_, j)| j < 950));
    let after = case.run::<f32>(&attention).unwrap().0;
    assert_eq!(
        before[0].slice(s![.., .., ..900, ..]),
        after[0].slice(s![.., .., ..900, ..])
    );
    assert_ne!(before[0], after[0]);
}

#[test]
fn auto_plans_head_by_head_and_says_why() {
    let mut case = Case::new([1, 2, 1], [3000, 3000], [4, 4], 5);
    case.tensors[0]
        .slice_mut(s![0, 1, .., ..])
        .mapv_inplace(|x| 64.0 * x);
    let progress = Progress::default();
    let report = case.check::<f32>(&case.attention().progress(progress.clone()));
    assert_eq!(
        report
            .plans
            .iter()
            .map(|plan| plan.method)
            .collect::<Vec<_>>(),
        [Method::Polynomial, Method::Exact]
    );
    assert!(
        report.plans[1].reason.contains("logits reach 5"),
        "{}",
        report.plans[1]
    );
    assert!((progress.completed() - 2.0).abs() < 1e-3);
    for (attention, cause) in [
        (case.attention().tolerance(0.0), "tolerance is 0"),
        (case.attention().memory_limit(1000), "memory limit"),
    ] {
        let report = case.run::<f32>(&attention).unwrap().1;
        assert!(
            report.plans[0].reason.contains(cause)
                && report.error_bounds.values().all(|&bound| bound == 0.0)
        );
    }
}

#[test]
fn centring_and_rescaling_bring_lopsided_keys_within_reach() {
    let mut case = Case {
        rope: None,
        ..Case::new([1, 1, 1], [900, 900], [4, 4], 6)
    };
    case.tensors[1] += 64.0;
    case.tensors[0]
        .slice_mut(s![.., .., .., 0])
        .mapv_inplace(|x| x * 32.0);
    case.tensors[1]
        .slice_mut(s![.., .., .., 0])
        .mapv_inplace(|x| x / 32.0);
    let report = case.check::<f64>(&case.attention().method(Method::Polynomial));
    assert!(report.plans[0].logit_bound < 1.2);
}

#[test]
fn rounding_moves_the_plan_to_f64_and_then_to_exact() {
    let plan = |bound: f64| {
        Attention::new()
            .causal(true)
            .logit_bound(bound)
            .forecast(1 << 24, [4, 8], Precision::F32)
            .unwrap()
            .plan
    };
    let summary = [1.0, 8.0, 14.0]
        .map(plan)
        .map(|plan| (plan.method, plan.precision, plan.features));
    assert_eq!(
        summary,
        [
            (Method::Polynomial, Precision::F32, Some(70)),
            (Method::Polynomial, Precision::F64, Some(3060)),
            (Method::Exact, Precision::F32, None)
        ]
    );
}

#[test]
fn the_forecast_names_the_length_at_which_auto_switches() {
    let forecast = |length: u64| {
        Attention::new()
            .causal(true)
            .logit_bound(2.0)
            .forecast(length as usize, [8, 8], Precision::F32)
            .unwrap()
    };
    let crossover = forecast(10).crossover_length.unwrap();
    assert_eq!(
        [crossover - 1, crossover].map(|length| forecast(length).plan.method),
        [Method::Exact, Method::Polynomial]
    );
}

#[test]
fn only_relative_positions_matter() {
    let case = Case::new([1, 1, 1], [200, 200], [8, 2], 7);
    let shifted = Array2::from_shape_fn((1, 200), |(_, i)| i as i64 - 12_345);
    let moved = Case {
        positions: Some([shifted.clone(), shifted]),
        ..case.clone()
    };
    let [here, there] = [&case, &moved].map(|case| case.run::<f64>(&case.attention()).unwrap().0);
    assert!(
        here.iter()
            .zip(&there)
            .all(|(a, b)| distance(a, b) <= 1e-11 * largest(b))
    );
}

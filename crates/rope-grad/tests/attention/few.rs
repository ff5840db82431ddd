//! The kernel for a few queries, against the definition and against the general one.

use crate::common::gates::Gate;
use crate::common::{Case, distance, judge_lse, largest, with_threads};
use crate::patterns::{names, segments, with_lse};
use proptest::prelude::*;
use rope_grad::ndarray::{Array1, Array2, Array4};
use rope_grad::{Attention, Forward, InstructionSet, Real};

fn decode<T: Real>(case: &Case, attention: Attention) -> Result<Forward<T>, rope_grad::Error> {
    attention
        .forward_only(true)
        .forward(&case.inputs(&case.narrowed()))
}

/// What the kernel for few queries returns, unless it gives up.
fn of_few_kernel<T: Real>(case: &Case, attention: Attention) -> Option<Array4<T>> {
    let tensors = case.narrowed();
    let forward =
        (attention.forward_only(true)).forward_few(&case.inputs(&tensors), &|_, work| work());
    Some(forward.unwrap()?.out)
}

fn check<T: Real>(case: &Case) {
    let truth = case.truth();
    for instructions in InstructionSet::available() {
        let attention = case.attention().instructions(instructions);
        let forward = with_threads(3, || decode::<T>(case, attention.clone())).unwrap();
        assert_eq!(
            of_few_kernel(case, attention.clone()).as_ref(),
            Some(&forward.out)
        );
        assert!(distance(&forward.out, &truth.rows[0]) <= 40.0 * T::epsilon().widen());
        judge_lse(&forward, &truth.lse);
        assert_eq!(
            with_threads(1, || decode::<T>(case, attention.clone()))
                .unwrap()
                .out,
            forward.out
        );

        let tensors = case.narrowed::<T>();
        let h = case.narrowed_grad_lse::<T>().unwrap();
        let general = attention
            .forward_only(true)
            .backward_with_lse(
                &case.inputs(&tensors),
                &forward,
                tensors[3].view(),
                Some(h.view()),
            )
            .unwrap();
        for (own, other) in forward.report.plans.iter().zip(&general.report.plans) {
            assert!((other.logit_bound..=1.0001 * other.logit_bound).contains(&own.logit_bound));
        }
        case.judge(
            &[forward.out, general.q, general.k, general.v],
            &truth.rows,
            &general.report,
        );
    }
}

proptest! {
    #![proptest_config(crate::common::config(32))]

    #[test]
    fn few_queries_take_every_pattern(
        heads in [1..3_usize, 1..3, 1..6], queries in 1..4_usize, before in prop_oneof![0..9_usize, 0..2600_usize], widths in [1..4_usize, 1..4],
        [causal, turned, masked, packed, sinks]: [bool; 5], left in prop::option::of(0..1500_usize), seed: u64,
    ) {
        let keys = before + queries;
        let mut case = with_lse(Case {
            causal, offset: before, window: [left, None], scale: 0.5,
            mask: masked.then(|| Array2::from_shape_fn((heads[0], keys), |(b, j)| j / 150 != b && j % 500 != 3)),
            segments: packed.then(|| segments((1, keys), 900, seed)),
            ..Case::new(heads, [queries, keys], widths.map(|width| 16 * width), seed)
        });
        case.rope = case.rope.filter(|_| turned);
        case.scores.sinks = sinks.then(|| Gate::new(Array1::linspace(-3.0, 9.0, heads[1] * heads[2])));
        check::<f32>(&case);
        check::<f64>(&case);
    }
}

#[test]
fn what_is_not_ordinary_goes_to_the_general_pass() {
    let plain = Case {
        offset: 1999,
        rope: None,
        ..Case::new([1, 1, 2], [1, 2000], [16, 16], 1)
    };
    for (tensor, name) in ["q", "k", "v"].into_iter().enumerate() {
        for poison in [f64::NAN, f64::INFINITY] {
            let mut case = plain.clone();
            // All weight lies on key 0, so that the poison has none.
            case.tensors[0].fill(1.0);
            case.tensors[1][[0, 0, 0, 0]] = 1e5;
            case.tensors[tensor][[0, 0, 1500 * tensor.min(1), 7]] = poison;
            names(
                decode::<f32>(&case, case.attention()),
                &format!("{name} is not finite"),
            );
        }
        for power in [-100, 100] {
            let mut case = plain.clone();
            case.tensors[tensor] *= 2_f64.powi(power);
            case.scale *= if tensor < 2 { 2_f64.powi(-power) } else { 1.0 };
            let [want, ..] = case.naive();
            assert!(
                distance(&decode::<f32>(&case, case.attention()).unwrap().out, &want)
                    <= 1e-5 * largest(&want)
            );
        }
    }
    names(
        decode::<f32>(&plain, plain.attention().logit_bound(0.1)),
        "logit bound",
    );
    assert!(of_few_kernel::<f32>(&plain, plain.attention().logit_bound(1.0)).is_some());
}

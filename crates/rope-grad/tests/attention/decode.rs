//! The decoding kernel, against the definition and against the tiled one.

use crate::common::gates::Gate;
use crate::common::{Case, distance, judge_lse, largest, uniform, with_threads};
use crate::patterns::{names, segments, with_lse};
use proptest::prelude::*;
use rand::{SeedableRng, rngs::StdRng};
use rope_grad::ndarray::{Array1, Array2};
use rope_grad::{Attention, Forward, InstructionSet, Real};

fn decode<T: Real>(case: &Case, attention: Attention) -> Result<Forward<T>, rope_grad::Error> {
    attention
        .forward_only(true)
        .forward(&case.inputs(&case.narrowed()))
}

fn was_decoded<T>(forward: &Forward<T>) -> bool {
    (forward.report.plans.iter()).all(|plan| plan.reason.contains("read just once"))
}

fn check<T: Real>(case: &Case) {
    let truth = case.truth();
    for instructions in InstructionSet::available() {
        let attention = case.attention().instructions(instructions);
        let forward = with_threads(3, || decode::<T>(case, attention.clone())).unwrap();
        assert!(was_decoded(&forward), "{:?}", forward.report.plans);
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
    #![proptest_config(crate::common::config(16))]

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

    #[test]
    fn few_queries_take_every_term_of_a_key(
        heads in [1..3_usize, 1..3, 1..4], queries in 1..4_usize, before in prop_oneof![0..9_usize, 0..2600_usize],
        [capped, biased, decayed, reset, masked, padded]: [bool; 6], left in prop::option::of(0..1500_usize), seed: u64,
    ) {
        let (keys, rng) = (before + queries, &mut StdRng::seed_from_u64(seed));
        let mut case = with_lse(Case {
            offset: before, window: [left, None], scale: 0.5,
            mask: padded.then(|| Array2::from_shape_fn((heads[0], keys), |(b, j)| j % 200 != b + 1)),
            ..Case::new(heads, [queries, keys], [16, 32], seed)
        });
        let mut decay = (uniform((heads[0], heads[1], keys), rng) - 1.0) / 300.0;
        if reset {
            decay[[0, 0, keys / 3]] = f64::NEG_INFINITY;
        }
        case.log_decay = decayed.then(|| Gate::new(decay));
        case.key_bias = biased.then(|| Gate::new(3.0 * uniform((1, heads[1] * heads[2], keys), rng)));
        case.scores.softcap = capped.then_some(0.75);
        case.scores.terms = masked.then(|| Gate::new(uniform((heads[0], 1, 1, keys), rng)));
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
    assert!(was_decoded(
        &decode::<f32>(&plain, plain.attention().logit_bound(1.0)).unwrap()
    ));
}

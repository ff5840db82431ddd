//! Input of half types, and bf16 products. The plain twin of the instruction runs on every machine.

use crate::common::Case;
use crate::common::compared::Outputs;
use crate::common::scores::Scores;
use crate::gates::gated;
use crate::patterns::cases;
use crate::scores::{with_mask, with_sinks};
use proptest::prelude::*;
use rope_grad::half::{bf16, f16};
use rope_grad::ndarray::{Array4, Axis};
use rope_grad::{Attention, Half, HalfFloat, Inputs, InstructionSet, Method};

/// The case with numbers of a half type, and its queries, keys and values in that type.
fn rounded<H: Copy + Into<f64>>(mut case: Case, round: fn(f64) -> H) -> (Case, [Array4<H>; 3]) {
    let halves @ [q, k, v, _] = &case.tensors.each_ref().map(|tensor| tensor.mapv(round));
    case.tensors = halves.each_ref().map(|tensor| tensor.mapv(H::into));
    (case, [q, k, v].map(Array4::clone))
}

fn inputs<'a, H: HalfFloat>(case: &'a Case, [q, k, v]: &'a [Array4<H>; 3]) -> Inputs<'a, f32> {
    case.with_terms(Inputs::from_halves(q.view(), k.view(), v.view()))
}

fn emulating(case: &Case) -> Attention {
    (case.attention().method(Method::Exact))
        .instructions(InstructionSet::default().with_plain_bf16())
}

fn takes_bf16(outputs: &Outputs) -> bool {
    outputs.report.plans.iter().any(|plan| plan.bf16_products)
}

proptest! {
    #![proptest_config(crate::common::config(24))]

    #[test]
    fn bf16_products_keep_their_bounds_under_every_option(
        case in cases(), gates in prop_oneof![Just([0, 0]), [0..5_u8, 0..5]], mask in 0..4_u8, sinks: bool, rotates: bool,
        softcap in prop::option::of(0.1..3.0), dropout_p in prop_oneof![Just(0.0), 0.05..0.6], seed: u64,
    ) {
        let scores = Scores { softcap, dropout_p, seed, ..Scores::default() };
        let case = Case { scores, rope: case.rope.clone().filter(|_| rotates), ..case };
        let case = with_mask(gated(case, gates, seed), mask, false, seed);
        let (case, halves) = rounded(if sinks { with_sinks(case, seed) } else { case }, bf16::from_f64);
        for attention in [emulating(&case), case.attention().method(Method::Exact)] {
            case.compare(&case.outputs(&attention, &inputs(&case, &halves)), 2e-2);
        }
    }
}

#[test]
fn only_bf16_input_gets_bf16_products_and_an_option_keeps_f32() {
    let wide = Case::new([1, 1, 2], [150; 2], [32, 16], 1);
    let (case, halves) = rounded(wide.clone(), bf16::from_f64);
    let attention = emulating(&case);
    let coarse = case.outputs(&attention, &inputs(&case, &halves));
    assert!(takes_bf16(&coarse) && coarse.report.plans[0].to_string().contains("bf16 products"));
    let fine = case.outputs(
        &attention.clone().bf16_products(false),
        &inputs(&case, &halves),
    );
    let widened = case.outputs::<f32>(&attention, &case.inputs(&case.narrowed()));
    assert!(!takes_bf16(&fine) && !takes_bf16(&widened));
    assert_eq!(fine.arrays, widened.arrays);
    assert_ne!(fine.arrays, coarse.arrays);
    assert!(coarse.report.total_bounds["out"] > 100.0 * fine.report.total_bounds["out"]);

    let (case, halves) = rounded(wide, f16::from_f64);
    let outputs = case.outputs(&attention, &inputs(&case, &halves));
    assert!(!takes_bf16(&outputs));
    case.compare(&outputs, 1e-5);
}

#[test]
fn the_scale_costs_large_logits_no_digit_and_a_lone_key_gives_its_value() {
    let case = Case {
        rope: None,
        scale: 7.3,
        ..Case::new([1, 1, 1], [200; 2], [48, 16], 2)
    };
    let (case, halves) = rounded(crate::patterns::with_lse(case), bf16::from_f64);
    let outputs = case.outputs(&emulating(&case), &inputs(&case, &halves));
    assert!(
        outputs.report.plans[0].logit_bound > 100.0 && outputs.report.total_bounds["lse"] < 1e-3
    );
    case.compare(&outputs, 1e-2);
    let first = outputs.arrays["out"].iter().zip(&case.tensors[2]).take(16);
    first.for_each(|(out, value)| assert!((out - value).abs() <= 1e-6 * value.abs()));
}

#[test]
fn half_results_are_the_rounded_ones() {
    let (case, halves) = rounded(Case::new([2, 2, 2], [1100; 2], [4, 3], 3), f16::from_f64);
    let (inputs, [.., grad_out]) = (inputs(&case, &halves), case.narrowed::<f32>());
    let bits = |array: &Array4<f32>| array.mapv(|entry| f16::from_f32(entry).to_bits());
    let attention = case.attention().method(Method::Exact);
    let narrowing = attention.clone().half_results(Some(Half::F16));
    let [mut wide, narrow] =
        [&attention, &narrowing].map(|options| options.forward(&inputs).unwrap());
    assert_eq!(narrow.half_out.as_ref().unwrap().bits, bits(&wide.out));
    wide.out.mapv_inplace(|entry| f16::from_f32(entry).into());
    let want = attention.backward(&inputs, &wide, grad_out.view()).unwrap();
    let got = narrowing
        .backward(&inputs, &narrow, grad_out.view())
        .unwrap();
    assert!(got.report.total_bounds["grad_q"] > 2.0 * want.report.total_bounds["grad_q"]);
    assert_eq!(
        got.halves.map(|halves| halves.unwrap().bits),
        [want.q, want.k, want.v].each_ref().map(bits)
    );
}

#[test]
fn decoding_from_a_half_cache_gives_the_bits_of_an_f32_one() {
    fn check<H: HalfFloat + Into<f64>>(round: fn(f64) -> H) {
        for (group, rotates) in [(1, false), (3, true), (6, false)] {
            let mut case = Case {
                offset: 300,
                ..Case::new([1, 2, group], [1, 301], [32, 80], 4)
            };
            case.rope = case.rope.filter(|_| rotates);
            // These are subnormal in f16.
            case.tensors[2]
                .index_axis_mut(Axis(3), 0)
                .mapv_inplace(|entry| 1e-5 * entry);
            let (case, halves) = rounded(case, round);
            for instructions in InstructionSet::available() {
                let attention = case
                    .attention()
                    .forward_only(true)
                    .instructions(instructions);
                let got = attention.forward(&inputs(&case, &halves)).unwrap();
                let want = attention
                    .forward(&case.inputs(&case.narrowed::<f32>()))
                    .unwrap();
                assert!(got.report.plans[0].reason.contains("read just once"));
                assert_eq!((got.out, got.report), (want.out, want.report));
            }
        }
    }
    check(f16::from_f64);
    check(bf16::from_f64);
}

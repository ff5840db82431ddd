//! A soft cap, a dense mask, sinks and dropout, with every other option, against the definition.

use crate::common::gates::Gate;
use crate::common::scores::Scores;
use crate::common::{Case, distance, with_threads};
use crate::gates::{gated, lengths};
use crate::patterns::{cases, names, with_lse};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::ndarray::{Array1, Array4, ArrayView2, Axis, arr1, s};
use rope_grad::{Attention, Inputs, Mask, Method};

const HIDDEN: f64 = f64::NEG_INFINITY;

pub fn with_sinks(mut case: Case, seed: u64) -> Case {
    let mut rng = StdRng::seed_from_u64(seed);
    let heads = [1, case.tensors[0].dim().1][rng.random_range(0..2)];
    let sink = |_| {
        if rng.random_ratio(1, 6) {
            HIDDEN
        } else {
            rng.random_range(-2.0..7.0)
        }
    };
    case.scores.sinks = Some(Gate::new(Array1::from_shape_fn(heads, sink)));
    case
}

/// Boolean, fixed or trained for the kinds 1 to 3. Each axis is shared or not by the seed.
pub fn with_mask(mut case: Case, kind: u8, by_key: bool, seed: u64) -> Case {
    let mut rng = StdRng::seed_from_u64(seed);
    let (batch, heads, queries, _) = case.tensors[0].dim();
    let full = [
        batch,
        heads,
        if by_key { 1 } else { queries },
        case.tensors[1].dim().2,
    ];
    let shape = full.map(|length| if rng.random_ratio(1, 3) { 1 } else { length });
    let terms = Array4::from_shape_fn(shape, |(_, _, i, j)| {
        let is_hidden = i % 97 == 3 || (i / 140 + j / 110) % 3 == 2 || rng.random_ratio(1, 9);
        if is_hidden {
            HIDDEN
        } else {
            rng.random_range(-3.0..3.0)
        }
    });
    case.scores.flags = (kind == 1).then(|| terms.mapv(f64::is_finite));
    case.scores.terms = (kind > 1).then(|| Gate::new(terms));
    case.scores.trains_mask = kind == 3;
    case
}

proptest! {
    #![proptest_config(crate::common::config(24))]

    #[test]
    fn all_steps_combine_with_every_pattern(
        case in cases(), gates in prop_oneof![Just([0, 0]), [0..5_u8, 0..5]], mask in 0..4_u8, sinks: bool,
        softcap in prop::option::of(0.1..3.0), dropout_p in prop_oneof![Just(0.0), 0.05..0.6], threads in 1..4_usize, seed: u64,
    ) {
        let scores = Scores { softcap, dropout_p, seed, ..Scores::default() };
        let case = with_mask(gated(Case { scores, ..case }, gates, seed), mask, false, seed);
        let case = if sinks { with_sinks(case, seed) } else { case };
        with_threads(threads, || {
            case.check::<f32>(&case.attention().method(Method::Exact));
            case.check::<f64>(&case.attention());
        });
    }

    #[test]
    fn sinks_and_a_mask_by_key_keep_the_polynomial(case in cases(), gates in [0..3_u8, 0..3], mask in 0..4_u8, seed: u64) {
        let case = gated(Case { window: [None, case.window[1]], ..case }, gates, seed);
        let case = with_sinks(with_mask(case, mask, true, seed), seed);
        case.check::<f32>(&case.attention().method(Method::Polynomial));
    }
}

proptest! {
    #![proptest_config(crate::common::config(8))]

    #[test]
    fn sinks_cross_shards_and_pushes(lengths in lengths(), gates in [0..3_u8, 0..4], seed: u64) {
        let total = lengths.iter().sum();
        let plain = with_sinks(gated(Case::new([2, 1, 2], [total; 2], [4, 3], seed), gates, seed), seed);
        let (out, report) = plain.run_as_stream::<f64>(&plain.attention().logit_bound(1.0).tolerance(1e-6), &lengths);
        prop_assert!(distance(&out, &plain.naive()[0]) <= report.error_bounds["out"] + 1e-12);
        with_lse(plain).check_as_shards(&lengths);
    }
}

#[test]
fn a_sink_meets_centred_keys_and_may_drown_all_keys() {
    let mut case = with_lse(Case::new([1, 1, 3], [1500; 2], [4, 3], 1));
    case.rope = None;
    case.tensors[1] += 30.0;
    case.scores.sinks = Some(Gate::new(arr1(&[5.0, 2000.0, -2000.0])));
    let report = case.check::<f64>(&case.attention().method(Method::Polynomial));
    assert!(report.plans[0].logit_bound < 2.0);
}

#[test]
fn a_huge_cap_changes_nothing_and_a_tiny_one_evens_all_out() {
    for softcap in [1e30, 1e5, 1e-10] {
        let mut case = Case::new([1, 1, 1], [200; 2], [4, 3], 1);
        case.scale = 5.0;
        case.scores.softcap = Some(softcap);
        case.check::<f32>(&case.attention());
    }
}

#[test]
fn the_lowest_finite_term_hides_a_pair_unless_its_whole_row_has_it() {
    let mut case = with_lse(Case::new([1, 1, 1], [300; 2], [4, 3], 1));
    case.causal = false;
    let term = |(_, _, i, j)| {
        if j <= i && i != 9 {
            0.0
        } else {
            f64::from(f32::MIN)
        }
    };
    case.scores.terms = Some(Gate::new(Array4::from_shape_fn((1, 1, 300, 300), term)));
    case.check::<f32>(&case.attention());
}

#[test]
fn a_mask_whose_rows_agree_keeps_the_polynomial_unless_it_is_trained() {
    let mut case = Case::new([2, 1, 2], [700; 2], [4, 3], 1);
    let terms = Array4::from_shape_fn((2, 1, 700, 700), |(b, _, _, j)| ((b + j) % 7) as f64);
    case.scores.terms = Some(Gate::new(terms));
    let polynomial = case.attention().method(Method::Polynomial);
    case.check::<f32>(&polynomial);
    case.scores.trains_mask = true;
    names(case.run::<f32>(&polynomial), "attn_mask");
}

#[test]
fn the_gradient_of_a_shared_mask_is_summed_in_a_fixed_order() {
    let case = Case::new([6, 2, 2], [200; 2], [4, 3], 1);
    let tensors = case.narrowed::<f32>();
    for shape in [(1, 1, 200, 200), (1, 4, 200, 200), (6, 1, 200, 1)] {
        let terms = Array4::zeros(shape);
        let inputs = case.inputs(&tensors).attn_mask(Mask::Trained(terms.view()));
        let run = || {
            let both = case
                .attention()
                .forward_backward(&inputs, tensors[3].view());
            both.unwrap().1.attn_mask.unwrap()
        };
        with_threads(4, || {
            let first = run();
            assert!((0..5).all(|_| run() == first));
        });
    }
}

#[test]
fn dropped_pairs_are_as_many_as_asked_and_independent() {
    let kept = |seed| {
        Scores {
            dropout_p: 0.25,
            seed,
            ..Scores::default()
        }
        .kept([2, 2, 512, 512])
        .unwrap()
    };
    let noise: Array4<f64> = (kept(0) - 1.0) * 3_f64.sqrt();
    let is_chance = |terms: Array4<f64>| terms.sum().abs() <= 4.5 * (terms.len() as f64).sqrt();
    assert!(is_chance(noise.clone()) && is_chance(&noise * (kept(1) - 1.0) * 3_f64.sqrt()));
    let neighbours = |x: &Array4<f64>, axis: usize| {
        &x.slice_axis(Axis(axis), (1..).into()) * &x.slice_axis(Axis(axis), (..-1).into())
    };
    assert!((0..4).all(|axis| is_chance(neighbours(&noise, axis))));
    // The corners of rectangles would show a mask that is a sum of a row's word and a key's.
    assert!(is_chance(neighbours(&neighbours(&noise, 2), 3)));
    let rows: ArrayView2<'_, f64> = noise.slice(s![0, 0, .., ..]);
    for products in [rows.dot(&rows.t()), rows.t().dot(&rows)] {
        let others = products.indexed_iter().filter(|((a, b), _)| a != b);
        assert!(
            others
                .into_iter()
                .all(|(_, sum)| sum.abs() <= 6.0 * 512_f64.sqrt())
        );
    }
}

#[test]
fn what_cannot_be_applied_is_named() {
    let x = Array4::<f32>::ones((1, 2, 5, 2));
    let inputs = Inputs::new(x.view(), x.view(), x.view());
    let plain = Attention::new().logit_bound(2.0);
    for bad in [-0.5, f64::NAN, f64::INFINITY] {
        names(plain.clone().softcap(bad).forward(&inputs), "softcap");
        names(
            plain.clone().dropout_p(bad, 0).forward(&inputs),
            "dropout_p",
        );
    }
    for (options, name) in [
        (plain.clone().softcap(9.0), "softcap"),
        (plain.clone().dropout_p(0.1, 0), "dropout_p"),
    ] {
        names(options.stream(), name);
        names(options.method(Method::Polynomial).forward(&inputs), name);
    }
    names(plain.clone().dropout_p(0.1, 0).survey(&inputs), "dropout_p");
    let mut terms = Array4::zeros((1, 2, 5, 5));
    let masked = inputs.clone().attn_mask(Mask::Additive(terms.view()));
    names(plain.survey(&masked), "attn_mask");
    names(plain.stream().unwrap().push(&masked), "attn_mask");
    names(
        plain.forward(&inputs.clone().attn_mask(Mask::Additive(x.view()))),
        "attn_mask must broadcast",
    );
    terms[[0, 1, 3, 2]] = f32::NAN;
    let masked = inputs.clone().attn_mask(Mask::Additive(terms.view()));
    names(
        plain.forward(&masked),
        "attn_mask is not finite: it holds NaN or infinity at [0, 1, 3, 2]",
    );
    for sinks in [arr1(&[0.0, f32::INFINITY]), arr1(&[0.0; 3])] {
        names(plain.forward(&inputs.clone().sinks(sinks.view())), "sinks");
    }
}

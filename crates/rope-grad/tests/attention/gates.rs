//! A key bias and a decay, with every other option, against the definition.

use crate::common::gates::Gate;
use crate::common::{Case, distance, largest, pieces::joined, uniform, with_threads};
use crate::patterns::{cases, names, segments, with_lse};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::ndarray::{Array2, Array3, Array4, s};
use rope_grad::{Attention, Error, Inputs, Method};

const HIDDEN: f64 = f64::NEG_INFINITY;

/// Of these kinds, where 0 is none. Each axis is shared or not by the seed.
pub fn gated(case: Case, [bias, decay]: [u8; 2], seed: u64) -> Case {
    let mut rng = StdRng::seed_from_u64(seed);
    let (batch, heads, ..) = case.tensors[0].dim();
    let (_, key_heads, keys, _) = case.tensors[1].dim();
    let mut gate = |shared: bool, entry: &dyn Fn(usize, f64) -> f64| {
        let shape = (
            [1, batch][rng.random_range(0..2)],
            [1, key_heads, heads][rng.random_range(0..3)],
            if shared { 1 } else { keys },
        );
        Gate::new(Array3::from_shape_fn(shape, |(_, _, j)| {
            entry(j, rng.random())
        }))
    };
    let key_bias = gate(bias == 4, &|j, x| match bias {
        1 | 4 => 10.0 * x,
        2 => 60.0 * ((j / 70) as f64).sin() + x,
        _ if x < 0.2 || j / 100 == 1 => HIDDEN,
        _ => x,
    });
    let log_decay = gate(decay == 4, &|_, x| match decay {
        1 => -0.01 * x,
        2 | 4 => -x,
        _ if x < 0.004 => HIDDEN,
        _ if x < 0.02 => -300.0,
        _ => -0.02,
    });
    let decays = decay > 0 && case.offset + case.tensors[0].dim().2 <= keys;
    Case {
        key_bias: (bias > 0).then_some(key_bias),
        log_decay: decays.then_some(log_decay),
        causal: case.causal || decays,
        ..case
    }
}

fn kinds() -> impl Strategy<Value = [u8; 2]> {
    [0..5_u8, 0..5].prop_filter("one gate at least", |kinds| kinds != &[0, 0])
}

pub fn lengths() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(
        prop_oneof![2 => 0..3_usize, 4 => 0..400_usize, 1 => 600..800_usize],
        1..5,
    )
}

fn holes(total: usize) -> Option<Array2<bool>> {
    Some(Array2::from_shape_fn((2, total), |(b, j)| j % 9 != 4 * b))
}

proptest! {
    #![proptest_config(crate::common::config(20))]

    #[test]
    fn gates_combine_with_every_pattern(case in cases(), kinds in kinds(), threads in 1..4_usize, seed: u64) {
        let case = gated(case, kinds, seed);
        with_threads(threads, || {
            case.check::<f32>(&case.attention().method(Method::Exact));
            case.check::<f64>(&case.attention());
            let case = Case { window: [None, case.window[1]], ..case };
            case.check::<f32>(&case.attention().method(Method::Polynomial));
            case.check::<f64>(&case.attention().method(Method::Polynomial).tolerance(1e-6));
        });
    }

    #[test]
    fn gates_cross_shards(lengths in lengths(), kinds in kinds(), causal: bool, packed: bool, seed: u64) {
        let total = lengths.iter().sum();
        let case = gated(with_lse(Case {
            causal,
            segments: packed.then(|| segments((2, total), 300, seed)),
            mask: holes(total),
            ..Case::new([2, 1, 2], [total; 2], [4, 3], seed)
        }), kinds, seed);
        case.check_as_shards(&lengths);
    }

    #[test]
    fn gates_cross_pushes(lengths in lengths(), kinds in kinds(), seed: u64) {
        let total = lengths.iter().sum();
        let case = gated(Case { mask: holes(total), ..Case::new([2, 1, 2], [total; 2], [4, 3], seed) }, kinds, seed);
        let (out, report) = case.run_as_stream::<f64>(&case.attention().logit_bound(1.0).tolerance(1e-6), &lengths);
        prop_assert!(distance(&out, &case.naive()[0]) <= report.error_bounds["out"] + 1e-12);
    }
}

#[test]
fn a_stream_may_gain_and_lose_gates() {
    let plain = Case::new([1, 2, 2], [400, 400], [4, 3], 1);
    let within = |tokens: std::ops::Range<usize>, heads: usize, size: f64| {
        let entry = |(_, h, j)| f64::from(u8::from(tokens.contains(&j))) * size * (h + 1) as f64;
        Some(Gate::new(Array3::from_shape_fn((1, heads, 400), entry)))
    };
    let case = Case {
        log_decay: within(100..200, 2, -0.01),
        key_bias: within(200..300, 4, 1.5),
        ..plain
    };
    let mut stream = case.attention().logit_bound(1.0).stream().unwrap();
    let mut rows = Vec::new();
    for (index, mut piece) in case.pieces(&[100; 4]).into_iter().enumerate() {
        piece.log_decay = piece.log_decay.filter(|_| index == 1);
        piece.key_bias = piece.key_bias.filter(|_| index == 2);
        rows.push(
            stream
                .push(&piece.inputs(&piece.narrowed::<f32>()))
                .unwrap(),
        );
    }
    assert!(
        distance(&joined(&rows), &case.naive()[0]) <= stream.report().unwrap().error_bounds["out"]
    );
}

fn alibi(case: Case, slopes: &[f64]) -> Case {
    let decay = Array3::from_shape_fn((1, slopes.len(), 1), |(_, head, _)| -slopes[head]);
    Case {
        log_decay: Some(Gate::new(decay)),
        ..case
    }
}

#[test]
fn each_head_is_planned_by_the_pairs_that_it_reads() {
    let case = alibi(
        Case::new([1, 3, 1], [3000, 3000], [4, 4], 2),
        &[1.0, 0.1, 1e-4],
    );
    for attention in [case.attention(), case.attention().logit_bound(1.0)] {
        let plans = case.check::<f32>(&attention).plans;
        let methods: Vec<_> = plans.iter().map(|plan| plan.method).collect();
        assert_eq!(methods, [Method::Exact, Method::Exact, Method::Polynomial]);
        assert!((0.01..0.025).contains(&plans[0].pairs_read), "{plans:?}");
        assert!((0.1..0.2).contains(&plans[1].pairs_read), "{plans:?}");
    }
}

#[test]
fn a_bias_of_any_size_changes_no_degree_and_blurs_nothing() {
    let plain = Case::new([1, 1, 1], [700, 700], [4, 3], 3);
    let decayed = alibi(plain, &[0.01]);
    let truth = decayed.naive();
    for method in [Method::Exact, Method::Polynomial] {
        let attention = decayed.attention().method(method);
        let degree = decayed.check::<f32>(&attention).plans[0].degree;
        for size in [f32::MIN, 1e20, f32::MAX] {
            let bias = Array3::from_elem((1, 1, 1), size);
            let tensors = decayed.narrowed::<f32>();
            let inputs = decayed.inputs(&tensors).key_bias(bias.view());
            let (out, gradients) = attention
                .forward_backward(&inputs, tensors[3].view())
                .unwrap();
            assert_eq!(gradients.report.plans[0].degree, degree);
            decayed.judge(
                &[out, gradients.q, gradients.k, gradients.v],
                &truth,
                &gradients.report,
            );
        }
    }
}

/// Truth is the exact method in `f64`, which the tests above tie to the definition.
#[test]
fn the_gradient_of_a_shared_decay_is_accurate_over_a_million_tokens() {
    let length = 1 << 20;
    let case = alibi(Case::new([1, 1, 1], [length; 2], [2, 2], 4), &[0.25]);
    fn gradient<T: rope_grad::Real>(case: &Case, attention: Attention) -> f64 {
        let tensors = case.narrowed::<T>();
        let both = attention.forward_backward(&case.inputs(&tensors), tensors[3].view());
        both.unwrap().1.log_decay.unwrap()[[0, 0, 0]].widen()
    }
    let truth = gradient::<f64>(&case, case.attention().method(Method::Exact));
    // The sum of 2^20 terms of either sign, each about 1 in size.
    assert!(truth.abs() > 100.0, "{truth}");
    for method in [Method::Exact, Method::Polynomial] {
        let got = gradient::<f32>(&case, case.attention().method(method));
        assert!(
            (got - truth).abs() <= 1e-4 * 1024.0,
            "{method}: {got} for {truth}"
        );
    }
}

#[test]
fn anchors_serve_long_shards_and_caches() {
    let case = with_lse(alibi(Case::new([1, 1, 2], [2600, 2600], [2, 2], 5), &[0.7]));
    let attention = case.attention().method(Method::Polynomial).tolerance(1e-9);
    case.run_as_shards::<f64>(&attention, &[1200, 30, 1370]);
    let mut cached = with_lse(alibi(Case::new([1, 1, 2], [1900, 2600], [2, 2], 5), &[0.7]));
    cached.offset = 650;
    cached.check::<f64>(&attention.query_offset(650));
    cached.check::<f64>(&cached.attention());
}

#[test]
fn later_tokens_leave_earlier_rows_to_the_bit() {
    let case = gated(Case::new([1, 1, 1], [1500, 1500], [4, 4], 6), [1, 2], 1);
    let mut changed = case.clone();
    changed.tensors[1]
        .slice_mut(s![.., .., 901.., ..])
        .fill(0.1);
    let mut bias = changed.key_bias.unwrap().double;
    bias.slice_mut(s![.., .., 901..]).fill(77.0);
    changed.key_bias = Some(Gate::new(bias));
    for method in [Method::Exact, Method::Polynomial] {
        let [before, after] = [&case, &changed].map(|case| {
            let attention = case.attention().method(method).logit_bound(1.0);
            let forward = attention.forward(&case.inputs(&case.narrowed::<f32>()));
            forward.unwrap().out.slice_move(s![.., .., ..901, ..])
        });
        assert_eq!(before, after);
    }
}

#[test]
fn hidden_keys_are_not_read_and_cuts_have_no_gradient() {
    let mut case = Case::new([1, 1, 1], [50, 50], [4, 3], 7);
    case.mask = Some(Array2::from_shape_fn((1, 50), |(_, j)| j != 20));
    let mut tensors = case.narrowed::<f64>();
    let mut bias = uniform((1, 1, 50), &mut StdRng::seed_from_u64(1));
    let mut decay = -bias.abs();
    bias[[0, 0, 20]] = f64::NAN;
    bias[[0, 0, 30]] = HIDDEN;
    decay[[0, 0, 40]] = HIDDEN;
    tensors[1][[0, 0, 30, 0]] = f64::NAN;
    let inputs = case
        .inputs(&tensors)
        .key_bias(bias.view())
        .log_decay(decay.view());
    let (out, gradients) = case
        .attention()
        .forward_backward(&inputs, tensors[3].view())
        .unwrap();
    assert!(largest(&out) > 0.0);
    let [for_bias, for_decay] = [gradients.key_bias, gradients.log_decay].map(Option::unwrap);
    assert_eq!([20, 30].map(|j| for_bias[[0, 0, j]]), [0.0; 2]);
    assert_eq!([0, 40].map(|j| for_decay[[0, 0, j]]), [0.0; 2]);
    assert_ne!(for_decay[[0, 0, 20]], 0.0);
}

#[test]
fn bad_gates_are_refused_by_name() {
    let x = Array4::<f32>::ones((2, 4, 9, 2));
    let keys = x.slice(s![.., ..2, .., ..]);
    let inputs = Inputs::new(x.view(), keys, keys);
    let causal = Attention::new().causal(true).logit_bound(2.0);
    let zeros = Array3::zeros((2, 4, 9));
    let with = |entry: f32| {
        let mut gate = zeros.clone();
        gate[[1, 3, 5]] = entry;
        gate
    };
    for entry in [f32::NAN, f32::INFINITY] {
        let error = causal
            .forward(&inputs.clone().key_bias(with(entry).view()))
            .unwrap_err();
        assert!(
            matches!(error, Error::NotFinite { tensor: "key_bias", index, .. } if index == [1, 3, 5])
        );
    }
    for entry in [f32::NAN, 1e-30] {
        names(
            causal.forward(&inputs.clone().log_decay(with(entry).view())),
            "log_decay",
        );
    }
    let decayed = inputs.clone().log_decay(zeros.view());
    names(Attention::new().forward(&decayed), "log_decay needs causal");
    names(
        causal.clone().query_offset(1).forward(&decayed),
        "log_decay",
    );
    for shape in [(3, 4, 9), (2, 3, 9), (2, 4, 8)] {
        names(
            causal.forward(&inputs.clone().key_bias(Array3::zeros(shape).view())),
            "key_bias",
        );
    }
    let polynomial = causal.method(Method::Polynomial);
    let surveys = [&decayed, &inputs].map(|inputs| polynomial.survey(inputs).unwrap());
    names(polynomial.shard(&decayed, &surveys, 0), "log_decay");
    let shard = polynomial.shard(&decayed, &surveys[..1], 0).unwrap();
    names(
        shard.forward(&shard.forward_key_state().unwrap()),
        "merge_key_states",
    );
}

//! What a query cannot see does not cost its row any accuracy, whatever it holds.

use crate::common::gates::Gate;
use crate::common::pieces::joined;
use crate::common::{Case, distance, largest, uniform};
use rand::{SeedableRng, rngs::StdRng};
use rope_grad::ndarray::{Array2, Array3, Array4, s};
use rope_grad::{InstructionSet, Method, Real};

const LENGTH: usize = 600;
/// The token that is hidden from the first queries, and from all if a mask hides it.
const HIDDEN: usize = 400;

fn plain() -> Case {
    Case::new([1, 1, 2], [LENGTH; 2], [4, 3], 1)
}

fn bias(entries: impl Fn(usize) -> f64) -> Option<Gate> {
    Some(Gate::new(Array3::from_shape_fn(
        (1, 1, LENGTH),
        |(.., j)| entries(j),
    )))
}

fn ordinary_bias() -> Option<Gate> {
    bias(|j| (j as f64).sin() * 3.0)
}

/// Cases whose rows before [`HIDDEN`] do not see that token, each for another reason.
fn ways_to_hide() -> Vec<(&'static str, Case)> {
    let acausal = Case {
        causal: false,
        ..plain()
    };
    let shows = |(_, _, i, j): (usize, usize, usize, usize)| j != HIDDEN || i >= HIDDEN;
    let term = |hidden: f64| move |pair| if shows(pair) { 0.0 } else { hidden };
    let shape = (1, 1, LENGTH, LENGTH);
    let [mut flags, mut infinite] = [acausal.clone(), acausal.clone()];
    flags.scores.flags = Some(Array4::from_shape_fn(shape, shows));
    infinite.scores.terms = Some(Gate::new(Array4::from_shape_fn(
        shape,
        term(f64::NEG_INFINITY),
    )));
    let ids = Array2::from_shape_fn((1, LENGTH), |(_, j)| i64::from(j >= HIDDEN));
    vec![
        ("causal", plain()),
        (
            "window",
            Case {
                window: [None, Some(0)],
                ..acausal.clone()
            },
        ),
        (
            "segments",
            Case {
                segments: Some(ids),
                ..acausal
            },
        ),
        ("flags", flags),
        ("terms", infinite),
    ]
}

/// The case with no upstream gradient in the rows that may see the token.
fn quiet(mut case: Case) -> Case {
    case.tensors[3]
        .slice_mut(s![.., .., HIDDEN.., ..])
        .fill(0.0);
    case
}

#[track_caller]
fn assert_early_rows<T: Real>(name: &str, got: &[Array4<T>], want: &[Array4<f64>], within: f64) {
    for (output, (got, want)) in got.iter().zip(want).enumerate() {
        let rows = s![.., .., ..HIDDEN, ..];
        let want = want.slice(rows).to_owned();
        let error = distance(&got.slice(rows).to_owned(), &want) / largest(&want);
        assert!(
            error <= within,
            "{name}: output {output} is off by {error:e}"
        );
    }
}

fn huge_values<T: Real>(small: f64, huge: f64) {
    let within = 1000.0 * T::epsilon().widen();
    for (name, case) in ways_to_hide() {
        let mut case = quiet(case);
        case.tensors[2] *= small;
        let want = case.naive();
        case.tensors[2].slice_mut(s![.., .., HIDDEN, ..]).fill(huge);
        let (got, _) = case
            .run::<T>(&case.attention().method(Method::Exact))
            .unwrap();
        assert_early_rows(name, &got, &want, within);
        if case.scores.flags.is_some() || case.scores.terms.is_some() {
            continue;
        }
        let polynomial = case.attention().method(Method::Polynomial).logit_bound(1.0);
        assert_early_rows(name, &case.run::<T>(&polynomial).unwrap().0, &want, 0.01);
        if name == "causal" {
            let (out, _) = case.run_as_stream::<T>(&polynomial, &[300, 1, 200, 1, 98]);
            assert_early_rows("stream", &[out], &want, 0.01);
            let shards = case.run_as_shards::<T>(&polynomial, &[300, 300]);
            let of_shards =
                |output: usize| joined(&[shards[0].0[output].clone(), shards[1].0[output].clone()]);
            assert_early_rows("shards", &[0, 1, 2, 3].map(of_shards), &want, 0.01);
        }
    }
}

#[test]
fn a_huge_value_leaves_small_ones_accurate() {
    let power = |exponent| 2_f64.powi(exponent);
    for (small, huge) in [(-20, 122), (-100, 122), (-20, 55)] {
        huge_values::<f32>(power(small), power(huge));
    }
    for (small, huge) in [(-70, 1000), (-880, 1000)] {
        huge_values::<f64>(power(small), power(huge));
    }
}

#[test]
fn a_huge_key_or_bias_leaves_other_rows_accurate() {
    for (name, case) in ways_to_hide() {
        let case = Case {
            key_bias: ordinary_bias(),
            ..quiet(case)
        };
        let want = case.naive();
        for huge in [1e12, 1e28, 3e38] {
            let mut hostile = case.clone();
            hostile.key_bias = bias(|j| {
                if j == HIDDEN {
                    huge
                } else {
                    (j as f64).sin() * 3.0
                }
            });
            hostile.tensors[1][[0, 0, HIDDEN, 0]] = f64::from(huge as f32).min(1e28);
            let tensors = hostile.narrowed::<f32>();
            let (out, gradients) = (hostile.attention())
                .forward_backward(&hostile.inputs(&tensors), tensors[3].view())
                .unwrap();
            assert_early_rows(
                name,
                &[out, gradients.q, gradients.k, gradients.v],
                &want,
                1e-4,
            );
        }
    }
}

#[test]
fn a_key_that_no_query_sees_may_hold_nan() {
    let shape = (1, 2, LENGTH, LENGTH);
    let [mut column, mut with_causal] = [plain(), plain()];
    column.scores.flags = Some(Array4::from_shape_fn(shape, |(_, h, i, j)| {
        j != HIDDEN && (h + i + j) % 5 > 0
    }));
    // Only queries before the key would see it, and the causal mask hides it from those.
    let term = |(_, _, i, j): (usize, usize, usize, usize)| match j == HIDDEN && i >= j {
        true => f64::NEG_INFINITY,
        false => ((i * j) % 3) as f64,
    };
    with_causal.scores.terms = Some(Gate::new(Array4::from_shape_fn(shape, term)));
    with_causal.scores.trains_mask = true;
    let forgotten = Case {
        offset: 500,
        log_decay: bias(|j| if j == 450 { -1e13 } else { -0.01 }),
        ..Case::new([1, 1, 2], [100, LENGTH], [4, 3], 1)
    };
    for case in [column, with_causal, forgotten] {
        let case = Case {
            key_bias: ordinary_bias(),
            ..case
        };
        let attention = case.attention().method(Method::Exact);
        case.check::<f32>(&attention);
        let mut poisoned = case.clone();
        for tensor in &mut poisoned.tensors[1..3] {
            tensor.slice_mut(s![.., .., HIDDEN, ..]).fill(f64::NAN);
        }
        poisoned.key_bias = bias(|j| {
            if j == HIDDEN {
                f64::NAN
            } else {
                (j as f64).sin() * 3.0
            }
        });
        let [want, got] = [case, poisoned].map(|case| {
            let tensors = case.narrowed::<f32>();
            let (out, gradients) = attention
                .forward_backward(&case.inputs(&tensors), tensors[3].view())
                .unwrap();
            (
                out,
                gradients.q,
                gradients.k,
                gradients.v,
                gradients.key_bias,
            )
        });
        assert_eq!(got, want);
    }
}

#[test]
fn a_bias_counts_beside_a_mask_of_the_lowest_number() {
    let case = Case {
        key_bias: ordinary_bias(),
        log_decay: bias(|_| -0.01),
        ..plain()
    };
    let want = case.naive();
    let lowest = f64::from(f32::MIN);
    let by_key = Array4::from_elem((1, 1, 1, LENGTH), lowest);
    let by_query = Array4::from_shape_fn((1, 1, LENGTH, LENGTH), |(_, _, i, _)| {
        lowest * (i % 2) as f64
    });
    for (mask, method, within) in [
        (&by_key, Method::Polynomial, 0.01),
        (&by_key, Method::Exact, 1e-5),
        (&by_query, Method::Exact, 1e-5),
    ] {
        let mut masked = case.clone();
        masked.scores.terms = Some(Gate::new(mask.clone()));
        let tensors = masked.narrowed::<f32>();
        let (out, gradients) = (masked.attention().method(method))
            .forward_backward(&masked.inputs(&tensors), tensors[3].view())
            .unwrap();
        assert_early_rows(
            "lowest",
            &[out, gradients.q, gradients.k, gradients.v],
            &want,
            within,
        );
    }
}

#[test]
fn under_a_stated_bound_later_gates_and_values_change_no_bit_of_earlier_rows() {
    let mut rng = StdRng::seed_from_u64(3);
    let terms = uniform((1, 1, LENGTH), &mut rng) * 6.0;
    for instructions in InstructionSet::available() {
        for (method, left) in [
            (Method::Exact, None),
            (Method::Exact, Some(70)),
            (Method::Polynomial, None),
        ] {
            let out = |cut: usize, change: fn(f64) -> f64, value: f64| {
                let later = |j: usize, term: f64| if j < cut { term } else { change(term) };
                let mut case = Case {
                    key_bias: bias(|j| later(j, terms[[0, 0, j]])),
                    log_decay: bias(|j| -0.02 * later(j, terms[[0, 0, j]]).abs()),
                    window: [left, None],
                    ..plain()
                };
                case.tensors[2]
                    .slice_mut(s![.., .., cut.., ..])
                    .mapv_inplace(|entry| entry * value);
                let attention = case
                    .attention()
                    .method(method)
                    .logit_bound(1.0)
                    .instructions(instructions);
                attention
                    .forward(&case.inputs(&case.narrowed::<f32>()))
                    .unwrap()
                    .out
            };
            let before = out(LENGTH, |term| term, 1.0);
            for cut in [100, 333, 334, 591] {
                let rows = s![.., .., ..cut, ..];
                for after in [
                    out(cut, |term| 50.0 * term, 1e15),
                    out(cut, |_| f64::NEG_INFINITY, 1e-15),
                ] {
                    assert!(
                        after.slice(rows) == before.slice(rows),
                        "{method} {left:?} at {cut}"
                    );
                }
            }
        }
    }
}

#[test]
fn a_wide_query_makes_only_its_own_row_long() {
    let length = 4000;
    let mut case = Case::new([1, 1, 2], [length; 2], [8, 2], 5);
    case.log_decay = Some(Gate::new(Array3::from_elem((1, 1, length), -0.2)));
    for row in [1500, 2900, 2901, length - 1] {
        case.tensors[0]
            .slice_mut(s![0, 1, row, ..])
            .mapv_inplace(|entry| entry * 1024.0);
    }
    let (results, report) = case.run::<f64>(&case.attention()).unwrap();
    for (got, want) in results.iter().zip(case.naive()) {
        assert!(distance(got, &want) <= 1e-12 * largest(&want));
    }
    assert!(report.plans[0].pairs_read < 0.15, "{}", report.plans[0]);
}

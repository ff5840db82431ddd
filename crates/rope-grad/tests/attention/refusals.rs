//! Bad input gets a typed error that names the cause.

use crate::common::Case;
use rope_grad::ndarray::{Array2, Array4, arr0};
use rope_grad::{Attention, Error, Inputs, Layout, Method, Progress, Rope};

fn small() -> Case {
    Case::new([2, 2, 2], [9, 11], [4, 3], 0)
}

#[track_caller]
fn refusal(case: &Case, attention: &Attention, words: &str) -> Error {
    let error = case.run::<f32>(attention).map(drop).unwrap_err();
    assert!(error.to_string().contains(words), "{error}");
    error
}

#[test]
fn shapes_that_disagree() {
    let shapes = [
        (2, (2, 2, 10, 3), "10"),
        (0, (2, 3, 9, 4), "3 query heads"),
        (0, (1, 4, 9, 4), "batch"),
        (1, (2, 2, 11, 5), "width"),
        (3, (2, 4, 9, 4), "grad_out"),
        (2, (2, 2, 11, 0), "at least 1"),
    ];
    for (tensor, shape, words) in shapes {
        let mut case = small();
        case.tensors[tensor] = Array4::zeros(shape);
        assert!(matches!(
            refusal(&case, &case.attention(), words),
            Error::Shape(_)
        ));
    }
    refusal(
        &Case {
            mask: Some(Array2::default((3, 11))),
            ..small()
        },
        &Attention::new(),
        "key_mask",
    );
    refusal(
        &small(),
        &Attention::new().rope(Rope::new(6, 10.0, Layout::Half).unwrap()),
        "rotary width 6",
    );
    assert!(
        Rope::new(7, 10.0, Layout::Half)
            .unwrap_err()
            .to_string()
            .contains("even")
    );
}

#[test]
fn entries_that_are_not_finite() {
    for (tensor, name) in ["q", "k", "v", "grad_out"].into_iter().enumerate() {
        for poison in [f64::NAN, f64::NEG_INFINITY] {
            let mut case = small();
            case.tensors[tensor][[1, 1, 8, 2]] = poison;
            let error = refusal(&case, &case.attention(), "[1, 1, 8, 2]");
            assert!(matches!(error, Error::NotFinite { tensor, .. } if tensor == name));
        }
    }
}

#[test]
fn keys_and_values_that_no_query_sees_may_hold_anything() {
    let clean = Case {
        mask: Some(Array2::from_shape_fn((2, 11), |(b, j)| j != 3 + b)),
        ..small()
    };
    let mut poisoned = clean.clone();
    // Key 10 lies after the last query.
    for (tensor, poison) in [(1, f64::NAN), (2, f64::INFINITY)] {
        for at in [[0, 0, 3, 1], [1, 1, 4, 0], [1, 0, 10, 2]] {
            poisoned.tensors[tensor][at] = poison;
        }
    }
    for method in [Method::Exact, Method::Polynomial] {
        let attention = clean.attention().method(method);
        let results = poisoned.run::<f32>(&attention).unwrap();
        assert_eq!(results, clean.run::<f32>(&attention).unwrap());
    }
    poisoned.tensors[1][[1, 1, 6, 3]] = f64::NAN;
    refusal(&poisoned, &clean.attention(), "[1, 1, 6, 3]");
}

#[test]
fn options_that_mean_nothing_or_cannot_be_met() {
    let (case, forced) = (small(), Attention::new().method(Method::Polynomial));
    for attention in [
        Attention::new().tolerance(f64::NAN),
        Attention::new().tolerance(1.0),
        Attention::new().scale(f64::INFINITY),
        Attention::new().logit_bound(-1.0),
        Attention::new().method(Method::Toeplitz),
    ] {
        assert!(matches!(refusal(&case, &attention, ""), Error::Setting(_)));
    }
    for (attention, words) in [
        (forced.clone().tolerance(0.0), "tolerance"),
        (forced.clone().scale(99.0), "logits reach"),
        (forced.memory_limit(99), "memory limit"),
    ] {
        assert!(matches!(
            refusal(&case, &attention, words),
            Error::OutOfReach(_)
        ));
    }
}

#[test]
fn a_broken_logit_bound_but_not_the_rounding_of_bf16() {
    let mut case = Case {
        scale: 1.0,
        ..small()
    };
    case.tensors[..2]
        .iter_mut()
        .for_each(|tensor| tensor.fill(0.5 + 1.0 / 512.0));
    let attention = case.attention().logit_bound(1.0);
    assert!(matches!(
        refusal(&case, &attention, "bound is 1"),
        Error::LogitBound { .. }
    ));
    case.check::<f32>(&attention.input_epsilon(1.0 / 128.0));
}

#[test]
fn results_that_overflow() {
    let mut case = small();
    case.tensors[2..]
        .iter_mut()
        .for_each(|tensor| *tensor *= 1e30);
    assert_eq!(
        refusal(&case, &case.attention(), "overflow"),
        Error::Overflow("grad_q")
    );
    assert_eq!(
        refusal(&small(), &Attention::new().scale(1e308), "overflow"),
        Error::Overflow("the logits")
    );
}

#[test]
fn sizes_past_the_limits_before_anything_is_allocated() {
    let one = arr0(1.0_f32);
    for shape in [(1, 1, 1 << 40, 2), (1 << 30, 1, 0, 2), (1, 1, 1, 1 << 20)] {
        let huge = one.broadcast(shape).unwrap();
        assert!(matches!(
            Attention::new().forward(&Inputs::new(huge, huge, huge)),
            Err(Error::TooLarge(_))
        ));
    }
    let far = Some([Array2::from_elem((1, 9), i64::MAX), Array2::zeros((1, 11))]);
    refusal(
        &Case {
            positions: far,
            ..small()
        },
        &small().attention(),
        "position",
    );
}

#[test]
fn cancelled_work() {
    let progress = Progress::default();
    progress.cancel();
    assert_eq!(
        refusal(&small(), &Attention::new().progress(progress), "cancelled"),
        Error::Cancelled
    );
}

#[test]
fn empty_batches_and_sequences_are_not_bad_input() {
    for (heads, lengths) in [
        ([0, 2, 1], [5, 5]),
        ([2, 0, 1], [5, 5]),
        ([1, 1, 1], [0, 5]),
        ([1, 1, 2], [5, 0]),
    ] {
        let case = Case::new(heads, lengths, [4, 4], 0);
        for method in [Method::Auto, Method::Polynomial] {
            let results = case.run::<f64>(&case.attention().method(method)).unwrap().0;
            assert_eq!(results, case.naive());
        }
    }
}

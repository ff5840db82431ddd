//! RoPE rules that depend on the length get that of the tokens in use.

use std::ops::Range;

use crate::common::Case;
use crate::common::gates::Gate;
use crate::patterns::segments;
use proptest::prelude::*;
use rope_grad::ndarray::{Array2, Array3, Array4};
use rope_grad::{Layout, Method, Report, Rope, Scaling};

fn dynamic(queries: usize, keys: usize) -> Case {
    let rule = Scaling::Dynamic {
        factor: 2.0,
        original_length: 4,
    };
    Case {
        rope: Some(
            Rope::new(4, 100.0, Layout::Half)
                .unwrap()
                .scaled(rule)
                .unwrap(),
        ),
        ..Case::new([2, 1, 2], [queries, keys], [4, 2], 1)
    }
}

fn length_in(report: &Report) -> u64 {
    serde_json::json!(report.rope)["length"].as_u64().unwrap()
}

fn length_of(case: &Case) -> u64 {
    length_in(
        &case
            .attention()
            .forward(&case.inputs(&case.narrowed::<f32>()))
            .unwrap()
            .report,
    )
}

#[test]
fn padding_of_every_kind_and_unused_keys_do_not_count() {
    let real: [Range<usize>; 2] = [25..60, 3..30];
    let is_real = |b: usize, j: usize| real[b].contains(&j);
    let term = |b, j, hidden: f64| if is_real(b, j) { 0.0 } else { hidden };
    let mut cases = [(); 5].map(|()| dynamic(60, 60));
    cases[0].mask = Some(Array2::from_shape_fn((2, 60), |(b, j)| is_real(b, j)));
    cases[1].key_bias = Some(Gate::new(Array3::from_shape_fn((2, 1, 60), |(b, _, j)| {
        term(b, j, f64::NEG_INFINITY)
    })));
    cases[2].scores.flags = Some(Array4::from_shape_fn((2, 1, 60, 60), |(b, _, i, j)| {
        j <= i && is_real(b, j)
    }));
    cases[3].scores.terms = Some(Gate::new(Array4::from_shape_fn(
        (2, 2, 1, 60),
        |(b, _, _, j)| term(b, j, f32::MIN.into()),
    )));
    cases[4].mask = cases[0].mask.clone();
    let positions = Array2::from_shape_fn((2, 60), |(b, j)| {
        if is_real(b, j) {
            (j - real[b].start) as i64
        } else {
            999
        }
    });
    cases[4].positions = Some([positions.clone(), positions]);
    assert_eq!(cases.each_ref().map(length_of), [35; 5]);

    let decoding = Case {
        offset: 20,
        window: [Some(3), None],
        ..dynamic(1, 60)
    };
    assert_eq!(length_of(&decoding), 21);
    let across = Case {
        causal: false,
        mask: Some(Array2::from_shape_fn((1, 60), |(_, j)| j < 5)),
        ..dynamic(9, 60)
    };
    assert_eq!(length_of(&across), 9);
}

proptest! {
    #![proptest_config(crate::common::config(16))]

    #[test]
    fn the_longest_document_counts_in_whole_calls_and_shards(lengths in prop::collection::vec(0..40_usize, 1..5), step in 2..30_usize, seed: u64) {
        let total: usize = lengths.iter().sum();
        let ids = segments((2, total), 25, seed);
        let mask = Array2::from_shape_fn((2, total), |(b, j)| (j / 3 + b) % step > 0);
        let mut want = 0;
        for (b, j) in ids.indexed_iter().map(|(place, _)| place).filter(|&place| mask[place]) {
            let document = (j..total).take_while(|&later| ids[[b, later]] == ids[[b, j]]);
            want = want.max(document.filter(|&later| mask[[b, later]]).last().unwrap() + 1 - j);
        }
        let case = Case { segments: Some(ids), mask: Some(mask), ..dynamic(total, total) };
        prop_assert_eq!(length_of(&case), want as u64);
        for (_, report) in case.run_as_shards::<f64>(&case.attention().method(Method::Polynomial), &lengths) {
            prop_assert_eq!(length_in(&report), want as u64);
        }
    }
}

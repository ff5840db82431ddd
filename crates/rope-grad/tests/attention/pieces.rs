//! Streams and shards against one whole call.

use crate::common::{Case, distance, largest, pieces::joined};
use proptest::prelude::*;
use rope_grad::ndarray::{Array2, Array4, ArrayView1};
use rope_grad::{Attention, Error, Inputs, Layout, Method, Rope, Scaling};

/// A sequence and its pieces. Keys grow along it, so that the states must be rescaled.
fn cut(lengths: &[usize], causal: bool, seed: u64) -> (Case, Vec<Case>) {
    let total = lengths.iter().sum();
    let mask = Some(Array2::from_shape_fn((2, total), |(b, j)| {
        j >= 2 * b && j % 9 != 4
    }));
    let mut case = Case {
        causal,
        mask,
        ..Case::new([2, 2, 2], [total; 2], [4, 3], seed)
    };
    case.tensors[1]
        .indexed_iter_mut()
        .for_each(|((_, _, j, _), x)| {
            *x *= if j == 0 {
                0.0
            } else {
                0.5_f64.powi(6 - (7 * j / total) as i32)
            }
        });
    let pieces = case.pieces(lengths);
    (case, pieces)
}

fn push(stream: &mut rope_grad::Stream, case: &Case) -> Result<Array4<f32>, Error> {
    stream.push(&case.inputs(&case.narrowed()))
}

fn lengths() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(prop_oneof![0..3_usize, 0..400_usize], 1..6)
}

proptest! {
    #![proptest_config(crate::common::config(12))]

    #[test]
    fn a_stream_gives_the_rows_of_a_whole_call(lengths in lengths(), seed: u64) {
        let (case, pieces) = cut(&lengths, true, seed);
        let mut stream = case.attention().logit_bound(1.0).tolerance(1e-4).stream().unwrap();
        let (rows, sizes): (Vec<_>, Vec<_>) = pieces.iter().map(|piece| (push(&mut stream, piece).unwrap(), stream.state_bytes())).unzip();
        let bound = stream.report().unwrap().error_bounds["out"];
        prop_assert!(distance(&joined(&rows), &case.naive()[0]) <= bound && bound <= 1.001e-4);
        prop_assert!(sizes.iter().all(|&size| size == sizes[0]));
    }

    #[test]
    fn shards_give_the_slices_of_a_whole_call(lengths in lengths(), causal: bool, seed: u64) {
        let (mut case, _) = cut(&lengths, causal, seed);
        let rope = Rope::new(4, 100.0, Layout::Half).unwrap().scaled(Scaling::Dynamic { factor: 2.0, original_length: 16 }).unwrap();
        let extent = |row: ArrayView1<'_, bool>| row.iter().rposition(|&kept| kept).zip(row.iter().position(|&kept| kept)).map(|(last, first)| last + 1 - first);
        let length = case.mask.as_ref().unwrap().outer_iter().filter_map(extent).max().unwrap_or(0);
        case.rope = Some(rope.for_length(length as u64));
        let attention = case.attention().rope(rope).method(Method::Polynomial).tolerance(1e-8);
        let mut results: [Vec<_>; 4] = Default::default();
        let mut reports = Vec::new();
        for (slices, report) in case.run_as_shards::<f64>(&attention, &lengths) {
            reports.push(report);
            results.iter_mut().zip(slices).for_each(|(list, slice)| list.push(slice));
        }
        // A key's bound counts the queries of all slices, each with a weight of at most e^R.
        let reach = (2.0 * reports[0].plans[0].logit_bound).exp();
        let looseness = crate::bounds::looseness(&case, &reports.iter().collect::<Vec<_>>());
        prop_assert!((1.0..=1.01 * reach).contains(&looseness), "{looseness}");
        for (slices, want) in results.iter().zip(case.naive()) {
            prop_assert!(distance(&joined(slices), &want) <= 1e-7 * largest(&want) + 1e-14);
        }
    }
}

#[test]
fn a_refused_token_leaves_the_stream_as_it_was() {
    let (case, pieces) = cut(&[20, 1, 5], true, 1);
    let mut stream = case.attention().logit_bound(1.0).stream().unwrap();
    push(&mut stream, &pieces[0]).unwrap();
    let mut untouched = stream.clone();
    let (mut wide, mut poisoned) = (pieces[1].clone(), pieces[1].clone());
    wide.tensors[1].fill(30.0);
    poisoned.tensors[2].fill(f64::NAN);
    assert!(matches!(
        push(&mut stream, &wide),
        Err(Error::LogitBound { .. })
    ));
    assert!(matches!(
        push(&mut stream, &poisoned),
        Err(Error::NotFinite { .. })
    ));
    assert!(matches!(
        push(&mut stream, &Case::new([2, 2, 2], [1, 1], [4, 5], 0)),
        Err(Error::Shape(_))
    ));
    assert_eq!(stream.position(), 20);
    assert_eq!(
        push(&mut stream, &pieces[2]),
        push(&mut untouched, &pieces[2])
    );
}

#[test]
fn a_stream_needs_a_bound_and_a_fixed_rotation() {
    let rope = Rope::new(4, 100.0, Layout::Half)
        .unwrap()
        .scaled(Scaling::Dynamic {
            factor: 2.0,
            original_length: 16,
        })
        .unwrap();
    assert!(matches!(Attention::new().stream(), Err(Error::Setting(_))));
    assert!(matches!(
        Attention::new()
            .logit_bound(1.0)
            .rope(rope.clone())
            .stream(),
        Err(Error::Setting(_))
    ));
    assert!(
        Attention::new()
            .logit_bound(1.0)
            .rope(rope.for_length(99))
            .stream()
            .is_ok()
    );
}

#[test]
fn shards_refuse_what_only_the_whole_shows() {
    let [small, large] = [0.1, 5.0].map(|entry| Array4::from_elem((1, 1, 3, 1), entry));
    let slices = [
        Inputs::new(small.view(), large.view(), small.view()),
        Inputs::new(large.view(), small.view(), small.view()),
    ];
    let attention = Attention::new().logit_bound(1.0);
    let mut surveys = slices
        .each_ref()
        .map(|inputs| attention.survey(inputs).unwrap());
    assert!(matches!(
        attention.shard(&slices[0], &surveys, 0),
        Err(Error::LogitBound { .. })
    ));
    surveys[1] = attention.clone().causal(true).survey(&slices[1]).unwrap();
    assert!(
        attention
            .shard(&slices[0], &surveys, 0)
            .unwrap_err()
            .to_string()
            .contains("causal true")
    );
}

//! Streams that get one token at a time, and so update their states in place.

use crate::common::gates::Gate;
use crate::common::{Case, distance, pieces::joined};
use crate::gates::gated;
use proptest::prelude::*;
use rope_grad::ndarray::{Array1, Array2, Array4};
use rope_grad::{Error, Progress, Stream};

fn push(stream: &mut Stream, piece: &Case) -> Result<Array4<f32>, Error> {
    stream.push(&piece.inputs(&piece.narrowed()))
}

proptest! {
    #![proptest_config(crate::common::config(24))]

    #[test]
    fn single_tokens_give_the_rows_of_the_definition(
        widths in [2..9_usize, 1..20], group in 1..3_usize, gates in [0..5_u8, 0..5], sinks: bool, masked: bool, seed: u64,
    ) {
        let lengths = [vec![1; 30], vec![40], vec![1; 30]].concat();
        let mask = masked.then(|| Array2::from_shape_fn((2, 100), |(b, j)| j >= 3 * b && j % 7 != 4));
        let mut case = gated(Case { mask, ..Case::new([2, 2, group], [100; 2], widths, seed) }, gates, seed);
        case.scores.sinks = sinks.then(|| Gate::new(Array1::linspace(-1.0, 3.0, 2 * group)));
        let attention = case.attention().logit_bound(1.0).tolerance(1e-4);
        let (out, report) = case.run_as_stream::<f32>(&attention, &lengths);
        prop_assert!(distance(&out, &case.naive()[0]) <= report.error_bounds["out"]);
    }
}

#[test]
fn a_token_that_the_last_head_refuses_reaches_no_state_and_no_fork() {
    let case = Case::new([2, 2, 1], [53; 2], [4, 3], 1);
    let pieces = case.pieces(&[50, 1, 1, 1]);
    let [mut stream, mut undisturbed] = [(); 2].map(|()| {
        let mut stream = case.attention().logit_bound(1.0).stream().unwrap();
        push(&mut stream, &pieces[0]).unwrap();
        stream
    });
    for (tensor, entry) in [(0, 30.0), (1, 30.0), (2, f64::NAN)] {
        let mut bad = pieces[1].clone();
        bad.tensors[tensor][[1, 1, 0, 2]] = entry;
        assert!(push(&mut stream, &bad).is_err());
    }
    let cancelled = Progress::default();
    cancelled.cancel();
    stream = stream.progress(cancelled);
    assert_eq!(push(&mut stream, &pieces[1]), Err(Error::Cancelled));
    stream = stream.progress(Progress::default());
    let mut fork = stream.clone();
    push(&mut fork, &pieces[3]).unwrap();

    let [got, want] = [&mut stream, &mut undisturbed].map(|stream| {
        let rows = pieces[1..].iter().map(|piece| push(stream, piece).unwrap());
        joined(&rows.collect::<Vec<_>>())
    });
    assert_eq!(got, want);
    assert_eq!(stream.report(), undisturbed.report());
    assert_eq!([stream.position(), fork.position()], [53, 51]);
}

//! A stream goes on from a snapshot, or from some of its rows, as it would have by itself.

use crate::common::Case;
use crate::common::gates::Gate;
use crate::patterns::names;
use rope_grad::ndarray::{Array3, Array4, Axis, s};
use rope_grad::{Attention, Inputs, Stream, lowrank::Monomials};

fn push(
    stream: &mut Stream,
    case: &Case,
    rows: &[usize],
    tokens: std::ops::Range<usize>,
) -> Array4<f32> {
    let [q, k, v, _] = (case.narrowed::<f32>()).map(|all| {
        all.slice(s![.., .., tokens.clone(), ..])
            .select(Axis(0), rows)
    });
    let decay = (case.log_decay.as_ref()).map(|all| {
        all.view::<f32>()
            .slice(s![.., .., tokens])
            .select(Axis(0), rows)
    });
    let inputs =
        Inputs::new(q.view(), k.view(), v.view()).log_decay(decay.as_ref().map(|all| all.view()));
    stream.push(&inputs).unwrap()
}

#[test]
fn selected_and_restored_streams_give_the_same_bits() {
    let plain = Case::new([3, 2, 2], [40; 2], [5, 3], 1);
    let decay = Array3::from_shape_fn((3, 4, 40), |(b, h, j)| -0.01 * ((b + h + j) % 7) as f64);
    for case in [
        Case {
            log_decay: Some(Gate::new(decay)),
            ..plain.clone()
        },
        plain,
    ] {
        let empty = case.attention().logit_bound(1.0).stream().unwrap();
        let mut stream = empty.clone();
        push(&mut stream, &case, &[0, 1, 2], 0..30);
        let (snapshot, moments) = stream.snapshot().unwrap().unwrap();
        let snapshot = serde_json::from_str(&serde_json::to_string(&snapshot).unwrap()).unwrap();
        let mut restored = empty.restored(&snapshot, &moments).unwrap();
        assert_eq!(restored.report(), stream.report());
        let rows = [2, 0, 2, 2];
        let mut selected = stream.select(&rows).unwrap();
        for tokens in [30..31, 31..40] {
            let want = push(&mut stream, &case, &[0, 1, 2], tokens.clone());
            assert_eq!(push(&mut restored, &case, &[0, 1, 2], tokens.clone()), want);
            assert_eq!(
                push(&mut selected, &case, &rows, tokens),
                want.select(Axis(0), &rows)
            );
        }
        names(stream.select(&[3]), "no row 3");
        names(empty.select(&[]), "first push");
        names(empty.restored(&snapshot, &moments[1..]), "damaged");
    }
}

#[test]
fn a_snapshot_holds_the_moments_in_graded_order() {
    let key = [1.0, 0.5, -0.25, 0.75, 0.125];
    let k = Array4::from_shape_fn((1, 1, 1, 5), |(.., c)| key[c]);
    let v = Array4::from_elem((1, 1, 1, 1), 1.5);
    let mut stream = Attention::new().logit_bound(1.0).stream().unwrap();
    stream
        .push(&Inputs::new(k.view(), k.view(), v.view()))
        .unwrap();
    let (_, moments) = stream.snapshot().unwrap().unwrap();
    let degree = stream.report().unwrap().plans[0].degree.unwrap();
    let monomials = Monomials::new(5, degree).unwrap();
    assert_eq!(moments.len(), 4 * monomials.up_to(degree));
    for (place, row) in moments[..moments.len() / 2].chunks(2).enumerate() {
        let monomial: f64 = monomials
            .factors(place)
            .map(|channel| key[channel])
            .product();
        assert_eq!(row, [1.5 * monomial, monomial]);
    }
}

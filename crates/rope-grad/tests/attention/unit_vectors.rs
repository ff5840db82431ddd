//! Plans that leave monomials out because queries and keys are unit vectors.

use crate::common::{Case, with_threads};
use proptest::prelude::*;
use rope_grad::ndarray::{Array2, s};
use rope_grad::{Attention, Method, Precision, Report};

/// Queries and keys are normalised in `f32`, and one of each is zero.
fn unit_case(group: usize, lengths: [usize; 2], widths: [usize; 2], scale: f64, seed: u64) -> Case {
    let mut case = Case::new([1, 1, group], lengths, widths, seed);
    for tensor in &mut case.tensors[..2] {
        for mut row in tensor.rows_mut() {
            let norm = row.dot(&row).sqrt();
            row.mapv_inplace(|entry| f64::from((entry / norm) as f32));
        }
        tensor.slice_mut(s![0, 0, 550, ..]).fill(0.0);
    }
    Case { scale, ..case }
}

fn features(report: &Report) -> usize {
    report.plans[0].features.unwrap()
}

proptest! {
    #![proptest_config(crate::common::config(6))]

    #[test]
    fn unit_heads_keep_their_bounds(
        group in 1..3_usize, lengths in [600..1300_usize, 600..1300],
        widths in prop_oneof![2 => [3..5_usize, 4..12], 1 => [2..3_usize, 40..48]],
        scale in prop_oneof![-9.0..-7.0, 7.0..9.0], causal: bool, masked: bool, threads in 1..4_usize, seed: u64,
    ) {
        let mask = masked.then(|| Array2::from_shape_fn((1, lengths[1]), |(_, j)| j % 5 != 1));
        let case = Case { causal, mask, ..unit_case(group, lengths, widths, scale, seed) };
        let report = with_threads(threads, || case.check::<f32>(&case.attention().method(Method::Polynomial)));
        prop_assert!(report.plans[0].reason.contains("unit vectors"), "{report:?}");
    }
}

#[test]
fn one_other_norm_brings_the_ordinary_plan_back() {
    for side in 0..2 {
        for norm in [1.0 - 3e-6, 0.5] {
            let mut case = unit_case(1, [700, 700], [4, 3], 8.0, 1);
            case.tensors[side]
                .slice_mut(s![0, 0, 650, ..])
                .mapv_inplace(|x| norm * x);
            let attention = case
                .attention()
                .method(Method::Polynomial)
                .unit_vectors(true);
            assert_eq!(features(&case.check::<f64>(&attention)), 3060);
        }
    }
}

#[test]
fn a_row_too_small_to_square_counts_as_zero() {
    let mut case = unit_case(1, [700, 700], [4, 3], 8.0, 1);
    for tensor in &mut case.tensors[..2] {
        tensor
            .slice_mut(s![0, 0, 650, ..])
            .mapv_inplace(|x| 1e-162 * x);
    }
    let attention = case.attention().method(Method::Polynomial);
    assert_eq!(features(&case.check::<f64>(&attention)), 1245);
}

#[test]
fn a_diagonal_in_f32_is_paid_for_and_used_only_where_the_bounds_can_afford_it() {
    for (offset, tolerance, stated, is_single) in [
        (0.0, 1e-3, None, true),
        (0.0, 5e-5, None, false),
        (1000.0, 1e-3, None, false),
        (1000.0, 1e-3, Some(8.0), true),
    ] {
        let mut case = unit_case(1, [1100, 1100], [4, 3], 8.0, 5);
        case.tensors[2].mapv_inplace(|x| f64::from(x as f32 + offset));
        let attention = case
            .attention()
            .method(Method::Polynomial)
            .tolerance(tolerance);
        let attention = attention.logit_bound(stated).unit_vectors(true);
        let [single, double] = [case.check::<f32>(&attention), case.check::<f64>(&attention)]
            .map(|report| report.plans[0].relative_error);
        // The sums of a row, and the products of a logit of 8.
        let price = if is_single { 1e-6..1e-5 } else { -1e-12..1e-12 };
        assert!(price.contains(&(single - double)), "{single} and {double}");
    }
}

#[test]
fn a_stated_bound_uses_them_only_if_told_and_then_keeps_earlier_rows() {
    let mut case = unit_case(1, [1200, 1200], [4, 3], 8.0, 2);
    let stated = case.attention().method(Method::Polynomial).logit_bound(8.0);
    assert_eq!(features(&case.run::<f32>(&stated).unwrap().1), 3060);
    let attention = stated.unit_vectors(true);
    let ([before, ..], report) = case.run::<f32>(&attention).unwrap();
    assert_eq!(features(&report), 1245);
    case.tensors[1]
        .slice_mut(s![.., .., 900.., ..])
        .mapv_inplace(|x| -(1.0 + 5e-7) * x);
    let [after, ..] = case.run::<f32>(&attention).unwrap().0;
    assert_eq!(
        before.slice(s![.., .., ..900, ..]),
        after.slice(s![.., .., ..900, ..])
    );
    assert_ne!(before, after);
}

#[test]
fn a_head_with_few_monomials_keeps_the_ordinary_plan() {
    let case = unit_case(1, [700, 700], [2, 8], 6.0, 3);
    let report = case.check::<f32>(&case.attention().method(Method::Polynomial));
    assert_eq!(features(&report), 91);
}

#[test]
fn they_win_from_a_shorter_length() {
    let [plain, unit] = [false, true].map(|unit| {
        let attention = Attention::new()
            .causal(true)
            .logit_bound(8.0)
            .unit_vectors(unit);
        attention
            .forecast(10, [4, 8], Precision::F32)
            .unwrap()
            .crossover_length
            .unwrap()
    });
    assert!(unit < plain * 2 / 3, "{unit} and {plain}");
}

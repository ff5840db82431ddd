//! The bounds say something: they are small beside their outputs, and follow the true column sums.

use crate::common::{Case, NAMES, distance, largest, pieces::joined};
use crate::gates::{gated, lengths};
use crate::patterns::{cases, segments};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rand_distr::StandardNormal;
use rope_grad::ndarray::Axis;
use rope_grad::{Method, Report};

fn on_the_sphere(mut case: Case, scale: f64) -> Case {
    for mut row in case.tensors[..2].iter_mut().flat_map(|all| all.rows_mut()) {
        let norm = row.dot(&row).sqrt();
        row.mapv_inplace(|entry| f64::from((entry / norm) as f32));
    }
    Case { scale, ..case }
}

/// Causal and Gaussian. Queries and keys have `focus` added to their last channel, which turns slowly.
fn gaussian(length: usize, widths: [usize; 2], scale: f64, focus: f64, seed: u64) -> Case {
    let mut case = Case::new([1, 1, 1], [length; 2], widths, seed);
    let mut rng = StdRng::seed_from_u64(seed);
    for tensor in &mut case.tensors {
        tensor.mapv_inplace(|_| f64::from(rng.sample::<f32, _>(StandardNormal)));
    }
    for tensor in &mut case.tensors[..2] {
        tensor
            .index_axis_mut(Axis(3), widths[0] - 1)
            .mapv_inplace(|entry| entry + focus);
    }
    on_the_sphere(case, scale)
}

#[test]
fn every_bound_is_at_most_a_fifth_of_its_output() {
    let mut shifted = [4, 8].map(|value_width| gaussian(16384, [4, value_width], 4.0, 0.0, 2));
    for case in &mut shifted {
        case.tensors[2].mapv_inplace(|entry| f64::from(entry as f32 + 100.0));
    }
    let others = [
        gaussian(16384, [4, 8], 8.0, 0.0, 1),
        gaussian(16384, [4, 4], 8.0, 0.0, 4),
        gaussian(32768, [8, 8], 2.0, 2.0, 3),
    ];
    for (index, case) in shifted.iter().chain(&others).enumerate() {
        let (truth, _) = case
            .run::<f64>(&case.attention().method(Method::Exact))
            .unwrap();
        let (results, report) = case.run::<f32>(&case.attention()).unwrap();
        assert_eq!(report.methods(), [Method::Polynomial]);
        let quarter = case.tensors[0].dim().2 / 4;
        let shards =
            case.run_as_shards::<f32>(&case.attention().method(Method::Polynomial), &[quarter; 4]);
        for ((output, want), name) in truth.iter().enumerate().zip(NAMES) {
            let pieces: Vec<_> = shards.iter().map(|shard| shard.0[output].clone()).collect();
            let of_shards = shards
                .iter()
                .fold(0.0, |top, shard| shard.1.total_bounds[name].max(top));
            for (got, bound) in [
                (&results[output], report.total_bounds[name]),
                (&joined(&pieces), of_shards),
            ] {
                let share = bound / largest(want);
                assert!(
                    distance(got, want) <= bound && share <= 0.2,
                    "case {index}: {name} has {share}"
                );
            }
            assert_eq!(
                report.output_sizes[name],
                largest(&results[output].mapv(f64::from))
            );
        }
    }
}

#[test]
fn a_stream_bounds_its_rows_by_the_range_of_all_values_so_far() {
    let mut case = gaussian(300, [4, 2], 2.0, 0.0, 1);
    case.tensors[2] += 1000.0;
    let attention = case.attention().logit_bound(2.0).method(Method::Polynomial);
    let (out, report) = case.run_as_stream::<f64>(&attention, &[100, 1, 0, 198, 1]);
    let whole = case.check::<f64>(&attention).error_bounds["out"];
    // A stream counts the rounding of gates, which any push may bring.
    assert!((1.0..1.00001).contains(&(report.error_bounds["out"] / whole)) && whole < 0.004);
    assert_eq!(report.output_sizes["out"], largest(&out));
}

/// The bound on `grad_v` over `2η max_j Σ_i s_ij ‖g_i‖`, by the definition.
pub fn looseness(case: &Case, reports: &[&Report]) -> f64 {
    let mut sizes = case.clone();
    for mut row in sizes.tensors[3].rows_mut() {
        let norm = row.dot(&row).sqrt();
        row.fill(norm);
    }
    let column = largest(&sizes.naive()[3]);
    let plans = reports.iter().flat_map(|report| &report.plans);
    let delta = plans.map(|plan| plan.relative_error).fold(1.0, f64::min);
    let bound = reports
        .iter()
        .fold(0.0, |top, report| report.error_bounds["grad_v"].max(top));
    if column == 0.0 {
        1.0
    } else {
        bound / (2.0 * delta / (1.0 - delta) * column)
    }
}

proptest! {
    #![proptest_config(crate::common::config(16))]

    #[test]
    fn no_column_sum_is_underestimated(case in cases(), gates in [0..5_u8, 0..5], seed: u64) {
        let width = case.tensors[0].dim().3;
        let case = Case { window: [None, case.window[1]], ..gated(case, gates, seed) };
        let case = on_the_sphere(case, if width > 4 { 2.5 } else { 7.0 });
        let report = case.check::<f64>(&case.attention().method(Method::Polynomial));
        prop_assert!(looseness(&case, &[&report]) >= 1.0);
    }

    #[test]
    fn column_sums_are_close_in_whole_calls_and_shards(mut lengths in lengths(), gates in [0..4_u8, 0..4], causal: bool, packed: bool, seed: u64) {
        lengths.push(300);
        let total = lengths.iter().sum();
        let case = Case { causal, segments: packed.then(|| segments((1, total), 400, seed)), ..Case::new([1, 1, 2], [total; 2], [4, 3], seed) };
        let case = on_the_sphere(gated(case, gates, seed), 7.0);
        let attention = case.attention().method(Method::Polynomial).logit_bound(7.0);
        let shards = case.run_as_shards::<f64>(&attention, &lengths);
        // Where a bias leaves a row few keys, their logits may all be low, and the majorant far above.
        let allowed = if case.key_bias.is_some() { 64.0 } else { 4.0 };
        for reports in [vec![&case.check::<f64>(&attention)], shards.iter().map(|shard| &shard.1).collect()] {
            let looseness = looseness(&case, &reports);
            prop_assert!((1.0..allowed).contains(&looseness), "{looseness} of {allowed}");
        }
    }
}

//! The certificate of the SIMD path, rounding included, in `f32` and `f64`.
//!
//! `δ` is the polynomial's error plus the allowance `32 u e^(2R)`. With `η = δ/(1−δ)`,
//! `ν = max‖v_j‖`, and `c = Σ_i min(1, e^R (1+δ) / α̃_i) ‖g_i‖`:
//!
//! ```text
//! |Δout|    ≤ η max|v|                           |Δgrad_v| ≤ 2η c
//! |Δgrad_q| ≤ 3η |scale| ν max‖g‖ max‖k‖         |Δgrad_k| ≤ 5η |scale| ν c max‖q‖
//! ```
//!
//! The first is reached to within 5%, and the others to within a factor 8. Where queries oppose all
//! keys, rounding takes over 1% of its allowance, and never all of it.
//!
//! A plan for unit vectors allows `ε (1 + 5R) + 1024 u e^(2R)` instead, with `ε = 10⁻⁶`.

use ndarray::{Array1, Array2, Array4, Axis};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::{Attention, Inputs, Layout, Method, Precision, Real, Report, Rope};

use crate::support::big::{Big, big, gradient, rounded, widened};
use crate::support::case::Case;
use crate::support::stages::Stage;
use crate::support::truth::{Softmax, product};
use crate::support::{assert_is_formula, largest, largest_norm};

const NAMES: [&str; 4] = ["out", "grad_q", "grad_k", "grad_v"];

#[derive(Clone, Debug)]
struct Head {
    /// `q`, `k`, `v` and `g`.
    tensors: [Array2<f64>; 4],
    scale: f64,
    /// The attention factor of a rotation of the first two channels, if there is one.
    factor: Option<f64>,
    /// Repeating all keys changes nothing but the length of the sums.
    repeats: usize,
}

impl Head {
    /// Unit queries and keys, at most `spread` apart from two opposite poles if it is small.
    fn new([n, d]: [usize; 2], scale: f64, spread: f64, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut draw = |rows: usize| {
            Array2::from_shape_simple_fn((rows, d), || rng.random_range(-1.0..1.0_f64))
        };
        let pole = draw(1);
        let unit =
            |rows: Array2<f64>| &rows / &rows.pow2().sum_axis(Axis(1)).sqrt().insert_axis(Axis(1));
        let tensors = [
            unit(draw(n) * spread + &pole),
            unit(draw(n) * spread - &pole),
            draw(n),
            draw(n),
        ];
        Self {
            tensors: tensors.map(|tensor| tensor.mapv(|entry| f64::from(entry as f32))),
            scale,
            factor: None,
            repeats: 1,
        }
    }

    fn turned(&self, rows: &Array2<Big>) -> Array2<Big> {
        let mut turned = rows.clone();
        for (factor, i) in self
            .factor
            .into_iter()
            .flat_map(|factor| (0..rows.nrows()).map(move |i| (big(factor), i)))
        {
            let (sin, cos) = (
                Big(big(i as f64).0.sin()) * factor.clone(),
                Big(big(i as f64).0.cos()) * factor,
            );
            (turned[[i, 0]], turned[[i, 1]]) = (
                &rows[[i, 0]] * &cos - &rows[[i, 1]] * &sin,
                &rows[[i, 0]] * &sin + &rows[[i, 1]] * &cos,
            );
        }
        turned
    }

    fn softmax(&self, [q, k, v]: [&Array2<Big>; 3]) -> Softmax {
        Softmax::new(
            &product(&self.turned(q), &self.turned(k).reversed_axes())
                .mapv(|dot| dot * big(self.scale)),
            v,
        )
    }

    fn truth(&self) -> [Array2<Big>; 4] {
        let [q, k, v, g] = self.tensors.each_ref().map(|tensor| widened(tensor));
        let objective =
            |inputs: [&Array2<Big>; 3]| (self.softmax(inputs).out * g.clone()).into_iter().sum();
        let shared = |total: Array2<Big>| total.mapv(|entry| entry / big(self.repeats as f64));
        [
            self.softmax([&q, &k, &v]).out,
            gradient(&q, |q| objective([q, &k, &v])),
            shared(gradient(&k, |k| objective([&q, k, &v]))),
            shared(gradient(&v, |v| objective([&q, &k, v]))),
        ]
    }

    fn run<T: Real>(&self, attention: Attention) -> (Vec<Stage>, Report) {
        let (n, d) = self.tensors[0].dim();
        let [q, k, v, g] = [0, 1, 2, 3].map(|index| {
            let rows = if matches!(index, 1 | 2) {
                n * self.repeats
            } else {
                n
            };
            Array4::from_shape_fn((1, 1, rows, d), |(_, _, i, c)| {
                T::narrow(self.tensors[index][[i % n, c]])
            })
        });
        let positions = Array2::from_shape_fn((1, n * self.repeats), |(_, j)| (j % n) as i64);
        let rope = self.factor.map(|factor| {
            Rope::new(2, 10.0, Layout::Half)
                .unwrap()
                .with_attention_factor(factor)
                .unwrap()
        });
        let inputs = Inputs::new(q.view(), k.view(), v.view()).key_positions(positions.view());
        let (out, gradients) = attention
            .rope(rope)
            .scale(self.scale)
            .method(Method::Polynomial)
            .forward_backward(&inputs, g.view())
            .unwrap();
        let stages = [out, gradients.q, gradients.k, gradients.v]
            .into_iter()
            .zip(self.truth())
            .zip(NAMES)
            .map(|((got, want), name)| {
                Stage::new(
                    &Array2::from_shape_fn((n, d), |(i, c)| got[[0, 0, i, c]].widen()),
                    &want,
                    gradients.report.error_bounds[name],
                )
            });
        (stages.collect(), gradients.report)
    }
}

fn allowance<T: Real>(logit_bound: f64) -> f64 {
    16.0 * T::epsilon().widen() * (2.0 * logit_bound).exp()
}

/// The largest share of a bound that is used when the tolerance is little more than the allowance.
fn share_at_the_edge<T: Real>(head: &Head, precision: Precision) -> Option<f64> {
    let attention = Attention::new()
        .logit_bound(head.scale)
        .tolerance(1.25 * allowance::<T>(head.scale * 1.005));
    let (stages, report) = head.run::<T>(attention);
    (report.plans[0].precision == precision).then(|| {
        stages
            .iter()
            .map(|stage| stage.error / stage.bound)
            .fold(0.0, f64::max)
    })
}

proptest! {
    #![proptest_config(crate::support::config(48))]

    #[test]
    fn the_bounds_hold_and_are_those_stated(
        shape in [1..6_usize, 2..5], scale in prop_oneof![-3.0..-0.1, 0.1..5.0], spread in prop_oneof![Just(0.01), Just(9.0)], digits in 2..7,
        factor in prop::option::of(0.8..1.2_f64), repeats in prop_oneof![Just(1_usize), Just(300)], stated: bool, seed: u64,
    ) {
        let (head, tolerance) = (Head { factor, repeats, ..Head::new(shape, scale, spread, seed) }, 0.1_f64.powi(digits));
        let gain = factor.unwrap_or(1.0).max(1.0);
        let attention = Attention::new().tolerance(tolerance).logit_bound(stated.then_some(f64::abs(scale) * gain * gain));
        for (stages, report) in [head.run::<f32>(attention.clone()), head.run::<f64>(attention)] {
            // The last term is the rounding of the result to f32.
            prop_assert!(stages.iter().all(|stage| stage.error <= stage.bound + 6e-8 * stage.size()));
            let [q, k, v, g] = head.tensors.each_ref().map(|tensor| widened(tensor));
            let (plan, alpha) = (&report.plans[0], rounded(&head.softmax([&q, &k, &v]).alpha) * repeats as f64);
            let (delta, [q, k, v, g]) = (plan.relative_error, [head.turned(&q), head.turned(&k), v, g].map(|tensor| rounded(&tensor)));
            let (eta, size) = (delta / (1.0 - delta), f64::abs(scale) * gain * largest_norm(&v, 2));
            let least = if plan.precision == Precision::F32 { allowance::<f32>(plan.logit_bound) } else { allowance::<f64>(plan.logit_bound) };
            prop_assert!((least..=tolerance).contains(&delta));
            assert_is_formula(stages[0].bound, eta * largest(&v));
            assert_is_formula(stages[1].bound, 3.0 * eta * size * largest_norm(&g, 2) * largest_norm(&k, 2));
            assert_is_formula(stages[2].bound, 2.5 * stages[3].bound * size * largest_norm(&q, 2));
            if stated {
                // The kernels' denominators are within 1 ± δ of these.
                let column = |slack: f64| alpha.mapv(|alpha| (plan.logit_bound.exp() * slack / alpha).min(1.0)).dot::<Array1<f64>>(&g.pow2().sum_axis(Axis(1)).sqrt());
                prop_assert!((column(1.0) * (1.0 - 1e-12)..=column(1.0 + 2.0 * eta) * (1.0 + 1e-12)).contains(&(stages[3].bound / (2.0 * eta))));
            }
        }
    }

    #[test]
    fn rounding_stays_within_its_allowance(shape in [1..4_usize, 1..7], reach in 0.05..1.0, repeats in prop_oneof![Just(1_usize), Just(2000)], seed: u64) {
        let head = |scale: f64| Head { repeats, ..Head::new(shape, scale, 0.01, seed) };
        let shares = [share_at_the_edge::<f32>(&head(4.5 * reach), Precision::F32), share_at_the_edge::<f64>(&head(if shape[1] > 3 { 3.0 } else { 12.0 } * reach), Precision::F64)];
        prop_assert!(shares.iter().flatten().all(|&share| share <= 1.0), "{shares:?}");
    }

    #[test]
    fn unit_vectors_stay_within_their_allowance(
        shape in [1..4_usize, 3..5], scale in 5.0..11.5_f64, spread in prop_oneof![Just(0.01), Just(9.0)], seed: u64,
    ) {
        let mut head = Head { repeats: 20_000, ..Head::new(shape, scale, spread, seed) };
        for tensor in &mut head.tensors[..2] {
            for (mut row, norm) in tensor.outer_iter_mut().zip([1.0 + 0.9e-6, 1.0 - 0.9e-6].iter().cycle()) {
                row *= *norm;
            }
        }
        let allowance = 1e-6 * (1.0 + 5.0 * scale) + 32.0 * allowance::<f64>(scale);
        let attention = Attention::new().logit_bound(scale).unit_vectors(true).tolerance(1.25 * allowance);
        let (stages, report) = head.run::<f64>(attention);
        let plan = &report.plans[0];
        prop_assert!(plan.reason.contains("unit vectors") && plan.relative_error >= allowance, "{plan:?}");
        prop_assert!(stages.iter().all(|stage| stage.error <= stage.bound));
    }
}

#[test]
fn the_bounds_bite() {
    let mut reached = [0.0_f64; 4];
    for case in (0..60).map(Case::at_worst_points) {
        let [q, k, v] = case.projections();
        let head = Head {
            tensors: [q, k, v, -&case.data[3]],
            scale: 0.5,
            factor: None,
            repeats: 1,
        };
        let stages = head
            .run::<f32>(Attention::new().logit_bound(0.125).tolerance(5e-3))
            .0;
        reached
            .iter_mut()
            .zip(stages)
            .for_each(|(best, stage)| *best = best.max(stage.error / stage.bound));
    }
    assert!(
        reached[0] >= 0.95 && reached.iter().all(|share| share * 8.0 >= 1.0),
        "{reached:?}"
    );
}

#[test]
fn the_allowance_bites() {
    // With a single key, the weights cancel from the true result, so all error is rounding.
    let shares = (0..40).filter_map(|seed| {
        share_at_the_edge::<f32>(&Head::new([1, 4], 4.0, 0.01, seed), Precision::F32)
    });
    let largest = shares.fold(0.0, f64::max);
    assert!(largest > 0.01, "{largest}");
}

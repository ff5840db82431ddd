//! The certificate of the SIMD path, rounding included, in `f32` and `f64`.
//!
//! `docs/error-bound.md` has the bounds. `worst_signs.rs` tries them on errors of the weights, and
//! `rounding` on single roundings. Here the kernels run at the finest tolerance that their type allows,
//! with queries that oppose all keys, on long sequences and streams.

use ndarray::{Array2, Array4, Axis, s};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::{Attention, Forecast, Inputs, Layout, Method, Precision, Real, Report, Rope};

use crate::support::big::{Big, big, gradient, widened};
use crate::support::case::Case;
use crate::support::largest;
use crate::support::stages::Stage;
use crate::support::truth::{Softmax, product};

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
                    gradients.report.total_bounds[name],
                )
            });
        (stages.collect(), gradients.report)
    }

    /// Repeats all tokens, and judges the last row, which sees each key equally often. A stream gets
    /// `push` tokens at a time.
    fn run_causally<T: Real>(&self, repeats: usize, push: Option<usize>) -> (Vec<Stage>, Report) {
        let (n, d) = self.tensors[0].dim();
        let [q, k, v, g] = self.tensors.each_ref().map(|tensor| {
            Array4::from_shape_fn((1, 1, n * repeats, d), |(_, _, i, c)| {
                T::narrow(tensor[[i % n, c]])
            })
        });
        let attention = at_the_edge::<T>(self)
            .scale(self.scale)
            .causal(true)
            .method(Method::Polynomial);
        let (results, report) = if let Some(size) = push {
            let mut stream = attention.stream().unwrap();
            let mut out = Array4::zeros([0; 4]);
            for first in (0..n * repeats).step_by(size) {
                let [q, k, v] =
                    [&q, &k, &v].map(|all| all.slice(s![.., .., first..first + size, ..]));
                out = stream.push(&Inputs::new(q, k, v)).unwrap();
            }
            (vec![out], stream.report().unwrap().clone())
        } else {
            let inputs = Inputs::new(q.view(), k.view(), v.view());
            let (out, gradients) = attention.forward_backward(&inputs, g.view()).unwrap();
            (vec![out, gradients.q], gradients.report)
        };
        let stages = results
            .iter()
            .zip(self.truth())
            .zip(NAMES)
            .map(|((got, want), name)| {
                let got = got.slice(s![0, 0, -1, ..]).mapv(T::widen);
                Stage::new(&got, &want.row(n - 1), report.total_bounds[name])
            });
        (stages.collect(), report)
    }
}

/// Little more than the finest tolerance that the planner keeps in this type.
fn at_the_edge<T: Real>(head: &Head) -> Attention {
    let precision = if size_of::<T>() == 4 {
        Precision::F32
    } else {
        Precision::F64
    };
    let at = |tolerance: f64| {
        Attention::new()
            .logit_bound(head.scale)
            .method(Method::Polynomial)
            .tolerance(tolerance)
    };
    let is_kept = |&tolerance: &f64| {
        let forecast = at(tolerance).forecast(1 << 16, [head.tensors[0].ncols(); 2], precision);
        forecast.is_ok_and(|Forecast { plan, .. }| {
            plan.precision == precision && plan.relative_error <= tolerance
        })
    };
    let finest = T::epsilon().widen() * (2.0 * head.scale).exp();
    let mut tolerances = (0..40).map(|step| finest * 1.25_f64.powi(step));
    at((1.25 * tolerances.find(is_kept).unwrap_or(0.1)).min(0.5))
}

/// The largest share of a bound that is used, if the plan computes in `T`.
fn share<T: Real>((stages, report): (Vec<Stage>, Report)) -> Option<f64> {
    let in_single = report.plans[0].precision == Precision::F32;
    let shares = stages.iter().map(|stage| stage.error / stage.bound);
    (in_single == (size_of::<T>() == 4)).then(|| shares.fold(0.0, f64::max))
}

/// Runs `count` heads in each type whose queries oppose all keys. The planner moves some from `f32`
/// to `f64`, where that saves degrees, and those show nothing of `f32`.
fn assert_within_bounds(count: u32, run: [impl Fn(Head) -> Option<f64>; 2]) {
    let count = crate::support::scaled(count);
    let mut rng = StdRng::seed_from_u64(0);
    let mut ran = [0; 2];
    for _ in 0..count {
        let shape = [rng.random_range(1..4), rng.random_range(1..7)];
        let reach = rng.random_range(0.05..1.0);
        let scales = [4.5, if shape[1] > 3 { 3.0 } else { 12.0 }];
        for ((run, scale), ran) in run.iter().zip(scales).zip(&mut ran) {
            let head = Head::new(shape, scale * reach, 0.01, rng.random());
            if let Some(share) = run(head.clone()) {
                assert!(share <= 1.0, "{share} of a bound: {head:?}");
                *ran += 1;
            }
        }
    }
    assert!(
        ran[1] == count && 2 * ran[0] >= count,
        "{ran:?} of {count} ran in their own type"
    );
}

type Trial = fn(Head) -> Option<f64>;

#[test]
fn rounding_stays_within_the_bounds() {
    fn trial<T: Real, const REPEATS: usize>(head: Head) -> Option<f64> {
        let head = Head {
            repeats: REPEATS,
            ..head
        };
        share::<T>(head.run::<T>(at_the_edge::<T>(&head)))
    }
    assert_within_bounds(32, [trial::<f32, 1> as Trial, trial::<f64, 1>]);
    assert_within_bounds(32, [trial::<f32, 2000> as Trial, trial::<f64, 2000>]);
}

#[test]
fn so_it_does_at_the_end_of_a_long_causal_sequence() {
    fn trial<T: Real>(head: Head) -> Option<f64> {
        share::<T>(head.run_causally::<T>(50_000, None))
    }
    assert_within_bounds(8, [trial::<f32> as Trial, trial::<f64>]);
}

#[test]
fn and_at_the_end_of_a_long_stream() {
    fn trial<T: Real>(head: Head) -> Option<f64> {
        share::<T>(head.run_causally::<T>(3000, Some(1)))
    }
    assert_within_bounds(8, [trial::<f32> as Trial, trial::<f64>]);
}

proptest! {
    #![proptest_config(crate::support::config(48))]

    #[test]
    fn the_bounds_hold(
        shape in [1..6_usize, 2..5], scale in prop_oneof![-3.0..-0.1, 0.1..5.0], spread in prop_oneof![Just(0.01), Just(9.0)], digits in 2..7,
        factor in prop::option::of(0.8..1.2_f64), repeats in prop_oneof![Just(1_usize), Just(300)], stated: bool, seed: u64,
    ) {
        let (head, tolerance) = (Head { factor, repeats, ..Head::new(shape, scale, spread, seed) }, 0.1_f64.powi(digits));
        let gain = factor.unwrap_or(1.0).max(1.0);
        let attention = Attention::new().tolerance(tolerance).logit_bound(stated.then_some(f64::abs(scale) * gain * gain));
        for (stages, report) in [head.run::<f32>(attention.clone()), head.run::<f64>(attention)] {
            prop_assert!(stages.iter().all(|stage| stage.error <= stage.bound));
            let plan = &report.plans[0];
            let delta = plan.relative_error;
            prop_assert!(delta > 0.0 && delta <= tolerance);
            // Bounds round upward.
            prop_assert!(report.error_bounds["out"] <= delta / (1.0 - delta) * largest(&head.tensors[2]) * (1.0 + 1e-12));
        }
    }

    #[test]
    fn so_they_do_for_vectors_that_are_barely_unit(
        shape in [1..4_usize, 3..5], scale in 5.0..11.5_f64, spread in prop_oneof![Just(0.01), Just(9.0)], seed: u64,
    ) {
        let mut head = Head { repeats: 20_000, ..Head::new(shape, scale, spread, seed) };
        for tensor in &mut head.tensors[..2] {
            for (mut row, norm) in tensor.outer_iter_mut().zip([1.0 + 0.9e-6, 1.0 - 0.9e-6].iter().cycle()) {
                row *= *norm;
            }
        }
        // Both vectors may be stretched by 10⁻⁶, and rounding has terms of `e^R` beside weights of `e^−R`.
        let stretching = 1e-6 * (1.0 + 2.0 * scale);
        let tolerance = 1.25 * stretching + 1e-12 * (2.0 * scale).exp();
        let attention = Attention::new().logit_bound(scale).unit_vectors(true).tolerance(tolerance);
        let (stages, report) = head.run::<f64>(attention);
        let plan = &report.plans[0];
        prop_assert!(plan.reason.contains("unit vectors") && plan.relative_error >= stretching, "{plan:?}");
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

//! A key bias and a decay: a state with a reference keeps the certificate, and skipping stays below rounding.
//!
//! The keys that the exact method skips have less than `u` of any row's probability. Both of its
//! rules come within a factor 5 of that.

use ndarray::{Array1, Array2, ArrayView4, Axis, s};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::{Attention, Inputs, Method};

use crate::support::big::{Big, big, gradient, rounded, widened};
use crate::support::stages::Stage;

#[derive(Clone, Debug)]
struct Head {
    /// Of the last few slots.
    q: Array2<f64>,
    k: Array2<f64>,
    v: Array2<f64>,
    bias: Array1<f64>,
    decay: Array1<f64>,
}

fn batched<T>(matrix: &Array2<T>) -> ArrayView4<'_, T> {
    matrix.view().insert_axis(Axis(0)).insert_axis(Axis(0))
}

impl Head {
    fn offset(&self) -> usize {
        self.k.nrows() - self.q.nrows()
    }

    /// Row `i` of the output, by the definition.
    fn row(&self, i: usize, bias: &Array1<Big>, decay: &Array1<Big>) -> Array1<Big> {
        let mut elapsed = big(0.0);
        let mut logits = Vec::new();
        for j in (0..=self.offset() + i).rev() {
            let products = self.q.row(i).into_iter().zip(self.k.row(j));
            let dot: Big = products.map(|(&q, &k)| big(q) * big(k)).sum();
            logits.push((j, &(dot + elapsed.clone()) + &bias[j]));
            elapsed = &elapsed + &decay[j];
        }
        let top = logits
            .iter()
            .map(|(_, x)| x)
            .max_by(|a, b| a.0.total_cmp(&b.0));
        let weights: Vec<_> = (logits.iter())
            .map(|(j, x)| (*j, Big((x - top.unwrap()).0.exp())))
            .collect();
        let total: Big = weights.iter().map(|(_, weight)| weight.clone()).sum();
        self.v.map_axis(Axis(0), |column| {
            let terms = weights.iter().map(|(j, weight)| weight * &big(column[*j]));
            &terms.sum::<Big>() / &total
        })
    }

    fn out(&self, bias: &Array1<Big>, decay: &Array1<Big>) -> Array2<Big> {
        let rows: Vec<_> = (0..self.q.nrows())
            .map(|i| self.row(i, bias, decay))
            .collect();
        Array2::from_shape_fn((rows.len(), self.v.ncols()), |(i, c)| rows[i][c].clone())
    }

    /// Logits within ±2, under levels that jump by up to `size`.
    fn bounded(queries: usize, size: f64, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut draw = |rows: usize| {
            Array2::from_shape_simple_fn((rows, 2), || rng.random_range(-1.0..1.0_f64))
        };
        let [q, k, v, gates] = [queries, 16, 16, 16].map(&mut draw);
        Self {
            bias: gates.column(0).mapv(|x| size * x.powi(3)),
            decay: gates.column(1).mapv(|x| -size.min(1e6) * x.powi(8)),
            q,
            k,
            v,
        }
    }

    /// The far keys point along the queries and the near ones against them, as the rules must allow
    /// for. With `spikes`, a few have a larger norm or bias. Column `c` of the values marks the
    /// keys before `16 c`, so the output is their probability.
    fn hostile(length: usize, slope: f64, reach: f64, spikes: bool, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut spike = |size: f64| match spikes && rng.random_ratio(1, 150) {
            true => size * rng.random::<f64>(),
            false => 0.0,
        };
        let single = |x: f64| f64::from(x as f32);
        let near = length - length / 8;
        let k = Array2::from_shape_fn(
            (length, 1),
            |(j, _)| if j < near { 1.0 + spike(9.0) } else { -1.0 },
        );
        Self {
            q: Array2::from_shape_simple_fn((length, 1), || single(reach - spike(2.0 * reach))),
            k: k.mapv(single),
            v: Array2::from_shape_fn((length, length / 16), |(j, c)| {
                f64::from(u8::from(j < 16 * c))
            }),
            bias: Array1::from_shape_simple_fn(length, || single(spike(40.0))),
            decay: Array1::from_elem(length, single(-slope)),
        }
    }

    /// The most probability that a row loses, in units of `u`, and the share of pairs that are read.
    fn loss_to_skipping(&self, stated: Option<f64>) -> (f64, f64) {
        let [q, k, v] = [&self.q, &self.k, &self.v].map(|all| all.mapv(|x| x as f32));
        let [bias, decay] = [&self.bias, &self.decay].map(|all| {
            all.mapv(|x| x as f32)
                .insert_axis(Axis(0))
                .insert_axis(Axis(0))
        });
        let inputs = Inputs::new(batched(&q), batched(&k), batched(&v))
            .key_bias(bias.view())
            .log_decay(decay.view());
        let attention = Attention::new()
            .causal(true)
            .query_offset(self.offset())
            .scale(1.0)
            .logit_bound(stated);
        let forward = attention.method(Method::Exact).forward(&inputs).unwrap();
        let [bias, decay] = [&self.bias, &self.decay].map(|all| widened(all));
        let mut most = 0.0_f64;
        for i in (0..q.nrows()).rev().step_by(97) {
            let truth = rounded(&self.row(i, &bias, &decay));
            for (&got, want) in forward.out.slice(s![0, 0, i, ..]).iter().zip(truth) {
                // What is read has a small relative error.
                let lost = (f64::from(got) - want).abs() - 1e-4 * want;
                assert!(lost.is_finite());
                most = most.max(lost / (f64::from(f32::EPSILON) / 2.0));
            }
        }
        (most, forward.report.plans[0].pairs_read)
    }
}

fn sizes() -> impl Strategy<Value = f64> {
    prop_oneof![0.0..5.0, 5.0..2000.0, Just(1e25)]
}

proptest! {
    #![proptest_config(crate::support::config(24))]

    #[test]
    fn a_state_with_a_reference_keeps_the_bounds(size in sizes(), digits in 2..9, seed: u64) {
        let head = Head::bounded(3, size, seed);
        let g = head.v.slice(s![..3, ..]).to_owned();
        let [bias, decay] = [&head.bias, &head.decay].map(|all| all.view().insert_axis(Axis(0)).insert_axis(Axis(0)));
        let inputs = Inputs::new(batched(&head.q), batched(&head.k), batched(&head.v)).key_bias(bias).log_decay(decay);
        let attention = Attention::new().causal(true).query_offset(head.offset()).scale(1.0).logit_bound(2.0).tolerance(0.1_f64.powi(digits));
        let (out, gradients) = attention.method(Method::Polynomial).forward_backward(&inputs, batched(&g)).unwrap();
        let bounds = &gradients.report.error_bounds;

        let [bias, decay] = [&head.bias, &head.decay].map(|all| widened(all));
        let loss = |bias: &Array1<Big>, decay: &Array1<Big>| (head.out(bias, decay) * widened(&g)).into_iter().sum();
        let [for_bias, for_decay] = [gradients.key_bias, gradients.log_decay].map(Option::unwrap);
        let stages = [
            Stage::new(&out.slice(s![0, 0, .., ..]), &head.out(&bias, &decay), bounds["out"]),
            Stage::new(&for_bias.slice(s![0, 0, ..]), &gradient(&bias, |bias| loss(bias, &decay)), bounds["grad_key_bias"]),
            Stage::new(&for_decay.slice(s![0, 0, ..]), &gradient(&decay, |decay| loss(&bias, decay)), bounds["grad_log_decay"]),
        ];
        prop_assert!(stages.iter().all(|stage| stage.error <= stage.bound));
    }

    #[test]
    fn a_reference_that_rises_at_every_token_keeps_the_bound(size in sizes(), digits in 2..12, seed: u64) {
        let head = Head::bounded(16, size, seed);
        let mut stream = Attention::new().scale(1.0).logit_bound(2.0).tolerance(0.1_f64.powi(digits)).stream().unwrap();
        let truth = head.out(&widened(&head.bias), &widened(&head.decay));
        for (t, want) in truth.outer_iter().enumerate() {
            let [q, k, v] = [&head.q, &head.k, &head.v].map(|all| batched(all).slice_move(s![.., .., t..=t, ..]));
            let [bias, decay] = [&head.bias, &head.decay].map(|all| all.slice(s![ndarray::NewAxis, ndarray::NewAxis, t..=t]));
            let out = stream.push(&Inputs::new(q, k, v).key_bias(bias).log_decay(decay)).unwrap();
            let stage = Stage::new(&out.slice(s![0, 0, 0, ..]), &want, stream.report().unwrap().error_bounds["out"]);
            prop_assert!(stage.error <= stage.bound);
        }
    }

    #[test]
    fn what_is_skipped_is_below_rounding(slope in 0.1..1.0, reach in 0.0..6.0, spikes: bool, stated: bool, seed: u64) {
        let head = Head::hostile(800, slope, reach, spikes, seed);
        let (lost, share) = head.loss_to_skipping(stated.then_some(if spikes { 10.0 * reach } else { reach }));
        prop_assert!(lost <= 1.0, "{lost}");
        prop_assert!(spikes || share < 0.8, "{share}");
    }
}

#[test]
fn the_skipping_rules_bite() {
    let (by_norms, _) = Head::hostile(800, 0.1, 0.0, false, 0).loss_to_skipping(None);
    // All old keys lie just below the margin, 2R + ln n − ln u = 25.3, and only the last key is near.
    let mut head = Head::hostile(800, 0.0, 1.0, false, 0);
    head.k.fill(1.0);
    head.k[[799, 0]] = -1.0;
    head.bias[799] = 25.5;
    let (by_levels, _) = head.loss_to_skipping(Some(1.0));
    for lost in [by_norms, by_levels] {
        assert!((0.2..=1.0).contains(&lost), "{by_norms}, {by_levels}");
    }
}

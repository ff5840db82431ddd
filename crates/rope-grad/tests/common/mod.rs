//! Seeded inputs, and attention written as in its definition.
#![allow(dead_code, reason = "each test file uses a part")]

pub mod compared;
pub mod gates;
pub mod pieces;
pub mod scores;

use std::cell::RefCell;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::ndarray::{
    Array, Array1, Array2, Array3, Array4, ArrayView1, Axis, Dimension, ShapeBuilder, s,
};
use rope_grad::{Attention, Inputs, Layout, Real, Rope};

use gates::Gate;
use scores::{ScoreSums, Scores};

pub const NAMES: [&str; 4] = ["out", "grad_q", "grad_k", "grad_v"];

/// `make test-full` multiplies the cases of properties, and the longest lengths, by this.
pub fn test_size() -> usize {
    let size = std::env::var("ROPE_GRAD_TEST_SIZE");
    size.map_or(1, |size| size.parse().expect("the size is a whole number"))
}

pub fn config(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(7);
    proptest::test_runner::Config {
        cases: cases * test_size() as u32,
        max_shrink_iters: 30,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}

/// Entries in `[−1, 1]` that `f32` holds exactly.
pub fn uniform<S: ShapeBuilder>(shape: S, rng: &mut StdRng) -> Array<f64, S::Dim> {
    Array::from_shape_simple_fn(shape, || f64::from(rng.random_range(-1.0_f32..1.0)))
}

pub fn largest<D: Dimension>(array: &Array<f64, D>) -> f64 {
    assert!(array.iter().all(|entry| entry.is_finite()));
    array.fold(0.0, |largest, entry| entry.abs().max(largest))
}

pub fn distance<T: Real, D: Dimension>(got: &Array<T, D>, want: &Array<f64, D>) -> f64 {
    assert_eq!(got.shape(), want.shape());
    largest(&(got.mapv(T::widen) - want))
}

/// Of `position · frequency`. Both are cut into pieces so short that their products are exact.
fn sin_cos(position: i64, frequency: f64) -> (f64, f64) {
    let leading = f64::from_bits(frequency.to_bits() >> 27 << 27);
    let low = position % (1 << 26);
    let angles = [position - low, low]
        .map(|steps| [leading, frequency - leading].map(|piece| steps as f64 * piece));
    (angles.as_flattened().iter()).fold((0.0, 1.0), |(sin, cos), angle| {
        (
            sin * angle.cos() + cos * angle.sin(),
            cos * angle.cos() - sin * angle.sin(),
        )
    })
}

#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    /// `q`, `k`, `v` and `grad_out`.
    pub tensors: [Array4<f64>; 4],
    pub rope: Option<Rope>,
    pub causal: bool,
    pub offset: usize,
    pub scale: f64,
    pub positions: Option<[Array2<i64>; 2]>,
    pub mask: Option<Array2<bool>>,
    /// The left and the right limit.
    pub window: [Option<usize>; 2],
    pub segments: Option<Array2<i64>>,
    /// With it, the log-sum-exp is returned and judged too.
    pub grad_lse: Option<Array3<f64>>,
    /// With these, their gradients are judged too.
    pub key_bias: Option<Gate>,
    pub log_decay: Option<Gate>,
    pub scores: Scores,
}

#[derive(Clone)]
pub struct Truth {
    /// `out`, `grad_q`, `grad_k` and `grad_v`.
    pub rows: [Array4<f64>; 4],
    pub lse: Array3<f64>,
    pub gates: [Option<Array3<f64>>; 2],
    pub scores: ScoreSums,
}

impl Case {
    /// Logits are at most 1 in size.
    pub fn new(
        [batch, key_heads, group]: [usize; 3],
        [nq, nk]: [usize; 2],
        [d, dv]: [usize; 2],
        seed: u64,
    ) -> Self {
        let (mut rng, heads) = (StdRng::seed_from_u64(seed), key_heads * group);
        let shapes = [
            (batch, heads, nq, d),
            (batch, key_heads, nk, d),
            (batch, key_heads, nk, dv),
            (batch, heads, nq, dv),
        ];
        let rope = Rope::new(d - d % 2, 100.0, Layout::Half).ok();
        Self {
            tensors: shapes.map(|shape| uniform(shape, &mut rng)),
            rope,
            causal: true,
            offset: 0,
            scale: 1.0 / d as f64,
            positions: None,
            mask: None,
            window: [None; 2],
            segments: None,
            grad_lse: None,
            key_bias: None,
            log_decay: None,
            scores: Scores::default(),
        }
    }

    pub fn attention(&self) -> Attention {
        Attention::new()
            .rope(self.rope.clone())
            .causal(self.causal)
            .query_offset(self.offset)
            .scale(self.scale)
            .window_size(self.window[0], self.window[1])
            .softcap(self.scores.softcap)
            .dropout_p(self.scores.dropout_p, self.scores.seed)
            .return_lse(self.grad_lse.is_some())
    }

    pub fn narrowed<T: Real>(&self) -> [Array4<T>; 4] {
        self.tensors.each_ref().map(|tensor| tensor.mapv(T::narrow))
    }

    pub fn inputs<'a, T: Real>(&'a self, [q, k, v, _]: &'a [Array4<T>; 4]) -> Inputs<'a, T> {
        self.with_terms(Inputs::new(q.view(), k.view(), v.view()))
    }

    pub fn with_terms<'a, T: Real>(&'a self, inputs: Inputs<'a, T>) -> Inputs<'a, T> {
        let positions = |side: usize| {
            self.positions
                .as_ref()
                .map(|positions| positions[side].view())
        };
        inputs
            .query_positions(positions(0))
            .key_positions(positions(1))
            .key_mask(self.mask.as_ref().map(|mask| mask.view()))
            .segment_ids(self.segments.as_ref().map(|ids| ids.view()))
            .key_bias(self.key_bias.as_ref().map(Gate::view))
            .sinks(self.scores.sinks.as_ref().map(Gate::view))
            .attn_mask(self.scores.mask())
            .log_decay(self.log_decay.as_ref().map(Gate::view))
    }

    pub fn narrowed_grad_lse<T: Real>(&self) -> Option<Array3<T>> {
        self.grad_lse.as_ref().map(|h| h.mapv(T::narrow))
    }

    /// Whether query `i` sees each key, in entry `b` of the batch.
    fn seen(&self, b: usize, i: usize) -> Vec<bool> {
        let slot = self.offset + i;
        let [left, right] = self.window;
        let keys = 0..self.tensors[1].dim().2;
        let mut changes = 0;
        let runs: Vec<usize> = (keys.clone())
            .map(|j| {
                let ids = self.segments.as_ref().map(|ids| ids.row(b % ids.nrows()));
                changes += usize::from(ids.is_some_and(|ids| j > 0 && ids[j] != ids[j - 1]));
                changes
            })
            .collect();
        let sees = |j: usize| {
            (!self.causal || j <= slot)
                && left.is_none_or(|left| j + left >= slot)
                && right.is_none_or(|right| j <= slot + right)
                && (self.segments.is_none() || runs[j] == runs[slot])
                && (self.mask.as_ref()).is_none_or(|mask| mask[[b % mask.nrows(), j]])
        };
        keys.map(sees).collect()
    }

    fn turned(&self, row: ArrayView1<'_, f64>, position: i64) -> Array1<f64> {
        let mut turned = row.to_owned();
        let Some(rope) = &self.rope else {
            return turned;
        };
        for (f, frequency) in rope.frequencies().iter().enumerate() {
            let (a, b) = if rope.layout() == Layout::Half {
                (f, f + rope.rotary_dim() / 2)
            } else {
                (2 * f, 2 * f + 1)
            };
            let (sin, cos) = sin_cos(position, *frequency);
            turned[a] = rope.attention_factor() * (row[a] * cos - row[b] * sin);
            turned[b] = rope.attention_factor() * (row[a] * sin + row[b] * cos);
        }
        turned
    }

    /// `out`, `grad_q`, `grad_k` and `grad_v`.
    pub fn naive(&self) -> [Array4<f64>; 4] {
        self.truth().rows
    }

    /// The latest is kept, as each method, type and output asks for it again.
    pub fn truth(&self) -> Truth {
        thread_local!(static LATEST: RefCell<Option<(Case, Truth)>> = const { RefCell::new(None) });
        let kept = LATEST.take().filter(|(case, _)| case == self);
        let latest = kept.unwrap_or_else(|| (self.clone(), self.by_definition()));
        let truth = latest.1.clone();
        LATEST.set(Some(latest));
        truth
    }

    fn by_definition(&self) -> Truth {
        let mut gates = [&self.key_bias, &self.log_decay]
            .map(|gate| Some(Array3::zeros(gate.as_ref()?.double.dim())));
        let [q, k, v, g] = &self.tensors;
        let mut lse = g.sum_axis(Axis(3));
        let [mut out, mut grad_q, mut grad_k, mut grad_v] =
            [g, q, k, v].map(|like| Array4::zeros(like.dim()));
        let ((batch, heads, nq, d), (_, key_heads, nk, _)) = (q.dim(), k.dim());
        let mut scores = ScoreSums::new(&self.scores);
        let kept = self.scores.kept([batch, heads, self.offset + nq, nk]);
        for (b, h) in (0..batch).flat_map(|b| (0..heads).map(move |h| (b, h))) {
            let kh = h / (heads / key_heads);
            let at = |side: usize, i: usize| {
                self.positions
                    .as_ref()
                    .map_or((i + self.offset * (1 - side)) as i64, |given| {
                        given[side][[b % given[side].nrows(), i]]
                    })
            };
            let turn_all =
                |rows: rope_grad::ndarray::ArrayView2<'_, f64>, side: usize, sign: i64| {
                    let mut turned = Array2::zeros((rows.nrows(), d));
                    turned
                        .outer_iter_mut()
                        .enumerate()
                        .for_each(|(i, mut row)| {
                            row.assign(&self.turned(rows.row(i), sign * at(side, i)))
                        });
                    turned
                };
            let (queries, keys) = (
                turn_all(q.slice(s![b, h, .., ..]), 0, 1),
                turn_all(k.slice(s![b, kh, .., ..]), 1, 1),
            );
            let (values, upstream) = (v.slice(s![b, kh, .., ..]), g.slice(s![b, h, .., ..]));
            let logits = (&queries * self.scale).dot(&keys.t());
            let mut weights = Array2::from_shape_fn((nq, nk), |(i, j)| {
                self.scores.capped(logits[[i, j]]) + self.scores.term([b, h, i, j])
            });
            let sink = self.scores.sink(h);
            let mut sink_shares = vec![0.0; nq];
            for (i, mut row) in weights.outer_iter_mut().enumerate() {
                let seen = self.seen(b, i);
                row += &self.gate_terms([b, h, heads], i);
                let top = (0..nk)
                    .filter(|&j| seen[j])
                    .map(|j| row[j])
                    .fold(sink.max(f64::MIN), f64::max);
                row.indexed_iter_mut()
                    .for_each(|(j, x)| *x = if seen[j] { (*x - top).exp() } else { 0.0 });
                let sum = row.sum() + (sink - top).exp();
                lse[[b, h, i]] = top + sum.ln();
                row /= sum.max(1.0);
                sink_shares[i] = (sink - top).exp() / sum.max(1.0);
            }
            let kept = self.kept(kept.as_ref(), [b, h]);
            let carrying = &weights * &kept;
            let (result, beta) = (carrying.dot(&values), upstream.dot(&values.t()) * kept);
            let grad_lse = |i: usize| self.grad_lse.as_ref().map_or(0.0, |all| all[[b, h, i]]);
            let rho: Vec<f64> = (0..nq)
                .map(|i| upstream.row(i).dot(&result.row(i)) - grad_lse(i))
                .collect();
            let gamma =
                Array2::from_shape_fn((nq, nk), |(i, j)| weights[[i, j]] * (beta[[i, j]] - rho[i]));
            self.add_gate_gradients([b, h, heads], &gamma, &mut gates);
            scores.add(
                [b, h],
                &gamma,
                (0..nq).map(|i| -sink_shares[i] * rho[i]).sum(),
            );
            let gamma = gamma * logits.mapv(|logit| self.scores.slope(logit)) * self.scale;
            out.slice_mut(s![b, h, .., ..]).assign(&result);
            grad_q
                .slice_mut(s![b, h, .., ..])
                .assign(&turn_all(gamma.dot(&keys).view(), 0, -1));
            grad_k
                .slice_mut(s![b, kh, .., ..])
                .scaled_add(1.0, &turn_all(gamma.t().dot(&queries).view(), 1, -1));
            grad_v
                .slice_mut(s![b, kh, .., ..])
                .scaled_add(1.0, &carrying.t().dot(&upstream));
        }
        let rows = [out, grad_q, grad_k, grad_v];
        Truth {
            rows,
            lse,
            gates,
            scores,
        }
    }

    pub fn run<T: Real>(
        &self,
        attention: &Attention,
    ) -> Result<([Array4<T>; 4], rope_grad::Report), rope_grad::Error> {
        let tensors = self.narrowed::<T>();
        let inputs = self.inputs(&tensors);
        let forward = attention.forward(&inputs)?;
        let gradients = match self.narrowed_grad_lse::<T>() {
            Some(h) => {
                judge_lse(&forward, &self.truth().lse);
                attention.backward_with_lse(&inputs, &forward, tensors[3].view(), Some(h.view()))
            }
            None => attention.backward(&inputs, &forward, tensors[3].view()),
        }?;
        assert_eq!(forward.report.plans, gradients.report.plans);
        self.judge_gates(&[&gradients]);
        Ok((
            [forward.out, gradients.q, gradients.k, gradients.v],
            gradients.report,
        ))
    }

    /// The size of one term of each result. A result far below it has cancelled to zero.
    fn term_sizes(&self) -> [f64; 4] {
        let [q, k, v, g] = self.tensors.each_ref().map(|tensor| largest(tensor).ln());
        let h = self.grad_lse.as_ref().map_or(0.0, largest).ln();
        let gamma = self.scale.abs().ln() + h.max(v + g);
        [v, gamma + k, gamma + q, g].map(f64::exp)
    }

    /// Runs the case, and judges it against the definition.
    #[track_caller]
    pub fn check<T: Real>(&self, attention: &Attention) -> rope_grad::Report {
        let (results, report) = self.run::<T>(attention).unwrap();
        self.judge(&results, &self.naive(), &report);
        report
    }

    /// Each output keeps its bound, and is close in relative terms too, however small it is.
    #[track_caller]
    pub fn judge<T: Real>(
        &self,
        results: &[Array4<T>],
        truth: &[Array4<f64>],
        report: &rope_grad::Report,
    ) {
        let delta = report
            .plans
            .iter()
            .map(|plan| plan.relative_error)
            .fold(0.0, f64::max);
        let subnormal = (T::min_positive_value() * T::epsilon()).widen();
        let named = NAMES.into_iter().zip(self.term_sizes());
        for ((got, want), (name, term)) in results.iter().zip(truth).zip(named) {
            let cancelled = largest(want) < 1e-14 * term;
            let size = if cancelled { term } else { largest(want) };
            let rounding = 500.0 * T::epsilon().widen() * size + subnormal;
            let error = distance(got, want);
            assert!(
                error <= report.error_bounds[name] + rounding,
                "{name} is off by {error:e}: {report:?}"
            );
            // The definition is computed in `f64`.
            let of_truth = 500.0 * f64::EPSILON * size;
            assert!(
                error <= report.total_bounds[name] + of_truth,
                "{name} is off by {error:e}: {report:?}"
            );
            assert!(
                error <= 30.0 * delta * size + rounding,
                "{name} is off by {error:e} of {size:e}"
            );
        }
    }
}

#[track_caller]
pub fn judge_lse<T: Real>(forward: &rope_grad::Forward<T>, truth: &Array3<f64>) {
    let got = forward.lse.as_ref().unwrap();
    assert_eq!(got.dim(), truth.dim());
    let finite = truth.iter().filter(|entry| entry.is_finite());
    let size = finite.fold(1.0, |size, entry| entry.abs().max(size));
    let allowed = forward.report.error_bounds["lse"] + 16.0 * T::epsilon().widen() * size;
    let allowed = allowed.min(forward.report.total_bounds["lse"] + 16.0 * f64::EPSILON * size);
    for (got, &want) in got.iter().zip(truth) {
        let got = got.widen();
        assert!(
            got == want || (got - want).abs() <= allowed,
            "lse is {got}, not {want}"
        );
    }
}

pub fn with_threads<R: Send>(threads: usize, work: impl FnOnce() -> R + Send) -> R {
    rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .build()
        .unwrap()
        .install(work)
}

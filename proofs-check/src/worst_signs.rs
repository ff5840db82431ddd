//! The bounds of `docs/error-bound.md` against the errors that they are made for: every weight is
//! off by the whole of `δ`, with the sign that does one entry of one output the most harm.
//!
//! Each bound holds. Those of the output, of values, keys and a bias are reached to within a factor
//! 1.3, those of queries and sinks to within 2.5, and that of the gates to within 11.

use std::collections::BTreeMap;

use ndarray::{Array1, Array2, ArrayView, Axis, Dimension, NewAxis, s};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::{Attention, Inputs, Method};

#[derive(Clone, Debug)]
struct Head {
    /// `q`, `k`, `v` and `g`.
    tensors: [Array2<f64>; 4],
    h: Array1<f64>,
    bias: Array1<f64>,
    decay: Option<f64>,
    sink: Option<f64>,
    scale: f64,
}

/// One query's probabilities and its `<g_i, v_j>`. The sink comes last.
struct Row {
    s: Array1<f64>,
    beta: Array1<f64>,
    h: f64,
}

impl Row {
    /// How far `result` can be moved, given the signs of its slopes in the weights.
    fn worst(
        &self,
        delta: f64,
        slopes: &Array1<f64>,
        result: impl Fn(&Array1<f64>) -> f64,
    ) -> [f64; 2] {
        [delta, -delta].map(|delta| {
            let mut factors = slopes.mapv(|slope| 1.0 + delta * slope.signum());
            factors[self.s.len() - 1] = 1.0;
            let weights = &self.s * factors;
            result(&(&weights / weights.sum())) - result(&self.s)
        })
    }

    /// For `Σ_j s_j x_j`.
    fn mean(&self, delta: f64, x: &Array1<f64>) -> [f64; 2] {
        self.worst(delta, &(x - self.s.dot(x)), |s| s.dot(x))
    }

    /// For `Σ_j γ_j x_j`.
    fn gamma(&self, delta: f64, x: &Array1<f64>) -> [f64; 2] {
        let result = |s: &Array1<f64>| (s * (&self.beta - s.dot(&self.beta) + self.h)).dot(x);
        let centred = &self.beta - self.s.dot(&self.beta);
        let slopes = (&centred + self.h) * x - result(&self.s) - &centred * self.s.dot(x);
        self.worst(delta, &slopes, result)
    }
}

fn lifted<D: Dimension>(
    view: ArrayView<'_, f64, D>,
) -> ArrayView<'_, f64, <D::Larger as Dimension>::Larger> {
    view.insert_axis(Axis(0)).insert_axis(Axis(0))
}

/// Rows are moved each on its own, so their errors add up, in either direction.
fn added(errors: impl Iterator<Item = [f64; 2]>) -> f64 {
    let sums = errors.fold([0.0; 2], |[low, high], [a, b]| {
        [low + a.min(b), high + a.max(b)]
    });
    sums[1].max(-sums[0])
}

impl Head {
    fn row(&self, i: usize) -> Row {
        let [q, k, v, g] = &self.tensors;
        let n = k.nrows();
        let logit = |j: usize| match self.decay {
            _ if j == n => self.sink.unwrap_or(f64::NEG_INFINITY),
            Some(_) if j > i => f64::NEG_INFINITY,
            decay => {
                self.scale * q.row(i).dot(&k.row(j))
                    + self.bias[j]
                    + decay.map_or(0.0, |gate| gate * (i - j) as f64)
            }
        };
        let weights = Array1::from_shape_fn(n + 1, |j| logit(j).exp());
        Row {
            s: &weights / weights.sum(),
            beta: v.dot(&g.row(i)).into_iter().chain([0.0]).collect(),
            h: self.h[i],
        }
    }

    /// The worst error that was found in channel 0 of each output, over its bound.
    fn shares(&self, tolerance: f64) -> BTreeMap<&'static str, f64> {
        let [q, k, v, g] = self.tensors.each_ref().map(|tensor| lifted(tensor.view()));
        let [decay, sink] =
            [self.decay, self.sink].map(|given| given.map(|x| Array1::from_elem(self.h.len(), x)));
        let inputs = Inputs::new(q, k, v)
            .key_bias(lifted(self.bias.view()))
            .log_decay(
                decay
                    .as_ref()
                    .map(|all| all.slice(s![NewAxis, NewAxis, ..])),
            )
            .sinks(sink.as_ref().map(|all| all.slice(s![..1])));
        let attention = Attention::new()
            .scale(self.scale)
            .causal(self.decay.is_some())
            .tolerance(tolerance)
            .method(Method::Polynomial);
        let h = Some(lifted(self.h.view()));
        let report = attention
            .forward_backward_with_lse(&inputs, g, h)
            .unwrap()
            .1
            .report;
        // What is set aside for the sphere is not the weights' alone.
        let delta = report.plans[0].relative_error - 1e-6;

        let [q, k, v, g] = self.tensors.each_ref().map(|tensor| tensor.column(0));
        let n = k.len();
        let rows: Vec<_> = (0..n).map(|i| self.row(i)).collect();
        let [k, v] =
            [k, v].map(|column| column.iter().copied().chain([0.0]).collect::<Array1<_>>());
        let marked = |is_marked: &dyn Fn(usize) -> bool| {
            Array1::from_shape_fn(n + 1, |j| f64::from(is_marked(j)))
        };
        let by_row = |error: &dyn Fn(&Row) -> [f64; 2]| {
            rows.iter()
                .flat_map(error)
                .fold(0.0, |top, x| x.abs().max(top))
        };
        let by_key = |error: &dyn Fn(usize, &Array1<f64>) -> [f64; 2]| {
            let of = |key: usize| {
                let one = marked(&|j| j == key);
                added((0..n).map(|i| error(i, &one)))
            };
            [0, 1, n / 2].map(of).into_iter().fold(0.0, f64::max)
        };
        let [early, last] = [marked(&|j| j < n / 2), marked(&|j| j == n)];
        let errors = [
            ("out", by_row(&|row| row.mean(delta, &v))),
            ("grad_q", self.scale * by_row(&|row| row.gamma(delta, &k))),
            (
                "grad_k",
                self.scale * by_key(&|i, one| rows[i].gamma(delta, one).map(|x| x * q[i])),
            ),
            (
                "grad_v",
                by_key(&|i, one| rows[i].mean(delta, one).map(|x| x * g[i])),
            ),
            ("grad_key_bias", by_key(&|i, one| rows[i].gamma(delta, one))),
            (
                "grad_log_decay",
                added(rows[n / 2..].iter().map(|row| row.gamma(delta, &early))),
            ),
            (
                "grad_sinks",
                added(rows.iter().map(|row| row.gamma(delta, &last))),
            ),
        ];
        let share = |(name, error)| Some((name, error / report.error_bounds.get(name)?));
        errors.into_iter().filter_map(share).collect()
    }

    /// Queries and keys that are `focus` along one axis, besides noise; values around `offset`.
    fn random(n: usize, scale: f64, focus: f64, offset: f64, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let [mut q, mut k, v, g, rest] =
            [(); 5].map(|()| Array2::from_shape_simple_fn((n, 4), || rng.random_range(-1.0..1.0)));
        for mut row in q.outer_iter_mut().chain(k.outer_iter_mut()) {
            row[0] += focus;
            row /= f64::sqrt(row.dot(&row));
        }
        Self {
            tensors: [q, k, v + offset, g],
            h: rest.column(0).to_owned() * rng.random_range(0.0..2.0),
            bias: rest.column(1).to_owned() * rng.random_range(0.0..6.0),
            decay: rng.random_bool(0.7).then(|| -rng.random::<f64>().powi(8)),
            sink: rng.random_bool(0.3).then(|| rng.random_range(0.0..9.0)),
            scale,
        }
    }

    /// All queries and all `g` are alike, and logits small. Keys and values are ±1 by these rules.
    fn aligned(key: impl Fn(usize) -> bool, value: impl Fn(usize) -> bool) -> Self {
        let n = 400;
        let signs = |rule: &dyn Fn(usize) -> bool| {
            Array2::from_shape_fn((n, 1), |(j, _)| if rule(j) { 1.0 } else { -1.0 })
        };
        Self {
            tensors: [
                signs(&|_| true),
                signs(&key),
                signs(&value),
                signs(&|_| true),
            ],
            h: Array1::zeros(n),
            bias: Array1::zeros(n),
            decay: None,
            sink: None,
            scale: 0.05,
        }
    }
}

proptest! {
    #![proptest_config(crate::support::config(32))]

    #[test]
    fn every_bound_holds(
        n in prop_oneof![2..9_usize, 300..700_usize], scale in 0.1..8.0, focus in prop_oneof![Just(0.0), 0.0..9.0],
        offset in prop_oneof![Just(0.0), Just(100.0)], tolerance in prop_oneof![Just(1e-3), 0.01..0.6], seed: u64,
    ) {
        let shares = Head::random(n, scale, focus, offset, seed).shares(tolerance);
        prop_assert!(shares.values().all(|&share| share <= 1.0), "{shares:?}");
    }
}

#[test]
fn every_bound_is_nearly_reached() {
    let balanced = || Head::aligned(|j| j % 2 == 0, |j| j % 4 < 2);
    let heads = [
        balanced(),
        Head::aligned(|j| j % 2 == 0, |j| j == 0),
        Head {
            decay: Some(0.0),
            ..balanced()
        },
        Head {
            sink: Some(0.0),
            ..Head::aligned(|j| j % 2 == 0, |_| true)
        },
        Head {
            sink: Some(0.0),
            ..balanced()
        },
    ];
    let mut reached = BTreeMap::<_, f64>::new();
    for (name, share) in heads.iter().flat_map(|head| head.shares(0.01)) {
        let best = reached.entry(name).or_default();
        *best = best.max(share);
    }
    let factor = |name: &str| match name {
        "grad_q" | "grad_sinks" => 2.5,
        "grad_log_decay" => 11.0,
        _ => 1.3,
    };
    let is_near = |(name, share): (&&str, &f64)| (1.0 / factor(name)..=1.0).contains(share);
    assert!(
        reached.len() == 7 && reached.iter().all(is_near),
        "{reached:?}"
    );
}

//! A head whose tokens repeat, so that its truth in 320 bits is cheap at any length.

use std::collections::BTreeMap;

use ndarray::{Array1, Array2, Array3, Array4, ArrayD, Axis, NewAxis, s};
use rope_grad::paper::dense::Number;
use rope_grad::{Attention, Inputs, Layout, Mask, Real, Report, Rope};

use crate::support::big::{Big, big};

/// A run of equal queries or keys, which also share their position.
#[derive(Clone, Debug)]
pub struct Run {
    pub length: usize,
    pub point: Vec<f64>,
    /// The value of a key, or `g` of a query.
    pub payload: Vec<f64>,
    /// The bias of a key, or `h` of a query.
    pub scalar: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Instance {
    pub queries: Vec<Run>,
    pub keys: Vec<Run>,
    pub scale: f64,
    pub has_bias: bool,
    /// The biases come as a dense mask.
    pub is_masked: bool,
    /// One gate for all slots. It makes the head causal, and needs runs of length 1.
    pub decay: Option<f64>,
    pub sink: Option<f64>,
    pub cap: Option<f64>,
    /// The first two channels turn by this many radians for each run.
    pub steps: Option<i64>,
    pub forward_only: bool,
}

pub fn run(length: usize, point: &[f64], payload: &[f64], scalar: f64) -> Run {
    Run {
        length,
        point: point.to_vec(),
        payload: payload.to_vec(),
        scalar,
    }
}

/// The number of each token's run.
fn numbers(runs: &[Run]) -> Vec<usize> {
    (runs.iter().enumerate())
        .flat_map(|(number, run)| std::iter::repeat_n(number, run.length))
        .collect()
}

fn dot(a: &[Big], b: &[Big]) -> Big {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn add_scaled(sums: &mut [Big], gain: &Big, terms: &[Big]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum = &*sum + &(gain * term);
    }
}

type Named<T> = Vec<(&'static str, Array2<T>)>;
/// One row of each output for each run.
type Truth = BTreeMap<&'static str, Vec<Vec<Big>>>;

impl Instance {
    fn turned(&self, mut row: Vec<Big>, run: i64) -> Vec<Big> {
        if let Some(steps) = self.steps {
            let angle = big((steps * run) as f64).0;
            let [sin, cos] = [angle.clone().sin(), angle.cos()].map(Big);
            (row[0], row[1]) = (
                &row[0] * &cos - &row[1] * &sin,
                &row[0] * &sin + &row[1] * &cos,
            );
        }
        row
    }

    fn truth<T: Real>(&self) -> Truth {
        let exact = |x: f64| big(T::narrow(x).widen());
        let all = |row: &[f64]| row.iter().copied().map(exact).collect::<Vec<_>>();
        let points = |runs: &[Run]| {
            (runs.iter().zip(0..))
                .map(|(run, at)| self.turned(all(&run.point), at))
                .collect::<Vec<_>>()
        };
        let [queries, keys] = [points(&self.queries), points(&self.keys)];
        let values: Vec<_> = self.keys.iter().map(|run| all(&run.payload)).collect();
        let zeros = |rows: usize, width: usize| vec![vec![big(0.0); width]; rows];
        let [mut out, mut grad_v] =
            [queries.len(), keys.len()].map(|rows| zeros(rows, values[0].len()));
        let [mut grad_q, mut grad_k] =
            [queries.len(), keys.len()].map(|rows| zeros(rows, keys[0].len()));
        let [mut lse, mut grad_bias, mut grad_decay, mut grad_sink] =
            [queries.len(), keys.len(), keys.len(), 1].map(|rows| zeros(rows, 1));
        let shift = exact(self.sink.unwrap_or(0.0));
        let length = |run: &Run| big(run.length as f64);
        for (i, (query, own)) in queries.iter().zip(&self.queries).enumerate() {
            let seen = self.decay.map_or(keys.len(), |_| i + 1);
            let weigh = |j: usize| {
                let mut logit = dot(query, &keys[j]) * big(self.scale);
                let mut slope = big(self.scale);
                if let Some(cap) = self.cap {
                    let tanh = Big((logit / big(cap)).0.tanh());
                    slope = slope * (big(1.0) - &tanh * &tanh);
                    logit = tanh * big(cap);
                }
                let bias = if self.has_bias {
                    self.keys[j].scalar
                } else {
                    0.0
                };
                let decay = exact(self.decay.unwrap_or(0.0)) * big(i as f64 - j as f64);
                ((logit + exact(bias) + decay - shift.clone()).exp(), slope)
            };
            let weights: Vec<_> = (0..seen).map(weigh).collect();
            let of_sink = big(f64::from(self.sink.is_some()));
            let of_keys: Big = (weights.iter().zip(&self.keys))
                .map(|((weight, _), run)| weight * &length(run))
                .sum();
            let sum = &of_keys + &of_sink;
            for (j, (weight, _)) in weights.iter().enumerate() {
                add_scaled(
                    &mut out[i],
                    &(weight / &sum * length(&self.keys[j])),
                    &values[j],
                );
            }
            lse[i][0] = Big(sum.0.clone().ln()) + shift.clone();
            let g = all(&own.payload);
            let rest = exact(own.scalar) - dot(&g, &out[i]);
            add_scaled(
                &mut grad_sink[0],
                &(&of_sink / &sum * length(own)),
                std::slice::from_ref(&rest),
            );
            for (j, (weight, slope)) in weights.iter().enumerate() {
                let gamma = weight / &sum * (&dot(&g, &values[j]) + &rest);
                add_scaled(
                    &mut grad_q[i],
                    &(&gamma * slope * length(&self.keys[j])),
                    &keys[j],
                );
                add_scaled(&mut grad_k[j], &(&gamma * slope * length(own)), query);
                add_scaled(&mut grad_v[j], &(weight / &sum * length(own)), &g);
                add_scaled(&mut grad_bias[j], &gamma, &[length(own)]);
                for gate in grad_decay.iter_mut().take(i + 1).skip(j + 1) {
                    gate[0] = &gate[0] + &gamma;
                }
            }
        }
        let back = |rows: Vec<Vec<Big>>| {
            (rows.into_iter().zip(0_i64..))
                .map(|(row, at)| self.turned(row, -at))
                .collect()
        };
        BTreeMap::from([
            ("out", out),
            ("lse", lse),
            ("grad_q", back(grad_q)),
            ("grad_k", back(grad_k)),
            ("grad_v", grad_v),
            ("grad_key_bias", grad_bias),
            ("grad_log_decay", grad_decay),
            ("grad_sinks", grad_sink),
        ])
    }

    /// The results by name, as `[tokens, width]`.
    fn compute<T: Real>(&self, attention: Attention) -> Option<(Named<T>, Report)> {
        let table = |runs: &[Run], row: fn(&Run) -> &[f64]| {
            let numbers = numbers(runs);
            Array4::from_shape_fn((1, 1, numbers.len(), row(&runs[0]).len()), |at| {
                T::narrow(row(&runs[numbers[at.2]])[at.3])
            })
        };
        let sides = [&self.queries[..], &self.keys];
        let [q, k] = sides.map(|runs| table(runs, |run| &run.point));
        let [g, v] = sides.map(|runs| table(runs, |run| &run.payload));
        let [h, bias] = sides
            .map(|runs| table(runs, |run| std::slice::from_ref(&run.scalar)).remove_axis(Axis(3)));
        let positions = sides.map(|runs| {
            Array1::from(numbers(runs)).mapv(|run| run as i64 * self.steps.unwrap_or(0))
        });
        let decay = self
            .decay
            .map(|gate| Array3::from_elem(bias.dim(), T::narrow(gate)));
        let sink = self.sink.map(|sink| Array1::from_elem(1, T::narrow(sink)));
        let mask = (self.has_bias && self.is_masked)
            .then(|| Array4::from_shape_fn((1, 1, h.len(), bias.len()), |at| bias[[0, 0, at.3]]));
        let inputs = Inputs::new(q.view(), k.view(), v.view())
            .query_positions(positions[0].slice(s![NewAxis, ..]))
            .key_positions(positions[1].slice(s![NewAxis, ..]))
            .key_bias((self.has_bias && !self.is_masked).then(|| bias.view()))
            .attn_mask(mask.as_ref().map(|mask| Mask::Additive(mask.view())))
            .log_decay(decay.as_ref().map(|all| all.view()))
            .sinks(sink.as_ref().map(|all| all.view()));
        let attention = attention
            .rope(
                self.steps
                    .map(|_| Rope::new(2, 10.0, Layout::Half).unwrap()),
            )
            .scale(self.scale)
            .causal(self.decay.is_some())
            .softcap(self.cap)
            .forward_only(self.forward_only)
            .return_lse(true);
        let forward = match attention.forward(&inputs) {
            Err(rope_grad::Error::OutOfReach(_)) => return None,
            other => other.unwrap(),
        };
        let mut results = vec![
            ("out", Some(forward.out.clone().into_dyn())),
            ("lse", forward.lse.clone().map(Array3::into_dyn)),
        ];
        let mut report = forward.report.clone();
        if !self.forward_only {
            let gradients = attention
                .backward_with_lse(&inputs, &forward, g.view(), Some(h.view()))
                .unwrap();
            results.extend([
                ("grad_q", Some(gradients.q.into_dyn())),
                ("grad_k", Some(gradients.k.into_dyn())),
                ("grad_v", Some(gradients.v.into_dyn())),
                ("grad_key_bias", gradients.key_bias.map(Array3::into_dyn)),
                ("grad_log_decay", gradients.log_decay.map(Array3::into_dyn)),
                ("grad_sinks", gradients.sinks.map(Array1::into_dyn)),
            ]);
            report = gradients.report;
            report.total_bounds.extend(forward.report.total_bounds);
        }
        let by_token = |array: ArrayD<T>| {
            let tokens = array.shape().get(2).copied().unwrap_or(1);
            let width = array.len() / tokens;
            array.into_shape_with_order((tokens, width)).unwrap()
        };
        let results = results
            .into_iter()
            .filter_map(|(name, array)| Some((name, by_token(array?))));
        Some((results.collect(), report))
    }

    /// Each output's largest error over its total bound, unless a forced method is out of reach.
    pub fn ratios<T: Real>(
        &self,
        attention: Attention,
    ) -> Option<(BTreeMap<&'static str, f64>, Report)> {
        let (results, report) = self.compute::<T>(attention)?;
        let truth = self.truth::<T>();
        let ratio = |(name, got): (&'static str, Array2<T>)| {
            let runs = match name {
                "grad_sinks" => vec![0],
                "out" | "lse" | "grad_q" => numbers(&self.queries),
                _ => numbers(&self.keys),
            };
            // The truth as a sum of two numbers, so that the difference is exact enough in `f64`.
            let split = |x: &Big| [x.0.to_f64(), (x - &big(x.0.to_f64())).0.to_f64()];
            let want: Vec<Vec<_>> = truth[name]
                .iter()
                .map(|row| row.iter().map(split).collect())
                .collect();
            let errors = got.indexed_iter().map(|((token, channel), got)| {
                let [high, low] = want[runs[token]][channel];
                ((got.widen() - high) - low).abs()
            });
            let error = errors.max_by(f64::total_cmp).unwrap();
            (
                name,
                if error == 0.0 {
                    0.0
                } else {
                    error / report.total_bounds[name]
                },
            )
        };
        Some((results.into_iter().map(ratio).collect(), report))
    }
}

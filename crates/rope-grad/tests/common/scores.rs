//! A soft cap, a dense mask, sinks and dropout, written as in their definition.

use rope_grad::ndarray::{Array, Array1, Array2, Array4, Dimension, Ix1, Ix4, s};
use rope_grad::{Attention, Gradients, Inputs, Mask, Real};

use super::gates::Gate;
use super::{Case, distance, largest};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scores {
    pub softcap: Option<f64>,
    pub sinks: Option<Gate<Ix1>>,
    /// At most one of these two.
    pub flags: Option<Array4<bool>>,
    pub terms: Option<Gate<Ix4>>,
    pub trains_mask: bool,
    pub dropout_p: f64,
    pub seed: u64,
}

fn wrapped(index: [usize; 4], shape: &[usize]) -> [usize; 4] {
    std::array::from_fn(|axis| index[axis] % shape[axis])
}

impl Scores {
    pub(super) fn mask<T: Real>(&self) -> Option<Mask<'_, T>> {
        let additive = if self.trains_mask {
            Mask::Trained
        } else {
            Mask::Additive
        };
        let flags = self.flags.as_ref().map(|flags| Mask::Boolean(flags.view()));
        flags.or(self.terms.as_ref().map(|terms| additive(terms.view())))
    }

    pub(super) fn capped(&self, logit: f64) -> f64 {
        self.softcap.map_or(logit, |cap| cap * (logit / cap).tanh())
    }

    pub(super) fn slope(&self, logit: f64) -> f64 {
        self.softcap
            .map_or(1.0, |cap| (logit / cap).cosh().powi(-2))
    }

    pub(super) fn term(&self, pair: [usize; 4]) -> f64 {
        match (&self.flags, &self.terms) {
            (Some(flags), _) if !flags[wrapped(pair, flags.shape())] => f64::NEG_INFINITY,
            (_, Some(terms)) => terms.double[wrapped(pair, terms.double.shape())],
            _ => 0.0,
        }
    }

    pub(super) fn sink(&self, head: usize) -> f64 {
        (self.sinks.as_ref()).map_or(f64::NEG_INFINITY, |all| all.double[head % all.double.len()])
    }

    /// The factor on each weight, as a call with no other option and no grouped heads reveals it.
    pub fn kept(&self, [batch, heads, slots, keys]: [usize; 4]) -> Option<Array4<f64>> {
        (self.dropout_p > 0.0 && keys > 0).then(|| {
            let [q, k] = [slots, keys].map(|length| Array4::zeros((batch, heads, length, 1)));
            let identity = Array2::<f32>::eye(keys);
            let v = identity.broadcast((batch, heads, keys, keys)).unwrap();
            let dropping = Attention::new().dropout_p(self.dropout_p, self.seed);
            let out = dropping
                .forward(&Inputs::new(q.view(), k.view(), v))
                .unwrap()
                .out;
            out.mapv(|weight| {
                if weight > 0.0 {
                    1.0 / (1.0 - self.dropout_p)
                } else {
                    0.0
                }
            })
        })
    }
}

/// The gradients of sinks and of a mask.
#[derive(Clone)]
pub struct ScoreSums {
    pub sinks: Option<Array1<f64>>,
    pub mask: Option<Array4<f64>>,
}

impl ScoreSums {
    pub(super) fn new(scores: &Scores) -> Self {
        let trained = scores.terms.as_ref().filter(|_| scores.trains_mask);
        Self {
            sinks: (scores.sinks.as_ref()).map(|sinks| Array::zeros(sinks.double.dim())),
            mask: trained.map(|terms| Array::zeros(terms.double.dim())),
        }
    }

    pub(super) fn add(&mut self, [b, h]: [usize; 2], gamma: &Array2<f64>, of_sink: f64) {
        if let Some(sums) = &mut self.sinks {
            let place = h % sums.len();
            sums[place] += of_sink;
        }
        if let Some(sums) = &mut self.mask {
            for ((i, j), term) in gamma.indexed_iter() {
                let place = wrapped([b, h, i, j], sums.shape());
                sums[place] += term;
            }
        }
    }
}

impl Case {
    /// The factors of dropout in one head.
    pub(super) fn kept(&self, all: Option<&Array4<f64>>, [b, h]: [usize; 2]) -> Array2<f64> {
        match all {
            Some(all) => all.slice(s![b, h, self.offset.., ..]).to_owned(),
            None => Array2::ones((self.tensors[0].dim().2, self.tensors[1].dim().2)),
        }
    }

    /// Judges the sum of those gradients over the parts of a sequence.
    #[track_caller]
    pub(super) fn judge_scores<T: Real>(&self, parts: &[&Gradients<T>]) {
        if self.scores.sinks.is_some() || self.scores.terms.is_some() {
            let ScoreSums { sinks, mask } = self.truth().scores;
            self.judge_sum("grad_sinks", parts, |part| &part.sinks, sinks);
            self.judge_sum("grad_attn_mask", parts, |part| &part.attn_mask, mask);
        }
    }

    #[track_caller]
    fn judge_sum<T: Real, D: Dimension>(
        &self,
        name: &str,
        parts: &[&Gradients<T>],
        own: impl Fn(&Gradients<T>) -> &Option<Array<T, D>>,
        want: Option<Array<f64, D>>,
    ) {
        let Some(want) = want else {
            return assert!(parts.iter().all(|part| own(part).is_none()));
        };
        let mut got = Array::zeros(want.raw_dim());
        for part in parts {
            got.scaled_add(1.0, &own(part).as_ref().unwrap().mapv(T::widen));
        }
        let bound: f64 = parts
            .iter()
            .map(|part| part.report.error_bounds[name])
            .sum();
        let terms = (self.tensors[3].len() / want.len().max(1)).max(1) as f64;
        let rounding = 500.0 * T::epsilon().widen() * (largest(&want) + terms.sqrt());
        let error = distance::<f64, D>(&got, &want);
        let total: f64 = parts
            .iter()
            .map(|part| part.report.total_bounds[name])
            .sum();
        let of_truth = rounding * f64::EPSILON / T::epsilon().widen();
        assert!(
            error <= total + of_truth,
            "{name} is off by {error:e}, past {total:e}"
        );
        assert!(
            error <= bound + rounding,
            "{name} is off by {error:e}, past {bound:e}"
        );
        assert!(
            error <= 0.01 * (largest(&want) + 1.0),
            "{name} is off by {error:e}"
        );
    }
}

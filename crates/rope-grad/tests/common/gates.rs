//! A key bias and a decay, written as in their definition.

use std::any::Any;
use std::ops::Range;

use rope_grad::ndarray::{Array, Array1, Array2, Array3, ArrayView, Dimension, Ix3, s};
use rope_grad::{Gradients, Real};

use super::{Case, distance, largest};

pub const GATE_NAMES: [&str; 2] = ["grad_key_bias", "grad_log_decay"];

/// Numbers that `f32` holds exactly, in both types.
#[derive(Clone, Debug, PartialEq)]
pub struct Gate<D: Dimension = Ix3> {
    single: Array<f32, D>,
    pub double: Array<f64, D>,
}

impl<D: Dimension + 'static> Gate<D> {
    pub fn new(entries: Array<f64, D>) -> Self {
        let single = entries.mapv(|entry| entry as f32);
        let double = single.mapv(f64::from);
        Self { single, double }
    }

    pub fn view<T: Real>(&self) -> ArrayView<'_, T, D> {
        let both: [&dyn Any; 2] = [&self.single, &self.double];
        let found = both
            .into_iter()
            .find_map(<dyn Any>::downcast_ref::<Array<T, D>>);
        found.unwrap().view()
    }
}

impl Gate {
    pub fn is_shared(&self) -> bool {
        self.double.dim().2 == 1
    }

    pub fn piece(&self, tokens: Range<usize>) -> Self {
        let tokens = if self.is_shared() { 0..1 } else { tokens };
        Self::new(self.double.slice(s![.., .., tokens]).to_owned())
    }

    /// The entry for query head `h` of `heads`.
    fn index(&self, [b, h, heads]: [usize; 3], token: usize) -> [usize; 3] {
        let (batch, own_heads, tokens) = self.double.dim();
        [b % batch, h * own_heads / heads, token % tokens]
    }
}

impl Case {
    /// What the gates add to the logits of query `i`.
    pub(super) fn gate_terms(&self, head: [usize; 3], i: usize) -> Array1<f64> {
        let mut terms = Array1::zeros(self.tensors[1].dim().2);
        if let Some(decay) = &self.log_decay {
            for j in (0..self.offset + i).rev() {
                terms[j] = terms[j + 1] + decay.double[decay.index(head, j + 1)];
            }
        }
        if let Some(bias) = &self.key_bias {
            (terms.indexed_iter_mut())
                .for_each(|(j, term)| *term += bias.double[bias.index(head, j)]);
        }
        terms
    }

    /// Hands each `γ_ij` of one head to the gates that its logit has.
    pub(super) fn add_gate_gradients(
        &self,
        head: [usize; 3],
        gamma: &Array2<f64>,
        sums: &mut [Option<Array3<f64>>; 2],
    ) {
        for (i, row) in gamma.outer_iter().enumerate() {
            let mut before = 0.0;
            for (j, &entry) in row.iter().enumerate() {
                if let (Some(bias), Some(sums)) = (&self.key_bias, &mut sums[0]) {
                    sums[bias.index(head, j)] += entry;
                }
                if let (Some(decay), Some(sums), true) =
                    (&self.log_decay, &mut sums[1], j <= self.offset + i)
                {
                    sums[decay.index(head, j)] += before;
                }
                before += entry;
            }
        }
    }

    /// Judges the gates' gradients from each of the consecutive parts of a sequence.
    #[track_caller]
    pub fn judge_gates<T: Real>(&self, parts: &[&Gradients<T>]) {
        self.judge_scores(parts);
        if self.key_bias.is_none() && self.log_decay.is_none() {
            return;
        }
        let truth = self.truth().gates;
        for (which, gate) in [&self.key_bias, &self.log_decay].into_iter().enumerate() {
            let own = |part: &Gradients<T>| {
                [&part.key_bias, &part.log_decay][which]
                    .as_ref()
                    .map(|all| all.mapv(T::widen))
            };
            let (Some(gate), Some(want)) = (gate, &truth[which]) else {
                assert!(parts.iter().all(|part| own(part).is_none()));
                continue;
            };
            let name = GATE_NAMES[which];
            let mut got = Array3::zeros(want.dim());
            let mut start = 0;
            let mut bounds = [0.0_f64; 2];
            for part in parts {
                let terms = own(part).unwrap();
                got.slice_mut(s![.., .., start..start + terms.dim().2])
                    .scaled_add(1.0, &terms);
                for (bound, own) in bounds
                    .iter_mut()
                    .zip([&part.report.error_bounds, &part.report.total_bounds])
                {
                    *bound = if gate.is_shared() {
                        *bound + own[name]
                    } else {
                        bound.max(own[name])
                    };
                }
                start += if gate.is_shared() { 0 } else { terms.dim().2 };
            }
            // Each of the summed terms has the rounding of a sum over up to `keys` others.
            let (batch, heads, queries, _) = self.tensors[0].dim();
            let keys = self.tensors[1].dim().2;
            let terms = (batch * heads * keys) as f64 / want.len().max(1) as f64;
            let walk = (queries.max(1) as f64).sqrt()
                * if gate.is_shared() {
                    terms
                } else {
                    terms.sqrt()
                };
            let rounding = T::epsilon().widen() * (500.0 * largest(want) + 100.0 * walk);
            let plans = parts.iter().flat_map(|part| &part.report.plans);
            let delta = plans.map(|plan| plan.relative_error).fold(0.0, f64::max);
            let error = distance(&got, want);
            let [bound, total] = bounds;
            let of_truth = rounding * f64::EPSILON / T::epsilon().widen();
            assert!(
                error <= total + of_truth,
                "{name} is off by {error:e}, past {total:e}"
            );
            assert!(
                error <= bound + rounding,
                "{name} is off by {error:e}, past {bound:e} + {rounding:e}"
            );
            let size = largest(want).max(terms.sqrt());
            assert!(
                error <= 30.0 * delta * size + rounding,
                "{name} is off by {error:e} of {size:e}"
            );
        }
    }
}

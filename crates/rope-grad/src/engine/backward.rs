//! The backward pass. With `g = grad_out`, `h = grad_lse` and `γ_ij = s_ij (<g_i, v_j − out_i> + h_i)`:
//!
//! ```text
//! grad_q = scale · Rᵀ(γ k_rot)      grad_k = scale · Rᵀ(γᵀ q_rot)      grad_v = sᵀ g
//! ```
//!
//! and `grad_key_bias = γᵀ 1`.

use ndarray::{Array, Dimension, Ix4};

use super::arithmetic::all_finite;
use super::call::Call;
use super::decay_gradient::Memory;
use super::head::{HeadPlan, Parts};
use super::head_backward::{HeadResult, NAMES, Pass};
use super::reduction::{self, Reduced};
use super::upstream::Upstream;
use crate::memory::{Reserved, entries_of};
use crate::{Error, Gradients, Inputs, Real, Report};

/// The memory for [`Gradients`], for inputs whose shapes are checked.
pub(crate) struct GradientSpace<T>([Reserved<T, Ix4>; 3]);

impl<T: Real> GradientSpace<T> {
    pub(crate) fn new(inputs: &Inputs<'_, T>) -> Result<Self, Error> {
        let copied = |(batch, heads, keys, width)| (batch, heads * inputs.copies(), keys, width);
        Ok(Self([
            Reserved::new("grad_q", inputs.q.dim())?,
            Reserved::new("grad_k", copied(inputs.k.dim()))?,
            Reserved::new("grad_v", copied(inputs.v.dim()))?,
        ]))
    }
}

impl<T: Real> Call<'_, T> {
    pub(crate) fn backward(
        &self,
        plans: &[HeadPlan],
        parts: Parts<'_>,
        upstream: &Upstream<'_, T>,
        space: GradientSpace<T>,
    ) -> Result<Gradients<T>, Error> {
        let [mut q, mut k, mut v] = space.0.map(Reserved::zeros);
        let [for_q, for_k, for_v] = [&mut q, &mut k, &mut v].map(|all| self.split(entries_of(all)));
        let outputs = for_q.zip(for_k).zip(for_v).map(|((q, k), v)| [q, k, v]);
        let heads = self.each_planned_head(plans, outputs, |head, mut outputs, context| {
            let parts = parts(head.index);
            let plan = &plans[head.index];
            let memory = (head.gates.filter(|_| self.inputs.log_decay.is_some()))
                .map(|gates| Memory::new(head, gates, plan, self.options.query_offset));
            let pass = Pass::new(
                head,
                plan,
                &parts,
                upstream.of(head),
                memory.transpose()?,
                context,
            );
            let first_slot = self.options.query_offset;
            let result =
                pass.and_then(|pass| pass.run(&mut outputs, self.rotation_gain(), first_slot));
            match result {
                Err(Error::Overflow(_)) if self.options.loss_scaling => {
                    outputs.iter_mut().for_each(|output| output.fill(T::nan()));
                    let keys = head.gates.map_or(0, |_| head.key_tokens());
                    Ok(HeadResult {
                        bounds: [f64::INFINITY; 5],
                        gates: [vec![f64::NAN; keys], vec![f64::NAN; keys]],
                    })
                }
                result => result,
            }
        })?;
        let mut results = Results {
            report: self.report(plans),
            heads: &heads,
            loss_scaling: self.options.loss_scaling,
        };
        let mut of_gate = |which: usize| {
            let Some(gate) = self.inputs.gates()[which].1 else {
                return Ok(None);
            };
            let lines = heads.iter().map(|head| &head.gates[which][..]);
            let reduced = reduction::of_gate(NAMES[3 + which], gate, self.heads, lines)?;
            results.enter(3 + which, reduced).map(Some)
        };
        Ok(Gradients {
            key_bias: of_gate(0)?,
            log_decay: of_gate(1)?,
            q: results.enter(
                0,
                Reduced {
                    sums: q,
                    terms: 1.0,
                },
            )?,
            k: results.enter(1, reduction::of_copies(NAMES[1], k, self.heads)?)?,
            v: results.enter(2, reduction::of_copies(NAMES[2], v, self.heads)?)?,
            report: results.report,
        })
    }

    /// The operator norm of the rotation.
    fn rotation_gain(&self) -> f64 {
        (self.rotation.as_ref()).map_or(1.0, |rotation| rotation.rope.attention_factor().max(1.0))
    }
}

struct Results<'a> {
    report: Report,
    heads: &'a [HeadResult],
    loss_scaling: bool,
}

impl Results<'_> {
    /// Gives gradient number `output` its bound. Heads have checked their own rows, but not sums of them.
    fn enter<T: Real, D: Dimension>(
        &mut self,
        output: usize,
        Reduced { mut sums, terms }: Reduced<Array<T, D>>,
    ) -> Result<Array<T, D>, Error> {
        let bounds = self.heads.iter().map(|head| head.bounds[output]);
        let mut bound = terms.max(1.0) * bounds.fold(0.0, f64::max);
        if (output >= 3 || terms > 1.0) && !all_finite(entries_of(&mut sums)) {
            self.loss_scaling
                .then_some(())
                .ok_or(Error::Overflow(NAMES[output]))?;
            bound = f64::INFINITY;
        }
        self.report.error_bounds.insert(NAMES[output], bound);
        Ok(sums)
    }
}

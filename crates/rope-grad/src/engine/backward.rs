//! The backward pass. With `g = grad_out`, `h = grad_lse` and `γ_ij = s_ij (<g_i, v_j − out_i> + h_i)`:
//!
//! ```text
//! grad_q = scale · Rᵀ(γ k_rot)      grad_k = scale · Rᵀ(γᵀ q_rot)      grad_v = sᵀ g
//! ```
//!
//! and `grad_key_bias = γᵀ 1`.

use ndarray::{Array, Array4, Axis, Dimension, Ix4, s};

use super::arithmetic::all_finite;
use super::call::Call;
use super::decay_gradient::Memory;
use super::head::{HeadPlan, Parts};
use super::head_backward::{HeadResult, NAMES, Pass};
use super::mask::MaskGradient;
use super::reduction::{self, Reduced};
use super::upstream::Upstream;
use crate::certificate::{Bound, Upper};
use crate::memory::{Reserved, entries_of};
use crate::report::largest_entry;
use crate::{Error, Gradients, Inputs, Mask, Precision, Real, Report};

/// The memory for [`Gradients`], for inputs whose shapes are checked.
pub(crate) struct GradientSpace<T> {
    rows: [Reserved<T, Ix4>; 3],
    /// For a dense mask that is trained.
    mask: Option<Reserved<T, Ix4>>,
}

impl<T: Real> GradientSpace<T> {
    pub(crate) fn new(inputs: &Inputs<'_, T>) -> Result<Self, Error> {
        let copied = |(batch, heads, keys, width)| (batch, heads * inputs.copies(), keys, width);
        Ok(Self {
            rows: [
                Reserved::new("grad_q", inputs.q.dim())?,
                Reserved::new("grad_k", copied(inputs.k.dim()))?,
                Reserved::new("grad_v", copied(inputs.v.dim()))?,
            ],
            mask: match inputs.dense_mask() {
                Some(Mask::Trained(terms)) => Some(Reserved::new(NAMES[6], terms.dim())?),
                _ => None,
            },
        })
    }
}

impl<T: Real> Call<'_, T> {
    #[inline(never)]
    pub(crate) fn backward(
        &self,
        plans: &[HeadPlan],
        parts: Parts<'_>,
        upstream: &Upstream<'_, T>,
        space: GradientSpace<T>,
    ) -> Result<Gradients<T>, Error> {
        let mut rows = space.rows.map(Reserved::zeros);
        let mut dense = space.mask.map(Reserved::zeros);
        let heads = self.each_pass(plans, parts, upstream, &mut rows, dense.as_mut())?;
        let [q, k, v] = rows;
        let mut results = Results {
            report: self.report(plans),
            heads: &heads,
            loss_scaling: self.options.loss_scaling,
        };
        let observed = heads.iter().map(|head| head.observed);
        let sizes = [Some(largest_entry(upstream.saved.out)), None];
        (self.setting()).enter_forward(&mut results.report, plans.iter().zip(observed), sizes);
        let mut of_gate = |which: usize| {
            let Some(gate) = self.inputs.gates()[which].1 else {
                return Ok(None);
            };
            let lines = heads.iter().map(|head| &head.gates[which][..]);
            let reduced = reduction::of_gate(NAMES[3 + which], gate, self.heads, lines)?;
            results.enter(3 + which, reduced).map(Some)
        };
        let [key_bias, log_decay] = [of_gate(0)?, of_gate(1)?];
        let sinks = self.inputs.sinks.map(|sinks| {
            let groups = heads.iter().map(|head| &head.sinks[..]);
            results.enter(5, reduction::of_sinks(sinks.len(), groups))
        });
        let attn_mask = match self.inputs.mask_by_key() {
            Some(Mask::Trained(terms)) => {
                let lines = heads.iter().map(|head| &head.gates[0][..]);
                let terms = terms.slice_move(s![.., .., 0, ..]);
                let reduced = reduction::of_gate(NAMES[6], terms, self.heads, lines)?;
                Some(results.enter_with(6, 3, reduced)?.insert_axis(Axis(2)))
            }
            _ => {
                let [batch, heads, queries, _] = self.inputs.out_shape();
                let pairs = (batch * heads * queries) as f64 * self.inputs.keys() as f64;
                dense
                    .map(|sums| results.enter(6, reduction::of_pairs(sums, pairs)))
                    .transpose()?
            }
        };
        Ok(Gradients {
            key_bias,
            log_decay,
            sinks: sinks.transpose()?,
            attn_mask,
            q: results.enter(0, Reduced::new(q, 1.0, Precision::F64))?,
            k: results.enter(1, reduction::of_copies(NAMES[1], k, self.heads)?)?,
            v: results.enter(2, reduction::of_copies(NAMES[2], v, self.heads)?)?,
            report: results.report,
        })
    }

    /// Runs the pass of each head, which writes its `rows` and adds to the gradient of a dense mask.
    fn each_pass(
        &self,
        plans: &[HeadPlan],
        parts: Parts<'_>,
        upstream: &Upstream<'_, T>,
        rows: &mut [Array4<T>; 3],
        mut dense: Option<&mut Array4<T>>,
    ) -> Result<Vec<HeadResult>, Error> {
        let [for_q, for_k, for_v] = rows.each_mut().map(|all| self.split(entries_of(all)));
        let outputs = for_q.zip(for_k).zip(for_v).map(|((q, k), v)| [q, k, v]);
        // Threads that split the keys would add to one entry.
        let sums_keys = dense.as_ref().is_some_and(|sums| sums.dim().3 == 1);
        let gradient = dense.as_deref_mut().map(MaskGradient::new).transpose()?;
        let results = self.each_planned_head(
            plans,
            gradient.is_some(),
            outputs,
            |head, mut outputs, context| {
                let mut context = *context;
                if sums_keys {
                    context.threads = 1;
                }
                let parts = parts(head.index);
                let plan = &plans[head.index];
                let memory = (head.gates.filter(|_| self.inputs.log_decay.is_some()))
                    .map(|gates| Memory::new(head, gates, plan, self.options.query_offset))
                    .transpose()?;
                let pass = Pass::new(
                    head,
                    plan,
                    &parts,
                    upstream.of(head),
                    memory,
                    gradient.as_ref(),
                    &context,
                );
                match pass.and_then(|pass| pass.run(&mut outputs, self.rotation_gain())) {
                    Err(Error::Overflow(_)) if self.options.loss_scaling => {
                        outputs.iter_mut().for_each(|output| output.fill(T::nan()));
                        Ok(HeadResult::overflowed(head))
                    }
                    result => result,
                }
            },
        )?;
        drop(gradient);
        if let Some(sums) = dense.filter(|_| results.iter().any(|head| head.has_overflowed)) {
            sums.fill(T::nan());
        }
        Ok(results)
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
    fn enter<T: Real, D: Dimension>(
        &mut self,
        output: usize,
        reduced: Reduced<Array<T, D>>,
    ) -> Result<Array<T, D>, Error> {
        self.enter_with(output, output, reduced)
    }

    /// Gives gradient number `output` its bound, from the heads' bounds number `term`. Heads have
    /// checked and measured their own rows, but not sums of them.
    fn enter_with<T: Real, D: Dimension>(
        &mut self,
        output: usize,
        term: usize,
        Reduced {
            mut sums,
            terms,
            rounding,
        }: Reduced<Array<T, D>>,
    ) -> Result<Array<T, D>, Error> {
        let stored = Precision::of::<T>();
        let bounds = self.heads.iter().map(|head| head.bounds[term]);
        let mut bound = bounds
            .fold(Bound::default(), Bound::max)
            .summed(terms, rounding);
        bound.total = bound.total + Upper::new(stored.least_positive()) * (2.0 * (terms - 1.0));
        let is_own = output < 3 && terms == 1.0;
        if !is_own && !all_finite(entries_of(&mut sums)) {
            self.loss_scaling
                .then_some(())
                .ok_or(Error::Overflow(NAMES[output]))?;
            bound = Bound::INFINITE;
        }
        let size = match is_own {
            true => (self.heads.iter().map(|head| head.sizes[output])).fold(0.0, f64::max),
            false => largest_entry(sums.view()),
        };
        self.report.enter(NAMES[output], bound, Some(size), stored);
        Ok(sums)
    }
}

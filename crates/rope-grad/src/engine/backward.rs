//! The backward pass. With `g = grad_out`, `h = grad_lse` and `γ_ij = s_ij (<g_i, v_j − out_i> + h_i)`:
//!
//! ```text
//! grad_q = scale · Rᵀ(γ k_rot)      grad_k = scale · Rᵀ(γᵀ q_rot)      grad_v = sᵀ g
//! ```

use std::ops::Range;

use ndarray::Ix4;
use rayon::prelude::*;
use rope_kernels::job::{Backward, Slice, Source, entries};
use rope_kernels::{Carried, Context};

use super::arithmetic::{Affine, convert};
use super::call::{Call, HeadRows};
use super::cotangents::{Cotangents, shifts};
use super::forward::Outputs;
use super::frame::{Frame, WayBack};
use super::gains::BackwardGains;
use super::head::{HeadPlan, Part, Parts, in_precision};
use super::measure::shares;
use super::rows::{block_rows, blocks};
use super::target::Target;
use super::upstream::{Upstream, UpstreamRows};
use crate::certificate::{GradientSizes, UpstreamSize, bears_rounding, excess_rounding};
use crate::factor::Factor;
use crate::memory::{Reserved, entries_of, with_room, zero_vector};
use crate::{Error, Gradients, Inputs, Precision, Real};

const NAMES: [&str; 3] = ["grad_q", "grad_k", "grad_v"];

/// The memory for [`Gradients`], for inputs whose shapes are checked.
pub(crate) struct GradientSpace<T>([Reserved<T, Ix4>; 3]);

impl<T: Real> GradientSpace<T> {
    pub(crate) fn new(inputs: &Inputs<'_, T>) -> Result<Self, Error> {
        Ok(Self([
            Reserved::new("grad_q", inputs.q.dim())?,
            Reserved::new("grad_k", inputs.k.dim())?,
            Reserved::new("grad_v", inputs.v.dim())?,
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
        let bounds = self.each_head_with(outputs, |head, mut outputs, context| {
            let parts = parts(head.index);
            let pass = Pass::new(head, &plans[head.index], &parts, upstream.of(head), context);
            let result = pass.and_then(|pass| {
                let out_error = in_precision!(pass.plan, run(&pass, &mut outputs))?;
                Ok(pass.bounds(self.rotation_gain(), out_error))
            });
            match result {
                Err(Error::Overflow(_)) if self.options.loss_scaling => {
                    outputs.iter_mut().for_each(|output| output.fill(T::nan()));
                    Ok([f64::INFINITY; 3])
                }
                result => result,
            }
        })?;
        let mut report = self.report(plans);
        for (output, name) in NAMES.into_iter().enumerate() {
            let largest = bounds.iter().map(|head| head[output]).fold(0.0, f64::max);
            report.error_bounds.insert(name, largest);
        }
        Ok(Gradients { q, k, v, report })
    }

    /// The operator norm of the rotation.
    fn rotation_gain(&self) -> f64 {
        (self.rotation.as_ref()).map_or(1.0, |rotation| rotation.rope.attention_factor().max(1.0))
    }
}

/// The backward pass of one head.
struct Pass<'a, T> {
    head: &'a HeadRows<'a, T>,
    /// With the value gain of this pass.
    plan: HeadPlan,
    parts: &'a [Part<'a>],
    upstream: UpstreamRows<'a, T>,
    /// The largest of the carried queries, if other machines have a part in this head.
    carried: Option<UpstreamSize>,
    /// That of `g`.
    gain: Factor,
    context: &'a Context<'a>,
}

impl<'a, T: Real> Pass<'a, T> {
    fn new(
        head: &'a HeadRows<'a, T>,
        plan: &HeadPlan,
        parts: &'a [Part<'a>],
        upstream: UpstreamRows<'a, T>,
        context: &'a Context<'a>,
    ) -> Result<Self, Error> {
        if !(upstream.is_finite() && parts.iter().all(|part| part.columns.is_finite())) {
            return Err(Error::Overflow("grad_out"));
        }
        let shared = parts.iter().filter(|part| part.carried.queries.is_some());
        let carried = shared.map(|part| part.columns).reduce(UpstreamSize::max);
        let sizes = carried.unwrap_or_default().max(UpstreamSize {
            out: upstream.out_size.entry,
            lse: upstream.lse_size,
        });
        let mut plan = plan.clone();
        let gains = match carried {
            Some(_) => BackwardGains::keeping_values(sizes, plan.frame.gains.value),
            None => BackwardGains::new(sizes, plan.norms.value_entry, plan.frame.gains.value),
        };
        plan.frame.gains.value = gains.value;
        Ok(Self {
            head,
            plan,
            parts,
            upstream,
            carried,
            gain: gains.upstream,
            context,
        })
    }

    /// The forward pass again, into packed rows of `f64` at the size of the kernels' values.
    fn recomputed_output<W: Real>(&self) -> Result<Vec<f64>, Error> {
        let order = self.head.q.order.packed();
        let width = self.head.v.width();
        let mut out = zero_vector("out", order.rows().len() * width)?;
        let outputs = Outputs {
            out: Target::new(&mut out, width, order),
            gain: Factor::ONE,
            normalizers: None,
        };
        self.context.stage(0.0, |context| {
            outputs.compute::<T, W>(self.head, &self.plan, self.parts, context)
        })?;
        drop(outputs);
        Ok(out)
    }

    /// Writes the gradients of the queries, and adds up the kernels' sums for keys and values.
    fn sum<W: Real, A: Real>(
        &self,
        out: &dyn Source<f64>,
        queries: &Target<'_, T>,
        [keys, values]: [&Target<'_, A>; 2],
    ) -> Result<(), Error> {
        let frame = &self.plan.frame;
        let way = frame.back_to_queries(self.gain);
        let pass = Backward::<W> {
            cotangents: &Cotangents {
                upstream: &self.upstream,
                out,
                gain: self.gain,
                value_gain: frame.gains.value,
            },
            shifts: &shifts(&self.upstream).mapped(Affine::IDENTITY),
            query_sink: &|rows, sums| self.finish_queries(&way, rows, sums, queries),
            key_sink: &|rows, sums| keys.add(rows, sums),
            value_sink: &|rows, sums| values.add(rows, sums),
        };
        (self.head).each_job(frame, self.parts, self.context, |job, part, context| {
            let state = part.carried.queries.map(|state| self.with_gain(state));
            let state = state.transpose()?;
            let carried = Carried {
                queries: state.as_deref(),
                ..part.carried
            };
            match &self.plan.choice.expansion {
                Some(expansion) => job.polynomial_backward(expansion, carried, &pass, context),
                None => job.exact_backward(&pass, context),
            }
            .map_err(Error::from_kernel)
        })
    }

    /// States of queries travel without a gain, as shards have none in common.
    fn with_gain(&self, state: &[f64]) -> Result<Vec<f64>, Error> {
        let mut copy = with_room("the state", state.len())?;
        copy.extend_from_slice(state);
        self.gain.apply(&mut copy);
        Ok(copy)
    }

    fn finish_queries<W: Real>(
        &self,
        way: &WayBack,
        rows: Range<usize>,
        sums: &[W],
        to: &Target<'_, T>,
    ) {
        let mut walker = way.walker(to.order);
        // Σ_j γ_ij = h_i
        let mut row_sums = (way.needs_row_sums() && self.upstream.lse_size > 0.0).then(|| {
            self.upstream
                .reader(self.gain * self.plan.frame.gains.value)
        });
        let mut space = vec![0.0; block_rows(to.width).min(rows.len()) * to.width];
        for block in blocks(rows.clone(), to.width) {
            let sums = &sums[entries(&block, rows.start, to.width)];
            let space = &mut space[..sums.len()];
            self.context.instructions.vectorize(
                #[inline(always)]
                || convert(sums, 1.0, space),
            );
            let row_sums = row_sums
                .as_mut()
                .map(|all| all.read(block.clone()).grad_lse);
            walker.map(block.clone(), space, row_sums.unwrap_or_default());
            to.write(block, space);
        }
    }

    /// Takes the sums of keys and values the way back. They may lie where the gradients go.
    fn finish<A: Real>(&self, from: [&Target<'_, A>; 2], to: [&Target<'_, T>; 2]) {
        let ways = [
            self.plan.frame.back_to_keys(self.gain),
            Frame::back_to_values(self.gain),
        ];
        for ((way, from), to) in ways.iter().zip(from).zip(to) {
            shares(to.order.rows(), self.context).for_each(|rows| {
                let mut walker = way.walker(to.order);
                let mut space = Vec::new();
                for block in blocks(rows, to.width) {
                    space.resize(block.len() * to.width, 0.0);
                    from.read(block.clone(), &mut space);
                    walker.map(block.clone(), &mut space, &[]);
                    to.write(block, &space);
                }
            });
        }
    }

    fn bounds(&self, rotation: f64, out_error: f64) -> [f64; 3] {
        let of_part = |part: &Part<'_>| {
            if part.complete {
                return part.columns;
            }
            let rows = self.head.q.order.rows_of(&part.tokens);
            let own = (self.upstream).columns(&self.plan, self.head.spans, rows, self.context);
            own.plus(part.columns)
        };
        let mut columns =
            (self.parts.iter().map(of_part)).fold(UpstreamSize::default(), UpstreamSize::max);
        let mut rows = UpstreamSize {
            out: self.upstream.out_size.norm,
            lse: self.upstream.lse_size,
        };
        if let Some(carried) = self.carried {
            // Under the gains that shards share, the far smaller of two things may have vanished.
            let precision = self.plan.choice.plan.precision;
            rows.out = rows.out.max(carried.out * precision.unit_roundoff());
            if rows.lse.max(carried.lse) > 0.0 {
                let least =
                    UpstreamSize::roundoff(precision, self.gain, self.plan.frame.gains.value);
                rows = rows.max(least);
                columns = columns.max(least);
            }
        }
        let sizes = GradientSizes {
            scale: self.plan.frame.scale.abs(),
            rotation,
            rows,
            columns,
            out_error,
        };
        self.plan.norms.gradient_bounds(self.plan.delta(), &sizes)
    }
}

/// Writes the three gradients of one head. Returns the excess rounding of the output that it read.
fn run<T: Real, W: Real>(pass: &Pass<'_, T>, [q, k, v]: &mut [&mut [T]; 3]) -> Result<f64, Error> {
    let Pass { head, plan, .. } = pass;
    let stored = Precision::of::<T>();
    let width = head.v.width();
    let mut out_error = excess_rounding(stored, plan.norms.value_entry, width, plan.delta());
    let saved = (pass.upstream.out).mapped(Affine::uniform(plan.frame.gains.value));
    let recomputed;
    // A shard has sent its queries to others already, with the saved output in them.
    let out: &dyn Source<f64> = if out_error > 0.0 && pass.carried.is_none() {
        out_error = 0.0;
        recomputed = pass.recomputed_output::<W>()?;
        &Slice {
            entries: &recomputed,
            width,
        }
    } else {
        &saved
    };

    let queries = Target::new(q, head.q.width(), head.q.order);
    let keys = Target::new(k, head.k.width(), head.k.order);
    let values = Target::new(v, width, head.v.order);
    let gradients = [&keys, &values];
    if size_of::<W>() == size_of::<T>() || bears_rounding(stored, plan.delta()) {
        pass.sum::<W, T>(out, &queries, gradients)?;
        pass.finish(gradients, gradients);
    } else {
        let order = head.k.order.packed();
        let mut key_sums = zero_vector("grad_k", order.rows().len() * keys.width)?;
        let mut value_sums = zero_vector("grad_v", order.rows().len() * width)?;
        let sums = [
            &Target::new(&mut key_sums, keys.width, order),
            &Target::new(&mut value_sums, width, order),
        ];
        pass.sum::<W, f64>(out, &queries, sums)?;
        pass.finish(sums, gradients);
    }
    for (target, name) in [queries, keys, values].iter().zip(NAMES) {
        target.check_finite(name)?;
    }
    Ok(out_error)
}

//! The forward pass.

use std::ops::Range;

use ndarray::{Ix3, Ix4};
use rope_kernels::Context;

use super::finish::{Division, HeadArrays, finish};
use super::job::{Sharing, each_job, each_tiled_job};
use crate::bounds::{Observed, Setting};
use crate::memory::{Reserved, entries_of};
use crate::pack::norms::largest_entry;
use crate::plan::logits::Logits;
use crate::plan::{self, HeadPlan, Kernel, Task, Tasks, in_precision};
use crate::problem::{Checked, HeadView, Problem};
use crate::{Error, Forward, Method, Real, Report};

/// The memory for a [`Forward`]. It is taken first, so that a call too large fails before it reads.
pub(crate) struct ForwardSpace<T> {
    out: Reserved<T, Ix4>,
    normalizers: Reserved<f64, Ix4>,
    lse: Option<Reserved<T, Ix3>>,
}

impl<T: Real> ForwardSpace<T> {
    pub(crate) fn new(checked: &Checked<'_, T>) -> Result<Self, Error> {
        let shape @ [batch, heads, queries, _] = checked.inputs.out_shape();
        let lse =
            (checked.options.return_lse).then(|| Reserved::new("lse", [batch, heads, queries]));
        Ok(Self {
            out: Reserved::new("out", shape)?,
            normalizers: Reserved::new("the normalizers", [batch, heads, queries, 2])?,
            lse: lse.transpose()?,
        })
    }

    /// Arrays of zeros, beside this `report`.
    pub(crate) fn zeros(
        self,
        problem: &Problem<'_, T>,
        report: Report,
    ) -> Result<Forward<T>, Error> {
        let is_exact = |_: &_| report.plans.iter().all(|plan| plan.method == Method::Exact);
        let half = problem.half_out().filter(is_exact);
        let (out, half_out) = self.out.zeros_in(half, problem.executor)?;
        Ok(Forward {
            out,
            half_out,
            normalizers: self.normalizers.zeros(problem.executor),
            lse: self.lse.map(|lse| lse.zeros(problem.executor)),
            report,
        })
    }
}

impl<T: Real> Forward<T> {
    pub(crate) fn by_head<'a>(
        &'a mut self,
        problem: &Problem<'_, T>,
    ) -> impl Iterator<Item = HeadArrays<'a, T>> + use<'a, T> {
        let lse = problem.split(self.lse.as_mut().map(entries_of).unwrap_or_default());
        (problem.targets(&mut self.out, &mut self.half_out))
            .zip(problem.split(entries_of(&mut self.normalizers)))
            .zip(lse)
            .map(|((out, normalizers), lse)| HeadArrays {
                out,
                normalizers,
                lse,
            })
    }

    pub(super) fn lse_size(&self, problem: &Problem<'_, T>) -> Option<f64> {
        (self.lse.as_ref()).map(|lse| largest_entry(lse.view(), problem.executor))
    }
}

#[inline(never)]
pub(crate) fn forward<T: Real>(
    problem: &Problem<'_, T>,
    plans: &[HeadPlan],
    tasks: Tasks<'_, T>,
    space: ForwardSpace<T>,
) -> Result<Forward<T>, Error> {
    let mut forward = space.zeros(problem, problem.report(plan::described(plans)))?;
    let sharing = Sharing::new(problem, plans, false);
    let heads = problem.each_head_in(
        sharing.groups,
        forward.by_head(problem),
        |head, whole, context| {
            let plan = &plans[head.index];
            let context = &sharing.context(plan, context);
            let logits = Logits::new(head, plan);
            let arrays = HeadArrays {
                normalizers: &mut *whole.normalizers,
                ..whole
            };
            let size = finish(logits, arrays, |division| {
                in_precision!(
                    plan,
                    run_tasks(head, plan, &tasks(head, plan), division, context)
                )
            })?;
            let shifts = whole.normalizers.iter().step_by(2);
            let largest_shift = || shifts.fold(0.0, |top, shift| shift.abs().max(top));
            Ok((size, Observed::of_shifts(logits, largest_shift)))
        },
    )?;
    let out_size = heads.iter().map(|&(size, _)| size).fold(0.0, f64::max);
    let sizes = [Some(out_size), forward.lse_size(problem)];
    let observed = heads.iter().map(|&(_, observed)| observed);
    Setting::new(problem.options, &problem.inputs).enter_forward(
        &mut forward.report,
        plans.iter().zip(observed),
        sizes,
    );
    Ok(forward)
}

fn run_tasks<T: Real, W: Real>(
    head: &HeadView<'_, T>,
    plan: &HeadPlan,
    tasks: &[Task<'_>],
    division: &Division<'_, T>,
    context: &Context<'_>,
) -> Result<(), Error> {
    division.run_tasks::<T, W>(head, plan, tasks, context)
}

impl<U: Real> Division<'_, U> {
    /// Runs the forward kernel of each task, in the type `W`. No two tasks have a query in common.
    pub(super) fn run_tasks<T: Real, W: Real>(
        &self,
        head: &HeadView<'_, T>,
        plan: &HeadPlan,
        tasks: &[Task<'_>],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let writer =
            |rows: Range<usize>, totals: &[W], shifts: &[W]| self.divide(rows, totals, shifts);
        each_job(head, plan, tasks, context, |job, task, context| {
            match &task.kernel {
                Kernel::Tiled => each_tiled_job(plan, job, context, |job, context| {
                    job.exact_forward(&writer, context)
                }),
                Kernel::Chunked(expansion) => {
                    job.polynomial_forward(expansion, task.outside.states, &writer, context)
                }
            }
            .map_err(Error::from_kernel)
        })
    }
}

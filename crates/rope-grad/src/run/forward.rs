//! The forward pass.

use std::ops::Range;

use ndarray::{Ix3, Ix4};
use rope_kernels::Context;
use rope_kernels::job::entries;

use super::finish::{Division, HeadArrays, finish, merge_shifted};
use super::job::{Sharing, each_tiled_job, with_job};
use crate::bounds::{Observed, Setting};
use crate::memory::{Reserved, entries_of, zero_list};
use crate::pack::arithmetic::convert;
use crate::pack::norms::{largest_entry, shares};
use crate::pack::output::Output;
use crate::pack::rows::blocks;
use crate::plan::logits::Logits;
use crate::plan::outliers::{Outliers, Part};
use crate::plan::{self, HeadPlan, Kernel, Task, Tasks};
use crate::problem::{Checked, HeadView, Problem};
use crate::{Error, Forward, Method, Precision, Real, Report};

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
                division.run_tasks(head, plan, &tasks(head, plan), context)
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

/// Where the rows of a task go.
enum Destination<'a, 'o, U> {
    /// No other task has these queries.
    Divided(&'a Division<'o, U>),
    /// Into rows `[Σ u v, Σ u, shift]`.
    Merged(&'a Output<'o, f64>, &'a Outliers),
}

impl<U: Real> Division<'_, U> {
    /// Runs the forward kernel of each task.
    pub(super) fn run_tasks<T: Real>(
        &self,
        head: &HeadView<'_, T>,
        plan: &HeadPlan,
        tasks: &[Task<'_>],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let run = |to: &Destination<'_, '_, U>| {
            tasks.iter().try_for_each(|task| match task.precision {
                Precision::F32 => to.run::<T, f32>(head, plan, task, context),
                Precision::F64 => to.run::<T, f64>(head, plan, task, context),
            })
        };
        let Some(outliers) = &plan.outliers else {
            return run(&Destination::Divided(self));
        };
        let (order, columns) = (head.q.order.packed(), self.out.width + 2);
        let mut merged = zero_list("the sums", order.rows().len() * columns)?;
        run(&Destination::Merged(
            &Output::new(&mut merged, columns, order),
            outliers,
        ))?;
        context
            .executor
            .each(shares(order.rows(), context), |rows| {
                for block in blocks(rows, columns) {
                    self.divide_merged(block.clone(), &merged[entries(&block, 0, columns)]);
                }
            });
        Ok(())
    }
}

impl<U: Real> Destination<'_, '_, U> {
    fn run<T: Real, W: Real>(
        &self,
        head: &HeadView<'_, T>,
        plan: &HeadPlan,
        task: &Task<'_>,
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let writer = |rows: Range<usize>, totals: &[W], shifts: &[W]| match *self {
            Self::Divided(division) => division.divide(rows, totals, shifts),
            Self::Merged(merged, outliers) => {
                merge_part(merged, outliers, task.part, rows, [totals, shifts])
            }
        };
        with_job(head, plan, task, context, |job, context| {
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

/// Adds the rows of these `ranks` of one `part`. The polynomial comes first, and is brought to a whole
/// shift, so that the exact kernel can take the merged one in its own type.
fn merge_part<W: Real>(
    merged: &Output<'_, f64>,
    outliers: &Outliers,
    part: Part,
    ranks: Range<usize>,
    [totals, shifts]: [&[W]; 2],
) {
    let columns = merged.width - 1;
    let [queries, _] = outliers.selections(part);
    for [own, rows] in queries.runs(ranks.clone()) {
        merged.visit(
            rows.clone(),
            #[inline(always)]
            |places, lines| {
                for (line, place) in lines.chunks_exact_mut(columns + 1).zip(places) {
                    let index = own.start - ranks.start + place;
                    let totals = &totals[index * columns..][..columns];
                    let shift = outliers.shifts[rows.start + place];
                    if part != Part::Ordinary {
                        merge_shifted(line, totals, shifts[index].widen());
                    } else if shift > f64::NEG_INFINITY {
                        let whole = shift.ceil();
                        let factor = if shift == whole {
                            1.0
                        } else {
                            (shift - whole).exp2()
                        };
                        convert(totals, factor, line);
                        line[columns] = whole;
                    }
                }
            },
        );
    }
}

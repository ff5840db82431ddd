//! The forward pass.

use std::ops::Range;

use ndarray::{Ix3, Ix4};
use rope_kernels::job::entries;
use rope_kernels::{Context, with_width};

use super::arithmetic::inverse_or_zero;
use super::call::{Call, HeadRows, check};
use super::head::{HeadPlan, Part, Parts, in_precision};
use super::sinks::Sinks;
use super::target::Target;
use crate::factor::Factor;
use crate::memory::{Reserved, entries_of};
use crate::report::largest_entry;
use crate::{Attention, Error, Forward, Inputs, Real};

/// The memory for a [`Forward`]. It is taken first, so that a call too large fails before it reads.
pub(crate) struct ForwardSpace<T> {
    out: Reserved<T, Ix4>,
    normalizers: Reserved<f64, Ix4>,
    lse: Option<Reserved<T, Ix3>>,
}

impl<T: Real> ForwardSpace<T> {
    pub(crate) fn new(options: &Attention, inputs: &Inputs<'_, T>) -> Result<Self, Error> {
        check(options, inputs)?;
        let shape @ [batch, heads, queries, _] = inputs.out_shape();
        let lse = (options.return_lse).then(|| Reserved::new("lse", [batch, heads, queries]));
        Ok(Self {
            out: Reserved::new("out", shape)?,
            normalizers: Reserved::new("the normalizers", [batch, heads, queries, 2])?,
            lse: lse.transpose()?,
        })
    }
}

impl<T: Real> Call<'_, T> {
    #[inline(never)]
    pub(crate) fn forward(
        &self,
        plans: &[HeadPlan],
        parts: Parts<'_>,
        space: ForwardSpace<T>,
    ) -> Result<Forward<T>, Error> {
        let mut out = space.out.zeros();
        let mut normalizers = space.normalizers.zeros();
        let mut lse = space.lse.map(Reserved::zeros);
        let outputs = (self.split(entries_of(&mut out)))
            .zip(self.split(entries_of(&mut normalizers)))
            .zip(self.split(lse.as_mut().map(entries_of).unwrap_or_default()));
        let heads = self.each_planned_head(
            plans,
            false,
            outputs,
            |head, ((out, normalizers), lse), context| {
                let plan = &plans[head.index];
                let sinks = Sinks::new(head, plan)?;
                let outputs = Outputs {
                    out: Target::new(out, head.v.width(), head.q.order),
                    gain: plan.frame.gains.value.recip(),
                    sinks: sinks.as_ref(),
                    normalizers: Some(Target::new(normalizers, 2, head.q.order)),
                };
                let parts = parts(head.index);
                in_precision!(plan, forward_head(head, plan, &parts, &outputs, context))?;
                let size = outputs.out.checked_size("out")?;
                if let Some(normalizers) = outputs.normalizers.as_ref().filter(|_| !lse.is_empty())
                {
                    head.write_lse(plan, normalizers, lse)?;
                }
                drop(outputs);
                Ok((
                    size,
                    head.observe(plan, normalizers.iter().step_by(2).copied()),
                ))
            },
        )?;
        let mut report = self.report(plans);
        let out_size = heads.iter().map(|&(size, _)| size).fold(0.0, f64::max);
        let sizes = [
            Some(out_size),
            lse.as_ref().map(|lse| largest_entry(lse.view())),
        ];
        let observed = heads.iter().map(|&(_, observed)| observed);
        (self.setting()).enter_forward(&mut report, plans.iter().zip(observed), sizes);
        Ok(Forward {
            out,
            lse,
            normalizers,
            report,
        })
    }
}

/// Where the kernels' totals go.
pub(super) struct Outputs<'a, U> {
    /// Gets `gain` times each numerator over its denominator.
    pub out: Target<'a, U>,
    pub gain: Factor,
    pub sinks: Option<&'a Sinks>,
    /// Gets `[shift, denominator]`.
    pub normalizers: Option<Target<'a, f64>>,
}

fn forward_head<T: Real, W: Real>(
    head: &HeadRows<'_, T>,
    plan: &HeadPlan,
    parts: &[Part<'_>],
    outputs: &Outputs<'_, T>,
    context: &Context<'_>,
) -> Result<(), Error> {
    outputs.compute::<T, W>(head, plan, parts, context)
}

impl<U: Real> Outputs<'_, U> {
    pub(super) fn compute<T: Real, W: Real>(
        &self,
        head: &HeadRows<'_, T>,
        plan: &HeadPlan,
        parts: &[Part<'_>],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let kept = head.options.dropout_gain();
        let sink = |rows: Range<usize>, totals: &[W], shifts: &[W]| {
            self.divide(rows, totals, shifts, kept)
        };
        head.each_job(plan, parts, context, |job, part, context| {
            match &plan.choice.expansion {
                Some(expansion) => job.polynomial_forward(expansion, part.carried, &sink, context),
                None => plan.each_exact_job(job, context, |job, context| {
                    job.exact_forward(&sink, context)
                }),
            }
            .map_err(Error::from_kernel)
        })
    }

    /// `kept` is the gain of dropout.
    pub(super) fn divide<W: Real>(
        &self,
        rows: Range<usize>,
        totals: &[W],
        shifts: &[W],
        kept: f64,
    ) {
        let width = self.out.width;
        let [before, after] = self.gain.halves();
        let first = rows.start;
        let denominator = |row: usize| {
            let of_keys = totals[row * (width + 1) + width].widen();
            (self.sinks).map_or(of_keys, |sinks| {
                sinks.join(first + row, shifts[row].widen(), of_keys)
            })
        };
        self.out.write_with(
            rows.clone(),
            #[inline(always)]
            |place, out| {
                with_width!(width, |width| {
                    let totals = totals[entries(&place, 0, width + 1)].chunks_exact(width + 1);
                    for ((out, totals), row) in out.chunks_exact_mut(width).zip(totals).zip(place) {
                        let inverse = before * kept * inverse_or_zero(denominator(row));
                        for (out, total) in out.iter_mut().zip(totals) {
                            *out = U::narrow(total.widen() * inverse * after);
                        }
                    }
                })
            },
        );
        if let Some(normalizers) = &self.normalizers {
            normalizers.write_with(rows, |place, pairs| {
                for (pair, row) in pairs.as_chunks_mut().0.iter_mut().zip(place) {
                    *pair = [shifts[row].widen(), denominator(row)];
                }
            });
        }
    }
}

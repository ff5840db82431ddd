//! The forward pass.

use std::f64::consts::LN_2;
use std::ops::Range;

use ndarray::{Ix3, Ix4};
use rope_kernels::Context;
use rope_kernels::job::entries;

use super::arithmetic::inverse_or_zero;
use super::call::{Call, HeadRows, check};
use super::frame::Frame;
use super::head::{HeadPlan, Part, Parts, in_precision};
use super::rows::{block_rows, blocks};
use super::target::Target;
use crate::factor::Factor;
use crate::memory::{Reserved, entries_of};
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
        self.each_planned_head(
            plans,
            outputs,
            |head, ((out, normalizers), lse), context| {
                let plan = &plans[head.index];
                let outputs = Outputs {
                    out: Target::new(out, head.v.width(), head.q.order),
                    gain: plan.frame.gains.value.recip(),
                    normalizers: Some(Target::new(normalizers, 2, head.q.order)),
                };
                let parts = parts(head.index);
                in_precision!(plan, forward_head(head, plan, &parts, &outputs, context))?;
                outputs.out.check_finite("out")?;
                match outputs.normalizers.filter(|_| !lse.is_empty()) {
                    Some(normalizers) => write_lse(head, &plan.frame, &normalizers, lse),
                    None => Ok(()),
                }
            },
        )?;
        Ok(Forward {
            out,
            lse,
            normalizers,
            report: self.report(plans),
        })
    }
}

/// Where the kernels' totals go.
pub(super) struct Outputs<'a, U> {
    /// Gets `gain` times each numerator over its denominator.
    pub out: Target<'a, U>,
    pub gain: Factor,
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
        let sink =
            |rows: Range<usize>, totals: &[W], shifts: &[W]| self.divide(rows, totals, shifts);
        head.each_job(plan, parts, context, |job, part, context| {
            match &plan.choice.expansion {
                Some(expansion) => job.polynomial_forward(expansion, part.carried, &sink, context),
                None => job.exact_forward(&sink, context),
            }
            .map_err(Error::from_kernel)
        })
    }

    fn divide<W: Real>(&self, rows: Range<usize>, totals: &[W], shifts: &[W]) {
        let width = self.out.width;
        let [before, after] = self.gain.halves();
        self.out.write_with(
            rows.clone(),
            #[inline(always)]
            |place, out| {
                let totals = totals[entries(&place, 0, width + 1)].chunks_exact(width + 1);
                for (out, totals) in out.chunks_exact_mut(width).zip(totals) {
                    let inverse = before * inverse_or_zero(totals[width].widen());
                    for (out, total) in out.iter_mut().zip(totals) {
                        *out = U::narrow(total.widen() * inverse * after);
                    }
                }
            },
        );
        if let Some(normalizers) = &self.normalizers {
            normalizers.write_with(rows, |place, pairs| {
                for (pair, row) in pairs.as_chunks_mut().0.iter_mut().zip(place) {
                    *pair = [shifts[row], totals[row * (width + 1) + width]].map(W::widen);
                }
            });
        }
    }
}

/// `lse = shift · ln 2 + ln denominator`, back in the caller's frame.
fn write_lse<T: Real>(
    head: &HeadRows<'_, T>,
    frame: &Frame,
    normalizers: &Target<'_, f64>,
    lse: &mut [T],
) -> Result<(), Error> {
    let target = Target::new(lse, 1, head.q.order);
    let mut queries = head.q.reader();
    let mut pairs = vec![[0.0; 2]; block_rows(head.q.width())];
    let mut logs = Vec::new();
    for rows in blocks(head.q.order.rows(), head.q.width()) {
        let pairs = &mut pairs[..rows.len()];
        normalizers.read(rows.clone(), pairs.as_flattened_mut());
        logs.clear();
        logs.extend(pairs.iter().map(|[shift, sum]| shift * LN_2 + sum.ln()));
        frame.restore_logits(&mut queries, rows.clone(), &mut logs);
        if let Some(gates) = head.gates {
            for (log, row) in logs
                .iter_mut()
                .zip(rows.clone())
                .filter(|(log, _)| log.is_finite())
            {
                *log += gates.taken_from(row / head.q.order.group);
            }
        }
        let mut with_keys = logs.iter().zip(&*pairs).filter(|(_, [_, sum])| *sum != 0.0);
        if !with_keys.all(|(&log, _)| T::narrow(log).is_finite()) {
            return Err(Error::Overflow("lse"));
        }
        target.write(rows, &logs);
    }
    Ok(())
}

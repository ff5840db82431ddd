//! From the kernels' shifts back to the caller's logits, which sinks and the log-sum-exp need.

use std::f64::consts::LN_2;
use std::ops::Range;

use rope_kernels::job::natural_shift;

use super::HeadPlan;
use crate::memory::zero_list;
use crate::pack::rows::{BlockReader, blocks};
use crate::problem::HeadView;
use crate::terms::sink_logits::Sinks;
use crate::{Error, Precision, Real};

/// How the kernels saw the logits of one head.
#[derive(Clone, Copy)]
pub(crate) struct Logits<'a, T> {
    pub head: &'a HeadView<'a, T>,
    /// The decoding kernel has none, and sees the rows as they are.
    pub plan: Option<&'a HeadPlan>,
}

impl<'a, T: Real> Logits<'a, T> {
    pub(crate) fn new(head: &'a HeadView<'a, T>, plan: &'a HeadPlan) -> Self {
        Self {
            head,
            plan: Some(plan),
        }
    }

    /// Takes a shift to a natural logarithm.
    pub(crate) fn shift_reader(&self) -> fn(f64) -> f64 {
        let biased = self.plan.filter(|_| self.head.pair_bias().is_some());
        match biased.map(|plan| plan.choice.plan.precision) {
            None => |shift| shift * LN_2,
            Some(Precision::F32) => natural_shift::<f32>,
            Some(Precision::F64) => natural_shift::<f64>,
        }
    }

    /// Adds to one number for each of `rows` what centring and the log-weights took from that row's
    /// logits. It means nothing for a row without keys.
    pub(crate) fn restore(
        &self,
        queries: &mut BlockReader<'_, T>,
        rows: Range<usize>,
        logits: &mut [f64],
    ) {
        if let Some(plan) = self.plan {
            plan.scaling.restore_logits(queries, rows.clone(), logits);
        }
        let masked_log_weights = self.plan.and_then(|plan| plan.masked_log_weights.as_ref());
        if let Some(gates) = self.head.gates {
            for (logit, row) in logits.iter_mut().zip(rows) {
                let query = row / self.head.q.order.group;
                let log_weight = masked_log_weights
                    .map_or(gates.queries[query], |log_weights| log_weights.of_row(row));
                *logit += gates.taken_from(query, log_weight);
            }
        }
    }

    /// The head's sinks beside these logits, if it has any.
    pub(crate) fn sinks(&self) -> Result<Option<Sinks>, Error> {
        let head = self.head;
        if head.inputs.sinks.is_none() {
            return Ok(None);
        }
        let mut leads = zero_list("sinks", head.q.order.rows().len())?;
        let mut queries = head.q.reader();
        for rows in blocks(head.q.order.rows(), head.q.width()) {
            let leads = &mut leads[rows.clone()];
            self.restore(&mut queries, rows.clone(), leads);
            (leads.iter_mut().zip(rows)).for_each(|(lead, row)| *lead -= head.sink(row));
        }
        let natural = self.shift_reader();
        Ok(Some(Sinks { leads, natural }))
    }
}

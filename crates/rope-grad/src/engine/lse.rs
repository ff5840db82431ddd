//! From the kernels' shifts back to the caller's logits.

use std::f64::consts::LN_2;
use std::ops::Range;

use rope_kernels::job::natural_shift;

use super::call::HeadRows;
use super::head::HeadPlan;
use super::rows::{Reader, block_rows, blocks};
use super::target::Target;
use crate::{Error, Precision, Real};

impl<T: Real> HeadRows<'_, T> {
    /// Takes a shift to a natural logarithm.
    pub(super) fn shift_reader(&self, plan: &HeadPlan) -> fn(f64) -> f64 {
        match (self.inputs.dense_mask(), plan.choice.plan.precision) {
            (None, _) => |shift| shift * LN_2,
            (Some(_), Precision::F32) => natural_shift::<f32>,
            (Some(_), Precision::F64) => natural_shift::<f64>,
        }
    }

    /// Adds to one number for each of `rows` what the frame and the levels took from that row's
    /// logits. It means nothing for a row without keys.
    pub(super) fn restore_logits(
        &self,
        plan: &HeadPlan,
        queries: &mut Reader<'_, T>,
        rows: Range<usize>,
        logits: &mut [f64],
    ) {
        plan.frame.restore_logits(queries, rows.clone(), logits);
        if let Some(gates) = self.gates {
            for (logit, row) in logits.iter_mut().zip(rows) {
                let query = row / self.q.order.group;
                let level = (plan.masked_levels.as_ref())
                    .map_or(gates.queries[query], |levels| levels.of_row(row));
                *logit += gates.taken_from(query, level);
            }
        }
    }

    /// `lse = shift + ln denominator`. Where the keys have no weight, it is the sink's logit.
    pub(super) fn write_lse(
        &self,
        plan: &HeadPlan,
        normalizers: &Target<'_, f64>,
        lse: &mut [T],
    ) -> Result<(), Error> {
        let target = Target::new(lse, 1, self.q.order);
        let natural = self.shift_reader(plan);
        let mut queries = self.q.reader();
        let mut pairs = vec![[0.0; 2]; block_rows(self.q.width())];
        let mut logs = Vec::new();
        for rows in blocks(self.q.order.rows(), self.q.width()) {
            let pairs = &mut pairs[..rows.len()];
            normalizers.read(rows.clone(), pairs.as_flattened_mut());
            logs.clear();
            logs.extend(pairs.iter().map(|&[shift, sum]| natural(shift) + sum.ln()));
            self.restore_logits(plan, &mut queries, rows.clone(), &mut logs);
            for ((log, &[_, sum]), row) in logs.iter_mut().zip(&*pairs).zip(rows.clone()) {
                if sum == 0.0 {
                    *log = self.sink(row);
                } else if !T::narrow(*log).is_finite() {
                    return Err(Error::Overflow("lse"));
                }
            }
            target.write(rows, &logs);
        }
        Ok(())
    }
}

//! A sink is one more key, whose value is 0 and whose weight is exact. So every bound holds with it.
//!
//! The kernels never see it: it joins a row's denominator when that comes back from them. A row whose
//! keys have no weight beside it gets the denominator 0, like one without keys.

use super::call::HeadRows;
use super::head::HeadPlan;
use super::rows::blocks;
use crate::memory::zero_vector;
use crate::{Error, Real};

/// The sinks of one head.
pub(super) struct Sinks {
    /// For each row, how much larger its logits are than the kernels', less its sink.
    leads: Vec<f64>,
    natural: fn(f64) -> f64,
}

impl Sinks {
    pub(super) fn new<T: Real>(
        head: &HeadRows<'_, T>,
        plan: &HeadPlan,
    ) -> Result<Option<Self>, Error> {
        if head.inputs.sinks.is_none() {
            return Ok(None);
        }
        let mut leads = zero_vector("sinks", head.q.order.rows().len())?;
        let mut queries = head.q.reader();
        for rows in blocks(head.q.order.rows(), head.q.width()) {
            let leads = &mut leads[rows.clone()];
            head.restore_logits(plan, &mut queries, rows.clone(), leads);
            (leads.iter_mut().zip(rows)).for_each(|(lead, row)| *lead -= head.sink(row));
        }
        let natural = head.shift_reader(plan);
        Ok(Some(Self { leads, natural }))
    }

    /// Beside weights that were shifted by `shift`.
    pub(super) fn weight(&self, row: usize, shift: f64) -> f64 {
        (-self.leads[row] - (self.natural)(shift)).exp()
    }

    /// The whole denominator, given that of the keys.
    pub(super) fn join(&self, row: usize, shift: f64, of_keys: f64) -> f64 {
        let sum = of_keys + self.weight(row, shift);
        if of_keys == 0.0 || sum == f64::INFINITY {
            0.0
        } else {
            sum
        }
    }
}

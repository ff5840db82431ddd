//! A sink is one more key, whose value is 0 and whose weight is exact. So every bound holds with it.
//!
//! The kernels never see it: it joins a row's denominator when that comes back from them. A row whose
//! keys have no weight beside it gets the denominator 0, like one without keys.

use rope_kernels::List;

/// The sinks of one head.
pub(crate) struct Sinks {
    /// For each row, how much larger its logits are than the kernels', less its sink.
    pub leads: List<f64>,
    /// Takes a kernel's shift to a natural logarithm.
    pub natural: fn(f64) -> f64,
}

impl Sinks {
    /// Beside weights that were shifted by `shift`.
    pub(crate) fn weight(&self, row: usize, shift: f64) -> f64 {
        (-self.leads[row] - (self.natural)(shift)).exp()
    }

    /// The whole denominator, given that of the keys.
    pub(crate) fn join(&self, row: usize, shift: f64, of_keys: f64) -> f64 {
        let sum = of_keys + self.weight(row, shift);
        if of_keys == 0.0 || sum == f64::INFINITY {
            0.0
        } else {
            sum
        }
    }
}

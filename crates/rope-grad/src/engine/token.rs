//! One more token of a stream. All that can fail comes first, and only reads the state.

use std::f64::consts::LN_2;

use rope_kernels::TokenKernel;
use rope_kernels::job::{Level, Source};

use super::arithmetic::dot;
use super::call::HeadRows;
use super::forward::Outputs;
use super::head::HeadPlan;
use super::sinks::Sinks;
use super::target::Target;
use crate::{Error, Real};

/// A head's token that has been accepted, and has yet to join the state.
pub(crate) struct Arrival<'a> {
    /// The largest entry of its output.
    pub size: f64,
    kernel: TokenKernel<'a>,
    /// `k′` and `[v′, 1]`, unless the key is hidden.
    rows: Option<[Vec<f64>; 2]>,
    level: Level,
}

impl<T: Real> HeadRows<'_, T> {
    /// Writes the output of a call with one token, which sees itself and a `state` with this `reference`.
    pub(crate) fn attend_to_state<'p>(
        &self,
        plan: &'p HeadPlan,
        (state, reference): (&[f64], Level),
        out: &mut [T],
    ) -> Result<Arrival<'p>, Error> {
        let kernel = TokenKernel::new(plan.expansion()?, self.options.instructions);
        let mut kernel = kernel.map_err(Error::from_kernel)?;
        let [width, value_width] = [self.k.width(), self.v.width()];
        let rows = (!self.k.order.rows().is_empty()).then(|| {
            let mut key = vec![0.0; width];
            let mut payload = vec![1.0; value_width + 1];
            plan.frame.keys(self.k).fill(0..1, &mut key);
            (plan.frame.values(self.v)).fill(0..1, &mut payload[..value_width]);
            [key, payload]
        });
        let level = (self.gates).map_or(Level::ZERO, |_| self.top_key(&(0..1)));
        let of_query = self.gates.map_or(Level::ZERO, |gates| gates.queries[0]);
        let [on_state, on_key] =
            [reference, level].map(|level| (level + of_query).above(Level::ZERO));

        let members = self.q.order.rows();
        let mut queries = vec![0.0; members.len() * width];
        plan.frame
            .queries(self.q)
            .fill(members.clone(), &mut queries);
        let mut totals = vec![0.0; members.len() * (value_width + 1)];
        for (query, totals) in queries
            .chunks_exact(width)
            .zip(totals.chunks_exact_mut(value_width + 1))
        {
            kernel.read(query, state, totals);
            totals.iter_mut().for_each(|total| *total *= on_state.exp());
            if let Some([key, payload]) = &rows {
                let weight = (LN_2 * dot(query, key) + on_key).exp();
                (totals.iter_mut().zip(payload))
                    .for_each(|(total, entry)| *total += weight * entry);
            }
        }
        let sinks = Sinks::new(self, plan)?;
        let outputs = Outputs {
            out: Target::new(out, value_width, self.q.order),
            gain: plan.frame.gains.value.recip(),
            sinks: sinks.as_ref(),
            normalizers: None,
        };
        outputs.divide(members.clone(), &totals, &vec![0.0; members.len()], 1.0);

        Ok(Arrival {
            size: outputs.out.checked_size("out")?,
            kernel,
            rows,
            level,
        })
    }
}

impl Arrival<'_> {
    /// Adds the token to the two parts of a state, and lifts their `reference` if it must.
    pub(crate) fn join(mut self, mut state: [&mut [f64]; 2], reference: &mut Level) {
        let Some([key, mut payload]) = self.rows else {
            return;
        };
        let factor = reference.lift_to(self.level);
        if factor != 1.0 {
            (state.iter_mut().flat_map(|part| part.iter_mut())).for_each(|entry| *entry *= factor);
        }
        let weight = self.level.above(*reference).exp();
        payload.iter_mut().for_each(|entry| *entry *= weight);
        self.kernel.add(&key, &payload, state);
    }
}

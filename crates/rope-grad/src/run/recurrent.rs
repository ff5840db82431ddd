//! One more token of a stream. All that can fail comes first, and only reads the state.

use std::f64::consts::LN_2;

use rope_kernels::job::{LogWeight, RowReader};
use rope_kernels::{List, RecurrentKernel};

use super::finish::{HeadArrays, finish, merge};
use crate::pack::arithmetic::{convert, dot};
use crate::pack::output::Target;
use crate::plan::HeadPlan;
use crate::plan::logits::Logits;
use crate::problem::HeadView;
use crate::{Error, Real};

/// A head's token that has been accepted, and has yet to join the state.
pub(crate) struct Arrival<'a> {
    /// The largest entry of its output.
    pub size: f64,
    kernel: RecurrentKernel<'a>,
    /// `k′` and `[v′, 1]`, unless the key is hidden.
    rows: Option<[List<f64>; 2]>,
    log_weight: LogWeight,
}

/// Writes the output of a call with one token, which sees itself and a `state` with this `reference`.
pub(crate) fn attend_to_state<'p, T: Real>(
    head: &HeadView<'_, T>,
    plan: &'p HeadPlan,
    (state, reference): (&[f64], LogWeight),
    out: &mut [T],
) -> Result<Arrival<'p>, Error> {
    let kernel = RecurrentKernel::new(plan.expansion()?, head.options.instructions);
    let mut kernel = kernel.map_err(Error::from_kernel)?;
    let [width, value_width] = [head.k.width(), head.v.width()];
    let rows = (!head.k.order.rows().is_empty()).then(|| {
        let mut key = List::filled(0.0, width);
        let mut payload = List::filled(1.0, value_width + 1);
        plan.scaling.keys(head.k).fill(0..1, &mut key);
        (plan.scaling.values(head.v)).fill(0..1, &mut payload[..value_width]);
        [key, payload]
    });
    let log_weight = (head.gates).map_or(LogWeight::ZERO, |_| head.top_key(&(0..1)));
    let of_query = head.gates.map_or(LogWeight::ZERO, |gates| gates.queries[0]);
    let [on_state, on_key] =
        [reference, log_weight].map(|log_weight| (log_weight + of_query).above(LogWeight::ZERO));

    let members = head.q.order.rows();
    let mut queries = List::filled(0.0, members.len() * width);
    plan.scaling
        .queries(head.q)
        .fill(members.clone(), &mut queries);
    let mut total = List::filled(0.0, value_width + 2);
    let mut of_key = total.clone();
    let arrays = HeadArrays {
        out: Target::Native(out),
        normalizers: &mut [],
        lse: &mut [],
    };
    let size = finish(Logits::new(head, plan), arrays, |division| {
        // Logits are bounded, so both rows keep the shift 0.
        for (row, query) in queries.chunks_exact(width).enumerate() {
            kernel.read(query, state, &mut total);
            total[..=value_width]
                .iter_mut()
                .for_each(|sum| *sum *= on_state.exp());
            if let Some([key, payload]) = &rows {
                let weight = (LN_2 * dot(query, key) + on_key).exp();
                convert(payload, weight, &mut of_key);
                merge(&mut total, &of_key);
            }
            division.divide_merged(row..row + 1, &total);
        }
        Ok(())
    })?;
    Ok(Arrival {
        size,
        kernel,
        rows,
        log_weight,
    })
}
impl Arrival<'_> {
    /// Adds the token to the two parts of a state, and lifts their `reference` if it must.
    pub(crate) fn join(mut self, mut state: [&mut [f64]; 2], reference: &mut LogWeight) {
        let Some([key, mut payload]) = self.rows else {
            return;
        };
        let factor = reference.lift_to(self.log_weight);
        if factor != 1.0 {
            (state.iter_mut().flat_map(|part| part.iter_mut())).for_each(|entry| *entry *= factor);
        }
        let weight = self.log_weight.above(*reference).exp();
        payload.iter_mut().for_each(|entry| *entry *= weight);
        self.kernel.add(&key, &payload, state);
    }
}

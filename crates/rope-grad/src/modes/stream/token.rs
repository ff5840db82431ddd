//! A push of one token. It updates the states in place, once every head has accepted it.

use std::sync::Arc;

use ndarray::Array4;
use rayon::prelude::*;

use super::Past;
use crate::engine::call::Call;
use crate::engine::head::HeadPlan;
use crate::memory::{entries_of, zeros};
use crate::{Error, Real};

/// States of so many entries are done with before another thread would wake.
const ENTRIES_FOR_A_THREAD: usize = 1 << 16;

impl Past {
    /// The least number of heads that is worth a thread.
    pub(super) fn heads_for_a_thread(&self) -> usize {
        (ENTRIES_FOR_A_THREAD * self.plans.len())
            .div_ceil(self.states.sums.total().len().max(1))
            .max(1)
    }

    /// Whether the call has one token, for which the states need no new layout, gains or start.
    pub(super) fn takes_in_place<T: Real>(&self, call: &Call<'_, T>, plans: &[HeadPlan]) -> bool {
        let keeps_gains =
            |(now, before): (&HeadPlan, &HeadPlan)| now.frame.gains == before.frame.gains;
        call.inputs.keys() == 1
            && call.heads == self.heads
            && !plans.is_empty()
            && call.gates.iter().all(|gates| gates.cuts.is_empty())
            && plans.iter().zip(&self.plans).all(keeps_gains)
    }
}

/// Changes nothing of `past` but its states, and those only if it succeeds. Returns the output with its largest entry.
pub(super) fn push<T: Real>(
    past: &mut Arc<Past>,
    call: &mut Call<'_, T>,
    plans: &[HeadPlan],
) -> Result<(Array4<T>, f64), Error> {
    for (gates, &reference) in call.gates.iter_mut().zip(&past.states.references) {
        gates.add_outer_keys(0..1, reference);
    }
    let share = past.heads_for_a_thread();
    let length = past.states.sums.total().len() / plans.len();
    let mut out = zeros("out", call.inputs.out_shape())?;
    let row = out.len() / plans.len();
    let heads = entries_of(&mut out).par_chunks_mut(row).enumerate();
    let arrivals = heads.with_min_len(share).map(|(index, out)| {
        let state = &past.states.sums.total()[index * length..][..length];
        (call.head(index)).attend_to_state(
            &plans[index],
            (state, past.states.references[index]),
            out,
        )
    });
    let arrivals: Vec<_> = arrivals.collect();
    let arrivals = arrivals.into_iter().collect::<Result<Vec<_>, Error>>()?;
    let size = arrivals
        .iter()
        .map(|arrival| arrival.size)
        .fold(0.0, f64::max);
    call.progress.advance(1.0)?;

    let states = &mut Past::own(past)?.states;
    let [totals, remainders] = (states.sums.parts_mut()).map(|part| part.par_chunks_mut(length));
    let heads = (arrivals, totals, remainders, &mut states.references).into_par_iter();
    heads
        .with_min_len(share)
        .for_each(|(arrival, total, remainder, reference)| {
            arrival.join([total, remainder], reference);
        });
    for (reference, gates) in states.references.iter_mut().zip(&call.gates) {
        *reference = *reference + gates.elapsed;
    }
    Ok((out, size))
}

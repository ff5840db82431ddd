//! A push of one token. It updates the states in place, once every head has accepted it.

use std::sync::Arc;

use ndarray::Array4;

use super::Past;
use crate::memory::{entries_of, zeros};
use crate::plan::HeadPlan;
use crate::problem::Problem;
use crate::run::recurrent::attend_to_state;
use crate::{Error, Real};

impl Past {
    /// Whether the call has one token, for which the states need no new layout, gains or start.
    pub(super) fn takes_in_place<T: Real>(
        &self,
        problem: &Problem<'_, T>,
        plans: &[HeadPlan],
    ) -> bool {
        let keeps_gains =
            |(now, before): (&HeadPlan, &HeadPlan)| now.scaling.gains == before.scaling.gains;
        problem.inputs.keys() == 1
            && problem.heads == self.heads
            && !plans.is_empty()
            && problem.gates.iter().all(|gates| gates.resets.is_empty())
            && plans.iter().zip(self.plans.iter()).all(keeps_gains)
    }
}

/// Changes nothing of `past` but its states, and those only if it succeeds. Returns the output with its largest entry.
pub(super) fn push<T: Real>(
    past: &mut Arc<Past>,
    problem: &mut Problem<'_, T>,
    plans: &[HeadPlan],
) -> Result<(Array4<T>, f64), Error> {
    for (gates, &reference) in problem.gates.iter_mut().zip(&past.states.references) {
        gates.add_outer_keys(0..1, reference);
    }

    let length = past.states.sums.total().len() / plans.len();
    let mut out = zeros("out", problem.inputs.out_shape())?;
    let row = out.len() / plans.len();
    let heads = entries_of(&mut out).chunks_mut(row).enumerate();
    let arrivals = problem.executor.try_map(heads, |(index, out)| {
        let state = &past.states.sums.total()[index * length..][..length];
        attend_to_state(
            &problem.head(index),
            &plans[index],
            (state, past.states.references[index]),
            out,
        )
    })?;
    let size = arrivals
        .iter()
        .map(|arrival| arrival.size)
        .fold(0.0, f64::max);
    problem.progress.advance(1.0)?;

    let states = &mut Past::own(past)?.states;
    let [totals, remainders] = (states.sums.parts_mut()).map(|part| part.chunks_mut(length));
    let heads = (arrivals.into_iter().zip(totals.zip(remainders))).zip(&mut states.references);
    problem
        .executor
        .each(heads, |((arrival, state), reference)| {
            arrival.join(state.into(), reference)
        });
    for (reference, gates) in states.references.iter_mut().zip(problem.gates.iter()) {
        *reference = *reference + gates.elapsed;
    }
    Ok((out, size))
}

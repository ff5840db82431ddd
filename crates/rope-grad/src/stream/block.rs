//! A push of any number of tokens. It works on a copy of the states.

use rope_kernels::job::LogWeight;
use rope_kernels::{Carried, RunningSum};

use super::{Past, States};
use crate::memory::zero_vector;
use crate::plan::{HeadPlan, Outside};
use crate::problem::{HeadView, Problem};
use crate::run::state::{absorb_keys, regain};
use crate::run::{self, ForwardSpace};
use crate::{Error, Forward, Real};

pub(super) fn push<T: Real>(
    past: Option<&Past>,
    problem: &mut Problem<'_, T>,
    plans: &[HeadPlan],
    space: ForwardSpace<T>,
) -> Result<(Forward<T>, States), Error> {
    let mut states = states_under(past, problem, plans)?;
    let length = states.total().len().checked_div(plans.len()).unwrap_or(0);
    let tokens = problem.inputs.keys();
    let earlier = |index| {
        past.map_or(LogWeight::NONE, |past| {
            past.states.references[past.source(problem.heads, index)]
        })
    };
    let mut references: Vec<_> = (0..plans.len()).map(earlier).collect();
    for (gates, &reference) in problem.gates.iter_mut().zip(&references) {
        let first_reset = gates.resets.first().copied().unwrap_or(tokens);
        gates.add_outer_keys(0..first_reset, reference);
    }
    let resets = |head: usize| {
        problem
            .gates
            .get(head)
            .map_or(&[][..], |gates| &gates.resets[..])
    };
    let after_the_past = |head: &HeadView<'_, T>, plan: &HeadPlan| {
        let first_reset = resets(head.index).first().copied();
        let past = Outside {
            states: Carried {
                keys: Some(&states.total()[head.index * length..][..length]),
                key_reference: references[head.index],
                ..Carried::default()
            },
            ..Outside::default()
        };
        let remembering = plan.task(head, 0..first_reset.unwrap_or(tokens), past);
        let rest = first_reset.map(|reset| plan.task(head, reset..tokens, Outside::default()));
        std::iter::once(remembering).chain(rest).collect()
    };
    let forward = run::forward(problem, plans, &after_the_past, space)?;
    let remembered = |head: usize| resets(head).last().copied().unwrap_or(0)..tokens;
    if !problem.gates.is_empty() {
        let factors = problem.each_head_with(&mut references, |head, reference, _| {
            let top = head.top_key(&remembered(head.index));
            if resets(head.index).is_empty() {
                return Ok(reference.lift_to(top));
            }
            *reference = top;
            Ok(0.0)
        })?;
        for part in states.parts_mut() {
            for (state, factor) in problem.split(part).zip(factors.iter()) {
                state.iter_mut().for_each(|entry| *entry *= factor);
            }
        }
    }
    states.add_with(|sums| {
        problem.each_head_with(problem.split(sums), |head, state, context| {
            let index = head.index;
            absorb_keys(
                head,
                &plans[index],
                &remembered(index),
                state,
                references[index],
                context,
            )
        })
    })?;
    for (index, reference) in references.iter_mut().enumerate() {
        let state = &states.total()[index * length..][..length];
        *reference = match problem.gates.get(index) {
            Some(gates) => *reference + gates.elapsed,
            None if state.iter().any(|&entry| entry != 0.0) => LogWeight::ZERO,
            None => LogWeight::NONE,
        };
    }
    Ok((
        forward,
        States {
            sums: states,
            references,
        },
    ))
}

/// A copy of the states, brought to the gains of these plans.
fn states_under<T: Real>(
    past: Option<&Past>,
    problem: &Problem<'_, T>,
    plans: &[HeadPlan],
) -> Result<RunningSum, Error> {
    let Some(past) = past else {
        let expansion = plans.first().map(HeadPlan::expansion).transpose()?;
        let [length, _] = expansion.map_or([0; 2], |expansion| expansion.state_lengths());
        let empty = zero_vector("the state", plans.len() * length)?;
        return RunningSum::try_new(empty).map_err(Error::from_kernel);
    };
    let mut states =
        past.sums_of((0..plans.len()).map(|index| past.source(problem.heads, index)))?;
    for part in states.parts_mut() {
        for (index, (plan, state)) in plans.iter().zip(problem.split(part)).enumerate() {
            let earlier = &past.plans[past.source(problem.heads, index)];
            regain(state, earlier.scaling.gains, plan)?;
        }
    }
    Ok(states)
}

//! A push of any number of tokens. It works on a copy of the states.

use rope_kernels::job::Level;
use rope_kernels::{Carried, RunningSum};

use super::{Past, States};
use crate::engine::call::Call;
use crate::engine::forward::ForwardSpace;
use crate::engine::head::{HeadPlan, Part};
use crate::engine::states::regain;
use crate::memory::zero_vector;
use crate::{Error, Forward, Real};

pub(super) fn push<T: Real>(
    past: Option<&Past>,
    call: &mut Call<'_, T>,
    plans: &[HeadPlan],
    space: ForwardSpace<T>,
) -> Result<(Forward<T>, States), Error> {
    let mut states = states_under(past, call, plans)?;
    let length = states.total().len().checked_div(plans.len()).unwrap_or(0);
    let tokens = call.inputs.keys();
    let earlier = |index| {
        past.map_or(Level::NONE, |past| {
            past.states.references[past.source(call.heads, index)]
        })
    };
    let mut references: Vec<_> = (0..plans.len()).map(earlier).collect();
    for (gates, &reference) in call.gates.iter_mut().zip(&references) {
        let first_cut = gates.cuts.first().copied().unwrap_or(tokens);
        gates.add_outer_keys(0..first_cut, reference);
    }
    let cuts = |head: usize| call.gates.get(head).map_or(&[][..], |gates| &gates.cuts);
    let after_the_past = |head: usize| {
        let first_cut = cuts(head).first().copied();
        let remembering = Part {
            tokens: 0..first_cut.unwrap_or(tokens),
            carried: Carried {
                keys: Some(&states.total()[head * length..][..length]),
                key_reference: references[head],
                ..Carried::default()
            },
            ..Part::whole()
        };
        let rest = first_cut.map(|cut| Part {
            tokens: cut..tokens,
            ..Part::whole()
        });
        std::iter::once(remembering).chain(rest).collect()
    };
    let forward = call.forward(plans, &after_the_past, space)?;
    let remembered = |head: usize| cuts(head).last().copied().unwrap_or(0)..tokens;
    if !call.gates.is_empty() {
        let factors = call.each_head_with(&mut references, |head, reference, _| {
            let top = head.top_key(&remembered(head.index));
            if cuts(head.index).is_empty() {
                return Ok(reference.lift_to(top));
            }
            *reference = top;
            Ok(0.0)
        })?;
        for part in states.parts_mut() {
            for (state, factor) in call.split(part).zip(&factors) {
                state.iter_mut().for_each(|entry| *entry *= factor);
            }
        }
    }
    states.add_with(|sums| {
        call.each_head_with(call.split(sums), |head, state, context| {
            let index = head.index;
            head.absorb_keys(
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
        *reference = match call.gates.get(index) {
            Some(gates) => *reference + gates.elapsed,
            None if state.iter().any(|&entry| entry != 0.0) => Level::ZERO,
            None => Level::NONE,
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
    call: &Call<'_, T>,
    plans: &[HeadPlan],
) -> Result<RunningSum, Error> {
    let Some(past) = past else {
        let expansion = plans.first().map(HeadPlan::expansion).transpose()?;
        let [length, _] = expansion.map_or([0; 2], |expansion| expansion.state_lengths());
        let empty = zero_vector("the state", plans.len() * length)?;
        return RunningSum::try_new(empty).map_err(Error::from_kernel);
    };
    let mut states = past.sums_of((0..plans.len()).map(|index| past.source(call.heads, index)))?;
    for part in states.parts_mut() {
        for (index, (plan, state)) in plans.iter().zip(call.split(part)).enumerate() {
            let earlier = &past.plans[past.source(call.heads, index)];
            regain(state, earlier.frame.gains, plan)?;
        }
    }
    Ok(states)
}

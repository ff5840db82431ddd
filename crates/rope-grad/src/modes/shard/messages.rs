//! The states that slices send each other, and how they merge.
//!
//! A message has one cell for each head, or two with segments. A cell is a state of the kernels. For
//! the backward pass it ends with the [`UpstreamSize`] that go into the error bounds.

use std::ops::Range;

use ndarray::{ArrayView3, ArrayView4};
use rope_kernels::{Carried, Context};

use super::Shard;
use crate::certificate::UpstreamSize;
use crate::engine::call::{Call, HeadRows};
use crate::engine::head::{HeadPlan, Part};
use crate::engine::upstream::{Incoming, Upstream};
use crate::error::ensure;
use crate::limits::check_finite;
use crate::memory::zero_vector;
use crate::{Error, Real, Saved};

const COLUMN_ENTRIES: usize = 2;

/// The layout of one kind of message.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    state: usize,
    cell: usize,
    cells: usize,
    heads: usize,
}

impl Layout {
    fn len(self) -> usize {
        self.heads * self.cells * self.cell
    }

    /// With segments a plain sum would be wrong. A merged state is one entry longer, which tells them apart.
    fn merged_len(self) -> usize {
        self.len() + self.cells - 1
    }

    fn place(self, head: usize, end: usize) -> Range<usize> {
        let start = (head * self.cells + end) * self.cell;
        start..start + self.cell
    }

    pub(super) fn check_merged(self, state: &[f64], must_be_finite: bool) -> Result<(), Error> {
        ensure!(
            self.cells == 1 || state.len() != self.len(),
            Shape,
            "with segment_ids, states do not add: merge them with merge_key_states and merge_query_states"
        );
        check_length(state, self.merged_len())?;
        if must_be_finite {
            check_finite("a state", &[], ndarray::aview1(state))?;
        }
        Ok(())
    }
}

fn check_length(state: &[f64], length: usize) -> Result<(), Error> {
    ensure!(
        state.len() == length,
        Shape,
        "a state must have {length} entries, but has {}",
        state.len()
    );
    Ok(())
}

impl<T: Real> Shard<'_, T> {
    /// Those of the forward and of the backward pass.
    pub(super) fn layouts(&self) -> Result<[Layout; 2], Error> {
        let expansion = self.plans.first().map(HeadPlan::expansion).transpose()?;
        let [forward, backward] = expansion.map_or([0; 2], |expansion| expansion.state_lengths());
        let layout = |state: usize, extra: usize| Layout {
            state,
            cell: state + extra,
            cells: self.inputs.segment_ids.map_or(1, |_| 2),
            heads: self.plans.len(),
        };
        Ok([layout(forward, 0), layout(backward, COLUMN_ENTRIES)])
    }

    /// The entries of a state that this slice sends for the forward pass, and for the backward pass.
    ///
    /// # Errors
    /// If the plan is exact.
    pub fn state_lengths(&self) -> Result<[usize; 2], Error> {
        Ok(self.layouts()?.map(Layout::len))
    }

    /// This slice's keys, for the forward pass of others.
    ///
    /// # Errors
    /// If the plan is exact, the state overflows, or memory runs out.
    pub fn forward_key_state(&self) -> Result<Vec<f64>, Error> {
        let [layout, _] = self.layouts()?;
        self.key_state(layout)
    }

    /// This slice's keys, for the backward pass of others.
    ///
    /// # Errors
    /// As for [`Self::forward_key_state`].
    pub fn backward_key_state(&self) -> Result<Vec<f64>, Error> {
        let [_, layout] = self.layouts()?;
        self.key_state(layout)
    }

    /// This slice's queries, for the backward pass of others.
    ///
    /// # Errors
    /// As for [`Self::forward_key_state`] and [`crate::Attention::backward`].
    pub fn backward_query_state<'s>(
        &self,
        forward: impl Into<Saved<'s, T>>,
        grad_out: ArrayView4<'_, T>,
    ) -> Result<Vec<f64>, Error> {
        self.backward_query_state_with_lse(forward, grad_out, None)
    }

    /// The same for [`Self::backward_with_lse`].
    ///
    /// # Errors
    /// As for [`Self::backward_query_state`].
    pub fn backward_query_state_with_lse<'s>(
        &self,
        forward: impl Into<Saved<'s, T>>,
        grad_out: ArrayView4<'_, T>,
        grad_lse: Option<ArrayView3<'_, T>>,
    ) -> Result<Vec<f64>, Error> {
        let [_, layout] = self.layouts()?;
        let saved = forward.into();
        let incoming = Incoming::new(
            &self.options,
            &self.inputs,
            Some(&saved),
            grad_out,
            grad_lse,
        )?;
        let call = self.call()?;
        let upstream = Upstream::new(&call, saved, incoming, incoming.sizes(&call)?)?;
        self.message(&call, layout, |head, tokens, cell, context| {
            let (state, sizes) = cell.split_at_mut(layout.state);
            let plan = &self.plans[head.index];
            let columns = head.absorb_queries(plan, &upstream, tokens, state, context)?;
            sizes.copy_from_slice(&[columns.out, columns.lse]);
            let passes = columns.is_finite() || self.options.loss_scaling;
            passes.then_some(()).ok_or(Error::Overflow("the state"))
        })
    }

    fn key_state(&self, layout: Layout) -> Result<Vec<f64>, Error> {
        self.message(&self.call()?, layout, |head, tokens, cell, context| {
            head.absorb_keys(
                &self.plans[head.index],
                tokens,
                &mut cell[..layout.state],
                context,
            )
        })
    }

    fn message(
        &self,
        call: &Call<'_, T>,
        layout: Layout,
        fill: impl Fn(&HeadRows<'_, T>, &Range<usize>, &mut [f64], &Context<'_>) -> Result<(), Error>
        + Sync,
    ) -> Result<Vec<f64>, Error> {
        let mut message = zero_vector("the state", layout.len())?;
        call.each_head_with(call.split(&mut message), |head, cells, context| {
            let mut ends = (self.chain(head.index).own.iter()).zip(cells.chunks_mut(layout.cell));
            ends.try_for_each(|(tokens, cell)| fill(head, tokens, cell, context))
        })?;
        Ok(message)
    }

    /// What this slice needs of the key states of all slices, which come in order and are of one pass.
    ///
    /// # Errors
    /// If the plan is exact, or there is not one state of the right length for each slice.
    pub fn merge_key_states(&self, states: &[impl AsRef<[f64]>]) -> Result<Vec<f64>, Error> {
        let [forward, backward] = self.layouts()?;
        let length = states.first().map_or(0, |state| state.as_ref().len());
        let layout = if length == backward.len() {
            backward
        } else {
            forward
        };
        self.merge(layout, states, 0..self.index)
    }

    /// The same for the query states.
    ///
    /// # Errors
    /// As for [`Self::merge_key_states`].
    pub fn merge_query_states(&self, states: &[impl AsRef<[f64]>]) -> Result<Vec<f64>, Error> {
        let [_, layout] = self.layouts()?;
        self.merge(layout, states, self.index + 1..self.slices)
    }

    fn merge(
        &self,
        layout: Layout,
        states: &[impl AsRef<[f64]>],
        causal_senders: Range<usize>,
    ) -> Result<Vec<f64>, Error> {
        ensure!(
            states.len() == self.slices,
            Shape,
            "there are {} slices, but {} states",
            self.slices,
            states.len()
        );
        let states: Vec<&[f64]> = states.iter().map(AsRef::as_ref).collect();
        (states.iter()).try_for_each(|state| check_length(state, layout.len()))?;
        let senders = if self.options.causal {
            causal_senders
        } else {
            0..self.slices
        };
        let mut merged = zero_vector("the state", layout.merged_len())?;
        for head in 0..layout.heads {
            let all = layout.place(head, 0).start..layout.place(head + 1, 0).start;
            // What is not finite reaches every slice, so that all skip a step of training or none does.
            let mut entries = states.iter().flat_map(|state| &state[all.clone()]);
            if !entries.all(|entry| entry.is_finite()) {
                merged[all].fill(f64::NAN);
                continue;
            }
            for end in 0..layout.cells {
                let sums = &mut merged[layout.place(head, end)];
                for other in senders.clone() {
                    if let Some(linked) = self.chain(head).link(self.index, end, other) {
                        let terms = &states[other][layout.place(head, linked)];
                        (sums.iter_mut().zip(terms)).for_each(|(sum, term)| *sum += term);
                    }
                }
            }
        }
        Ok(merged)
    }

    /// The first segment of a head, the last, and what lies between, given merged states.
    pub(super) fn parts<'s>(
        &self,
        head: usize,
        layout: Layout,
        keys: &'s [f64],
        queries: Option<&'s [f64]>,
    ) -> Vec<Part<'s>> {
        let [first, last] = self.chain(head).own.clone();
        let between = Part {
            tokens: first.end..last.start,
            ..Part::whole()
        };
        let ends = [first, last].into_iter().enumerate().take(layout.cells);
        let ends = ends.map(|(end, tokens)| {
            let queries = queries.map(|all| all[layout.place(head, end)].split_at(layout.state));
            Part {
                tokens,
                carried: Carried {
                    keys: Some(&keys[layout.place(head, end)][..layout.state]),
                    queries: queries.map(|(state, _)| state),
                },
                columns: match queries {
                    Some((_, &[out, lse])) => UpstreamSize { out, lse },
                    _ => UpstreamSize::default(),
                },
                complete: !self.options.causal,
            }
        });
        ends.chain([between])
            .filter(|part| !part.tokens.is_empty())
            .collect()
    }
}

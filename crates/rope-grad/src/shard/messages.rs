//! The states that slices send each other, and how they merge.
//!
//! A message has one cell for each head, or two with segments or a decay. A cell is a state of the
//! kernels. For the backward pass, what the error bounds need follows: a state under the majorant, if
//! there is one, and [`Columns`]. With gates it
//! ends in the state's reference, by the sequence's cumulative decay; a state of zeros has none.

use std::ops::Range;

use ndarray::{ArrayView3, ArrayView4};
use rope_kernels::job::LogWeight;
use rope_kernels::{Carried, Context, List};

use super::{Shard, senders};
use crate::certificate::Columns;
use crate::error::ensure;
use crate::limits::check_finite;
use crate::memory::zero_vector;
use crate::plan::{HeadPlan, Outside, Task};
use crate::problem::upstream::Upstream;
use crate::problem::{HeadView, Problem};
use crate::run::state::{absorb_keys, absorb_queries};
use crate::{Error, Real, Saved};

const COLUMN_ENTRIES: usize = 4;
const REFERENCE_ENTRIES: usize = 2;

/// The layout of one kind of message.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// The entries of the plan's own state, and of both states.
    main: usize,
    state: usize,
    cell: usize,
    cells: usize,
    heads: usize,
    gated: bool,
}

impl Layout {
    fn len(self) -> usize {
        self.heads * self.cells * self.cell
    }

    /// With segments or gates a plain sum would be wrong.
    fn adds(self) -> bool {
        self.cells == 1 && !self.gated
    }

    /// A merged state that is no plain sum is one entry longer, which tells them apart.
    fn merged_len(self) -> usize {
        self.len() + usize::from(!self.adds())
    }

    fn reference(self, cell: &[f64]) -> LogWeight {
        match cell.last_chunk() {
            Some(&parts) if self.gated && cell[..self.state].iter().any(|&entry| entry != 0.0) => {
                LogWeight::from_parts(parts)
            }
            _ => LogWeight::NONE,
        }
    }

    fn set_reference(self, cell: &mut [f64], reference: LogWeight) {
        if self.gated && reference != LogWeight::NONE {
            cell[self.cell - REFERENCE_ENTRIES..].copy_from_slice(&reference.parts());
        }
    }

    /// Adds `cells` up, under the highest of their references.
    fn sum<'c>(self, cells: impl Iterator<Item = &'c [f64]> + Clone, sums: &mut [f64]) {
        let top =
            (cells.clone().map(|cell| self.reference(cell))).fold(LogWeight::NONE, LogWeight::max);
        let columns = self.state..self.cell - usize::from(self.gated) * REFERENCE_ENTRIES;
        for cell in cells {
            let factor = match self.reference(cell) {
                LogWeight::NONE => 1.0,
                reference => reference.above(top).exp(),
            };
            for (entries, factor) in [(0..self.state, factor), (columns.clone(), 1.0)] {
                let terms = &cell[entries.clone()];
                (sums[entries].iter_mut().zip(terms)).for_each(|(sum, term)| *sum += factor * term);
            }
        }
        self.set_reference(sums, top);
    }

    fn place(self, head: usize, end: usize) -> Range<usize> {
        let start = (head * self.cells + end) * self.cell;
        start..start + self.cell
    }

    pub(super) fn check_merged(self, state: &[f64], must_be_finite: bool) -> Result<(), Error> {
        ensure!(
            self.adds() || state.len() != self.len(),
            Shape,
            "with segment_ids, key_bias or log_decay, states do not add: merge them with merge_key_states and merge_query_states"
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
    fn decays(&self) -> bool {
        self.inputs.log_decay.is_some()
    }

    fn origin(&self, head: usize) -> LogWeight {
        self.origins
            .get(head)
            .map_or(LogWeight::ZERO, |gate_origin| gate_origin.origin)
    }

    /// Those of the forward and of the backward pass.
    pub(super) fn layouts(&self) -> Result<[Layout; 2], Error> {
        let expansion = self.plans.first().map(HeadPlan::expansion).transpose()?;
        let [forward, backward] = expansion.map_or([0; 2], |expansion| expansion.state_lengths());
        let gated = !self.origins.is_empty();
        let width = self.inputs.q.dim().3;
        let majorant = self.plans.first().map(|plan| plan.choice.majorant(width));
        let masses = majorant
            .transpose()?
            .flatten()
            .map_or(0, |majorant| majorant.state_lengths()[0]);
        let layout = |main: usize, masses: usize, extra: usize| Layout {
            main,
            state: main + masses,
            cell: main + masses + extra + usize::from(gated) * REFERENCE_ENTRIES,
            cells: 1 + usize::from(self.inputs.segment_ids.is_some() || self.decays()),
            gated,
            heads: self.plans.len(),
        };
        Ok([
            layout(forward, 0, 0),
            layout(backward, masses, COLUMN_ENTRIES),
        ])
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
    #[inline(never)]
    pub fn forward_key_state(&self) -> Result<Vec<f64>, Error> {
        let [layout, _] = self.layouts()?;
        self.key_state(layout)
    }

    /// This slice's keys, for the backward pass of others.
    ///
    /// # Errors
    /// As for [`Self::forward_key_state`].
    #[inline(never)]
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
        let incoming = self.checked().incoming(Some(&saved), grad_out, grad_lse)?;
        let problem = self.problem()?;
        let upstream = Upstream::new(&problem, saved, incoming, incoming.sizes(&problem)?)?;
        self.message(&problem, layout, |head, tokens, cell, context| {
            layout.set_reference(cell, head.top_query(tokens) + self.origin(head.index));
            let (state, sizes) = cell.split_at_mut(layout.state);
            let plan = &self.plans[head.index];
            let columns = absorb_queries(
                head,
                plan,
                &upstream,
                tokens,
                self.decays(),
                state.split_at_mut(layout.main).into(),
                context,
            )?;
            sizes[..COLUMN_ENTRIES].copy_from_slice(&columns.entries());
            let passes = columns.is_finite() || self.options.loss_scaling;
            passes.then_some(()).ok_or(Error::Overflow("the state"))
        })
    }

    fn key_state(&self, layout: Layout) -> Result<Vec<f64>, Error> {
        self.message(&self.problem()?, layout, |head, tokens, cell, context| {
            let top = head.top_key(tokens);
            layout.set_reference(cell, top + -self.origin(head.index));
            absorb_keys(
                head,
                &self.plans[head.index],
                tokens,
                &mut cell[..layout.main],
                top,
                context,
            )
        })
    }

    fn message(
        &self,
        problem: &Problem<'_, T>,
        layout: Layout,
        fill: impl Fn(&HeadView<'_, T>, &Range<usize>, &mut [f64], &Context<'_>) -> Result<(), Error>
        + Sync,
    ) -> Result<Vec<f64>, Error> {
        let mut message = zero_vector("the state", layout.len())?;
        problem.each_head_with(problem.split(&mut message), |head, cells, context| {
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
        // Under a decay, the last segment has no earlier keys. Its cell takes `Outside::keys_so_far`.
        self.merge(layout, states, |head, end| match end {
            1 if self.decays() => (self.chain(head).final_end(), 0..self.index + 1),
            _ => (end, senders(&self.options, 0..self.index, self.slices)),
        })
    }

    /// The same for the query states.
    ///
    /// # Errors
    /// As for [`Self::merge_key_states`].
    pub fn merge_query_states(&self, states: &[impl AsRef<[f64]>]) -> Result<Vec<f64>, Error> {
        let [_, layout] = self.layouts()?;
        let later = senders(&self.options, self.index + 1..self.slices, self.slices);
        self.merge(layout, states, |_, end| (end, later.clone()))
    }

    /// `sources` takes a head and a cell, and gives the own end and the slices whose states it sums.
    fn merge(
        &self,
        layout: Layout,
        states: &[impl AsRef<[f64]>],
        sources: impl Fn(usize, usize) -> (usize, Range<usize>),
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
        let mut merged = zero_vector("the state", layout.merged_len())?;
        for head in 0..layout.heads {
            let all = layout.place(head, 0).start..layout.place(head + 1, 0).start;
            // What is not finite reaches every slice, so that all skip a step of training or none does.
            let mut entries = states.iter().flat_map(|state| &state[all.clone()]);
            if !entries.all(|entry| entry.is_finite()) {
                merged[all].fill(f64::NAN);
                continue;
            }
            for cell in 0..layout.cells {
                let (end, senders) = sources(head, cell);
                let linked = senders.filter_map(|other| {
                    let linked = self.chain(head).link(self.index, end, other)?;
                    Some(&states[other][layout.place(head, linked)])
                });
                layout.sum(linked, &mut merged[layout.place(head, cell)]);
            }
        }
        Ok(merged)
    }

    /// The first segment of a head, the last, and what lies between, given merged states.
    pub(super) fn tasks<'s>(
        &self,
        view: &HeadView<'_, T>,
        plan: &HeadPlan,
        layout: Layout,
        keys: &'s [f64],
        queries: Option<&'s [f64]>,
    ) -> List<Task<'s>> {
        let head = view.index;
        let [first, last] = self.chain(head).own.clone();
        let between = (first.end..last.start, Outside::default());
        let ends = [first, last].into_iter().enumerate().take(layout.cells);
        let origin = self.origin(head);
        let cell = |all: &'s [f64], end: usize| &all[layout.place(head, end)];
        let key_state = |end: usize| {
            let cell = cell(keys, end);
            (&cell[..layout.main], layout.reference(cell) + origin)
        };
        let ends = ends.map(|(end, tokens)| {
            let earlier = (end == 0 || !self.decays()).then(|| key_state(end));
            let queries = queries.map(|all| cell(all, end));
            let outside = Outside {
                states: Carried {
                    keys: earlier.map(|(state, _)| state),
                    key_reference: earlier.map_or(LogWeight::NONE, |(_, reference)| reference),
                    queries: queries.map(|cell| &cell[..layout.main]),
                    query_reference: queries
                        .map_or(LogWeight::NONE, |cell| layout.reference(cell) + -origin),
                },
                columns: queries
                    .and_then(|cell| cell[layout.state..].first_chunk())
                    .map_or(Columns::default(), |&entries| {
                        Columns::from_entries(entries)
                    }),
                masses: queries.map_or(&[], |cell| &cell[layout.main..layout.state]),
                is_complete: !self.options.causal,
                keys_so_far: (self.decays() && end == self.chain(head).final_end())
                    .then(|| key_state(1)),
            };
            (tokens, outside)
        });
        ends.chain([between])
            .filter(|(tokens, _)| !tokens.is_empty())
            .map(|(tokens, outside)| plan.task(view, tokens, outside))
            .collect()
    }
}

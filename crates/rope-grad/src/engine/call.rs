//! One checked call, cut into heads.

use ndarray::{ArrayView4, s};
use rayon::prelude::*;
use rope_kernels::Context;
use rope_kernels::job::{JobLevels, Span, Spans};

use super::gates::Gates;
use super::length::SequenceLength;
use super::mask::{Places, check_terms};
use super::measure::Size;
use super::pattern::{Kept, Pattern, Visibility, batch_row};
use super::rows::{Order, Rows};
use crate::attention::{Gating, Heads};
use crate::certificate::{Extent, Norms};
use crate::error::ensure;
use crate::limits::check_finite;
use crate::memory::{check_room, with_room};
use crate::planner::{Expansions, Venue, Workload, support};
use crate::rope::Rotation;
use crate::{Attention, Error, Inputs, Progress, Real};

/// From here on, a table of turns saves more than one thread spends on it.
const MANY_HEADS: usize = 8;
/// So many gates are summed before another thread would wake.
const FEW_GATES: usize = 2048;
/// More than a head's plan and its entry in the report take, besides its channels.
const BYTES_FOR_A_HEAD: usize = 1400;
const ALL_HEADS: &str = "the plans of all heads";

pub(crate) struct Call<'a, T> {
    pub options: &'a Attention,
    pub inputs: Inputs<'a, T>,
    pub heads: Heads,
    pub scale: f64,
    pub rotation: Option<Rotation>,
    /// An option in use that the polynomial does not take.
    pub needs_exact: Option<&'static str>,
    pub expansions: Expansions,
    pub progress: Progress,
    /// One for each head, or none.
    pub gates: Vec<Gates>,
    /// The tokens before this call's, in a stream or on other machines.
    start: usize,
    visibility: Visibility,
}

/// One key head with the query heads that share it, and its gates.
pub(crate) struct HeadRows<'a, T> {
    pub index: usize,
    pub workload: Workload,
    pub(super) options: &'a Attention,
    pub(super) inputs: &'a Inputs<'a, T>,
    pub(super) q: Rows<'a, T>,
    pub(super) k: Rows<'a, T>,
    pub(super) v: Rows<'a, T>,
    /// One for each query token.
    pub(super) table: &'a [Span],
    pub gates: Option<&'a Gates>,
    heads: Heads,
}

/// Checks all that can be checked without reading a tensor.
pub(crate) fn check<T>(options: &Attention, inputs: &Inputs<'_, T>) -> Result<Heads, Error> {
    options.check()?;
    let heads = inputs.check_shapes(options.query_offset)?;
    let [width, _] = heads.widths;
    let rotary_dim = options.rope.as_ref().map_or(0, |rope| rope.rotary_dim());
    ensure!(
        rotary_dim <= width,
        Shape,
        "the rotary width {rotary_dim} exceeds the head's width {width}"
    );
    ensure!(
        options.causal || inputs.log_decay.is_none(),
        Setting,
        "log_decay needs causal attention"
    );
    Ok(heads)
}

impl<'a, T: Real> Call<'a, T> {
    #[inline(never)]
    pub(crate) fn new(
        options: &'a Attention,
        inputs: &Inputs<'a, T>,
        start: usize,
    ) -> Result<Self, Error> {
        let heads = check(options, inputs)?;
        let [width, value_width] = heads.widths;
        check_room(
            ALL_HEADS,
            heads.count() * (BYTES_FOR_A_HEAD + 16 * width + 24 * value_width),
        )?;
        let pattern = Pattern::new(options, inputs.queries(), inputs.keys());
        let visibility = Visibility::new(&pattern, inputs, heads)?;
        inputs.check_positions()?;
        (inputs.attn_mask).map_or(Ok(()), |mask| check_terms(mask, options.instructions))?;
        let mut sinks = inputs.sinks.into_iter().flatten();
        if let Some(head) = sinks.position(|&sink| sink.is_nan() || sink == T::infinity()) {
            let (tensor, index) = ("sinks", vec![head]);
            return Err(Error::NotFinite { tensor, index });
        }
        let gated = usize::from(inputs.gating() > Gating::None) * heads.count();
        let gates_of = |index| Gates::new(options, inputs, heads, index, visibility.of(index));
        // Decoding must not touch the global pool.
        let gates: Vec<_> = if gated * inputs.keys() <= FEW_GATES {
            (0..gated).map(gates_of).collect()
        } else {
            (0..gated).into_par_iter().map(gates_of).collect()
        };
        let shares_turns = heads.count() >= MANY_HEADS && start == 0;
        let length = SequenceLength::measure(options, inputs)?;
        let rotation = options.rope.as_ref().map(|rope| {
            let length = SequenceLength::joined([(&length, 0)]);
            let tabulated = if shares_turns { inputs.keys() } else { 0 };
            Rotation::new(rope.for_length(length)).tabulated(tabulated)
        });
        let table = support::Table::new(options, pattern.window).with_tensors(inputs);
        Ok(Self {
            options,
            inputs: inputs.clone(),
            heads,
            scale: options.scale_for(width),
            rotation,
            needs_exact: table.refused_by(Venue::Polynomial),
            expansions: Expansions::default(),
            progress: options.progress.clone(),
            gates: gates.into_iter().collect::<Result<_, _>>()?,
            start,
            visibility,
        })
    }

    pub(crate) fn head(&self, index: usize) -> HeadRows<'_, T> {
        let batch = index / self.heads.in_an_entry();
        let inputs = &self.inputs;
        let gates = self.gates.get(index);
        let sight = self.visibility.of(index);
        let sight = gates.map_or(sight, |gates| gates.apply(sight));
        let keys = Order {
            kept: sight.keys,
            group: 1,
            copies: self.heads.copies,
            rotation: self.rotation.as_ref(),
            positions: batch_row(inputs.key_positions, batch),
            first_position: self.start,
            instructions: self.options.instructions,
        };
        let queries = Order {
            kept: Kept::all(inputs.queries()),
            group: self.heads.group(),
            copies: 1,
            positions: batch_row(inputs.query_positions, batch),
            first_position: self.start + self.options.query_offset,
            ..keys
        };
        HeadRows {
            index,
            workload: sight.workload,
            options: self.options,
            inputs,
            q: rows_of(inputs.q, index, self.heads, queries),
            k: rows_of(inputs.k, index, self.heads, keys),
            v: rows_of(inputs.v, index, self.heads, keys.unturned()),
            table: sight.spans,
            gates,
            heads: self.heads,
        }
    }

    /// Runs `work` on each head. The first error in order of heads is returned.
    pub(crate) fn each_head<R: Send>(
        &self,
        work: impl Fn(&HeadRows<'_, T>, &Context<'_>) -> Result<R, Error> + Sync,
    ) -> Result<Vec<R>, Error> {
        self.each_head_with(std::iter::repeat(()), |head, (), context| {
            work(head, context)
        })
    }

    /// The same with one item for each.
    pub(crate) fn each_head_with<I: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = I>,
        work: impl Fn(&HeadRows<'_, T>, I, &Context<'_>) -> Result<R, Error> + Sync,
    ) -> Result<Vec<R>, Error> {
        self.each_team_with(&|index| index, items, work)
    }

    /// The same, but heads of one team take turns, in order. Teams are of equal size, and heads are
    /// split among threads where whole teams would leave threads idle.
    pub(super) fn each_team_with<I: Send, R: Send>(
        &self,
        team_of: &dyn Fn(usize) -> usize,
        items: impl IntoIterator<Item = I>,
        work: impl Fn(&HeadRows<'_, T>, I, &Context<'_>) -> Result<R, Error> + Sync,
    ) -> Result<Vec<R>, Error> {
        let count = self.heads.count();
        let teams = (0..count).map(team_of).max().map_or(1, |last| last + 1);
        let pool = rayon::current_num_threads();
        let balanced = |&threads: &usize| {
            (teams * threads).is_multiple_of(pool) || teams * threads >= 4 * pool
        };
        let monitor = |done: f64| self.progress.advance(done / count as f64).is_ok();
        let mut context = Context::default();
        context.instructions = self.options.instructions;
        context.monitor = &monitor;
        context.threads = (1..pool).find(balanced).unwrap_or(pool);
        let mut members = with_room(ALL_HEADS, count)?;
        let numbered = items.into_iter().take(count).enumerate();
        members.extend(numbered.map(|(index, item)| (index, Some(item), None)));
        members.sort_unstable_by_key(|&(index, ..)| (team_of(index), index));
        let longest_run = if self.gates.is_empty() { usize::MAX } else { 1 };
        let teams = members.par_chunks_mut((count / teams).max(1));
        teams.with_max_len(longest_run).for_each(|team| {
            for (index, item, result) in team {
                *result = item.take().map(|item| {
                    self.progress.advance(0.0)?;
                    work(&self.head(*index), item, &context)
                });
            }
        });
        members.sort_unstable_by_key(|&(index, ..)| index);
        let mut results = with_room(ALL_HEADS, count)?;
        for result in members.into_iter().filter_map(|(.., result)| result) {
            results.push(result?);
        }
        Ok(results)
    }

    /// Each head's part of a tensor in standard order.
    pub(crate) fn split<'t, U>(
        &self,
        mut entries: &'t mut [U],
    ) -> impl Iterator<Item = &'t mut [U]> + use<'t, T, U> {
        let length = entries.len().checked_div(self.heads.count()).unwrap_or(0);
        std::iter::from_fn(move || entries.split_off_mut(..length))
    }
}

fn rows_of<'t, U>(
    tensor: ArrayView4<'t, U>,
    index: usize,
    heads: Heads,
    order: Order<'t>,
) -> Rows<'t, U> {
    let [batch, first] = first_member(index, heads, &order);
    let view = tensor.slice_move(s![batch, first..first + order.group, .., ..]);
    Rows { view, order }
}

/// Where the rows of head `index` begin on the first two axes of their tensor.
fn first_member(index: usize, heads: Heads, order: &Order<'_>) -> [usize; 2] {
    let count = heads.in_an_entry();
    [index / count, index % count / order.copies * order.group]
}

impl<T: Real> HeadRows<'_, T> {
    pub(super) fn spans(&self) -> Spans<'_> {
        Spans::new(self.table, self.q.order.group)
    }

    pub(super) fn levels(&self) -> Option<JobLevels<'_>> {
        self.gates.map(|gates| gates.levels(self.q.order.group))
    }

    pub(super) fn places(&self) -> Places<'_> {
        let [batch, first_head] = first_member(self.index, self.heads, &self.q.order);
        Places {
            batch,
            first_head,
            group: self.q.order.group,
            keys: self.k.order.kept,
            instructions: self.options.instructions,
        }
    }

    /// The logit of a row's sink, which is −∞ if there is none.
    pub(super) fn sink(&self, row: usize) -> f64 {
        self.inputs.sinks.map_or(f64::NEG_INFINITY, |sinks| {
            let [_, first] = first_member(self.index, self.heads, &self.q.order);
            let head = first + row % self.q.order.group;
            sinks[head.min(sinks.len() - 1)].widen()
        })
    }

    /// The length of the tensor of keys, hidden ones included.
    pub(super) fn key_tokens(&self) -> usize {
        self.k.view.dim().1
    }

    /// This head's part of a tensor that has one row for each query.
    pub(super) fn like_queries<'t, U>(&'t self, tensor: ArrayView4<'t, U>) -> Rows<'t, U> {
        rows_of(tensor, self.index, self.heads, self.q.order.unturned())
    }

    /// Where packed row `row` lies in its tensor, but for the channel.
    pub(super) fn place(&self, order: &Order<'_>, row: usize) -> [usize; 3] {
        let [batch, first] = first_member(self.index, self.heads, order);
        [
            batch,
            first + row % order.group,
            order.kept.token(row / order.group),
        ]
    }

    /// The size of `rows`, which are of the tensor `name`. Rows that are not in use are not read.
    pub(super) fn checked_size(
        &self,
        name: &'static str,
        rows: &Rows<'_, T>,
        context: &Context<'_>,
    ) -> Result<Size, Error> {
        let size = rows.size(context);
        if size.norm.is_finite() {
            return Ok(size);
        }
        let order = &rows.order;
        for (member, view) in rows.view.outer_iter().enumerate() {
            for row in order.rows().skip(member).step_by(order.group) {
                let place @ [.., token] = self.place(order, row);
                check_finite(name, &place, view.row(token))?;
            }
        }
        Err(Error::Overflow("the norm of a row"))
    }

    pub(super) fn extent(&self) -> Extent {
        let sinks = (0..self.q.order.group)
            .map(|member| self.sink(member))
            .filter(|sink| sink.is_finite());
        Extent {
            tokens: self.key_tokens() as f64,
            has_levels: self.gates.is_some(),
            level_parts: self.gates.map_or([0.0; 2], |gates| gates.largest_parts),
            elapsed: self
                .gates
                .map_or(0.0, |gates| gates.elapsed.parts()[0].abs()),
            sink: self
                .inputs
                .sinks
                .map(|_| sinks.map(f64::abs).fold(0.0, f64::max)),
            term_errors: self.inputs.term_errors,
            is_flushed: Extent::flushes_here(),
        }
    }

    pub(crate) fn norms(&self, context: &Context<'_>) -> Result<Norms, Error> {
        Ok(self.measure(context)?.norms)
    }

    pub(super) fn measure(&self, context: &Context<'_>) -> Result<Measures, Error> {
        let queries = self.checked_size("q", &self.q, context)?;
        let keys = self.checked_size("k", &self.k, context)?;
        let values = self.checked_size("v", &self.v, context)?;
        Ok(Measures {
            norms: Norms {
                query: queries.norm,
                key: keys.norm,
                value: values.norm,
                query_entry: queries.entry,
                key_entry: keys.entry,
                value_entry: values.entry,
                least_value: values.least,
                extent: self.extent(),
            },
            has_unit_vectors: queries.is_unit() && keys.is_unit(),
        })
    }
}

/// What a head's plan depends on, of its data.
#[derive(Clone, Copy)]
pub(super) struct Measures {
    pub norms: Norms,
    pub has_unit_vectors: bool,
}

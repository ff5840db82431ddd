//! One checked call, cut into heads.

use ndarray::{Array4, ArrayView1, ArrayView2, ArrayView3, ArrayView4, ArrayViewMut3, Axis, s};
use rayon::prelude::*;
use rope_kernels::Context;

use super::inputs::Heads;
use super::rows::{Rows, Size, Tokens};
use super::setup::Setup;
use super::{Attention, Inputs};
use crate::certificate::Norms;
use crate::error::ensure;
use crate::limits::check_finite;
use crate::planner::{Request, Workload};
use crate::rope::Rotation;
use crate::{Error, Precision, Real, Report};

/// From here on, a table of turns saves more than one thread spends on it.
const MANY_HEADS: usize = 8;

pub(super) struct Call<'a, T> {
    pub options: &'a Attention,
    pub inputs: Inputs<'a, T>,
    pub heads: Heads,
    pub scale: f64,
    rotation: Option<Rotation>,
    /// The tokens before this call's, in a stream or on other machines.
    start: usize,
    /// For each row of the key mask, the keys that it keeps.
    kept: Vec<Vec<usize>>,
}

/// One key head with the query heads that share it.
pub(super) struct HeadRows<'a, T> {
    pub q: Rows<'a, T>,
    pub k: Rows<'a, T>,
    pub v: Rows<'a, T>,
}

impl<'a, T: Real> Call<'a, T> {
    pub(super) fn new<'i: 'a>(
        options: &'a Attention,
        inputs: &Inputs<'i, T>,
        start: usize,
    ) -> Result<Self, Error> {
        options.check()?;
        let (heads, keys) = (inputs.check()?, inputs.lengths()[1]);
        let (width, rotary_dim) = (
            heads.widths[0],
            options.rope.as_ref().map_or(0, |rope| rope.rotary_dim()),
        );
        ensure!(
            rotary_dim <= width,
            Shape,
            "the rotary width {rotary_dim} exceeds the head's width {width}"
        );
        let span = || inputs.span([start + options.query_offset, start]);
        let many_heads = heads.batch * heads.key_heads >= MANY_HEADS;
        let shared_positions = if many_heads && start == 0 { keys } else { 0 };
        let rotation = options
            .rope
            .as_ref()
            .map(|rope| Rotation::new(rope.for_length(span())).tabulated(shared_positions));
        let masks = inputs.key_mask.iter().flat_map(|mask| mask.outer_iter());
        let kept = masks
            .map(|mask| (0..keys).filter(|&key| mask[key]).collect())
            .collect();
        let scale = options.scale.unwrap_or((width as f64).sqrt().recip());
        Ok(Self {
            options,
            inputs: inputs.reborrow(),
            heads,
            scale,
            rotation,
            start,
            kept,
        })
    }

    /// The query heads of key head `index`, in a tensor shaped like the queries.
    pub(super) fn group_of<'t, U>(
        &self,
        tensor: ArrayView4<'t, U>,
        index: usize,
    ) -> ArrayView3<'t, U> {
        let (batch, first) = (
            index / self.heads.key_heads,
            index % self.heads.key_heads * self.heads.group(),
        );
        tensor.slice_move(s![batch, first..first + self.heads.group(), .., ..])
    }

    /// Each key head's part of a new tensor.
    pub(super) fn split<'t, U>(&self, tensor: &'t mut Array4<U>) -> Vec<ArrayViewMut3<'t, U>> {
        let members = tensor
            .dim()
            .1
            .checked_div(self.heads.key_heads)
            .unwrap_or(1);
        tensor
            .outer_iter_mut()
            .flat_map(|batch| batch.into_axis_chunks_iter_mut(Axis(0), members))
            .collect()
    }

    /// How many of the kept keys lie at or before `query`, or anywhere if attention is not causal.
    fn keys_seen(&self, kept: Option<&[usize]>, query: usize) -> usize {
        let keys = self.inputs.lengths()[1];
        let end = if self.options.causal {
            keys.min(self.options.query_offset + query + 1)
        } else {
            keys
        };
        kept.map_or(end, |kept| kept.partition_point(|&key| key < end))
    }

    /// [`Self::keys_seen`] for each packed row of a head.
    pub(super) fn visible(&self, head: &HeadRows<'_, T>) -> Vec<usize> {
        let mut visible = vec![0; head.q.tokens.count * self.heads.group()];
        for (query, group) in visible.chunks_exact_mut(self.heads.group()).enumerate() {
            group.fill(self.keys_seen(head.k.tokens.kept, query));
        }
        visible
    }

    pub(super) fn head(&self, index: usize) -> HeadRows<'_, T> {
        let (batch, head, inputs) = (
            index / self.heads.key_heads,
            index % self.heads.key_heads,
            self.inputs.reborrow(),
        );
        let (count, rotation) = (inputs.lengths()[0], self.rotation.as_ref());
        let kept = self
            .kept
            .get(batch)
            .or(self.kept.first())
            .map(Vec::as_slice);
        let first_position = self.start + self.options.query_offset;
        let queries = Tokens {
            count,
            kept: None,
            rotation,
            positions: batch_row(inputs.query_positions, batch),
            first_position,
        };
        let count = self.keys_seen(kept, count.saturating_sub(1));
        let keys = Tokens {
            count,
            kept,
            rotation,
            positions: batch_row(inputs.key_positions, batch),
            first_position: self.start,
        };
        HeadRows {
            q: Rows {
                view: self.group_of(inputs.q, index),
                tokens: queries,
            },
            k: Rows {
                view: inputs.k.slice_move(s![batch, head..=head, .., ..]),
                tokens: keys,
            },
            v: Rows {
                view: inputs.v.slice_move(s![batch, head..=head, .., ..]),
                tokens: keys.unturned(),
            },
        }
    }

    /// Runs `work` on one item for each head. Heads are split among threads where whole ones would
    /// leave threads idle. The first error in order of heads is returned.
    pub(super) fn each_head<I: Send, R: Send>(
        &self,
        items: impl IntoIterator<Item = I>,
        work: impl Fn(usize, I, &Context<'_>) -> Result<R, Error> + Sync,
    ) -> Result<Vec<R>, Error> {
        let (count, pool) = (self.heads.count(), rayon::current_num_threads());
        let balanced = |&threads: &usize| {
            (count * threads).is_multiple_of(pool) || count * threads >= 4 * pool
        };
        let progress = &self.options.progress;
        let monitor = |done: f64| progress.advance(done / count as f64).is_ok();
        let mut context = Context::default();
        (context.instructions, context.monitor) = (self.options.instructions, &monitor);
        context.threads = (1..pool).find(balanced).unwrap_or(pool);
        let items: Vec<_> = items.into_iter().take(count).collect();
        let results: Vec<_> = items
            .into_par_iter()
            .enumerate()
            .map(|(index, item)| {
                progress
                    .advance(0.0)
                    .and_then(|()| work(index, item, &context))
            })
            .collect();
        results.into_iter().collect()
    }

    /// The size of `rows`, which are head `index` of the tensor `name`. Rows that are not in use are not read.
    pub(super) fn checked_size(
        &self,
        name: &'static str,
        rows: &Rows<'_, T>,
        index: usize,
        context: &Context<'_>,
    ) -> Result<Size, Error> {
        let size = rows.size(context);
        if size.norm.is_finite() {
            return Ok(size);
        }
        let batch = index / self.heads.key_heads;
        let first_head = index % self.heads.key_heads * rows.view.dim().0;
        for (head, view) in (first_head..).zip(rows.view.outer_iter()) {
            for token in (0..rows.tokens.count).map(|slot| rows.tokens.token(slot)) {
                check_finite(name, &[batch, head, token], view.row(token))?;
            }
        }
        Err(Error::Overflow("the norm of a row"))
    }

    pub(super) fn norms(&self, index: usize, context: &Context<'_>) -> Result<Norms, Error> {
        let head = self.head(index);
        let query = self.checked_size("q", &head.q, index, context)?.norm;
        let key = self.checked_size("k", &head.k, index, context)?.norm;
        let values = self.checked_size("v", &head.v, index, context)?;
        Ok(Norms {
            query,
            key,
            value: values.norm,
            value_entry: values.entry,
        })
    }

    /// The request of a head with these norms, for `lengths` queries and keys.
    pub(super) fn request(&self, norms: &Norms, lengths: [usize; 2]) -> Result<Request, Error> {
        let (options, reached) = (self.options, norms.logit_bound(self.scale));
        // Norms are rounded too.
        let logit_bound = options
            .widened_logit_bound()
            .unwrap_or(reached * (1.0 + 1e-12));
        if let Some(stated) = options.logit_bound.filter(|_| reached > logit_bound) {
            return Err(Error::LogitBound { stated, reached });
        }
        let workload = Workload::new(
            self.heads.widths,
            self.heads.group(),
            lengths,
            options.causal.then_some(options.query_offset),
            !options.forward_only,
        );
        let Attention {
            tolerance,
            method,
            memory_limit,
            ..
        } = *options;
        Ok(Request {
            workload,
            logit_bound,
            tolerance,
            method,
            input: Precision::of::<T>(),
            memory_limit,
            unit_scale: None,
            extra_allowance: 0.0,
        })
    }

    /// The operator norm of the rotation.
    pub(super) fn rotation_gain(&self) -> f64 {
        self.rotation
            .as_ref()
            .map_or(1.0, |rotation| rotation.rope.attention_factor().max(1.0))
    }

    pub(super) fn report(&self, setups: &[Setup]) -> Report {
        let out = setups
            .iter()
            .map(|setup| setup.norms.out_bound(setup.choice.plan.relative_error))
            .fold(0.0, f64::max);
        Report {
            plans: setups
                .iter()
                .map(|setup| setup.choice.plan.clone())
                .collect(),
            error_bounds: [("out", out)].into(),
            scale: self.scale,
            rope: self.rotation.as_ref().map(|rotation| rotation.rope.clone()),
        }
    }
}

fn batch_row(view: Option<ArrayView2<'_, i64>>, batch: usize) -> Option<ArrayView1<'_, i64>> {
    view.map(|view| view.index_axis_move(Axis(0), batch.min(view.nrows() - 1)))
}

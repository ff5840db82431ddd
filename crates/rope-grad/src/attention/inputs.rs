//! The tensors of one call, and the rules that their shapes follow.

use ndarray::{ArrayView1, ArrayView2, ArrayView3, ArrayView4, Ix1, Ix2, Ix3, s};

use super::{Half, HalfFloat, Heads, Mask, Stored, View, check_widths};
use crate::error::ensure;
use crate::limits::{MAX_HEADS, MAX_POSITION, check_entries};
use crate::{Error, Real};

/// Queries, keys and values before rotation, as views with any strides.
#[derive(Clone, Debug)]
#[must_use]
pub struct Inputs<'a, T> {
    pub(crate) q: Stored<'a, T>,
    pub(crate) k: Stored<'a, T>,
    pub(crate) v: Stored<'a, T>,
    pub(crate) query_positions: Option<View<'a, i64, Ix2>>,
    pub(crate) key_positions: Option<View<'a, i64, Ix2>>,
    pub(crate) key_mask: Option<View<'a, bool, Ix2>>,
    pub(crate) segment_ids: Option<View<'a, i64, Ix2>>,
    pub(crate) query_segment_ids: Option<View<'a, i64, Ix2>>,
    pub(crate) query_offsets: Option<View<'a, i64, Ix1>>,
    pub(crate) lag_bias: Option<View<'a, T, Ix2>>,
    pub(crate) trains_lag_bias: bool,
    pub(crate) key_bias: Option<View<'a, T, Ix3>>,
    pub(crate) log_decay: Option<View<'a, T, Ix3>>,
    pub(crate) sinks: Option<View<'a, T, Ix1>>,
    pub(crate) attn_mask: Option<Mask<'a, T>>,
    /// What earlier tokens of a stream have used.
    pub(crate) earlier_gating: Gating,
    pub(crate) term_errors: [f64; 2],
}

/// Whether there is a key bias or a decay, and if the query heads of a key head differ in them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Gating {
    None,
    Shared,
    Separate,
}

impl<'a> Inputs<'a, f32> {
    /// As [`Self::new`], for `f16` or `bf16`. They are read where they lie. All other tensors, and
    /// the results, are `f32`. See also [`crate::Attention::bf16_products`] and
    /// [`crate::Attention::input_epsilon`].
    pub fn from_halves<H: HalfFloat>(
        q: ArrayView4<'a, H>,
        k: ArrayView4<'a, H>,
        v: ArrayView4<'a, H>,
    ) -> Self {
        Self::stored([q, k, v].map(Stored::of_halves))
    }
}

impl<'a, T> Inputs<'a, T> {
    /// Takes `q: [batch, heads, nq, d]`, `k: [batch, key_heads, nk, d]` and
    /// `v: [batch, key_heads, nk, dv]`. Each key head serves `heads / key_heads` adjacent query heads.
    pub fn new(q: ArrayView4<'a, T>, k: ArrayView4<'a, T>, v: ArrayView4<'a, T>) -> Self {
        Self::stored([q, k, v].map(Stored::Native))
    }

    /// As [`Self::new`], for tensors that may be of half types.
    #[doc(hidden)]
    pub fn stored([q, k, v]: [Stored<'a, T>; 3]) -> Self {
        Self {
            q,
            k,
            v,
            query_positions: None,
            key_positions: None,
            key_mask: None,
            segment_ids: None,
            query_segment_ids: None,
            query_offsets: None,
            lag_bias: None,
            trains_lag_bias: false,
            key_bias: None,
            log_decay: None,
            sinks: None,
            attn_mask: None,
            earlier_gating: Gating::None,
            term_errors: [0.0; 2],
        }
    }

    /// For fronts that have rounded terms of the logits to this type: how far that moved those of one
    /// key together, and how far a head's gates, all added up. The bounds count both.
    #[doc(hidden)]
    pub fn term_errors(self, term_errors: [f64; 2]) -> Self {
        Self {
            term_errors,
            ..self
        }
    }

    /// The positions by which RoPE rotates the queries: `[batch, nq]`, or `[1, nq]` for the whole batch.
    pub fn query_positions(self, positions: impl Into<Option<ArrayView2<'a, i64>>>) -> Self {
        Self {
            query_positions: positions.into(),
            ..self
        }
    }

    /// The positions by which RoPE rotates the keys: `[batch, nk]` or `[1, nk]`.
    pub fn key_positions(self, positions: impl Into<Option<ArrayView2<'a, i64>>>) -> Self {
        Self {
            key_positions: positions.into(),
            ..self
        }
    }

    /// `true` for the keys to attend to: `[batch, nk]` or `[1, nk]`. A query that sees none gives zeros.
    /// The other keys and their values are never read, and may hold NaN.
    pub fn key_mask(self, mask: impl Into<Option<ArrayView2<'a, bool>>>) -> Self {
        Self {
            key_mask: mask.into(),
            ..self
        }
    }

    /// Packs several sequences into one: `[batch, nk]` or `[1, nk]`. A new one starts wherever the id
    /// changes. A query sees only the keys of the sequence that its slot `query_offset + i` is in.
    pub fn segment_ids(self, ids: impl Into<Option<ArrayView2<'a, i64>>>) -> Self {
        Self {
            segment_ids: ids.into(),
            ..self
        }
    }

    /// Gives queries ids of their own, `[batch, nq]` or `[1, nq]`, so that a packed sequence may have more or
    /// fewer queries than keys. A query sees the keys that have its id in [`Self::segment_ids`], and both lists must
    /// be sorted. The last query of an id sits at the last key of that id, plus any offset.
    pub fn query_segment_ids(self, ids: impl Into<Option<ArrayView2<'a, i64>>>) -> Self {
        Self {
            query_segment_ids: ids.into(),
            ..self
        }
    }

    /// Adds to [`crate::Attention::query_offset`] for each entry of the batch: `[batch]` or `[1]`. They may be negative.
    pub fn query_offsets(self, offsets: impl Into<Option<ArrayView1<'a, i64>>>) -> Self {
        Self {
            query_offsets: offsets.into(),
            ..self
        }
    }

    /// Adds a term that depends on the lag `t − j` of a query's slot and a key, after a soft cap: `[heads, 2L − 1]`,
    /// with the query heads or one for all. Lag `ℓ` is at `ℓ + L − 1`, and longer lags take the first or the last
    /// entry. −∞ hides a pair. The exact method runs, in linear memory.
    pub fn lag_bias(self, table: impl Into<Option<ArrayView2<'a, T>>>) -> Self {
        Self {
            lag_bias: table.into(),
            trains_lag_bias: true,
            ..self
        }
    }

    /// As [`Self::lag_bias`], without a gradient, as for ALiBi. That saves time, and lets threads share a head in the backward pass.
    pub fn fixed_lag_bias(self, table: impl Into<Option<ArrayView2<'a, T>>>) -> Self {
        Self {
            trains_lag_bias: false,
            ..self.lag_bias(table)
        }
    }

    /// Adds `bias[j]` to every logit of key `j`: `[batch, heads, nk]`, with the number of query
    /// heads or of key heads. Any axis may be 1. It may be of any size, and does not count towards
    /// the logit bound. −∞ hides a key, as the key mask does.
    pub fn key_bias(self, bias: impl Into<Option<ArrayView3<'a, T>>>) -> Self {
        Self {
            key_bias: bias.into(),
            ..self
        }
    }

    /// Forget gates for causal attention, shaped like a key bias and at most 0. The query at slot `t`
    /// adds their sum over the slots `j + 1` to `t`, masked ones too, to its logit of key `j`.
    /// A gate of −2⁴⁰ or less counts as −∞, and forgets all before it.
    pub fn log_decay(self, decay: impl Into<Option<ArrayView3<'a, T>>>) -> Self {
        Self {
            log_decay: decay.into(),
            ..self
        }
    }

    /// One more logit in each row's denominator and log-sum-exp, with no value: one for each query
    /// head, or one for all. It is neither capped nor decayed. −∞ is no sink.
    pub fn sinks(self, sinks: impl Into<Option<ArrayView1<'a, T>>>) -> Self {
        Self {
            sinks: sinks.into(),
            ..self
        }
    }

    /// Hides pairs of a query and a key, or adds to their logits, on top of all other options.
    pub fn attn_mask(self, mask: impl Into<Option<Mask<'a, T>>>) -> Self {
        Self {
            attn_mask: mask.into(),
            ..self
        }
    }

    /// The half type of queries, keys and values, if they share one.
    pub(crate) fn half(&self) -> Option<Half> {
        (self.q.half()).filter(|&half| [self.k.half(), self.v.half()] == [Some(half); 2])
    }

    /// The mask, if it is one more bias for each key.
    pub(crate) fn mask_by_key(&self) -> Option<Mask<'a, T>> {
        self.attn_mask.filter(Mask::is_by_key)
    }

    /// The mask, if the kernels must read it pair by pair.
    pub(crate) fn dense_mask(&self) -> Option<Mask<'a, T>> {
        self.attn_mask.filter(|mask| !mask.is_by_key())
    }

    pub(crate) fn trained_lag_bias(&self) -> Option<ArrayView2<'a, T>> {
        self.lag_bias.filter(|_| self.trains_lag_bias)
    }

    /// The whole offset of one entry of the `batch`, given that of the options.
    pub(crate) fn offset_of(&self, offset: i64, batch: usize) -> i64 {
        offset
            + self
                .query_offsets
                .map_or(0, |all| all[batch.min(all.len() - 1)])
    }

    /// Whether the slots are more than one run for all entries, which starts at a key.
    pub(crate) fn lists_slots(&self, offset: i64) -> bool {
        offset < 0 || self.query_offsets.is_some() || self.query_segment_ids.is_some()
    }

    /// Brings the mask to its cheapest form. The shapes must have been checked.
    pub(crate) fn narrow_mask(&mut self)
    where
        T: Real,
    {
        self.attn_mask = self.attn_mask.map(Mask::narrowed);
        if let (Some(Mask::Boolean(flags)), None) = (self.attn_mask, self.key_mask)
            && flags.shape()[1..] == [1, 1, self.keys()]
        {
            self.key_mask = Some(flags.slice_move(s![.., 0, 0, ..]));
            self.attn_mask = None;
        }
    }

    pub(crate) fn gates(&self) -> [(&'static str, Option<ArrayView3<'a, T>>); 2] {
        [("key_bias", self.key_bias), ("log_decay", self.log_decay)]
    }

    pub(crate) fn gating(&self) -> Gating {
        let of = |heads: usize| match heads == 1 || heads == self.k.dim().1 {
            true => Gating::Shared,
            false => Gating::Separate,
        };
        let gates = self.gates().into_iter().filter_map(|(_, gate)| gate);
        let heads = gates.map(|gate| gate.dim().1);
        let heads = heads.chain(self.mask_by_key().map(|mask| mask.shape()[1]));
        heads.map(of).fold(self.earlier_gating, Gating::max)
    }

    /// See [`Heads::copies`].
    pub(crate) fn copies(&self) -> usize {
        match self.gating() {
            Gating::Separate => self.q.dim().1.checked_div(self.k.dim().1).unwrap_or(1),
            _ => 1,
        }
    }

    pub(crate) fn queries(&self) -> usize {
        self.q.dim().2
    }

    pub(crate) fn keys(&self) -> usize {
        self.k.dim().2
    }

    pub(crate) fn out_shape(&self) -> [usize; 4] {
        let (batch, heads, queries, _) = self.q.dim();
        [batch, heads, queries, self.v.dim().3]
    }

    pub(crate) fn check_shapes(&self, query_offset: i64) -> Result<Heads, Error> {
        let [q, k, v] = [&self.q, &self.k, &self.v].map(|tensor| tensor.shape());
        let (batch, query_heads, queries, width) = self.q.dim();
        let (_, key_heads, keys, value_width) = self.v.dim();
        let widths = [width, value_width];
        ensure!(
            k[..3] == v[..3],
            Shape,
            "k and v must agree in batch, heads and length, but their shapes are {k:?} and {v:?}"
        );
        ensure!(
            batch == k[0] && q[3] == k[3],
            Shape,
            "q and k must agree in batch and width, but their shapes are {q:?} and {k:?}"
        );
        ensure!(
            query_heads.is_multiple_of(key_heads) && query_heads >= key_heads,
            Shape,
            "{query_heads} query heads cannot be shared evenly among {key_heads} key heads"
        );
        check_widths(widths)?;
        ensure!(
            batch.max(1).saturating_mul(query_heads.max(1)) <= MAX_HEADS,
            TooLarge,
            "q has shape {q:?}; the limit is 2^22 heads in a batch"
        );
        for (name, shape) in [("q", q), ("k", k), ("v", v), ("out", self.out_shape())] {
            check_entries(name, &shape)?;
        }
        let per_token = [
            (
                "q_positions",
                self.query_positions.map(|view| view.dim()),
                queries,
            ),
            (
                "k_positions",
                self.key_positions.map(|view| view.dim()),
                keys,
            ),
            ("key_mask", self.key_mask.map(|view| view.dim()), keys),
            ("segment_ids", self.segment_ids.map(|view| view.dim()), keys),
            (
                "query_segment_ids",
                self.query_segment_ids.map(|view| view.dim()),
                queries,
            ),
        ];
        for (name, shape, length) in per_token {
            let (rows, columns) = shape.unwrap_or((1, length));
            ensure!(
                (rows == 1 || rows == batch) && columns == length,
                Shape,
                "{name} must have shape [{batch}, {length}], but has [{rows}, {columns}]"
            );
        }
        for (name, gate) in self.gates() {
            let (rows, heads, columns) = gate.map_or((1, 1, 1), |gate| gate.dim());
            ensure!(
                [1, batch].contains(&rows)
                    && [1, key_heads, query_heads].contains(&heads)
                    && [1, keys].contains(&columns),
                Shape,
                "{name} must have shape [{batch}, {query_heads}, {keys}] or [{batch}, {key_heads}, {keys}], \
                 where any axis may be 1, but has [{rows}, {heads}, {columns}]"
            );
        }
        let pairs = [batch, query_heads, queries, keys];
        let mask = self.attn_mask.map_or(pairs, |mask| mask.shape());
        ensure!(
            mask.iter()
                .zip(pairs)
                .all(|(&own, full)| own == 1 || own == full),
            Shape,
            "attn_mask must broadcast to {pairs:?}, but has shape {mask:?}"
        );
        if let Some(Mask::Trained(_)) = self.attn_mask {
            check_entries("grad_attn_mask", &mask)?;
        }
        let sinks = self.sinks.map_or(1, |sinks| sinks.len());
        ensure!(
            sinks == 1 || sinks == query_heads,
            Shape,
            "sinks must have shape [{query_heads}], but has [{sinks}]"
        );
        let (tables, lags) = self.lag_bias.map_or((1, 1), |table| table.dim());
        ensure!(
            [1, query_heads].contains(&tables) && lags % 2 == 1,
            Shape,
            "lag_bias must have shape [{query_heads}, 2L − 1] or [1, 2L − 1], but has [{tables}, {lags}]"
        );
        check_entries("lag_bias", &[query_heads, lags])?;
        self.check_slots(query_offset)?;
        Ok(Heads {
            batch,
            query_heads,
            key_heads,
            widths,
            copies: self.copies(),
        })
    }

    fn check_slots(&self, query_offset: i64) -> Result<(), Error> {
        let (batch, _, queries, _) = self.q.dim();
        let count = self.query_offsets.map_or(1, |offsets| offsets.len());
        ensure!(
            count == 1 || count == batch,
            Shape,
            "query_offset must be one number or have shape [{batch}], but has [{count}]"
        );
        ensure!(
            (self.query_offsets.into_iter().flatten())
                .all(|offset| offset.unsigned_abs() <= MAX_POSITION),
            TooLarge,
            "a query offset is past the limit of ±2^52"
        );
        if self.query_segment_ids.is_some() {
            ensure!(
                self.segment_ids.is_some(),
                Setting,
                "query_segment_ids needs segment_ids too"
            );
            ensure!(
                self.log_decay.is_none(),
                Setting,
                "log_decay does not take query_segment_ids"
            );
            return Ok(());
        }
        let by_slot = [
            ("segment_ids cover", self.segment_ids.is_some()),
            ("log_decay covers", self.log_decay.is_some()),
        ];
        for (subject, _) in by_slot
            .into_iter()
            .filter(|&(_, in_use)| in_use && queries > 0)
        {
            for first in (0..count).map(|entry| self.offset_of(query_offset, entry)) {
                let (keys, last) = (self.keys() as i64, first + queries as i64 - 1);
                ensure!(
                    first >= 0,
                    Shape,
                    "{subject} the slots from 0, but query_offset puts the first query at {first}"
                );
                ensure!(
                    last < keys,
                    Shape,
                    "{subject} {keys} slots, but the last query sits at {last}"
                );
            }
        }
        Ok(())
    }

    pub(crate) fn check_positions(&self) -> Result<(), Error> {
        let mut positions = [self.query_positions, self.key_positions]
            .into_iter()
            .flatten()
            .flatten();
        ensure!(
            positions.all(|position| position.unsigned_abs() <= MAX_POSITION),
            TooLarge,
            "a position is past the limit of ±2^52"
        );
        Ok(())
    }
}

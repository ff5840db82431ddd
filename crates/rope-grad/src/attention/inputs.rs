//! The tensors of one call, and the rules that their shapes follow.

use ndarray::{ArrayView2, ArrayView3, ArrayView4, Ix2, Ix3, Ix4};
use serde::{Deserialize, Serialize};

use super::View;
use crate::Error;
use crate::error::ensure;
use crate::limits::{MAX_HEADS, MAX_POSITION, MAX_WIDTH, check_entries};

/// Queries, keys and values before rotation, as views with any strides.
#[derive(Clone, Debug)]
#[must_use]
pub struct Inputs<'a, T> {
    pub(crate) q: View<'a, T, Ix4>,
    pub(crate) k: View<'a, T, Ix4>,
    pub(crate) v: View<'a, T, Ix4>,
    pub(crate) query_positions: Option<View<'a, i64, Ix2>>,
    pub(crate) key_positions: Option<View<'a, i64, Ix2>>,
    pub(crate) key_mask: Option<View<'a, bool, Ix2>>,
    pub(crate) segment_ids: Option<View<'a, i64, Ix2>>,
    pub(crate) key_bias: Option<View<'a, T, Ix3>>,
    pub(crate) log_decay: Option<View<'a, T, Ix3>>,
    /// What earlier tokens of a stream have used.
    pub(crate) earlier_gating: Gating,
}

/// Whether there is a key bias or a decay, and if the query heads of a key head differ in them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Gating {
    None,
    Shared,
    Separate,
}

/// The sizes that do not depend on the length.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Heads {
    pub batch: usize,
    pub query_heads: usize,
    pub key_heads: usize,
    pub widths: [usize; 2],
    /// How often each key head is worked on: once, or once for each query head if their gates differ.
    pub copies: usize,
}

impl Heads {
    /// The heads that are worked on in one entry of the batch.
    pub(crate) fn in_an_entry(&self) -> usize {
        self.key_heads * self.copies
    }

    /// The same over the whole batch.
    pub(crate) fn count(&self) -> usize {
        self.batch * self.in_an_entry()
    }

    /// The query heads of each.
    pub(crate) fn group(&self) -> usize {
        (self.query_heads.checked_div(self.in_an_entry())).unwrap_or(1)
    }

    pub(crate) fn without_copies(self) -> Self {
        Self { copies: 1, ..self }
    }
}

impl std::fmt::Display for Heads {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "batch {}, {} query heads, {} key heads and widths {:?}",
            self.batch, self.query_heads, self.key_heads, self.widths
        )
    }
}

impl<'a, T> Inputs<'a, T> {
    /// Takes `q: [batch, heads, nq, d]`, `k: [batch, key_heads, nk, d]` and
    /// `v: [batch, key_heads, nk, dv]`. Each key head serves `heads / key_heads` adjacent query heads.
    pub fn new(q: ArrayView4<'a, T>, k: ArrayView4<'a, T>, v: ArrayView4<'a, T>) -> Self {
        Self {
            q,
            k,
            v,
            query_positions: None,
            key_positions: None,
            key_mask: None,
            segment_ids: None,
            key_bias: None,
            log_decay: None,
            earlier_gating: Gating::None,
        }
    }

    /// The positions by which queries turn: `[batch, nq]`, or `[1, nq]` for the whole batch.
    pub fn query_positions(self, positions: impl Into<Option<ArrayView2<'a, i64>>>) -> Self {
        Self {
            query_positions: positions.into(),
            ..self
        }
    }

    /// The positions by which keys turn: `[batch, nk]` or `[1, nk]`.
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

    pub(crate) fn gates(&self) -> [(&'static str, Option<ArrayView3<'a, T>>); 2] {
        [("key_bias", self.key_bias), ("log_decay", self.log_decay)]
    }

    pub(crate) fn gating(&self) -> Gating {
        let of = |gate: ArrayView3<'_, T>| match gate.dim().1 {
            heads if heads == 1 || heads == self.k.dim().1 => Gating::Shared,
            _ => Gating::Separate,
        };
        let gates = self.gates().into_iter().filter_map(|(_, gate)| gate);
        gates.map(of).fold(self.earlier_gating, Gating::max)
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

    pub(crate) fn check_shapes(&self, query_offset: usize) -> Result<Heads, Error> {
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
        for (name, shape) in [("q", q), ("k", k), ("v", v), ("out", &self.out_shape())] {
            check_entries(name, shape)?;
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
        let by_slot = [
            ("segment_ids cover", self.segment_ids.is_some()),
            ("log_decay covers", self.log_decay.is_some()),
        ];
        for (subject, in_use) in by_slot {
            ensure!(
                !in_use || queries == 0 || query_offset + queries <= keys,
                Shape,
                "{subject} {keys} slots, but the last query sits at {}",
                query_offset + queries - 1
            );
        }
        Ok(Heads {
            batch,
            query_heads,
            key_heads,
            widths,
            copies: self.copies(),
        })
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

    /// The highest position plus one. Keys without given positions count from `start`.
    pub(crate) fn length_for_rotation(&self, start: usize, query_offset: usize) -> u64 {
        let end = |given: Option<ArrayView2<'_, i64>>, counted: usize| match given {
            Some(given) => given.fold(0, |end, &position| end.max(position + 1)) as u64,
            None => counted as u64,
        };
        let queries = end(self.query_positions, start + query_offset + self.queries());
        queries.max(end(self.key_positions, start + self.keys()))
    }
}

pub(crate) fn check_widths(widths: [usize; 2]) -> Result<(), Error> {
    ensure!(
        !widths.contains(&0),
        Shape,
        "the widths of keys and values must be at least 1, but are {widths:?}"
    );
    ensure!(
        widths.iter().all(|&width| width <= MAX_WIDTH),
        TooLarge,
        "the widths of keys and values are {widths:?}; the limit is {MAX_WIDTH}"
    );
    Ok(())
}

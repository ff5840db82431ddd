//! The tensors of one call, and the rules that their shapes follow.

use ndarray::{ArrayView2, ArrayView4};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::error::ensure;
use crate::limits::{MAX_HEADS, MAX_POSITION, MAX_WIDTH, check_entries};

/// Queries, keys and values before rotation, as views with any strides.
#[derive(Clone, Debug)]
#[must_use]
pub struct Inputs<'a, T> {
    pub(super) q: ArrayView4<'a, T>,
    pub(super) k: ArrayView4<'a, T>,
    pub(super) v: ArrayView4<'a, T>,
    pub(super) query_positions: Option<ArrayView2<'a, i64>>,
    pub(super) key_positions: Option<ArrayView2<'a, i64>>,
    pub(super) key_mask: Option<ArrayView2<'a, bool>>,
}

/// The sizes that do not depend on the length.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Heads {
    pub batch: usize,
    pub query_heads: usize,
    pub key_heads: usize,
    pub widths: [usize; 2],
}

impl Heads {
    /// Key heads over the whole batch.
    pub(super) fn count(&self) -> usize {
        self.batch * self.key_heads
    }

    pub(super) fn group(&self) -> usize {
        self.query_heads.checked_div(self.key_heads).unwrap_or(1)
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

    /// The same views for a shorter time, which `ndarray` does not allow by itself.
    pub(super) fn reborrow<'b>(&self) -> Inputs<'b, T>
    where
        'a: 'b,
    {
        Inputs {
            q: self.q.reborrow(),
            k: self.k.reborrow(),
            v: self.v.reborrow(),
            query_positions: self.query_positions.map(ArrayView2::reborrow),
            key_positions: self.key_positions.map(ArrayView2::reborrow),
            key_mask: self.key_mask.map(ArrayView2::reborrow),
        }
    }

    /// The numbers of queries and of keys.
    pub(super) fn lengths(&self) -> [usize; 2] {
        [self.q.dim().2, self.k.dim().2]
    }

    pub(super) fn check(&self) -> Result<Heads, Error> {
        let (q, k, v) = (self.q.shape(), self.k.shape(), self.v.shape());
        let (batch, query_heads, key_heads, widths) = (q[0], q[1], k[1], [q[3], v[3]]);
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
        for (name, shape) in [
            ("q", q),
            ("k", k),
            ("v", v),
            ("out", &[batch, query_heads, q[2], v[3]]),
        ] {
            check_entries(name, shape)?;
        }
        let per_token = [
            (
                "q_positions",
                self.query_positions.map(|view| view.dim()),
                q[2],
            ),
            (
                "k_positions",
                self.key_positions.map(|view| view.dim()),
                k[2],
            ),
            ("key_mask", self.key_mask.map(|view| view.dim()), k[2]),
        ];
        for (name, shape, length) in per_token {
            let (rows, columns) = shape.unwrap_or((1, length));
            ensure!(
                (rows == 1 || rows == batch) && columns == length,
                Shape,
                "{name} must have shape [{batch}, {length}], but has [{rows}, {columns}]"
            );
        }
        let mut positions = [self.query_positions, self.key_positions]
            .into_iter()
            .flatten()
            .flatten();
        ensure!(
            positions.all(|position| position.unsigned_abs() <= MAX_POSITION),
            TooLarge,
            "a position is past the limit of ±2^52"
        );
        Ok(Heads {
            batch,
            query_heads,
            key_heads,
            widths,
        })
    }

    /// The highest position plus one, where tokens without given positions count from `first`.
    pub(super) fn span(&self, first: [usize; 2]) -> u64 {
        let given = [self.query_positions, self.key_positions].map(|view| {
            view.map(|view| view.fold(0, |end, &position| end.max(position + 1)) as u64)
        });
        (0..2)
            .map(|side| given[side].unwrap_or((first[side] + self.lengths()[side]) as u64))
            .fold(0, u64::max)
    }
}

pub(super) fn check_widths(widths: [usize; 2]) -> Result<(), Error> {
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

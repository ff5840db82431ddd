//! From the columns of the first projection to the operands of both kinds of heads.

use ndarray::{Array3, Array4, ArrayView1, ArrayViewMut2, Axis, s};

use super::{LongSizes, LongTokens, Recent, RecentView};
use crate::memory::zeros;
use crate::{Error, Real};

impl<T> LongTokens<'_, T> {
    /// The tokens of `row` that are not padding.
    pub(super) fn real(&self, row: usize) -> impl Iterator<Item = usize> {
        (0..self.projected.dim().1)
            .filter(move |&token| self.key_mask.as_ref().is_none_or(|mask| mask[[row, token]]))
    }
}

/// Padding must not count as distance, so for local heads the real tokens of a row are adjacent.
pub(super) struct Split<T> {
    /// The local queries, with padding last.
    pub query: Array4<T>,
    /// The cache with its padding first, and then the new tokens with theirs last.
    pub seen: Recent<T>,
    /// The global queries, keys and values, in the order of the tokens.
    pub global: [Array4<T>; 3],
    pub key_bias: Array3<T>,
}

fn log_sigmoid(x: f64) -> f64 {
    // NaN comes through the second term.
    x.min(0.0) - (-x.abs()).exp().ln_1p()
}

fn by_head<T: Real>(mut heads: ArrayViewMut2<'_, T>, columns: ArrayView1<'_, T>) {
    (heads.iter_mut().zip(columns)).for_each(|(entry, &column)| *entry = column);
}

fn normalize<T: Real>(vectors: &mut Array4<T>) {
    for mut vector in vectors.lanes_mut(Axis(3)) {
        let square: f64 = vector.iter().map(|entry| entry.widen().powi(2)).sum();
        let length = square.max(LongSizes::LEAST_SQUARE).sqrt();
        vector.mapv_inplace(|entry| T::narrow(entry.widen() / length));
    }
}

impl<T: Real> Split<T> {
    pub(super) fn new(
        sizes: LongSizes,
        tokens: &LongTokens<'_, T>,
        past: Option<&RecentView<'_, T>>,
    ) -> Result<Self, Error> {
        let (batch, length, _) = tokens.projected.dim();
        let earlier = past.map_or(0, RecentView::len);
        let local = |length| [batch, sizes.local_heads, length, sizes.local_dim];
        let global = |width| {
            zeros(
                "the global heads",
                [batch, sizes.global_heads, length, width],
            )
        };
        let mut split = Self {
            query: zeros("the local heads", local(length))?,
            seen: Recent::ending_with(past, local(earlier + length), earlier)?,
            global: [
                global(sizes.global_key_dim)?,
                global(sizes.global_key_dim)?,
                global(sizes.global_value_dim)?,
            ],
            key_bias: zeros("the global heads", [batch, sizes.global_heads, length])?,
        };
        for row in 0..batch {
            for (rank, token) in tokens.real(row).enumerate() {
                let mut rest = tokens.projected.slice(s![row, token, ..]);
                let [q, k, v, gates, far @ .., biases] = sizes.columns().map(|width| {
                    let part;
                    (part, rest) = rest.split_at(Axis(0), width);
                    part
                });
                let (seen, slot) = (&mut split.seen, earlier + rank);
                by_head(split.query.slice_mut(s![row, .., rank, ..]), q);
                by_head(seen.key.slice_mut(s![row, .., slot, ..]), k);
                by_head(seen.value.slice_mut(s![row, .., slot, ..]), v);
                seen.key_mask[[row, slot]] = true;
                for (head, (&gate, &bias)) in gates.iter().zip(&tokens.gate_bias).enumerate() {
                    seen.log_decay[[row, head, slot]] =
                        T::narrow(log_sigmoid((gate + bias).widen()));
                }
                for (part, columns) in split.global.iter_mut().zip(far) {
                    by_head(part.slice_mut(s![row, .., token, ..]), columns);
                }
                for (head, &bias) in biases.iter().enumerate() {
                    split.key_bias[[row, head, token]] = bias * T::narrow(LongSizes::BIAS_GAIN);
                }
            }
        }
        split.global[..2].iter_mut().for_each(normalize);
        Ok(split)
    }
}

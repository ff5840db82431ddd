//! The operands of bf16 products: a panel of keys and a tile of queries as words.
//!
//! Rows reach the kernels with factors folded in, which would cost bf16 input a rounding. So a factor
//! is divided out again, which gives back the caller's very digits, and is applied after the product.

use std::ops::Range;

use super::tile::{Block, following};
use crate::blocking::{BLOCK_KEYS, stride};
use crate::job::{Bf16Products, Tokens};
use crate::scratch::Buffer;
use crate::simd::{Finish, Left, Source};
use crate::{Error, Real};

/// The rows of a tile that a block of scores takes as words.
pub(super) const PAIRED_ROWS: usize = BLOCK_KEYS / 2 + 1;

/// Both halves are 1.
const ONES: u32 = 0x3F80_3F80;

/// A panel of keys and values, paired along the axes that a pass sums over. What it does not need is empty.
#[derive(Clone, Copy)]
pub(super) struct Words<'a, T> {
    pub products: &'a Bf16Products<T>,
    pub keys_by_channel: &'a [T],
    pub values_by_channel: &'a [T],
    /// The values in the forward pass, and the keys in the backward pass.
    by_key: &'a [T],
    by_key_width: usize,
    /// Keys pair up as the job counts them, so that no sum depends on where its panel begins.
    lead: usize,
}

impl<'a, T: Real> Words<'a, T> {
    pub(super) fn new(
        products: &'a Bf16Products<T>,
        keys: Tokens<'_, T>,
        first_key: usize,
        is_backward: bool,
        space: &'a mut Buffer<T>,
    ) -> Result<Self, Error> {
        let matrix = |entries, width: usize, is_needed: bool| Source {
            entries,
            shape: [usize::from(is_needed) * keys.len(), width],
            stride: width,
            factors: None,
        };
        let by_channel = [
            matrix(keys.points, keys.width, products.for_logits),
            matrix(keys.payload, keys.payload_width, is_backward),
        ];
        let summed = match is_backward {
            true => matrix(keys.points, keys.width, true),
            false => matrix(keys.payload, keys.payload_width, products.for_output),
        };
        let lead = first_key % 2;
        let [of_keys, of_values] = by_channel.map(|from| from.shape[0] * from.stride.div_ceil(2));
        let of_summed = (lead + summed.shape[0]).div_ceil(2) * summed.stride;
        let [keys_by_channel, values_by_channel, by_key] =
            space.pieces([of_keys, of_values, of_summed])?;
        for (from, to) in by_channel
            .into_iter()
            .zip([&mut *keys_by_channel, values_by_channel])
        {
            (products.unit).pair_columns(from, (to, from.stride.div_ceil(2)));
        }
        (products.unit).pair_rows(summed, lead, (by_key, summed.stride));
        Ok(Self {
            products,
            keys_by_channel,
            values_by_channel,
            by_key,
            by_key_width: summed.stride,
            lead,
        })
    }

    /// Pairs the channels of a tile that lies across the lanes, each lane times its factor.
    pub(super) fn pair_channels(&self, lanes: &[T], width: usize, factors: &[T], to: &mut [T]) {
        let from = Source {
            entries: lanes,
            shape: [width, factors.len()],
            stride: stride::<T>(),
            factors: Some(factors),
        };
        (self.products.unit).pair_rows(from, 0, (to, stride::<T>()));
    }

    /// The rows of `by_key` that hold a block's keys.
    fn pairs_of(&self, block: &Block) -> Range<usize> {
        (self.lead + block.keys.start) / 2..(self.lead + block.keys.end).div_ceil(2)
    }

    /// `sums[c][i] = finish(Σ_j by_key[j][c] · scores[j][i])` in so many `lanes`. It leaves the scores in `paired`.
    pub(super) fn sum_over_keys(
        &self,
        block: &Block,
        lanes: usize,
        [scores, paired]: [&mut [T]; 2],
        sums: &mut [T],
        finish: Finish<'_, T>,
    ) {
        let (unit, width, stride) = (&self.products.unit, self.by_key_width, stride::<T>());
        let from = Source {
            entries: scores,
            shape: [block.keys.len(), lanes],
            stride,
            factors: None,
        };
        unit.pair_rows(from, (self.lead + block.keys.start) % 2, (paired, stride));
        let pairs = self.pairs_of(block);
        let upcoming = following(self.by_key, pairs.end, width);
        let left = Left {
            entries: &self.by_key[pairs.start * width..],
            steps: [1, width],
            upcoming: &upcoming[..upcoming.len() / 2],
        };
        let shape = [width, pairs.len(), lanes];
        unit.multiply(shape, left, (paired, stride), (sums, stride), finish);
    }

    /// `sums[i] = shrinks[i] · sums[i] + Σ_j paired[j][i]`, after [`Self::sum_over_keys`].
    pub(super) fn sum_rounded(&self, block: &Block, paired: &[T], shrinks: &[T], sums: &mut [T]) {
        let ones = Left {
            entries: bytemuck::cast_slice(&[ONES]),
            steps: [0, 0],
            upcoming: &[],
        };
        (self.products.unit).multiply(
            [1, self.pairs_of(block).len(), sums.len()],
            ones,
            (paired, stride::<T>()),
            (sums, stride::<T>()),
            Finish::Shrink(shrinks),
        );
    }
}

//! Exact attention in memory linear in the length: which tiles there are, and which thread takes which.

pub(crate) mod backward;
pub(crate) mod forward;
mod softmax;
pub(crate) mod tile;

use std::ops::Range;

use rayon::prelude::*;

use crate::simd::Buffer;
use crate::{Context, Error, Gradients, Head, Real, Sums, require};
use tile::{Tile, tile_rows};

/// Softmax attention by tiles, with a running maximum for each row.
///
/// # Errors
/// If the monitor cancels.
pub fn exact_forward<T: Real>(head: &Head<'_, T>, context: &Context<'_>) -> Result<Sums<T>, Error> {
    Region::new(head, None).forward(context)
}

/// The gradients, with the probabilities recomputed. `weights` holds the rows `w_i` of
/// [`Gradients`], and `shifts` comes from [`Sums`].
///
/// # Errors
/// If there is not one row of weights and one shift for each query, or the monitor cancels.
pub fn exact_backward<T: Real>(
    head: &Head<'_, T>,
    weights: &[T],
    shifts: &[T],
    context: &Context<'_>,
) -> Result<Gradients<T>, Error> {
    require(
        shifts.len() == head.visible.len(),
        "each query needs one shift",
    )?;
    Region::new(head, None).backward(weights, shifts, context)
}

/// The pairs to be computed exactly, as a range of keys for each tile of queries.
pub(crate) struct Region<'a, T> {
    head: &'a Head<'a, T>,
    keys: Vec<Range<usize>>,
    bounded: bool,
}

impl<'a, T: Real> Region<'a, T> {
    /// Every visible pair; or, given the rows of a chunk, those whose key the chunk's first query
    /// does not see. Logits are then taken to be bounded, and are not shifted.
    pub(crate) fn new(head: &'a Head<'a, T>, chunk_rows: Option<usize>) -> Self {
        let tiles = head
            .visible
            .chunks(tile_rows::<T>())
            .zip((0..).step_by(tile_rows::<T>()));
        let keys = tiles
            .map(|(visible, row)| {
                chunk_rows.map_or(0, |rows| head.visible[row - row % rows])
                    ..visible[visible.len() - 1]
            })
            .collect();
        Self {
            head,
            keys,
            bounded: chunk_rows.is_some(),
        }
    }

    /// The work on keys below `end`, in keys times tiles.
    fn work_below(&self, end: usize) -> usize {
        self.keys
            .iter()
            .map(|keys| keys.end.min(end).saturating_sub(keys.start))
            .sum()
    }

    pub(crate) fn forward(&self, context: &Context<'_>) -> Result<Sums<T>, Error> {
        let (kernels, work) = (
            T::kernels(context.instructions),
            self.work_below(usize::MAX),
        );
        context.start(work)?;
        let (rows, columns, parts) = (
            self.head.visible.len(),
            self.head.value_width + 1,
            context.parts(),
        );
        let mut sums = Sums {
            totals: bytemuck::zeroed_vec(rows * columns),
            shifts: bytemuck::zeroed_vec(rows),
        };
        let outputs = sums
            .totals
            .chunks_mut(tile_rows::<T>() * columns)
            .zip(sums.shifts.chunks_mut(tile_rows::<T>()));
        deal(outputs, parts).into_par_iter().try_for_each(|hand| {
            let mut scratch = Buffer::default();
            for (index, (totals, shifts)) in hand {
                let keys = self.keys[index].clone();
                if !keys.is_empty() {
                    kernels.forward(
                        &Tile::new(self.head, index, keys.clone()),
                        totals,
                        (!self.bounded).then_some(shifts),
                        &mut scratch,
                    );
                    context.advance(keys.len(), work)?;
                }
            }
            Ok(())
        })?;
        Ok(sums)
    }

    /// Each thread owns a range of keys, and the hands of query tiles go round. So no two threads
    /// write to one row, no gradient exists twice, and sums are taken in a fixed order.
    pub(crate) fn backward(
        &self,
        weights: &[T],
        shifts: &[T],
        context: &Context<'_>,
    ) -> Result<Gradients<T>, Error> {
        self.head.check_weights(weights)?;
        let (kernels, work) = (
            T::kernels(context.instructions),
            self.work_below(usize::MAX),
        );
        context.start(work)?;
        let Head {
            width, value_width, ..
        } = *self.head;
        let parts = context.parts().min(self.keys.len()).max(1);
        let mut gradients = self.head.zero_gradients();
        let mut hands = deal(
            gradients.queries.chunks_mut(tile_rows::<T>() * width),
            parts,
        );
        let (mut keys, mut values) = (&mut gradients.keys[..], &mut gradients.values[..]);
        let mut owners: Vec<_> = (self.equal_key_ranges(parts, work).into_iter())
            .map(|range| {
                (
                    cut(&mut keys, range.len() * width),
                    cut(&mut values, range.len() * value_width),
                    range,
                    Buffer::default(),
                )
            })
            .collect();
        for _ in 0..parts {
            owners.par_iter_mut().zip(&mut hands).try_for_each(
                |((keys, values, owned, scratch), hand)| {
                    for (index, queries) in hand {
                        let range = self.keys[*index].start.max(owned.start)
                            ..self.keys[*index].end.min(owned.end);
                        if range.is_empty() {
                            continue;
                        }
                        let (row, skipped) = (*index * tile_rows::<T>(), range.start - owned.start);
                        let rows = backward::Rows {
                            weights: &weights[row * (value_width + 1)..],
                            shifts: &shifts[row..],
                        };
                        let out = backward::Outputs {
                            queries,
                            keys: &mut keys[skipped * width..],
                            values: &mut values[skipped * value_width..],
                        };
                        kernels.backward(
                            &Tile::new(self.head, *index, range.clone()),
                            rows,
                            out,
                            scratch,
                        );
                        context.advance(range.len(), work)?;
                    }
                    Ok(())
                },
            )?;
            hands.rotate_left(1);
        }
        Ok(gradients)
    }

    /// Consecutive ranges of keys with equal shares of the work, found by bisection.
    fn equal_key_ranges(&self, parts: usize, work: usize) -> Vec<Range<usize>> {
        let mut ends = vec![0];
        for part in 1..parts {
            let (mut low, mut high) = (ends[part - 1], self.head.key_count());
            while low < high {
                let middle = low.midpoint(high);
                if self.work_below(middle) < work / parts * part {
                    low = middle + 1
                } else {
                    high = middle
                }
            }
            ends.push(low);
        }
        ends.push(self.head.key_count());
        ends.windows(2).map(|pair| pair[0]..pair[1]).collect()
    }
}

/// Deals numbered items round, like cards. Neighbouring tiles cost much the same.
fn deal<I>(items: impl Iterator<Item = I>, hands: usize) -> Vec<Vec<(usize, I)>> {
    let mut dealt: Vec<_> = std::iter::repeat_with(Vec::new).take(hands).collect();
    items
        .enumerate()
        .for_each(|(index, item)| dealt[index % hands].push((index, item)));
    dealt
}

/// Takes the first `length` entries off `rest`.
pub(crate) fn cut<'a, T>(rest: &mut &'a mut [T], length: usize) -> &'a mut [T] {
    let (first, after) = std::mem::take(rest).split_at_mut(length);
    *rest = after;
    first
}

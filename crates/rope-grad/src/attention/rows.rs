//! Between the caller's strided tensors and the kernels' packed rows.
//!
//! On the way in, masked tokens are dropped, the heads of a group are interleaved, and the rows are
//! turned, shifted and scaled in `f64`, a small block at a time. Gradients take the transposed way out.

use std::ops::Range;

use ndarray::{ArrayView1, ArrayView3, ArrayViewMut3, Axis};
use rayon::prelude::*;
use rope_kernels::Context;

use super::arithmetic::{Affine, all_finite, convert, dot};
use crate::Real;
use crate::factor::Factor;
use crate::rope::{Rotation, Turner};

/// The entries of a block, which stays in the first-level cache.
const BLOCK: usize = 1024;

/// The tokens in use: the first `count` of `kept`, or of all. A token's place among them is its slot.
#[derive(Clone, Copy)]
pub(super) struct Tokens<'a> {
    pub count: usize,
    pub kept: Option<&'a [usize]>,
    pub rotation: Option<&'a Rotation>,
    pub positions: Option<ArrayView1<'a, i64>>,
    pub first_position: usize,
}

/// The tokens that each thread takes.
pub(super) fn share(tokens: usize, context: &Context<'_>) -> usize {
    tokens.div_ceil(context.threads).max(1024)
}

/// Cuts `slots`, each of `entries` entries, into blocks.
pub(super) fn blocks(slots: Range<usize>, entries: usize) -> impl Iterator<Item = Range<usize>> {
    let size = (BLOCK / entries).max(1);
    slots
        .clone()
        .step_by(size)
        .map(move |start| start..slots.end.min(start + size))
}

impl Tokens<'_> {
    pub(super) fn unturned(self) -> Self {
        Self {
            rotation: None,
            ..self
        }
    }

    #[inline(always)]
    pub(super) fn token(&self, slot: usize) -> usize {
        self.kept.map_or(slot, |kept| kept[slot])
    }

    /// The first slot whose token is at least `token`.
    fn slot_from(&self, token: usize) -> usize {
        self.kept
            .map_or(token, |kept| kept.partition_point(|&index| index < token))
            .min(self.count)
    }

    pub(super) fn part(&self, index: usize, share: usize) -> Range<usize> {
        index * share..self.count.min((index + 1) * share)
    }

    fn turn(
        &self,
        turner: &mut Turner<'_>,
        slots: Range<usize>,
        (block, width): (&mut [f64], usize),
        direction: f64,
        context: &Context<'_>,
    ) {
        context.instructions.vectorize(
            #[inline(always)]
            move || {
                let group = block.len() / slots.len() / width;
                let mut rows = block.chunks_exact_mut(width);
                for token in slots.map(|slot| self.token(slot)) {
                    let position = self
                        .positions
                        .map_or((self.first_position + token) as i64, |positions| {
                            positions[token]
                        });
                    turner.turn(position, rows.by_ref().take(group), direction);
                }
            },
        );
    }

    /// Writes packed `rows` to `out: [group, tokens, width]`, scaled and turned back.
    /// Returns whether all is finite.
    pub(super) fn unpack<W: Real, T: Real>(
        &self,
        rows: &[W],
        scaling: &Affine,
        mut out: ArrayViewMut3<'_, T>,
        context: &Context<'_>,
    ) -> bool {
        let ((group, length, width), mut parts) = (out.dim(), Vec::new());
        let share = share(length, context);
        parts.extend(
            out.axis_chunks_iter_mut(Axis(1), share)
                .zip((0..).step_by(share)),
        );
        parts.into_par_iter().all(|(mut out, first)| {
            context.instructions.vectorize(
                #[inline(always)]
                || {
                    let (mut turner, mut block) = (self.rotation.map(Rotation::turner), Vec::new());
                    let mut heads: Vec<&mut [T]> = out
                        .outer_iter_mut()
                        .map(|head| head.into_slice().expect("outputs are in standard order"))
                        .collect();
                    for slots in blocks(
                        self.slot_from(first)..self.slot_from(first + share),
                        group * width,
                    ) {
                        block.resize(slots.len() * group * width, 0.0);
                        convert(
                            &rows[slots.start * group * width..][..block.len()],
                            1.0,
                            &mut block,
                        );
                        scaling.apply_to_channels(&mut block);
                        if let Some(turner) = &mut turner {
                            self.turn(turner, slots.clone(), (&mut block, width), -1.0, context);
                        }
                        scaling.gain.apply(&mut block);
                        if let ([head], None) = (&mut heads[..], self.kept) {
                            convert(
                                &block,
                                1.0,
                                &mut head[(slots.start - first) * width..][..block.len()],
                            );
                            continue;
                        }
                        for (slot, rows) in slots.zip(block.chunks_exact(group * width)) {
                            for (head, row) in heads.iter_mut().zip(rows.chunks_exact(width)) {
                                convert(
                                    row,
                                    1.0,
                                    &mut head[(self.token(slot) - first) * width..][..width],
                                );
                            }
                        }
                    }
                    heads.iter().all(
                        #[inline(always)]
                        |head| all_finite(head),
                    )
                },
            )
        })
    }
}

/// The largest norm of a row and the largest entry. NaN or infinity anywhere makes the norm so.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Size {
    pub norm: f64,
    pub entry: f64,
}

/// The rows of one key head, or of the query heads of its group: `[group, tokens, width]`.
#[derive(Clone, Copy)]
pub(super) struct Rows<'a, T> {
    pub view: ArrayView3<'a, T>,
    pub tokens: Tokens<'a>,
}

/// Reads blocks of rows, for one thread.
pub(super) struct Reader<'a, T> {
    rows: Rows<'a, T>,
    turner: Option<Turner<'a>>,
    block: Vec<f64>,
}

impl<T: Real> Reader<'_, T> {
    /// The turned and mapped rows of these slots, in the order of packing.
    pub(super) fn read(
        &mut self,
        slots: Range<usize>,
        affine: &Affine,
        context: &Context<'_>,
    ) -> &[f64] {
        let (Rows { view, tokens }, block) = (self.rows, &mut self.block);
        let (group, _, width) = view.dim();
        block.resize(slots.len() * group * width, 0.0);
        context.instructions.vectorize(
            #[inline(always)]
            || {
                match view
                    .to_slice()
                    .filter(|_| group == 1 && tokens.kept.is_none())
                {
                    Some(entries) => {
                        convert(&entries[slots.start * width..slots.end * width], 1.0, block)
                    }
                    None => {
                        for (slot, rows) in slots.clone().zip(block.chunks_exact_mut(group * width))
                        {
                            for (source, row) in view
                                .index_axis_move(Axis(1), tokens.token(slot))
                                .outer_iter()
                                .zip(rows.chunks_exact_mut(width))
                            {
                                match source.to_slice() {
                                    Some(source) => convert(source, 1.0, row),
                                    None => source
                                        .iter()
                                        .zip(row)
                                        .for_each(|(entry, target)| *target = entry.widen()),
                                }
                            }
                        }
                    }
                }
                affine.gain.apply(block);
                if let Some(turner) = &mut self.turner {
                    tokens.turn(turner, slots, (block, width), 1.0, context);
                }
                affine.apply_to_channels(block);
            },
        );
        &self.block
    }
}

impl<'a, T: Real> Rows<'a, T> {
    pub(super) fn reader(self) -> Reader<'a, T> {
        Reader {
            rows: self,
            turner: self.tokens.rotation.map(Rotation::turner),
            block: Vec::new(),
        }
    }

    /// The entries of one slot.
    pub(super) fn entries(&self) -> usize {
        self.view.dim().0 * self.view.dim().2
    }

    pub(super) fn pack<W: Real>(&self, affine: &Affine, context: &Context<'_>) -> Vec<W> {
        let (entries, share) = (self.entries(), share(self.tokens.count, context));
        let mut packed: Vec<W> = bytemuck::zeroed_vec(self.tokens.count * entries);
        packed
            .par_chunks_mut(share * entries)
            .enumerate()
            .for_each(|(part, packed)| {
                let mut reader = self.reader();
                for slots in blocks(self.tokens.part(part, share), entries) {
                    let target = &mut packed[(slots.start - part * share) * entries..]
                        [..slots.len() * entries];
                    let block = reader.read(slots, affine, context);
                    context.instructions.vectorize(
                        #[inline(always)]
                        || convert(block, 1.0, target),
                    );
                }
            });
        packed
    }

    /// The size of the rows after rotation. A rotation keeps norms but for its attention factor.
    pub(super) fn size(&self, context: &Context<'_>) -> Size {
        let mut gains = vec![1.0; self.view.dim().2];
        if let Some(Rotation { rope, .. }) = self.tokens.rotation {
            gains[..rope.rotary_dim()].fill(rope.attention_factor());
        }
        Self {
            tokens: self.tokens.unturned(),
            ..*self
        }
        .mapped_size(&Affine::by_channel(Vec::new(), gains), context)
    }

    pub(super) fn mapped_size(&self, affine: &Affine, context: &Context<'_>) -> Size {
        let size = self.plain_size(affine, context);
        if size.entry == 0.0 || (1e-140..1e140).contains(&size.entry) || !size.entry.is_finite() {
            return size;
        }
        // The squares overflowed or vanished.
        let gain = Factor::normalizer(size.entry);
        let scaled = self.plain_size(&affine.clone().times(gain), context).norm;
        let norm = gain.recip().times(scaled);
        Size {
            // A subnormal norm has few digits, and must not be too small.
            norm: if gain.times(norm) < scaled {
                norm.next_up()
            } else {
                norm
            },
            ..size
        }
    }

    fn plain_size(&self, affine: &Affine, context: &Context<'_>) -> Size {
        let share = share(self.tokens.count, context);
        let higher = |a: [u64; 2], b: [u64; 2]| [a[0].max(b[0]), a[1].max(b[1])];
        let parts = (0..self.tokens.count.div_ceil(share))
            .into_par_iter()
            .map(|part| {
                let mut reader = self.reader();
                let sizes = blocks(self.tokens.part(part, share), self.entries()).map(|slots| {
                    size_bits(
                        reader.read(slots, affine, context),
                        self.view.dim().2,
                        context,
                    )
                });
                sizes.fold([0; 2], higher)
            });
        let [square, entry] = parts.reduce(|| [0; 2], higher).map(f64::from_bits);
        Size {
            norm: square.sqrt(),
            entry,
        }
    }
}

/// The largest square of a row's norm, and the largest entry. The bits of sizes order as sizes do,
/// with NaN on top, and their maximum vectorises.
fn size_bits(block: &[f64], width: usize, context: &Context<'_>) -> [u64; 2] {
    context.instructions.vectorize(
        #[inline(always)]
        || {
            let mut square = 0;
            for row in block.chunks_exact(width) {
                square = dot(row, row).abs().to_bits().max(square);
            }
            [
                square,
                block
                    .iter()
                    .fold(0, |largest, entry| entry.abs().to_bits().max(largest)),
            ]
        },
    )
}

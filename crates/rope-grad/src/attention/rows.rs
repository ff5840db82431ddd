//! Between the caller's strided tensors and the kernels' packed rows.
//!
//! On the way in, masked tokens are dropped, the heads of a group are interleaved, and each row is
//! turned, shifted and scaled in `f64`. Gradients take the transposed way out.

use std::ops::Range;

use ndarray::{ArrayView1, ArrayView3, ArrayViewMut3, Axis};
use rayon::prelude::*;
use rope_kernels::Context;

use crate::Real;
use crate::rope::{Rotation, Turner};

/// `x ↦ (x − centre) · scales`, channel by channel.
#[derive(Clone, Debug)]
pub(super) struct Affine {
    pub centre: Vec<f64>,
    pub scales: Vec<f64>,
}

impl Affine {
    pub(super) fn uniform(width: usize, scale: f64) -> Self {
        Self {
            centre: vec![0.0; width],
            scales: vec![scale; width],
        }
    }
}

/// The tokens in use: the first `count` of `kept`, or of all.
#[derive(Clone, Copy)]
pub(super) struct Tokens<'a> {
    pub count: usize,
    pub kept: Option<&'a [usize]>,
    pub rotation: Option<&'a Rotation>,
    pub positions: Option<ArrayView1<'a, i64>>,
    pub first_position: usize,
}

impl<'a> Tokens<'a> {
    pub(super) fn unturned(self) -> Self {
        Self {
            rotation: None,
            ..self
        }
    }

    /// The index of the token in `slot`. The turner moves to its position.
    #[inline(always)]
    fn visit(&self, slot: usize, turner: &mut Option<Turner<'a>>) -> usize {
        let token = self.kept.map_or(slot, |kept| kept[slot]);
        if let Some(turner) = turner {
            turner.seek(
                self.positions
                    .map_or((self.first_position + token) as i64, |positions| {
                        positions[token]
                    }),
            );
        }
        token
    }

    /// The first slot whose token is at least `token`.
    fn slot_from(&self, token: usize) -> usize {
        self.kept
            .map_or(token, |kept| kept.partition_point(|&index| index < token))
            .min(self.count)
    }

    /// Writes packed `rows` to `out: [group, tokens, width]`, scaled and turned back.
    /// Returns whether all is finite.
    pub(super) fn unpack<W: Real, T: Real>(
        &self,
        rows: &[W],
        scales: &[f64],
        mut out: ArrayViewMut3<'_, T>,
        context: &Context<'_>,
    ) -> bool {
        let (group, length, width) = out.dim();
        let share = share(length, context);
        let parts: Vec<_> = out
            .axis_chunks_iter_mut(Axis(1), share)
            .enumerate()
            .collect();
        parts.into_par_iter().all(|(part, mut out)| {
            let (mut turner, mut row, mut finite) =
                (self.rotation.map(Rotation::turner), vec![0.0; width], true);
            let mut heads: Vec<&mut [T]> = out
                .outer_iter_mut()
                .map(|head| head.into_slice().expect("outputs are in standard order"))
                .collect();
            by_width(
                context,
                width,
                #[inline(always)]
                |width| {
                    for slot in self.slot_from(part * share)..self.slot_from((part + 1) * share) {
                        let token = self.visit(slot, &mut turner) - part * share;
                        for (member, head) in heads.iter_mut().enumerate() {
                            let (packed, scales, row) = (
                                &rows[(slot * group + member) * width..][..width],
                                &scales[..width],
                                &mut row[..width],
                            );
                            for c in 0..width {
                                row[c] = packed[c].widen() * scales[c];
                            }
                            if let Some(turner) = &turner {
                                turner.turn(row, -1.0);
                            }
                            for (entry, &value) in
                                head[token * width..][..width].iter_mut().zip(row.iter())
                            {
                                *entry = T::narrow(value);
                                finite &= entry.is_finite();
                            }
                        }
                    }
                },
            );
            finite
        })
    }
}

/// The tokens that each thread takes.
pub(super) fn share(tokens: usize, context: &Context<'_>) -> usize {
    tokens.div_ceil(context.threads).max(1024)
}

/// Runs `work` vectorised, and with a constant width for the narrow heads whose speed depends on it.
#[inline(always)]
pub(super) fn by_width<R>(
    context: &Context<'_>,
    width: usize,
    mut work: impl FnMut(usize) -> R,
) -> R {
    context.instructions.vectorize(
        #[inline(always)]
        || if width == 8 { work(8) } else { work(width) },
    )
}

/// `<a, b>` in eight running sums, which the compiler can keep in a vector.
#[inline(always)]
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a_blocks, a_rest), (b_blocks, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for lane in 0..8 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    let blocks =
        ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
    a_rest
        .iter()
        .zip(b_rest)
        .fold(blocks, |sum, (a, b)| sum + a * b)
}

/// The power of two that brings `size` into `[1, 2)`, as far as `f64` allows; 1 for 0.
pub(super) fn normalizer(size: f64) -> f64 {
    if size == 0.0 {
        1.0
    } else {
        2_f64.powi(-(size.log2().floor().clamp(-1000.0, 1000.0) as i32))
    }
}

/// `row = view[member, token, ..]`.
#[inline(always)]
pub(super) fn load<T: Real>(
    view: &ArrayView3<'_, T>,
    member: usize,
    token: usize,
    row: &mut [f64],
) {
    let source = view
        .index_axis_move(Axis(0), member)
        .index_axis_move(Axis(0), token);
    match source.to_slice() {
        Some(source) => source[..row.len()]
            .iter()
            .zip(row)
            .for_each(|(entry, target)| *target = entry.widen()),
        None => source
            .iter()
            .zip(row)
            .for_each(|(entry, target)| *target = entry.widen()),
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

impl<T: Real> Rows<'_, T> {
    /// Hands `take` each mapped row of these slots, in the order of packing.
    #[inline(always)]
    pub(super) fn for_each(
        &self,
        slots: impl Iterator<Item = usize>,
        width: usize,
        affine: &Affine,
        mut take: impl FnMut(&[f64]),
    ) {
        let (mut turner, mut row) = (self.tokens.rotation.map(Rotation::turner), vec![0.0; width]);
        let (centre, scales) = (&affine.centre[..width], &affine.scales[..width]);
        for slot in slots {
            let token = self.tokens.visit(slot, &mut turner);
            for member in 0..self.view.dim().0 {
                load(&self.view, member, token, &mut row[..width]);
                if let Some(turner) = &turner {
                    turner.turn(&mut row, 1.0);
                }
                for c in 0..width {
                    row[c] = (row[c] - centre[c]) * scales[c];
                }
                take(&row[..width]);
            }
        }
    }

    pub(super) fn pack<W: Real>(&self, affine: &Affine, context: &Context<'_>) -> Vec<W> {
        let ((group, _, width), share) = (self.view.dim(), share(self.tokens.count, context));
        let mut packed: Vec<W> = bytemuck::zeroed_vec(self.tokens.count * group * width);
        packed
            .par_chunks_mut(share * group * width)
            .enumerate()
            .for_each(|(part, packed)| {
                by_width(
                    context,
                    width,
                    #[inline(always)]
                    |width| {
                        let mut targets = packed.chunks_exact_mut(width);
                        self.for_each(
                            self.slots(part, share),
                            width,
                            affine,
                            #[inline(always)]
                            |row| {
                                if let Some(target) = targets.next() {
                                    target
                                        .iter_mut()
                                        .zip(row)
                                        .for_each(|(target, &entry)| *target = W::narrow(entry));
                                }
                            },
                        );
                    },
                );
            });
        packed
    }

    /// The size of the rows after rotation. A rotation keeps norms but for its attention factor.
    pub(super) fn size(&self, context: &Context<'_>) -> Size {
        let mut gains = Affine::uniform(self.view.dim().2, 1.0);
        if let Some(Rotation { rope, .. }) = self.tokens.rotation {
            gains.scales[..rope.rotary_dim()].fill(rope.attention_factor());
        }
        Self {
            tokens: self.tokens.unturned(),
            ..*self
        }
        .mapped_size(&gains, context)
    }

    pub(super) fn mapped_size(&self, affine: &Affine, context: &Context<'_>) -> Size {
        let size = self.plain_size(affine, context);
        if size.entry == 0.0 || (1e-140..1e140).contains(&size.entry) || !size.entry.is_finite() {
            return size;
        }
        // The squares overflowed or vanished.
        let shrink = normalizer(size.entry);
        let shrunk = Affine {
            scales: affine.scales.iter().map(|scale| scale * shrink).collect(),
            centre: affine.centre.clone(),
        };
        Size {
            norm: self.plain_size(&shrunk, context).norm / shrink,
            ..size
        }
    }

    fn plain_size(&self, affine: &Affine, context: &Context<'_>) -> Size {
        let share = share(self.tokens.count, context);
        // The bits of a size order as sizes do, with NaN on top, and their maximum vectorises.
        let parts = (0..self.tokens.count.div_ceil(share))
            .into_par_iter()
            .map(|part| {
                by_width(
                    context,
                    self.view.dim().2,
                    #[inline(always)]
                    |width| {
                        let (mut square, mut entries) = (0, vec![0; width]);
                        self.for_each(
                            self.slots(part, share),
                            width,
                            affine,
                            #[inline(always)]
                            |row| {
                                square = dot(row, row).abs().to_bits().max(square);
                                entries.iter_mut().zip(row).for_each(|(largest, entry)| {
                                    *largest = entry.abs().to_bits().max(*largest)
                                });
                            },
                        );
                        [square, entries.into_iter().fold(0, u64::max)]
                    },
                )
            });
        let [square, entry] = parts
            .reduce(|| [0, 0], |a, b| [a[0].max(b[0]), a[1].max(b[1])])
            .map(f64::from_bits);
        Size {
            norm: square.sqrt(),
            entry,
        }
    }

    fn slots(&self, part: usize, share: usize) -> Range<usize> {
        part * share..self.tokens.count.min((part + 1) * share)
    }
}

//! From the caller's strided tensors to the kernels' packed rows.
//!
//! Hidden tokens are dropped and the heads of a group interleaved: row `r` is the token of packed index
//! `r / group` in head `r % group`. Rows are rotated, shifted and scaled in `f64`, a block at a time.

use std::ops::Range;

use ndarray::{Axis, Ix1, Ix3};
use rope_kernels::job::{RowReader, entries, runs};
use rope_kernels::{Buffer, Entries, List, with_width};

use crate::attention::{Half, Stored, View};
use crate::pack::arithmetic::{Affine, convert, map_into, map_row_into, put_on_sphere};
use crate::pack::kept::Kept;
use crate::rope::{Rotation, Rotator};
use crate::{InstructionSet, Real};

/// The entries of a block, which stays in the first-level cache.
const BLOCK: usize = 1024;
/// Rows that lie apart are asked for this many tokens early, as the processor does not foresee them.
const AHEAD: usize = 16;

pub(crate) fn block_rows(width: usize) -> usize {
    (BLOCK / width).max(1)
}

pub(crate) fn blocks(rows: Range<usize>, width: usize) -> impl Iterator<Item = Range<usize>> {
    runs(rows, block_rows(width))
}

/// Which token each packed row is, and how it is rotated.
#[derive(Clone, Copy)]
pub(crate) struct Order<'a> {
    pub kept: Kept<'a>,
    pub group: usize,
    /// How many heads of the call read these same rows.
    pub copies: usize,
    pub rotation: Option<&'a Rotation>,
    pub positions: Option<View<'a, i64, Ix1>>,
    pub first_position: usize,
    pub instructions: InstructionSet,
}

impl Order<'_> {
    /// That of a matrix which holds just the packed rows.
    pub(crate) fn packed(self) -> Self {
        Self {
            kept: Kept::all(self.rows().len()),
            group: 1,
            ..self.unrotated()
        }
    }

    pub(crate) fn unrotated(self) -> Self {
        Self {
            rotation: None,
            ..self
        }
    }

    /// All packed rows.
    pub(crate) fn rows(&self) -> Range<usize> {
        0..self.kept.count() * self.group
    }

    /// The packed rows of these tokens.
    pub(crate) fn rows_of(&self, tokens: &Range<usize>) -> Range<usize> {
        self.kept.packed_index(tokens.start) * self.group
            ..self.kept.packed_index(tokens.end) * self.group
    }

    /// The first token, if packed rows are just a run of the tensor's own.
    pub(crate) fn plain_start(&self) -> Option<usize> {
        match self.kept {
            Kept::Run(run) if self.group == 1 => Some(run.start),
            _ => None,
        }
    }

    /// The tokens of `rows`, each with the heads that are among them.
    #[inline(always)]
    fn tokens(&self, rows: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        let mut packed_index = rows.start / self.group;
        let mut first = rows.start % self.group;
        let mut left = rows.len();
        std::iter::from_fn(
            #[inline(always)]
            move || {
                if left == 0 {
                    return None;
                }
                let heads = first..self.group.min(first + left);
                left -= heads.len();
                first = 0;
                packed_index += 1;
                Some((self.kept.token(packed_index - 1), heads))
            },
        )
    }

    /// Rotates `block`, which holds `rows`. A `direction` of −1 applies the transpose.
    pub(crate) fn rotate(
        &self,
        rotator: &mut Rotator<'_>,
        rows: Range<usize>,
        block: &mut [f64],
        direction: f64,
    ) {
        self.instructions.vectorize(
            #[inline(always)]
            move || {
                let width = block.len() / rows.len();
                if let (Some(start), None) = (self.plain_start(), self.positions) {
                    let first = self.first_position + start + rows.start;
                    return rotator.rotate_run(first, block, width, direction);
                }
                let mut block = block.chunks_exact_mut(width);
                for (token, heads) in self.tokens(rows) {
                    let counted = (self.first_position + token) as i64;
                    let position = self.positions.map_or(counted, |given| given[token]);
                    rotator.rotate(position, block.by_ref().take(heads.len()), direction);
                }
            },
        );
    }
}

/// One key head of a tensor, or the query heads of its group: `[group, tokens, width]`.
#[derive(Clone, Copy)]
pub(crate) struct Rows<'a, T> {
    pub view: Stored<'a, T, Ix3>,
    pub order: Order<'a>,
}

impl<'a, T: Real> Rows<'a, T> {
    pub(crate) fn width(&self) -> usize {
        self.view.dim().2
    }

    pub(crate) fn reader(self) -> BlockReader<'a, T> {
        BlockReader {
            rows: self,
            rotator: self.order.rotation.map(Rotation::rotator),
            block: Buffer::default(),
        }
    }

    pub(crate) fn mapped(self, affine: Affine) -> Packer<'a, T> {
        Packer {
            rows: self,
            affine,
            radius: None,
        }
    }

    /// These rows, if there are any and they can be read where they lie.
    pub(crate) fn lent(self, rows: &Range<usize>) -> Option<Entries<'a, T>> {
        let Order {
            kept,
            group,
            rotation,
            ..
        } = self.order;
        if group > 1 || rotation.is_some() || rows.is_empty() {
            return None;
        }
        let tokens = kept.token(rows.start)..kept.token(rows.end - 1) + 1;
        fn run<U>(view: View<'_, U, Ix3>, tokens: Range<usize>) -> Option<&[U]> {
            let head = view.index_axis_move(Axis(0), 0);
            head.slice_axis_move(Axis(0), tokens.into()).to_slice()
        }
        match self.view {
            _ if tokens.len() != rows.len() => None,
            Stored::Native(view) => run(view, tokens).map(Entries::Native),
            Stored::Half(Half::F16, bits) => run(bits, tokens).map(Entries::F16),
            Stored::Half(Half::Bf16, bits) => run(bits, tokens).map(Entries::Bf16),
        }
    }

    /// These rows, rotated: where they lie if they can be read there, or else in `space`.
    pub(crate) fn lent_or_packed<'s>(
        self,
        rows: Range<usize>,
        space: &'s mut List<T>,
    ) -> Entries<'s, T>
    where
        'a: 's,
    {
        if let Some(run) = self.lent(&rows) {
            return run;
        }
        space.resize(rows.len() * self.width(), T::zero());
        self.mapped(Affine::IDENTITY).fill(rows, space);
        Entries::Native(space)
    }

    /// Writes `gain` times these rows, unrotated.
    #[inline(always)]
    fn gather<W: Real>(&self, rows: Range<usize>, gain: f64, to: &mut [W]) {
        match self.view {
            Stored::Native(view) => self.order.gather(
                view,
                rows,
                to,
                #[inline(always)]
                |entry| gain * entry.widen(),
            ),
            Stored::Half(Half::F16, bits) => {
                self.order.gather_halves::<W, false>(bits, rows, gain, to)
            }
            Stored::Half(Half::Bf16, bits) => {
                self.order.gather_halves::<W, true>(bits, rows, gain, to)
            }
        }
    }
}

impl Order<'_> {
    /// Out of line, so that it is compiled once and not into every loop that reads rows.
    #[inline(never)]
    #[allow(
        clippy::redundant_closure,
        reason = "the closure is marked for inlining"
    )]
    fn gather_halves<W: Real, const IS_BF16: bool>(
        &self,
        bits: View<'_, u16, Ix3>,
        rows: Range<usize>,
        gain: f64,
        to: &mut [W],
    ) {
        #[inline(always)]
        fn widen<const IS_BF16: bool>(bits: u16) -> f64 {
            f64::from(if IS_BF16 { Half::Bf16 } else { Half::F16 }.widen(bits))
        }
        self.instructions.vectorize(
            #[inline(always)]
            || match gain {
                // This spares `f32` the way through `f64`.
                1.0 => self.gather(
                    bits,
                    rows,
                    to,
                    #[inline(always)]
                    |bits| widen::<IS_BF16>(bits),
                ),
                _ => self.gather(
                    bits,
                    rows,
                    to,
                    #[inline(always)]
                    |bits| gain * widen::<IS_BF16>(bits),
                ),
            },
        );
    }

    /// Writes the `value` of each entry of these rows of `view`.
    #[inline(always)]
    fn gather<U: Copy, W: Real>(
        &self,
        view: View<'_, U, Ix3>,
        rows: Range<usize>,
        to: &mut [W],
        value: impl Fn(U) -> f64 + Copy,
    ) {
        let width = view.dim().2;
        if let Some((all, start)) = view.to_slice().zip(self.plain_start()) {
            let (own, later) = all[(start + rows.start) * width..].split_at(rows.len() * width);
            // Kernels come back for the next rows after a while, which the processor does not foresee.
            (self.instructions).prefetch(&later[..later.len().min(own.len()).min(BLOCK)]);
            return map_into(own, to, value);
        }
        let Self {
            kept,
            group,
            instructions,
            ..
        } = *self;
        for first in rows.clone().take(group) {
            let head = view.index_axis_move(Axis(0), first % group);
            let targets = to[(first - rows.start) * width..].chunks_mut(group * width);
            for (packed_index, target) in (first / group..).zip(targets) {
                let ahead = kept.token((packed_index + AHEAD).min(kept.count() - 1));
                if let Some(later) = head.row(ahead).to_slice() {
                    instructions.prefetch(later);
                }
                let row = head.row(kept.token(packed_index));
                match row.to_slice() {
                    Some(row) => map_row_into(row, &mut target[..width], value),
                    None => (target.iter_mut().zip(row))
                        .for_each(|(target, &entry)| *target = W::narrow(value(entry))),
                }
            }
        }
    }
}

/// Reads blocks of rows, for one thread.
pub(crate) struct BlockReader<'a, T> {
    rows: Rows<'a, T>,
    rotator: Option<Rotator<'a>>,
    block: Buffer<f64>,
}

impl<T: Real> BlockReader<'_, T> {
    /// These rows, rotated and mapped.
    pub(crate) fn read(&mut self, rows: Range<usize>, affine: &Affine) -> &mut [f64] {
        let order = self.rows.order;
        let block = self.block.short(rows.len() * self.rows.width());
        order.instructions.vectorize(
            #[inline(always)]
            || {
                let gain = affine.gain.as_number();
                (self.rows).gather(rows.clone(), gain.unwrap_or(1.0), block);
                if gain.is_none() {
                    affine.gain.apply(block);
                }
                if let Some(rotator) = &mut self.rotator {
                    order.rotate(rotator, rows, block, 1.0);
                }
                affine.apply_to_channels(block);
            },
        );
        block
    }
}

/// Rows as a kernel asks for them.
pub(crate) struct Packer<'a, T> {
    rows: Rows<'a, T>,
    affine: Affine,
    radius: Option<f64>,
}

impl<T> Packer<'_, T> {
    /// Gives every row that is not near zero this norm.
    pub(crate) fn on_sphere(self, radius: Option<f64>) -> Self {
        Self { radius, ..self }
    }
}

impl<T: Real, W: Real> RowReader<W> for Packer<'_, T> {
    fn width(&self) -> usize {
        self.rows.width()
    }

    fn fill(&self, rows: Range<usize>, panel: &mut [W]) {
        let Order {
            instructions,
            rotation,
            ..
        } = self.rows.order;
        let width = self.rows.width();
        if let Some(gain) = self.affine.as_number().filter(|_| rotation.is_none()) {
            instructions.vectorize(
                #[inline(always)]
                || self.rows.gather(rows, gain, panel),
            );
        } else {
            let mut reader = self.rows.reader();
            for block in blocks(rows.clone(), width) {
                let target = &mut panel[entries(&block, rows.start, width)];
                let block = reader.read(block, &self.affine);
                instructions.vectorize(
                    #[inline(always)]
                    || convert(block, 1.0, target),
                );
            }
        }
        if let Some(radius) = self.radius {
            instructions.vectorize(
                #[inline(always)]
                || with_width!(width, |width| put_on_sphere(panel, width, radius)),
            );
        }
    }
}

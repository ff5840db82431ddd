//! From the caller's strided tensors to the kernels' packed rows.
//!
//! Hidden tokens are dropped and the heads of a group interleaved: row `r` is the token of rank
//! `r / group` in head `r % group`. Rows are turned, shifted and scaled in `f64`, a block at a time.

use std::ops::Range;

use ndarray::{Axis, Ix1, Ix3};
use rope_kernels::job::{Source, entries, runs};
use rope_kernels::with_width;

use super::arithmetic::{Affine, convert, convert_row, put_on_sphere};
use super::pattern::Kept;
use crate::attention::View;
use crate::rope::{Rotation, Turner};
use crate::{InstructionSet, Real};

/// The entries of a block, which stays in the first-level cache.
const BLOCK: usize = 1024;
/// Rows that lie apart are asked for this many tokens early, as the processor does not foresee them.
const AHEAD: usize = 16;

pub(super) fn block_rows(width: usize) -> usize {
    (BLOCK / width).max(1)
}

pub(super) fn blocks(rows: Range<usize>, width: usize) -> impl Iterator<Item = Range<usize>> {
    runs(rows, block_rows(width))
}

/// Which token each packed row is, and how it turns.
#[derive(Clone, Copy)]
pub(super) struct Order<'a> {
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
    pub(super) fn packed(self) -> Self {
        Self {
            kept: Kept::all(self.rows().len()),
            group: 1,
            ..self.unturned()
        }
    }

    pub(super) fn unturned(self) -> Self {
        Self {
            rotation: None,
            ..self
        }
    }

    /// All packed rows.
    pub(super) fn rows(&self) -> Range<usize> {
        0..self.kept.count() * self.group
    }

    /// The packed rows of these tokens.
    pub(super) fn rows_of(&self, tokens: &Range<usize>) -> Range<usize> {
        self.kept.rank(tokens.start) * self.group..self.kept.rank(tokens.end) * self.group
    }

    /// The first token, if packed rows are just a run of the tensor's own.
    pub(super) fn plain_start(&self) -> Option<usize> {
        match self.kept {
            Kept::Run(run) if self.group == 1 => Some(run.start),
            _ => None,
        }
    }

    /// The tokens of `rows`, each with the heads that are among them.
    #[inline(always)]
    fn tokens(&self, rows: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        let mut rank = rows.start / self.group;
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
                rank += 1;
                Some((self.kept.token(rank - 1), heads))
            },
        )
    }

    /// Turns `block`, which holds `rows`. A `direction` of −1 applies the transpose.
    pub(super) fn turn(
        &self,
        turner: &mut Turner<'_>,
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
                    return turner.turn_run(first, block, width, direction);
                }
                let mut block = block.chunks_exact_mut(width);
                for (token, heads) in self.tokens(rows) {
                    let counted = (self.first_position + token) as i64;
                    let position = self.positions.map_or(counted, |given| given[token]);
                    turner.turn(position, block.by_ref().take(heads.len()), direction);
                }
            },
        );
    }
}

/// One key head of a tensor, or the query heads of its group: `[group, tokens, width]`.
#[derive(Clone, Copy)]
pub(super) struct Rows<'a, T> {
    pub view: View<'a, T, Ix3>,
    pub order: Order<'a>,
}

impl<'a, T: Real> Rows<'a, T> {
    pub(super) fn width(&self) -> usize {
        self.view.dim().2
    }

    pub(super) fn reader(self) -> Reader<'a, T> {
        Reader {
            rows: self,
            turner: self.order.rotation.map(Rotation::turner),
            block: Vec::new(),
        }
    }

    pub(super) fn mapped(self, affine: Affine) -> Packer<'a, T> {
        Packer {
            rows: self,
            affine,
            radius: None,
        }
    }

    /// These rows, if there are any and they can be read where they lie.
    pub(super) fn lent(self, rows: &Range<usize>) -> Option<&'a [T]> {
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
        let head = self.view.index_axis_move(Axis(0), 0);
        let run = head.slice_axis_move(Axis(0), tokens.into());
        run.to_slice().filter(|_| run.nrows() == rows.len())
    }

    /// These rows, turned: where they lie if they can be read there, or else in `space`.
    pub(super) fn lent_or_packed<'s>(self, rows: Range<usize>, space: &'s mut Vec<T>) -> &'s [T]
    where
        'a: 's,
    {
        if let Some(run) = self.lent(&rows) {
            return run;
        }
        space.resize(rows.len() * self.width(), T::zero());
        self.mapped(Affine::IDENTITY).fill(rows, space);
        space
    }

    /// Writes `gain` times these rows, unturned.
    #[inline(always)]
    fn gather<W: Real>(&self, rows: Range<usize>, gain: f64, to: &mut [W]) {
        let width = self.width();
        if let Some((all, start)) = self.view.to_slice().zip(self.order.plain_start()) {
            return convert(&all[start * width..][entries(&rows, 0, width)], gain, to);
        }
        let Order {
            kept,
            group,
            instructions,
            ..
        } = self.order;
        for first in rows.clone().take(group) {
            let head = self.view.index_axis_move(Axis(0), first % group);
            let targets = to[(first - rows.start) * width..].chunks_mut(group * width);
            for (rank, target) in (first / group..).zip(targets) {
                if let Some(later) = head
                    .row(kept.token((rank + AHEAD).min(kept.count() - 1)))
                    .to_slice()
                {
                    instructions.prefetch(later);
                }
                let row = head.row(kept.token(rank));
                match row.to_slice() {
                    Some(row) => convert_row(row, gain, &mut target[..width]),
                    None => (target.iter_mut().zip(row))
                        .for_each(|(target, entry)| *target = W::narrow(gain * entry.widen())),
                }
            }
        }
    }
}

/// Reads blocks of rows, for one thread.
pub(super) struct Reader<'a, T> {
    rows: Rows<'a, T>,
    turner: Option<Turner<'a>>,
    block: Vec<f64>,
}

impl<T: Real> Reader<'_, T> {
    /// These rows, turned and mapped.
    pub(super) fn read(&mut self, rows: Range<usize>, affine: &Affine) -> &mut [f64] {
        let order = self.rows.order;
        self.block.resize(rows.len() * self.rows.width(), 0.0);
        order.instructions.vectorize(
            #[inline(always)]
            || {
                let gain = affine.gain.as_number();
                (self.rows).gather(rows.clone(), gain.unwrap_or(1.0), &mut self.block);
                if gain.is_none() {
                    affine.gain.apply(&mut self.block);
                }
                if let Some(turner) = &mut self.turner {
                    order.turn(turner, rows, &mut self.block, 1.0);
                }
                affine.apply_to_channels(&mut self.block);
            },
        );
        &mut self.block
    }
}

/// Rows as a kernel asks for them.
pub(super) struct Packer<'a, T> {
    rows: Rows<'a, T>,
    affine: Affine,
    radius: Option<f64>,
}

impl<T> Packer<'_, T> {
    /// Gives every row that is not near zero this norm.
    pub(super) fn on_sphere(self, radius: Option<f64>) -> Self {
        Self { radius, ..self }
    }
}

impl<T: Real, W: Real> Source<W> for Packer<'_, T> {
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

//! One head's line of a tensor that has a number for each key.

use std::ops::Range;

use ndarray::{ArrayView1, ArrayView3, Axis};

use crate::attention::{Heads, line_of};
use crate::pack::arithmetic::map_into;
use crate::pack::kept::Kept;
use crate::terms::pair_bias::term_of;
use crate::{Mask, Real};

/// Where head `index` of a call lies in a tensor of gates.
pub(crate) fn place_in(shape: &[usize], heads: Heads, index: usize) -> [usize; 2] {
    let count = heads.in_an_entry();
    [
        (index / count).min(shape[0] - 1),
        index % count * shape[1] / count,
    ]
}

/// Terms by token. A line of one entry stands for all tokens.
pub(super) struct Line<'a, T> {
    entries: Entries<'a, T>,
    place: [usize; 2],
}

enum Entries<'a, T> {
    Zeros,
    Flags(ArrayView1<'a, bool>),
    Terms(ArrayView1<'a, T>),
}

impl<'a, T: Real> Line<'a, T> {
    const ABSENT: Self = Self {
        entries: Entries::Zeros,
        place: [0; 2],
    };

    pub(super) fn of_gates(tensor: Option<ArrayView3<'a, T>>, heads: Heads, index: usize) -> Self {
        tensor.map_or(Self::ABSENT, |all| {
            let place = place_in(all.shape(), heads, index);
            let of_entry = all.index_axis_move(Axis(0), place[0]);
            let entries = Entries::Terms(of_entry.index_axis_move(Axis(0), place[1]));
            Self { entries, place }
        })
    }

    /// That of a mask which is the same for all queries.
    pub(super) fn of_mask(mask: Option<Mask<'a, T>>, heads: Heads, index: usize) -> Self {
        mask.map_or(Self::ABSENT, |mask| {
            let place @ [batch, head] = place_in(&mask.shape(), heads, index);
            let entries = match mask {
                Mask::Boolean(all) => Entries::Flags(line_of(all, [batch, head, 0])),
                Mask::Additive(all) | Mask::Trained(all) => {
                    Entries::Terms(line_of(all, [batch, head, 0]))
                }
            };
            Self { entries, place }
        })
    }

    pub(super) fn is_absent(&self) -> bool {
        matches!(self.entries, Entries::Zeros)
    }

    /// Writes the terms of the kept tokens with these `packed` indices, of which there is at least one.
    #[inline(always)]
    pub(super) fn read(&self, kept: Kept<'_>, packed: Range<usize>, to: &mut [f64]) {
        match self.entries {
            Entries::Zeros => to.fill(0.0),
            Entries::Flags(line) => gather(line, kept, packed, to, term_of),
            Entries::Terms(line) => gather(line, kept, packed, to, T::widen),
        }
    }

    /// The index of a token's entry in the whole tensor, for an error.
    pub(super) fn index(&self, token: usize) -> Vec<usize> {
        let length = match self.entries {
            Entries::Zeros => 1,
            Entries::Flags(line) => line.len(),
            Entries::Terms(line) => line.len(),
        };
        vec![self.place[0], self.place[1], token.min(length - 1)]
    }
}

#[inline(always)]
fn gather<U: Copy>(
    line: ArrayView1<'_, U>,
    kept: Kept<'_>,
    packed: Range<usize>,
    to: &mut [f64],
    term: impl Fn(U) -> f64,
) {
    let tokens = kept.token(packed.start)..kept.token(packed.end - 1) + 1;
    match line.to_slice().and_then(|all| all.get(tokens)) {
        Some(run) if run.len() == packed.len() => map_into(run, to, term),
        _ if line.len() == 1 => to.fill(term(line[0])),
        _ => {
            (to.iter_mut().zip(packed)).for_each(|(to, index)| *to = term(line[kept.token(index)]))
        }
    }
}

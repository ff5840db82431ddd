//! Levels on the polynomial. A token's factor `e^level` multiplies its payload, so it costs no degree.
//!
//! A state has a *reference*, at least the highest level in it. Tokens join with `e^(level − reference)`
//! and read with `e^(level + reference)`. A reader sees all that the state holds, so neither overflows.

use std::f64::consts::LOG2_E;
use std::ops::Range;

use crate::job::{Level, Levels, Tokens};
use crate::simd::Buffer;
use crate::{Error, InstructionSet, Real, exp2_shifted};

/// The factors `e^(level − reference)`.
#[derive(Clone, Copy, Debug)]
pub struct Weighting<'a> {
    /// Those of the tokens.
    pub levels: Levels<'a>,
    /// That of the state.
    pub reference: Level,
}

impl<'a> Weighting<'a> {
    pub(super) fn joining(levels: Option<Levels<'a>>, reference: Level) -> Option<Self> {
        levels.map(|levels| Self { levels, reference })
    }

    pub(super) fn reading(levels: Option<Levels<'a>>, reference: Level) -> Option<Self> {
        Self::joining(levels, -reference)
    }

    pub(super) fn factors<T: Real>(
        &self,
        rows: Range<usize>,
        factors: &mut [T],
        instructions: InstructionSet,
    ) {
        instructions.vectorize(
            #[inline(always)]
            || {
                self.levels.each(
                    rows,
                    #[inline(always)]
                    |place, level| factors[place] = T::narrow(level.above(self.reference) * LOG2_E),
                );
            },
        );
        exp2_shifted(factors, T::zero(), instructions);
    }

    /// The tokens of `rows` with a weighted payload of `columns`, which spells out an implied 1.
    pub(super) fn weigh<'s, T: Real>(
        &self,
        tokens: Tokens<'s, T>,
        rows: Range<usize>,
        columns: usize,
        space: &'s mut Buffer<T>,
        instructions: InstructionSet,
    ) -> Result<Tokens<'s, T>, Error> {
        let [factors, payload] = space.pieces([rows.len(), rows.len() * columns])?;
        self.factors(rows, factors, instructions);
        instructions.vectorize(
            #[inline(always)]
            || {
                let given = tokens.payload.chunks_exact(tokens.payload_width);
                for ((row, given), &factor) in
                    payload.chunks_exact_mut(columns).zip(given).zip(&*factors)
                {
                    row[columns - 1] = factor;
                    by_fours(row, given, |_, entry| factor * entry);
                }
            },
        );
        Ok(Tokens {
            payload,
            payload_width: columns,
            ..tokens
        })
    }

    /// `sums_i += factor_i · read_i`, where `read` adds to zeros.
    pub(super) fn add_read<T: Real>(
        weighting: Option<Self>,
        rows: Range<usize>,
        sums: &mut [T],
        space: &mut Buffer<T>,
        instructions: InstructionSet,
        read: impl FnOnce(&mut [T]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Some(weighting) = weighting else {
            return read(sums);
        };
        let width = sums.len() / rows.len();
        let [factors, terms] = space.zeroed_pieces([rows.len(), sums.len()])?;
        read(terms)?;
        weighting.factors(rows, factors, instructions);
        instructions.vectorize(
            #[inline(always)]
            || {
                let rows = sums.chunks_exact_mut(width).zip(terms.chunks_exact(width));
                for ((sums, terms), &factor) in rows.zip(&*factors) {
                    by_fours(sums, terms, |sum, term| sum + factor * term);
                }
            },
        );
        Ok(())
    }
}

/// `to = combine(to, from)`, as far as `from` goes. Rows are short, and the compiler's own loop
/// would leave them to scalars.
#[inline(always)]
pub(super) fn by_fours<T: Real>(to: &mut [T], from: &[T], combine: impl Fn(T, T) -> T) {
    let (to, to_rest) = to[..from.len()].as_chunks_mut::<4>();
    let (from, from_rest) = from.as_chunks::<4>();
    for (to, from) in to.iter_mut().zip(from) {
        std::hint::black_box(());
        *to = std::array::from_fn(|lane| combine(to[lane], from[lane]));
    }
    (to_rest.iter_mut().zip(from_rest)).for_each(|(to, &from)| *to = combine(*to, from));
}

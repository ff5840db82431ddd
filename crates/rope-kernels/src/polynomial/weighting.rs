//! Log-weights on the polynomial. A token's factor `e^log_weight` multiplies its payload, so it costs no degree.
//!
//! A state has a *reference*, at least the highest log-weight in it. Tokens join with `e^(log_weight − reference)`
//! and read with `e^(log_weight + reference)`. A reader sees all that the state holds, so neither overflows.

use std::f64::consts::LOG2_E;
use std::ops::Range;

use crate::job::{LogWeight, LogWeights, Tokens};
use crate::scratch::Buffer;
use crate::{Error, InstructionSet, Real, exp2_shifted};

/// The factors `e^(log_weight − reference)`.
#[derive(Clone, Copy, Debug)]
pub struct Weighting<'a> {
    /// Those of the tokens.
    pub log_weights: LogWeights<'a>,
    /// That of the state.
    pub reference: LogWeight,
}

impl<'a> Weighting<'a> {
    pub(super) fn joining(
        log_weights: Option<LogWeights<'a>>,
        reference: LogWeight,
    ) -> Option<Self> {
        log_weights.map(|log_weights| Self {
            log_weights,
            reference,
        })
    }

    pub(super) fn reading(
        log_weights: Option<LogWeights<'a>>,
        reference: LogWeight,
    ) -> Option<Self> {
        Self::joining(log_weights, -reference)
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
                self.log_weights.each(
                    rows,
                    #[inline(always)]
                    |place, log_weight| {
                        factors[place] = T::narrow(log_weight.above(self.reference) * LOG2_E)
                    },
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

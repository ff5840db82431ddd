//! A term of the logits that belongs to one token, and may be of any size.
//!
//! Log-weights grow without limit along a sequence, while only their small differences matter. So each
//! is the unrounded sum of two numbers, and differences are taken before anything is narrowed.

use std::f64::consts::LOG2_E;
use std::ops::{Add, Neg, Range};

use crate::two_sum;

/// `ln 2` in two parts. Small whole multiples of the first are exact.
const LN_2_PARTS: [f64; 2] = [0.693_147_180_369_123_8, 1.908_214_929_270_587_7e-10];
/// A state that would be halved more often than this is emptied.
const MAX_HALVINGS: f64 = 1000.0;

/// The natural logarithm of a token's factor on its weights.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct LogWeight {
    high: f64,
    /// Below the last place of `high`, so log-weights order as pairs do.
    low: f64,
}

impl LogWeight {
    /// That of the factor 1.
    pub const ZERO: Self = Self::from_parts([0.0; 2]);
    /// That of no token at all. Sums with it, and its negative, are this again.
    pub const NONE: Self = Self::from_parts([f64::NEG_INFINITY, 0.0]);

    /// The inverse of [`Self::parts`].
    pub const fn from_parts([high, low]: [f64; 2]) -> Self {
        Self { high, low }
    }

    /// Two numbers whose sum this is.
    pub fn parts(self) -> [f64; 2] {
        [self.high, self.low]
    }

    /// `a + b`, unrounded.
    #[inline(always)]
    pub fn sum(a: f64, b: f64) -> Self {
        let (high, low) = two_sum(a, b);
        if high.is_finite() {
            Self { high, low }
        } else {
            Self::NONE
        }
    }

    /// `self + term`.
    #[must_use]
    #[inline(always)]
    pub fn plus(self, term: f64) -> Self {
        let (high, error) = two_sum(self.high, term);
        Self::sum(high, error + self.low)
    }

    /// `self − other`, rounded. It is NaN if both are [`Self::NONE`].
    #[inline(always)]
    pub fn above(self, other: Self) -> f64 {
        (self.high - other.high) + (self.low - other.low)
    }

    /// The higher of the two.
    #[must_use]
    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        if other > self { other } else { self }
    }

    /// Lifts the reference of a state to `top`, or at most `ln 2` beyond, and returns the factor
    /// for the state. That is a power of two or zero, so no number of lifts adds any rounding.
    pub fn lift_to(&mut self, top: Self) -> f64 {
        if top <= *self {
            return 1.0;
        }
        let halvings = (top.above(*self) * LOG2_E).ceil();
        if halvings > MAX_HALVINGS {
            *self = top;
            return 0.0;
        }
        *self =
            (LN_2_PARTS.iter()).fold(*self, |log_weight, part| log_weight.plus(halvings * part));
        0.5_f64.powi(halvings as i32)
    }
}

impl Default for LogWeight {
    fn default() -> Self {
        Self::NONE
    }
}

impl Add for LogWeight {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        let (high, error) = two_sum(self.high, other.high);
        Self::sum(high, error + (self.low + other.low))
    }
}

impl Neg for LogWeight {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        if self == Self::NONE {
            return self;
        }
        Self::from_parts([-self.high, -self.low])
    }
}

/// One log-weight for each row of a matrix.
#[derive(Clone, Copy, Debug)]
pub struct LogWeights<'a> {
    table: &'a [LogWeight],
    group: usize,
}

impl<'a> LogWeights<'a> {
    /// Each entry of `table` serves `group` rows.
    pub fn new(table: &'a [LogWeight], group: usize) -> Self {
        Self { table, group }
    }

    pub(crate) fn at(&self, row: usize) -> LogWeight {
        self.table[row / self.group]
    }

    /// The highest among `rows`.
    pub fn top(&self, rows: &Range<usize>) -> LogWeight {
        if rows.is_empty() {
            return LogWeight::NONE;
        }
        let tokens = &self.table[rows.start / self.group..rows.end.div_ceil(self.group)];
        tokens.iter().copied().fold(LogWeight::NONE, LogWeight::max)
    }

    /// Visits `rows`, each with its place among them.
    #[inline(always)]
    pub(crate) fn each(&self, rows: Range<usize>, mut visit: impl FnMut(usize, LogWeight)) {
        if self.group == 1 {
            let log_weights = self.table[rows].iter().enumerate();
            return log_weights.for_each(|(place, &log_weight)| visit(place, log_weight));
        }
        let mut token = rows.start / self.group;
        let mut member = rows.start % self.group;
        for place in 0..rows.len() {
            visit(place, self.table[token]);
            member += 1;
            if member == self.group {
                member = 0;
                token += 1;
            }
        }
    }
}

/// The log-weights of a job. Those of a query and a key that it sees add up to at most 0, and for some
/// key to about 0. No key has [`LogWeight::NONE`].
#[derive(Clone, Copy, Debug)]
pub struct JobLogWeights<'a> {
    /// One for each row of queries.
    pub queries: LogWeights<'a>,
    /// One for each key.
    pub keys: &'a [LogWeight],
}

impl<'a> JobLogWeights<'a> {
    pub(crate) fn of_keys(self) -> LogWeights<'a> {
        LogWeights::new(self.keys, 1)
    }
}

#[cfg(test)]
mod tests {
    use super::LogWeight;

    #[test]
    fn a_small_step_survives_beside_a_huge_log_weight() {
        let huge = LogWeight::sum(1e300, 0.0);
        assert_eq!(huge.plus(0.25).above(huge), 0.25);
        assert!(huge.plus(-0.25) < huge);
        assert_eq!(-LogWeight::NONE + huge, LogWeight::NONE);
    }

    #[test]
    fn a_million_lifts_keep_factor_and_reference_in_step() {
        let mut reference = LogWeight::ZERO;
        let mut halvings = 0.0;
        for step in 1..=1_000_000 {
            let top = LogWeight::sum(0.9 * f64::from(step), 0.0);
            halvings -= reference.lift_to(top).log2();
            assert!((0.0..0.7).contains(&reference.above(top)));
        }
        // ln 2 = LN_2 + 2.3190468138462996e-17
        let product = halvings * std::f64::consts::LN_2;
        let rest = halvings.mul_add(std::f64::consts::LN_2, -product);
        let want = LogWeight::sum(product, rest + halvings * 2.319_046_813_846_299_6e-17);
        assert!(reference.above(want).abs() <= 1e-18);
    }
}

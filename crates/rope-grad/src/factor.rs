//! Factors that may lie outside the range of `f64`, though what they multiply and what they give do not.

use std::ops::{Div, Mul};

use num_traits::Float;

/// The largest power of two that is applied in one multiplication.
const STEP: i32 = 1000;

/// `mantissa · 2^exponent`. The mantissa is 0, or a product of a few numbers near 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Factor {
    mantissa: f64,
    exponent: i32,
}

/// `⌊log₂|x|⌋`, or 0 for 0.
pub(crate) fn exponent(x: f64) -> i32 {
    let (mantissa, exponent, _) = x.integer_decode();
    mantissa
        .checked_ilog2()
        .map_or(0, |bits| bits as i32 + i32::from(exponent))
}

impl Factor {
    pub(crate) const ONE: Self = Self::power_of_two(0);

    pub(crate) fn new(x: f64) -> Self {
        Self {
            mantissa: Self::normalizer(x).times(x),
            exponent: exponent(x),
        }
    }

    pub(crate) const fn power_of_two(exponent: i32) -> Self {
        Self {
            mantissa: 1.0,
            exponent,
        }
    }

    /// The power of two that brings `size` into `[1, 2)`; 1 for 0.
    pub(crate) fn normalizer(size: f64) -> Self {
        Self::power_of_two(-exponent(size))
    }

    /// The exponent of a power of two.
    pub(crate) fn log2(self) -> i32 {
        self.exponent
    }

    pub(crate) fn recip(self) -> Self {
        Self::ONE / self
    }

    /// One or more numbers whose product this is. All lead the same way, so none overshoots.
    #[inline(always)]
    fn steps(self) -> impl Iterator<Item = f64> {
        let mut rest = Some(self).filter(|&factor| factor != Self::ONE);
        std::iter::from_fn(move || {
            let Self { mantissa, exponent } = rest?;
            let step = exponent.clamp(-STEP, STEP);
            rest = (step != exponent).then(|| Self::power_of_two(exponent - step));
            Some(mantissa * f64::from_bits(((step + 1023) as u64) << 52))
        })
    }

    /// The factor itself, if one multiplication can apply it.
    #[inline(always)]
    pub(crate) fn as_number(self) -> Option<f64> {
        (self.exponent.abs() <= STEP).then(|| self.times(1.0))
    }

    /// Two numbers well inside the range whose product this is, if it is at all near the range.
    pub(crate) fn halves(self) -> [f64; 2] {
        let half = Self::power_of_two(self.exponent / 2);
        [half, self / half].map(|factor| factor.times(1.0))
    }

    pub(crate) fn times(self, x: f64) -> f64 {
        self.steps().fold(x, Mul::mul)
    }

    #[inline(always)]
    pub(crate) fn apply(self, entries: &mut [f64]) {
        for step in self.steps() {
            entries.iter_mut().for_each(|entry| *entry *= step);
        }
    }
}

impl Mul for Factor {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        Self {
            mantissa: self.mantissa * other.mantissa,
            exponent: self.exponent + other.exponent,
        }
    }
}

impl Div for Factor {
    type Output = Self;

    fn div(self, other: Self) -> Self {
        Self {
            mantissa: self.mantissa / other.mantissa,
            exponent: self.exponent - other.exponent,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_factor_out_of_range_carries_one_end_of_the_range_to_the_other() {
        let [least, large] = [f64::from_bits(1), 2_f64.powi(1020)];
        assert_eq!([least, 0.0, -1.5, large].map(exponent), [-1074, 0, 0, 1020]);
        let across = Factor::new(-3.0 * large) / Factor::new(least);
        assert_eq!(across.times(least), -3.0 * large);
        assert_eq!(across.recip().times(6.0 * large), -2.0 * least);
        assert_eq!((across * across).times(0.0), 0.0);
    }
}

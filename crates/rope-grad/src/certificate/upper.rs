//! Arithmetic on sizes in which every result is rounded upward, so that a computed bound is a bound.

use std::iter::Sum;
use std::ops::{Add, Mul};

use crate::Precision;
use crate::factor::Factor;

/// The relative error that is assumed of the platform's `exp`, `exp2`, `exp_m1` and `ln`, in unit
/// roundoffs: two units in the last place.
pub(crate) const LIBM: f64 = 4.0;

/// A number between 0 and ∞ that is at least the real one it stands for. `0 · ∞` is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(crate) struct Upper(f64);

/// `γ_n = nu / (1 − nu)`: the relative error of `n` roundings in this precision.
pub(crate) fn gamma(roundings: f64, precision: Precision) -> Upper {
    (Upper::new(roundings) * precision.unit_roundoff()).odds()
}

/// The product of sizes, without needless overflow: it takes large and small factors in turn.
pub(crate) fn product<const N: usize>(factors: [f64; N]) -> Upper {
    let mut factors = factors.map(Upper::new);
    factors.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut rest = factors.into_iter();
    let mut product = rest.next().unwrap_or(Upper::ONE);
    while let Some(factor) = if product >= Upper::ONE {
        rest.next()
    } else {
        rest.next_back()
    } {
        product = product * factor;
    }
    product
}

impl Upper {
    pub(crate) const ZERO: Self = Self(0.0);
    pub(crate) const ONE: Self = Self(1.0);
    pub(crate) const INFINITE: Self = Self(f64::INFINITY);

    /// The size of a number that is exact. NaN counts as ∞.
    pub(crate) fn new(exact: f64) -> Self {
        if exact.is_nan() {
            Self::INFINITE
        } else {
            Self(exact.abs())
        }
    }

    fn above(nearest: f64) -> Self {
        Self(Self::new(nearest).0.next_up())
    }

    pub(crate) fn get(self) -> f64 {
        self.0
    }

    pub(crate) fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }

    pub(crate) fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    /// `self / divisor`, for a divisor that is at most the real one.
    pub(crate) fn over(self, divisor: f64) -> Self {
        match self.0 {
            0.0 => self,
            _ if divisor > 0.0 => Self::above(self.0 / divisor),
            _ => Self::INFINITE,
        }
    }

    /// `x / (1 − x)`, which is ∞ from 1 on.
    pub(crate) fn odds(self) -> Self {
        self.over((1.0 - self.0).next_down())
    }

    /// `(1 + x)(1 + y) − 1`: one relative error after another.
    pub(crate) fn then(self, other: Self) -> Self {
        self + other + self * other
    }

    /// `self · (1 + error)`.
    pub(crate) fn grown(self, error: Self) -> Self {
        self + self * error
    }

    /// `√(x² + y²)`.
    pub(crate) fn hypot(self, other: Self) -> Self {
        match (self * self + other * other).0 {
            0.0 => Self::ZERO,
            square => Self::above(square.sqrt()),
        }
    }

    pub(crate) fn exp(self) -> Self {
        Self(self.0.exp()).grown(gamma(LIBM, Precision::F64))
    }

    /// `eˣ − 1`: the relative error of a weight whose logit is off by `x`.
    pub(crate) fn exp_m1(self) -> Self {
        Self(self.0.exp_m1()).grown(gamma(LIBM, Precision::F64))
    }

    /// `self` times a power of two, which rounds only below the normal numbers.
    pub(crate) fn scaled(self, power: Factor) -> Self {
        if self.0 == 0.0 {
            self
        } else {
            Self::above(power.times(self.0))
        }
    }
}

impl Add for Upper {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        if self.0 == 0.0 || other.0 == 0.0 {
            self.max(other)
        } else {
            Self::above(self.0 + other.0)
        }
    }
}

impl Mul for Upper {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        if self.0 == 0.0 || other.0 == 0.0 {
            Self::ZERO
        } else {
            Self::above(self.0 * other.0)
        }
    }
}

impl Add<f64> for Upper {
    type Output = Self;

    fn add(self, exact: f64) -> Self {
        self + Self::new(exact)
    }
}

impl Mul<f64> for Upper {
    type Output = Self;

    fn mul(self, exact: f64) -> Self {
        self * Self::new(exact)
    }
}

impl Sum for Upper {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        terms.fold(Self::ZERO, Add::add)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use rope_kernels::two_sum;

    use super::*;

    #[test]
    fn no_result_is_below_the_real_one() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..10_000 {
            let [a, b] = [(); 2].map(|()| rng.random_range(-30.0..0.0_f64).exp());
            let (sum, lost) = two_sum(a, b);
            assert!((Upper(a) + b).0 - sum >= lost);
            assert!(a.mul_add(b, -(Upper(a) * b).0) <= 0.0);
            assert!(Upper(a).over(b).0.mul_add(b, -a) >= 0.0);
            let (complement, lost) = two_sum(1.0, -a);
            let odds = Upper(a).odds().0;
            assert!(odds.mul_add(complement, -a) + odds * lost >= 0.0);
        }
    }

    #[test]
    fn both_ends_of_the_range_round_upward() {
        let [huge, tiny] = [700, -700].map(|power| 2_f64.powi(power));
        assert!((3.0..3.001).contains(&product([huge, huge, 3.0, tiny, tiny]).0));
        assert!(product([tiny, tiny]).0 > 0.0);
        assert_eq!(product([f64::INFINITY, 0.0]), Upper::ZERO);
        assert_eq!(
            [Upper::new(f64::NAN), Upper::ONE.odds()],
            [Upper::INFINITE; 2]
        );
    }
}

//! Sums whose rounding does not grow with the number of terms.
//!
//! Terms are added to a small remainder. Knuth's two-sum then moves that into the total, and leaves
//! behind exactly what the total could not hold. So each term is rounded once, at its own size.

use crate::memory::{copy, zeros};
use crate::{Error, Real};

/// A vector of compensated sums.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct RunningSum {
    total: Vec<f64>,
    /// Empty where plain addition is accurate enough.
    remainder: Vec<f64>,
}

impl RunningSum {
    /// Starts from `total`.
    pub fn new(total: Vec<f64>) -> Self {
        Self {
            remainder: vec![0.0; total.len()],
            total,
        }
    }

    /// As [`Self::new`], for a long vector.
    ///
    /// # Errors
    /// If memory runs out.
    pub fn try_new(total: Vec<f64>) -> Result<Self, Error> {
        let remainder = zeros(total.len())?;
        Ok(Self { total, remainder })
    }

    /// A copy.
    ///
    /// # Errors
    /// If memory runs out.
    pub fn try_clone(&self) -> Result<Self, Error> {
        Ok(Self {
            total: copy(&self.total)?,
            remainder: copy(&self.remainder)?,
        })
    }

    /// For terms that were computed in `T`. Those of `f32` leave 29 spare bits, and need no remainder.
    pub(crate) fn of_terms<T: Real>(total: Vec<f64>) -> Result<Self, Error> {
        if size_of::<T>() == size_of::<f64>() {
            return Self::try_new(total);
        }
        let remainder = Vec::new();
        Ok(Self { total, remainder })
    }

    pub(crate) fn clear(&mut self) {
        self.total.fill(0.0);
        self.remainder.fill(0.0);
    }

    /// Multiplies by a power of two, or by zero.
    pub(crate) fn scale(&mut self, factor: f64) {
        if factor != 1.0 {
            (self.parts_mut().into_iter().flatten()).for_each(|entry| *entry *= factor);
        }
    }

    /// The sums, rounded to `f64`.
    pub fn total(&self) -> &[f64] {
        &self.total
    }

    /// The total, and what it could not hold.
    pub fn parts(&self) -> [&[f64]; 2] {
        [&self.total, &self.remainder]
    }

    /// The two vectors whose sum this is. A linear map must be applied to both.
    pub fn parts_mut(&mut self) -> [&mut [f64]; 2] {
        [&mut self.total, &mut self.remainder]
    }

    /// Lets `add` add a few terms to each entry of the slice that it is given.
    pub fn add_with<R>(&mut self, add: impl FnOnce(&mut [f64]) -> R) -> R {
        if self.remainder.is_empty() {
            return add(&mut self.total);
        }
        let result = add(&mut self.remainder);
        crate::InstructionSet::default().vectorize(
            #[inline(always)]
            || {
                for (total, remainder) in self.total.iter_mut().zip(&mut self.remainder) {
                    (*total, *remainder) = two_sum(*total, *remainder);
                }
            },
        );
        result
    }

    /// Adds one term to each entry.
    pub fn add(&mut self, terms: &[f64]) {
        self.add_with(|sums| add_to(sums, terms));
    }
}

/// The rounded sum, and its exact error.
#[doc(hidden)]
#[inline(always)]
pub fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let taken = sum - a;
    (sum, (a - (sum - taken)) + (b - taken))
}

pub(crate) fn add_to(sums: &mut [f64], terms: &[f64]) {
    sums.iter_mut()
        .zip(terms)
        .for_each(|(sum, term)| *sum += term);
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::RunningSum;

    #[test]
    fn a_long_sum_is_that_of_integers_to_the_last_bit() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut sum = RunningSum::new(vec![0.0; 2]);
        let mut exact = [0_i128; 2];
        for _ in 0..100_000 {
            let terms = [(1 << 52) / 3, rng.random_range(0..1_i64 << 52)];
            sum.add(&terms.map(|term| term as f64));
            exact = [0, 1].map(|entry| exact[entry] + i128::from(terms[entry]));
        }
        assert_eq!(sum.total(), exact.map(|total| total as f64));
    }
}

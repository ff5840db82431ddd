//! Is some inner product at most `t`, or are all at least `t + g`?
//!
//! On `[0, 1]`, `3z/8 ≤ f(z) ≤ z`. With `r = exp(−λt) / (4nd)` and `exp(λg) ≥ 2n²`, a yes gives
//! `G ≥ 3r` and a no gives `G ≤ r`. So the threshold is `2r`, and any error below `r` is harmless.

use crate::instance::shape;
use crate::{Error, Instance, Oracle};

/// An instance, and the value above which its gradient entry means yes.
#[derive(Clone, Debug, PartialEq)]
pub struct Decision {
    instance: Instance,
    threshold: f64,
}

impl Decision {
    /// Is some vector on the left orthogonal to one on the right?
    ///
    /// # Errors
    /// If the vectors differ in length, or the instance would be too large.
    pub fn orthogonal_vectors(left: &[Vec<bool>], right: &[Vec<bool>]) -> Result<Self, Error> {
        Self::new([left, right], 0, 1)
    }

    /// Is some pair within Hamming distance `near`? The answer is no if every pair is at least
    /// `near + gap` apart, and may be either in between.
    ///
    /// # Errors
    /// If the vectors differ in length, `gap` is 0, or the instance would be too large.
    pub fn gap_hamming(
        left: &[Vec<bool>],
        right: &[Vec<bool>],
        near: usize,
        gap: usize,
    ) -> Result<Self, Error> {
        shape([left, right])?;
        if gap == 0 {
            return Err(Error::Invalid("the gap must be at least 1".into()));
        }
        // <(a, ¬a), (¬b, b)> counts the places where a and b differ.
        let doubled = |list: &[Vec<bool>], flip: bool| -> Vec<Vec<bool>> {
            list.iter()
                .map(|bits| {
                    bits.iter()
                        .map(|bit| bit ^ flip)
                        .chain(bits.iter().map(|bit| bit ^ !flip))
                        .collect()
                })
                .collect()
        };
        Self::new([&doubled(left, false), &doubled(right, true)], near, gap)
    }

    fn new(lists: [&[Vec<bool>]; 2], near: usize, gap: usize) -> Result<Self, Error> {
        let (n, d) = shape(lists).map(|(n, d)| (n as f64, d as f64))?;
        let bound = (d * (2.0 * n * n).ln() / gap as f64).sqrt().ceil();
        let unit = (-bound * bound / d * near as f64).exp() / (4.0 * n * d);
        Ok(Self {
            instance: Instance::new(lists, bound, unit / 2.0)?,
            threshold: 2.0 * unit,
        })
    }

    /// The instance to give to an oracle.
    pub fn instance(&self) -> &Instance {
        &self.instance
    }

    /// A yes is at least 1.5 times this, and a no at most half of it.
    pub fn threshold(&self) -> f64 {
        self.threshold
    }

    /// Calls the oracle once.
    ///
    /// # Errors
    /// If the oracle fails.
    pub fn decide(&self, oracle: &mut (impl Oracle + ?Sized)) -> Result<bool, Error> {
        Ok(self.instance.ask(oracle)? > self.threshold)
    }
}

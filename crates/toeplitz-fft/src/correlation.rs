//! `c_t = Σ_{i−j=t} a_i conj(b_j)`: the sums along the diagonals of `a bᴴ`.

use crate::{Error, Fourier, Scalar, Scratch, check_finite, check_length, check_overflow};

/// A planned cross-correlation of sequences of two given lengths.
///
/// Entry `t + right_length − 1` of the result is `Σ_{i−j=t} a_i conj(b_j)`, as in NumPy's
/// `correlate(a, b, "full")`. The error is as for [`crate::Toeplitz::error_bound`], with `‖a‖₂ ‖b‖₂`.
#[derive(Clone, Debug)]
pub struct Correlation<T: Scalar> {
    left_length: usize,
    right_length: usize,
    fourier: Option<Fourier<T>>,
}

impl<T: Scalar> Correlation<T> {
    /// Plans for `a` and `b` of these lengths.
    ///
    /// # Errors
    /// If a length is zero or too large.
    pub fn new(left_length: usize, right_length: usize) -> Result<Self, Error> {
        if left_length == 0 || right_length == 0 {
            return Err(Error::Empty);
        }
        let lags = left_length.saturating_add(right_length - 1);
        let fourier = Fourier::if_faster(lags, left_length as f64 * right_length as f64)?;
        Ok(Self {
            left_length,
            right_length,
            fourier,
        })
    }

    /// The correlation at every lag.
    ///
    /// # Errors
    /// As for [`Self::apply_into`].
    pub fn apply(&self, a: &[T], b: &[T]) -> Result<Vec<T>, Error> {
        let mut lags = vec![T::zero(); (a.len() + b.len()).saturating_sub(1)];
        self.apply_into(a, b, &mut lags, &mut Scratch::default())?;
        Ok(lags)
    }

    /// The same, into `lags`. It allocates nothing once `scratch` has been used with this plan.
    ///
    /// # Errors
    /// If a length does not fit, an input is not finite, or the result overflows.
    pub fn apply_into(
        &self,
        a: &[T],
        b: &[T],
        lags: &mut [T],
        scratch: &mut Scratch<T>,
    ) -> Result<(), Error> {
        check_length("the left sequence", self.left_length, a.len())?;
        check_length("the right sequence", self.right_length, b.len())?;
        check_length("the output", a.len() + b.len() - 1, lags.len())?;
        check_finite("the left sequence", a)?;
        check_finite("the right sequence", b)?;
        let mirrored = b.iter().rev().map(|value| value.conjugate());
        if let Some(fourier) = &self.fourier {
            lags.copy_from_slice(
                &fourier.convolved(a, mirrored, scratch)?[..a.len() + b.len() - 1],
            );
        } else {
            lags.fill(T::zero());
            for (shift, weight) in mirrored.enumerate() {
                lags[shift..]
                    .iter_mut()
                    .zip(a)
                    .for_each(|(sum, &value)| *sum += value * weight);
            }
        }
        check_overflow(lags)
    }
}

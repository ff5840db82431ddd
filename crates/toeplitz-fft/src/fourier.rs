//! Zero-padded transforms of a fast length. A product of spectra is a circular convolution.

use std::fmt;
use std::sync::Arc;

use num_complex::Complex;
use num_traits::{Float, FromPrimitive, Zero};

use crate::scalar::Transform;
use crate::{Error, Scalar, check_length};

/// Working memory for one thread. It grows on first use, and serves any plan.
#[derive(Clone, Debug)]
pub struct Scratch<T: Scalar> {
    signal: Vec<T>,
    work: Vec<Complex<T::Real>>,
    spectra: [Vec<Complex<T::Real>>; 2],
}

impl<T: Scalar> Default for Scratch<T> {
    fn default() -> Self {
        Self {
            signal: Vec::new(),
            work: Vec::new(),
            spectra: Default::default(),
        }
    }
}

/// A forward and an inverse transform of one length.
///
/// This is the low level: entries are not checked, and NaN spreads.
#[derive(Clone)]
pub struct Fourier<T: Scalar> {
    length: usize,
    transform: Arc<dyn Transform<T, T::Real>>,
}

impl<T: Scalar> fmt::Debug for Fourier<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fourier")
            .field("length", &self.length)
            .finish_non_exhaustive()
    }
}

impl<T: Scalar> Fourier<T> {
    /// Plans a fast length of at least `min_length`.
    ///
    /// # Errors
    /// If `min_length` exceeds 2³¹.
    pub fn new(min_length: usize) -> Result<Self, Error> {
        if min_length > 1 << 31 {
            return Err(Error::TooLarge(min_length));
        }
        let length = fast_length(min_length);
        Ok(Self {
            length,
            transform: T::plan(length),
        })
    }

    /// Plans a transform only if it beats `products` direct multiplications.
    pub(crate) fn if_faster(min_length: usize, products: f64) -> Result<Option<Self>, Error> {
        let steps = min_length as f64 * (min_length as f64).log2();
        (products > 256.0 + 2.0 * steps)
            .then(|| Self::new(min_length))
            .transpose()
    }

    /// The period of the convolution.
    pub fn length(&self) -> usize {
        self.length
    }

    /// The entries of a spectrum: about half the length for real data.
    pub fn spectrum_length(&self) -> usize {
        self.transform.spectrum_len()
    }

    /// Transforms `signal`, padded with zeros.
    ///
    /// # Errors
    /// If the signal is longer than [`Self::length`], or `spectrum` has the wrong length.
    pub fn forward(
        &self,
        signal: impl IntoIterator<Item = T>,
        spectrum: &mut [Complex<T::Real>],
        scratch: &mut Scratch<T>,
    ) -> Result<(), Error> {
        check_length("the spectrum", self.spectrum_length(), spectrum.len())?;
        scratch.signal.clear();
        scratch
            .signal
            .extend(signal.into_iter().take(self.length + 1));
        check_length(
            "the signal",
            self.length,
            scratch.signal.len().max(self.length),
        )?;
        scratch.signal.resize(self.length, T::zero());
        scratch
            .work
            .resize(self.transform.work_len(), Complex::zero());
        self.transform
            .forward(&mut scratch.signal, spectrum, &mut scratch.work);
        Ok(())
    }

    /// The signal with this spectrum, times [`Self::length`]. The spectrum is overwritten.
    ///
    /// # Errors
    /// If `spectrum` has the wrong length.
    pub fn inverse<'s>(
        &self,
        spectrum: &mut [Complex<T::Real>],
        scratch: &'s mut Scratch<T>,
    ) -> Result<&'s [T], Error> {
        check_length("the spectrum", self.spectrum_length(), spectrum.len())?;
        scratch.signal.resize(self.length, T::zero());
        scratch
            .work
            .resize(self.transform.work_len(), Complex::zero());
        self.transform
            .inverse(spectrum, &mut scratch.signal, &mut scratch.work);
        Ok(&scratch.signal)
    }

    /// The spectrum of `filter`, with the inverse transform's `1 / length` folded in.
    pub(crate) fn response(
        &self,
        filter: &[T],
        response: &mut Vec<Complex<T::Real>>,
        scratch: &mut Scratch<T>,
    ) -> Result<(), Error> {
        let factor = T::Real::from_usize(self.length)
            .expect("floats hold any length")
            .recip();
        response.resize(self.spectrum_length(), Complex::zero());
        self.forward(
            filter.iter().map(|value| value.scaled(factor)),
            response,
            scratch,
        )
    }

    /// The circular convolution of `signal` with the filter that has this [`Self::response`].
    pub(crate) fn filtered<'s>(
        &self,
        response: &[Complex<T::Real>],
        signal: impl IntoIterator<Item = T>,
        scratch: &'s mut Scratch<T>,
    ) -> Result<&'s [T], Error> {
        let mut spectrum = std::mem::take(&mut scratch.spectra[0]);
        spectrum.resize(self.spectrum_length(), Complex::zero());
        self.forward(signal, &mut spectrum, scratch)?;
        spectrum
            .iter_mut()
            .zip(response)
            .for_each(|(value, gain)| *value *= gain);
        self.inverse(&mut spectrum, scratch)?;
        scratch.spectra[0] = spectrum;
        Ok(&scratch.signal)
    }

    /// The circular convolution of two signals.
    pub(crate) fn convolved<'s>(
        &self,
        filter: &[T],
        signal: impl IntoIterator<Item = T>,
        scratch: &'s mut Scratch<T>,
    ) -> Result<&'s [T], Error> {
        let mut response = std::mem::take(&mut scratch.spectra[1]);
        self.response(filter, &mut response, scratch)?;
        self.filtered(&response, signal, scratch)?;
        scratch.spectra[1] = response;
        Ok(&scratch.signal)
    }
}

/// The least `2^a 3^b 5^c ≥ min_length` with `a ≥ 2`, `b ≤ 3` and `c ≤ 1`, the quickest sizes of RustFFT.
fn fast_length(min_length: usize) -> usize {
    let padded =
        |odd: usize| odd.saturating_mul(min_length.div_ceil(odd).max(4).next_power_of_two());
    [1, 3, 5, 9, 15, 27, 45, 135]
        .into_iter()
        .map(padded)
        .fold(usize::MAX, usize::min)
}

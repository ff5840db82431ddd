//! The four entry types, and the transform that suits each.

use std::sync::Arc;

use num_complex::Complex;
use num_traits::{Float, NumAssign};
use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use rustfft::{Fft, FftNum, FftPlanner};

/// `f32`, `f64`, `Complex<f32>` or `Complex<f64>`.
pub trait Scalar:
    Copy + NumAssign + Send + Sync + std::fmt::Debug + 'static + Sealed<Self::Real>
{
    /// The type of the real and imaginary parts.
    type Real: FftNum + Float + NumAssign + Into<f64>;
}

pub trait Sealed<R>: Sized {
    fn plan(length: usize) -> Arc<dyn Transform<Self, R>>;
    fn finite(&self) -> bool;
    fn modulus(&self) -> f64;
    fn conjugate(self) -> Self;
    fn scaled(self, factor: R) -> Self;
}

/// An unnormalised transform and its inverse. Both may overwrite their input.
pub trait Transform<T, R>: Send + Sync {
    fn spectrum_len(&self) -> usize;
    fn work_len(&self) -> usize;
    fn forward(&self, signal: &mut [T], spectrum: &mut [Complex<R>], work: &mut [Complex<R>]);
    fn inverse(&self, spectrum: &mut [Complex<R>], signal: &mut [T], work: &mut [Complex<R>]);
}

struct RealTransform<R>(Arc<dyn RealToComplex<R>>, Arc<dyn ComplexToReal<R>>);

impl<R: FftNum> Transform<R, R> for RealTransform<R> {
    fn spectrum_len(&self) -> usize {
        self.0.complex_len()
    }

    fn work_len(&self) -> usize {
        self.0.get_scratch_len().max(self.1.get_scratch_len())
    }

    fn forward(&self, signal: &mut [R], spectrum: &mut [Complex<R>], work: &mut [Complex<R>]) {
        self.0
            .process_with_scratch(signal, spectrum, work)
            .expect("the lengths were checked");
    }

    fn inverse(&self, spectrum: &mut [Complex<R>], signal: &mut [R], work: &mut [Complex<R>]) {
        // For a real signal of even length the two end frequencies are real.
        spectrum[0].im = R::zero();
        spectrum[signal.len() / 2].im = R::zero();
        self.1
            .process_with_scratch(spectrum, signal, work)
            .expect("the lengths were checked");
    }
}

struct ComplexTransform<R>(Arc<dyn Fft<R>>, Arc<dyn Fft<R>>);

impl<R: FftNum> Transform<Complex<R>, R> for ComplexTransform<R> {
    fn spectrum_len(&self) -> usize {
        self.0.len()
    }

    fn work_len(&self) -> usize {
        self.0
            .get_outofplace_scratch_len()
            .max(self.1.get_outofplace_scratch_len())
    }

    fn forward(
        &self,
        signal: &mut [Complex<R>],
        spectrum: &mut [Complex<R>],
        work: &mut [Complex<R>],
    ) {
        self.0
            .process_outofplace_with_scratch(signal, spectrum, work);
    }

    fn inverse(
        &self,
        spectrum: &mut [Complex<R>],
        signal: &mut [Complex<R>],
        work: &mut [Complex<R>],
    ) {
        self.1
            .process_outofplace_with_scratch(spectrum, signal, work);
    }
}

macro_rules! scalars {
    ($($real:ty),*) => {$(
        impl Scalar for $real {
            type Real = $real;
        }

        impl Sealed<$real> for $real {
            fn plan(length: usize) -> Arc<dyn Transform<Self, $real>> {
                let mut planner = RealFftPlanner::new();
                Arc::new(RealTransform(planner.plan_fft_forward(length), planner.plan_fft_inverse(length)))
            }
            #[inline]
            fn finite(&self) -> bool { self.is_finite() }
            #[inline]
            fn modulus(&self) -> f64 { self.abs().into() }
            #[inline]
            fn conjugate(self) -> Self { self }
            #[inline]
            fn scaled(self, factor: $real) -> Self { self * factor }
        }

        impl Scalar for Complex<$real> {
            type Real = $real;
        }

        impl Sealed<$real> for Complex<$real> {
            fn plan(length: usize) -> Arc<dyn Transform<Self, $real>> {
                let mut planner = FftPlanner::new();
                Arc::new(ComplexTransform(planner.plan_fft_forward(length), planner.plan_fft_inverse(length)))
            }
            #[inline]
            fn finite(&self) -> bool { self.is_finite() }
            #[inline]
            fn modulus(&self) -> f64 { self.norm().into() }
            #[inline]
            fn conjugate(self) -> Self { self.conj() }
            #[inline]
            fn scaled(self, factor: $real) -> Self { self * factor }
        }
    )*};
}

scalars!(f32, f64);

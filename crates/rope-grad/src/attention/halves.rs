//! The two types of 16 bits. They are read and written where they lie, and computed in `f32`.

use half::slice::{HalfBitsSliceExt, HalfFloatSliceExt};
use half::{bf16, f16};
use ndarray::{Array4, ArrayView4};
use rope_kernels::{widen_bf16, widen_f16};

use super::Stored;

/// A type of 16 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Half {
    /// IEEE's binary16.
    F16,
    /// The upper half of an `f32`.
    Bf16,
}

impl Half {
    /// The type with this machine epsilon.
    pub fn with_epsilon(epsilon: f64) -> Option<Self> {
        ([Self::F16, Self::Bf16].into_iter()).find(|half| 2.0 * half.unit_roundoff() == epsilon)
    }

    pub(crate) fn unit_roundoff(self) -> f64 {
        match self {
            Self::F16 => f16::EPSILON.to_f64_const() / 2.0,
            Self::Bf16 => bf16::EPSILON.to_f64_const() / 2.0,
        }
    }

    pub(crate) fn least_positive(self) -> f64 {
        match self {
            Self::F16 => f16::MIN_POSITIVE_SUBNORMAL.to_f64_const(),
            Self::Bf16 => bf16::MIN_POSITIVE_SUBNORMAL.to_f64_const(),
        }
    }

    /// Its bits. Those of all finite sizes are lower.
    pub(crate) fn infinity(self) -> u16 {
        match self {
            Self::F16 => f16::INFINITY.to_bits(),
            Self::Bf16 => bf16::INFINITY.to_bits(),
        }
    }

    #[inline(always)]
    pub(crate) fn widen(self, bits: u16) -> f32 {
        match self {
            Self::F16 => widen_f16(bits),
            Self::Bf16 => widen_bf16(bits),
        }
    }

    /// Rounds to the nearest.
    #[inline(always)]
    pub(crate) fn narrow(self, from: &[f32], to: &mut [u16]) {
        match self {
            Self::F16 => to
                .reinterpret_cast_mut::<f16>()
                .convert_from_f32_slice(from),
            Self::Bf16 => {
                (to.iter_mut().zip(from)).for_each(|(to, &x)| *to = bf16::from_f32(x).to_bits());
            }
        }
    }
}

/// A result in a half type.
#[derive(Clone, Debug)]
pub struct HalfArray {
    /// The type.
    pub half: Half,
    /// The entries.
    pub bits: Array4<u16>,
}

mod sealed {
    pub trait Sealed {
        const HALF: super::Half;
    }
}

/// [`half::f16`] or [`half::bf16`].
pub trait HalfFloat: sealed::Sealed + Copy {}

impl HalfFloat for f16 {}
impl HalfFloat for bf16 {}

impl sealed::Sealed for f16 {
    const HALF: Half = Half::F16;
}

impl sealed::Sealed for bf16 {
    const HALF: Half = Half::Bf16;
}

impl<'a, T> Stored<'a, T> {
    /// The bits of `view`.
    #[allow(unsafe_code)]
    pub fn of_halves<H: HalfFloat>(view: ArrayView4<'a, H>) -> Self {
        // SAFETY: both types are transparent wrappers of a `u16`, and the borrow stays that of `view`.
        Self::Half(H::HALF, unsafe {
            view.raw_view().cast::<u16>().deref_into_view()
        })
    }
}

//! The one point of dispatch. Drivers hold a `dyn Kernels`, so each SIMD body is compiled once.

use std::fmt::Debug;
use std::iter::Sum;
use std::ops::{AddAssign, MulAssign};

use crate::Error;
use crate::decode;
use crate::isa::{InstructionSet, Set};
use crate::job::Tokens;
use crate::polynomial::{accumulate, basis::Basis, pull_back, read};
use crate::scratch::Buffer;
use crate::simd::{Bf16Unit, Lanes, exp2_slice};
use crate::tiled::{backward, forward, tile};

/// `f32` or `f64`.
pub trait Real:
    num_traits::Float
    + bytemuck::Pod
    + AddAssign
    + MulAssign
    + Sum
    + Debug
    + Default
    + Send
    + Sync
    + Dispatch
{
    /// The nearest value of this type.
    fn narrow(value: f64) -> Self;
    /// The same value in `f64`.
    fn widen(self) -> f64;
}

impl Real for f32 {
    #[inline(always)]
    fn narrow(value: f64) -> Self {
        value as f32
    }
    #[inline(always)]
    fn widen(self) -> f64 {
        f64::from(self)
    }
}

impl Real for f64 {
    #[inline(always)]
    fn narrow(value: f64) -> Self {
        value
    }
    #[inline(always)]
    fn widen(self) -> f64 {
        self
    }
}

/// Unnameable outside the crate, which seals [`Real`].
#[doc(hidden)]
pub trait Dispatch: Sized {
    /// The kernels for this type. The box is empty, so nothing is allocated.
    fn kernels(instructions: InstructionSet) -> Box<dyn Kernels<Self>>;
    /// The bf16 products that are summed in this type, if there are any.
    fn bf16(instructions: InstructionSet) -> Option<Box<dyn Bf16Unit<Self>>>;
}

macro_rules! dispatch {
    ($($real:ty: $bf16:expr),*) => {$(
        impl Dispatch for $real {
            fn bf16(instructions: InstructionSet) -> Option<Box<dyn Bf16Unit<Self>>> {
                $bf16(instructions)
            }

            fn kernels(instructions: InstructionSet) -> Box<dyn Kernels<Self>> {
                match instructions.set {
                    Set::Scalar => Box::new(pulp::Scalar::new()),
                    #[cfg(test)]
                    Set::LikeNeon => Box::new(pulp::Scalar128b),
                    #[cfg(test)]
                    Set::LikeAvx512 => Box::new(pulp::Scalar512b),
                    #[cfg(target_arch = "x86_64")]
                    Set::Avx2(simd) => Box::new(simd),
                    #[cfg(target_arch = "x86_64")]
                    Set::Avx512(simd) => Box::new(simd),
                    #[cfg(target_arch = "aarch64")]
                    Set::Neon(simd) => Box::new(simd),
                }
            }
        }
    )*};
}
dispatch!(f32: InstructionSet::bf16, f64: |_| None);

/// Replaces each entry `x` by `2^(x − shift)`, which must not overflow.
///
/// NaN gives 0, and so does anything below `2⁻⁶⁰` in `f32` or `2⁻⁹⁰⁰` in `f64`.
#[doc(hidden)]
pub fn exp2_shifted<T: Real>(entries: &mut [T], shift: T, instructions: InstructionSet) {
    T::kernels(instructions).exp2_shifted(entries, shift);
}

/// Everything that exists once for each instruction set. Scratch may be dirty.
pub trait Kernels<T>: Send + Sync {
    fn lanes(&self) -> usize;
    fn exp2_shifted(&self, entries: &mut [T], shift: T);
    fn decode(
        &self,
        pairs: &decode::DecodePairs<'_, T>,
        sums: &mut [T],
        scratch: &mut Buffer<T>,
    ) -> Result<[T; 2], Error>;
    fn forward(
        &self,
        tile: &tile::Tile<'_, T>,
        gathered: forward::Gathered<'_, T>,
        scratch: &mut Buffer<T>,
    ) -> Result<(), Error>;
    fn backward(
        &self,
        tile: &tile::Tile<'_, T>,
        cotangents: backward::Cotangents<'_, T>,
        out: backward::Outputs<'_, T>,
        scratch: &mut Buffer<T>,
    ) -> Result<(), Error>;
    fn accumulate(
        &self,
        basis: &Basis,
        tokens: Tokens<'_, T>,
        state: &mut [f64],
        scratch: &mut Buffer<T>,
    ) -> Result<(), Error>;
    fn read(
        &self,
        basis: &Basis,
        weighted: &[T],
        points: &[T],
        out: &mut [T],
        scratch: &mut Buffer<T>,
    ) -> Result<(), Error>;
    fn pull_back(
        &self,
        basis: &Basis,
        weighted: &[T],
        tokens: Tokens<'_, T>,
        out: &mut [T],
        scratch: &mut Buffer<T>,
    ) -> Result<(), Error>;
}

impl<T: Real, S: Lanes<T>> Kernels<T> for S {
    fn lanes(&self) -> usize {
        S::LANES
    }

    fn decode(
        &self,
        pairs: &decode::DecodePairs<'_, T>,
        sums: &mut [T],
        scratch: &mut Buffer<T>,
    ) -> Result<[T; 2], Error> {
        decode::run(*self, pairs, sums, scratch)
    }

    fn exp2_shifted(&self, entries: &mut [T], shift: T) {
        exp2_slice(*self, entries, shift);
    }

    fn forward(
        &self,
        tile: &tile::Tile<'_, T>,
        gathered: forward::Gathered<'_, T>,
        scratch: &mut Buffer<T>,
    ) -> Result<(), Error> {
        forward::run(*self, tile, gathered, scratch)
    }

    fn backward(
        &self,
        tile: &tile::Tile<'_, T>,
        cotangents: backward::Cotangents<'_, T>,
        out: backward::Outputs<'_, T>,
        scratch: &mut Buffer<T>,
    ) -> Result<(), Error> {
        backward::run(*self, tile, cotangents, out, scratch)
    }

    fn accumulate(
        &self,
        basis: &Basis,
        tokens: Tokens<'_, T>,
        state: &mut [f64],
        scratch: &mut Buffer<T>,
    ) -> Result<(), Error> {
        accumulate::run(*self, basis, tokens, state, scratch)
    }

    fn read(
        &self,
        basis: &Basis,
        weighted: &[T],
        points: &[T],
        out: &mut [T],
        scratch: &mut Buffer<T>,
    ) -> Result<(), Error> {
        read::run(*self, basis, weighted, points, out, scratch)
    }

    fn pull_back(
        &self,
        basis: &Basis,
        weighted: &[T],
        tokens: Tokens<'_, T>,
        out: &mut [T],
        scratch: &mut Buffer<T>,
    ) -> Result<(), Error> {
        pull_back::run(*self, basis, weighted, tokens, out, scratch)
    }
}

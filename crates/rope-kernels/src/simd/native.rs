//! Operations that `pulp` lacks or that an instruction set does better, in portable form.

use bytemuck::Pod;
use pulp::Simd;

use super::{widen_bf16, widen_f16};

pub trait Native: Simd {
    /// Whether the larger tiles fit.
    const MANY_REGISTERS: bool = Self::REGISTER_COUNT >= 32;

    /// One round of a transposition: the even and the odd entries of `a` followed by `b`. A set
    /// may keep them in another order until the `last` round.
    #[inline(always)]
    fn unzip_f32s(self, a: Self::f32s, b: Self::f32s, _last: bool) -> [Self::f32s; 2] {
        unzip::<f32, _>([a, b])
    }

    #[inline(always)]
    fn unzip_f64s(self, a: Self::f64s, b: Self::f64s, _last: bool) -> [Self::f64s; 2] {
        unzip::<f64, _>([a, b])
    }

    /// The nearest whole numbers. Adding 1.5 / epsilon leaves no bits for a fraction.
    #[inline(always)]
    fn round_f32s(self, x: Self::f32s) -> Self::f32s {
        let rounder = self.splat_f32s(1.5 / f32::EPSILON);
        self.sub_f32s(self.add_f32s(x, rounder), rounder)
    }

    #[inline(always)]
    fn round_f64s(self, x: Self::f64s) -> Self::f64s {
        let rounder = self.splat_f64s(1.5 / f64::EPSILON);
        self.sub_f64s(self.add_f64s(x, rounder), rounder)
    }

    /// `x · 2^n`, for whole `n` within the normal exponents. `n` is added to a constant that leaves
    /// the biased exponent in the low bits of a 32-bit word, from where it is shifted into place.
    #[inline(always)]
    fn scale_f32s(self, x: Self::f32s, n: Self::f32s) -> Self::f32s {
        let biased = self.add_f32s(n, self.splat_f32s((3 << 22) as f32 + 127.0));
        self.mul_f32s(x, shift_words(self, biased, 23))
    }

    #[inline(always)]
    fn scale_f64s(self, x: Self::f64s, n: Self::f64s) -> Self::f64s {
        let biased = self.add_f64s(n, self.splat_f64s(f64::from(3 << 19) + 1023.0));
        self.mul_f64s(x, shift_words(self, biased, 20))
    }

    /// At most one vector of entries, with zeros for the rest.
    #[inline(always)]
    fn load_some_f32s(self, entries: &[f32]) -> Self::f32s {
        self.partial_load_f32s(entries)
    }

    #[inline(always)]
    fn load_some_f64s(self, entries: &[f64]) -> Self::f64s {
        self.partial_load_f64s(entries)
    }

    #[inline(always)]
    fn store_some_f32s(self, entries: &mut [f32], vector: Self::f32s) {
        self.partial_store_f32s(entries, vector);
    }

    #[inline(always)]
    fn store_some_f64s(self, entries: &mut [f64], vector: Self::f64s) {
        self.partial_store_f64s(entries, vector);
    }

    /// The first vector of f16 numbers.
    #[inline(always)]
    fn load_f16s(self, bits: &[u16]) -> Self::f32s {
        widened(bits, widen_f16)
    }

    /// The first vector of bf16 numbers.
    #[inline(always)]
    fn load_bf16s(self, bits: &[u16]) -> Self::f32s {
        widened(bits, widen_bf16)
    }

    /// A hint that this address will be read. It need not be valid.
    #[inline(always)]
    fn prefetch(self, _address: *const u8) {}
}

#[inline(always)]
fn widened<V: Pod>(bits: &[u16], widen: impl Fn(u16) -> f32) -> V {
    let mut vectors = [V::zeroed()];
    let lanes: &mut [f32] = bytemuck::cast_slice_mut(&mut vectors);
    let bits = &bits[..lanes.len()];
    for lane in 0..lanes.len() {
        lanes[lane] = widen(bits[lane]);
    }
    vectors[0]
}

#[inline(always)]
fn unzip<T: Pod, V: Pod>(pair: [V; 2]) -> [V; 2] {
    let mut result = pair;
    let entries: &[T] = bytemuck::cast_slice(&pair);
    let (even, odd) = bytemuck::cast_slice_mut(&mut result).split_at_mut(entries.len() / 2);
    for lane in 0..even.len() {
        (even[lane], odd[lane]) = (entries[2 * lane], entries[2 * lane + 1]);
    }
    result
}

/// Shifts each 32-bit word left. A scalar `f64` is two words.
#[inline(always)]
fn shift_words<S: Simd, V: Pod>(simd: S, vector: V, bits: u32) -> V {
    let mut vectors = [vector];
    for words in bytemuck::cast_slice_mut::<V, S::u32s>(&mut vectors) {
        *words = simd.wrapping_dyn_shl_u32s(*words, simd.splat_u32s(bits));
    }
    vectors[0]
}

impl Native for pulp::Scalar {}

#[cfg(test)]
impl Native for pulp::Scalar128b {
    const MANY_REGISTERS: bool = true;
}

#[cfg(test)]
impl Native for pulp::Scalar512b {
    const MANY_REGISTERS: bool = true;
}

#[cfg(target_arch = "aarch64")]
impl Native for pulp::aarch64::Neon {}

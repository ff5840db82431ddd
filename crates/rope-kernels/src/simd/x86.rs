//! [`Native`] for AVX-512 and AVX2.
//!
//! `pulp` reaches masked loads and stores through an indirect call, which empties the registers.
//! Here they are single instructions, and unsafe only because they take pointers.
#![allow(unsafe_code)]

use std::arch::asm;
use std::arch::x86_64::{
    __m128i, __m256, __m256i, _MM_FROUND_NO_EXC, _MM_FROUND_TO_NEAREST_INT, _MM_HINT_T1,
};

use bytemuck::{Pod, cast};
use pulp::x86::{V3, V4};

use super::native::Native;

const NEAREST: i32 = _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC;

/// One bit for each of the first `count` lanes.
#[inline(always)]
fn first_bits(count: usize) -> u16 {
    ((1_u32 << count.min(16)) - 1) as u16
}

/// The first few of `bits`, as they lie.
#[inline(always)]
fn read<V: Pod>(bits: &[u16]) -> V {
    bytemuck::pod_read_unaligned(bytemuck::cast_slice(&bits[..size_of::<V>() / 2]))
}

impl Native for V4 {
    #[inline(always)]
    fn load_f16s(self, bits: &[u16]) -> Self::f32s {
        cast(self.avx512f._mm512_cvtph_ps(read(bits)))
    }

    #[inline(always)]
    fn load_bf16s(self, bits: &[u16]) -> Self::f32s {
        let isa = self.avx512f;
        cast(isa._mm512_slli_epi32::<16>(isa._mm512_cvtepu16_epi32(read(bits))))
    }

    #[inline(always)]
    fn unzip_f32s(self, a: Self::f32s, b: Self::f32s, _last: bool) -> [Self::f32s; 2] {
        let even: [u32; 16] = [0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30];
        let odd: [u32; 16] = [1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31];
        let (isa, a, b) = (self.avx512f, cast(a), cast(b));
        cast([
            isa._mm512_permutex2var_ps(a, cast(even), b),
            isa._mm512_permutex2var_ps(a, cast(odd), b),
        ])
    }

    #[inline(always)]
    fn unzip_f64s(self, a: Self::f64s, b: Self::f64s, _last: bool) -> [Self::f64s; 2] {
        let even: [u64; 8] = [0, 2, 4, 6, 8, 10, 12, 14];
        let odd: [u64; 8] = [1, 3, 5, 7, 9, 11, 13, 15];
        let (isa, a, b) = (self.avx512f, cast(a), cast(b));
        cast([
            isa._mm512_permutex2var_pd(a, cast(even), b),
            isa._mm512_permutex2var_pd(a, cast(odd), b),
        ])
    }

    #[inline(always)]
    fn round_f32s(self, x: Self::f32s) -> Self::f32s {
        cast(self.avx512f._mm512_roundscale_ps::<NEAREST>(cast(x)))
    }

    #[inline(always)]
    fn round_f64s(self, x: Self::f64s) -> Self::f64s {
        cast(self.avx512f._mm512_roundscale_pd::<NEAREST>(cast(x)))
    }

    #[inline(always)]
    fn scale_f32s(self, x: Self::f32s, n: Self::f32s) -> Self::f32s {
        cast(self.avx512f._mm512_scalef_ps(cast(x), cast(n)))
    }

    #[inline(always)]
    fn scale_f64s(self, x: Self::f64s, n: Self::f64s) -> Self::f64s {
        cast(self.avx512f._mm512_scalef_pd(cast(x), cast(n)))
    }

    #[inline(always)]
    fn load_some_f32s(self, entries: &[f32]) -> Self::f32s {
        let mask = first_bits(entries.len());
        // SAFETY: here and below, the mask covers only lanes within `entries`.
        cast(unsafe { self.avx512f._mm512_maskz_loadu_ps(mask, entries.as_ptr()) })
    }

    #[inline(always)]
    fn load_some_f64s(self, entries: &[f64]) -> Self::f64s {
        let mask = first_bits(entries.len()) as u8;
        cast(unsafe { self.avx512f._mm512_maskz_loadu_pd(mask, entries.as_ptr()) })
    }

    #[inline(always)]
    fn store_some_f32s(self, entries: &mut [f32], vector: Self::f32s) {
        let (mask, target) = (first_bits(entries.len()), entries.as_mut_ptr());
        unsafe {
            self.avx512f
                ._mm512_mask_storeu_ps(target, mask, cast(vector))
        }
    }

    #[inline(always)]
    fn store_some_f64s(self, entries: &mut [f64], vector: Self::f64s) {
        let (mask, target) = (first_bits(entries.len()) as u8, entries.as_mut_ptr());
        unsafe {
            self.avx512f
                ._mm512_mask_storeu_pd(target, mask, cast(vector))
        }
    }

    #[inline(always)]
    fn prefetch(self, address: *const u8) {
        self.sse._mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
}

/// AVX2 shuffles quickly only within 128-bit halves, so one round exchanges those: the last.
#[inline(always)]
fn unzip_halves(simd: V3, a: __m256, b: __m256) -> [__m256; 2] {
    [
        simd.avx._mm256_permute2f128_ps::<0x20>(a, b),
        simd.avx._mm256_permute2f128_ps::<0x31>(a, b),
    ]
}

/// All ones in each 32-bit word that `entries` reaches.
#[inline(always)]
fn first_words<T>(simd: V3, entries: &[T]) -> __m256i {
    let words = (size_of_val(entries) / 4).min(8) as i32;
    simd.avx2
        ._mm256_cmpgt_epi32(cast([words; 8]), cast([0, 1, 2, 3, 4, 5, 6, 7]))
}

impl Native for V3 {
    /// `pulp` does not switch F16C on. Here the compiler need not know of it.
    #[inline(always)]
    fn load_f16s(self, bits: &[u16]) -> Self::f32s {
        #[target_feature(enable = "avx")]
        #[inline]
        fn convert(bits: __m128i) -> __m256 {
            let widened;
            // SAFETY: a set of AVX2 is offered only with F16C, and the instruction touches no memory.
            unsafe {
                asm!("vcvtph2ps {0}, {1}", lateout(ymm_reg) widened, in(xmm_reg) bits, options(pure, nomem, nostack, preserves_flags));
            }
            widened
        }
        // SAFETY: `self` proves AVX.
        cast(unsafe { convert(read(bits)) })
    }

    #[inline(always)]
    fn load_bf16s(self, bits: &[u16]) -> Self::f32s {
        let isa = self.avx2;
        cast(isa._mm256_slli_epi32::<16>(isa._mm256_cvtepu16_epi32(read(bits))))
    }

    #[inline(always)]
    fn unzip_f32s(self, a: Self::f32s, b: Self::f32s, last: bool) -> [Self::f32s; 2] {
        let (isa, a, b) = (self.avx, cast(a), cast(b));
        if last {
            return cast(unzip_halves(self, a, b));
        }
        cast([
            isa._mm256_shuffle_ps::<0b10_00_10_00>(a, b),
            isa._mm256_shuffle_ps::<0b11_01_11_01>(a, b),
        ])
    }

    #[inline(always)]
    fn unzip_f64s(self, a: Self::f64s, b: Self::f64s, last: bool) -> [Self::f64s; 2] {
        if last {
            return cast(unzip_halves(self, cast(a), cast(b)));
        }
        let (isa, a, b) = (self.avx, cast(a), cast(b));
        cast([isa._mm256_unpacklo_pd(a, b), isa._mm256_unpackhi_pd(a, b)])
    }

    #[inline(always)]
    fn round_f32s(self, x: Self::f32s) -> Self::f32s {
        cast(self.avx._mm256_round_ps::<NEAREST>(cast(x)))
    }

    /// Adding `n` to the exponent spares the multipliers.
    #[inline(always)]
    fn scale_f32s(self, x: Self::f32s, n: Self::f32s) -> Self::f32s {
        let exponent = self
            .avx2
            ._mm256_slli_epi32::<23>(self.avx._mm256_cvtps_epi32(cast(n)));
        cast(self.avx2._mm256_add_epi32(cast(x), exponent))
    }

    #[inline(always)]
    fn load_some_f32s(self, entries: &[f32]) -> Self::f32s {
        let mask = first_words(self, entries);
        // SAFETY: here and below, the mask covers only lanes within `entries`.
        cast(unsafe { self.avx._mm256_maskload_ps(entries.as_ptr(), mask) })
    }

    #[inline(always)]
    fn load_some_f64s(self, entries: &[f64]) -> Self::f64s {
        let mask = first_words(self, entries);
        cast(unsafe { self.avx._mm256_maskload_pd(entries.as_ptr(), mask) })
    }

    #[inline(always)]
    fn prefetch(self, address: *const u8) {
        self.sse._mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
}

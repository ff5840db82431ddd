//! `vdpbf16ps` and `vcvtne2ps2bf16`, which `pulp` lacks.
#![allow(unsafe_code)]

use std::arch::x86_64::{__m512bh, _mm512_cvtne2ps_pbh, _mm512_dpbf16_ps};
use std::mem::transmute;

use bytemuck::cast;
use pulp::f32x16;
use pulp::x86::V4;

use super::{Bf16, Lanes, Multiplier};

/// Proof that the processor has AVX-512 with bf16.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx512Bf16(V4);

impl Avx512Bf16 {
    pub(crate) fn try_new(simd: V4) -> Option<Self> {
        is_x86_feature_detected!("avx512bf16").then_some(Self(simd))
    }
}

#[target_feature(enable = "avx512bf16,avx512f,avx512bw,avx512cd,avx512dq,avx512vl")]
fn with_bf16<R>(work: impl FnOnce() -> R) -> R {
    work()
}

// SAFETY, in all that follows: `self` proves the instructions, and both vector types are 64 plain bytes.

impl Multiplier<f32> for Avx512Bf16 {
    type Simd = V4;
    type Entry = f32;

    #[inline(always)]
    fn load(self, words: &[f32]) -> f32x16 {
        self.0.load(words)
    }

    #[inline(always)]
    fn simd(self) -> V4 {
        self.0
    }

    #[inline(always)]
    fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        unsafe { with_bf16(work) }
    }

    #[inline(always)]
    fn mul_add(self, a: f32x16, b: f32x16, sum: f32x16) -> f32x16 {
        unsafe {
            let (a, b) = (
                transmute::<f32x16, __m512bh>(a),
                transmute::<f32x16, __m512bh>(b),
            );
            cast(_mm512_dpbf16_ps(cast(sum), a, b))
        }
    }
}

impl Bf16 for Avx512Bf16 {
    #[inline(always)]
    fn pair_lanes(self, low: f32x16, high: f32x16) -> f32x16 {
        const ZIP: [u16; 32] = [
            0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23, 8, 24, 9, 25, 10, 26, 11, 27,
            12, 28, 13, 29, 14, 30, 15, 31,
        ];
        let in_a_row = cast(self.pair_neighbours(low, high));
        cast(
            self.0
                .avx512bw
                ._mm512_permutexvar_epi16(cast(ZIP), in_a_row),
        )
    }

    #[inline(always)]
    fn pair_neighbours(self, first: f32x16, second: f32x16) -> f32x16 {
        unsafe { transmute::<__m512bh, f32x16>(_mm512_cvtne2ps_pbh(cast(second), cast(first))) }
    }
}

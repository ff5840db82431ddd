//! The one shuffle that the kernels need: `(a, b)` to the even and the odd entries of both.

use bytemuck::Pod;
use pulp::Simd;

pub trait Unzip: Simd {
    #[inline(always)]
    fn unzip_f32s(self, a: Self::f32s, b: Self::f32s) -> [Self::f32s; 2] {
        portable::<f32, _>([a, b])
    }

    #[inline(always)]
    fn unzip_f64s(self, a: Self::f64s, b: Self::f64s) -> [Self::f64s; 2] {
        portable::<f64, _>([a, b])
    }
}

#[inline(always)]
fn portable<T: Pod, V: Pod>(pair: [V; 2]) -> [V; 2] {
    let mut result = pair;
    let entries: &[T] = bytemuck::cast_slice(&pair);
    let (even, odd) = bytemuck::cast_slice_mut(&mut result).split_at_mut(entries.len() / 2);
    for lane in 0..even.len() {
        (even[lane], odd[lane]) = (entries[2 * lane], entries[2 * lane + 1]);
    }
    result
}

impl Unzip for pulp::Scalar {}

#[cfg(target_arch = "aarch64")]
impl Unzip for pulp::aarch64::Neon {}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use bytemuck::cast;
    use pulp::x86::{V3, V4};

    impl super::Unzip for V4 {
        #[inline(always)]
        fn unzip_f32s(self, a: Self::f32s, b: Self::f32s) -> [Self::f32s; 2] {
            let even: [u32; 16] = [0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30];
            let odd: [u32; 16] = [1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31];
            cast([
                self.avx512f
                    ._mm512_permutex2var_ps(cast(a), cast(even), cast(b)),
                self.avx512f
                    ._mm512_permutex2var_ps(cast(a), cast(odd), cast(b)),
            ])
        }

        #[inline(always)]
        fn unzip_f64s(self, a: Self::f64s, b: Self::f64s) -> [Self::f64s; 2] {
            let even: [u64; 8] = [0, 2, 4, 6, 8, 10, 12, 14];
            let odd: [u64; 8] = [1, 3, 5, 7, 9, 11, 13, 15];
            cast([
                self.avx512f
                    ._mm512_permutex2var_pd(cast(a), cast(even), cast(b)),
                self.avx512f
                    ._mm512_permutex2var_pd(cast(a), cast(odd), cast(b)),
            ])
        }
    }

    /// AVX2 shuffles within 128-bit halves. Swapping the middle quarters finishes the job.
    const SWAP_MIDDLE: i32 = 0b11_01_10_00;

    impl super::Unzip for V3 {
        #[inline(always)]
        fn unzip_f32s(self, a: Self::f32s, b: Self::f32s) -> [Self::f32s; 2] {
            let even = self
                .avx
                ._mm256_shuffle_ps::<0b10_00_10_00>(cast(a), cast(b));
            let odd = self
                .avx
                ._mm256_shuffle_ps::<0b11_01_11_01>(cast(a), cast(b));
            cast([
                self.avx2._mm256_permute4x64_pd::<SWAP_MIDDLE>(cast(even)),
                self.avx2._mm256_permute4x64_pd::<SWAP_MIDDLE>(cast(odd)),
            ])
        }

        #[inline(always)]
        fn unzip_f64s(self, a: Self::f64s, b: Self::f64s) -> [Self::f64s; 2] {
            let even = self.avx._mm256_unpacklo_pd(cast(a), cast(b));
            let odd = self.avx._mm256_unpackhi_pd(cast(a), cast(b));
            cast([
                self.avx2._mm256_permute4x64_pd::<SWAP_MIDDLE>(even),
                self.avx2._mm256_permute4x64_pd::<SWAP_MIDDLE>(odd),
            ])
        }
    }
}

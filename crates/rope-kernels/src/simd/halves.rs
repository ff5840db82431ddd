//! Reading f16 and bf16 where they lie.

use super::Lanes;
use super::matmul::Multiplier;
use crate::Real;

/// The value of an f16. It has no branch and no call, so that loops over it become vectors.
#[inline(always)]
pub fn widen_f16(bits: u16) -> f32 {
    let size = u32::from(bits & 0x7FFF);
    let widened = match size {
        ..0x0400 => (size as i32 as f32 / (1 << 24) as f32).to_bits(),
        0x0400..0x7C00 => (size << 13) + ((127 - 15) << 23),
        _ => size << 13 | 0xFF << 23,
    };
    f32::from_bits(u32::from(bits & 0x8000) << 16 | widened)
}

/// The value of a bf16, which is the upper half of an `f32`.
#[inline(always)]
pub fn widen_bf16(bits: u16) -> f32 {
    f32::from_bits(u32::from(bits) << 16)
}

/// The ordinary multiply-add, with a right operand of a half type. `T` must be `f32`.
#[derive(Clone, Copy)]
pub(crate) struct Widening<S, const IS_BF16: bool>(pub S);

impl<T: Real, S: Lanes<T>, const IS_BF16: bool> Multiplier<T> for Widening<S, IS_BF16> {
    type Simd = S;
    type Entry = u16;

    #[inline(always)]
    fn simd(self) -> S {
        self.0
    }

    #[inline(always)]
    fn load(self, bits: &[u16]) -> S::Vector {
        bytemuck::cast(match IS_BF16 {
            true => self.0.load_bf16s(bits),
            false => self.0.load_f16s(bits),
        })
    }

    #[inline(always)]
    fn mul_add(self, a: S::Vector, b: S::Vector, sum: S::Vector) -> S::Vector {
        self.0.mul_add(a, b, sum)
    }
}

//! The bf16 instructions in plain code, bit for bit. It is slow, and lets any machine test the arithmetic.

use super::{Bf16, Multiplier};

#[derive(Clone, Copy, Debug)]
pub(crate) struct PlainBf16;

fn flushed(x: f32) -> f32 {
    if x.is_subnormal() {
        0_f32.copysign(x)
    } else {
        x
    }
}

/// The bits of the nearest bf16 number.
fn rounded(x: f32) -> u32 {
    let bits = flushed(x).to_bits();
    match x.is_nan() {
        true => bits >> 16 | 0x40,
        false => (bits + 0x7FFF + (bits >> 16 & 1)) >> 16,
    }
}

/// The high half of a word, and then the low half.
fn halves(word: f32) -> [f32; 2] {
    [word.to_bits() & 0xFFFF_0000, word.to_bits() << 16].map(|bits| flushed(f32::from_bits(bits)))
}

impl Multiplier<f32> for PlainBf16 {
    type Simd = pulp::Scalar;
    type Entry = f32;

    fn load(self, words: &[f32]) -> f32 {
        words[0]
    }

    fn simd(self) -> Self::Simd {
        pulp::Scalar::new()
    }

    /// A product of two bf16 numbers is exact in `f64`. Rounding its sum twice does no harm, as
    /// `f64` has more than twice the digits of `f32`.
    #[inline(never)]
    fn mul_add(self, a: f32, b: f32, sum: f32) -> f32 {
        (halves(a).into_iter().zip(halves(b))).fold(flushed(sum), |sum, (a, b)| {
            flushed((f64::from(a) * f64::from(b) + f64::from(sum)) as f32)
        })
    }
}

impl Bf16 for PlainBf16 {
    fn pair_lanes(self, low: f32, high: f32) -> f32 {
        f32::from_bits(rounded(low) | rounded(high) << 16)
    }

    fn pair_neighbours(self, first: f32, second: f32) -> f32 {
        self.pair_lanes(first, second)
    }
}

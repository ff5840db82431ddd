//! The choice of vector instructions.

use pulp::Simd;

#[cfg(target_arch = "x86_64")]
use crate::simd::{Avx512Bf16, Native};
use crate::simd::{Bf16Unit, PlainBf16};

/// Vector instructions that this machine is known to have.
#[derive(Clone, Copy, Debug)]
pub struct InstructionSet {
    pub(crate) set: Set,
    /// Plain code stands in for the bf16 instructions.
    has_plain_bf16: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Set {
    Scalar,
    /// Plain code with the lanes and tiles of NEON, so that any machine tests those.
    #[cfg(test)]
    LikeNeon,
    #[cfg(test)]
    LikeAvx512,
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "aarch64")]
    Neon(pulp::aarch64::Neon),
}

fn detected() -> impl Iterator<Item = Set> {
    let candidates = [
        Some(Set::Scalar),
        #[cfg(test)]
        Some(Set::LikeNeon),
        #[cfg(test)]
        Some(Set::LikeAvx512),
        #[cfg(target_arch = "x86_64")]
        (pulp::x86::V3::try_new().filter(|_| is_x86_feature_detected!("f16c"))).map(Set::Avx2),
        #[cfg(target_arch = "x86_64")]
        pulp::x86::V4::try_new().map(Set::Avx512),
        #[cfg(target_arch = "aarch64")]
        pulp::aarch64::Neon::try_new().map(Set::Neon),
    ];
    candidates.into_iter().flatten()
}

impl Default for InstructionSet {
    /// The widest.
    fn default() -> Self {
        Self::of(detected().last().unwrap_or(Set::Scalar))
    }
}

impl InstructionSet {
    fn of(set: Set) -> Self {
        Self {
            set,
            has_plain_bf16: false,
        }
    }

    /// Every set that the machine has, narrowest first.
    pub fn available() -> Vec<Self> {
        detected().map(Self::of).collect()
    }

    /// `avx512`, `avx2`, `neon` or `scalar`.
    pub fn name(self) -> &'static str {
        match self.set {
            Set::Scalar => "scalar",
            #[cfg(test)]
            Set::LikeNeon => "like neon",
            #[cfg(test)]
            Set::LikeAvx512 => "like avx512",
            #[cfg(target_arch = "x86_64")]
            Set::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Set::Avx512(_) => "avx512",
            #[cfg(target_arch = "aarch64")]
            Set::Neon(_) => "neon",
        }
    }

    /// Whether it multiplies bf16 numbers, as AVX-512 does on Zen 4 and Sapphire Rapids.
    pub fn has_bf16(self) -> bool {
        self.bf16().is_some()
    }

    /// For tests: this set, with plain code that gives the bits of the bf16 instructions.
    #[doc(hidden)]
    #[must_use]
    pub fn with_plain_bf16(self) -> Self {
        Self {
            has_plain_bf16: true,
            ..self
        }
    }

    /// The box is empty, so nothing is allocated.
    pub(crate) fn bf16(self) -> Option<Box<dyn Bf16Unit<f32>>> {
        match self.set {
            _ if self.has_plain_bf16 => Some(Box::new(PlainBf16)),
            #[cfg(target_arch = "x86_64")]
            Set::Avx512(simd) => Some(Box::new(Avx512Bf16::try_new(simd)?)),
            _ => None,
        }
    }

    /// A hint that `entries` will soon be read.
    #[doc(hidden)]
    #[inline(always)]
    pub fn prefetch<T>(self, entries: &[T]) {
        let one = |_entry: &T| match self.set {
            #[cfg(target_arch = "x86_64")]
            Set::Avx512(simd) => simd.prefetch(std::ptr::from_ref(_entry).cast()),
            #[cfg(target_arch = "x86_64")]
            Set::Avx2(simd) => simd.prefetch(std::ptr::from_ref(_entry).cast()),
            _ => (),
        };
        let mut place = 0;
        while let Some(entry) = entries.get(place) {
            one(entry);
            place += 64 / size_of::<T>();
        }
        // It may lie on a line of its own.
        if let Some(last) = entries.last() {
            one(last);
        }
    }

    /// Runs `work` where the compiler may use this set. Only inlined code gains.
    #[doc(hidden)]
    #[inline(always)]
    pub fn vectorize<R>(self, work: impl FnOnce() -> R) -> R {
        match self.set {
            #[cfg(target_arch = "x86_64")]
            Set::Avx512(simd) => Simd::vectorize(simd, work),
            #[cfg(target_arch = "x86_64")]
            Set::Avx2(simd) => Simd::vectorize(simd, work),
            _ => Simd::vectorize(pulp::Scalar::new(), work),
        }
    }
}

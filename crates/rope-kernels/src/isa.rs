//! The choice of vector instructions.

use pulp::Simd;

#[cfg(target_arch = "x86_64")]
use crate::simd::Native;

/// Vector instructions that this machine is known to have.
#[derive(Clone, Copy, Debug)]
pub struct InstructionSet(pub(crate) Set);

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
        pulp::x86::V3::try_new().map(Set::Avx2),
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
        Self(detected().last().unwrap_or(Set::Scalar))
    }
}

impl InstructionSet {
    /// Every set that the machine has, narrowest first.
    pub fn available() -> Vec<Self> {
        detected().map(Self).collect()
    }

    /// `avx512`, `avx2`, `neon` or `scalar`.
    pub fn name(self) -> &'static str {
        match self.0 {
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

    /// A hint that `entries` will soon be read.
    #[doc(hidden)]
    #[inline(always)]
    pub fn prefetch<T>(self, entries: &[T]) {
        let one = |_entry: &T| match self.0 {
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
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Set::Avx512(simd) => Simd::vectorize(simd, work),
            #[cfg(target_arch = "x86_64")]
            Set::Avx2(simd) => Simd::vectorize(simd, work),
            _ => Simd::vectorize(pulp::Scalar::new(), work),
        }
    }
}

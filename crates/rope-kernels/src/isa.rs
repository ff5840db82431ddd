//! The choice of vector instructions.

use pulp::{Arch, Simd};

/// Vector instructions that this machine is known to have.
#[derive(Clone, Copy, Debug)]
pub struct InstructionSet(pub(crate) Arch);

impl Default for InstructionSet {
    /// The widest.
    fn default() -> Self {
        Self(Arch::new())
    }
}

impl InstructionSet {
    /// Every set that the machine has, narrowest first.
    pub fn available() -> Vec<Self> {
        let candidates = [
            Some(Arch::Scalar),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V3::try_new().map(Arch::V3),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V4::try_new().map(Arch::V4),
            #[cfg(target_arch = "aarch64")]
            pulp::aarch64::Neon::try_new().map(Arch::Neon),
        ];
        candidates.into_iter().flatten().map(Self).collect()
    }

    /// `avx512`, `avx2`, `neon` or `scalar`.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Arch::V4(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Arch::V3(_) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Arch::Neon(_) => "neon",
            _ => "scalar",
        }
    }

    /// Runs `work` where the compiler may use this set. Only inlined code gains.
    #[inline(always)]
    pub fn vectorize<R>(self, work: impl FnOnce() -> R) -> R {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Arch::V4(simd) => Simd::vectorize(simd, work),
            #[cfg(target_arch = "x86_64")]
            Arch::V3(simd) => Simd::vectorize(simd, work),
            _ => Simd::vectorize(pulp::Scalar::new(), work),
        }
    }
}

//! One set of vector operations for both precisions.

use bytemuck::Pod;

use super::native::Native;

/// Vectors of `T` on one instruction set.
pub trait Lanes<T: Pod>: Native {
    type Vector: Pod + Send + Sync;
    const LANES: usize = size_of::<Self::Vector>() / size_of::<T>();

    fn splat(self, value: T) -> Self::Vector;
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn mul(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn div(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn min(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn max(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// `a · b + c`.
    fn mul_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector;
    /// `if a < b { then } else { otherwise }`, lane by lane.
    fn if_less(
        self,
        a: Self::Vector,
        b: Self::Vector,
        then: Self::Vector,
        otherwise: Self::Vector,
    ) -> Self::Vector;
    fn round(self, x: Self::Vector) -> Self::Vector;
    /// `x · 2^n`, for `x` near 1 and whole `n` within the normal exponents.
    fn scale(self, x: Self::Vector, n: Self::Vector) -> Self::Vector;
    /// See [`Native::unzip_f32s`].
    fn unzip(self, a: Self::Vector, b: Self::Vector, last: bool) -> [Self::Vector; 2];
    fn masked_load(self, entries: &[T]) -> Self::Vector;
    fn masked_store(self, entries: &mut [T], vector: Self::Vector);

    /// Runs `work` with the instruction set switched on.
    #[inline(always)]
    fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        self.vectorize(work)
    }

    #[inline(always)]
    fn zero(self) -> Self::Vector {
        bytemuck::Zeroable::zeroed()
    }

    /// `x` within `±limit`.
    #[inline(always)]
    fn clamp(self, x: Self::Vector, limit: Self::Vector) -> Self::Vector {
        self.max(self.min(x, limit), self.sub(self.zero(), limit))
    }

    /// The first vector of `entries`.
    #[inline(always)]
    fn load(self, entries: &[T]) -> Self::Vector {
        bytemuck::pod_read_unaligned(bytemuck::cast_slice(&entries[..Self::LANES]))
    }

    /// At most one vector of entries, with zeros for the rest.
    #[inline(always)]
    fn load_part(self, entries: &[T]) -> Self::Vector {
        if entries.len() == Self::LANES {
            self.load(entries)
        } else {
            self.masked_load(entries)
        }
    }

    #[inline(always)]
    fn store_part(self, entries: &mut [T], vector: Self::Vector) {
        if entries.len() == Self::LANES {
            self.store(entries, vector)
        } else {
            self.masked_store(entries, vector)
        }
    }

    #[inline(always)]
    fn store(self, entries: &mut [T], vector: Self::Vector) {
        entries[..Self::LANES].copy_from_slice(bytemuck::cast_slice(&[vector]));
    }
}

impl<S: Native> Lanes<f32> for S {
    type Vector = S::f32s;

    #[inline(always)]
    fn splat(self, value: f32) -> Self::Vector {
        self.splat_f32s(value)
    }
    #[inline(always)]
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.add_f32s(a, b)
    }
    #[inline(always)]
    fn sub(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.sub_f32s(a, b)
    }
    #[inline(always)]
    fn mul(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.mul_f32s(a, b)
    }
    #[inline(always)]
    fn div(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.div_f32s(a, b)
    }
    #[inline(always)]
    fn min(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.min_f32s(a, b)
    }
    #[inline(always)]
    fn max(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.max_f32s(a, b)
    }
    #[inline(always)]
    fn mul_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector {
        self.mul_add_e_f32s(a, b, c)
    }
    #[inline(always)]
    fn if_less(
        self,
        a: Self::Vector,
        b: Self::Vector,
        then: Self::Vector,
        otherwise: Self::Vector,
    ) -> Self::Vector {
        self.select_f32s(self.less_than_f32s(a, b), then, otherwise)
    }
    #[inline(always)]
    fn round(self, x: Self::Vector) -> Self::Vector {
        self.round_f32s(x)
    }
    #[inline(always)]
    fn scale(self, x: Self::Vector, n: Self::Vector) -> Self::Vector {
        self.scale_f32s(x, n)
    }
    #[inline(always)]
    fn unzip(self, a: Self::Vector, b: Self::Vector, last: bool) -> [Self::Vector; 2] {
        self.unzip_f32s(a, b, last)
    }
    #[inline(always)]
    fn masked_load(self, entries: &[f32]) -> Self::Vector {
        self.load_some_f32s(entries)
    }
    #[inline(always)]
    fn masked_store(self, entries: &mut [f32], vector: Self::Vector) {
        self.store_some_f32s(entries, vector);
    }
}

impl<S: Native> Lanes<f64> for S {
    type Vector = S::f64s;

    #[inline(always)]
    fn splat(self, value: f64) -> Self::Vector {
        self.splat_f64s(value)
    }
    #[inline(always)]
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.add_f64s(a, b)
    }
    #[inline(always)]
    fn sub(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.sub_f64s(a, b)
    }
    #[inline(always)]
    fn mul(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.mul_f64s(a, b)
    }
    #[inline(always)]
    fn div(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.div_f64s(a, b)
    }
    #[inline(always)]
    fn min(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.min_f64s(a, b)
    }
    #[inline(always)]
    fn max(self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        self.max_f64s(a, b)
    }
    #[inline(always)]
    fn mul_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector {
        self.mul_add_e_f64s(a, b, c)
    }
    #[inline(always)]
    fn if_less(
        self,
        a: Self::Vector,
        b: Self::Vector,
        then: Self::Vector,
        otherwise: Self::Vector,
    ) -> Self::Vector {
        self.select_f64s(self.less_than_f64s(a, b), then, otherwise)
    }
    #[inline(always)]
    fn round(self, x: Self::Vector) -> Self::Vector {
        self.round_f64s(x)
    }
    #[inline(always)]
    fn scale(self, x: Self::Vector, n: Self::Vector) -> Self::Vector {
        self.scale_f64s(x, n)
    }
    #[inline(always)]
    fn unzip(self, a: Self::Vector, b: Self::Vector, last: bool) -> [Self::Vector; 2] {
        self.unzip_f64s(a, b, last)
    }
    #[inline(always)]
    fn masked_load(self, entries: &[f64]) -> Self::Vector {
        self.load_some_f64s(entries)
    }
    #[inline(always)]
    fn masked_store(self, entries: &mut [f64], vector: Self::Vector) {
        self.store_some_f64s(entries, vector);
    }
}

//! Loops over rows, in forms that the compiler turns into vectors.

use crate::Real;

/// `to = gain · from`, rounded once.
#[inline(always)]
pub(super) fn convert<A: Real, B: Real>(from: &[A], gain: f64, to: &mut [B]) {
    to.iter_mut()
        .zip(from)
        .for_each(|(to, from)| *to = B::narrow(gain * from.widen()));
}

#[inline(always)]
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a_blocks, a_rest), (b_blocks, b_rest)) = (a.as_chunks::<8>(), b.as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for lane in 0..8 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    let blocks =
        ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
    a_rest
        .iter()
        .zip(b_rest)
        .fold(blocks, |sum, (a, b)| sum + a * b)
}

#[inline(always)]
pub(super) fn all_finite<T: Real>(entries: &[T]) -> bool {
    entries
        .iter()
        .fold(true, |finite, entry| finite & (entry.abs() < T::infinity()))
}

/// The power of two that brings `size` into `[1, 2)`, as far as `f64` allows; 1 for 0.
pub(super) fn normalizer(size: f64) -> f64 {
    if size == 0.0 {
        1.0
    } else {
        2_f64.powi(-(size.log2().floor().clamp(-1000.0, 1000.0) as i32))
    }
}

/// `x ↦ (x − centre) · scale`, channel by channel.
#[derive(Clone, Debug)]
pub(super) enum Affine {
    Uniform(f64),
    ByChannel { centre: Vec<f64>, scales: Vec<f64> },
}

impl Affine {
    /// An empty centre stands for zeros.
    pub(super) fn new(mut centre: Vec<f64>, scales: Vec<f64>) -> Self {
        if centre.iter().all(|&entry| entry == 0.0)
            && scales.iter().all(|&scale| scale == scales[0])
        {
            return Self::Uniform(scales[0]);
        }
        centre.resize(scales.len(), 0.0);
        Self::ByChannel { centre, scales }
    }

    pub(super) fn times(&self, factor: f64) -> Self {
        match self {
            Self::Uniform(scale) => Self::Uniform(scale * factor),
            Self::ByChannel { centre, scales } => Self::ByChannel {
                centre: centre.clone(),
                scales: scales.iter().map(|scale| scale * factor).collect(),
            },
        }
    }

    /// Maps whole rows in place.
    #[inline(always)]
    pub(super) fn apply(&self, rows: &mut [f64]) {
        match self {
            Self::Uniform(1.0) => {}
            &Self::Uniform(scale) => rows.iter_mut().for_each(|entry| *entry *= scale),
            Self::ByChannel { centre, scales } => {
                for row in rows.chunks_exact_mut(scales.len()) {
                    row.iter_mut()
                        .zip(centre)
                        .zip(scales)
                        .for_each(|((entry, centre), scale)| *entry = (*entry - centre) * scale);
                }
            }
        }
    }
}

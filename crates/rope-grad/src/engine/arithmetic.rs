//! Loops over rows, in forms that the compiler turns into vectors.

use crate::Real;
use crate::factor::Factor;

/// `to = gain · from`, rounded once.
#[inline(always)]
pub(super) fn convert<A: Real, B: Real>(from: &[A], gain: f64, to: &mut [B]) {
    to.iter_mut()
        .zip(from)
        .for_each(|(to, from)| *to = B::narrow(gain * from.widen()));
}

/// The same for one row. The compiler's own loop would leave a short one to scalars.
#[inline(always)]
pub(super) fn convert_row<A: Real, B: Real>(from: &[A], gain: f64, to: &mut [B]) {
    let (from, from_rest) = from.as_chunks::<4>();
    let (to, to_rest) = to.as_chunks_mut::<4>();
    for (to, from) in to.iter_mut().zip(from) {
        std::hint::black_box(());
        *to = from.map(|entry| B::narrow(gain * entry.widen()));
    }
    convert(from_rest, gain, to_rest);
}

#[inline(always)]
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    sum_over(
        a,
        b,
        #[inline(always)]
        |a, b| a * b,
    )
}

#[inline(always)]
pub(super) fn squared_distance(a: &[f64], b: &[f64]) -> f64 {
    sum_over(
        a,
        b,
        #[inline(always)]
        |a, b| (a - b) * (a - b),
    )
}

#[inline(always)]
fn sum_over(a: &[f64], b: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
    if let (Ok(a), Ok(b)) = (<[f64; 4]>::try_from(a), <[f64; 4]>::try_from(b)) {
        return (term(a[0], b[0]) + term(a[2], b[2])) + (term(a[1], b[1]) + term(a[3], b[3]));
    }
    let (a_blocks, a_rest) = a.as_chunks::<8>();
    let (b_blocks, b_rest) = b.as_chunks::<8>();
    // Adding a negative zero changes nothing, so the compiler drops it.
    let mut sums = [-0.0; 8];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for lane in 0..8 {
            sums[lane] += term(a[lane], b[lane]);
        }
    }
    let blocks =
        ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
    (a_rest.iter().zip(b_rest)).fold(blocks, |sum, (&a, &b)| sum + term(a, b))
}

#[inline(always)]
pub(super) fn all_finite<T: Real>(entries: &[T]) -> bool {
    entries
        .iter()
        .fold(true, |finite, entry| finite & (entry.abs() < T::infinity()))
}

/// The largest size of an entry, or NaN if there is one. The bits of sizes order as sizes do, and
/// their maximum vectorises.
#[inline(always)]
pub(super) fn largest_size<T: Real>(entries: &[T]) -> f64 {
    if size_of::<T>() == size_of::<u32>() {
        let bits = bytemuck::cast_slice::<T, u32>(entries).iter();
        f32::from_bits(bits.fold(0, |top, bits| top.max(bits & (u32::MAX >> 1)))).into()
    } else {
        let bits = entries.iter().map(|entry| entry.widen().abs().to_bits());
        f64::from_bits(bits.fold(0, u64::max))
    }
}

/// A query that sees no key has the denominator 0, and gets zeros.
#[inline(always)]
pub(super) fn inverse_or_zero(denominator: f64) -> f64 {
    if denominator == 0.0 {
        0.0
    } else {
        denominator.recip()
    }
}

/// Gives every row that is not near zero the norm `radius`.
#[inline(always)]
pub(super) fn put_on_sphere<W: Real>(rows: &mut [W], width: usize, radius: f64) {
    for row in rows.chunks_exact_mut(width) {
        let square: f64 = row.iter().map(|entry| entry.widen().powi(2)).sum();
        if square > radius * radius / 4.0 {
            let factor = W::narrow(radius / square.sqrt());
            row.iter_mut().for_each(|entry| *entry *= factor);
        }
    }
}

/// `x ↦ (gain · x − centre) ∘ stretch`. A rotation goes between the gain and the rest, where the
/// rows are of ordinary size.
#[derive(Clone, Debug)]
pub(super) struct Affine {
    pub gain: Factor,
    /// Both have one entry for each channel, or none.
    centre: Vec<f64>,
    stretch: Vec<f64>,
}

impl Affine {
    pub(super) const IDENTITY: Self = Self::uniform(Factor::ONE);

    pub(super) const fn uniform(gain: Factor) -> Self {
        Self {
            gain,
            centre: Vec::new(),
            stretch: Vec::new(),
        }
    }

    /// An empty centre stands for zeros.
    pub(super) fn by_channel(mut centre: Vec<f64>, stretch: Vec<f64>) -> Self {
        if centre.iter().all(|&entry| entry == 0.0) && stretch.iter().all(|&t| t == 1.0) {
            return Self::IDENTITY;
        }
        centre.resize(stretch.len(), 0.0);
        Self {
            gain: Factor::ONE,
            centre,
            stretch,
        }
    }

    /// The map as one factor, if it is no more than that.
    pub(super) fn as_number(&self) -> Option<f64> {
        self.gain.as_number().filter(|_| self.stretch.is_empty())
    }

    /// This map with each channel divided by its stretch, where it was multiplied.
    pub(super) fn inverse_stretch(mut self) -> Self {
        self.stretch.iter_mut().for_each(|t| *t = t.recip());
        self
    }

    /// This map, and then `factor`.
    pub(super) fn times(mut self, factor: Factor) -> Self {
        factor.apply(&mut self.centre);
        Self {
            gain: self.gain * factor,
            ..self
        }
    }

    /// Maps whole rows in place, but for the gain.
    #[inline(always)]
    pub(super) fn apply_to_channels(&self, rows: &mut [f64]) {
        if self.stretch.is_empty() {
            return;
        }
        for row in rows.chunks_exact_mut(self.stretch.len()) {
            row.iter_mut()
                .zip(&self.centre)
                .zip(&self.stretch)
                .for_each(|((entry, centre), t)| *entry = (*entry - centre) * t);
        }
    }
}

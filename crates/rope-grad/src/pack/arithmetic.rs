//! Loops over rows, in forms that the compiler turns into vectors.

use crate::Real;
use crate::factor::Factor;

/// `to = gain · from`, rounded once.
#[inline(always)]
pub(crate) fn convert<A: Real, B: Real>(from: &[A], gain: f64, to: &mut [B]) {
    map_into(
        from,
        to,
        #[inline(always)]
        |entry| gain * entry.widen(),
    );
}

/// Writes the `value` of each entry, rounded once.
#[inline(always)]
pub(crate) fn map_into<A: Copy, B: Real>(from: &[A], to: &mut [B], value: impl Fn(A) -> f64) {
    (to.iter_mut().zip(from)).for_each(
        #[inline(always)]
        |(to, &from)| *to = B::narrow(value(from)),
    );
}

/// The same for one row. The compiler's own loop would leave a short one to scalars.
#[inline(always)]
pub(crate) fn map_row_into<A: Copy, B: Real>(from: &[A], to: &mut [B], value: impl Fn(A) -> f64) {
    let (from, from_rest) = from.as_chunks::<4>();
    let (to, to_rest) = to.as_chunks_mut::<4>();
    for (to, from) in to.iter_mut().zip(from) {
        std::hint::black_box(());
        *to = from.map(|entry| B::narrow(value(entry)));
    }
    map_into(from_rest, to_rest, value);
}

#[inline(always)]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    sum_over(
        a,
        b,
        #[inline(always)]
        |a, b| a * b,
    )
}

#[inline(always)]
pub(crate) fn squared_distance(a: &[f64], b: &[f64]) -> f64 {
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
    // Left alone, the compiler sizes its vectors for the last additions, which take two lanes.
    let sums = match a_blocks.len() {
        ..4 => sums_by_lane(a_blocks, b_blocks, &term),
        _ => std::hint::black_box(sums_by_lane(a_blocks, b_blocks, &term)),
    };
    let blocks =
        ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
    (a_rest.iter().zip(b_rest)).fold(blocks, |sum, (&a, &b)| sum + term(a, b))
}

#[inline(always)]
fn sums_by_lane(a: &[[f64; 8]], b: &[[f64; 8]], term: &impl Fn(f64, f64) -> f64) -> [f64; 8] {
    // Adding a negative zero changes nothing, so the compiler drops it.
    let mut sums = [-0.0; 8];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..8 {
            sums[lane] += term(a[lane], b[lane]);
        }
    }
    sums
}

#[inline(always)]
pub(crate) fn all_finite<T: Real>(entries: &[T]) -> bool {
    entries
        .iter()
        .fold(true, |finite, entry| finite & (entry.abs() < T::infinity()))
}

/// The largest size of an entry, or NaN if there is one. The bits of sizes order as sizes do, and
/// their maximum vectorises.
#[inline(always)]
pub(crate) fn largest_size<T: Real>(entries: &[T]) -> f64 {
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
pub(crate) fn inverse_or_zero(denominator: f64) -> f64 {
    if denominator == 0.0 {
        0.0
    } else {
        denominator.recip()
    }
}

/// Gives every row that is not near zero the norm `radius`.
#[inline(always)]
pub(crate) fn put_on_sphere<W: Real>(rows: &mut [W], width: usize, radius: f64) {
    for row in rows.chunks_exact_mut(width) {
        let square: f64 = row.iter().map(|entry| entry.widen().powi(2)).sum();
        if square > radius * radius / 4.0 {
            let factor = W::narrow(radius / square.sqrt());
            row.iter_mut().for_each(|entry| *entry *= factor);
        }
    }
}

/// `x ↦ (gain · x − centre) ∘ channel_scales`. A rotation goes between the gain and the rest, where the
/// rows are of ordinary size.
#[derive(Clone, Debug)]
pub(crate) struct Affine {
    pub gain: Factor,
    /// Both have one entry for each channel, or none.
    centre: Vec<f64>,
    channel_scales: Vec<f64>,
}

impl Affine {
    pub(crate) const IDENTITY: Self = Self::uniform(Factor::ONE);

    pub(crate) const fn uniform(gain: Factor) -> Self {
        Self {
            gain,
            centre: Vec::new(),
            channel_scales: Vec::new(),
        }
    }

    /// An empty centre stands for zeros.
    pub(crate) fn by_channel(mut centre: Vec<f64>, channel_scales: Vec<f64>) -> Self {
        if centre.iter().all(|&entry| entry == 0.0) && channel_scales.iter().all(|&t| t == 1.0) {
            return Self::IDENTITY;
        }
        centre.resize(channel_scales.len(), 0.0);
        Self {
            gain: Factor::ONE,
            centre,
            channel_scales,
        }
    }

    /// The map as one factor, if it is no more than that.
    pub(crate) fn as_number(&self) -> Option<f64> {
        self.gain
            .as_number()
            .filter(|_| self.channel_scales.is_empty())
    }

    /// This map with each channel divided by its channel scale, where it was multiplied.
    pub(crate) fn with_inverse_scales(mut self) -> Self {
        self.channel_scales.iter_mut().for_each(|t| *t = t.recip());
        self
    }

    /// This map, and then `factor`.
    pub(crate) fn times(mut self, factor: Factor) -> Self {
        factor.apply(&mut self.centre);
        Self {
            gain: self.gain * factor,
            ..self
        }
    }

    /// Maps whole rows in place, but for the gain.
    #[inline(always)]
    pub(crate) fn apply_to_channels(&self, rows: &mut [f64]) {
        if self.channel_scales.is_empty() {
            return;
        }
        for row in rows.chunks_exact_mut(self.channel_scales.len()) {
            row.iter_mut()
                .zip(&self.centre)
                .zip(&self.channel_scales)
                .for_each(|((entry, centre), t)| *entry = (*entry - centre) * t);
        }
    }
}

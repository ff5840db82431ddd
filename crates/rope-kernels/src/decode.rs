//! A few queries against a block of keys, as in decoding. Here channels lie across the lanes, so
//! keys and values are read once, as they lie in a cache.

#![allow(
    clippy::needless_range_loop,
    reason = "counted loops are what unrolls into registers"
)]

use std::f64::consts::LOG2_E;

use crate::backend::Kernels;
use crate::blocking::DECODE_BLOCK_KEYS;
use crate::job::{JobLogWeights, LogWeight, Span};
use crate::scratch::Buffer;
use crate::simd::{
    Lanes, Left, Multiplier, Ordinary, Widening, exp2_slice, lane_sums, multiply_by,
};
use crate::tiled::cap::Cap;
use crate::{Error, InstructionSet, Real, require};

/// Queries that share each load of a key.
const TOGETHER: usize = 4;

/// Rows in the type that a cache keeps them in. Half types need kernels in `f32`.
#[derive(Clone, Copy)]
pub enum Entries<'a, T> {
    /// That of the kernel.
    Native(&'a [T]),
    /// The bits of f16 numbers.
    F16(&'a [u16]),
    /// Those of bf16 numbers.
    Bf16(&'a [u16]),
}

impl<'a, T: Real> Entries<'a, T> {
    fn len(self) -> usize {
        match self {
            Self::Native(entries) => entries.len(),
            Self::F16(bits) | Self::Bf16(bits) => bits.len(),
        }
    }

    /// Their memory, to be prefetched.
    fn bytes(self) -> &'a [u8] {
        match self {
            Self::Native(entries) => bytemuck::cast_slice(entries),
            Self::F16(bits) | Self::Bf16(bits) => bytemuck::cast_slice(bits),
        }
    }
}

/// Evaluates `$work` with the slice of some entries, and the multiplier that reads it.
macro_rules! reading {
    ($simd:expr, $entries:expr, |$multiplier:ident, $slice:ident| $work:expr) => {
        match $entries {
            Entries::Native($slice) => {
                let $multiplier = Ordinary($simd);
                $work
            }
            Entries::F16($slice) if const { size_of::<T>() == 4 } => {
                let $multiplier = Widening::<S, false>($simd);
                $work
            }
            Entries::Bf16($slice) if const { size_of::<T>() == 4 } => {
                let $multiplier = Widening::<S, true>($simd);
                $work
            }
            _ => return Err(Error::Shape("half types need kernels in f32")),
        }
    };
}

/// At least one key and at most [`DECODE_BLOCK_KEYS`], with their queries.
pub struct DecodePairs<'a, T> {
    /// Those of keys and of values.
    pub widths: [usize; 2],
    /// With `scale · log₂e` folded in.
    pub queries: &'a [T],
    /// One for each query, counted from the first of these keys.
    pub spans: &'a [Span],
    /// Row after row.
    pub keys: Entries<'a, T>,
    /// Likewise.
    pub values: Entries<'a, T>,
    /// The keys of the next block. They are fetched while the values are summed.
    pub upcoming: Option<Entries<'a, T>>,
    /// As in [`crate::job::Scores`].
    pub cap: Option<T>,
    /// Those of these queries and keys.
    pub log_weights: Option<JobLogWeights<'a>>,
}

/// The kernel for [`DecodePairs`], with one thread's working space.
pub struct DecodeKernel<T> {
    kernels: Box<dyn Kernels<T>>,
    scratch: Buffer<T>,
}

impl<T: Real> DecodeKernel<T> {
    /// It holds no memory yet.
    pub fn new(instructions: InstructionSet) -> Self {
        Self {
            kernels: T::kernels(instructions),
            scratch: Buffer::default(),
        }
    }

    /// Whether rows of these widths fill whole vectors.
    pub fn takes(&self, widths: [usize; 2]) -> bool {
        widths
            .iter()
            .all(|width| width.is_multiple_of(self.kernels.lanes()))
    }

    /// Writes `[Σ u v, Σ u, shift]` for each query, with `u = 2^(logit − shift)`. Returns the largest
    /// `‖k‖²` and the largest entry of a value. NaN or infinity in a key shows there, and in a value in every query's sums.
    ///
    /// # Errors
    /// If the widths are not taken, or memory runs out.
    pub fn run(&mut self, pairs: &DecodePairs<'_, T>, sums: &mut [T]) -> Result<[T; 2], Error> {
        require(self.takes(pairs.widths), "rows must fill whole vectors")?;
        self.kernels.decode(pairs, sums, &mut self.scratch)
    }
}

pub(crate) fn run<T: Real, S: Lanes<T>>(
    simd: S,
    pairs: &DecodePairs<'_, T>,
    sums: &mut [T],
    scratch: &mut Buffer<T>,
) -> Result<[T; 2], Error> {
    let [width, value_width] = pairs.widths;
    let count = pairs.keys.len() / width;
    let [queries, scores, squares, totals] = scratch.pieces([
        TOGETHER * width,
        TOGETHER * DECODE_BLOCK_KEYS,
        DECODE_BLOCK_KEYS,
        TOGETHER * value_width,
    ])?;
    let groups = (pairs.queries.chunks(TOGETHER * width)).zip(pairs.spans.chunks(TOGETHER));
    let mut value_entry = T::zero();
    let sums = sums.chunks_mut(TOGETHER * (value_width + 2));
    for (((group, spans), sums), first) in groups.zip(sums).zip((0..).step_by(TOGETHER)) {
        reading!(simd, pairs.keys, |multiplier, keys| {
            let logits = match spans.len() {
                1 => logits::<T, S, _, 1>,
                2 => logits::<T, S, _, 2>,
                3 => logits::<T, S, _, 3>,
                _ => logits::<T, S, _, TOGETHER>,
            };
            logits((multiplier, keys), pairs, group, queries, scores, squares);
        });
        let rows = scores
            .chunks_exact_mut(DECODE_BLOCK_KEYS)
            .zip(spans)
            .zip(first..);
        for (((scores, span), row), sums) in rows.zip(sums.chunks_exact_mut(value_width + 2)) {
            if let Some(cap) = pairs.cap {
                apply_cap(simd, cap, &mut scores[..count.next_multiple_of(S::LANES)]);
            }
            if let Some(JobLogWeights { queries, keys }) = pairs.log_weights {
                add_log_weights(simd, queries.at(row), keys, scores);
            }
            scores[..span.start].fill(T::neg_infinity());
            scores[span.end..].fill(T::neg_infinity());
            let [_, shift] = sum_and_top(simd, scores);
            exp2_slice(simd, scores, shift);
            sums[value_width..].copy_from_slice(&[sum_and_top(simd, scores)[0], shift]);
        }
        // The product has blocks of one row and of four.
        let rows = if spans.len() == 1 { 1 } else { TOGETHER };
        scores[spans.len() * DECODE_BLOCK_KEYS..rows * DECODE_BLOCK_KEYS].fill(T::zero());
        let weights = Left {
            entries: scores,
            steps: [DECODE_BLOCK_KEYS, 1],
            upcoming: bytemuck::pod_align_to(pairs.upcoming.map_or(&[][..], Entries::bytes)).1,
        };
        value_entry = reading!(simd, pairs.values, |multiplier, values| {
            multiply_by::<T, _, true>(
                multiplier,
                [rows, count, value_width / S::LANES],
                weights,
                (values, value_width),
                (totals, value_width),
                #[inline(always)]
                |sum, _, _| sum,
            )
        });
        for (sums, totals) in sums
            .chunks_exact_mut(value_width + 2)
            .zip(totals.chunks_exact(value_width))
        {
            sums[..value_width].copy_from_slice(totals);
        }
    }
    squares[count..].fill(T::zero());
    // A maximum may lose a NaN, but a sum does not.
    let [sum, top] = sum_and_top(simd, squares);
    Ok([if sum.is_finite() { top } else { sum }, value_entry])
}

/// Writes one row of `scores` for each of `G` queries, and the keys' squared norms.
fn logits<T: Real, S: Lanes<T>, M: Multiplier<T, Simd = S>, const G: usize>(
    (multiplier, keys): (M, &[M::Entry]),
    pairs: &DecodePairs<'_, T>,
    group: &[T],
    space: &mut [T],
    scores: &mut [T],
    squares: &mut [T],
) {
    let (simd, [width, _]) = (multiplier.simd(), pairs.widths);
    let values = pairs.values.bytes();
    let value_bytes = values.len() / (keys.len() / width);
    simd.enter(
        #[inline(always)]
        move || {
            let queries = bytemuck::cast_slice_mut::<T, S::Vector>(&mut space[..G * width]);
            let queries = queries.as_chunks_mut::<G>().0;
            for (vector, queries) in queries.iter_mut().enumerate() {
                for g in 0..G {
                    queries[g] = simd.load(&group[g * width + vector * S::LANES..]);
                }
            }
            let values = values.chunks(2 * value_bytes);
            for (pair, (keys, values)) in keys.chunks(2 * width).zip(values).enumerate() {
                for line in 0..values.len().div_ceil(64) {
                    simd.prefetch(values.as_ptr().wrapping_add(64 * line));
                }
                // A last key on its own stands for both.
                let [first, second] = [&keys[..width], &keys[keys.len() - width..]]
                    .map(|key| key.chunks_exact(S::LANES));
                let mut sums = [[simd.zero(); 2]; TOGETHER + 1];
                for (queries, (first, second)) in queries.iter().zip(first.zip(second)) {
                    let keys = [multiplier.load(first), multiplier.load(second)];
                    for k in 0..2 {
                        for g in 0..G {
                            sums[g][k] = simd.mul_add(queries[g], keys[k], sums[g][k]);
                        }
                        sums[G][k] = simd.mul_add(keys[k], keys[k], sums[G][k]);
                    }
                }
                let totals = lane_sums(simd, sums[..=G].as_flattened_mut());
                for g in 0..G {
                    scores[g * DECODE_BLOCK_KEYS + 2 * pair..][..2]
                        .copy_from_slice(&totals[2 * g..][..2]);
                }
                squares[2 * pair..][..2].copy_from_slice(&totals[2 * G..][..2]);
            }
        },
    );
}

fn apply_cap<T: Real, S: Lanes<T>>(simd: S, cap: T, scores: &mut [T]) {
    simd.enter(
        #[inline(always)]
        move || {
            let cap = Cap::new(simd, cap);
            for vector in bytemuck::cast_slice_mut::<T, S::Vector>(scores) {
                cap.apply(simd, vector);
            }
        },
    );
}

/// Each pair takes its own sum of log-weights before that is narrowed.
fn add_log_weights<T: Real, S: Lanes<T>>(
    simd: S,
    query: LogWeight,
    keys: &[LogWeight],
    scores: &mut [T],
) {
    simd.enter(
        #[inline(always)]
        move || {
            let [high, low] = query.parts();
            for (score, key) in scores.iter_mut().zip(keys) {
                let [key_high, key_low] = key.parts();
                *score += T::narrow(((key_high + high) + (key_low + low)) * LOG2_E);
            }
        },
    );
}

fn sum_and_top<T: Real, S: Lanes<T>>(simd: S, entries: &[T]) -> [T; 2] {
    simd.enter(
        #[inline(always)]
        move || {
            let mut sums = [simd.zero()];
            let mut tops = [simd.splat(T::neg_infinity())];
            for &vector in bytemuck::cast_slice::<T, S::Vector>(entries) {
                sums[0] = simd.add(sums[0], vector);
                tops[0] = simd.max(tops[0], vector);
            }
            let tops = bytemuck::cast_slice::<_, T>(&tops).iter().copied();
            [
                lane_sums(simd, &mut sums)[0],
                tops.fold(T::neg_infinity(), T::max),
            ]
        },
    )
}

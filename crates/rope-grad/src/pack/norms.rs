//! The sizes of rows. Measuring them is also how NaN and infinity are found.

use std::ops::Range;

use ndarray::{ArrayView, Dimension};
use rope_kernels::job::runs;
use rope_kernels::{Context, Executor, List, with_width};

use crate::attention::Stored;
use crate::certificate::UNIT_SLACK;
use crate::factor::Factor;
use crate::memory::zero_list;
use crate::pack::arithmetic::{Affine, dot};
use crate::pack::rows::{Rows, block_rows, blocks};
use crate::{Error, InstructionSet, Precision, Real};

/// Fewer rows are read before another thread would wake.
const LEAST_SHARE: usize = 1024;

/// One run of `rows` for each thread, unless they are few.
pub(crate) fn shares(
    rows: Range<usize>,
    context: &Context<'_>,
) -> impl ExactSizeIterator<Item = Range<usize>> + use<> {
    let share = rows.len().div_ceil(context.threads).max(LEAST_SHARE);
    runs(rows, share)
}

/// Does `work` on each of the [`shares`], and joins the results in order. None if there are no rows.
pub(crate) fn reduce_shares<R: Send>(
    rows: Range<usize>,
    context: &Context<'_>,
    work: impl Fn(Range<usize>) -> R + Sync,
    join: impl Fn(R, R) -> R,
) -> Option<R> {
    if rows.len() <= LEAST_SHARE {
        return (!rows.is_empty()).then(|| work(rows));
    }
    let results = context.executor.map(shares(rows, context), work);
    results.into_iter().reduce(join)
}

/// The largest norm of a row and the largest entry. NaN or infinity anywhere makes the norm so.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Size {
    pub norm: f64,
    pub entry: f64,
    /// The least norm whose square is not zero.
    least_norm: Option<f64>,
    /// At most the norm of every row that is not zero, and 0 if all are.
    pub least: f64,
}

impl Size {
    /// Whether every row is a unit vector, or zero. Such heads need fewer monomials.
    pub(crate) fn is_unit(&self) -> bool {
        let is_one = |norm: f64| (norm - 1.0).abs() <= UNIT_SLACK;
        self.entry == 0.0 || is_one(self.norm) && self.least_norm.is_some_and(is_one)
    }
}

impl<T: Real> Rows<'_, T> {
    /// Rows and a map that give the norms after rotation. A rotation keeps norms but for its attention factor.
    fn unrotated(&self) -> (Self, Affine) {
        let mut gains = Vec::new();
        if let Some(rotation) = self
            .order
            .rotation
            .filter(|rotation| rotation.attention_factor != 1.0)
        {
            gains.resize(rotation.rotary_dim, rotation.attention_factor);
            gains.resize(self.width(), 1.0);
        }
        let unrotated = Self {
            order: self.order.unrotated(),
            ..*self
        };
        (unrotated, Affine::by_channel(Vec::new(), gains))
    }

    /// The size of the rows after rotation.
    pub(crate) fn size(&self, context: &Context<'_>) -> Size {
        let (rows, affine) = self.unrotated();
        rows.mapped_size(&affine, context)
    }

    /// The norm of each row after rotation. Their squares must be in range.
    pub(crate) fn norms(&self, context: &Context<'_>) -> Result<List<f64>, Error> {
        let (rows, affine) = self.unrotated();
        rows.mapped_norms(&affine, context)
    }

    pub(crate) fn mapped_norms(
        &self,
        affine: &Affine,
        context: &Context<'_>,
    ) -> Result<List<f64>, Error> {
        let width = self.width();
        let mut norms = zero_list("the norms", self.order.rows().len())?;
        let mut rest = &mut norms[..];
        let shares = shares(self.order.rows(), context)
            .map(|rows| (rest.split_off_mut(..rows.len()).unwrap_or_default(), rows));
        context.executor.each(shares, |(norms, rows)| {
            let mut reader = self.reader();
            for (norms, rows) in norms.chunks_mut(block_rows(width)).zip(blocks(rows, width)) {
                let block = reader.read(rows, affine);
                context.instructions.vectorize(
                    #[inline(always)]
                    || {
                        with_width!(width, |width| for (norm, row) in
                            norms.iter_mut().zip(block.chunks_exact(width))
                        {
                            *norm = dot(row, row).sqrt();
                        })
                    },
                );
            }
        });
        Ok(norms)
    }

    pub(crate) fn mapped_size(&self, affine: &Affine, context: &Context<'_>) -> Size {
        let size = self.plain_size(affine, context);
        if size.entry == 0.0 || (1e-140..1e140).contains(&size.entry) || !size.entry.is_finite() {
            return size;
        }
        // The squares overflowed or vanished.
        let gain = Factor::normalizer(size.entry);
        let scaled = self.plain_size(&affine.clone().times(gain), context).norm;
        let norm = gain.recip().times(scaled);
        Size {
            // A subnormal norm has few digits, and must not be too small.
            norm: if gain.times(norm) < scaled {
                norm.next_up()
            } else {
                norm
            },
            ..size
        }
    }

    fn plain_size(&self, affine: &Affine, context: &Context<'_>) -> Size {
        let width = self.width();
        let of_share = |rows| {
            let mut reader = self.reader();
            blocks(rows, width)
                .map(|rows| {
                    SizeBits::of::<T>(reader.read(rows, affine), width, context.instructions)
                })
                .fold(SizeBits::default(), SizeBits::max)
        };
        let SizeBits {
            square,
            entry,
            least,
            least_entry,
        } = reduce_shares(self.order.rows(), context, of_share, SizeBits::max).unwrap_or_default();
        let least_norm = f64::from_bits(least.wrapping_neg()).sqrt();
        Size {
            norm: f64::from_bits(square).sqrt(),
            entry: f64::from_bits(entry),
            least_norm: (least > 0).then_some(least_norm),
            least: match least_entry {
                0 => least_norm,
                bits => f64::from_bits(bits.wrapping_neg()),
            },
        }
    }
}

/// The bits of sizes order as sizes do, with NaN on top, and their maximum vectorises.
#[derive(Clone, Copy, Default)]
struct SizeBits {
    /// Of the largest square of a row's norm.
    square: u64,
    entry: u64,
    /// Those of the least square, negated, which puts zero last.
    least: u64,
    /// Likewise of the least entry, for `f64` input alone, whose squares may vanish.
    least_entry: u64,
}

impl SizeBits {
    fn of<T>(block: &[f64], width: usize, instructions: InstructionSet) -> Self {
        instructions.vectorize(
            #[inline(always)]
            || {
                let mut square = 0;
                let mut least = 0;
                with_width!(width, |width| for row in block.chunks_exact(width) {
                    let own = dot(row, row).abs().to_bits();
                    square = own.max(square);
                    least = own.wrapping_neg().max(least);
                });
                let entry = (block.iter()).fold(0, |top, entry| entry.abs().to_bits().max(top));
                let negated = block
                    .iter()
                    .map(|entry| entry.abs().to_bits().wrapping_neg());
                let least_entry = match Precision::of::<T>() {
                    Precision::F32 => 0,
                    Precision::F64 => negated.fold(0, u64::max),
                };
                Self {
                    square,
                    entry,
                    least,
                    least_entry,
                }
            },
        )
    }

    fn max(self, other: Self) -> Self {
        Self {
            square: self.square.max(other.square),
            entry: self.entry.max(other.entry),
            least: self.least.max(other.least),
            least_entry: self.least_entry.max(other.least_entry),
        }
    }
}

/// As [`largest_entry`].
pub(crate) fn largest_stored<T: Real>(array: Stored<'_, T>, executor: &dyn Executor) -> f64 {
    let (half, bits) = match array {
        Stored::Native(view) => return largest_entry(view, executor),
        Stored::Half(half, bits) => (half, bits),
    };
    let infinity = half.infinity();
    let larger = |top: u16, bits: &u16| {
        top.max(
            Some(bits & 0x7FFF)
                .filter(|&size| size < infinity)
                .unwrap_or(0),
        )
    };
    half.widen(bits.fold(0, larger)).into()
}

/// The largest size of a finite entry.
pub(crate) fn largest_entry<T: Real, D: Dimension>(
    array: ArrayView<'_, T, D>,
    executor: &dyn Executor,
) -> f64 {
    let larger = |top: T, entry: &T| {
        let size = if entry.abs() < T::infinity() {
            entry.abs()
        } else {
            T::zero()
        };
        if size > top { size } else { top }
    };
    let Some(entries) = array.as_slice_memory_order() else {
        return array.fold(T::zero(), larger).widen();
    };
    let parts = executor.map(entries.chunks(1 << 16), |part| {
        let (blocks, rest) = part.as_chunks::<16>();
        let mut tops = [T::zero(); 16];
        for block in blocks {
            tops = std::array::from_fn(|lane| larger(tops[lane], &block[lane]));
        }
        tops.iter().chain(rest).fold(T::zero(), larger).widen()
    });
    parts.into_iter().fold(0.0, f64::max)
}

//! From packed rows to the tensors that a call returns.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use rope_kernels::job::{entries, runs};
use rope_kernels::{Buffer, List};

use crate::attention::Half;
use crate::pack::arithmetic::{convert, largest_size};
use crate::pack::rows::{Order, block_rows};
use crate::{Error, Real};

/// The rows under one lock. Threads work far apart, and so seldom meet at one.
const STRIPE: usize = 1024;

/// The memory of a result.
pub(crate) enum Target<'a, U> {
    Native(&'a mut [U]),
    /// It is only written, from `f32`.
    Half(Half, &'a mut [u16]),
}

impl<'a, U: Real> Target<'a, U> {
    pub(crate) fn reborrow(&mut self) -> Target<'_, U> {
        match self {
            Self::Native(entries) => Target::Native(entries),
            Self::Half(half, bits) => Target::Half(*half, bits),
        }
    }

    pub(crate) fn fill_with_nan(&mut self) {
        match self {
            Self::Native(entries) => entries.fill(U::nan()),
            // That is one in both types.
            Self::Half(_, bits) => bits.fill(0x7FFF),
        }
    }

    /// The number of entries, and runs of so many.
    fn stripes(self, length: usize) -> (usize, List<Mutex<Self>>) {
        match self {
            Self::Native(entries) => (
                entries.len(),
                entries
                    .chunks_mut(length)
                    .map(|stripe| Mutex::new(Self::Native(stripe)))
                    .collect(),
            ),
            Self::Half(half, bits) => (
                bits.len(),
                bits.chunks_mut(length)
                    .map(|stripe| Mutex::new(Self::Half(half, stripe)))
                    .collect(),
            ),
        }
    }
}

/// One head's part of a result, `[group, tokens, width]` in standard order, that threads share.
pub(crate) struct Output<'a, U> {
    stripes: List<Mutex<Target<'a, U>>>,
    pub order: Order<'a>,
    pub width: usize,
    tokens: usize,
    /// The bits of the largest size written.
    largest: AtomicU64,
}

impl<'a, U: Real> Output<'a, U> {
    pub(crate) fn new(entries: &'a mut [U], width: usize, order: Order<'a>) -> Self {
        Self::of(Target::Native(entries), width, order)
    }

    pub(crate) fn of(target: Target<'a, U>, width: usize, order: Order<'a>) -> Self {
        let (length, stripes) = target.stripes(STRIPE * width);
        Self {
            tokens: length / width / order.group,
            stripes,
            order,
            width,
            largest: AtomicU64::new(0),
        }
    }

    /// Lets `work` see every one of `rows`, a run at a time, with the run's place among them.
    #[inline(always)]
    pub(crate) fn visit(&self, rows: Range<usize>, mut work: impl FnMut(Range<usize>, &mut [U])) {
        let Order { kept, group, .. } = self.order;
        self.order.instructions.vectorize(
            #[inline(always)]
            || {
                let contiguous = self.order.plain_start().is_some();
                let mut unrounded = Buffer::default();
                for first in rows.clone().take(group) {
                    let head = first % group;
                    let mut packed_indices = first / group..(rows.end - head).div_ceil(group);
                    while !packed_indices.is_empty() {
                        let line =
                            |packed_index: usize| head * self.tokens + kept.token(packed_index);
                        let stripe = line(packed_indices.start) / STRIPE;
                        let next_token = (stripe + 1) * STRIPE - head * self.tokens;
                        let end = kept.packed_index(next_token).min(packed_indices.end);
                        let locked = self.stripes[stripe].lock();
                        let mut stripe = locked.unwrap_or_else(PoisonError::into_inner);
                        let length = match *stripe {
                            _ if !contiguous => 1,
                            Target::Native(_) => STRIPE,
                            Target::Half(..) => block_rows(self.width),
                        };
                        for run in runs(packed_indices.start..end, length) {
                            let place = run.start * group + head - rows.start;
                            let start = line(run.start) % STRIPE * self.width;
                            let within = start..start + run.len() * self.width;
                            let lines = match &mut *stripe {
                                Target::Native(entries) => &mut entries[within.clone()],
                                Target::Half(..) => unrounded.short(within.len()),
                            };
                            work(place..place + run.len(), lines);
                            if let Target::Half(half, bits) = &mut *stripe {
                                let lines = bytemuck::cast_slice(unrounded.short(within.len()));
                                half.narrow(lines, &mut bits[within]);
                            }
                        }
                        packed_indices.start = end;
                    }
                }
            },
        );
    }

    /// As [`Self::visit`], for final values. The largest is remembered.
    #[inline(always)]
    pub(crate) fn write_with(
        &self,
        rows: Range<usize>,
        mut work: impl FnMut(Range<usize>, &mut [U]),
    ) {
        let mut largest = 0;
        self.visit(
            rows,
            #[inline(always)]
            |place, lines| {
                work(place, lines);
                largest = largest_size(lines).to_bits().max(largest);
            },
        );
        self.largest.fetch_max(largest, Relaxed);
    }

    pub(crate) fn write(&self, rows: Range<usize>, block: &[f64]) {
        self.write_with(
            rows,
            #[inline(always)]
            |place, lines| convert(&block[entries(&place, 0, self.width)], 1.0, lines),
        );
    }

    pub(crate) fn read(&self, rows: Range<usize>, block: &mut [f64]) {
        self.visit(
            rows,
            #[inline(always)]
            |place, lines| convert(lines, 1.0, &mut block[entries(&place, 0, self.width)]),
        );
    }

    /// Terms are rounded before they are added, so two of them give the same sum in either order.
    pub(crate) fn add<W: Real>(&self, rows: Range<usize>, terms: &[W]) {
        self.visit(
            rows,
            #[inline(always)]
            |place, sums| {
                for (sum, term) in sums.iter_mut().zip(&terms[entries(&place, 0, self.width)]) {
                    *sum += U::narrow(term.widen());
                }
            },
        );
    }

    /// The largest size that was written, if all were finite.
    pub(crate) fn checked_size(&self, name: &'static str) -> Result<f64, Error> {
        let size = f64::from_bits(self.largest.load(Relaxed));
        size.is_finite()
            .then_some(size)
            .ok_or(Error::Overflow(name))
    }
}

//! From packed rows to the tensors that a call returns.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use rope_kernels::job::entries;

use super::arithmetic::{convert, largest_size};
use super::rows::Order;
use crate::{Error, Real};

/// The rows under one lock. Threads work far apart, and so seldom meet at one.
const STRIPE: usize = 1024;

/// One head's part of a result, `[group, tokens, width]` in standard order, that threads share.
pub(super) struct Target<'a, U> {
    stripes: Vec<Mutex<&'a mut [U]>>,
    pub order: Order<'a>,
    pub width: usize,
    tokens: usize,
    /// The bits of the largest size written.
    largest: AtomicU64,
}

impl<'a, U: Real> Target<'a, U> {
    pub(super) fn new(entries: &'a mut [U], width: usize, order: Order<'a>) -> Self {
        Self {
            tokens: entries.len() / width / order.group,
            stripes: entries.chunks_mut(STRIPE * width).map(Mutex::new).collect(),
            order,
            width,
            largest: AtomicU64::new(0),
        }
    }

    /// Lets `work` see every one of `rows`, a run at a time, with the run's place among them.
    #[inline(always)]
    fn visit(&self, rows: Range<usize>, mut work: impl FnMut(Range<usize>, &mut [U])) {
        let Order { kept, group, .. } = self.order;
        self.order.instructions.vectorize(
            #[inline(always)]
            || {
                let contiguous = self.order.plain_start().is_some();
                for first in rows.clone().take(group) {
                    let head = first % group;
                    let mut ranks = first / group..(rows.end - head).div_ceil(group);
                    while !ranks.is_empty() {
                        let line = |rank: usize| head * self.tokens + kept.token(rank);
                        let stripe = line(ranks.start) / STRIPE;
                        let next_token = (stripe + 1) * STRIPE - head * self.tokens;
                        let end = kept.rank(next_token).min(ranks.end);
                        let locked = self.stripes[stripe].lock();
                        let mut stripe = locked.unwrap_or_else(PoisonError::into_inner);
                        let run = if contiguous { end - ranks.start } else { 1 };
                        for rank in (ranks.start..end).step_by(run) {
                            let place = rank * group + head - rows.start;
                            let lines = &mut stripe[line(rank) % STRIPE * self.width..];
                            work(place..place + run, &mut lines[..run * self.width]);
                        }
                        ranks.start = end;
                    }
                }
            },
        );
    }

    /// As [`Self::visit`], for final values. The largest is remembered.
    #[inline(always)]
    pub(super) fn write_with(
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

    pub(super) fn write(&self, rows: Range<usize>, block: &[f64]) {
        self.write_with(
            rows,
            #[inline(always)]
            |place, lines| convert(&block[entries(&place, 0, self.width)], 1.0, lines),
        );
    }

    pub(super) fn read(&self, rows: Range<usize>, block: &mut [f64]) {
        self.visit(
            rows,
            #[inline(always)]
            |place, lines| convert(lines, 1.0, &mut block[entries(&place, 0, self.width)]),
        );
    }

    /// Terms are rounded before they are added, so two of them give the same sum in either order.
    pub(super) fn add<W: Real>(&self, rows: Range<usize>, terms: &[W]) {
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
    pub(super) fn checked_size(&self, name: &'static str) -> Result<f64, Error> {
        let size = f64::from_bits(self.largest.load(Relaxed));
        size.is_finite()
            .then_some(size)
            .ok_or(Error::Overflow(name))
    }
}

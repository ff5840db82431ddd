//! The monomials of each half of the channels. Every monomial of all channels is the product of two.
//!
//! Row 0 is 1, and the channels follow. Each later row is the product of two earlier ones: first the
//! monomials of one half in graded order, then those of the other.

use std::ops::Range;

use lowrank::Monomials;

use crate::Real;
use crate::simd::{Lanes, to_lanes};

/// The monomials of some adjacent channels, from `first_row` of the table on.
#[derive(Clone, Debug)]
pub(super) struct Half {
    monomials: Monomials,
    channels: Range<usize>,
    first_row: usize,
}

impl Half {
    /// The rows of these degrees.
    pub(super) fn rows(&self, degrees: Range<usize>) -> Range<usize> {
        let below = |degree: usize| degree.checked_sub(1).map_or(0, |d| self.monomials.up_to(d));
        self.first_row + below(degrees.start)..self.first_row + below(degrees.end)
    }

    /// Each channel's row, with the rows of `degree` that have no higher channel. Their products
    /// are the monomials of the next degree.
    pub(super) fn raised(&self, degree: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
        let first = self.rows(degree..degree + 1).start;
        self.channels.clone().map(move |channel| {
            let count = Monomials::count(channel - self.channels.start, degree) as usize;
            (1 + channel, first..first + count)
        })
    }

    /// The channels whose product a row is, highest first. A row of the other half has none.
    fn factors(&self, row: usize) -> impl Iterator<Item = usize> {
        (self.monomials.factors(row.wrapping_sub(self.first_row)))
            .map(|variable| self.channels.start + variable)
    }
}

/// The rows from `first` on, which are the `parents` times one earlier row.
#[derive(Clone, Debug)]
pub(super) struct Run {
    pub first: usize,
    pub parents: Range<usize>,
    pub factor: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Table {
    pub width: usize,
    pub halves: [Half; 2],
    /// All rows after the channels.
    pub runs: Vec<Run>,
    len: usize,
}

impl Table {
    pub(super) fn new(width: usize, degree: usize) -> Result<Self, lowrank::Error> {
        let mut runs = Vec::new();
        let mut len = 1 + width;
        let mut half = |channels: Range<usize>| {
            let half = Half {
                monomials: Monomials::new(channels.len(), degree)?,
                channels,
                first_row: len,
            };
            let raised = (0..degree).flat_map(|lower| half.raised(lower));
            for (factor, parents) in std::iter::once((0, 0..1)).chain(raised) {
                let first = len;
                len += parents.len();
                runs.push(Run {
                    first,
                    parents,
                    factor,
                });
            }
            Ok(half)
        };
        let halves = [half(0..width / 2)?, half(width / 2..width)?];
        Ok(Self {
            width,
            halves,
            runs,
            len,
        })
    }

    pub(super) fn degree(&self) -> usize {
        self.halves[1].monomials.degree()
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The channels whose product is that of the two rows of a block, highest first.
    pub(super) fn factors(&self, [a, b]: [usize; 2]) -> impl Iterator<Item = usize> {
        let [low, high] = &self.halves;
        let channel = (a.min(b) <= self.width).then(|| a.min(b) - 1);
        let of = |half| {
            [a, b]
                .into_iter()
                .flat_map(move |row| Half::factors(half, row))
        };
        channel.into_iter().chain(of(high)).chain(of(low))
    }

    /// The table of one point.
    #[inline(always)]
    pub(super) fn fill_one(&self, point: &[f64], table: &mut [f64]) {
        table[0] = 1.0;
        table[1..=self.width].copy_from_slice(point);
        for run in &self.runs {
            for (row, parent) in (run.first..).zip(run.parents.clone()) {
                table[row] = table[parent] * table[run.factor];
            }
        }
    }

    /// The table of `points`, in rows of `vectors` vectors. Lanes past the last point hold the
    /// monomials of zero.
    #[inline(always)]
    pub(super) fn fill<'t, T: Real, S: Lanes<T>>(
        &self,
        simd: S,
        points: &[T],
        table: &'t mut [T],
        vectors: usize,
    ) -> &'t [S::Vector] {
        let stride = vectors * S::LANES;
        table[..stride].fill(T::one());
        let channels = (&mut table[stride..], stride);
        to_lanes(simd, (points, self.width), channels, stride);
        let table: &mut [S::Vector] = bytemuck::cast_slice_mut(&mut table[..self.len() * stride]);
        for run in &self.runs {
            let (earlier, later) = table.split_at_mut(run.first * vectors);
            let factor = &earlier[run.factor * vectors..][..vectors];
            let parents = &earlier[run.parents.start * vectors..run.parents.end * vectors];
            for (row, parent) in later
                .chunks_exact_mut(vectors)
                .zip(parents.chunks_exact(vectors))
            {
                for ((product, a), b) in row.iter_mut().zip(parent).zip(factor) {
                    *product = simd.mul(*a, *b);
                }
            }
        }
        table
    }
}

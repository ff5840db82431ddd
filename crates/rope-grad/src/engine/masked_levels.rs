//! Gates under a dense mask.
//!
//! Levels count from the highest that a row sees, and a dense mask has a say in which that is. So the
//! kernels get the two as one term for each pair, `b_j + mask_ij − M_i`, where `M_i` is the row's highest
//! sum. Sums are kept in two parts until `M_i` is taken off, so a huge bias or mask blurs no other.

use std::ops::Range;

use rayon::prelude::*;
use rope_kernels::job::{JobLevels, Level, Levels, PairSource, runs};
use rope_kernels::two_sum;

use super::call::HeadRows;
use super::gates::Gates;
use super::mask::MaskRows;
use crate::memory::with_room;
use crate::{Error, Mask, Real};

/// The terms of a mask that are read at a time.
const RUN: usize = 256;
const LANES: usize = 8;
const NAME: &str = "the gates";

/// The gates of one head, in the form that a dense mask needs.
#[derive(Debug)]
pub(crate) struct MaskedLevels {
    /// The high and the low parts of the keys' levels `b_j`.
    keys: [Vec<f64>; 2],
    /// The parts of `M_i` for each row; zeros if it sees no key.
    tops: Vec<[f64; 2]>,
    /// The kernels sum a bias's gradient only in jobs with levels, so they get these.
    zeros: Vec<Level>,
}

/// `b_j + term − top`, or −∞ for a pair that is hidden.
#[inline(always)]
fn below_top([high, low]: [f64; 2], term: f64, [top_high, top_low]: [f64; 2]) -> f64 {
    let (sum, error) = two_sum(high, term);
    let difference = (sum - top_high) + ((error + low) - top_low);
    if sum > f64::NEG_INFINITY {
        difference
    } else {
        f64::NEG_INFINITY
    }
}

impl MaskedLevels {
    pub(super) fn new<T: Real>(
        head: &HeadRows<'_, T>,
        gates: &Gates,
        mask: Mask<'_, T>,
    ) -> Result<Self, Error> {
        let count = gates.keys.len();
        let mut levels = Self {
            keys: [with_room(NAME, count)?, with_room(NAME, count)?],
            tops: Vec::new(),
            zeros: with_room(NAME, count)?,
        };
        for (index, part) in levels.keys.iter_mut().enumerate() {
            part.extend(gates.keys.iter().map(|level| level.parts()[index]));
        }
        levels.zeros.resize(count, Level::ZERO);
        let places = head.places();
        let mask = MaskRows { mask, places };
        let mut tops = with_room(NAME, head.q.order.rows().len())?;
        let rows = head.q.order.rows().into_par_iter().with_min_len(RUN);
        tops.par_extend(rows.map(|row| {
            let keys = head.spans().at(row).range();
            let high = levels.highest(&mask, row, keys.clone(), |[high, _], term| high + term);
            if high == f64::NEG_INFINITY {
                return [0.0; 2];
            }
            [
                high,
                levels.highest(&mask, row, keys, |key, term| {
                    below_top(key, term, [high, 0.0])
                }),
            ]
        }));
        if tops.iter().any(|&[high, _]| high == f64::INFINITY) {
            return Err(Error::Overflow("the logits"));
        }
        Ok(Self { tops, ..levels })
    }

    /// The largest `value` of a key's level and its term of the mask.
    #[inline(always)]
    fn highest<T: Real>(
        &self,
        mask: &MaskRows<'_, T>,
        row: usize,
        keys: Range<usize>,
        value: impl Fn([f64; 2], f64) -> f64,
    ) -> f64 {
        let mut tops = [f64::NEG_INFINITY; LANES];
        for keys in runs(keys, RUN) {
            let mut terms = [f64::NEG_INFINITY; RUN];
            mask.fill(row..row + 1, keys.clone(), &mut terms[..keys.len()]);
            let [highs, lows] = self.keys.each_ref().map(|part| &part[keys.clone()]);
            mask.places.instructions.vectorize(
                #[inline(always)]
                || {
                    for ((term, &high), &low) in terms.iter_mut().zip(highs).zip(lows) {
                        *term = value([high, low], *term);
                    }
                },
            );
            for terms in terms.as_chunks::<LANES>().0 {
                tops = std::array::from_fn(|lane| {
                    if terms[lane] > tops[lane] {
                        terms[lane]
                    } else {
                        tops[lane]
                    }
                });
            }
        }
        tops.into_iter().fold(f64::NEG_INFINITY, f64::max)
    }

    /// Raises the largest sizes of the `parts` of levels to those of the rows' tops.
    pub(super) fn widen(&self, parts: &mut [f64; 2]) {
        for top in &self.tops {
            *parts = [0, 1].map(|part| parts[part].max(top[part].abs()));
        }
    }

    /// `−M_i`.
    pub(super) fn of_row(&self, row: usize) -> Level {
        let [high, low] = self.tops[row];
        Level::sum(-high, -low)
    }

    pub(super) fn for_kernels(&self) -> JobLevels<'_> {
        JobLevels {
            queries: Levels::new(&[Level::ZERO], usize::MAX),
            keys: &self.zeros,
        }
    }
}

/// A dense mask with the levels in its terms.
pub(super) struct LevelledMask<'a, T> {
    pub mask: &'a MaskRows<'a, T>,
    pub levels: &'a MaskedLevels,
}

impl<T: Real, W: Real> PairSource<W> for LevelledMask<'_, T> {
    fn fill(&self, rows: Range<usize>, keys: Range<usize>, block: &mut [W]) {
        let mut terms = vec![0.0; block.len()];
        self.mask.fill(rows.clone(), keys.clone(), &mut terms);
        let [highs, lows] = self.levels.keys.each_ref().map(|part| &part[keys.clone()]);
        self.mask.places.instructions.vectorize(
            #[inline(always)]
            || {
                let lines = block
                    .chunks_exact_mut(keys.len())
                    .zip(terms.chunks_exact(keys.len()));
                for ((line, terms), &top) in lines.zip(&self.levels.tops[rows]) {
                    for (((to, &term), &high), &low) in
                        line.iter_mut().zip(terms).zip(highs).zip(lows)
                    {
                        // Only a key outside the row's span lies above its top. It must not reach +∞.
                        let term = below_top([high, low], term, top);
                        *to = W::narrow(if term < 1.0 { term } else { 1.0 });
                    }
                }
            },
        );
    }
}

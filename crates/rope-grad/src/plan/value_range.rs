//! Where the values of a head lie. Errors of weights move an output only as far as values differ.

use std::ops::Range;

use rope_kernels::{Context, with_width};
use serde::{Deserialize, Serialize};

use crate::certificate::{Norms, Upper, gamma};
use crate::factor::{Factor, exponent};
use crate::pack::arithmetic::{Affine, dot, squared_distance};
use crate::pack::norms::reduce_shares;
use crate::pack::rows::{block_rows, blocks};
use crate::plan::conditioning::{mean, sample};
use crate::problem::HeadView;
use crate::{Precision, Real};

/// Below that of every number but 0.
const LEAST_EXPONENT: i32 = -1100;

/// The squares of differences below this vanish, as do entries that far below the unit.
const VANISHING: f64 = 1e-150;

/// At least the distance whose `square` was summed over `width` channels.
fn root(square: f64, width: usize) -> Upper {
    Upper::new(square.sqrt()).grown(gamma((width + 4) as f64, Precision::F64)) + VANISHING
}

/// A box and a ball that hold all values, in units of `2^exponent`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ValueRange {
    exponent: i32,
    /// The least and the largest entry of each channel. It is empty if there is no value.
    ends: Vec<[f64; 2]>,
    centre: Vec<f64>,
    radius: f64,
}

impl ValueRange {
    pub(crate) const EMPTY: Self = Self {
        exponent: LEAST_EXPONENT,
        ends: Vec::new(),
        centre: Vec::new(),
        radius: 0.0,
    };

    fn origin(width: usize) -> Self {
        Self {
            ends: vec![[0.0; 2]; width],
            centre: vec![0.0; width],
            ..Self::EMPTY
        }
    }

    /// Whether it could be of values of this width.
    pub(crate) fn fits(&self, width: usize) -> bool {
        [0, width].contains(&self.ends.len())
            && self.centre.len() == self.ends.len()
            && (LEAST_EXPONENT..1024).contains(&self.exponent)
    }

    fn unit(&self) -> Factor {
        Factor::power_of_two(self.exponent)
    }

    fn in_units_of(mut self, exponent: i32) -> Self {
        let gain = Factor::power_of_two(self.exponent - exponent);
        gain.apply(self.ends.as_flattened_mut());
        gain.apply(&mut self.centre);
        Self {
            exponent,
            radius: gain.times(self.radius),
            ..self
        }
    }

    /// The least box and the least ball that hold those of both.
    pub(crate) fn join(self, other: Self) -> Self {
        if self.ends.is_empty() || other.ends.is_empty() {
            return if self.ends.is_empty() { other } else { self };
        }
        let exponent = self.exponent.max(other.exponent);
        let mut both = [self, other].map(|value_range| value_range.in_units_of(exponent));
        both.sort_by(|a, b| a.radius.total_cmp(&b.radius));
        let [small, mut large] = both;
        for ([low, high], [other_low, other_high]) in large.ends.iter_mut().zip(small.ends) {
            *low = low.min(other_low);
            *high = high.max(other_high);
        }
        let apart = squared_distance(&large.centre, &small.centre).sqrt();
        let growth = (apart + small.radius - large.radius) / 2.0;
        // Whatever centre the rounding gives, the radius is measured from it.
        let (mut moved, mut left) = (0.0, 0.0);
        for (own, other) in large.centre.iter_mut().zip(small.centre) {
            let before = *own;
            if growth > 0.0 {
                *own += (other - before) * (growth / apart);
            }
            moved += (*own - before).powi(2);
            left += (*own - other).powi(2);
        }
        let width = large.centre.len();
        let own = Upper::new(large.radius)
            + if growth > 0.0 {
                root(moved, width)
            } else {
                Upper::ZERO
            };
        large.radius = own.max(root(left, width) + small.radius).get();
        large
    }

    /// The same, unless the ball around the origin is smaller. `norms` are of the same values.
    pub(crate) fn or_uncentred(mut self, norms: &Norms) -> Self {
        let norm = self.unit().recip().times(norms.value);
        if norm < self.radius {
            self.centre.fill(0.0);
            self.radius = norm;
        }
        self
    }

    /// Half the box's longest side.
    pub(crate) fn half_range(&self) -> Upper {
        let sides = self.ends.iter().map(|[low, high]| high - low);
        let longest = Upper::new(sides.fold(0.0, f64::max)).grown(gamma(1.0, Precision::F64));
        ((longest + VANISHING) * 0.5).scaled(self.unit())
    }

    /// The centre and the radius, times `gain`.
    pub(crate) fn ball(&self, gain: Factor) -> (Vec<f64>, f64) {
        let gain = gain * self.unit();
        (
            self.centre.iter().map(|&entry| gain.times(entry)).collect(),
            gain.times(self.radius),
        )
    }

    /// The radius over `norm`, which is at least as large.
    pub(crate) fn radius_over(&self, norm: f64) -> Upper {
        match norm {
            0.0 => Upper::ZERO,
            _ => Upper::new(self.radius).over(self.unit().recip().times(norm)),
        }
    }
}

/// Whether the values differ by a good part of their largest `norm`, as far as a sample shows.
pub(crate) fn has_centred_values<T: Real>(head: &HeadView<'_, T>, norm: f64) -> bool {
    let centre = mean(&sample(&head.v), head.v.width());
    dot(&centre, &centre).sqrt() <= 0.8 * norm
}

impl ValueRange {
    /// That of the values, whose largest entry is known, and of a sink's value 0. The centre is the
    /// mean of a sample.
    pub(crate) fn measure<T: Real>(
        head: &HeadView<'_, T>,
        largest: f64,
        context: &Context<'_>,
    ) -> ValueRange {
        let width = head.v.width();
        let of_sinks = head
            .inputs
            .sinks
            .map_or(ValueRange::EMPTY, |_| ValueRange::origin(width));
        if head.v.order.rows().is_empty() {
            return of_sinks;
        }
        if largest == 0.0 {
            return ValueRange::origin(width);
        }
        let gain = Affine::uniform(Factor::normalizer(largest));
        let mut drawn = sample(&head.v);
        gain.gain.apply(&mut drawn);
        let centre = mean(&drawn, width);
        let of_share = |rows: Range<usize>| {
            let mut reader = head.v.reader();
            // One for each entry of a block, so that the loop over them is a plain one.
            let length = block_rows(width).min(rows.len()) * width;
            let mut lows = vec![f64::INFINITY; length];
            let mut highs = vec![f64::NEG_INFINITY; length];
            let mut square = 0.0;
            for block in blocks(rows, width) {
                let block = reader.read(block, &gain);
                context.instructions.vectorize(
                    #[inline(always)]
                    || {
                        for ((low, high), &entry) in lows.iter_mut().zip(&mut highs).zip(&*block) {
                            *low = if entry < *low { entry } else { *low };
                            *high = if entry > *high { entry } else { *high };
                        }
                        let mut top = square;
                        with_width!(width, |width| for row in block.chunks_exact(width) {
                            let own = squared_distance(row, &centre[..width]);
                            top = if own > top { own } else { top };
                        });
                        square = top;
                    },
                );
            }
            let of = |all: &[f64], c: usize, pick: fn(f64, f64) -> f64| {
                all[c..].iter().step_by(width).copied().fold(all[c], pick)
            };
            ValueRange {
                exponent: exponent(largest),
                ends: (0..width)
                    .map(|c| [of(&lows, c, f64::min), of(&highs, c, f64::max)])
                    .collect(),
                centre: centre.clone(),
                radius: root(square, width).get(),
            }
        };
        let of_values = reduce_shares(head.v.order.rows(), context, of_share, ValueRange::join);
        of_values.unwrap_or(ValueRange::EMPTY).join(of_sinks)
    }
}

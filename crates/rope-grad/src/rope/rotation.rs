//! Turning rows, with one sine and cosine for each pair and each 64 positions.
//!
//! A position is a multiple of 64 plus a remainder, and the two angles add. What their sum lacks of
//! the `f64` product `p · ω` is put back to first order, so the tables do not show in the result.

use std::sync::OnceLock;

use super::{Layout, Rope};

const PERIOD: usize = 64;
/// Up to this angle, the square of that correction is below rounding.
const MAX_CORRECTED_ANGLE: f64 = (1 << 26) as f64;

/// For one position: the angle of each pair, then their cosines, then their sines.
type Angles = Vec<f64>;

fn angles(position: i64, frequencies: &[f64], gain: f64) -> Angles {
    let (pairs, mut angles) = (frequencies.len(), vec![0.0; 3 * frequencies.len()]);
    for (f, frequency) in frequencies.iter().enumerate() {
        angles[f] = position as f64 * frequency;
        let (sin, cos) = angles[f].sin_cos();
        (angles[pairs + f], angles[2 * pairs + f]) = (gain * cos, gain * sin);
    }
    angles
}

/// A resolved [`Rope`] with its tables, which fill as they are used. Threads share it.
pub(crate) struct Rotation {
    pub rope: Rope,
    remainders: [OnceLock<Angles>; PERIOD],
    /// The first few multiples, which every head of a short sequence needs.
    multiples: [OnceLock<Angles>; PERIOD],
    /// Positions below this in size are split.
    reach: f64,
}

impl Rotation {
    pub(crate) fn new(rope: Rope) -> Self {
        let fastest = rope
            .frequencies
            .iter()
            .fold(0.0, |fastest, frequency| frequency.abs().max(fastest));
        let [remainders, multiples] = [(); 2].map(|()| [const { OnceLock::new() }; PERIOD]);
        Self {
            rope,
            remainders,
            multiples,
            reach: MAX_CORRECTED_ANGLE / fastest - PERIOD as f64,
        }
    }

    pub(crate) fn turner(&self) -> Turner<'_> {
        Turner {
            rotation: self,
            latest: None,
        }
    }
}

/// One thread's place in the sequence.
pub(crate) struct Turner<'a> {
    rotation: &'a Rotation,
    latest: Option<(i64, Angles)>,
}

impl Turner<'_> {
    /// Turns `row` to `position` if `direction` is 1. With −1 it applies the transpose.
    #[inline(always)]
    pub(crate) fn turn(&mut self, position: i64, row: &mut [f64], direction: f64) {
        let Rotation {
            rope,
            remainders,
            multiples,
            reach,
        } = self.rotation;
        let remainder = if (position as f64).abs() < *reach {
            position.rem_euclid(PERIOD as i64)
        } else {
            0
        };
        let (start, frequencies) = (position - remainder, &rope.frequencies[..]);
        let make = || angles(start, frequencies, rope.attention_factor);
        let coarse = match multiples.get(start as usize / PERIOD) {
            Some(shared) if start % PERIOD as i64 == 0 => shared.get_or_init(make),
            _ => {
                self.latest.take_if(|latest| latest.0 != start);
                &self.latest.get_or_insert_with(|| (start, make())).1
            }
        };
        let fine =
            remainders[remainder as usize].get_or_init(|| angles(remainder, frequencies, 1.0));
        let turn = Turn {
            position: position as f64,
            frequencies,
            coarse,
            fine,
            direction,
            layout: rope.layout,
        };
        // Pieces of constant length become vectors, however short the row.
        let mut pair = 0;
        while pair < frequencies.len() {
            pair += match frequencies.len() - pair {
                8.. => turn.piece::<8>(pair, row),
                4.. => turn.piece::<4>(pair, row),
                _ => turn.piece::<1>(pair, row),
            };
        }
    }
}

struct Turn<'a> {
    position: f64,
    frequencies: &'a [f64],
    coarse: &'a [f64],
    fine: &'a [f64],
    direction: f64,
    layout: Layout,
}

#[inline(always)]
fn copied<const N: usize>(entries: &[f64], start: usize) -> [f64; N] {
    let mut piece = [0.0; N];
    piece.copy_from_slice(&entries[start..start + N]);
    piece
}

impl Turn<'_> {
    /// Turns `N` pairs from `first` on, and returns `N`.
    #[inline(always)]
    fn piece<const N: usize>(&self, first: usize, row: &mut [f64]) -> usize {
        let (pairs, frequencies) = (self.frequencies.len(), copied::<N>(self.frequencies, first));
        let [x, x_cos, x_sin] = [
            copied::<N>(self.coarse, first),
            copied(self.coarse, pairs + first),
            copied(self.coarse, 2 * pairs + first),
        ];
        let [y, y_cos, y_sin] = [
            copied::<N>(self.fine, first),
            copied(self.fine, pairs + first),
            copied(self.fine, 2 * pairs + first),
        ];
        let (mut cos, mut sin) = ([0.0; N], [0.0; N]);
        for f in 0..N {
            let (c, s) = (
                x_cos[f] * y_cos[f] - x_sin[f] * y_sin[f],
                x_sin[f] * y_cos[f] + x_cos[f] * y_sin[f],
            );
            let missing = self.position * frequencies[f] - x[f] - y[f];
            (cos[f], sin[f]) = (c - missing * s, self.direction * (s + missing * c));
        }
        let turned = |a: f64, b: f64, f: usize| (a * cos[f] - b * sin[f], a * sin[f] + b * cos[f]);
        match self.layout {
            Layout::Half => {
                let [mut a, mut b] = [copied::<N>(row, first), copied(row, pairs + first)];
                for f in 0..N {
                    (a[f], b[f]) = turned(a[f], b[f], f);
                }
                row[first..][..N].copy_from_slice(&a);
                row[pairs + first..][..N].copy_from_slice(&b);
            }
            Layout::Interleaved => {
                for (f, [a, b]) in row.as_chunks_mut().0[first..][..N].iter_mut().enumerate() {
                    (*a, *b) = turned(*a, *b, f);
                }
            }
        }
        N
    }
}

//! Turning rows, with one sine and cosine for each pair and each 64 positions.
//!
//! A position is a multiple of 64 plus a remainder, and the two angles add. What their sum lacks of
//! the `f64` product `p · ω` is put back to first order, so the table does not show in the result.

use super::{Layout, Rope};

const PERIOD: i64 = 64;
/// Up to this angle, the square of that correction is below rounding.
const MAX_CORRECTED_ANGLE: f64 = (1 << 26) as f64;

/// One angle for each pair, with its cosine and sine.
#[derive(Clone)]
struct Angles {
    angle: Vec<f64>,
    cos: Vec<f64>,
    sin: Vec<f64>,
}

impl Angles {
    fn new(pairs: usize) -> Self {
        Self {
            angle: vec![0.0; pairs],
            cos: vec![0.0; pairs],
            sin: vec![0.0; pairs],
        }
    }

    fn set(&mut self, position: i64, frequencies: &[f64], gain: f64) {
        for (f, frequency) in frequencies.iter().enumerate() {
            self.angle[f] = position as f64 * frequency;
            let (sin, cos) = self.angle[f].sin_cos();
            (self.sin[f], self.cos[f]) = (gain * sin, gain * cos);
        }
    }
}

/// A resolved [`Rope`] with its table of remainders. Threads share it.
pub(crate) struct Rotation {
    pub rope: Rope,
    remainders: Vec<Angles>,
    /// Positions below this in size use the table.
    reach: f64,
}

impl Rotation {
    /// The table is built only if enough `rows` will use it.
    pub(crate) fn new(rope: Rope, rows: usize) -> Self {
        let mut remainders = vec![
            Angles::new(rope.frequencies.len());
            if rows > PERIOD as usize {
                PERIOD as usize
            } else {
                0
            }
        ];
        remainders
            .iter_mut()
            .zip(0..)
            .for_each(|(angles, position)| angles.set(position, &rope.frequencies, 1.0));
        let fastest = rope
            .frequencies
            .iter()
            .fold(0.0, |fastest, frequency| frequency.abs().max(fastest));
        let reach = if remainders.is_empty() {
            0.0
        } else {
            MAX_CORRECTED_ANGLE / fastest - PERIOD as f64
        };
        Self {
            rope,
            remainders,
            reach,
        }
    }

    pub(crate) fn turner(&self) -> Turner<'_> {
        let angles = Angles::new(self.rope.frequencies.len());
        Turner {
            rotation: self,
            block: None,
            coarse: angles.clone(),
            current: angles,
        }
    }
}

/// The rotation at one position at a time, for one thread.
pub(crate) struct Turner<'a> {
    rotation: &'a Rotation,
    block: Option<i64>,
    coarse: Angles,
    current: Angles,
}

impl Turner<'_> {
    #[inline(always)]
    pub(crate) fn seek(&mut self, position: i64) {
        let Rope {
            frequencies,
            attention_factor,
            ..
        } = &self.rotation.rope;
        if (position as f64).abs() >= self.rotation.reach {
            return self.current.set(position, frequencies, *attention_factor);
        }
        let remainder = position.rem_euclid(PERIOD);
        if self.block.replace(position - remainder) != Some(position - remainder) {
            self.coarse
                .set(position - remainder, frequencies, *attention_factor);
        }
        let fine = &self.rotation.remainders[remainder as usize];
        add_angles(
            position as f64,
            frequencies,
            [&self.coarse, fine],
            &mut self.current.cos,
            &mut self.current.sin,
        );
    }

    /// Turns `row` forwards if `direction` is 1. With −1 it applies the transpose.
    #[inline(always)]
    pub(crate) fn turn(&self, row: &mut [f64], direction: f64) {
        let pairs = self.current.cos.len();
        let (cos, sin, row) = (
            &self.current.cos[..pairs],
            &self.current.sin[..pairs],
            &mut row[..2 * pairs],
        );
        let turned = |a: f64, b: f64, f: usize| {
            (
                a * cos[f] - b * (direction * sin[f]),
                a * (direction * sin[f]) + b * cos[f],
            )
        };
        match self.rotation.rope.layout {
            Layout::Half => {
                let (first, second) = row.split_at_mut(pairs);
                for f in 0..pairs {
                    (first[f], second[f]) = turned(first[f], second[f], f);
                }
            }
            Layout::Interleaved => {
                for (f, [a, b]) in row.as_chunks_mut().0[..pairs].iter_mut().enumerate() {
                    (*a, *b) = turned(*a, *b, f);
                }
            }
        }
    }
}

#[inline(always)]
fn add_angles(
    position: f64,
    frequencies: &[f64],
    [a, b]: [&Angles; 2],
    cos: &mut [f64],
    sin: &mut [f64],
) {
    let pairs = frequencies.len();
    let (a_angle, a_cos, a_sin) = (&a.angle[..pairs], &a.cos[..pairs], &a.sin[..pairs]);
    let (b_angle, b_cos, b_sin) = (&b.angle[..pairs], &b.cos[..pairs], &b.sin[..pairs]);
    let (cos, sin) = (&mut cos[..pairs], &mut sin[..pairs]);
    for f in 0..pairs {
        let (c, s) = (
            a_cos[f] * b_cos[f] - a_sin[f] * b_sin[f],
            a_sin[f] * b_cos[f] + a_cos[f] * b_sin[f],
        );
        let missing = position * frequencies[f] - a_angle[f] - b_angle[f];
        (cos[f], sin[f]) = (c - missing * s, s + missing * c);
    }
}

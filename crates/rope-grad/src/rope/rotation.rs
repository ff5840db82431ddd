//! Turning rows, with one sine and cosine for each pair and each 64 positions.
//!
//! A position is a multiple of 64 plus a remainder, and the two angles add. What their sum lacks of
//! the `f64` product `p · ω` is put back to first order, so the tables do not show in the result.
//! Both parts have the sign of the position, which makes that difference exact.

use std::hint::black_box;
use std::sync::OnceLock;

use super::{Layout, Rope};

const PERIOD: usize = 64;
/// Up to this angle, the square of that correction is below rounding.
const MAX_CORRECTED_ANGLE: f64 = (1 << 26) as f64;
/// The table of the first positions stays in the second-level cache.
const TABLE_BYTES: usize = 256 << 10;

/// One number for each of four pairs: a vector, however short the row. Loops over these call
/// `black_box`, without which the compiler puts different fours across lanes, and gathers them.
type Four = [f64; 4];
/// Angles, their cosines, and their sines.
type Angles = [Four; 3];
/// Cosines and sines.
type Turn = [Four; 2];

/// A resolved [`Rope`] with its tables. Threads share it.
pub(crate) struct Rotation {
    pub rope: Rope,
    /// Padded with zeros.
    frequencies: Vec<Four>,
    /// From `−PERIOD` on. Each is filled when it is first used.
    remainders: [OnceLock<Vec<Angles>>; 2 * PERIOD],
    /// The turns of the first few positions, one after another.
    first_turns: Vec<Turn>,
    /// Positions below this in size are split.
    reach: f64,
}

impl Rotation {
    pub(crate) fn new(rope: Rope) -> Self {
        let fastest = rope
            .frequencies
            .iter()
            .fold(0.0, |fastest, frequency| frequency.abs().max(fastest));
        let mut frequencies = vec![[0.0; 4]; rope.frequencies.len().div_ceil(4)];
        frequencies.as_flattened_mut()[..rope.frequencies.len()].copy_from_slice(&rope.frequencies);
        Self {
            rope,
            frequencies,
            remainders: [const { OnceLock::new() }; 2 * PERIOD],
            first_turns: Vec::new(),
            reach: MAX_CORRECTED_ANGLE / fastest - PERIOD as f64,
        }
    }

    /// Tabulates up to `count` positions from 0 on, for many heads to share. It changes no result.
    pub(crate) fn tabulated(self, count: usize) -> Self {
        let fitting = TABLE_BYTES / size_of::<Turn>() / self.frequencies.len().max(1);
        let (mut turner, mut first_turns) = (self.turner(), Vec::new());
        for position in 0..count.min(fitting) {
            first_turns.extend_from_slice(turner.turns(position as i64));
        }
        Self {
            first_turns,
            ..self
        }
    }

    pub(crate) fn turner(&self) -> Turner<'_> {
        Turner {
            rotation: self,
            start: None,
            coarse: Vec::new(),
            turns: Vec::new(),
        }
    }

    fn angles(&self, position: i64, gain: f64) -> impl Iterator<Item = Angles> {
        let of_four = move |frequencies: &Four| {
            let angles = frequencies.map(|frequency| position as f64 * frequency);
            let both = angles.map(f64::sin_cos);
            [
                angles,
                both.map(|(_, cos)| gain * cos),
                both.map(|(sin, _)| gain * sin),
            ]
        };
        self.frequencies.iter().map(of_four)
    }
}

/// One thread's place in the sequence.
pub(crate) struct Turner<'a> {
    rotation: &'a Rotation,
    /// The position whose angles `coarse` holds.
    start: Option<i64>,
    coarse: Vec<Angles>,
    turns: Vec<Turn>,
}

impl Turner<'_> {
    /// Turns the `rows` to `position` if `direction` is 1. With −1 it applies the transpose.
    #[inline(always)]
    pub(crate) fn turn<'r>(
        &mut self,
        position: i64,
        rows: impl IntoIterator<Item = &'r mut [f64]>,
        direction: f64,
    ) {
        let (rope, turns) = (&self.rotation.rope, self.turns(position));
        for row in rows {
            let row = &mut row[..rope.rotary_dim()];
            match rope.layout {
                Layout::Half => turn_halves(row, turns, direction),
                Layout::Interleaved => turn_neighbours(row, turns, direction),
            }
        }
    }

    #[inline(always)]
    fn turns(&mut self, position: i64) -> &[Turn] {
        let (rotation, fours) = (self.rotation, self.rotation.frequencies.len());
        let first =
            usize::try_from(position).map_or(usize::MAX, |position| position.saturating_mul(fours));
        if first < rotation.first_turns.len() {
            return &rotation.first_turns[first..][..fours];
        }
        let remainder = if (position as f64).abs() < rotation.reach {
            position % PERIOD as i64
        } else {
            0
        };
        let start = position - remainder;
        if self.start != Some(start) {
            self.start = Some(start);
            self.coarse.clear();
            self.coarse
                .extend(rotation.angles(start, rotation.rope.attention_factor));
            self.turns.resize(fours, Turn::default());
        }
        let fine = rotation.remainders[(remainder + PERIOD as i64) as usize]
            .get_or_init(|| rotation.angles(remainder, 1.0).collect());
        let parts = self.coarse.iter().zip(fine).zip(&rotation.frequencies);
        for (turn, ((&[x, x_cos, x_sin], &[y, y_cos, y_sin]), &frequencies)) in
            self.turns.iter_mut().zip(parts)
        {
            black_box(());
            for f in 0..4 {
                let cos = x_cos[f] * y_cos[f] - x_sin[f] * y_sin[f];
                let sin = x_sin[f] * y_cos[f] + x_cos[f] * y_sin[f];
                let missing = position as f64 * frequencies[f] - x[f] - y[f];
                (turn[0][f], turn[1][f]) = (cos - missing * sin, sin + missing * cos);
            }
        }
        &self.turns
    }
}

#[inline(always)]
fn turned([a, b]: [f64; 2], [cos, sin]: &Turn, f: usize, direction: f64) -> [f64; 2] {
    let (cos, sin) = (cos[f], direction * sin[f]);
    [a * cos - b * sin, a * sin + b * cos]
}

#[inline(always)]
fn turn_halves(row: &mut [f64], turns: &[Turn], direction: f64) {
    let (a, b) = row.split_at_mut(row.len() / 2);
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks_mut::<4>(), b.as_chunks_mut::<4>());
    for ((a, b), &turn) in a.iter_mut().zip(b).zip(turns) {
        black_box(());
        let (mut x, mut y) = (*a, *b);
        for f in 0..4 {
            [x[f], y[f]] = turned([x[f], y[f]], &turn, f, direction);
        }
        (*a, *b) = (x, y);
    }
    for (f, (x, y)) in a_rest.iter_mut().zip(b_rest).enumerate() {
        [*x, *y] = turned([*x, *y], &turns[a.len()], f, direction);
    }
}

#[inline(always)]
fn turn_neighbours(row: &mut [f64], turns: &[Turn], direction: f64) {
    let (fours, rest) = row.as_chunks_mut::<2>().0.as_chunks_mut::<4>();
    for (pairs, &turn) in fours.iter_mut().zip(turns) {
        black_box(());
        for (f, pair) in pairs.iter_mut().enumerate() {
            *pair = turned(*pair, &turn, f, direction);
        }
    }
    for (f, pair) in rest.iter_mut().enumerate() {
        *pair = turned(*pair, &turns[fours.len()], f, direction);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn rows_turn_by_the_plain_angle_with_or_without_the_table(
            pairs in 1..14_usize,
            half: bool,
            direction in prop_oneof![Just(1.0), Just(-1.0)],
            positions in prop::collection::vec(prop_oneof![-100..300_i64, -(1_i64 << 40)..1 << 40], 1..20),
        ) {
            let layout = if half { Layout::Half } else { Layout::Interleaved };
            let rope = Rope::new(2 * pairs, 1e4, layout).unwrap().with_attention_factor(1.5).unwrap();
            let rotations = [0, 200].map(|count| Rotation::new(rope.clone()).tabulated(count));
            let mut turners = rotations.each_ref().map(Rotation::turner);
            let row: Vec<f64> = (0..2 * pairs + 3).map(|c| (c as f64).cos()).collect();
            for position in positions {
                let mut want = row.clone();
                for (f, frequency) in rope.frequencies().iter().enumerate() {
                    let (a, b) = if half { (f, pairs + f) } else { (2 * f, 2 * f + 1) };
                    let (sin, cos) = (direction * position as f64 * frequency).sin_cos();
                    want[a] = 1.5 * (row[a] * cos - row[b] * sin);
                    want[b] = 1.5 * (row[a] * sin + row[b] * cos);
                }
                let [plain, tabulated] = turners.each_mut().map(|turner| {
                    let mut got = row.clone();
                    turner.turn(position, [&mut got[..]], direction);
                    got
                });
                prop_assert_eq!(&plain, &tabulated);
                prop_assert!(plain.iter().zip(&want).all(|(got, want)| (got - want).abs() < 2e-15));
            }
        }
    }
}

//! Turning rows, with one sine and cosine for each pair and each 64 positions.
//!
//! A position is a multiple of 64 plus a remainder, and the two angles add. Each is the exact product
//! `p · ω`, so far positions are as accurate as near ones.

use std::hint::black_box;
use std::sync::OnceLock;

use super::{Layout, Rope};

const PERIOD: usize = 64;
/// The table of the first positions stays in the second-level cache.
const TABLE_BYTES: usize = 256 << 10;

/// One number for each of four pairs: a vector, however short the row. Loops over these call
/// `black_box`, without which the compiler puts different fours across lanes, and gathers them.
type Four = [f64; 4];
/// Cosines and sines.
type Turn = [Four; 2];

/// A resolved [`Rope`] with its tables. Threads share it.
pub(crate) struct Rotation {
    pub rope: Rope,
    /// Padded with zeros.
    frequencies: Vec<Four>,
    /// From `−PERIOD` on. Each is filled when it is first used.
    remainders: [OnceLock<Vec<Turn>>; 2 * PERIOD],
    /// The turns of the first few positions, one after another.
    first_turns: Vec<Turn>,
}

impl Rotation {
    pub(crate) fn new(rope: Rope) -> Self {
        let mut frequencies = vec![[0.0; 4]; rope.frequencies.len().div_ceil(4)];
        frequencies.as_flattened_mut()[..rope.frequencies.len()].copy_from_slice(&rope.frequencies);
        Self {
            rope,
            frequencies,
            remainders: [const { OnceLock::new() }; 2 * PERIOD],
            first_turns: Vec::new(),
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

    fn turns_at(&self, position: i64, gain: f64) -> impl Iterator<Item = Turn> {
        let of_four = move |frequencies: &Four| {
            let both = frequencies.map(|frequency| sin_cos(position as f64, frequency));
            [
                both.map(|(_, cos)| gain * cos),
                both.map(|(sin, _)| gain * sin),
            ]
        };
        self.frequencies.iter().map(of_four)
    }
}

/// Of the exact product `position · frequency`: the rounded one, and then what rounding took from it.
pub(crate) fn sin_cos(position: f64, frequency: f64) -> (f64, f64) {
    let angle = position * frequency;
    let (sin, cos) = angle.sin_cos();
    let (rest_sin, rest_cos) = position.mul_add(frequency, -angle).sin_cos();
    (
        sin * rest_cos + cos * rest_sin,
        cos * rest_cos - sin * rest_sin,
    )
}

/// One thread's place in the sequence.
pub(crate) struct Turner<'a> {
    rotation: &'a Rotation,
    /// The position whose turns `coarse` holds.
    start: Option<i64>,
    coarse: Vec<Turn>,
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
        let remainder = position % PERIOD as i64;
        let start = position - remainder;
        if self.start != Some(start) {
            self.start = Some(start);
            self.coarse.clear();
            self.coarse
                .extend(rotation.turns_at(start, rotation.rope.attention_factor));
            self.turns.resize(fours, Turn::default());
        }
        let fine = rotation.remainders[(remainder + PERIOD as i64) as usize]
            .get_or_init(|| rotation.turns_at(remainder, 1.0).collect());
        let parts = self.coarse.iter().zip(fine);
        for (turn, (&[x_cos, x_sin], &[y_cos, y_sin])) in self.turns.iter_mut().zip(parts) {
            black_box(());
            for f in 0..4 {
                turn[0][f] = x_cos[f] * y_cos[f] - x_sin[f] * y_sin[f];
                turn[1][f] = x_sin[f] * y_cos[f] + x_cos[f] * y_sin[f];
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
        fn rows_turn_by_the_whole_angle_with_or_without_the_table(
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
                    let (sin, cos) = sin_cos(direction * position as f64, *frequency);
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

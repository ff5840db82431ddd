//! Rotating rows, with one sine and cosine for each pair and each 64 positions.
//!
//! A position is a multiple of 64 plus a remainder, and the two angles add. Each is the exact product
//! `p · ω`, so far positions are as accurate as near ones.

use std::hint::black_box;
use std::sync::OnceLock;

use rope_kernels::List;

use super::{Layout, Rope};

const PERIOD: usize = 64;
/// The table of the first positions stays in the second-level cache.
const TABLE_BYTES: usize = 256 << 10;

/// One number for each of four pairs: a vector, however short the row. Loops over these call
/// `black_box`, without which the compiler puts different fours across lanes, and gathers them.
type Four = [f64; 4];
/// Cosines and sines.
type Phasors = [Four; 2];

/// A resolved [`Rope`] with its tables. Threads share it.
pub(crate) struct Rotation {
    layout: Layout,
    pub rotary_dim: usize,
    pub attention_factor: f64,
    /// Padded with zeros.
    frequencies: List<Four>,
    /// From `−PERIOD` on. Each is filled when it is first used.
    remainders: [OnceLock<List<Phasors>>; 2 * PERIOD],
    /// The phasors of the first few positions, one after another.
    first_phasors: List<Phasors>,
}

impl Rotation {
    pub(crate) fn new(rope: &Rope) -> Self {
        let mut frequencies = List::filled([0.0; 4], rope.frequencies.len().div_ceil(4));
        frequencies.as_flattened_mut()[..rope.frequencies.len()].copy_from_slice(&rope.frequencies);
        Self {
            layout: rope.layout,
            rotary_dim: rope.rotary_dim(),
            attention_factor: rope.attention_factor,
            frequencies,
            remainders: [const { OnceLock::new() }; 2 * PERIOD],
            first_phasors: List::default(),
        }
    }

    /// Tabulates up to `count` positions from 0 on, for many heads to share. It changes no result.
    pub(crate) fn tabulated(self, count: usize) -> Self {
        let fitting = TABLE_BYTES / size_of::<Phasors>() / self.frequencies.len().max(1);
        let mut first_phasors = List::default();
        let mut rotator = self.rotator();
        for position in 0..count.min(fitting) {
            first_phasors.extend_from_slice(rotator.phasors(position as i64));
        }
        drop(rotator);
        Self {
            first_phasors,
            ..self
        }
    }

    pub(crate) fn rotator(&self) -> Rotator<'_> {
        Rotator {
            rotation: self,
            start: None,
            coarse: List::default(),
            phasors: List::default(),
        }
    }

    #[inline(always)]
    fn fine(&self, remainder: i64) -> &[Phasors] {
        self.remainders[(remainder + PERIOD as i64) as usize]
            .get_or_init(|| self.phasors_at(remainder, 1.0).collect())
    }

    fn phasors_at(&self, position: i64, gain: f64) -> impl Iterator<Item = Phasors> {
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
    let (rest_sin, rest_cos) = match position.mul_add(frequency, -angle) {
        // These are the nearest numbers to both.
        rest if rest.abs() < 1e-8 => (rest, 1.0),
        rest => rest.sin_cos(),
    };
    (
        sin * rest_cos + cos * rest_sin,
        cos * rest_cos - sin * rest_sin,
    )
}

/// One thread's place in the sequence.
pub(crate) struct Rotator<'a> {
    rotation: &'a Rotation,
    /// The position whose phasors `coarse` holds.
    start: Option<i64>,
    coarse: List<Phasors>,
    phasors: List<Phasors>,
}

impl Rotator<'_> {
    /// Rotates the `rows` to `position` if `direction` is 1. With −1 it applies the transpose.
    #[inline(always)]
    pub(crate) fn rotate<'r>(
        &mut self,
        position: i64,
        rows: impl IntoIterator<Item = &'r mut [f64]>,
        direction: f64,
    ) {
        let rotation = self.rotation;
        let phasors = self.phasors(position);
        for row in rows {
            let row = &mut row[..rotation.rotary_dim];
            match rotation.layout {
                Layout::Half => rotate_halves(row, phasors, direction),
                Layout::Interleaved => rotate_neighbours(row, phasors, direction),
            }
        }
    }

    /// The same for a `block` of rows of this `width`, one for each position from `first` on.
    #[inline(always)]
    pub(crate) fn rotate_run(
        &mut self,
        first: usize,
        block: &mut [f64],
        width: usize,
        direction: f64,
    ) {
        match self.rotation.rotary_dim {
            4 => self.rotate_narrow::<4>(first, block, width, direction),
            8 => self.rotate_narrow::<8>(first, block, width, direction),
            _ => {
                for (position, row) in (first as i64..).zip(block.chunks_exact_mut(width)) {
                    self.rotate(position, [row], direction);
                }
            }
        }
    }

    /// A rotary width `D` of at most 8 has one set of phasors, which stays in registers.
    #[inline(always)]
    fn rotate_narrow<const D: usize>(
        &mut self,
        first: usize,
        block: &mut [f64],
        width: usize,
        direction: f64,
    ) {
        let rotation = self.rotation;
        let mut rows = block.chunks_exact_mut(width);
        let mut position = first;
        while rows.len() > 0 {
            let remainders = position % PERIOD..PERIOD;
            self.move_to((position - remainders.start) as i64);
            position += remainders.len();
            let coarse = self.coarse[0];
            for (remainder, row) in remainders.zip(&mut rows) {
                let phasor = added(coarse, rotation.fine(remainder as i64)[0]);
                match rotation.layout {
                    Layout::Half => rotate_halves(&mut row[..D], &[phasor], direction),
                    Layout::Interleaved => rotate_neighbours(&mut row[..D], &[phasor], direction),
                }
            }
        }
    }

    #[inline(always)]
    fn move_to(&mut self, start: i64) {
        if self.start != Some(start) {
            self.start = Some(start);
            self.coarse.clear();
            let gain = self.rotation.attention_factor;
            self.coarse.extend(self.rotation.phasors_at(start, gain));
        }
    }

    #[inline(always)]
    fn phasors(&mut self, position: i64) -> &[Phasors] {
        let (rotation, fours) = (self.rotation, self.rotation.frequencies.len());
        let first =
            usize::try_from(position).map_or(usize::MAX, |position| position.saturating_mul(fours));
        if first < rotation.first_phasors.len() {
            return &rotation.first_phasors[first..][..fours];
        }
        let remainder = position % PERIOD as i64;
        self.move_to(position - remainder);
        self.phasors.resize(fours, Phasors::default());
        let parts = self.coarse.iter().zip(rotation.fine(remainder));
        for (phasor, (&coarse, &fine)) in self.phasors.iter_mut().zip(parts) {
            black_box(());
            *phasor = added(coarse, fine);
        }
        &self.phasors
    }
}

/// The phasors of the sum of two angles.
#[inline(always)]
fn added([x_cos, x_sin]: Phasors, [y_cos, y_sin]: Phasors) -> Phasors {
    let mut phasor = Phasors::default();
    for f in 0..4 {
        phasor[0][f] = x_cos[f] * y_cos[f] - x_sin[f] * y_sin[f];
        phasor[1][f] = x_sin[f] * y_cos[f] + x_cos[f] * y_sin[f];
    }
    phasor
}

#[inline(always)]
fn rotated([a, b]: [f64; 2], [cos, sin]: &Phasors, f: usize, direction: f64) -> [f64; 2] {
    let (cos, sin) = (cos[f], direction * sin[f]);
    [a * cos - b * sin, a * sin + b * cos]
}

#[inline(always)]
fn rotate_halves(row: &mut [f64], phasors: &[Phasors], direction: f64) {
    let (a, b) = row.split_at_mut(row.len() / 2);
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks_mut::<4>(), b.as_chunks_mut::<4>());
    for ((a, b), &phasor) in a.iter_mut().zip(b).zip(phasors) {
        black_box(());
        let (mut x, mut y) = (*a, *b);
        for f in 0..4 {
            [x[f], y[f]] = rotated([x[f], y[f]], &phasor, f, direction);
        }
        (*a, *b) = (x, y);
    }
    for (f, (x, y)) in a_rest.iter_mut().zip(b_rest).enumerate() {
        [*x, *y] = rotated([*x, *y], &phasors[a.len()], f, direction);
    }
}

#[inline(always)]
fn rotate_neighbours(row: &mut [f64], phasors: &[Phasors], direction: f64) {
    let (fours, rest) = row.as_chunks_mut::<2>().0.as_chunks_mut::<4>();
    for (pairs, &phasor) in fours.iter_mut().zip(phasors) {
        black_box(());
        for (f, pair) in pairs.iter_mut().enumerate() {
            *pair = rotated(*pair, &phasor, f, direction);
        }
    }
    for (f, pair) in rest.iter_mut().enumerate() {
        *pair = rotated(*pair, &phasors[fours.len()], f, direction);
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
        fn rows_rotate_by_the_whole_angle_with_or_without_the_table(
            pairs in 1..14_usize,
            half: bool,
            direction in prop_oneof![Just(1.0), Just(-1.0)],
            positions in prop::collection::vec(prop_oneof![-100..300_i64, -(1_i64 << 40)..1 << 40], 1..20),
        ) {
            let layout = if half { Layout::Half } else { Layout::Interleaved };
            let rope = Rope::new(2 * pairs, 1e4, layout).unwrap().with_attention_factor(1.5).unwrap();
            let rotations = [0, 200].map(|count| Rotation::new(&rope).tabulated(count));
            let mut rotators = rotations.each_ref().map(Rotation::rotator);
            let row: Vec<f64> = (0..2 * pairs + 3).map(|c| (c as f64).cos()).collect();
            for position in positions {
                let mut want = row.clone();
                for (f, frequency) in rope.frequencies().iter().enumerate() {
                    let (a, b) = if half { (f, pairs + f) } else { (2 * f, 2 * f + 1) };
                    let (sin, cos) = sin_cos(direction * position as f64, *frequency);
                    want[a] = 1.5 * (row[a] * cos - row[b] * sin);
                    want[b] = 1.5 * (row[a] * sin + row[b] * cos);
                }
                let [plain, tabulated] = rotators.each_mut().map(|rotator| {
                    let mut got = row.clone();
                    rotator.rotate(position, [&mut got[..]], direction);
                    got
                });
                prop_assert_eq!(&plain, &tabulated);
                if let Ok(first) = usize::try_from(position) {
                    let mut run = row.repeat(PERIOD + 2);
                    let mut singly = run.clone();
                    rotators[0].rotate_run(first, &mut run, row.len(), direction);
                    for (position, row) in (position..).zip(singly.chunks_exact_mut(row.len())) {
                        rotators[1].rotate(position, [row], direction);
                    }
                    prop_assert_eq!(run, singly);
                }
                prop_assert!(plain.iter().zip(&want).all(|(got, want)| (got - want).abs() < 2e-15));
            }
        }
    }
}

//! Monomials as the kernels want them, and the layout of a state.
//!
//! The monomials fall into a few *blocks*. Each is all products of a short run of rows of the
//! [`Table`], the *outer* ones, with a long run from its other half, the *inner* ones. So the kernels
//! are products of dense matrices, and no feature is ever formed.
//!
//! A state has one row for each monomial: block by block, and within a block by inner row.

use std::ops::Range;

use lowrank::Monomials;

use super::table::Table;
use crate::simd::Grid;
use crate::{Error, Real, require};

#[derive(Clone, Debug)]
pub(super) struct Block {
    pub outer: Range<usize>,
    pub inner: Range<usize>,
    /// Its rows of a state.
    pub rows: Range<usize>,
}

impl Block {
    /// Its part of a `state` with these `columns`, as one row for each inner row.
    #[inline(always)]
    pub(super) fn of<'s, T: Copy>(&self, state: &'s [T], columns: usize) -> Grid<'s, T> {
        let step = self.outer.len() * columns;
        Grid::new(
            &state[self.rows.start * columns..],
            [self.inner.len(), step],
            step,
        )
    }
}

#[derive(Clone, Debug)]
pub struct Basis {
    /// The columns of a state: the values, then a 1.
    pub(super) columns: usize,
    pub(super) table: Table,
    pub(super) blocks: Vec<Block>,
    /// Where each monomial in use stands in the graded order of all.
    pub(super) places: Vec<u32>,
    /// The way back, for those in use.
    pub(super) rows: Vec<u32>,
    /// The weights of all monomials, in graded order.
    pub(super) weights: Vec<f64>,
    /// One more than the highest degree.
    pub(super) degrees: usize,
    /// The degrees not in use. Above them lie `kept_degrees` more.
    pub(super) dropped: Range<usize>,
    pub(super) kept_degrees: usize,
}

/// The outer and inner rows for these degrees. The half with the lower degree is the outer one.
fn cover(table: &Table, degrees: Range<usize>) -> Vec<[Range<usize>; 2]> {
    let [low, high] = &table.halves;
    let split = degrees.end.div_ceil(2);
    let sides = [
        (low, 0..split, high, 0),
        (high, 0..degrees.end - split, low, split),
    ];
    let mut blocks = Vec::new();
    for (outer_half, outer_degrees, inner_half, least) in sides {
        for outer in outer_degrees {
            let mut inner = degrees.start.saturating_sub(outer).max(least)..degrees.end - outer;
            // The table leaves out the highest degree, which would be most of it.
            let is_past_table = outer == 0 && inner.end > table.degree() + 1;
            inner.end -= usize::from(is_past_table);
            blocks.push([outer_half.rows(outer..outer + 1), inner_half.rows(inner)]);
            if is_past_table {
                let raised = inner_half.raised(table.degree());
                blocks.extend(raised.map(|(channel, rows)| [channel..channel + 1, rows]));
            }
        }
    }
    blocks
}

impl Basis {
    /// The basis of `p(<q, k>)`, given the coefficients of `p`. It uses the degrees 0 and 1, and the
    /// highest `kept_degrees`.
    pub(super) fn new(
        monomials: &Monomials,
        [width, value_width]: [usize; 2],
        coefficients: &[f64],
        kept_degrees: usize,
    ) -> Result<Self, Error> {
        let degrees = coefficients.len();
        let table = Table::new(width, degrees.saturating_sub(2))
            .map_err(|error| Error::TooLarge(error.to_string()))?;
        let dropped = 2..degrees.saturating_sub(kept_degrees).max(2);
        let in_use = match dropped.is_empty() {
            true => [0..0, 0..degrees],
            false => [0..dropped.start, dropped.end..degrees],
        };
        let mut end = 0;
        let blocks = (in_use.into_iter().flat_map(|run| cover(&table, run)))
            .filter(|[outer, inner]| !outer.is_empty() && !inner.is_empty())
            .map(|[outer, inner]| {
                let rows = end..end + outer.len() * inner.len();
                end = rows.end;
                Block { outer, inner, rows }
            })
            .collect();
        let mut basis = Self {
            columns: value_width + 1,
            table,
            blocks,
            places: Vec::new(),
            rows: Vec::new(),
            weights: monomials.weights(coefficients),
            degrees,
            dropped,
            kept_degrees,
        };
        basis.places = basis.graded_places(monomials);
        basis.rows = vec![0; basis.weights.len()];
        for (row, &place) in basis.places.iter().enumerate() {
            basis.rows[place as usize] = row as u32;
        }
        Ok(basis)
    }

    /// Within its degree, the product of the channels `c₁ ≤ c₂ ≤ …` has the rank `Σ_k C(c_k + k − 1, k)`.
    fn graded_places(&self, monomials: &Monomials) -> Vec<u32> {
        let term = |k: usize, channel: usize| {
            (channel.checked_sub(1)).map_or(0, |lower| Monomials::count(lower, k) as usize)
        };
        let terms: Vec<Vec<usize>> = (1..=monomials.degree())
            .map(|k| (0..self.width()).map(|channel| term(k, channel)).collect())
            .collect();
        let mut factors = Vec::new();
        let place = |pair: [usize; 2]| {
            factors.clear();
            factors.extend(self.table.factors(pair));
            let rank = (factors.iter().rev().zip(&terms)).map(|(&channel, terms)| terms[channel]);
            let lower = factors.len().checked_sub(1);
            (lower.map_or(0, |degree| monomials.up_to(degree)) + rank.sum::<usize>()) as u32
        };
        self.pairs().map(place).collect()
    }

    /// The inner and the outer row of each monomial in use.
    fn pairs(&self) -> impl Iterator<Item = [usize; 2]> {
        self.blocks.iter().flat_map(|block| {
            (block.inner.clone())
                .flat_map(|inner| block.outer.clone().map(move |outer| [inner, outer]))
        })
    }

    pub(super) fn width(&self) -> usize {
        self.table.width
    }

    pub(super) fn state_len(&self) -> usize {
        self.places.len() * self.columns
    }

    pub(super) fn check_state(&self, state: &[f64]) -> Result<(), Error> {
        require(
            state.len() == self.state_len(),
            "a state has the wrong length",
        )
    }

    /// The row of `state` for the monomial at `place`.
    #[inline(always)]
    pub(super) fn row<'s>(&self, state: &'s [f64], place: u32) -> &'s [f64] {
        &state[self.rows[place as usize] as usize * self.columns..][..self.columns]
    }

    /// `diag(weights) · state`. The state belongs to `reader`, which uses all of these monomials.
    #[inline(always)]
    pub(super) fn weigh<T: Real>(&self, reader: &Self, state: &[f64], weighted: &mut [T]) {
        crate::with_width!(self.columns - 1, |value_width| {
            for (scaled, &place) in weighted.chunks_exact_mut(value_width + 1).zip(&self.places) {
                // Without this barrier the compiler puts rows across lanes, and gathers them.
                std::hint::black_box(());
                let weight = self.weights[place as usize];
                for (scaled, entry) in scaled
                    .iter_mut()
                    .zip(&reader.row(state, place)[..=value_width])
                {
                    *scaled = T::narrow(entry * weight);
                }
            }
        });
    }

    /// Multiplies the row of each monomial by `factor` to the power of its degree.
    pub(super) fn rescale(&self, state: &mut [f64], factor: f64) {
        let mut powers = vec![0.0; self.table.len()];
        (self.table).fill_one(&vec![factor; self.width()], &mut powers);
        for (row, [inner, outer]) in state.chunks_exact_mut(self.columns).zip(self.pairs()) {
            let power = powers[inner] * powers[outer];
            row.iter_mut().for_each(|entry| *entry *= power);
        }
    }

    /// Multiplies the columns of the values by `factor`.
    pub(super) fn rescale_values(&self, state: &mut [f64], factor: f64) {
        for row in state.chunks_exact_mut(self.columns) {
            (row[..self.columns - 1].iter_mut()).for_each(|entry| *entry *= factor);
        }
    }
}

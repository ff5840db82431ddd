//! Monomials as the kernels want them, and the layout of a state.
//!
//! Each monomial is the product of two rows of a small table, which holds the monomials up to half
//! the degree. So features cost one multiplication each, are never stored, and need no branch.
//!
//! A state has one row for each monomial. Its columns come in groups that fit the registers, and it
//! is stored group after group, each row-major. A weighted state is row-major as a whole.

use std::ops::Range;
use std::slice::ChunksExactMut;

use lowrank::Monomials;

use crate::simd::{Lanes, to_lanes};
use crate::{Error, Real, require};

/// Monomials are padded to a multiple of this, which every kernel's block divides.
const BLOCK: usize = 12;
pub(super) const WIDEST_GROUP: usize = 9;

#[derive(Clone, Debug)]
pub struct Basis {
    pub(super) width: usize,
    /// The columns of a state: the values, then a 1.
    pub(super) columns: usize,
    pub(super) padded_columns: usize,
    /// The halves of each row of the table.
    pub(super) table: Vec<[u32; 2]>,
    /// The halves of each monomial in use, padded.
    pub(super) halves: Vec<[u32; 2]>,
    /// Where each monomial in use stands in the graded order of all.
    pub(super) places: Vec<u32>,
    /// The weights of all monomials, in graded order.
    pub(super) weights: Vec<f64>,
    /// The degrees not in use. Above them lie `kept_degrees` more.
    pub(super) dropped: Range<usize>,
    pub(super) kept_degrees: usize,
}

/// Groups of 8 columns, and a last one of 3, 5, 7 or 9 that may reach past the end.
pub(super) fn groups(columns: usize) -> impl Iterator<Item = Range<usize>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let width = match columns.checked_sub(start)? {
            0 => return None,
            8 | 10.. => 8,
            rest => rest.max(3) | 1,
        };
        start += width;
        Some(start - width..start)
    })
}

/// Evaluates an expression in which the constant `W` is the width of a group.
macro_rules! with_group {
    ($group:expr, $width:ident => $body:expr) => {
        with_group!($group, $width => $body, 3, 5, 7, 8, 9)
    };
    ($group:expr, $width:ident => $body:expr, $($value:literal),*) => {
        match $group.len() {
            $($value => {
                const $width: usize = $value;
                $body
            })*
            _ => unreachable!("`groups` makes no other width"),
        }
    };
}
pub(super) use with_group;

impl Basis {
    /// The basis of `p(<q, k>)`, given the coefficients of `p`. It uses the degrees 0 and 1, and the
    /// highest `kept_degrees`. If that is all, the basis of a lower degree from the same `monomials`
    /// starts this one.
    pub(super) fn new(
        monomials: &Monomials,
        [width, value_width]: [usize; 2],
        coefficients: &[f64],
        kept_degrees: usize,
    ) -> Self {
        let mut table: Vec<[u32; 2]> = monomials
            .halves()
            .into_iter()
            .map(|pair| pair.map(|row| row as u32))
            .collect();
        let weights = monomials.weights(coefficients);
        let mut places: Vec<u32> = (0..weights.len() as u32).collect();
        // Past the table, the order within a degree is free. Neighbours use few rows of the table,
        // which stay in cache, but not the very same, so that their updates need not wait.
        for degree in monomials.degree().div_ceil(2) + 1..coefficients.len() {
            places[monomials.up_to(degree - 1)..monomials.up_to(degree)].sort_by_key(|&place| {
                let [low, high] = table[place as usize];
                (low / 6, high / 2, (low + high) % 2, low)
            });
        }
        let dropped = 2..coefficients.len().saturating_sub(kept_degrees).max(2);
        if !dropped.is_empty() {
            places.drain(monomials.up_to(1)..monomials.up_to(dropped.end - 1));
        }
        let mut halves: Vec<_> = places.iter().map(|&place| table[place as usize]).collect();
        halves.resize(places.len().next_multiple_of(BLOCK), [0, 0]);
        table.truncate(monomials.up_to((coefficients.len() / 2).max(1)));
        table.shrink_to_fit();
        let columns = value_width + 1;
        Self {
            width,
            columns,
            padded_columns: groups(columns).map(|group| group.len()).sum(),
            table,
            halves,
            places,
            weights,
            dropped,
            kept_degrees,
        }
    }

    pub(super) fn state_len(&self) -> usize {
        self.halves.len() * self.padded_columns
    }

    pub(super) fn check_state(&self, state: &[f64]) -> Result<(), Error> {
        require(
            state.len() == self.state_len(),
            "a state has the wrong length",
        )
    }

    /// Each group of columns with its part of `state`.
    pub(super) fn split<'s>(
        &self,
        mut state: &'s mut [f64],
    ) -> impl Iterator<Item = (Range<usize>, &'s mut [f64])> {
        groups(self.columns).map(move |group| {
            let (part, rest) =
                std::mem::take(&mut state).split_at_mut(group.len() * self.halves.len());
            state = rest;
            (group, part)
        })
    }

    /// `diag(weights) · state`. The state may belong to a basis of higher degree. Neither may drop one.
    #[inline(always)]
    pub(super) fn weigh<T: Real>(&self, state: &[f64], weighted: &mut [T]) {
        let monomials = state.len() / self.padded_columns;
        for group in groups(self.columns) {
            let rows = &state[group.start * monomials..];
            let scaled = weighted.chunks_exact_mut(self.padded_columns);
            with_group!(group, W => scale_rows::<T, W>(rows, self, scaled, group.start));
        }
    }

    /// Multiplies the row of each monomial by `factor` to the power of its degree.
    pub(super) fn rescale(&self, state: &mut [f64], factor: f64) {
        let mut powers = vec![1.0; self.halves.len()];
        for (row, &[low, high]) in self.halves.iter().enumerate() {
            powers[row] = if low == 0 && high > 0 {
                factor
            } else {
                powers[low as usize] * powers[high as usize]
            };
        }
        for (group, state) in self.split(state) {
            for (row, power) in state.chunks_exact_mut(group.len()).zip(&powers) {
                row.iter_mut().for_each(|entry| *entry *= power);
            }
        }
    }

    /// Multiplies the columns of the values by `factor`.
    pub(super) fn rescale_values(&self, state: &mut [f64], factor: f64) {
        for (group, state) in self.split(state) {
            let values = group.len().min(self.columns - 1 - group.start);
            for row in state.chunks_exact_mut(group.len()) {
                row[..values].iter_mut().for_each(|entry| *entry *= factor);
            }
        }
    }

    /// Fills the table for `points`, in rows of `vectors` vectors. Lanes past the last point hold
    /// the monomials of zero.
    #[inline(always)]
    pub(super) fn fill_table<'t, T: Real, S: Lanes<T>>(
        &self,
        simd: S,
        points: &[T],
        table: &'t mut [T],
        vectors: usize,
    ) -> &'t [S::Vector] {
        let stride = vectors * S::LANES;
        table[..stride].fill(T::one());
        to_lanes(
            simd,
            (points, self.width),
            (&mut table[stride..], stride),
            stride,
        );
        let table: &mut [S::Vector] =
            bytemuck::cast_slice_mut(&mut table[..self.table.len() * stride]);
        for row in self.width + 1..self.table.len() {
            let (earlier, rest) = table.split_at_mut(row * vectors);
            let [low, high] = self.table[row];
            let low = &earlier[low as usize * vectors..][..vectors];
            let high = &earlier[high as usize * vectors..][..vectors];
            for ((product, low), high) in rest.iter_mut().zip(low).zip(high) {
                *product = simd.mul(*low, *high);
            }
        }
        table
    }
}

#[inline(always)]
fn scale_rows<T: Real, const W: usize>(
    rows: &[f64],
    basis: &Basis,
    scaled: ChunksExactMut<'_, T>,
    column: usize,
) {
    let scales = basis
        .places
        .iter()
        .map(|&place| basis.weights[place as usize]);
    for ((row, scale), scaled) in rows.as_chunks::<W>().0.iter().zip(scales).zip(scaled) {
        // Without this barrier the compiler puts rows across lanes, and gathers them.
        std::hint::black_box(());
        for (scaled, entry) in scaled[column..][..W].iter_mut().zip(row) {
            *scaled = T::narrow(entry * scale);
        }
    }
}

//! The terms `diag(u) · T · diag(v)` of `p(x)`, for any weights.
//!
//! A logit is a sum of one variable `Q[i, c] · W_{i−j}[c, e] · K[j, e] / d` for each support entry.
//! A monomial in these is a power of `Q`, times a function of the lag, times a power of `K`.
//! Monomials with the same two powers merge into one term.

use std::collections::BTreeMap;

use expoly::ExpPolynomial;
use lowrank::Monomials;
use ndarray::ArrayView2;

use crate::Error;
use crate::certificate::product;
use crate::error::ensure;
use crate::paper::matrix::{column_maxima, from_lowrank, largest};
use crate::paper::weights::Table;
use crate::report::rounded;

pub(in crate::paper) const MAX_MONOMIALS: f64 = (1 << 18) as f64;

pub(super) struct Term {
    /// The channels whose product scales the rows, and those for the columns.
    pub powers: [Vec<usize>; 2],
    /// Each merged monomial: its coefficient, and the profiles whose product it is.
    monomials: Vec<(f64, Vec<usize>)>,
}

/// Channels and profiles are scaled to a largest entry of 1, so that their powers stay in range.
pub(super) struct Terms {
    pub list: Vec<Term>,
    channels: [Vec<Vec<f64>>; 2],
    profiles: Vec<Vec<f64>>,
}

fn normalized<'a>(entries: impl IntoIterator<Item = &'a f64> + Copy) -> Vec<f64> {
    let size = largest(entries);
    entries
        .into_iter()
        .map(|entry| if size > 0.0 { entry / size } else { 0.0 })
        .collect()
}

/// `out = gain · Π rows[index]`.
fn fill_product(out: &mut [f64], gain: f64, rows: &[Vec<f64>], indices: &[usize]) {
    // Short pieces stay in cache from factor to factor.
    for (piece, out) in out.chunks_mut(1024).enumerate() {
        out.fill(gain);
        for &index in indices {
            out.iter_mut()
                .zip(&rows[index][piece * 1024..])
                .for_each(|(out, factor)| *out *= factor);
        }
    }
}

impl Terms {
    pub(super) fn new(
        q: ArrayView2<'_, f64>,
        k: ArrayView2<'_, f64>,
        table: &Table,
        polynomial: &ExpPolynomial,
    ) -> Result<Self, Error> {
        let (entries, degree) = (&table.entries, polynomial.degree());
        let count = Monomials::count(entries.len(), degree);
        ensure!(
            count <= MAX_MONOMIALS,
            TooLarge,
            "degree {degree} on {} support entries has {} terms; the limit is 2^18",
            entries.len(),
            rounded(count)
        );
        let (q_max, k_max) = (column_maxima(q), column_maxima(k));
        let size = |entry: &crate::paper::weights::Entry<usize>| {
            product([
                q_max[entry.row],
                largest(&table.profiles[entry.profile]),
                k_max[entry.column],
            ])
            .get()
                / q.ncols() as f64
        };
        let sizes: Vec<f64> = entries.iter().map(size).collect();

        let monomials = Monomials::new(entries.len(), degree).map_err(from_lowrank)?;
        let mut merged: BTreeMap<[Vec<usize>; 2], Vec<_>> = BTreeMap::new();
        for (index, weight) in monomials
            .weights(polynomial.coefficients())
            .into_iter()
            .enumerate()
        {
            let mut powers = [
                monomials
                    .factors(index)
                    .map(|place| entries[place].row)
                    .collect::<Vec<_>>(),
                monomials
                    .factors(index)
                    .map(|place| entries[place].column)
                    .collect(),
            ];
            powers
                .iter_mut()
                .for_each(|channels| channels.sort_unstable());
            let coefficient = weight
                * monomials
                    .factors(index)
                    .map(|place| sizes[place])
                    .product::<f64>();
            merged.entry(powers).or_default().push((
                coefficient,
                monomials
                    .factors(index)
                    .map(|place| entries[place].profile)
                    .collect(),
            ));
        }
        let by_channel =
            |matrix: ArrayView2<'_, f64>| matrix.columns().into_iter().map(normalized).collect();
        Ok(Self {
            list: merged
                .into_iter()
                .map(|(powers, monomials)| Term { powers, monomials })
                .collect(),
            channels: [by_channel(q), by_channel(k)],
            profiles: table.profiles.iter().map(normalized).collect(),
        })
    }

    /// The terms in groups that have the same power on one side, and so share its transforms.
    pub(super) fn grouped(&self, side: usize) -> Vec<Vec<&Term>> {
        let mut groups: BTreeMap<&[usize], Vec<&Term>> = BTreeMap::new();
        self.list
            .iter()
            .for_each(|term| groups.entry(&term.powers[side]).or_default().push(term));
        groups.into_values().collect()
    }

    /// The term's `u` for side 0, or its `v` for side 1.
    pub(super) fn scaling(&self, term: &Term, side: usize, out: &mut [f64]) {
        fill_product(out, 1.0, &self.channels[side], &term.powers[side]);
    }

    /// `gain` times the diagonals of the term's `T`. `space` is as long as `out`.
    pub(super) fn diagonals(&self, term: &Term, gain: f64, out: &mut [f64], space: &mut [f64]) {
        for (index, (coefficient, profiles)) in term.monomials.iter().enumerate() {
            fill_product(
                if index == 0 { out } else { space },
                gain * coefficient,
                &self.profiles,
                profiles,
            );
            if index > 0 {
                out.iter_mut()
                    .zip(space.iter())
                    .for_each(|(out, addend)| *out += addend);
            }
        }
    }
}

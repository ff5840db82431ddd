//! One token at a time, as in decoding. Here columns lie across the lanes, and all is in `f64`.

use super::basis::Basis;
use super::expansion::Expansion;
use crate::memory::zeros;
use crate::{Error, InstructionSet, two_sum};

/// Works on states for the forward pass of an expansion that is not on spheres.
pub struct RecurrentKernel<'a> {
    basis: &'a Basis,
    instructions: InstructionSet,
    table: Vec<f64>,
    features: Vec<f64>,
}

impl<'a> RecurrentKernel<'a> {
    /// # Errors
    /// If the expansion is on spheres, or memory runs out.
    pub fn new(expansion: &'a Expansion, instructions: InstructionSet) -> Result<Self, Error> {
        crate::require(
            expansion.thinning.is_none(),
            "a single token cannot fold a state",
        )?;
        let basis = &expansion.polynomial;
        Ok(Self {
            basis,
            instructions,
            table: zeros(basis.table.len())?,
            features: zeros(basis.places.len())?,
        })
    }

    #[inline(always)]
    fn expand(&mut self, point: &[f64]) {
        self.basis.table.fill_one(point, &mut self.table);
        for block in &self.basis.blocks {
            let inner = &self.table[block.inner.clone()];
            let features = &mut self.features[block.rows.clone()];
            for (first, outer) in self.table[block.outer.clone()].iter().enumerate() {
                let column = features[first..].iter_mut().step_by(block.outer.len());
                column
                    .zip(inner)
                    .for_each(|(feature, inner)| *feature = outer * inner);
            }
        }
    }

    /// `totals = Σ_j p(<query, k_j>) [v_j, 1]` over the keys in `state`.
    pub fn read(&mut self, query: &[f64], state: &[f64], totals: &mut [f64]) {
        self.instructions.vectorize(
            #[inline(always)]
            || {
                self.expand(query);
                let Basis {
                    places,
                    weights,
                    columns,
                    ..
                } = self.basis;
                for (feature, &place) in self.features.iter_mut().zip(places) {
                    *feature *= weights[place as usize];
                }
                let mut column = 0;
                while column < *columns {
                    let totals = &mut totals[column..];
                    column += match columns - column {
                        9.. => self.sum_columns::<9>(state, column, totals),
                        4.. => self.sum_columns::<4>(state, column, totals),
                        _ => self.sum_columns::<1>(state, column, totals),
                    };
                }
            },
        );
    }

    /// The `W` columns from `first` on. Returns `W`.
    #[inline(always)]
    fn sum_columns<const W: usize>(
        &self,
        state: &[f64],
        first: usize,
        totals: &mut [f64],
    ) -> usize {
        let mut sums = [0.0; W];
        let rows = state.chunks_exact(self.basis.columns).zip(&self.features);
        // High degrees first: their terms are the small ones.
        for (row, feature) in rows.rev() {
            for (sum, entry) in sums.iter_mut().zip(&row[first..][..W]) {
                *sum += feature * entry;
            }
        }
        totals[..W].copy_from_slice(&sums);
        W
    }

    /// The `W` columns from `first` on, which `payload` begins with. Returns `W`.
    #[inline(always)]
    fn add_columns<const W: usize>(
        &self,
        payload: &[f64],
        first: usize,
        state: &mut [f64],
    ) -> usize {
        let payload: [f64; W] = std::array::from_fn(|c| payload[c]);
        for (row, &feature) in state
            .chunks_exact_mut(self.basis.columns)
            .zip(&self.features)
        {
            let row = &mut row[first..][..W];
            let sums: [f64; W] = std::array::from_fn(|c| row[c] + feature * payload[c]);
            row.copy_from_slice(&sums);
        }
        W
    }

    /// `state += φ(key) payloadᵀ`, for the two parts of a [`crate::RunningSum`].
    pub fn add(&mut self, key: &[f64], payload: &[f64], [total, remainder]: [&mut [f64]; 2]) {
        self.instructions.vectorize(
            #[inline(always)]
            || {
                self.expand(key);
                let mut column = 0;
                while column < payload.len() {
                    let payload = &payload[column..];
                    column += match payload.len() {
                        9.. => self.add_columns::<9>(payload, column, remainder),
                        4.. => self.add_columns::<4>(payload, column, remainder),
                        _ => self.add_columns::<1>(payload, column, remainder),
                    };
                }
                for (total, remainder) in total.iter_mut().zip(remainder) {
                    (*total, *remainder) = two_sum(*total, *remainder);
                }
            },
        );
    }
}

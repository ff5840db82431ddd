//! The exact method for any weights, in memory linear in `n`.
//!
//! For one query, the lags of consecutive keys are consecutive. So with keys, values and reversed
//! profiles stored by channel, every step is a loop along contiguous rows. A residual depends on its
//! own query alone, so each block of queries does its backward pass straight after its forward pass.

mod runs;

use std::f64::consts::LOG2_E;
use std::ops::Range;

use ndarray::{Array2, Array3, ArrayView2, Axis, s};
use rayon::prelude::*;
use rope_kernels::exp2_shifted;

use super::results::{Solution, contract_with_factors};
use super::weights::{Entry, Table};
use super::{Parameters, Problem};
use crate::memory::zeros;
use crate::{Error, InstructionSet, Progress};
use runs::{add_product, add_scaled, by_channel, dot, maximum, run, run_mut};

/// Queries that share a block of keys while it is in cache.
const BLOCK_QUERIES: usize = 32;
const BLOCK_KEYS: usize = 512;
static ONES: [f64; BLOCK_KEYS] = [1.0; BLOCK_KEYS];

pub(super) struct Exact<'a> {
    table: &'a Table,
    reversed: Vec<Vec<f64>>,
    q: ArrayView2<'a, f64>,
    keys: Array2<f64>,
    values: Array2<f64>,
    instructions: InstructionSet,
    progress: &'a Progress,
}

/// One query's running softmax.
#[derive(Clone)]
struct Row {
    shift: f64,
    denominator: f64,
    out: Vec<f64>,
}

/// One thread's sums, each with one row for a channel or a support entry.
struct Sums {
    values: Array2<f64>,
    keys: Array2<f64>,
    x1: Array2<f64>,
    /// `Σ γ_ij A1[i, a] A2[j, b] · profile[i − j]`, as `[profile, a, b]`.
    profiles: Array3<f64>,
    /// With the lags reversed.
    weights: Array2<f64>,
}

impl<'a> Exact<'a> {
    pub(super) fn new(
        table: &'a Table,
        [q, k, v]: [ArrayView2<'a, f64>; 3],
        progress: &'a Progress,
    ) -> Self {
        let reversed = table
            .profiles
            .iter()
            .map(|profile| profile.iter().rev().copied().collect())
            .collect();
        Self {
            table,
            reversed,
            q,
            keys: by_channel(k),
            values: by_channel(v),
            instructions: InstructionSet::default(),
            progress,
        }
    }

    /// Where the reversed profiles hold the lags from `query` to `keys`.
    #[inline(always)]
    fn lags(&self, query: usize, keys: &Range<usize>) -> Range<usize> {
        let first = self.table.shape.0 - 1 - query;
        first + keys.start..first + keys.end
    }

    fn key_blocks(&self) -> impl Iterator<Item = Range<usize>> {
        let n = self.table.shape.0;
        (0..n)
            .step_by(BLOCK_KEYS)
            .map(move |start| start..n.min(start + BLOCK_KEYS))
    }

    /// In base 2.
    #[inline(always)]
    fn logits(&self, query: usize, keys: &Range<usize>, logits: &mut [f64]) {
        logits.fill(0.0);
        for &Entry {
            row,
            column,
            profile,
        } in &self.table.entries
        {
            let gain = self.q[[query, row]] * (LOG2_E / self.table.shape.1 as f64);
            add_product(
                logits,
                gain,
                &self.reversed[profile][self.lags(query, keys)],
                run(&self.keys, column, keys),
            );
        }
    }

    fn forward_block(&self, queries: Range<usize>) -> Vec<Row> {
        let mut rows = vec![
            Row {
                shift: f64::MIN,
                denominator: 0.0,
                out: vec![0.0; self.values.nrows()]
            };
            queries.len()
        ];
        self.instructions.vectorize(
            #[inline(always)]
            || {
                let mut space = [0.0; BLOCK_KEYS];
                for keys in self.key_blocks() {
                    for (query, row) in queries.clone().zip(&mut rows) {
                        let weights = &mut space[..keys.len()];
                        self.logits(query, &keys, weights);
                        let shift = row.shift.max(maximum(weights));
                        let shrink = if shift == row.shift {
                            1.0
                        } else {
                            (row.shift - shift).exp2()
                        };
                        exp2_shifted(weights, shift, self.instructions);
                        row.denominator =
                            row.denominator * shrink + dot(weights, &ONES[..keys.len()]);
                        for (c, out) in row.out.iter_mut().enumerate() {
                            *out = *out * shrink + dot(weights, run(&self.values, c, &keys));
                        }
                        row.shift = shift;
                    }
                }
            },
        );
        rows.iter_mut()
            .for_each(|row| row.out.iter_mut().for_each(|out| *out /= row.denominator));
        rows
    }

    /// `s V`.
    pub(super) fn attend(&self) -> Result<Array2<f64>, Error> {
        let mut out = zeros("out", (self.q.nrows(), self.values.nrows()))?;
        let blocks: Vec<_> = out
            .axis_chunks_iter_mut(Axis(0), BLOCK_QUERIES)
            .zip((0..).step_by(BLOCK_QUERIES))
            .collect();
        blocks.into_par_iter().try_for_each(|(mut block, first)| {
            let rows = self.forward_block(first..first + block.nrows());
            block
                .indexed_iter_mut()
                .for_each(|((i, c), out)| *out = rows[i].out[c]);
            self.progress
                .advance(rows.len() as f64 / self.q.nrows() as f64)
        })?;
        Ok(out)
    }

    /// With `full`, the gradients of `X1` and `X2` come from `G`. Otherwise they come from those of `Q` and `K`.
    pub(super) fn solve(
        &self,
        problem: &Problem<'_>,
        parameters: &Parameters,
        full: bool,
    ) -> Result<Solution, Error> {
        let ((n, d), entries) = (self.table.shape, &self.table.entries);
        let (share, by_lag) = (
            n.div_ceil(rayon::current_num_threads())
                .next_multiple_of(BLOCK_QUERIES),
            !problem.weights.is_rotary(),
        );
        let second_inputs = full.then(|| by_channel(problem.a2));
        let mut residual = zeros("ℓ", (n, d))?;
        let parts: Vec<_> = residual
            .axis_chunks_iter_mut(Axis(0), share)
            .zip((0..).step_by(share))
            .collect();
        let parts = parts.into_par_iter().map(|(mut residual, start)| {
            let mut sums = Sums {
                values: zeros("grad_v", (d, n))?,
                keys: zeros("grad_k", (if full { 0 } else { d }, n))?,
                x1: zeros("grad_x1", (d, d))?,
                profiles: zeros("G", (if full { self.reversed.len() } else { 0 }, d, d))?,
                weights: zeros(
                    "grad_w",
                    (if by_lag { entries.len() } else { 0 }, 2 * n - 1),
                )?,
            };
            for (mut block, first) in residual
                .axis_chunks_iter_mut(Axis(0), BLOCK_QUERIES)
                .zip((start..).step_by(BLOCK_QUERIES))
            {
                let rows = self.forward_block(first..first + block.nrows());
                block
                    .indexed_iter_mut()
                    .for_each(|((i, c), ell)| *ell = rows[i].out[c] - problem.e[[first + i, c]]);
                self.backward_block(
                    first,
                    &rows,
                    block.view(),
                    problem.a1,
                    second_inputs.as_ref(),
                    &mut sums,
                );
                self.progress.advance(rows.len() as f64 / n as f64)?;
            }
            Ok(sums)
        });
        let add = |a: Sums, b: Sums| Sums {
            values: a.values + b.values,
            keys: a.keys + b.keys,
            x1: a.x1 + b.x1,
            profiles: a.profiles + b.profiles,
            weights: a.weights + b.weights,
        };
        let sums = parts
            .collect::<Result<Vec<_>, Error>>()?
            .into_iter()
            .reduce(add)
            .expect("there is at least one token");

        let full = full.then(|| {
            Array3::from_shape_fn((d, d, entries.len()), |(a, b, place)| {
                sums.profiles[[entries[place].profile, a, b]]
            })
        });
        let [x1, x2] = match &full {
            Some(full) => contract_with_factors(
                full,
                &problem.weights.support(d),
                [&parameters.x1, &parameters.x2],
            ),
            None => [sums.x1, problem.a2.t().dot(&sums.keys.t())],
        };
        let by_lag = by_lag.then(|| {
            sums.weights
                .slice(s![.., ..;-1])
                .t()
                .as_standard_layout()
                .into_owned()
        });
        Ok(Solution {
            residual,
            gradients: Parameters {
                x1,
                x2,
                y: problem.a3.t().dot(&sums.values.t()),
            },
            full,
            by_lag,
        })
    }

    fn backward_block(
        &self,
        first: usize,
        rows: &[Row],
        residual: ArrayView2<'_, f64>,
        a1: ArrayView2<'_, f64>,
        a2: Option<&Array2<f64>>,
        sums: &mut Sums,
    ) {
        let d = self.table.shape.1;
        // For each query: its row of grad_q, or with `a2` one row of Σ_j γ_ij profile[i − j] A2[j, ·] for each profile.
        let mut by_query = Array3::<f64>::zeros((sums.profiles.dim().0.max(1), rows.len(), d));
        self.instructions.vectorize(
            #[inline(always)]
            || {
                let mut space = [[0.0; BLOCK_KEYS]; 3];
                for keys in self.key_blocks() {
                    for (i, row) in rows.iter().enumerate() {
                        let [weights, gamma, turned] =
                            space.each_mut().map(|space| &mut space[..keys.len()]);
                        let (query, lags, inverse) = (
                            first + i,
                            self.lags(first + i, &keys),
                            row.denominator.recip(),
                        );
                        self.logits(query, &keys, weights);
                        exp2_shifted(weights, row.shift, self.instructions);
                        gamma.fill(-(0..d).map(|c| residual[[i, c]] * row.out[c]).sum::<f64>());
                        for c in 0..d {
                            add_scaled(gamma, residual[[i, c]], run(&self.values, c, &keys));
                            add_scaled(
                                run_mut(&mut sums.values, c, &keys),
                                residual[[i, c]] * inverse,
                                weights,
                            );
                        }
                        gamma
                            .iter_mut()
                            .zip(weights.iter())
                            .for_each(|(gamma, weight)| *gamma *= weight * (inverse / d as f64));

                        for (place, entry) in self
                            .table
                            .entries
                            .iter()
                            .enumerate()
                            .take(sums.weights.nrows())
                        {
                            add_product(
                                run_mut(&mut sums.weights, place, &lags),
                                self.q[[query, entry.row]],
                                gamma,
                                run(&self.keys, entry.column, &keys),
                            );
                        }
                        let turn = |profile: usize, turned: &mut [f64]| {
                            turned
                                .iter_mut()
                                .zip(gamma.iter())
                                .zip(&self.reversed[profile][lags.clone()])
                                .for_each(|((turned, gamma), weight)| *turned = gamma * weight);
                        };
                        if let Some(a2) = a2 {
                            for profile in 0..self.reversed.len() {
                                turn(profile, turned);
                                for b in 0..d {
                                    by_query[[profile, i, b]] += dot(turned, run(a2, b, &keys));
                                }
                            }
                        } else {
                            for &Entry {
                                row,
                                column,
                                profile,
                            } in &self.table.entries
                            {
                                turn(profile, turned);
                                by_query[[0, i, row]] +=
                                    dot(turned, run(&self.keys, column, &keys));
                                add_scaled(
                                    run_mut(&mut sums.keys, column, &keys),
                                    self.q[[query, row]],
                                    turned,
                                );
                            }
                        }
                    }
                }
            },
        );
        let a1 = a1.slice(s![first..first + rows.len(), ..]).reversed_axes();
        if a2.is_some() {
            sums.profiles
                .outer_iter_mut()
                .zip(by_query.outer_iter())
                .for_each(|(mut total, by_query)| total += &a1.dot(&by_query));
        } else {
            sums.x1 += &a1.dot(&by_query.index_axis(Axis(0), 0));
        }
    }
}

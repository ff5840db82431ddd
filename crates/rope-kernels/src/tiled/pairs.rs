//! All pairs of some packed queries and their keys, on one thread: panel by panel, tile by tile, run by run.
//!
//! This is the whole of the exact method, and the diagonal of the polynomial.

use std::ops::Range;

use super::backward::{Cotangents, Outputs};
use super::forward::Gathered;
use super::log_weights::TileLogWeights;
use super::runs::RunSums;
use super::tile::Tile;
use super::words::Words;
use crate::backend::Kernels;
use crate::blocking::{MAX_TILE_ROWS, RUN_KEYS, key_panel_rows, tile_rows};
use crate::job::{Backward, JobLogWeights, Panels, Scores, Span, Spans, Tokens, entries, runs};
use crate::scratch::Buffer;
use crate::{Error, Real};

/// One thread's working space.
#[derive(Default)]
pub(crate) struct Space<T> {
    pub tile: Buffer<T>,
    key_sums: Buffer<T>,
    runs: Buffer<T>,
    words: Buffer<T>,
}

/// Keys with their values, on demand.
pub(crate) trait KeyPanels<T> {
    fn panel(&mut self, rows: Range<usize>) -> Result<Tokens<'_, T>, Error>;
}

impl<T: Real> KeyPanels<T> for Panels<'_, T> {
    fn panel(&mut self, rows: Range<usize>) -> Result<Tokens<'_, T>, Error> {
        self.get(rows)
    }
}

pub(crate) struct Pairs<'a, T> {
    /// Those of keys and of values.
    pub widths: [usize; 2],
    pub log_weights: Option<JobLogWeights<'a>>,
    pub scores: &'a Scores<'a, T>,
    pub kernels: &'a dyn Kernels<T>,
    /// Those of the job, or narrower.
    pub spans: Spans<'a>,
    pub rows: Range<usize>,
    /// The queries of `rows`.
    pub queries: &'a [T],
    /// Is told of work done, in keys times tiles.
    pub advance: &'a dyn Fn(usize) -> Result<(), Error>,
}

impl<T: Real> Pairs<'_, T> {
    /// Fills `totals`, and `maxima` with each row's largest logit, or −∞. Without those, logits are
    /// taken to be bounded, and are not shifted.
    pub(crate) fn forward(
        &self,
        keys: &mut dyn KeyPanels<T>,
        totals: &mut [T],
        mut maxima: Option<&mut [T]>,
        space: &mut Space<T>,
    ) -> Result<(), Error> {
        let [_, value_width] = self.widths;
        let mut sums = RunSums::new(
            totals,
            value_width + 1,
            self.has_many_runs(),
            &mut space.runs,
        )?;
        if let Some(maxima) = &mut maxima {
            maxima.fill(T::neg_infinity());
        }
        let mut earlier = [T::zero(); MAX_TILE_ROWS];
        for panel in self.key_panels() {
            let keys = keys.panel(panel.clone())?;
            let words = self.words(keys, &panel, false, &mut space.words)?;
            self.each_tile(&panel, keys, words, |tile, rows, is_first| {
                let mut maxima = maxima
                    .as_deref_mut()
                    .map(|maxima| &mut maxima[rows.clone()]);
                if let Some(maxima) = maxima.as_ref().filter(|_| !is_first) {
                    earlier[..maxima.len()].copy_from_slice(maxima);
                }
                let gathered = Gathered {
                    totals: sums.run(&rows, is_first),
                    maxima: maxima.as_deref_mut(),
                };
                self.kernels.forward(tile, gathered, &mut space.tile)?;
                if !is_first {
                    sums.shrink(&rows, &earlier, maxima.unwrap_or_default());
                    sums.add_run(&rows);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Fills `query_sums`, and hands the terms of keys and values to their writers.
    pub(crate) fn backward(
        &self,
        keys: &mut dyn KeyPanels<T>,
        cotangents: Cotangents<'_, T>,
        query_sums: &mut [T],
        writers: &Backward<'_, T>,
        space: &mut Space<T>,
    ) -> Result<(), Error> {
        let [width, value_width] = self.widths;
        let mut query_sums =
            RunSums::new(query_sums, width, self.has_many_runs(), &mut space.runs)?;
        for panel in self.key_panels() {
            let log_weight_width = usize::from(self.log_weights.is_some());
            let mass_width = usize::from(writers.masses.is_some());
            let lengths =
                [width, value_width, log_weight_width, mass_width].map(|width| panel.len() * width);
            let [key_sums, value_sums, log_weight_sums, mass_sums] =
                space.key_sums.zeroed_pieces(lengths)?;
            let keys = keys.panel(panel.clone())?;
            let words = self.words(keys, &panel, true, &mut space.words)?;
            self.each_tile(&panel, keys, words, |tile, rows, is_first| {
                let outputs = Outputs {
                    queries: query_sums.run(&rows, is_first),
                    keys: key_sums,
                    values: value_sums,
                    log_weights: log_weight_sums,
                    masses: writers
                        .masses
                        .map(|masses| (masses.last_weight, &mut *mass_sums)),
                    bias: writers.bias_writer,
                };
                let cotangents = cotangents.slice(rows.clone(), value_width);
                (self.kernels).backward(tile, cotangents, outputs, &mut space.tile)?;
                if !is_first {
                    query_sums.add_run(&rows);
                }
                Ok(())
            })?;
            (writers.key_writer)(panel.clone(), key_sums);
            (writers.value_writer)(panel.clone(), value_sums);
            if let Some(masses) = writers.masses {
                (masses.writer)(panel.clone(), mass_sums);
            }
            if log_weight_width > 0 {
                (writers.log_weight_writer)(panel, log_weight_sums);
            }
        }
        Ok(())
    }

    fn words<'s>(
        &'s self,
        keys: Tokens<'_, T>,
        panel: &Range<usize>,
        is_backward: bool,
        space: &'s mut Buffer<T>,
    ) -> Result<Option<Words<'s, T>>, Error> {
        (self.scores.bf16)
            .map(|products| Words::new(products, keys, panel.start, is_backward, space))
            .transpose()
    }

    fn key_panels(&self) -> impl Iterator<Item = Range<usize>> {
        let size = key_panel_rows::<T>(self.widths.iter().sum());
        on_grid(self.spans.keys_of(&self.rows), size)
    }

    fn has_many_runs(&self) -> bool {
        let mut runs = self.key_panels().flat_map(|panel| on_grid(panel, RUN_KEYS));
        runs.nth(1).is_some()
    }

    /// Visits each tile with each run of `panel` that it sees. `visit` also gets the tile's place
    /// among `self.rows`, and whether this is the first of all its runs.
    fn each_tile(
        &self,
        panel: &Range<usize>,
        keys: Tokens<'_, T>,
        words: Option<Words<'_, T>>,
        mut visit: impl FnMut(&Tile<'_, T>, Range<usize>, bool) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut table = [Span::default(); MAX_TILE_ROWS];
        for rows in runs(self.rows.clone(), tile_rows::<T>()) {
            let seen = self.spans.within(panel.clone()).keys_of(&rows);
            if seen.is_empty() {
                continue;
            }
            let table = &mut table[..rows.len()];
            let log_weights =
                (self.log_weights).map(|all| TileLogWeights::new(all, rows.clone(), panel.start));
            for run in on_grid(seen.clone(), RUN_KEYS) {
                let is_first = self.spans.at(rows.start).start >= run.start;
                self.spans.within(run).fill(rows.start, panel.start, table);
                let tile = Tile {
                    queries: &self.queries[entries(&rows, self.rows.start, keys.width)],
                    spans: table,
                    keys,
                    words,
                    log_weights: log_weights.as_ref(),
                    scores: self.scores,
                    first_row: rows.start,
                    first_key: panel.start,
                };
                visit(&tile, entries(&rows, self.rows.start, 1), is_first)?;
            }
            (self.advance)(seen.len())?;
        }
        Ok(())
    }
}

/// Cuts `keys` at the multiples of `size`, so that a row's sum does not depend on the rows packed with it.
fn on_grid(keys: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    runs(keys.start / size * size..keys.end, size)
        .map(move |cell| cell.start.max(keys.start)..cell.end)
        .filter(|cell| !cell.is_empty())
}

//! All pairs of some packed queries and their keys, on one thread: panel by panel, tile by tile.
//!
//! This is the whole of the exact method, and the diagonal of the polynomial.

use std::ops::Range;

use super::backward::{Cotangents, Outputs};
use super::forward::Gathered;
use super::levels::TileLevels;
use super::tile::Tile;
use crate::backend::Kernels;
use crate::blocking::{MAX_TILE_ROWS, key_panel_rows, tile_rows};
use crate::job::{Backward, JobLevels, Panels, Scores, Span, Spans, Tokens, entries, runs};
use crate::simd::Buffer;
use crate::{Error, Real};

/// One thread's working space.
#[derive(Default)]
pub(crate) struct Space<T> {
    pub tile: Buffer<T>,
    key_sums: Buffer<T>,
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
    pub levels: Option<JobLevels<'a>>,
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
    /// Fills `totals`. Without `shifts`, logits are taken to be bounded.
    pub(crate) fn forward(
        &self,
        keys: &mut dyn KeyPanels<T>,
        totals: &mut [T],
        mut shifts: Option<&mut [T]>,
        space: &mut Space<T>,
    ) -> Result<(), Error> {
        let [_, value_width] = self.widths;
        let columns = value_width + 1;
        totals.fill(T::zero());
        if let Some(maxima) = &mut shifts {
            maxima.fill(T::neg_infinity());
        }
        for panel in self.key_panels() {
            self.each_tile(&panel, keys.panel(panel.clone())?, |tile, rows| {
                let gathered = Gathered {
                    fresh: self.spans.at(self.rows.start + rows.start).start >= panel.start,
                    totals: &mut totals[entries(&rows, 0, columns)],
                    maxima: shifts.as_deref_mut().map(|maxima| &mut maxima[rows]),
                };
                self.kernels.forward(tile, gathered, &mut space.tile)
            })?;
        }
        for shift in shifts.into_iter().flatten() {
            if !shift.is_finite() {
                *shift = T::zero();
            }
        }
        Ok(())
    }

    /// Fills `query_sums`, and hands the terms of keys and values to their sinks.
    pub(crate) fn backward(
        &self,
        keys: &mut dyn KeyPanels<T>,
        cotangents: Cotangents<'_, T>,
        query_sums: &mut [T],
        sinks: &Backward<'_, T>,
        space: &mut Space<T>,
    ) -> Result<(), Error> {
        let [width, value_width] = self.widths;
        query_sums.fill(T::zero());
        for panel in self.key_panels() {
            let level_width = usize::from(self.levels.is_some());
            let lengths = [width, value_width, level_width].map(|width| panel.len() * width);
            let [key_sums, value_sums, level_sums] = space.key_sums.zeroed_pieces(lengths)?;
            self.each_tile(&panel, keys.panel(panel.clone())?, |tile, rows| {
                let outputs = Outputs {
                    queries: &mut query_sums[entries(&rows, 0, width)],
                    keys: key_sums,
                    values: value_sums,
                    levels: level_sums,
                    bias: sinks.bias_sink,
                };
                let cotangents = cotangents.slice(rows, value_width);
                (self.kernels).backward(tile, cotangents, outputs, &mut space.tile)
            })?;
            (sinks.key_sink)(panel.clone(), key_sums);
            (sinks.value_sink)(panel.clone(), value_sums);
            if level_width > 0 {
                (sinks.level_sink)(panel, level_sums);
            }
        }
        Ok(())
    }

    /// The cuts lie on a fixed grid, so a row's sum does not depend on the rows packed with it.
    fn key_panels(&self) -> impl Iterator<Item = Range<usize>> {
        let size = key_panel_rows::<T>(self.widths.iter().sum());
        let keys = self.spans.keys_of(&self.rows);
        runs(keys.start / size * size..keys.end, size)
            .map(move |cell| cell.start.max(keys.start)..cell.end)
            .filter(|panel| !panel.is_empty())
    }

    /// Visits the tiles that see any key of `panel`, each with its place among `self.rows`.
    fn each_tile(
        &self,
        panel: &Range<usize>,
        keys: Tokens<'_, T>,
        mut visit: impl FnMut(&Tile<'_, T>, Range<usize>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let spans = self.spans.within(panel.clone());
        let mut table = [Span::default(); MAX_TILE_ROWS];
        for rows in runs(self.rows.clone(), tile_rows::<T>()) {
            let work = spans.keys_of(&rows).len();
            if work == 0 {
                continue;
            }
            let table = &mut table[..rows.len()];
            spans.fill(rows.start, panel.start, table);
            let levels = (self.levels).map(|all| TileLevels::new(all, rows.clone(), panel.start));
            let tile = Tile {
                queries: &self.queries[entries(&rows, self.rows.start, keys.width)],
                spans: table,
                keys,
                levels: levels.as_ref(),
                scores: self.scores,
                first_row: rows.start,
                first_key: panel.start,
            };
            visit(&tile, entries(&rows, self.rows.start, 1))?;
            (self.advance)(work)?;
        }
        Ok(())
    }
}

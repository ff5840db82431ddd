//! Exact attention: which thread takes which pairs.

pub(crate) mod backward;
mod bias;
pub(crate) mod cap;
mod dropout;

pub(crate) mod forward;
mod log_weights;
mod operand;
pub(crate) mod pairs;
mod runs;
mod scores;
mod softmax;
pub(crate) mod tile;
mod words;

use std::ops::Range;

use crate::blocking::{BLOCK_KEYS, query_panel_rows, tile_rows};
use crate::job::{Backward, Job, Panel, Panels, Side, Spans, TotalWriter, entries, runs};
use crate::scratch::Buffer;
use crate::simd::whole_shift;
use crate::{Context, Error, List, Real};
use backward::Cotangents;
use pairs::{Pairs, Space};

/// What a tile costs besides its pairs, in keys.
const TILE_OVERHEAD: usize = 32;

type Finish<'a, T> = &'a (dyn Fn(Range<usize>, &mut [T], &mut [T]) + Sync);

/// The work of each tile of `rows`, in keys.
fn tile_work<T>(spans: Spans<'_>, rows: Range<usize>) -> impl Iterator<Item = usize> {
    runs(rows, tile_rows::<T>()).map(move |tile| spans.keys_of(&tile).len())
}

impl<T: Real> Job<'_, T> {
    /// Softmax attention by tiles. A row's shift is the whole number nearest to its largest logit.
    ///
    /// # Errors
    /// If memory runs out, or the monitor cancels.
    pub fn exact_forward(
        &self,
        writer: TotalWriter<'_, T>,
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let with_shifts = |rows, totals: &mut [T], maxima: &mut [T]| {
            maxima
                .iter_mut()
                .for_each(|maximum| *maximum = whole_shift(*maximum));
            writer(rows, totals, maxima);
        };
        self.gather(&with_shifts, context)
    }

    /// The same, but each row's shift is its largest logit itself.
    pub(crate) fn exact_forward_below_maxima(
        &self,
        writer: TotalWriter<'_, T>,
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let rescaled = |rows, totals: &mut [T], maxima: &mut [T]| {
            for (row, &maximum) in totals
                .chunks_exact_mut(self.value_width() + 1)
                .zip(&*maxima)
            {
                let mut largest = [maximum];
                crate::exp2_shifted(&mut largest, whole_shift(maximum), context.instructions);
                row.iter_mut()
                    .for_each(|total| *total = *total / largest[0]);
            }
            writer(rows, totals, maxima);
        };
        self.gather(&rescaled, context)
    }

    /// Hands `finish` rows with their totals and their largest logits, or 0 for a row without keys.
    /// Each thread takes a stretch of the queries.
    fn gather(&self, finish: Finish<'_, T>, context: &Context<'_>) -> Result<(), Error> {
        let kernels = T::kernels(context.instructions);
        let work = tile_work::<T>(self.spans, self.query_rows.clone()).sum();
        context.start(work)?;
        let stretches = self.equal_query_ranges(context.parts(), work);
        context.executor.try_each(stretches.into_iter(), |stretch| {
            let mut queries = Panel::new(self.queries);
            let mut keys = Panels::new(self.keys);
            let mut space = Space::default();
            let mut sums = Buffer::default();
            for rows in runs(stretch, self.panel_rows()) {
                let [totals, maxima] =
                    sums.pieces([rows.len() * (self.value_width() + 1), rows.len()])?;
                let pairs = Pairs {
                    widths: self.widths(),
                    log_weights: self.log_weights,
                    scores: &self.scores,
                    kernels: &*kernels,
                    spans: self.spans,
                    rows: rows.clone(),
                    queries: queries.get(rows.clone())?,
                    advance: &|done| context.advance(done, work),
                };
                pairs.forward(&mut keys, totals, Some(maxima), &mut space)?;
                for maximum in maxima.iter_mut().filter(|maximum| !maximum.is_finite()) {
                    *maximum = T::zero();
                }
                finish(rows, totals, maxima);
            }
            Ok(())
        })
    }

    /// The gradients, with the probabilities recomputed. For one panel of queries after another,
    /// each thread takes a range of the keys. So all sums are taken in a fixed order.
    ///
    /// # Errors
    /// If memory runs out, or the monitor cancels.
    pub fn exact_backward(
        &self,
        pass: &Backward<'_, T>,
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let kernels = T::kernels(context.instructions);
        let work = tile_work::<T>(self.spans, self.query_rows.clone()).sum();
        context.start(work)?;
        let threads = context.parts();
        let width = self.width();
        let mut query_panels = Panels::new(Side {
            points: self.queries,
            payload: pass.cotangents,
        });
        let mut shift_panel = Panel::new(pass.shifts);
        let mut factor_panel = pass.factors.map(Panel::new);
        let mut owners = List::default();
        for panel in runs(self.query_rows.clone(), self.panel_rows()) {
            let queries = query_panels.get_shared(panel.clone(), Some(context))?;
            let cotangents = Cotangents {
                rows: queries.payload,
                shifts: shift_panel.get(panel.clone())?,
                factors: (factor_panel.as_mut().map(|all| all.get(panel.clone()))).transpose()?,
            };
            let ranges = self.equal_key_ranges(&panel, threads);
            let alone = ranges.len() == 1;
            let count = owners.len().max(ranges.len());
            owners.resize_with(count, || Owner::new(self));
            let shares = owners.iter_mut().zip(ranges);
            let terms = context.executor.try_map(shares, |(owner, keys)| {
                let rows = if alone {
                    panel.clone()
                } else {
                    self.tiles_that_see(&panel, &keys)
                };
                let place = entries(&rows, panel.start, 1);
                let [sums] = owner.query_sums.pieces([rows.len() * width])?;
                let pairs = Pairs {
                    widths: self.widths(),
                    log_weights: self.log_weights,
                    scores: &self.scores,
                    kernels: &*kernels,
                    spans: self.spans.within(keys),
                    rows: rows.clone(),
                    queries: queries.slice(place.clone()).points,
                    advance: &|done| context.advance(done, work),
                };
                let cotangents = cotangents.slice(place, self.value_width());
                pairs.backward(&mut owner.keys, cotangents, sums, pass, &mut owner.space)?;
                Ok(Term { rows, sums })
            })?;
            if alone {
                (pass.query_writer)(panel, terms[0].sums);
                continue;
            }
            context
                .executor
                .try_each(runs(panel, tile_rows::<T>()), |tile| {
                    let mut total = Buffer::default();
                    let [total] = total.zeroed_pieces([tile.len() * width])?;
                    for term in terms.iter().filter(|term| term.rows.contains(&tile.start)) {
                        let sums = &term.sums[entries(&tile, term.rows.start, width)];
                        (total.iter_mut().zip(sums)).for_each(|(total, sum)| *total += *sum);
                    }
                    (pass.query_writer)(tile, total);
                    Ok(())
                })?;
        }
        Ok(())
    }

    fn panel_rows(&self) -> usize {
        query_panel_rows::<T>(self.width() + self.value_width())
    }

    /// Consecutive runs of whole tiles, with about equal shares of the `work`.
    fn equal_query_ranges(&self, parts: usize, work: usize) -> List<Range<usize>> {
        let tiles = runs(self.query_rows.clone(), tile_rows::<T>());
        let share = (work + tiles.len() * TILE_OVERHEAD).div_ceil(parts);
        let mut ranges: List<Range<usize>> = List::default();
        let mut done = 0;
        for tile in tiles {
            let cost = self.spans.keys_of(&tile).len() + TILE_OVERHEAD;
            let belongs = done + cost / 2 < ranges.len() * share;
            match ranges.last_mut() {
                Some(range) if belongs => range.end = tile.end,
                _ => ranges.push(tile),
            }
            done += cost;
        }
        ranges
    }

    /// Consecutive ranges of keys with equal shares of the work of `rows`, found by bisection.
    fn equal_key_ranges(&self, rows: &Range<usize>, parts: usize) -> List<Range<usize>> {
        let keys = self.spans.keys_of(rows);
        let parts = parts.min(keys.len() / BLOCK_KEYS).max(1);
        let work_below =
            |end: usize| -> usize { tile_work::<T>(self.spans.within(0..end), rows.clone()).sum() };
        let share = work_below(keys.end) / parts;
        let mut ends = List::filled(keys.start, 1);
        for part in 1..parts {
            let mut unknown = ends[part - 1]..keys.end;
            while !unknown.is_empty() {
                let middle = unknown.start.midpoint(unknown.end);
                if work_below(middle) < share * part {
                    unknown.start = middle + 1;
                } else {
                    unknown.end = middle;
                }
            }
            ends.push(unknown.start);
        }
        ends.push(keys.end);
        ends.windows(2).map(|pair| pair[0]..pair[1]).collect()
    }

    /// The whole tiles of `panel` that hold every row that sees any of `keys`.
    fn tiles_that_see(&self, panel: &Range<usize>, keys: &Range<usize>) -> Range<usize> {
        let tile = tile_rows::<T>();
        let first = self.spans.first_not(panel, |span| span.end <= keys.start);
        let end = self.spans.first_not(panel, |span| span.start < keys.end);
        let whole = (end.max(first) - panel.start).next_multiple_of(tile);
        first - (first - panel.start) % tile..panel.end.min(panel.start + whole)
    }
}

/// What one thread keeps from panel to panel.
struct Owner<'a, T> {
    keys: Panels<'a, T>,
    space: Space<T>,
    query_sums: Buffer<T>,
}

impl<'a, T: Real> Owner<'a, T> {
    fn new(job: &Job<'a, T>) -> Self {
        Self {
            keys: Panels::new(job.keys),
            space: Space::default(),
            query_sums: Buffer::default(),
        }
    }
}

/// One owner's part of the sums of some queries.
struct Term<'a, T> {
    rows: Range<usize>,
    sums: &'a [T],
}

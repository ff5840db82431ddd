//! Rows on demand, and the panels that hold them while a kernel works.

use std::ops::Range;

use rayon::prelude::*;

use super::{entries, runs};
use crate::memory::zeros;
use crate::{Error, Real};

/// A row-major matrix that need not exist as a whole.
pub trait Source<T>: Sync {
    /// The entries of a row.
    fn width(&self) -> usize;
    /// Overwrites `panel` with these rows. A row has the same bits however it is asked for.
    fn fill(&self, rows: Range<usize>, panel: &mut [T]);
    /// All rows, if they lie in memory as they are wanted.
    fn lend(&self) -> Option<&[T]> {
        None
    }
}

/// A matrix that does exist.
#[derive(Clone, Copy, Debug)]
pub struct Slice<'a, T> {
    /// Row after row.
    pub entries: &'a [T],
    /// The entries of a row.
    pub width: usize,
}

impl<T: Real> Source<T> for Slice<'_, T> {
    fn width(&self) -> usize {
        self.width
    }

    fn fill(&self, rows: Range<usize>, panel: &mut [T]) {
        panel.copy_from_slice(&self.entries[entries(&rows, 0, self.width)]);
    }

    fn lend(&self) -> Option<&[T]> {
        Some(self.entries)
    }
}

/// Keys with their values, or queries with their cotangents.
#[derive(Clone, Copy)]
pub struct Side<'a, T> {
    /// Keys or queries.
    pub points: &'a dyn Source<T>,
    /// What each of them carries.
    pub payload: &'a dyn Source<T>,
}

/// The rows of a source that were last asked for. Asking for a part of them again is free.
pub(crate) struct Panel<'a, T> {
    source: &'a dyn Source<T>,
    rows: Range<usize>,
    entries: Vec<T>,
}

impl<'a, T: Real> Panel<'a, T> {
    pub(crate) fn new(source: &'a dyn Source<T>) -> Self {
        Self {
            source,
            rows: 0..0,
            entries: Vec::new(),
        }
    }

    pub(crate) fn get(&mut self, rows: Range<usize>) -> Result<&[T], Error> {
        self.get_on(1, rows)
    }

    /// Shares the packing among `threads`.
    pub(crate) fn get_on(&mut self, threads: usize, rows: Range<usize>) -> Result<&[T], Error> {
        let source = self.source;
        let width = source.width();
        if let Some(all) = source.lend() {
            return Ok(&all[entries(&rows, 0, width)]);
        }
        if rows.is_empty() {
            return Ok(&[]);
        }
        if rows.start < self.rows.start || rows.end > self.rows.end {
            if self.entries.len() < rows.len() * width {
                self.entries = Vec::new();
                self.entries = zeros(rows.len() * width)?;
            }
            let panel = &mut self.entries[..rows.len() * width];
            if threads == 1 {
                source.fill(rows.clone(), panel);
            } else {
                let share = rows.len().div_ceil(threads);
                let parts: Vec<_> = runs(rows.clone(), share).collect();
                (panel.par_chunks_mut(share * width).zip(parts))
                    .for_each(|(panel, rows)| source.fill(rows, panel));
            }
            self.rows = rows.clone();
        }
        Ok(&self.entries[entries(&rows, self.rows.start, width)])
    }
}

/// The two panels of a [`Side`].
pub(crate) struct Panels<'a, T> {
    points: Panel<'a, T>,
    payload: Panel<'a, T>,
}

impl<'a, T: Real> Panels<'a, T> {
    pub(crate) fn new(side: Side<'a, T>) -> Self {
        Self {
            points: Panel::new(side.points),
            payload: Panel::new(side.payload),
        }
    }

    pub(crate) fn get(&mut self, rows: Range<usize>) -> Result<Tokens<'_, T>, Error> {
        self.get_on(1, rows)
    }

    pub(crate) fn get_on(
        &mut self,
        threads: usize,
        rows: Range<usize>,
    ) -> Result<Tokens<'_, T>, Error> {
        Ok(Tokens {
            width: self.points.source.width(),
            payload_width: self.payload.source.width(),
            points: self.points.get_on(threads, rows.clone())?,
            payload: self.payload.get_on(threads, rows)?,
        })
    }
}

/// Packed rows of a [`Side`].
#[derive(Clone, Copy)]
pub struct Tokens<'a, T> {
    pub(crate) points: &'a [T],
    pub(crate) width: usize,
    pub(crate) payload: &'a [T],
    pub(crate) payload_width: usize,
}

impl<T: Real> Tokens<'_, T> {
    pub(crate) fn len(&self) -> usize {
        self.points.len() / self.width
    }

    pub(crate) fn slice(self, rows: Range<usize>) -> Self {
        Self {
            points: &self.points[entries(&rows, 0, self.width)],
            payload: &self.payload[entries(&rows, 0, self.payload_width)],
            ..self
        }
    }

    pub(crate) fn chunks(self, size: usize) -> impl Iterator<Item = Self> {
        runs(0..self.len(), size).map(move |rows| self.slice(rows))
    }
}

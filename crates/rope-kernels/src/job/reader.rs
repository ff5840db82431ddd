//! Rows on demand, and the panels that hold them while a kernel works.

use std::ops::Range;

use super::{entries, runs};
use crate::{Buffer, Context, Error, Real};

/// Fewer rows are packed before another thread would wake.
const LEAST_SHARE: usize = 64;

/// A row-major matrix that need not exist as a whole.
pub trait RowReader<T>: Sync {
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

impl<T: Real> RowReader<T> for Slice<'_, T> {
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
    pub points: &'a dyn RowReader<T>,
    /// What each of them carries.
    pub payload: &'a dyn RowReader<T>,
}

/// The rows of a reader that were last asked for. Asking for a part of them again is free.
pub(crate) struct Panel<'a, T> {
    reader: &'a dyn RowReader<T>,
    rows: Range<usize>,
    entries: Buffer<T>,
}

impl<'a, T: Real> Panel<'a, T> {
    pub(crate) fn new(reader: &'a dyn RowReader<T>) -> Self {
        Self {
            reader,
            rows: 0..0,
            entries: Buffer::default(),
        }
    }

    pub(crate) fn get(&mut self, rows: Range<usize>) -> Result<&[T], Error> {
        self.get_shared(rows, None)
    }

    /// Shares the packing among the threads of a `context`.
    fn get_shared(
        &mut self,
        rows: Range<usize>,
        context: Option<&Context<'_>>,
    ) -> Result<&[T], Error> {
        let reader = self.reader;
        let width = reader.width();
        if let Some(all) = reader.lend() {
            return Ok(&all[entries(&rows, 0, width)]);
        }
        if rows.is_empty() {
            return Ok(&[]);
        }
        if rows.start < self.rows.start || rows.end > self.rows.end {
            let length = rows.len() * width;
            let panel = &mut self.entries.at_least(length)?[..length];
            match context {
                None => reader.fill(rows.clone(), panel),
                Some(context) => {
                    let share = rows.len().div_ceil(context.parts()).max(LEAST_SHARE);
                    let parts = panel
                        .chunks_mut(share * width)
                        .zip(runs(rows.clone(), share));
                    (context.executor).each(parts, |(panel, rows)| reader.fill(rows, panel));
                }
            }
            self.rows = rows.clone();
        }
        let place = entries(&rows, self.rows.start, width);
        Ok(&self.entries.at_least(place.end)?[place])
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
        self.get_shared(rows, None)
    }

    pub(crate) fn get_shared(
        &mut self,
        rows: Range<usize>,
        context: Option<&Context<'_>>,
    ) -> Result<Tokens<'_, T>, Error> {
        Ok(Tokens {
            width: self.points.reader.width(),
            payload_width: self.payload.reader.width(),
            points: self.points.get_shared(rows.clone(), context)?,
            payload: self.payload.get_shared(rows, context)?,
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

//! Matrices whose extent is checked once.
//!
//! A slice checks each offset against its length, which costs an inner loop several instructions for
//! each row. A grid checks the row and the column, and the compiler sees from the loops that those hold.
#![allow(unsafe_code)]

use std::ops::Range;

/// Rows of equal length that lie `stride` apart.
#[derive(Clone, Copy)]
pub(crate) struct Grid<'a, T> {
    /// Holds every entry, unless there is none.
    entries: &'a [T],
    shape: [usize; 2],
    stride: usize,
}

impl<'a, T: Copy> Grid<'a, T> {
    /// Panics unless `entries` holds that many whole strides.
    #[inline(always)]
    pub(crate) fn new(
        entries: &'a [T],
        shape @ [rows, columns]: [usize; 2],
        stride: usize,
    ) -> Self {
        assert!(
            columns <= stride
                && rows
                    .checked_mul(stride)
                    .is_some_and(|end| end <= entries.len())
        );
        Self {
            entries,
            shape,
            stride,
        }
    }

    #[inline(always)]
    pub(crate) fn shape(self) -> [usize; 2] {
        self.shape
    }

    /// Panics unless both runs lie within the grid, and have an entry.
    #[inline(always)]
    pub(crate) fn part(self, rows: Range<usize>, columns: Range<usize>) -> Self {
        assert!(rows.start < rows.end && rows.end <= self.shape[0]);
        assert!(columns.start < columns.end && columns.end <= self.shape[1]);
        Self {
            // SAFETY: that is the offset of an entry.
            entries: unsafe {
                (self.entries).get_unchecked(rows.start * self.stride + columns.start..)
            },
            shape: [rows.end - rows.start, columns.end - columns.start],
            stride: self.stride,
        }
    }

    #[inline(always)]
    pub(crate) fn at(self, row: usize, column: usize) -> T {
        assert!(row < self.shape[0] && column < self.shape[1]);
        // SAFETY: as above.
        unsafe { *self.entries.get_unchecked(row * self.stride + column) }
    }
}

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use super::Grid;

    #[test]
    fn it_reaches_its_entries_and_no_others() {
        let entries: Vec<usize> = (0..15).collect();
        let grid = Grid::new(&entries, [3, 4], 5);
        let part = grid.part(1..3, 2..4);
        assert_eq!([part.at(0, 0), part.at(1, 1)], [7, 13]);
        assert!(catch_unwind(|| part.at(2, 0)).is_err());
        assert!(catch_unwind(|| part.at(0, 2)).is_err());
        assert!(catch_unwind(|| grid.part(2..4, 0..1)).is_err());
        assert!(catch_unwind(|| grid.part(0..1, 4..5)).is_err());
        assert!(catch_unwind(|| Grid::new(&entries, [4, 4], 5)).is_err());
        assert!(catch_unwind(|| Grid::new(&entries, [3, 6], 5)).is_err());
    }
}

//! Reusable scratch, cut into pieces that start on cache lines.

use bytemuck::Pod;

use crate::Error;
use crate::memory::zeros;

const CACHE_LINE: usize = 64;

#[derive(Debug, Default)]
pub struct Buffer<T>(Vec<T>);

impl<T: Pod> Buffer<T> {
    /// Disjoint slices of these lengths. They hold whatever was there before.
    pub(crate) fn pieces<const N: usize>(
        &mut self,
        lengths: [usize; N],
    ) -> Result<[&mut [T]; N], Error> {
        let line = CACHE_LINE / size_of::<T>();
        let total = line
            + lengths
                .iter()
                .map(|length| length.next_multiple_of(line))
                .sum::<usize>();
        if self.0.len() < total {
            self.0 = Vec::new();
            self.0 = zeros(total)?;
        }
        let skip = self.0.as_ptr().align_offset(CACHE_LINE).min(line);
        let mut rest = &mut self.0[skip..];
        Ok(lengths.map(|length| {
            let (piece, after) =
                std::mem::take(&mut rest).split_at_mut(length.next_multiple_of(line));
            rest = after;
            &mut piece[..length]
        }))
    }

    pub(crate) fn zeroed_pieces<const N: usize>(
        &mut self,
        lengths: [usize; N],
    ) -> Result<[&mut [T]; N], Error> {
        let mut pieces = self.pieces(lengths)?;
        (pieces.iter_mut()).for_each(|piece| bytemuck::fill_zeroes(piece));
        Ok(pieces)
    }
}

//! Allocations that fail with an error, where ordinary ones abort.

use bytemuck::Pod;

use crate::Error;

pub(crate) fn exhausted<T>(length: usize) -> Error {
    let megabytes = length as f64 * size_of::<T>() as f64 / 1e6;
    Error::TooLarge(format!(
        "there is not enough memory for {megabytes:.1} MB of working space"
    ))
}

pub(crate) fn zeros<T: Pod>(length: usize) -> Result<Vec<T>, Error> {
    bytemuck::try_zeroed_vec(length).map_err(|()| exhausted::<T>(length))
}

/// An empty vector that can grow to `length` without allocating.
pub(crate) fn with_room<T>(length: usize) -> Result<Vec<T>, Error> {
    let mut entries = Vec::new();
    (entries.try_reserve_exact(length)).map_err(|_| exhausted::<T>(length))?;
    Ok(entries)
}

pub(crate) fn copy<T: Clone>(entries: &[T]) -> Result<Vec<T>, Error> {
    let mut copy = with_room(entries.len())?;
    copy.extend_from_slice(entries);
    Ok(copy)
}

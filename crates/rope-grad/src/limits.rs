//! Stated limits, and the checks that run before anything is allocated.

use ndarray::{Array, ArrayView, Dimension, IntoDimension};
use rayon::prelude::*;

use crate::error::ensure;
use crate::{Error, Real};

pub(crate) const MAX_ENTRIES: f64 = (1_u64 << 34) as f64;
pub(crate) const MAX_HEADS: usize = 1 << 22;
pub(crate) const MAX_WIDTH: usize = 1 << 14;
/// Positions up to here are exact in `f64`.
pub(crate) const MAX_POSITION: u64 = 1 << 52;
pub(crate) const DEFAULT_MEMORY: usize = 1 << 30;

pub(crate) fn check_entries(name: &str, shape: &[usize]) -> Result<(), Error> {
    let entries: f64 = shape.iter().map(|&length| length.max(1) as f64).product();
    ensure!(
        entries <= MAX_ENTRIES,
        TooLarge,
        "{name} has shape {shape:?}; the limit is 2^34 entries"
    );
    Ok(())
}

/// An array of zeros, or an error where an ordinary allocation would abort.
pub(crate) fn zeros<T: Real, D: IntoDimension>(
    name: &str,
    shape: D,
) -> Result<Array<T, D::Dim>, Error> {
    allocate(name, shape, |length| bytemuck::try_zeroed_vec(length).ok())
}

/// [`zeros`] for a result that all threads will write. The allocator would clear it on one thread.
pub(crate) fn zeros_in_parallel<T: Real, D: IntoDimension>(
    name: &str,
    shape: D,
) -> Result<Array<T, D::Dim>, Error> {
    allocate(name, shape, |length| {
        let mut entries = Vec::new();
        entries.try_reserve_exact(length).ok()?;
        entries.par_extend(rayon::iter::repeat_n(T::zero(), length).with_min_len(1 << 16));
        Some(entries)
    })
}

fn allocate<T, D: IntoDimension>(
    name: &str,
    shape: D,
    entries: impl FnOnce(usize) -> Option<Vec<T>>,
) -> Result<Array<T, D::Dim>, Error> {
    let shape = shape.into_dimension();
    check_entries(name, shape.as_array_view().as_slice().unwrap_or_default())?;
    let entries = entries(shape.size()).ok_or_else(|| {
        Error::TooLarge(format!(
            "there is not enough memory for {name}, of shape {shape:?}"
        ))
    })?;
    Array::from_shape_vec(shape, entries).map_err(|error| Error::Shape(error.to_string()))
}

/// Names the first entry that is not finite. `prefix` is the place of `view` in its tensor.
pub(crate) fn check_finite<T: Real, D: Dimension>(
    tensor: &'static str,
    prefix: &[usize],
    view: ArrayView<'_, T, D>,
) -> Result<(), Error> {
    if view.fold(true, |finite, entry| finite & entry.is_finite()) {
        return Ok(());
    }
    let view = view.into_dyn();
    let within = view
        .indexed_iter()
        .find(|(_, entry)| !entry.is_finite())
        .map(|(index, _)| index.as_array_view().to_vec());
    Err(Error::NotFinite {
        tensor,
        index: [prefix, &within.unwrap_or_default()].concat(),
    })
}

pub(crate) fn bytes(count: f64) -> String {
    match count {
        ..1e6 => format!("{:.0} kB", count / 1e3),
        ..1e9 => format!("{:.1} MB", count / 1e6),
        ..1e13 => format!("{:.1} GB", count / 1e9),
        _ => format!("{count:.0e} bytes"),
    }
}

//! Stated limits, and the checks that run before anything is allocated.

use ndarray::{ArrayView, Dimension};

use crate::error::ensure;
use crate::{Error, Real};

pub(crate) const MAX_ENTRIES: f64 = (1_u64 << 34) as f64;
pub(crate) const MAX_HEADS: usize = 1 << 22;
pub(crate) const MAX_WIDTH: usize = 1 << 14;
/// Positions up to here are exact in `f64`.
pub(crate) const MAX_POSITION: u64 = 1 << 52;
/// Soft caps whose reciprocals stay well within `f32`.
pub(crate) const SOFTCAPS: std::ops::RangeInclusive<f64> = 1e-10..=1e30;
pub(crate) const DEFAULT_MEMORY: usize = 1 << 30;

pub(crate) fn check_tolerance(tolerance: f64) -> Result<(), Error> {
    ensure!(
        (0.0..1.0).contains(&tolerance),
        Setting,
        "the tolerance must be at least 0 and below 1, but is {tolerance}"
    );
    Ok(())
}

pub(crate) fn check_entries(name: &str, shape: &[usize]) -> Result<(), Error> {
    let entries: f64 = shape.iter().map(|&length| length.max(1) as f64).product();
    ensure!(
        entries <= MAX_ENTRIES,
        TooLarge,
        "{name} has shape {shape:?}; the limit is 2^34 entries"
    );
    Ok(())
}

/// The `rows` that are selected from a `batch`.
pub(crate) fn check_rows(rows: &[usize], batch: usize) -> Result<(), Error> {
    for &row in rows {
        ensure!(
            row < batch,
            Shape,
            "there is no row {row} in a batch of {batch}"
        );
    }
    Ok(())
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

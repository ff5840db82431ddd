//! What a form of `ũ` must offer, and the tools that the forms share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use faer::{Mat, MatRef};
use ndarray::Array3;
use rayon::prelude::*;

use crate::{Error, Progress};

/// Counts the work of a kernel, and passes on how far each of its products has come.
#[derive(Debug, Default)]
pub(super) struct Meter {
    operations: AtomicU64,
    pub progress: Progress,
}

impl Meter {
    pub(super) fn count(&self, operations: usize) {
        self.operations.fetch_add(operations as u64, Relaxed);
    }

    pub(super) fn with_progress(self, progress: Progress) -> Self {
        Self { progress, ..self }
    }

    pub(super) fn operations(&self) -> u64 {
        self.operations.load(Relaxed)
    }
}

/// `Σ_ij M_ij A1[i, a] A2[j, b] W_{i−j} / d`, for an `n × n` matrix `M`.
pub(in crate::paper) struct Contraction {
    /// `[d, d, |S|]`.
    pub full: Array3<f64>,
    /// If the form passes through them, the sums for each lag, without `W`: column `a d + b`.
    pub by_lag: Option<Mat<f64>>,
}

/// What both forms of `ũ` can do in almost linear time.
pub(super) trait Form: Send + Sync {
    fn terms(&self) -> usize;
    /// `ũ x`, or `ũᵀ x`.
    fn multiply(
        &self,
        x: MatRef<'_, f64>,
        transposed: bool,
        meter: &Meter,
    ) -> Result<Mat<f64>, Error>;
    /// The contraction of `ũ ∘ (U Vᵀ)`, given `U ⊘ A1` and `V ⊘ A2`.
    fn contract(
        &self,
        left: MatRef<'_, f64>,
        right: MatRef<'_, f64>,
        meter: &Meter,
    ) -> Result<Contraction, Error>;
}

/// Runs `work` once for each thread, and adds the results in order.
pub(super) fn summed_over_threads(
    tasks: usize,
    work: impl Fn(std::iter::StepBy<std::ops::Range<usize>>) -> Result<Mat<f64>, Error> + Sync,
) -> Result<Mat<f64>, Error> {
    let threads = rayon::current_num_threads().min(tasks).max(1);
    let parts: Vec<_> = (0..threads)
        .into_par_iter()
        .map(|thread| work((thread..tasks).step_by(threads)))
        .collect::<Result<_, _>>()?;
    let add = |mut total: Mat<f64>, part: Mat<f64>| {
        total += part;
        total
    };
    Ok(parts.into_iter().reduce(add).unwrap_or_else(Mat::new))
}

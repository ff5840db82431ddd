//! Decoding from a state of constant size.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;
use rope_grad::ndarray::Array1;
use rope_grad::{Progress, StreamSnapshot};

use crate::arrays::{Float, Tensors, export};
use crate::attention::Attention;
use crate::report::{Report, warn_of_a_miss};
use crate::subnormals::Kept;
use crate::threads::Threads;
use crate::value_error;

/// A push returns a new stream, so an interrupt at any moment leaves the old one as it was.
#[pyclass(frozen, module = "rope_grad._native")]
pub struct Stream(pub rope_grad::Stream);

#[pymethods]
impl Stream {
    #[new]
    fn new(attention: &Attention) -> PyResult<Self> {
        attention.options.stream().map(Self).map_err(value_error)
    }

    fn pushed(&self, tensors: Tensors<'_>, threads: usize) -> PyResult<(Py<PyAny>, Self)> {
        crate::arrays::by_type!(self.pushed_in(&tensors, Threads::own(threads)))
    }

    fn select(&self, py: Python<'_>, rows: Vec<usize>) -> PyResult<Self> {
        let _kept = Kept::here();
        py.detach(|| self.0.select(&rows))
            .map(Self)
            .map_err(value_error)
    }

    /// [`StreamSnapshot`] as JSON, and its moments.
    fn snapshot(&self, py: Python<'_>) -> PyResult<Option<(String, Py<PyAny>)>> {
        let Some((snapshot, moments)) = self.0.snapshot().map_err(value_error)? else {
            return Ok(None);
        };
        let json = serde_json::to_string(&snapshot).map_err(value_error)?;
        Ok(Some((json, export(py, Array1::from(moments)))))
    }

    fn restored(&self, json: &str, moments: PyReadonlyArray1<'_, f64>) -> PyResult<Self> {
        let snapshot: StreamSnapshot = serde_json::from_str(json)
            .map_err(|error| value_error(format!("the stored stream is damaged: {error}")))?;
        (self.0.restored(&snapshot, moments.as_slice()?))
            .map(Self)
            .map_err(value_error)
    }

    fn position(&self) -> usize {
        self.0.position()
    }

    fn state_bytes(&self) -> usize {
        self.0.state_bytes()
    }

    fn report(&self) -> Option<Report> {
        let _kept = Kept::here();
        self.0.report().cloned().map(Report)
    }
}

impl Stream {
    fn pushed_in<T: Float>(
        &self,
        tensors: &Tensors<'_>,
        threads: Threads,
    ) -> PyResult<(Py<PyAny>, Self)> {
        let py = tensors.py();
        let inputs = tensors.inputs::<T>()?;
        let (out, pushed) = threads.run(py, self.0.demand(&inputs), |executor, progress| {
            let mut fork = self.0.clone().progress(progress.unwrap_or_default());
            let out = fork.push_on(executor, &inputs)?;
            Ok((out, Self(fork.progress(Progress::default()))))
        })?;
        self.warn_at_first(py, &pushed)?;
        Ok((export(py, out), pushed))
    }

    /// The first push plans the stream, so only that can miss the tolerance.
    pub fn warn_at_first(&self, py: Python<'_>, pushed: &Self) -> PyResult<()> {
        let first = (self.0.position() == 0).then(|| pushed.report()).flatten();
        first.map_or(Ok(()), |Report(first)| warn_of_a_miss(py, &first))
    }
}

//! Decoding from a state of constant size.

use pyo3::prelude::*;

use crate::arrays::{Float, Report, Tensors, export};
use crate::attention::Attention;
use crate::runtime::{run, value_error};

/// A push returns a new stream, so an interrupt at any moment leaves the old one as it was.
#[pyclass(frozen, module = "rope_grad._native")]
pub struct Stream(rope_grad::Stream);

#[pymethods]
impl Stream {
    #[new]
    fn new(attention: &Attention) -> PyResult<Self> {
        attention.options.stream().map(Self).map_err(value_error)
    }

    fn pushed(&self, tensors: Tensors<'_>, threads: usize) -> PyResult<(Py<PyAny>, Self)> {
        crate::arrays::by_type!(self.pushed_in(&tensors, threads))
    }

    fn position(&self) -> usize {
        self.0.position()
    }

    fn state_bytes(&self) -> usize {
        self.0.state_bytes()
    }

    fn report(&self) -> Option<Report> {
        self.0.report().cloned().map(Report)
    }
}

impl Stream {
    fn pushed_in<T: Float>(
        &self,
        tensors: &Tensors<'_>,
        threads: usize,
    ) -> PyResult<(Py<PyAny>, Self)> {
        let (out, stream) = tensors.with::<T, _>(|inputs| {
            run(tensors.py(), threads, |progress| {
                let mut stream = self.0.clone().progress(progress);
                Ok((stream.push(inputs)?, stream))
            })
        })?;
        Ok((export(tensors.py(), out), Self(stream)))
    }
}

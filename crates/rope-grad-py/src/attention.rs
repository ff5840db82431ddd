//! Whole calls of attention.

use pyo3::prelude::*;
use rope_grad::Error;

use crate::arrays::{
    Float, Results, Tensors, Upstream, by_type, export, export_forward, export_gradients, typed,
};
use crate::rope::Rope;
use crate::runtime::{run, value_error};

/// The attributes of the Python package's `Options`.
#[derive(FromPyObject)]
struct Options {
    causal: bool,
    query_offset: usize,
    tolerance: f64,
    logit_bound: Option<f64>,
    unit_vectors: bool,
    method: String,
    input_epsilon: f64,
    forward_only: bool,
    loss_scaling: bool,
    memory_limit: usize,
    threads: usize,
}

#[pyclass(frozen, module = "rope_grad._native")]
#[derive(Clone)]
pub struct Attention {
    pub options: rope_grad::Attention,
    pub threads: usize,
}

#[pymethods]
impl Attention {
    #[new]
    fn new(options: Options, rope: Option<&Rope>, scale: Option<f64>) -> PyResult<Self> {
        let attention = rope_grad::Attention::new()
            .rope(rope.map(|rope| rope.0.clone()))
            .scale(scale)
            .causal(options.causal)
            .query_offset(options.query_offset)
            .tolerance(options.tolerance)
            .logit_bound(options.logit_bound)
            .unit_vectors(options.unit_vectors)
            .method(options.method.parse().map_err(value_error)?)
            .input_epsilon(options.input_epsilon)
            .forward_only(options.forward_only)
            .loss_scaling(options.loss_scaling)
            .memory_limit(options.memory_limit);
        Ok(Self {
            options: attention,
            threads: options.threads,
        })
    }

    fn forward(&self, tensors: Tensors<'_>) -> PyResult<Results> {
        by_type!(self.forward_in(&tensors))
    }

    fn backward(&self, tensors: Tensors<'_>, upstream: Upstream<'_>) -> PyResult<Results> {
        by_type!(self.backward_in(&tensors, &upstream))
    }

    fn forward_backward(
        &self,
        tensors: Tensors<'_>,
        grad_out: &Bound<'_, PyAny>,
    ) -> PyResult<Results> {
        by_type!(self.forward_backward_in(&tensors, grad_out))
    }

    fn survey(&self, tensors: Tensors<'_>) -> PyResult<String> {
        by_type!(self.survey_in(&tensors))
    }
}

impl Attention {
    pub fn run<R: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(rope_grad::Attention) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        run(py, self.threads, |progress| {
            work(self.options.clone().progress(progress))
        })
    }

    fn forward_in<T: Float>(&self, tensors: &Tensors<'_>) -> PyResult<Results> {
        let forward = tensors
            .with::<T, _>(|inputs| self.run(tensors.py(), |attention| attention.forward(inputs)))?;
        Ok(export_forward(tensors.py(), forward))
    }

    fn backward_in<T: Float>(
        &self,
        tensors: &Tensors<'_>,
        upstream: &Upstream<'_>,
    ) -> PyResult<Results> {
        let gradients = tensors.with::<T, _>(|inputs| {
            upstream.with(|saved, grad_out| {
                self.run(tensors.py(), |attention| {
                    attention.backward(inputs, saved, grad_out)
                })
            })
        })?;
        Ok(export_gradients(tensors.py(), gradients))
    }

    fn forward_backward_in<T: Float>(
        &self,
        tensors: &Tensors<'_>,
        grad_out: &Bound<'_, PyAny>,
    ) -> PyResult<Results> {
        let (py, grad_out) = (tensors.py(), typed::<T>(grad_out)?);
        let grad_out = grad_out.as_array();
        let (out, gradients) = tensors.with(|inputs| {
            self.run(py, |attention| attention.forward_backward(inputs, grad_out))
        })?;
        let (mut arrays, report) = export_gradients(py, gradients);
        arrays.insert(0, export(py, out));
        Ok((arrays, report))
    }

    fn survey_in<T: Float>(&self, tensors: &Tensors<'_>) -> PyResult<String> {
        let survey = tensors
            .with::<T, _>(|inputs| self.run(tensors.py(), |attention| attention.survey(inputs)))?;
        serde_json::to_string(&survey).map_err(value_error)
    }
}

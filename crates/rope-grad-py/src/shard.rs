//! The steps of one slice of a shared sequence. Planning is quick, so each step plans afresh.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;
use rope_grad::ndarray::Array1;
use rope_grad::{Error, Survey};

use crate::arrays::{
    Float, Report, Results, Tensors, Upstream, by_type, export, export_forward, export_gradients,
};
use crate::attention::Attention;
use crate::runtime::value_error;

#[pyclass(frozen, module = "rope_grad._native")]
pub struct Shard {
    attention: Attention,
    surveys: Vec<Survey>,
    index: usize,
}

#[pymethods]
impl Shard {
    #[new]
    fn new(attention: &Attention, surveys: Vec<String>, index: usize) -> PyResult<Self> {
        let surveys = surveys
            .iter()
            .map(|json| serde_json::from_str(json).map_err(value_error))
            .collect::<PyResult<_>>()?;
        Ok(Self {
            attention: attention.clone(),
            surveys,
            index,
        })
    }

    /// The report, and the lengths of the states unless the plan is exact.
    fn plan(&self, tensors: Tensors<'_>) -> PyResult<(Report, Option<[usize; 2]>)> {
        by_type!(self.plan_in(&tensors))
    }

    fn key_state(&self, tensors: Tensors<'_>, backward: bool) -> PyResult<Py<PyAny>> {
        by_type!(self.key_state_in(&tensors, backward))
    }

    fn query_state(&self, tensors: Tensors<'_>, upstream: Upstream<'_>) -> PyResult<Py<PyAny>> {
        by_type!(self.query_state_in(&tensors, &upstream))
    }

    fn forward(&self, tensors: Tensors<'_>, keys: PyReadonlyArray1<'_, f64>) -> PyResult<Results> {
        by_type!(self.forward_in(&tensors, keys.as_slice()?))
    }

    fn backward(
        &self,
        tensors: Tensors<'_>,
        upstream: Upstream<'_>,
        keys: PyReadonlyArray1<'_, f64>,
        queries: PyReadonlyArray1<'_, f64>,
    ) -> PyResult<Results> {
        by_type!(self.backward_in(&tensors, &upstream, [keys.as_slice()?, queries.as_slice()?]))
    }
}

impl Shard {
    fn run<T: Float, R: Send>(
        &self,
        tensors: &Tensors<'_>,
        step: impl FnOnce(rope_grad::Shard<'_, T>) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        tensors.with(|inputs| {
            self.attention.run(tensors.py(), |attention| {
                step(attention.shard(inputs, &self.surveys, self.index)?)
            })
        })
    }

    fn plan_in<T: Float>(&self, tensors: &Tensors<'_>) -> PyResult<(Report, Option<[usize; 2]>)> {
        self.run::<T, _>(tensors, |shard| {
            Ok((Report(shard.report().clone()), shard.state_lengths().ok()))
        })
    }

    fn key_state_in<T: Float>(&self, tensors: &Tensors<'_>, backward: bool) -> PyResult<Py<PyAny>> {
        let state = self.run::<T, _>(tensors, |shard| {
            if backward {
                shard.backward_key_state()
            } else {
                shard.forward_key_state()
            }
        })?;
        Ok(export(tensors.py(), Array1::from(state)))
    }

    fn query_state_in<T: Float>(
        &self,
        tensors: &Tensors<'_>,
        upstream: &Upstream<'_>,
    ) -> PyResult<Py<PyAny>> {
        let state = upstream.with::<T, _>(|saved, grad_out| {
            self.run(tensors, |shard| shard.backward_query_state(saved, grad_out))
        })?;
        Ok(export(tensors.py(), Array1::from(state)))
    }

    fn forward_in<T: Float>(&self, tensors: &Tensors<'_>, keys: &[f64]) -> PyResult<Results> {
        Ok(export_forward(
            tensors.py(),
            self.run::<T, _>(tensors, |shard| shard.forward(keys))?,
        ))
    }

    fn backward_in<T: Float>(
        &self,
        tensors: &Tensors<'_>,
        upstream: &Upstream<'_>,
        [keys, queries]: [&[f64]; 2],
    ) -> PyResult<Results> {
        let gradients = upstream.with::<T, _>(|saved, grad_out| {
            self.run(tensors, |shard| {
                shard.backward(saved, grad_out, keys, queries)
            })
        })?;
        Ok(export_gradients(tensors.py(), gradients))
    }
}

//! The steps of one slice of a shared sequence. Planning is quick, so each step plans afresh.

use numpy::PyReadonlyArray2;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rope_grad::ndarray::Array1;
use rope_grad::{Error, Survey};

use crate::arrays::{
    Float, Incoming, Results, SavedArrays, Tensors, by_type, export, export_forward,
    export_gradients,
};
use crate::attention::Attention;
use crate::report::Report;
use crate::value_error;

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

    fn query_state(
        &self,
        tensors: Tensors<'_>,
        saved: SavedArrays<'_>,
        incoming: Incoming<'_>,
    ) -> PyResult<Py<PyAny>> {
        by_type!(self.query_state_in(&tensors, &saved, &incoming))
    }

    /// States come stacked, one row for each slice.
    fn forward(&self, tensors: Tensors<'_>, keys: PyReadonlyArray2<'_, f64>) -> PyResult<Results> {
        by_type!(self.forward_in(&tensors, &rows(&keys)?))
    }

    fn backward(
        &self,
        tensors: Tensors<'_>,
        saved: SavedArrays<'_>,
        incoming: Incoming<'_>,
        keys: PyReadonlyArray2<'_, f64>,
        queries: PyReadonlyArray2<'_, f64>,
    ) -> PyResult<Results> {
        by_type!(self.backward_in(&tensors, &saved, &incoming, &rows(&keys)?, &rows(&queries)?))
    }
}

fn rows<'a>(states: &'a PyReadonlyArray2<'_, f64>) -> PyResult<Vec<&'a [f64]>> {
    let (count, length) = states.as_array().dim();
    let entries = states.as_slice()?;
    Ok((0..count)
        .map(|row| &entries[row * length..][..length])
        .collect())
}

impl Shard {
    fn run<T: Float, R: Send>(
        &self,
        tensors: &Tensors<'_>,
        step: impl FnOnce(rope_grad::Shard<'_, T>) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        let inputs = tensors.inputs()?;
        self.attention.run_long(tensors.py(), |attention| {
            step(attention.shard(&inputs, &self.surveys, self.index)?)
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
        saved: &SavedArrays<'_>,
        incoming: &Incoming<'_>,
    ) -> PyResult<Py<PyAny>> {
        let saved = saved.saved::<T>()?;
        let grad_out = incoming.grad_out()?;
        let grad_lse = incoming.grad_lse()?;
        let state = self.run(tensors, |shard| {
            shard.backward_query_state_with_lse(saved, grad_out, grad_lse)
        })?;
        Ok(export(tensors.py(), Array1::from(state)))
    }

    fn forward_in<T: Float>(&self, tensors: &Tensors<'_>, keys: &[&[f64]]) -> PyResult<Results> {
        let forward = self.run::<T, _>(tensors, |shard| {
            shard.forward(&shard.merge_key_states(keys)?)
        })?;
        export_forward(tensors.py(), forward)
    }

    fn backward_in<T: Float>(
        &self,
        tensors: &Tensors<'_>,
        saved: &SavedArrays<'_>,
        incoming: &Incoming<'_>,
        keys: &[&[f64]],
        queries: &[&[f64]],
    ) -> PyResult<Results> {
        let saved = saved.saved::<T>()?;
        let grad_out = incoming.grad_out()?;
        let grad_lse = incoming.grad_lse()?;
        let gradients = self.run(tensors, |shard| {
            let keys = shard.merge_key_states(keys)?;
            let queries = shard.merge_query_states(queries)?;
            shard.backward_with_lse(saved, grad_out, grad_lse, &keys, &queries)
        })?;
        export_gradients(PyDict::new(tensors.py()), gradients)
    }
}

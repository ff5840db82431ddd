//! NumPy arrays in and out, without copies.

use numpy::{Element, IntoPyArray, PyArray4, PyReadonlyArray2, PyReadonlyArray4};
use pyo3::prelude::*;
use rope_grad::ndarray::{Array, Dimension};
use rope_grad::{Forward, Gradients, Inputs, Real, Saved};

pub trait Float: Real + Element {}
impl<T: Real + Element> Float for T {}

/// The attributes of the Python package's `Tensors`. The three float arrays have one type.
#[derive(FromPyObject)]
pub struct Tensors<'py> {
    q: Bound<'py, PyAny>,
    k: Bound<'py, PyAny>,
    v: Bound<'py, PyAny>,
    q_positions: Option<PyReadonlyArray2<'py, i64>>,
    k_positions: Option<PyReadonlyArray2<'py, i64>>,
    key_mask: Option<PyReadonlyArray2<'py, bool>>,
}

pub fn typed<'py, T: Float>(array: &Bound<'py, PyAny>) -> PyResult<PyReadonlyArray4<'py, T>> {
    array.extract()
}

impl<'py> Tensors<'py> {
    pub fn py(&self) -> Python<'py> {
        self.q.py()
    }

    pub fn is_double(&self) -> bool {
        self.q.is_instance_of::<PyArray4<f64>>()
    }

    pub fn with<T: Float, R>(
        &self,
        work: impl FnOnce(&Inputs<'_, T>) -> PyResult<R>,
    ) -> PyResult<R> {
        let (q, k, v) = (typed(&self.q)?, typed(&self.k)?, typed(&self.v)?);
        let inputs = Inputs::new(q.as_array(), k.as_array(), v.as_array())
            .query_positions(
                self.q_positions
                    .as_ref()
                    .map(|positions| positions.as_array()),
            )
            .key_positions(
                self.k_positions
                    .as_ref()
                    .map(|positions| positions.as_array()),
            )
            .key_mask(self.key_mask.as_ref().map(|mask| mask.as_array()));
        work(&inputs)
    }
}

/// `out`, the normalizers and `grad_out`.
#[derive(FromPyObject)]
pub struct Upstream<'py>(
    Bound<'py, PyAny>,
    PyReadonlyArray4<'py, f64>,
    Bound<'py, PyAny>,
);

impl Upstream<'_> {
    pub fn with<T: Float, R>(
        &self,
        work: impl FnOnce(Saved<'_, T>, rope_grad::ndarray::ArrayView4<'_, T>) -> PyResult<R>,
    ) -> PyResult<R> {
        work(
            Saved::new(typed(&self.0)?.as_array(), self.1.as_array()),
            typed(&self.2)?.as_array(),
        )
    }
}

/// Calls a method that is generic in the float type of `tensors`, which is its first argument.
macro_rules! by_type {
    ($owner:ident.$method:ident($tensors:expr $(, $argument:expr)*)) => {
        if $tensors.is_double() { $owner.$method::<f64>($tensors $(, $argument)*) } else { $owner.$method::<f32>($tensors $(, $argument)*) }
    };
}
pub(crate) use by_type;

/// Turned into JSON only if someone looks.
#[pyclass(frozen, module = "rope_grad._native")]
pub struct Report(pub rope_grad::Report);

#[pymethods]
impl Report {
    fn json(&self) -> String {
        serde_json::json!(self.0).to_string()
    }
}

pub type Results = (Vec<Py<PyAny>>, Report);

pub fn export<T: Element, D: Dimension>(py: Python<'_>, array: Array<T, D>) -> Py<PyAny> {
    array.into_pyarray(py).into_any().unbind()
}

pub fn export_forward<T: Float>(py: Python<'_>, forward: Forward<T>) -> Results {
    (
        vec![export(py, forward.out), export(py, forward.normalizers)],
        Report(forward.report),
    )
}

pub fn export_gradients<T: Float>(py: Python<'_>, gradients: Gradients<T>) -> Results {
    (
        [gradients.q, gradients.k, gradients.v]
            .map(|array| export(py, array))
            .into(),
        Report(gradients.report),
    )
}

//! NumPy arrays in and out, without copies.

use numpy::{
    Element, IntoPyArray, PyArray4, PyReadonlyArray, PyReadonlyArray2, PyReadonlyArray4,
    PyUntypedArray, PyUntypedArrayMethods,
};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rope_grad::ndarray::{Array, ArrayView3, ArrayView4, Dimension};
use rope_grad::{Forward, Gradients, Inputs, Mask, Real, Saved};

use crate::report::{Report, warn_of_a_miss};

pub trait Float: Real + Element {}
impl<T: Real + Element> Float for T {}

/// The tensors of the Python package's table of arguments. The float arrays have one type.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Tensors<'py> {
    query: Bound<'py, PyAny>,
    key: Bound<'py, PyAny>,
    value: Bound<'py, PyAny>,
    key_bias: Option<Bound<'py, PyAny>>,
    log_decay: Option<Bound<'py, PyAny>>,
    sinks: Option<Bound<'py, PyAny>>,
    attn_mask: Option<Bound<'py, PyAny>>,
    trains_mask: bool,
    term_errors: [f64; 2],
    key_mask: Option<PyReadonlyArray2<'py, bool>>,
    segment_ids: Option<PyReadonlyArray2<'py, i64>>,
    q_positions: Option<PyReadonlyArray2<'py, i64>>,
    k_positions: Option<PyReadonlyArray2<'py, i64>>,
}

fn typed<'py, T: Float, D: Dimension>(
    array: &Bound<'py, PyAny>,
) -> PyResult<PyReadonlyArray<'py, T, D>> {
    array.extract()
}

fn shape(array: &Bound<'_, PyAny>) -> Option<[usize; 4]> {
    array.cast::<PyUntypedArray>().ok()?.shape().try_into().ok()
}

impl<'py> Tensors<'py> {
    pub fn py(&self) -> Python<'py> {
        self.query.py()
    }

    pub fn queries(&self) -> usize {
        shape(&self.query).map_or(usize::MAX, |[_, _, queries, _]| queries)
    }

    /// About the multiply-adds of an exact forward pass, with a head's fixed cost.
    pub fn exact_cost(&self) -> f64 {
        let (Some([batch, heads, queries, width]), Some([.., keys, value_width])) =
            (shape(&self.query), shape(&self.value))
        else {
            return f64::INFINITY;
        };
        let pairs = queries.max(8) as f64 * keys.max(8) as f64;
        batch as f64
            * heads as f64
            * (pairs * (width as f64 + value_width as f64 + 32.0) + 65_536.0)
    }

    pub fn is_double(&self) -> bool {
        self.query.is_instance_of::<PyArray4<f64>>()
    }

    pub fn with<T: Float, R>(
        &self,
        work: impl FnOnce(&Inputs<'_, T>) -> PyResult<R>,
    ) -> PyResult<R> {
        let query = typed(&self.query)?;
        let key = typed(&self.key)?;
        let value = typed(&self.value)?;
        let key_bias = self.key_bias.as_ref().map(typed).transpose()?;
        let log_decay = self.log_decay.as_ref().map(typed).transpose()?;
        let sinks = self.sinks.as_ref().map(typed).transpose()?;
        let flags: Option<PyReadonlyArray4<'_, bool>> =
            self.attn_mask.as_ref().and_then(|mask| mask.extract().ok());
        let terms = self.attn_mask.as_ref().filter(|_| flags.is_none());
        let terms = terms.map(typed).transpose()?;
        let additive = if self.trains_mask {
            Mask::Trained
        } else {
            Mask::Additive
        };
        let mask = (flags.as_ref().map(|flags| Mask::Boolean(flags.as_array())))
            .or(terms.as_ref().map(|terms| additive(terms.as_array())));
        let inputs = Inputs::new(query.as_array(), key.as_array(), value.as_array())
            .key_bias(key_bias.as_ref().map(PyReadonlyArray::as_array))
            .log_decay(log_decay.as_ref().map(PyReadonlyArray::as_array))
            .sinks(sinks.as_ref().map(PyReadonlyArray::as_array))
            .attn_mask(mask)
            .term_errors(self.term_errors)
            .key_mask(self.key_mask.as_ref().map(PyReadonlyArray::as_array))
            .segment_ids(self.segment_ids.as_ref().map(PyReadonlyArray::as_array))
            .query_positions(self.q_positions.as_ref().map(PyReadonlyArray::as_array))
            .key_positions(self.k_positions.as_ref().map(PyReadonlyArray::as_array));
        work(&inputs)
    }
}

/// The gradients of the results.
pub struct Incoming<'py> {
    pub grad_out: Bound<'py, PyAny>,
    pub grad_lse: Option<Bound<'py, PyAny>>,
}

impl Incoming<'_> {
    pub fn with<T: Float, R>(
        &self,
        work: impl FnOnce(ArrayView4<'_, T>, Option<ArrayView3<'_, T>>) -> PyResult<R>,
    ) -> PyResult<R> {
        let grad_out = typed(&self.grad_out)?;
        let grad_lse = self.grad_lse.as_ref().map(typed).transpose()?;
        work(
            grad_out.as_array(),
            grad_lse.as_ref().map(PyReadonlyArray::as_array),
        )
    }
}

/// The Python package's `Upstream`.
#[derive(FromPyObject)]
pub struct Upstream<'py> {
    out: Bound<'py, PyAny>,
    normalizers: PyReadonlyArray4<'py, f64>,
    grad_out: Bound<'py, PyAny>,
    grad_lse: Option<Bound<'py, PyAny>>,
}

impl Upstream<'_> {
    pub fn with<T: Float, R>(
        &self,
        work: impl FnOnce(Saved<'_, T>, ArrayView4<'_, T>, Option<ArrayView3<'_, T>>) -> PyResult<R>,
    ) -> PyResult<R> {
        let out = typed(&self.out)?;
        let saved = Saved::new(out.as_array(), self.normalizers.as_array());
        let incoming = Incoming {
            grad_out: self.grad_out.clone(),
            grad_lse: self.grad_lse.clone(),
        };
        incoming.with(|grad_out, grad_lse| work(saved, grad_out, grad_lse))
    }
}

/// Calls a method that is generic in the float type of `tensors`, which is its first argument.
macro_rules! by_type {
    ($owner:ident.$method:ident($tensors:expr $(, $argument:expr)*)) => {
        if $tensors.is_double() { $owner.$method::<f64>($tensors $(, $argument)*) } else { $owner.$method::<f32>($tensors $(, $argument)*) }
    };
}
pub(crate) use by_type;

/// Arrays by name, and the report.
pub type Results = (Py<PyDict>, Report);

pub fn export<T: Element, D: Dimension>(py: Python<'_>, array: Array<T, D>) -> Py<PyAny> {
    array.into_pyarray(py).into_any().unbind()
}

pub fn export_forward<T: Float>(py: Python<'_>, forward: Forward<T>) -> PyResult<Results> {
    warn_of_a_miss(py, &forward.report)?;
    let arrays = PyDict::new(py);
    arrays.set_item("out", export(py, forward.out))?;
    arrays.set_item("normalizers", export(py, forward.normalizers))?;
    if let Some(lse) = forward.lse {
        arrays.set_item("lse", export(py, lse))?;
    }
    Ok((arrays.unbind(), Report(forward.report)))
}

/// Adds the gradients to `arrays`.
pub fn export_gradients<T: Float>(
    arrays: Bound<'_, PyDict>,
    gradients: Gradients<T>,
) -> PyResult<Results> {
    let py = arrays.py();
    arrays.set_item("grad_q", export(py, gradients.q))?;
    arrays.set_item("grad_k", export(py, gradients.k))?;
    arrays.set_item("grad_v", export(py, gradients.v))?;
    let optional = [
        ("grad_key_bias", gradients.key_bias.map(Array::into_dyn)),
        ("grad_log_decay", gradients.log_decay.map(Array::into_dyn)),
        ("grad_sinks", gradients.sinks.map(Array::into_dyn)),
        ("grad_attn_mask", gradients.attn_mask.map(Array::into_dyn)),
    ];
    for (name, gradient) in optional {
        if let Some(gradient) = gradient {
            arrays.set_item(name, export(py, gradient))?;
        }
    }
    Ok((arrays.unbind(), Report(gradients.report)))
}

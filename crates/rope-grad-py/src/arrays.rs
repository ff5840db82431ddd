//! NumPy arrays and DLPack capsules in, and NumPy arrays out, without copies.

use numpy::{Element, IntoPyArray, PyArray, PyArray4, PyArrayMethods};
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyString};
use rope_grad::ndarray::{Array, ArrayView, ArrayView3, ArrayView4, Dimension};
use rope_grad::{Forward, Gradients, Half, HalfArray, Inputs, Mask, Real, Saved, Stored};

use crate::dlpack::{DataType, Tensor};
use crate::report::{Report, warn_of_a_miss};

pub trait Float: Real + Element {}
impl<T: Real + Element> Float for T {}

#[allow(unsafe_code)]
pub fn numpy_view<'a, U: Element + 'a, D: Dimension + 'a>(
    array: &'a Bound<'_, PyAny>,
) -> PyResult<ArrayView<'a, U, D>> {
    // SAFETY: this module never holds a mutable view of a caller's array.
    Ok(unsafe { array.cast::<PyArray<U, D>>()?.as_array() })
}

pub fn floats<'a, T: Float, D: Dimension + 'a>(
    object: &'a Bound<'_, PyAny>,
) -> PyResult<ArrayView<'a, T, D>> {
    Tensor::of(object)?.map_or_else(|| numpy_view(object), Tensor::view)
}

/// For a capsule, or an array of four axes.
pub fn is_double(object: &Bound<'_, PyAny>) -> PyResult<bool> {
    Ok(match Tensor::of(object)? {
        Some(tensor) => tensor.data_type() == DataType::float::<f64>(),
        None => object.is_instance_of::<PyArray4<f64>>(),
    })
}

fn stored<'a, T: Float>(object: &'a Bound<'_, PyAny>) -> PyResult<Stored<'a, T>> {
    match Tensor::of(object)?.map(|tensor| (tensor, tensor.data_type())) {
        Some((tensor, DataType::F16)) => Ok(Stored::Half(Half::F16, tensor.view()?)),
        Some((tensor, DataType::BF16)) => Ok(Stored::Half(Half::Bf16, tensor.view()?)),
        _ => floats(object).map(Stored::Native),
    }
}

/// The tensors in use, by their names in the Python package's table of arguments. The floats have one
/// type, but for queries, keys and values of half types.
pub struct Tensors<'py> {
    required: [Bound<'py, PyAny>; 3],
    optional: Vec<(Bound<'py, PyString>, Bound<'py, PyAny>)>,
    trains_mask: bool,
    pub dropout_seed: Option<u64>,
}

impl<'py> FromPyObject<'_, 'py> for Tensors<'py> {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let [mut query, mut key, mut value] = [None, None, None];
        let mut optional = Vec::new();
        let mut trains_mask = false;
        let mut dropout_seed = None;
        for (name, item) in object.cast::<PyDict>()?.iter() {
            let name = name.cast_into::<PyString>()?;
            match name.to_str()? {
                "query" => query = Some(item),
                "key" => key = Some(item),
                "value" => value = Some(item),
                "trains_mask" => trains_mask = item.extract()?,
                "dropout_seed" => dropout_seed = Some(item.extract()?),
                _ => optional.push((name, item)),
            }
        }
        let (Some(query), Some(key), Some(value)) = (query, key, value) else {
            return Err(PyKeyError::new_err("query, key and value are needed"));
        };
        Ok(Self {
            required: [query, key, value],
            optional,
            trains_mask,
            dropout_seed,
        })
    }
}

impl<'py> Tensors<'py> {
    pub fn py(&self) -> Python<'py> {
        self.required[0].py()
    }

    pub fn is_double(&self) -> PyResult<bool> {
        is_double(&self.required[0])
    }

    pub fn inputs<T: Float>(&self) -> PyResult<Inputs<'_, T>> {
        let [query, key, value] = self.required.each_ref().map(stored);
        let mut inputs = Inputs::stored([query?, key?, value?]);
        for (name, item) in &self.optional {
            inputs = match name.to_str()? {
                "key_bias" => inputs.key_bias(floats(item)?),
                "log_decay" => inputs.log_decay(floats(item)?),
                "sinks" => inputs.sinks(floats(item)?),
                "attn_mask" => inputs.attn_mask(match numpy_view(item) {
                    Ok(flags) => Mask::Boolean(flags),
                    Err(_) if self.trains_mask => Mask::Trained(floats(item)?),
                    Err(_) => Mask::Additive(floats(item)?),
                }),
                "key_mask" => inputs.key_mask(numpy_view(item)?),
                "segment_ids" => inputs.segment_ids(numpy_view(item)?),
                "query_segment_ids" => inputs.query_segment_ids(numpy_view(item)?),
                "query_offsets" => inputs.query_offsets(numpy_view(item)?),
                "lag_bias" => inputs.lag_bias(floats(item)?),
                "fixed_lag_bias" => inputs.fixed_lag_bias(floats(item)?),
                "q_positions" => inputs.query_positions(numpy_view(item)?),
                "k_positions" => inputs.key_positions(numpy_view(item)?),
                "term_errors" => inputs.term_errors(item.extract()?),
                unknown => return Err(PyKeyError::new_err(unknown.to_owned())),
            };
        }
        Ok(inputs)
    }
}

/// The gradients of the results.
#[derive(FromPyObject)]
pub struct Incoming<'py>(pub Bound<'py, PyAny>, pub Option<Bound<'py, PyAny>>);

impl Incoming<'_> {
    pub fn grad_out<T: Float>(&self) -> PyResult<ArrayView4<'_, T>> {
        floats(&self.0)
    }

    pub fn stored_grad_out<T: Float>(&self) -> PyResult<Stored<'_, T>> {
        stored(&self.0)
    }

    pub fn grad_lse<T: Float>(&self) -> PyResult<Option<ArrayView3<'_, T>>> {
        self.1.as_ref().map(floats).transpose()
    }
}

/// The output and the normalizers of a forward pass.
#[derive(FromPyObject)]
pub struct SavedArrays<'py>(Bound<'py, PyAny>, Bound<'py, PyAny>);

impl SavedArrays<'_> {
    pub fn saved<T: Float>(&self) -> PyResult<Saved<'_, T>> {
        Ok(Saved::stored(stored(&self.0)?, floats(&self.1)?))
    }
}

/// Calls a method that is generic in the float type of `tensors`, which is its first argument.
macro_rules! by_type {
    ($owner:ident.$method:ident($tensors:expr $(, $argument:expr)*)) => {
        if $tensors.is_double()? { $owner.$method::<f64>($tensors $(, $argument)*) } else { $owner.$method::<f32>($tensors $(, $argument)*) }
    };
}
pub(crate) use by_type;

/// Arrays by name, and the report. Those of a half type come as their bits.
pub type Results = (Py<PyDict>, Report);

pub fn export<T: Element, D: Dimension>(py: Python<'_>, array: Array<T, D>) -> Py<PyAny> {
    array.into_pyarray(py).into_any().unbind()
}

pub fn export_forward<T: Float>(py: Python<'_>, forward: Forward<T>) -> PyResult<Results> {
    warn_of_a_miss(py, &forward.report)?;
    let arrays = PyDict::new(py);
    match forward.half_out {
        Some(halves) => arrays.set_item("out", export(py, halves.bits))?,
        None => arrays.set_item("out", export(py, forward.out))?,
    }
    arrays.set_item("normalizers", export(py, forward.normalizers))?;
    if let Some(lse) = forward.lse {
        arrays.set_item("lse", export(py, lse))?;
    }
    Ok((arrays.unbind(), Report(forward.report)))
}

/// Adds the gradients to `arrays`.
pub fn export_gradients<T: Float>(
    arrays: Bound<'_, PyDict>,
    mut gradients: Gradients<T>,
) -> PyResult<Results> {
    let halves = std::mem::take(&mut gradients.halves);
    let (named, report) = gradients.into_named();
    let mut halves = halves.into_iter();
    for (name, gradient) in named {
        match halves.next().flatten() {
            Some(HalfArray { bits, .. }) => arrays.set_item(name, export(arrays.py(), bits))?,
            None => arrays.set_item(name, export(arrays.py(), gradient))?,
        }
    }
    Ok((arrays.unbind(), Report(report)))
}

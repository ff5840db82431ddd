//! Reading a tensor in place through a DLPack capsule. Unlike a NumPy view of a PyTorch tensor, that
//! leaves its storage resizable, and carries bf16.
#![allow(unsafe_code)]

use std::ffi::c_void;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use rope_grad::ndarray::{ArrayView, Dimension, ShapeBuilder};

const CPU: i32 = 1;

/// `DLDataType`.
#[derive(Clone, Copy, PartialEq)]
#[repr(C)]
pub struct DataType {
    code: u8,
    bits: u8,
    lanes: u16,
}

impl DataType {
    const FLOAT: u8 = 2;
    const BFLOAT: u8 = 4;
    pub const F16: Self = Self::scalar(Self::FLOAT, 16);
    pub const BF16: Self = Self::scalar(Self::BFLOAT, 16);

    const fn scalar(code: u8, bits: u8) -> Self {
        Self {
            code,
            bits,
            lanes: 1,
        }
    }

    pub const fn float<T>() -> Self {
        Self::scalar(Self::FLOAT, 8 * size_of::<T>() as u8)
    }
}

/// `DLTensor`, with which a `DLManagedTensor` begins.
#[repr(C)]
pub struct Tensor {
    data: *const c_void,
    device_type: i32,
    device_id: i32,
    ndim: i32,
    data_type: DataType,
    shape: *const i64,
    strides: *const i64,
    byte_offset: u64,
}

impl Tensor {
    /// None unless `object` is a capsule. The capsule is not consumed, so it keeps the tensor alive.
    pub fn of<'a>(object: &'a Bound<'_, PyAny>) -> PyResult<Option<&'a Self>> {
        let Ok(capsule) = object.cast::<PyCapsule>() else {
            return Ok(None);
        };
        let pointer = capsule.pointer_checked(Some(c"dltensor"))?;
        // SAFETY: a capsule of this name holds a `DLManagedTensor`, for as long as it lives.
        Ok(Some(unsafe { pointer.cast().as_ref() }))
    }

    pub fn data_type(&self) -> DataType {
        self.data_type
    }

    /// The entries as numbers `U` of their size, for which any bits must be valid.
    pub fn view<U: bytemuck::Pod, D: Dimension>(&self) -> PyResult<ArrayView<'_, U, D>> {
        let axes = D::NDIM.unwrap_or(0);
        let refusal = |cause: &str| PyValueError::new_err(format!("a tensor {cause}"));
        if self.device_type != CPU || usize::from(self.data_type.bits) != 8 * size_of::<U>() {
            return Err(refusal(
                "is not on the CPU, or has another type than the call",
            ));
        }
        if usize::try_from(self.ndim) != Ok(axes) || self.strides.is_null() {
            return Err(refusal(&format!("must have {axes} axes with strides")));
        }
        let [shape, strides] = [self.shape, self.strides].map(|entries| {
            let mut sizes = D::zeros(axes);
            for (axis, size) in sizes.slice_mut().iter_mut().enumerate() {
                // SAFETY: both arrays have one entry for each axis.
                *size = unsafe { entries.add(axis).read() } as usize;
            }
            sizes
        });
        if shape.slice().contains(&0) {
            return ArrayView::from_shape(shape, &[]).map_err(|_| refusal("is too large"));
        }
        let first = self
            .data
            .wrapping_byte_add(self.byte_offset as usize)
            .cast::<U>();
        let has_negative_strides = strides.slice().iter().any(|&step| step.cast_signed() < 0);
        if self.data.is_null() || !first.is_aligned() || has_negative_strides {
            return Err(refusal("has lost its storage, or lies at an odd address"));
        }
        // SAFETY: the producer vouches that these strides stay within its memory.
        Ok(unsafe { ArrayView::from_shape_ptr(shape.strides(strides), first) })
    }
}

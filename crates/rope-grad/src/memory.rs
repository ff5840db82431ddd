//! Allocations that fail with an error, where ordinary ones abort.

use bytemuck::Zeroable;
use ndarray::{Array, Array4, Dimension, IntoDimension, Ix4};

use rope_kernels::{Executor, List};

use crate::attention::{Half, HalfArray};
use crate::limits::{bytes, check_entries};
use crate::{Error, Real};

fn exhausted<T>(name: &str, length: usize) -> Error {
    let size = bytes(length as f64 * size_of::<T>() as f64);
    Error::TooLarge(format!("there is not enough memory for {name} ({size})"))
}

/// An empty list in scratch memory that can grow to `length` without allocating.
pub(crate) fn with_room<T>(name: &str, length: usize) -> Result<List<T>, Error> {
    let mut entries = List::default();
    (entries.try_reserve_exact(length)).map_err(|_| exhausted::<T>(name, length))?;
    Ok(entries)
}

pub(crate) fn zero_list<T: Real>(name: &str, length: usize) -> Result<List<T>, Error> {
    check_entries(name, &[length])?;
    let mut entries = with_room(name, length)?;
    entries.resize(length, T::zero());
    Ok(entries)
}

/// As [`with_room`], for what outlives the call.
pub(crate) fn vector_with_room<T>(name: &str, length: usize) -> Result<Vec<T>, Error> {
    let mut entries = Vec::new();
    (entries.try_reserve_exact(length)).map_err(|_| exhausted::<T>(name, length))?;
    Ok(entries)
}

/// Stands for many allocations that cannot fail by themselves, by finding room for all at once.
pub(crate) fn check_room(name: &str, size: usize) -> Result<(), Error> {
    if size >= 1 << 20 {
        std::hint::black_box(with_room::<u8>(name, size)?);
    }
    Ok(())
}

pub(crate) fn zero_vector<T: Zeroable>(name: &str, length: usize) -> Result<Vec<T>, Error> {
    check_entries(name, &[length])?;
    bytemuck::try_zeroed_vec(length).map_err(|()| exhausted::<T>(name, length))
}

pub(crate) fn zeros<T: Real, D: IntoDimension>(
    name: &str,
    shape: D,
) -> Result<Array<T, D::Dim>, Error> {
    let shape = checked_shape(name, shape)?;
    Ok(shaped(zero_vector(name, shape.size())?, shape))
}

fn checked_shape<D: IntoDimension>(name: &str, shape: D) -> Result<D::Dim, Error> {
    let shape = shape.into_dimension();
    check_entries(name, shape.as_array_view().as_slice().unwrap_or_default())?;
    Ok(shape)
}

fn shaped<T, D: Dimension>(entries: Vec<T>, shape: D) -> Array<T, D> {
    Array::from_shape_vec(shape, entries).expect("there is one entry for each place")
}

/// The memory of an array, not yet touched.
pub(crate) struct Reserved<T, D> {
    entries: Vec<T>,
    shape: D,
}

impl<T: Real, D: Dimension> Reserved<T, D> {
    pub(crate) fn new(name: &str, shape: impl IntoDimension<Dim = D>) -> Result<Self, Error> {
        let shape = checked_shape(name, shape)?;
        let entries = vector_with_room(name, shape.size())?;
        Ok(Self { entries, shape })
    }

    pub(crate) fn zeros(mut self, executor: &dyn Executor) -> Array<T, D> {
        executor.extend_with_zeros(&mut self.entries, self.shape.size());
        shaped(self.entries, self.shape)
    }
}

impl<T: Real> Reserved<T, Ix4> {
    /// With a `half` type, the zeros are of that, and the first array is empty.
    pub(crate) fn zeros_in(
        self,
        half: Option<Half>,
        executor: &dyn Executor,
    ) -> Result<(Array4<T>, Option<HalfArray>), Error> {
        let Some(half) = half else {
            return Ok((self.zeros(executor), None));
        };
        drop(self.entries);
        let bits = shaped(zero_vector("the results", self.shape.size())?, self.shape);
        Ok((Array4::default([0; 4]), Some(HalfArray { half, bits })))
    }
}

/// For an array that was made here.
pub(crate) fn entries_of<T, D: Dimension>(array: &mut Array<T, D>) -> &mut [T] {
    array
        .as_slice_mut()
        .expect("new arrays are in standard order")
}

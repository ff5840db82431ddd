//! Between the caller's strided tensors and the kernels' packed rows.

pub(crate) mod arithmetic;
pub(crate) mod kept;
pub(crate) mod norms;
pub(crate) mod output;
pub(crate) mod rows;
pub(crate) mod selection;

//! `rope_grad._native`. It is private: the Python package converts and documents the arguments.

mod arrays;
mod attention;
mod dlpack;
mod lag;
mod layer;
mod openmp;
mod paper;
mod report;
mod rope;
mod shard;
mod stream;
mod subnormals;
mod threads;

use pyo3::prelude::*;

/// It reuses freed memory from call to call. The system's allocator hands it back, and page faults
/// then take a tenth of the time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn value_error(error: impl ToString) -> PyErr {
    pyo3::exceptions::PyValueError::new_err(error.to_string())
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        attention::Attention,
        lag::lag_pass,
        layer::{LongDecoder, cache_checksums},
        openmp::use_openmp,
        paper::loss_gradient,
        report::Report,
        rope::{Rope, model_settings},
        shard::Shard,
        stream::Stream,
    };

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}

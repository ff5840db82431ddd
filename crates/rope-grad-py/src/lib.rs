//! `rope_grad._native`. It is private: the Python package converts and documents the arguments.

mod arrays;
mod attention;
mod paper;
mod report;
mod rope;
mod runtime;
mod shard;
mod stream;
mod subnormals;
mod team;

use pyo3::prelude::*;

/// It reuses freed memory from call to call. The system's allocator hands it back, and page faults
/// then take a tenth of the time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        attention::Attention,
        paper::loss_gradient,
        report::Report,
        rope::{Rope, model_settings},
        shard::Shard,
        stream::Stream,
        team::use_openmp,
    };
}

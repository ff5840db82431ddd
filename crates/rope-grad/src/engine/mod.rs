//! The work of one call. Each group of files uses only those above it.

mod arithmetic;
pub(crate) mod pattern;

pub(crate) mod length;
mod mask;
mod trimmed;

pub(crate) mod gates;
mod rows;

mod measure;
mod target;

pub(crate) mod call;

mod conditioning;
mod dropout;
pub(crate) mod gains;

pub(crate) mod frame;

mod masked_levels;
mod skipping;
pub(crate) mod spread;

pub(crate) mod head;

pub(crate) mod errors;
mod lse;

mod sinks;

pub(crate) mod upstream;

mod cotangents;
pub(crate) mod few;
pub(crate) mod forward;
mod row_weights;

pub(crate) mod token;

mod columns;
mod decay_gradient;
mod reduction;
mod row_sums;

mod bounds;

mod head_backward;

pub(crate) mod backward;
pub(crate) mod states;

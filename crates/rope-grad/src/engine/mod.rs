//! The work of one call. Each group of files uses only those above it.

mod arithmetic;
pub(crate) mod pattern;

pub(crate) mod gates;
mod rows;

mod measure;
mod target;

pub(crate) mod call;

mod conditioning;
pub(crate) mod gains;

pub(crate) mod frame;

mod skipping;

pub(crate) mod head;

pub(crate) mod upstream;

mod cotangents;
pub(crate) mod forward;

mod decay_gradient;
mod reduction;

mod head_backward;

pub(crate) mod backward;
pub(crate) mod states;

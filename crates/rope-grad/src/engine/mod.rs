//! The work of one call. Each group of files uses only those above it.

mod arithmetic;
pub(crate) mod pattern;

mod rows;

mod measure;
mod target;

pub(crate) mod call;

mod conditioning;
pub(crate) mod gains;

pub(crate) mod frame;

pub(crate) mod head;

pub(crate) mod upstream;

mod cotangents;
pub(crate) mod forward;

pub(crate) mod backward;
pub(crate) mod states;

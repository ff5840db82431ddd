//! One module for each kind of work.

pub mod attend;
pub mod demo;
pub mod paper;
pub mod plan;
pub mod sat;
mod tensors;

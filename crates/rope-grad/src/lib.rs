#![doc = include_str!("../README.md")]

mod attention;
mod certificate;
#[cfg(feature = "config")]
mod config;
mod engine;
mod error;
mod factor;
mod limits;
mod memory;
mod modes;
#[cfg(feature = "paper")]
pub mod paper;
mod planner;
mod progress;
mod report;
mod rope;

pub use attention::{Attention, Forward, Gradients, Inputs, Mask, Saved};
#[cfg(feature = "config")]
pub use config::{ModelConfig, ModelSettings};
pub use error::Error;
pub use modes::{Forecast, Shard, Stream, Survey};
#[doc(hidden)]
pub use modes::{StreamSnapshot, instantiate};
pub use progress::Progress;
pub use report::{Method, Plan, Precision, Report};
pub use rope::{Layout, Rope, Scaling};
pub use rope_kernels::{InstructionSet, Real};
pub use {expoly, lowrank, ndarray};

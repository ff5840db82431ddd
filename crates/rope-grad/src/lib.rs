#![doc = include_str!("../README.md")]

mod attention;
mod certificate;
mod config;
mod error;
mod factor;
mod limits;
pub mod paper;
mod planner;
mod progress;
mod report;
mod rope;

pub use attention::{
    Attention, Forecast, Forward, Gradients, Inputs, Saved, Shard, Stream, Survey,
};
pub use config::{ModelConfig, ModelSettings};
pub use error::Error;
pub use progress::Progress;
pub use report::{Method, Plan, Precision, Report};
pub use rope::{Layout, Rope, Scaling};
pub use rope_kernels::{InstructionSet, Real};
pub use {expoly, lowrank, ndarray};

#![doc = include_str!("../README.md")]

mod error;
mod factor;
mod limits;
mod memory;
mod progress;
mod report;
mod rope;

// The way of a call, in order. Each of these uses only those above it.
mod attention;

mod certificate;

mod pack;

mod pattern;

mod terms;

mod problem;

mod plan;

mod bounds;

mod run;

mod forecast;
mod shard;
mod stream;
mod whole;

mod layer;

#[cfg(feature = "config")]
mod config;
#[cfg(all(feature = "precompiled", not(test)))]
mod instances;
#[cfg(feature = "paper")]
pub mod paper;

pub use attention::{Attention, Forward, Gradients, HalfFloat, Inputs, Mask, Saved};
#[cfg(feature = "config")]
pub use config::{ModelConfig, ModelSettings};
pub use error::Error;
pub use forecast::Forecast;
pub use progress::Progress;
pub use report::{Method, Plan, Precision, Report};
pub use rope::{Layout, Rope, Scaling};
pub use rope_kernels::{InstructionSet, Real};
pub use shard::{Shard, Survey};
pub use stream::Stream;
pub use {expoly, half, lowrank, ndarray};

// For the fronts of this workspace.
#[cfg(all(feature = "precompiled", not(test)))]
#[doc(hidden)]
pub use instances::instantiate;
#[doc(hidden)]
pub use {
    attention::{Half, HalfArray, Stored},
    layer::{Decoded, LongDecoder, LongSizes, LongTokens, Recent, RecentView},
    plan::Demand,
    rope_kernels::{Executor, InPlace, Rayon, Serial},
    stream::StreamSnapshot,
};

//! Running the tasks of a plan, and turning the kernels' sums into results.
//!
//! Every forward kernel gives each row `[Σ u v, Σ u]` and a shift. `finish.rs` merges such rows and divides them.

mod backward;
mod decode;
mod finish;
mod forward;
mod job;
pub(crate) mod recurrent;
pub(crate) mod state;

pub(crate) use backward::{GradientSpace, backward};
pub(crate) use decode::decode;
pub(crate) use forward::{ForwardSpace, forward};

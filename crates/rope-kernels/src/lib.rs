#![doc = include_str!("../README.md")]

mod backend;
#[doc(hidden)]
pub mod blocking;
#[doc(hidden)]
pub mod chains;
mod context;
mod decode;
mod executor;
mod isa;
#[doc(hidden)]
pub mod job;
mod memory;
mod polynomial;
mod running_sum;
mod scratch;
mod simd;
mod slices;
#[cfg(test)]
mod tests;
mod tiled;
mod widths;

pub use backend::{Real, exp2_shifted};
pub use context::Context;
#[doc(hidden)]
pub use decode::{DecodeKernel, DecodePairs, Entries};
#[doc(hidden)]
pub use executor::{Executor, InPlace, Rayon, Serial};
pub use isa::InstructionSet;
pub use polynomial::Expansion;
#[doc(hidden)]
pub use polynomial::{Carried, RecurrentKernel, Weighting};
#[doc(hidden)]
pub use running_sum::{RunningSum, two_sum};
#[doc(hidden)]
pub use scratch::{Buffer, List};
#[doc(hidden)]
pub use simd::{widen_bf16, widen_f16};
pub use slices::{Gradients, Head, Sums, exact_backward, exact_forward};

/// Why a kernel returned nothing.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The sizes of the arguments disagree.
    #[error("{0}")]
    Shape(&'static str),
    /// The polynomial has too many monomials, or memory ran out.
    #[error("{0}")]
    TooLarge(String),
    /// The monitor asked to stop.
    #[error("cancelled")]
    Cancelled,
}

fn require(holds: bool, rule: &'static str) -> Result<(), Error> {
    if holds {
        Ok(())
    } else {
        Err(Error::Shape(rule))
    }
}

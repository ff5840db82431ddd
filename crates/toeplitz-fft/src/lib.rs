#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod correlation;
mod fourier;
mod scalar;
mod toeplitz;

pub use correlation::Correlation;
pub use fourier::{Fourier, Scratch};
pub use num_complex::Complex;
pub use scalar::Scalar;
pub use toeplitz::Toeplitz;

/// Why an operation was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A matrix or a sequence has no entries.
    #[error("a matrix or sequence needs at least one entry")]
    Empty,
    /// The first column and the first row start with different numbers.
    #[error("the first column and the first row disagree on the corner entry")]
    CornerMismatch,
    /// A slice has the wrong length.
    #[error("{what} has length {found}, but {expected} is needed")]
    #[non_exhaustive]
    Length {
        /// The slice in question.
        what: &'static str,
        /// The length that fits the plan.
        expected: usize,
        /// The length given.
        found: usize,
    },
    /// An input holds NaN or infinity.
    #[error("{what} holds NaN or infinity at index {index}")]
    #[non_exhaustive]
    NotFinite {
        /// The slice in question.
        what: &'static str,
        /// The first such entry.
        index: usize,
    },
    /// The inputs are finite, but a sum of their products is not.
    #[error("the product overflows")]
    Overflow,
    /// The transform would have more than 2³¹ points.
    #[error("a transform of {0} points is past the limit of 2^31")]
    TooLarge(usize),
}

fn check_length(what: &'static str, expected: usize, found: usize) -> Result<(), Error> {
    if expected == found {
        Ok(())
    } else {
        Err(Error::Length {
            what,
            expected,
            found,
        })
    }
}

fn check_finite<T: Scalar>(what: &'static str, values: &[T]) -> Result<(), Error> {
    values
        .iter()
        .position(|value| !value.finite())
        .map_or(Ok(()), |index| Err(Error::NotFinite { what, index }))
}

fn check_overflow<T: Scalar>(results: &[T]) -> Result<(), Error> {
    check_finite("", results).map_err(|_| Error::Overflow)
}

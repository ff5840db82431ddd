#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod counting;
mod decision;
mod dimacs;
mod formula;
mod instance;
mod oracle;

pub use counting::Counting;
pub use decision::Decision;
pub use formula::Formula;
pub use instance::Instance;
pub use oracle::{Oracle, OracleError, RopeGradOracle};
pub use rope_grad;

/// Why there is no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is not a DIMACS formula.
    #[error("line {line}: {cause}")]
    #[non_exhaustive]
    Syntax {
        /// Counted from 1.
        line: usize,
        /// What is wrong there.
        cause: String,
    },
    /// The arguments do not describe a problem.
    #[error("{0}")]
    Invalid(String),
    /// The instance would be past a stated limit of size or precision.
    #[error("{0}")]
    TooLarge(String),
    /// The oracle returned an error.
    #[error("the gradient oracle failed: {0}")]
    Oracle(OracleError),
    /// The oracle's answers cannot all be within epsilon.
    #[error("the gradient oracle is off by more than epsilon: {0}")]
    Inconsistent(&'static str),
}

//! The one error type of the crate.

/// Why a call returned nothing. The message names the cause.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Sizes that must agree do not.
    #[error("{0}")]
    Shape(String),
    /// An option has a value that means nothing.
    #[error("{0}")]
    Setting(String),
    /// An input holds NaN or infinity.
    #[error("{tensor} is not finite: it holds NaN or infinity at {index:?}")]
    #[non_exhaustive]
    NotFinite {
        /// The name of the input.
        tensor: &'static str,
        /// The first such entry.
        index: Vec<usize>,
    },
    /// The input breaks the bound that the caller stated.
    #[error("the logit bound is {stated}, but |scale|·max‖q‖·max‖k‖ is {reached}")]
    #[non_exhaustive]
    LogitBound {
        /// The stated bound.
        stated: f64,
        /// What the input reaches.
        reached: f64,
    },
    /// The method that was asked for cannot deliver the accuracy that was asked for.
    #[error("{0}")]
    OutOfReach(String),
    /// The request is past a stated limit of size or memory.
    #[error("{0}")]
    TooLarge(String),
    /// The input is finite, but the named result is too large for its type.
    #[error("the input is too large: {0} would overflow")]
    Overflow(&'static str),
    /// A model's configuration is malformed, or asks for something that is not implemented.
    #[error("{0}")]
    Config(String),
    /// [`crate::Progress::cancel`] was called.
    #[error("cancelled")]
    Cancelled,
}

impl Error {
    pub(crate) fn from_kernel(error: rope_kernels::Error) -> Self {
        match error {
            rope_kernels::Error::Cancelled => Self::Cancelled,
            rope_kernels::Error::TooLarge(cause) => Self::TooLarge(cause),
            other => Self::Shape(other.to_string()),
        }
    }
}

/// Returns the given variant with a formatted message unless the condition holds. NaN fails it.
macro_rules! ensure {
    ($holds:expr, $variant:ident, $($message:tt)+) => {{
        let holds: bool = $holds;
        if !holds {
            return Err($crate::Error::$variant(format!($($message)+)));
        }
    }};
}
pub(crate) use ensure;

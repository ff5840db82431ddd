//! `out = softmax(scale · <R_i q_i, R_j k_j>) v`: what a caller hands in and gets back.
//!
//! These types only hold and check. `whole.rs` has the methods that compute.

mod halves;
mod heads;
mod inputs;
mod mask;
mod operands;
mod options;
mod results;
mod stored;

pub use halves::{Half, HalfArray, HalfFloat};
pub(crate) use heads::{Heads, check_widths};
pub(crate) use inputs::Gating;
pub use inputs::Inputs;
pub use mask::Mask;
pub(crate) use mask::line_of;
pub(crate) use operands::{ByOperand, Operand};
pub use options::Attention;
pub(crate) use options::Window;
pub use results::{Forward, Gradients, Saved};
pub use stored::Stored;

/// An `ArrayView` for fields. With its element type spelled out, a struct that holds one may shorten its lifetime.
pub(crate) type View<'a, T, D> = ndarray::ArrayBase<ndarray::ViewRepr<&'a T>, D, T>;

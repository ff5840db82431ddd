//! `out = softmax(scale · <R_i q_i, R_j k_j>) v`: what a caller hands in and gets back.
//!
//! These types only hold and check. Their work is done in `engine`, and offered in `modes`.

mod heads;
mod inputs;
mod mask;
mod options;
mod results;

pub(crate) use heads::{Heads, check_widths};
pub(crate) use inputs::Gating;
pub use inputs::Inputs;
pub use mask::Mask;
pub(crate) use mask::line_of;
pub use options::Attention;
pub(crate) use options::Window;
pub use results::{Forward, Gradients, Saved};

/// An `ArrayView` for fields. With its element type spelled out, a struct that holds one may shorten its lifetime.
pub(crate) type View<'a, T, D> = ndarray::ArrayBase<ndarray::ViewRepr<&'a T>, D, T>;

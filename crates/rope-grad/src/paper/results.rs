//! The loss and its gradients.

use ndarray::{Array2, Array3, ArrayD, ArrayViewD, Axis, IxDyn};

use super::Parameters;
use crate::memory::zeros;
use crate::{Error, Report};

/// An array whose last two axes are `d × d`, and zero off the support of `W`.
#[derive(Clone, Debug, PartialEq)]
pub struct OnSupport {
    pub(super) width: usize,
    pub(super) support: Vec<(usize, usize)>,
    pub(super) values: ArrayD<f64>,
}

impl OnSupport {
    /// The places of the support, in row-major order.
    pub fn support(&self) -> &[(usize, usize)] {
        &self.support
    }

    /// The stored entries. One last axis, along [`Self::support`], stands for the two.
    pub fn values(&self) -> ArrayViewD<'_, f64> {
        self.values.view()
    }

    /// The whole array, zeros included.
    ///
    /// # Errors
    /// If there is not enough memory.
    pub fn to_dense(&self) -> Result<ArrayD<f64>, Error> {
        let last = self.values.ndim() - 1;
        let mut dense = zeros(
            "the dense gradient",
            IxDyn(&[&self.values.shape()[..last], &[self.width; 2]].concat()),
        )?;
        for (&(row, column), values) in self.support.iter().zip(self.values.axis_iter(Axis(last))) {
            dense
                .index_axis_mut(Axis(last), row)
                .index_axis_mut(Axis(last), column)
                .assign(&values);
        }
        Ok(dense)
    }
}

/// The result of [`super::Solver::gradient`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LossGradient {
    /// `½ ‖s V − E‖²`.
    pub loss: f64,
    /// `dLoss / dX1`.
    pub grad_x1: Array2<f64>,
    /// `dLoss / dX2`.
    pub grad_x2: Array2<f64>,
    /// `dLoss / dY`.
    pub grad_y: Array2<f64>,
    /// On request, `G[a, b, c, e] = dLoss / d(X1[a, c] X2[b, e])`: in row-major order, the paper's
    /// vector of `d⁴` entries.
    pub grad_x: Option<OnSupport>,
    /// `dLoss / dW`, as `[2n − 1, d, d]`, unless the weights are rotary or the identity.
    pub grad_w: Option<OnSupport>,
    /// The plan, and a bound for each of the above by name.
    pub report: Report,
}

/// What a method delivers.
pub(super) struct Solution {
    pub residual: Array2<f64>,
    pub gradients: Parameters,
    /// `G`, as `[d, d, |S|]`.
    pub full: Option<Array3<f64>>,
    /// `dLoss / dW`, as `[2n − 1, |S|]`.
    pub by_lag: Option<Array2<f64>>,
}

/// The chain rule from `G` to `X1` and `X2`: each is the contraction of `G` with the other.
pub(super) fn contract_with_factors(
    full: &Array3<f64>,
    support: &[(usize, usize)],
    [first, second]: [&Array2<f64>; 2],
) -> [Array2<f64>; 2] {
    let mut x1 = Array2::zeros(first.dim());
    let mut x2 = Array2::zeros(second.dim());
    for ((a, b, place), &entry) in full.indexed_iter() {
        let (c, e) = support[place];
        x1[[a, c]] += entry * second[[b, e]];
        x2[[b, e]] += entry * first[[a, c]];
    }
    [x1, x2]
}

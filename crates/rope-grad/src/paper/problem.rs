//! The data and the unknowns of the loss (Definition 3.2).

use ndarray::{Array2, ArrayView2};

use super::cancellation::projection;
use super::matrix::{check_matrices, check_matrix, check_result};
use super::{Weights, room};
use crate::Error;

/// The fixed data of the loss.
#[derive(Clone, Copy, Debug)]
pub struct Problem<'a> {
    pub(super) a1: ArrayView2<'a, f64>,
    pub(super) a2: ArrayView2<'a, f64>,
    pub(super) a3: ArrayView2<'a, f64>,
    pub(super) e: ArrayView2<'a, f64>,
    pub(super) weights: &'a Weights,
}

/// The three `d × d` matrices that are learned.
#[derive(Clone, Debug, PartialEq)]
pub struct Parameters {
    /// `Q = A1 X1`.
    pub x1: Array2<f64>,
    /// `K = A2 X2`.
    pub x2: Array2<f64>,
    /// `V = A3 Y`.
    pub y: Array2<f64>,
}

impl<'a> Problem<'a> {
    /// Takes the three inputs and the target `E`, all `n × d`.
    ///
    /// # Errors
    /// If the shapes disagree or are empty, memory would not hold a solution, or an entry is not finite.
    pub fn new(
        a1: ArrayView2<'a, f64>,
        a2: ArrayView2<'a, f64>,
        a3: ArrayView2<'a, f64>,
        e: ArrayView2<'a, f64>,
        weights: &'a Weights,
    ) -> Result<Self, Error> {
        weights.check(a1.dim())?;
        check_matrices(&[("a1", a1), ("a2", a2), ("a3", a3), ("e", e)], a1.dim())?;
        Ok(Self {
            a1,
            a2,
            a3,
            e,
            weights,
        })
    }

    /// `Q`, `K` and `V`.
    pub(super) fn project(&self, parameters: &Parameters) -> Result<[Array2<f64>; 3], Error> {
        let Parameters { x1, x2, y } = parameters;
        let width = self.a1.ncols();
        for (name, x) in [("x1", x1), ("x2", x2), ("y", y)] {
            check_matrix(name, x.view(), (width, width))?;
        }
        room::for_projections(self.a1.dim())?;
        let project = |a: ArrayView2<'_, f64>, x: &Array2<f64>| {
            let projected = projection(a, x);
            check_result("Q, K or V", &projected).map(|()| projected)
        };
        Ok([
            project(self.a1, x1)?,
            project(self.a2, x2)?,
            project(self.a3, y)?,
        ])
    }
}

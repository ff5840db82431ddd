//! The loss of Definition 3.2, written from the definition alone, in 320 bits.

use ndarray::{Array1, Array2, Array3, Array4, Axis};

use super::big::{Big, big, derivative, gradient, widened};
use super::case::Case;

pub fn product(a: &Array2<Big>, b: &Array2<Big>) -> Array2<Big> {
    Array2::from_shape_fn((a.nrows(), b.ncols()), |(i, c)| {
        a.row(i).iter().zip(b.column(c)).map(|(a, b)| a * b).sum()
    })
}

/// Everything that follows from the logits.
pub struct Softmax {
    pub u: Array2<Big>,
    pub alpha: Array1<Big>,
    pub s: Array2<Big>,
    pub out: Array2<Big>,
}

impl Softmax {
    pub fn new(logits: &Array2<Big>, v: &Array2<Big>) -> Self {
        let u = logits.map(|logit| Big(logit.0.clone().exp()));
        let alpha: Array1<Big> = u.map_axis(Axis(1), |row| row.iter().cloned().sum());
        let s = Array2::from_shape_fn(u.dim(), |(i, j)| &u[[i, j]] / &alpha[i]);
        Self {
            out: product(&s, v),
            u,
            alpha,
            s,
        }
    }
}

#[derive(Clone)]
pub struct Truth {
    pub data: [Array2<Big>; 4],
    /// `X1`, `X2` and `Y`.
    pub parameters: [Array2<Big>; 3],
    pub w: Array3<Big>,
}

impl Truth {
    pub fn new(case: &Case) -> Self {
        let parameters = [&case.parameters.x1, &case.parameters.x2, &case.parameters.y]
            .map(|matrix| widened(matrix));
        Self {
            data: case.data.each_ref().map(|matrix| widened(matrix)),
            parameters,
            w: widened(&case.w),
        }
    }

    /// `Q`, `K` or `V`.
    pub fn projection(&self, index: usize) -> Array2<Big> {
        product(&self.data[index], &self.parameters[index])
    }

    pub fn logits(&self) -> Array2<Big> {
        let ((n, d), q, k) = (self.data[0].dim(), self.projection(0), self.projection(1));
        Array2::from_shape_fn((n, n), |(i, j)| {
            ndarray::indices((d, d))
                .into_iter()
                .map(|(c, e)| &q[[i, c]] * &self.w[[i + n - 1 - j, c, e]] * k[[j, e]].clone())
                .sum::<Big>()
                / big(d as f64)
        })
    }

    /// The logits when `step` is added to the entry `X1[a, c] X2[b, e]` of `X1 ⊗ X2` alone.
    pub fn moved_logits(
        &self,
        logits: &Array2<Big>,
        (a, b, c, e): (usize, usize, usize, usize),
        step: &Big,
    ) -> Array2<Big> {
        let (n, d) = self.data[0].dim();
        let slope = |i: usize, j: usize| {
            &self.data[0][[i, a]] * &self.data[1][[j, b]] * self.w[[i + n - 1 - j, c, e]].clone()
                / big(d as f64)
        };
        Array2::from_shape_fn((n, n), |(i, j)| &logits[[i, j]] + &(&slope(i, j) * step))
    }

    pub fn softmax(&self) -> Softmax {
        Softmax::new(&self.logits(), &self.projection(2))
    }

    pub fn residual_at(&self, logits: &Array2<Big>) -> Array2<Big> {
        Softmax::new(logits, &self.projection(2)).out - self.data[3].clone()
    }

    /// One term of the loss for each entry of the residual.
    pub fn losses_at(&self, logits: &Array2<Big>) -> Array2<Big> {
        self.residual_at(logits)
            .map(|entry| entry * entry / big(2.0))
    }

    pub fn loss(&self) -> Big {
        self.losses_at(&self.logits()).into_iter().sum()
    }

    /// `γ` is the derivative of the loss with respect to the logits.
    pub fn gamma(&self) -> Array2<Big> {
        gradient(&self.logits(), |logits| {
            self.losses_at(logits).into_iter().sum()
        })
    }

    /// `G`.
    pub fn full_gradient(&self) -> Array4<Big> {
        let (d, logits) = (self.data[0].ncols(), self.logits());
        Array4::from_shape_fn((d, d, d, d), |index| {
            derivative(|step| self.losses_at(&self.moved_logits(&logits, index, step)))
                .into_iter()
                .sum()
        })
    }

    /// The gradient for `X1`, `X2` or `Y`.
    pub fn parameter_gradient(&self, index: usize) -> Array2<Big> {
        gradient(&self.parameters[index], |moved| {
            let mut truth = self.clone();
            truth.parameters[index] = moved.clone();
            truth.loss()
        })
    }

    pub fn weight_gradient(&self) -> Array3<Big> {
        gradient(&self.w, |w| {
            Self {
                w: w.clone(),
                ..self.clone()
            }
            .loss()
        })
    }
}

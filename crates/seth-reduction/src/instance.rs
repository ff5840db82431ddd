//! The gadget that all reductions share: two lists of 0/1 vectors as an instance with `W = I`.
//!
//! With `N` vectors `u_i` and `w_j` of length `d − 1`, and `c_ij = <u_i, w_j>`, the logits are
//! `−λ c_ij` for `λ = B²/d`, and 0 for `N` further keys that anchor the softmax. Then the last entry
//! of the gradient is
//!
//! ```text
//! G = (1/d) Σ_i f(z_i),     z_i = (1/N) Σ_j exp(−λ c_ij),     f(z) = z (1 + 2z) / (1 + z)³.
//! ```

use rope_grad::ndarray::{Array1, Array2, ArrayView2};
use rope_grad::paper::Parameters;

use crate::{Error, Oracle};

const MAX_WIDTH: f64 = 2048.0;
const MAX_LOG2_WORK: f64 = 37.0;
/// Weights below `2⁻⁹⁰⁰` count as zero in the kernels, and must stay far below epsilon.
const MIN_EPSILON: f64 = 1e-250;

/// An instance of the paper's problem with identity weights, and the error that may be made on it.
#[derive(Clone, Debug, PartialEq)]
pub struct Instance {
    queries: Array2<f64>,
    keys: Array2<f64>,
    target: Array2<f64>,
    parameters: Parameters,
    entry_bound: f64,
    epsilon: f64,
}

/// Refuses `n = 2^log2_tokens` tokens of width `d` if they are too many.
pub(crate) fn check_size(log2_tokens: f64, width: usize) -> Result<(), Error> {
    let log2_work = 2.0 * log2_tokens + (width as f64).log2();
    if log2_work <= MAX_LOG2_WORK && width as f64 <= MAX_WIDTH {
        return Ok(());
    }
    Err(Error::TooLarge(format!(
        "the instance would need n = 2^{log2_tokens:.0} tokens of width d = {width}, so n²d = 2^{log2_work:.1}; the limits are n²d ≤ 2^{MAX_LOG2_WORK} and d ≤ {MAX_WIDTH}"
    )))
}

/// The tokens `n` and the width `d` of the gadget for these lists.
pub(crate) fn shape([left, right]: [&[Vec<bool>]; 2]) -> Result<(usize, usize), Error> {
    let length = left.iter().chain(right).next().map_or(0, Vec::len);
    if left
        .iter()
        .chain(right)
        .any(|vector| vector.len() != length)
    {
        return Err(Error::Invalid(format!(
            "all vectors must have the length of the first, {length}"
        )));
    }
    let tokens = 2 * left.len().max(right.len()).max(1);
    check_size((tokens as f64).log2(), length + 1).map(|()| (tokens, length + 1))
}

impl Instance {
    /// The shorter list repeats its last vector. An empty one has only anchors, which makes `G` zero.
    pub(crate) fn new(
        lists: [&[Vec<bool>]; 2],
        entry_bound: f64,
        epsilon: f64,
    ) -> Result<Self, Error> {
        let (n, d) = shape(lists)?;
        if epsilon < MIN_EPSILON {
            return Err(Error::TooLarge(format!(
                "the instance would need epsilon {epsilon:.1e}; the limit of f64 is {MIN_EPSILON:e}"
            )));
        }
        let [queries, keys] = lists.map(|list| {
            let vector = |i: usize| list.get(i).or(list.last()).filter(|_| i < n / 2);
            Array2::from_shape_fn((n, d), |(i, c)| {
                vector(i).map_or(0.0, |vector| f64::from(*vector.get(c).unwrap_or(&true)))
            })
        });
        let diagonal = |rest: f64, last: f64| {
            Array2::from_diag(&Array1::from_shape_fn(d, |c| {
                if c + 1 < d { rest } else { last }
            }))
        };
        let parameters = Parameters {
            x1: diagonal(entry_bound, 0.0),
            x2: diagonal(-entry_bound, -entry_bound),
            y: diagonal(0.0, 1.0),
        };
        let target = Array2::from_shape_fn((n, d), |(_, c)| if c + 1 < d { 0.0 } else { -1.0 });
        Ok(Self {
            queries,
            keys,
            target,
            parameters,
            entry_bound,
            epsilon,
        })
    }

    /// `n`.
    pub fn tokens(&self) -> usize {
        self.queries.nrows()
    }

    /// `d`.
    pub fn width(&self) -> usize {
        self.queries.ncols()
    }

    /// `B`, which bounds the entries of `Q`, `K` and `V`.
    pub fn entry_bound(&self) -> f64 {
        self.entry_bound
    }

    /// An additive error on the gradient that still leaves the answer intact.
    pub fn epsilon(&self) -> f64 {
        self.epsilon
    }

    /// `A1`, `A2`, `A3` and `E`.
    pub fn data(&self) -> [ArrayView2<'_, f64>; 4] {
        [
            self.queries.view(),
            self.keys.view(),
            self.keys.view(),
            self.target.view(),
        ]
    }

    /// `X1`, `X2` and `Y`.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// The same data with another `B`, to see the reduction fail when `B` is too small.
    ///
    /// # Errors
    /// If `bound` is not between 1 and 10⁶.
    pub fn with_entry_bound(mut self, bound: f64) -> Result<Self, Error> {
        if !(1.0..=1e6).contains(&bound) {
            return Err(Error::Invalid(format!(
                "the entry bound must lie between 1 and 1e6, but is {bound}"
            )));
        }
        for matrix in [&mut self.parameters.x1, &mut self.parameters.x2] {
            matrix.mapv_inplace(|entry| entry / self.entry_bound * bound);
        }
        Ok(Self {
            entry_bound: bound,
            ..self
        })
    }

    pub(crate) fn ask(&self, oracle: &mut (impl Oracle + ?Sized)) -> Result<f64, Error> {
        let entry = oracle.last_gradient_entry(self).map_err(Error::Oracle)?;
        if entry.is_finite() {
            Ok(entry)
        } else {
            Err(Error::Inconsistent("it returned NaN or infinity"))
        }
    }
}

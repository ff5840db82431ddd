//! Built-in input, the same at every run.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use rope_grad::Error;
use rope_grad::ndarray::Array2;
use rope_grad::paper::{LossGradient, Parameters, Problem, Solver, Weights};

/// Random parameters that give `Q`, `K` and `V` a largest entry of about 1.
pub fn random_start(data: &[Array2<f64>; 4], seed: u64) -> Parameters {
    let mut rng = StdRng::seed_from_u64(seed);
    let [x1, x2, y] = [0, 1, 2].map(|index| {
        let matrix =
            Array2::from_shape_simple_fn([data[index].ncols(); 2], || rng.random_range(-1.0..1.0));
        let largest = data[index]
            .dot(&matrix)
            .fold(1e-100, |largest, entry: &f64| entry.abs().max(largest));
        matrix / largest
    });
    Parameters { x1, x2, y }
}

/// The paper's problem with the entries of `Q`, `K` and `V` uniform in `[−1, 1]`.
pub struct Instance {
    data: [Array2<f64>; 4],
    weights: Weights,
}

impl Instance {
    /// With diagonal weights that are random at each lag, unless they are `rotary`.
    pub fn new(n: usize, d: usize, rotary: bool) -> Result<Self, Error> {
        let mut rng = StdRng::seed_from_u64(1);
        let mut uniform =
            |rows: usize| Array2::from_shape_simple_fn((rows, d), || rng.random_range(-1.0..1.0));
        let weights = if rotary {
            Weights::rotary(rope_grad::Rope::new(d, 1e4, rope_grad::Layout::Half)?)
        } else {
            let (diagonals, support): (_, Vec<_>) =
                (uniform(2 * n - 1), (0..d).map(|c| (c, c)).collect());
            Weights::from_fn(n, d, &support, |lag, c, _| {
                diagonals[[(n - 1).wrapping_add_signed(lag), c]]
            })?
        };
        Ok(Self {
            data: [n; 4].map(uniform),
            weights,
        })
    }

    /// The gradients, with `G`.
    pub fn solve(&self, solver: Solver) -> Result<LossGradient, Error> {
        let [a1, a2, a3, e] = self.data.each_ref().map(|matrix| matrix.view());
        let [x1, x2, y] = [a1.ncols(); 3].map(Array2::eye);
        solver.full_gradient(true).gradient(
            &Problem::new(a1, a2, a3, e, &self.weights)?,
            &Parameters { x1, x2, y },
        )
    }
}

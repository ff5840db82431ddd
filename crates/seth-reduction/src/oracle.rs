//! Where the gradient comes from.

use rope_grad::paper::{Problem, Solver, Weights};
use rope_grad::{Method, Progress};

use crate::Instance;

/// Whatever stops an oracle.
pub type OracleError = Box<dyn std::error::Error + Send + Sync>;

/// An algorithm for the gradient. Closures of the same signature are oracles too.
pub trait Oracle {
    /// The last of the `d⁴` entries of `dLoss / d(X1 ⊗ X2)`, to within [`Instance::epsilon`].
    ///
    /// # Errors
    /// The reduction stops and passes the error on.
    fn last_gradient_entry(&mut self, instance: &Instance) -> Result<f64, OracleError>;
}

impl<F: FnMut(&Instance) -> Result<f64, OracleError>> Oracle for F {
    fn last_gradient_entry(&mut self, instance: &Instance) -> Result<f64, OracleError> {
        self(instance)
    }
}

/// The solver of `rope-grad`, which knows nothing of the reduction.
#[derive(Clone, Debug, Default)]
pub struct RopeGradOracle {
    progress: Progress,
}

impl RopeGradOracle {
    /// Counts each gradient as one call on `progress`.
    pub fn with_progress(progress: Progress) -> Self {
        Self { progress }
    }
}

impl Oracle for RopeGradOracle {
    /// With `W = I` and `X2 = −B·I`, the chain rule makes the last entry of `dLoss / dX1` equal to
    /// `−B` times the one wanted. So the other `d⁴ − 1` entries need not be formed.
    fn last_gradient_entry(&mut self, instance: &Instance) -> Result<f64, OracleError> {
        let ([a1, a2, a3, e], weights, bound) =
            (instance.data(), Weights::identity(), instance.entry_bound());
        let (problem, solver) = (
            Problem::new(a1, a2, a3, e, &weights)?,
            Solver::new().progress(self.progress.clone()),
        );
        let result = match solver
            .clone()
            .epsilon(instance.epsilon() * bound)
            .gradient(&problem, instance.parameters())
        {
            // The solver promises no such epsilon for input in general. Here the entry is a sum of
            // terms of one sign, so the exact method has a small relative error.
            Err(rope_grad::Error::OutOfReach(_)) => solver
                .method(Method::Exact)
                .gradient(&problem, instance.parameters()),
            result => result,
        };
        Ok(-result?.grad_x1[[instance.width() - 1; 2]] / bound)
    }
}

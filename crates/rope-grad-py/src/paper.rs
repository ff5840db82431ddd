//! The paper's problem.

use numpy::{PyReadonlyArray2, PyReadonlyArray3};
use pyo3::prelude::*;
use rope_grad::ndarray::arr0;
use rope_grad::paper::{Parameters, Problem, Solver, Weights};

use crate::arrays::{Report, Results, export};
use crate::rope::Rope;
use crate::runtime::run;

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Options {
    method: String,
    tolerance: f64,
    epsilon: Option<f64>,
    full: bool,
    memory_limit: usize,
    threads: usize,
}

/// The loss and the gradients of `X1`, `X2` and `Y`; then `G` if asked for; then that of `w` if given.
#[pyfunction]
pub fn loss_gradient(
    py: Python<'_>,
    matrices: [PyReadonlyArray2<'_, f64>; 7],
    w: Option<PyReadonlyArray3<'_, f64>>,
    rope: Option<&Rope>,
    options: Options,
) -> PyResult<Results> {
    let ([a1, a2, a3, e, x1, x2, y], w) = (
        matrices.each_ref().map(|matrix| matrix.as_array()),
        w.as_ref().map(|w| w.as_array()),
    );
    let (arrays, report) = run(py, options.threads, |progress| {
        let solver = Solver::new()
            .method(options.method.parse()?)
            .tolerance(options.tolerance)
            .full_gradient(options.full)
            .memory_limit(options.memory_limit)
            .progress(progress);
        let solver = options.epsilon.into_iter().fold(solver, Solver::epsilon);
        if options.full {
            solver.check_dense_gradient_fits(a1.ncols())?;
        }
        let weights = match (w, rope) {
            (Some(w), _) => Weights::from_dense(w)?,
            (None, rope) => {
                rope.map_or_else(Weights::identity, |rope| Weights::rotary(rope.0.clone()))
            }
        };
        let problem = Problem::new(a1.view(), a2.view(), a3.view(), e.view(), &weights)?;
        let result = solver.gradient(
            &problem,
            &Parameters {
                x1: x1.to_owned(),
                x2: x2.to_owned(),
                y: y.to_owned(),
            },
        )?;
        let mut arrays = vec![
            arr0(result.loss).into_dyn(),
            result.grad_x1.into_dyn(),
            result.grad_x2.into_dyn(),
            result.grad_y.into_dyn(),
        ];
        for sparse in [result.grad_x, result.grad_w].into_iter().flatten() {
            arrays.push(sparse.to_dense()?);
        }
        Ok((arrays, result.report))
    })?;
    Ok((
        arrays.into_iter().map(|array| export(py, array)).collect(),
        Report(report),
    ))
}

//! The paper's problem.

use numpy::{PyReadonlyArray2, PyReadonlyArray3};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rope_grad::Error;
use rope_grad::ndarray::{Array2, ArrayView2, arr0};
use rope_grad::paper::{Parameters, Problem, Solver, Weights};

use crate::arrays::{Results, export};
use crate::report::{Report, warn_of_a_miss};
use crate::rope::Rope;
use crate::threads::Threads;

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

/// A broadcast view may be of any size, so its shape is checked before it is copied.
fn parameter(name: &str, view: ArrayView2<'_, f64>, width: usize) -> Result<Array2<f64>, Error> {
    if view.dim() == (width, width) {
        return Ok(view.to_owned());
    }
    let shape = view.shape();
    Err(Error::Shape(format!(
        "{name} must have shape [{width}, {width}], but has {shape:?}"
    )))
}

/// The loss and its gradients, by name.
#[pyfunction]
pub fn loss_gradient(
    py: Python<'_>,
    matrices: [PyReadonlyArray2<'_, f64>; 7],
    w: Option<PyReadonlyArray3<'_, f64>>,
    rope: Option<&Rope>,
    options: Options,
) -> PyResult<Results> {
    let [a1, a2, a3, e, x1, x2, y] = matrices.each_ref().map(|matrix| matrix.as_array());
    let w = w.as_ref().map(|w| w.as_array());
    let (arrays, report) = Threads::own(options.threads).run_long(py, |progress| {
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
                x1: parameter("x1", x1, a1.ncols())?,
                x2: parameter("x2", x2, a1.ncols())?,
                y: parameter("y", y, a1.ncols())?,
            },
        )?;
        let mut arrays = vec![
            ("loss", arr0(result.loss).into_dyn()),
            ("grad_x1", result.grad_x1.into_dyn()),
            ("grad_x2", result.grad_x2.into_dyn()),
            ("grad_y", result.grad_y.into_dyn()),
        ];
        for (name, sparse) in [("grad_x", result.grad_x), ("grad_w", result.grad_w)] {
            if let Some(sparse) = sparse {
                arrays.push((name, sparse.to_dense()?));
            }
        }
        Ok((arrays, result.report))
    })?;
    let named = PyDict::new(py);
    for (name, array) in arrays {
        named.set_item(name, export(py, array))?;
    }
    warn_of_a_miss(py, &report)?;
    Ok((named.unbind(), Report(report)))
}

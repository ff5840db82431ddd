//! Minimising the loss over `X1`, `X2` and `Y`, by L-BFGS with a backtracking line search.

use std::collections::VecDeque;

use ndarray::{Array1, Array2};

use super::{Parameters, Problem, Solver};
use crate::{Error, Report};

/// Pairs of a step and its change of gradient that stand in for the Hessian.
const HISTORY: usize = 24;
const HALVINGS: i32 = 20;
/// The share of the predicted decrease that a step must deliver (Armijo's rule).
const SUFFICIENT_DECREASE: f64 = 1e-4;

/// The result of [`Solver::fit`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fit {
    /// The best parameters found.
    pub parameters: Parameters,
    /// The loss at the start and after each step. It never rises.
    pub losses: Vec<f64>,
    /// The report of the last loss.
    pub report: Report,
}

struct Point {
    position: Array1<f64>,
    gradient: Array1<f64>,
    loss: f64,
    report: Report,
}

fn flatten(matrices: [&Array2<f64>; 3]) -> Array1<f64> {
    matrices.into_iter().flatten().copied().collect()
}

fn unflatten(position: &Array1<f64>, d: usize) -> Parameters {
    let [x1, x2, y] = [0, 1, 2].map(|index| {
        Array2::from_shape_fn((d, d), |(row, column)| {
            position[(index * d + row) * d + column]
        })
    });
    Parameters { x1, x2, y }
}

/// The two-loop recursion: minus the inverse Hessian's estimate times the gradient.
fn direction(gradient: &Array1<f64>, history: &VecDeque<[Array1<f64>; 2]>) -> Array1<f64> {
    let (mut direction, mut shares) = (-gradient, Vec::new());
    for [step, change] in history.iter().rev() {
        shares.push(step.dot(&direction) / step.dot(change));
        direction.scaled_add(-shares[shares.len() - 1], change);
    }
    direction *= history
        .back()
        .map_or(0.1 / gradient.dot(gradient).sqrt(), |[step, change]| {
            step.dot(change) / change.dot(change)
        });
    for ([step, change], share) in history.iter().zip(shares.into_iter().rev()) {
        let correction = share - change.dot(&direction) / step.dot(change);
        direction.scaled_add(correction, step);
    }
    direction
}

impl Solver {
    /// Lowers the loss from `start`, for at most `steps` steps, or until no step lowers it.
    ///
    /// The loss is not convex, so the result can be a local minimum. A step that would put a forced
    /// method out of reach is shortened.
    ///
    /// # Errors
    /// As for [`Self::gradient`] at the start.
    pub fn fit(
        &self,
        problem: &Problem<'_>,
        start: &Parameters,
        steps: usize,
    ) -> Result<Fit, Error> {
        let (solver, d) = (
            self.clone()
                .full_gradient(false)
                .progress(self.progress.part(0.0)),
            problem.a1.ncols(),
        );
        let evaluate = |parameters: &Parameters| {
            let result = solver.gradient(problem, parameters)?;
            let (position, gradient) = (
                flatten([&parameters.x1, &parameters.x2, &parameters.y]),
                flatten([&result.grad_x1, &result.grad_x2, &result.grad_y]),
            );
            Ok(Point {
                position,
                gradient,
                loss: result.loss,
                report: result.report,
            })
        };
        let search = |from: &Point, direction: Array1<f64>| {
            let slope = from.gradient.dot(&direction);
            for length in (0..HALVINGS)
                .take_while(|_| slope < 0.0)
                .map(|halvings| 0.5_f64.powi(halvings))
            {
                match evaluate(&unflatten(&(&from.position + &direction * length), d)) {
                    Ok(point) if point.loss < from.loss + SUFFICIENT_DECREASE * length * slope => {
                        return Ok(Some(point));
                    }
                    Err(Error::Cancelled) => return Err(Error::Cancelled),
                    _ => {}
                }
            }
            Ok(None)
        };

        let mut point = evaluate(start)?;
        let (mut losses, mut history) = (vec![point.loss], VecDeque::new());
        while losses.len() <= steps {
            let Some(next) = search(&point, direction(&point.gradient, &history))? else {
                // Try once more straight downhill, in case the history misleads.
                if std::mem::take(&mut history).is_empty() {
                    break;
                } else {
                    continue;
                }
            };
            let [step, change] = [
                &next.position - &point.position,
                &next.gradient - &point.gradient,
            ];
            if step.dot(&change) > 1e-10 * (step.dot(&step) * change.dot(&change)).sqrt() {
                history.push_back([step, change]);
                history.drain(..history.len().saturating_sub(HISTORY));
            }
            point = next;
            losses.push(point.loss);
            self.progress.advance((steps as f64).recip())?;
        }
        Ok(Fit {
            parameters: unflatten(&point.position, d),
            losses,
            report: point.report,
        })
    }
}

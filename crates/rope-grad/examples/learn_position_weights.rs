//! Learns relative position weights that no rotation gives: one channel that fades with distance,
//! and one that prefers earlier keys.

use rope_grad::Method;
use rope_grad::ndarray::Array2;
use rope_grad::paper::{Parameters, Problem, Solver, Weights};

fn main() -> Result<(), rope_grad::Error> {
    let (n, d, support) = (2048, 2, [(0, 0), (1, 1)]);
    let tokens = Array2::from_shape_fn((n, d), |(i, c)| ((i * i * (c + 3)) as f64).sin());
    let planted = Weights::from_fn(n, d, &support, |lag, row, _| {
        if row == 0 {
            (-(lag as f64 / 300.0).abs()).exp()
        } else {
            lag.signum() as f64
        }
    })?;
    let solver = Solver::new().tolerance(1e-6).method(Method::Toeplitz);
    let (target, _) = solver.attend(tokens.view(), tokens.view(), tokens.view(), &planted)?;

    let identity = Parameters {
        x1: Array2::eye(d),
        x2: Array2::eye(d),
        y: Array2::eye(d),
    };
    let mut learned = Array2::<f64>::zeros((2 * n - 1, support.len()));
    for step in 0..=60 {
        let weights = Weights::from_fn(n, d, &support, |lag, row, _| {
            learned[[(n - 1).wrapping_add_signed(lag), row]]
        })?;
        let problem = Problem::new(
            tokens.view(),
            tokens.view(),
            tokens.view(),
            target.view(),
            &weights,
        )?;
        let result = solver.gradient(&problem, &identity)?;
        if step % 10 == 0 {
            println!("step {step:2}: loss {:.3e}", result.loss);
        }
        if let Some(grad_w) = result.grad_w {
            learned.scaled_add(-15.0, &grad_w.values());
        }
    }
    Ok(())
}

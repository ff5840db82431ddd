//! Plugs in another gradient algorithm: here the full `d⁴` gradient, read at its last entry.

use seth_reduction::rope_grad::paper::{Problem, Solver, Weights};
use seth_reduction::{Formula, Instance, OracleError};

fn main() -> Result<(), seth_reduction::Error> {
    let mut oracle = |instance: &Instance| -> Result<f64, OracleError> {
        let ([a1, a2, a3, e], weights) = (instance.data(), Weights::identity());
        let solver = Solver::new()
            .epsilon(instance.epsilon())
            .full_gradient(true);
        let full = solver
            .gradient(
                &Problem::new(a1, a2, a3, e, &weights)?,
                instance.parameters(),
            )?
            .grad_x
            .ok_or("G was asked for")?;
        let entry = *full.values().last().ok_or("G is empty")?;
        println!(
            "n = {}, d = {}, B = {}: G = {entry:.6}",
            instance.tokens(),
            instance.width(),
            instance.entry_bound()
        );
        Ok(entry)
    };
    let formula = Formula::new(
        4,
        vec![vec![1, 2], vec![-1, 3], vec![-3, -2], vec![4, -2], vec![-4]],
    )?;
    println!("{:?}", formula.solve(&mut oracle)?);
    Ok(())
}

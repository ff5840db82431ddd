//! `rope-grad sat`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use seth_reduction::{Formula, Instance, RopeGradOracle};

use super::paper::{DATA, PARAMETERS};
use crate::files::{Destination, read_small};
use crate::output::{Summary, watched};

#[derive(clap::Args)]
pub struct Arguments {
    /// A formula in DIMACS CNF
    file: PathBuf,
    /// Also count the solutions
    #[arg(long)]
    count: bool,
    /// Write the deciding instance to a .safetensors or .npz file, for `rope-grad grad --rope none`
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

fn describe(instance: &Instance) -> (String, serde_json::Value) {
    let (n, d, bound, epsilon) = (
        instance.tokens(),
        instance.width(),
        instance.entry_bound(),
        instance.epsilon(),
    );
    (
        format!("n = {n}, d = {d}, B = {bound:.4}, epsilon = {epsilon:.3e}"),
        json!({"n": n, "d": d, "entry_bound": bound, "epsilon": epsilon}),
    )
}

pub fn run(arguments: &Arguments) -> Result<Summary> {
    let named = || arguments.file.display().to_string();
    let destination = arguments
        .output
        .as_deref()
        .map(Destination::new)
        .transpose()?;
    let formula = Formula::from_dimacs(&read_small(&arguments.file)?).with_context(named)?;
    let decision = formula.decision().with_context(named)?;
    let counting = arguments
        .count
        .then(|| formula.counting())
        .transpose()
        .with_context(named)?;

    let (mut summary, (text, instance)) = (Summary::default(), describe(decision.instance()));
    summary.line(format!(
        "c {} variables, {} clauses",
        formula.variables(),
        formula.clauses().len()
    ));
    summary.line(format!("c instance: W = I, {text}"));
    summary.line(format!(
        "c satisfiable if the last entry of the gradient exceeds {:.3e}",
        decision.threshold()
    ));
    // A call costs a quarter as much after every two variables, so the sum is small.
    let (witness, _) = watched("deciding", |progress| {
        formula.solve(&mut RopeGradOracle::with_progress(
            progress.part(1.0 / formula.variables().clamp(1, 8) as f64),
        ))
    })?;

    if let Some(counting) = counting {
        let calls = counting.instances().len();
        let (count, _) = watched("counting", |progress| {
            formula.count(&mut RopeGradOracle::with_progress(
                progress.part(1.0 / calls as f64),
            ))
        })?;
        let (text, widest) = describe(
            &counting
                .instances()
                .next_back()
                .context("counting needs an instance")??,
        );
        summary.line(format!(
            "c counting: gradients: {calls}, the last with {text}"
        ));
        summary.line(format!("c solutions: {count}"));
        summary
            .fields(json!({"solutions": count, "counting": {"calls": calls, "instance": widest}}));
    }
    if let Some(destination) = destination {
        let parameters = decision.instance().parameters();
        let matrices = decision.instance().data().into_iter().chain([
            parameters.x1.view(),
            parameters.x2.view(),
            parameters.y.view(),
        ]);
        destination.write(
            DATA.into_iter()
                .chain(PARAMETERS)
                .zip(matrices.map(|matrix| matrix.into_dyn()))
                .collect(),
            &mut Summary::default(),
        )?;
        summary
            .line("c the instance is written; solve it with `rope-grad grad --rope none --full`");
    }

    let literals: Option<Vec<i32>> = witness.map(|values| {
        values
            .into_iter()
            .zip(1..)
            .map(|(value, variable)| if value { variable } else { -variable })
            .collect()
    });
    summary.line(if literals.is_some() {
        "s SATISFIABLE"
    } else {
        "s UNSATISFIABLE"
    });
    if let Some(literals) = &literals {
        summary.line(format!(
            "v {}0",
            literals
                .iter()
                .map(|literal| format!("{literal} "))
                .collect::<String>()
        ));
    }
    summary.exit_code = if literals.is_some() { 10 } else { 20 };
    summary.fields(json!({"satisfiable": literals.is_some(), "witness": literals, "instance": instance, "threshold": decision.threshold()}));
    Ok(summary)
}

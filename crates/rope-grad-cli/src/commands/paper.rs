//! `rope-grad grad` and `rope-grad fit`: the paper's problem.

use anyhow::{Context, Result, ensure};
use rope_grad::Report;
use rope_grad::ndarray::{Array1, Array2, ArrayD, arr0};
use rope_grad::paper::{Parameters, Problem, Solver, Weights};
use serde_json::json;

use crate::files::{Destination, Kind, Source};
use crate::options::{Files, Planning, Rotation};
use crate::output::{Summary, watched};
use crate::seeded::random_start;

pub const DATA: [&str; 4] = ["a1", "a2", "a3", "e"];
pub const PARAMETERS: [&str; 3] = ["x1", "x2", "y"];

#[derive(clap::Args)]
struct Shared {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    planning: Planning,
    /// In place of a tolerance: the additive error on every entry of every gradient
    #[arg(
        long,
        value_name = "E",
        conflicts_with = "tolerance",
        allow_hyphen_values = true
    )]
    epsilon: Option<f64>,
    #[command(flatten)]
    rotation: Rotation,
}

#[derive(clap::Args)]
pub struct GradArguments {
    /// Also write grad_x, the gradient with respect to X1 ⊗ X2, as [d, d, d, d]
    #[arg(long)]
    full: bool,
    #[command(flatten)]
    shared: Shared,
}

#[derive(clap::Args)]
pub struct FitArguments {
    /// The most steps to take from each starting point
    #[arg(long, value_name = "N", default_value_t = 500)]
    steps: usize,
    /// Starting points to try, as the loss has local minima. The first is x1, x2 and y, or I/2 for
    /// any that INPUT lacks; the others are random [default: 1 if INPUT holds all three, otherwise 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    starts: Option<u16>,
    #[command(flatten)]
    shared: Shared,
}

/// Everything that both commands read.
struct Job {
    data: [Array2<f64>; 4],
    parameters: Parameters,
    weights: Weights,
    solver: Solver,
    destination: Destination,
    double: bool,
    parameters_given: bool,
}

fn matrix(source: &mut Source, name: &str) -> Result<Array2<f64>> {
    let tensor = source.floats(name)?;
    ensure!(
        tensor.ndim() == 2,
        "{name} must be a matrix, but its shape is {:?}",
        tensor.shape()
    );
    Ok(tensor.into_dimensionality()?)
}

impl Job {
    fn read(shared: &Shared, parameters_required: bool, summary: &mut Summary) -> Result<Self> {
        let (mut source, destination) = shared.files.open()?;
        let (names, required) = (
            [&DATA[..], &PARAMETERS, &["w"]].concat(),
            if parameters_required { 7 } else { 4 },
        );
        let double = source
            .survey(&names[..required], &names[required..])?
            .contains(&Kind::F64);
        let [a1, a2, a3, e] = DATA.map(|name| matrix(&mut source, name));
        let data = [a1?, a2?, a3?, e?];
        let (n, d) = data[0].dim();
        let weights = if source.holds("w")? {
            if shared.rotation.is_given() {
                eprintln!("warning: INPUT holds w, so the rotary flags are not used");
            }
            let (w, expected) = (source.floats("w")?, [(2 * n).saturating_sub(1), d, d]);
            ensure!(
                w.shape() == expected,
                "w must have shape {expected:?}, one matrix for each lag, but has {:?}",
                w.shape()
            );
            Weights::from_dense(w.view().into_dimensionality()?)?
        } else {
            shared
                .rotation
                .resolve(d, false, summary)?
                .rope
                .map_or_else(Weights::identity, Weights::rotary)
        };
        // This limits d before any d × d matrix is made.
        Problem::new(
            data[0].view(),
            data[1].view(),
            data[2].view(),
            data[3].view(),
            &weights,
        )?;
        let [x1, x2, y] = PARAMETERS.map(|name| {
            if source.holds(name)? {
                matrix(&mut source, name)
            } else {
                Ok(Array2::eye(d) / 2.0)
            }
        });
        let solver = Solver::new()
            .method(shared.planning.method)
            .tolerance(shared.planning.tolerance)
            .memory_limit(shared.planning.memory_bytes());
        let solver = shared.epsilon.into_iter().fold(solver, Solver::epsilon);
        Ok(Self {
            data,
            parameters: Parameters {
                x1: x1?,
                x2: x2?,
                y: y?,
            },
            weights,
            solver,
            destination,
            double,
            parameters_given: source.holds("x1")? && source.holds("x2")? && source.holds("y")?,
        })
    }

    fn problem(&self) -> Result<Problem<'_>, rope_grad::Error> {
        let [a1, a2, a3, e] = self.data.each_ref().map(|matrix| matrix.view());
        Problem::new(a1, a2, a3, e, &self.weights)
    }

    /// The report with the rounding of [`Self::write`].
    fn as_written(&self, mut report: Report) -> Report {
        let names: Vec<_> = report
            .total_bounds
            .keys()
            .copied()
            .filter(|_| !self.double)
            .collect();
        for name in names {
            report.count_storing(
                name,
                1,
                f64::from(f32::EPSILON) / 2.0,
                [f32::from_bits(1), f32::MAX].map(f64::from),
            );
        }
        report
    }

    fn write(&self, tensors: &[(&'static str, ArrayD<f64>)], summary: &mut Summary) -> Result<()> {
        if self.double {
            return self.destination.write(
                tensors
                    .iter()
                    .map(|(name, tensor)| (*name, tensor.view()))
                    .collect(),
                summary,
            );
        }
        let narrowed: Vec<_> = tensors
            .iter()
            .map(|(name, tensor)| (*name, tensor.mapv(|entry| entry as f32)))
            .collect();
        for (name, tensor) in &narrowed {
            ensure!(
                tensor.iter().all(|entry| entry.is_finite()),
                "{name} would overflow f32; save an input as f64"
            );
        }
        self.destination.write(
            narrowed
                .iter()
                .map(|(name, tensor)| (*name, tensor.view()))
                .collect(),
            summary,
        )
    }
}

pub fn grad(arguments: &GradArguments) -> Result<Summary> {
    let mut summary = Summary::default();
    let job = Job::read(&arguments.shared, true, &mut summary)?;
    if arguments.full {
        job.solver
            .check_dense_gradient_fits(job.data[0].ncols())
            .context("--full is too large (see --memory-limit)")?;
    }
    let (result, seconds) = watched("gradient", |progress| {
        job.solver
            .clone()
            .full_gradient(arguments.full)
            .progress(progress)
            .gradient(&job.problem()?, &job.parameters)
    })?;
    summary.report(&job.as_written(result.report), seconds);
    summary.row("loss", result.loss);
    summary.fields(json!({"loss": result.loss}));
    let mut tensors = vec![
        ("loss", arr0(result.loss).into_dyn()),
        ("grad_x1", result.grad_x1.into_dyn()),
        ("grad_x2", result.grad_x2.into_dyn()),
        ("grad_y", result.grad_y.into_dyn()),
    ];
    for (name, sparse) in [("grad_x", result.grad_x), ("grad_w", result.grad_w)] {
        if let Some(sparse) = sparse {
            tensors.push((name, sparse.to_dense()?));
        }
    }
    job.write(&tensors, &mut summary)?;
    Ok(summary)
}

pub fn fit(arguments: &FitArguments) -> Result<Summary> {
    let mut summary = Summary::default();
    let job = Job::read(&arguments.shared, false, &mut summary)?;
    let starts = arguments
        .starts
        .unwrap_or(if job.parameters_given { 1 } else { 8 });
    let (mut fit, seconds) = watched("fit", |progress| {
        let (solver, problem) = (
            job.solver
                .clone()
                .progress(progress.part(f64::from(starts).recip())),
            job.problem()?,
        );
        let mut best = solver.fit(&problem, &job.parameters, arguments.steps)?;
        for seed in 1..starts {
            let other = solver.fit(
                &problem,
                &random_start(&job.data, seed.into()),
                arguments.steps,
            )?;
            if other.losses.last() < best.losses.last() {
                best = other;
            }
        }
        Ok::<_, rope_grad::Error>(best)
    })?;
    let (first, steps) = (fit.losses[0], fit.losses.len() - 1);
    fit.report.total_bounds.retain(|&name, _| name == "loss");
    fit.report.error_bounds.retain(|&name, _| name == "loss");
    fit.report.output_sizes.retain(|&name, _| name == "loss");
    summary.report(&job.as_written(fit.report), seconds);
    summary.row(
        "loss",
        format!("{first:.6e} to {:.6e} in {steps} steps", fit.losses[steps]),
    );
    summary.fields(json!({"initial_loss": first, "loss": fit.losses[steps], "steps": steps}));
    let Parameters { x1, x2, y } = fit.parameters;
    job.write(
        &[
            ("x1", x1.into_dyn()),
            ("x2", x2.into_dyn()),
            ("y", y.into_dyn()),
            ("loss", Array1::from(fit.losses).into_dyn()),
        ],
        &mut summary,
    )?;
    Ok(summary)
}

//! The `rope-grad` command. Bad input exits with 1, and bad usage with 2.
#![forbid(unsafe_code)]

mod commands;
mod files;
mod options;
mod output;
mod reproduce;
mod seeded;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use commands::{attend, demo, paper, plan, sat};

/// Softmax attention with rotary embeddings, and its gradients, in almost linear time with an error bound.
#[derive(Parser)]
#[command(name = "rope-grad", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Threads to use [default: all cores]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Print the report as one JSON object
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run both methods on a long built-in sequence, and compare them
    Demo(demo::Arguments),
    /// Compute attention from q, k and v, and its gradients if INPUT holds grad_out
    Attend(attend::Arguments),
    /// Compute the paper's loss and its gradients from a1, a2, a3, e, x1, x2 and y
    Grad(paper::GradArguments),
    /// Minimise the paper's loss over x1, x2 and y
    Fit(paper::FitArguments),
    /// Tell what a shape and a logit bound would cost, without data
    Plan(plan::Arguments),
    /// Decide a CNF formula through the gradient; exits with 10 if it is satisfiable and 20 if not
    Sat(sat::Arguments),
    /// Reproduce the paper's theorems as tables and plots
    Reproduce(reproduce::Arguments),
}

fn run(cli: Cli) -> anyhow::Result<ExitCode> {
    rayon::ThreadPoolBuilder::new()
        .num_threads(cli.threads.map_or(0, usize::from))
        .build_global()?;
    let summary = match cli.command {
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Attend(arguments) => attend::run(&arguments),
        Command::Grad(arguments) => paper::grad(&arguments),
        Command::Fit(arguments) => paper::fit(&arguments),
        Command::Plan(arguments) => plan::run(&arguments),
        Command::Sat(arguments) => sat::run(&arguments),
        Command::Reproduce(arguments) => reproduce::run(&arguments),
    };
    summary?.print(cli.json)
}

fn main() -> ExitCode {
    run(Cli::parse_from(attend::with_joined_window(
        std::env::args_os(),
    )))
    .unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

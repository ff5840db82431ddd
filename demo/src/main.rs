//! `cargo demo` is `rope-grad demo` without flags, files and plots, and so builds far sooner.

#[path = "../../crates/rope-grad-cli/src/commands/demo/comparison.rs"]
mod comparison;

use std::process::ExitCode;
use std::time::Instant;

use comparison::{Comparison, DEFAULT_LENGTH};
use rope_grad::Progress;

fn main() -> ExitCode {
    if std::env::args_os().len() > 1 {
        eprintln!("error: this demo takes no arguments; see `cargo run --release -- demo --help`");
        return ExitCode::from(2);
    }
    let comparison = Comparison::run(DEFAULT_LENGTH as usize, |_, work| {
        let start = Instant::now();
        work(Progress::default()).map(|outputs| (outputs, start.elapsed().as_secs_f64()))
    });
    match comparison {
        Ok(comparison) => {
            println!("{comparison}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

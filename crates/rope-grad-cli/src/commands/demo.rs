//! `rope-grad demo`.

use anyhow::{Result, ensure};
use rope_grad::{Attention, Inputs, Layout, Method, Rope};
use serde_json::{Map, json};

use super::attend::OUTPUTS;
use crate::output::{Summary, watched};
use crate::seeded::attention_input;

const HEADS: usize = 2;
const WIDTH: usize = 8;

#[derive(clap::Args)]
pub struct Arguments {
    /// The number of tokens
    #[arg(long, value_name = "N", default_value_t = 65_536, value_parser = clap::value_parser!(u32).range(2..=1 << 22))]
    length: u32,
}

pub fn run(arguments: &Arguments) -> Result<Summary> {
    let [q, k, v, grad_out] = attention_input(HEADS, arguments.length as usize, WIDTH);
    let inputs = Inputs::new(q.view(), k.view(), v.view());
    let attention = Attention::new()
        .rope(Rope::new(WIDTH, 1e4, Layout::Half)?)
        .causal(true)
        .scale(1.0);
    let run = |method: Method| {
        let ((out, gradients), seconds) = watched(&method.to_string(), |progress| {
            attention
                .clone()
                .method(method)
                .progress(progress)
                .forward_backward(&inputs, grad_out.view())
        })?;
        anyhow::Ok((
            [out, gradients.q, gradients.k, gradients.v],
            gradients.report,
            seconds,
        ))
    };
    // The first run also starts the threads and finds the polynomial.
    run(Method::Polynomial)?;
    let (fast, report, fast_seconds) = run(Method::Polynomial)?;
    let (exact, of_exact, exact_seconds) = run(Method::Exact)?;

    let (mut summary, plan, mut measured) = (Summary::default(), &report.plans[0], Map::new());
    summary.line(format!(
        "Causal RoPE attention, forward and backward: {} tokens, {HEADS} heads of width {WIDTH},",
        arguments.length
    ));
    summary.line(format!(
        "unit queries and keys, tolerance 1e-3, threads: {}.\n",
        rayon::current_num_threads()
    ));
    summary.row("", "proved bound     measured error   largest entry");
    for ((name, fast), exact) in OUTPUTS.into_iter().zip(fast).zip(exact) {
        let (error, bound) = (
            f64::from((fast - exact).fold(0.0, |largest, entry| entry.abs().max(largest))),
            report.total_bounds[name],
        );
        ensure!(
            error <= bound + of_exact.total_bounds[name],
            "{name} is off by {error:e}, past its bound of {bound:e}"
        );
        let size = report.output_sizes[name];
        summary.row(name, format!("{bound:<17.1e}{error:<17.1e}{size:.1e}"));
        measured.insert(name.to_owned(), error.into());
    }
    summary.line("");
    summary.row("exact", format!("{exact_seconds:7.3} s"));
    let (degree, features, speedup) = (
        plan.degree.unwrap_or(0),
        plan.features.unwrap_or(0),
        exact_seconds / fast_seconds,
    );
    summary.row("polynomial", format!("{fast_seconds:7.3} s   {speedup:.1} times as fast, with degree {degree} and {features} features"));
    summary.fields(json!(report));
    summary.fields(json!({"methods": [Method::Exact, Method::Polynomial], "measured_errors": measured, "exact_seconds": exact_seconds, "polynomial_seconds": fast_seconds}));
    Ok(summary)
}

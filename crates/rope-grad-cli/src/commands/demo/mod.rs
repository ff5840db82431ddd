//! `rope-grad demo`.

mod comparison;

use std::collections::BTreeMap;

use anyhow::Result;
use rope_grad::Method;
use serde_json::json;

use crate::output::{Summary, watched};
use comparison::{Comparison, DEFAULT_LENGTH};

#[derive(clap::Args)]
pub struct Arguments {
    /// The number of tokens
    #[arg(long, value_name = "N", default_value_t = DEFAULT_LENGTH, value_parser = clap::value_parser!(u32).range(2..=1 << 22))]
    length: u32,
}

pub fn run(arguments: &Arguments) -> Result<Summary> {
    let comparison = Comparison::run(arguments.length as usize, |method, work| {
        watched(&method.to_string(), work)
    })
    .map_err(anyhow::Error::from_boxed)?;
    let mut summary = Summary::default();
    summary.line(comparison.to_string());
    summary.fields(json!(comparison.report));
    summary.fields(json!({
        "methods": [Method::Exact, Method::Polynomial],
        "measured_errors": BTreeMap::from(comparison.errors),
        "exact_seconds": comparison.exact_seconds,
        "polynomial_seconds": comparison.polynomial_seconds,
    }));
    Ok(summary)
}

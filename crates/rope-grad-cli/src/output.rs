//! What the commands show: a summary at the end, and a progress bar on the way.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use rope_grad::{InstructionSet, Plan, Progress, Report};
use serde_json::{Map, Value, json};

/// The same facts twice: for people, and for `--json`.
#[derive(Default)]
pub struct Summary {
    lines: Vec<String>,
    fields: Map<String, Value>,
    pub exit_code: u8,
}

fn labelled(label: &str, text: impl std::fmt::Display) -> String {
    format!("{label:<14}{text}")
}

impl Summary {
    pub fn line(&mut self, line: impl Into<String>) {
        self.lines.push(line.into());
    }

    pub fn row(&mut self, label: &str, text: impl std::fmt::Display) {
        self.line(labelled(label, text));
    }

    /// Adds the fields of a JSON object.
    pub fn fields(&mut self, object: Value) {
        if let Value::Object(fields) = object {
            self.fields.extend(fields);
        }
    }

    pub fn report(&mut self, report: &Report, seconds: f64) {
        let (threads, instructions) = (
            rayon::current_num_threads(),
            InstructionSet::default().name(),
        );
        self.fields(json!(report));
        self.fields(json!({"methods": report.methods(), "seconds": seconds, "threads": threads, "instructions": instructions}));
        let bounds =
            report
                .total_bounds
                .iter()
                .map(|(name, bound)| match report.output_sizes.get(name) {
                    Some(size) => format!("{name} {bound:.1e} of {size:.1e}"),
                    None => format!("{name} {bound:.1e}"),
                });
        self.lines.insert(
            0,
            labelled("error bounds", bounds.collect::<Vec<_>>().join(", ")),
        );
        if let Some(plan) = report.plans.iter().find(|plan| plan.misses_tolerance) {
            eprintln!("warning: {plan}");
        }
        for method in report.methods() {
            let plans: Vec<&Plan> = report
                .plans
                .iter()
                .filter(|plan| plan.method == method)
                .collect();
            let heads = if report.plans.len() > 1 {
                format!(
                    " ({} of {} key heads; the widest is shown)",
                    plans.len(),
                    report.plans.len()
                )
            } else {
                String::new()
            };
            if let Some(widest) = plans
                .iter()
                .max_by(|a, b| a.logit_bound.total_cmp(&b.logit_bound))
            {
                self.row("method", format!("{widest}{heads}"));
            }
        }
        self.row(
            "rotation",
            report
                .rope
                .as_ref()
                .map_or("none".to_owned(), ToString::to_string),
        );
        self.row("scale", report.scale);
        self.row(
            "time",
            format!("{seconds:.3} s, threads: {threads}, {instructions}"),
        );
    }

    pub fn print(self, json: bool) -> anyhow::Result<ExitCode> {
        let text = if json {
            Value::Object(self.fields).to_string()
        } else {
            self.lines.join("\n")
        };
        match writeln!(std::io::stdout(), "{text}") {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(self.exit_code.into()),
        }
    }
}

/// Runs `work`, which is worth one call of its counter, and returns its result and its seconds.
/// If standard error is a terminal and the work is long, a bar shows there.
pub fn watched<R, E>(
    label: &str,
    work: impl FnOnce(Progress) -> Result<R, E>,
) -> Result<(R, f64), E> {
    let (progress, (running, finished)) = (Progress::default(), channel::<()>());
    let watcher = progress.clone();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}%  {eta} left")
                .unwrap_or_else(|_| ProgressStyle::default_bar());
            let bar = ProgressBar::new(10_000)
                .with_style(style)
                .with_message(label.to_owned());
            while finished.recv_timeout(Duration::from_millis(250))
                == Err(RecvTimeoutError::Timeout)
            {
                bar.set_position((watcher.completed() * 1e4) as u64);
            }
            bar.finish_and_clear();
        });
        let (start, _running) = (Instant::now(), running);
        work(progress).map(|result| (result, start.elapsed().as_secs_f64()))
    })
}

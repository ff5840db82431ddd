//! Entries without a bound, which the paper leaves open: what a share of large tokens costs.

use std::time::Instant;

use anyhow::Result;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rope_grad::ndarray::{Array4, Axis};
use rope_grad::{Attention, Inputs, Layout, Method, Progress, Rope};

use super::figure::{Figure, Scale};

const WIDTH: usize = 8;
const FACTORS: [f32; 4] = [1.5, 3.0, 10.0, 100.0];

/// Unit rows. So many of them, evenly spread, are then multiplied by `factor`.
fn rows(length: usize, count: usize, factor: f32, seed: u64) -> Array4<f32> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut rows =
        Array4::from_shape_simple_fn((1, 1, length, WIDTH), || rng.random_range(-1.0..1.0_f32));
    for (token, mut row) in rows.lanes_mut(Axis(3)).into_iter().enumerate() {
        let is_large = token * count % length < count;
        row *= if is_large { factor } else { 1.0 } / row.dot(&row).sqrt();
    }
    rows
}

pub fn time(quick: bool, progress: &Progress) -> Result<Figure> {
    let length = if quick { 1 << 12 } else { 1 << 16 };
    let attention = (Attention::new().causal(true).scale(1.0))
        .rope(Rope::new(WIDTH, 1e4, Layout::Half)?)
        .progress(progress.part(0.0));
    let [v, grad_out] = [3, 4].map(|seed| rows(length, 0, 1.0, seed));
    let seconds = |method: Method, count: usize, factor: f32| -> Result<f64> {
        let [q, k] = [1, 2].map(|seed| rows(length, count, factor, seed));
        let inputs = Inputs::new(q.view(), k.view(), v.view());
        let once = || {
            let start = Instant::now();
            let passes = attention
                .clone()
                .method(method)
                .forward_backward(&inputs, grad_out.view());
            passes.map(|_| start.elapsed().as_secs_f64())
        };
        Ok(once()?.min(once()?))
    };
    let counts = [1024, 256, 64, 16, 4].map(|among| length / among);
    let counts = [&[1][..], &counts].concat();
    let share = |count: usize| count as f64 / length as f64;
    let mut series = Vec::new();
    for factor in FACTORS {
        let point = |&count: &usize| Ok([share(count), seconds(Method::Auto, count, factor)?]);
        let points = counts.iter().map(point).collect::<Result<_>>()?;
        series.push((format!("{factor} times as long"), points));
    }
    let [plain, exact] = [
        seconds(Method::Auto, 0, 1.0)?,
        seconds(Method::Exact, 0, 1.0)?,
    ];
    for (label, level) in [("no large token", plain), ("the exact method", exact)] {
        let line = counts.iter().map(|&count| [share(count), level]).collect();
        series.push((label.to_owned(), line));
    }
    Ok(Figure {
        name: "outliers",
        title: "Beyond the paper: a few large tokens",
        caption: format!(
            "Causal attention, both passes, at n = {length}, d = {WIDTH} and tolerance 1e-3; each point is the better of two runs. Queries and keys are unit vectors, but for a share of longer ones. The planner sets up to an eighth of them apart, if a higher degree does not cost less."
        ),
        axes: [Scale::Log("share of large tokens"), Scale::Log("seconds")],
        series,
    })
}

//! Both methods on built-in input. `cargo demo` includes this file, so it uses nothing else of the command.

use std::fmt;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rope_grad::ndarray::Array4;
use rope_grad::{
    Attention, Error, Executor, Gradients, Inputs, Layout, Method, Progress, Rayon, Report, Rope,
};

pub const DEFAULT_LENGTH: u32 = 65_536;
const HEADS: usize = 2;
const WIDTH: usize = 8;
const OUTPUTS: [&str; 4] = ["out", "grad_q", "grad_k", "grad_v"];

type Outputs = (Array4<f32>, Gradients<f32>);
/// Both passes of one method, which count their work on the given counter.
type Work<'a> = &'a dyn Fn(Progress) -> Result<Outputs, Error>;

pub struct Comparison {
    length: usize,
    /// That of the polynomial.
    pub report: Report,
    /// The largest difference between the two methods in each output.
    pub errors: [(&'static str, f64); 4],
    pub exact_seconds: f64,
    pub polynomial_seconds: f64,
}

/// Unit queries and keys, with Gaussian values and upstream gradients.
fn input(length: usize) -> [Array4<f32>; 4] {
    let mut rng = StdRng::seed_from_u64(0);
    let mut tensors = [(); 4].map(|()| {
        Array4::from_shape_simple_fn((1, HEADS, length, WIDTH), || {
            rng.sample::<f32, _>(StandardNormal)
        })
    });
    for mut row in tensors[..2].iter_mut().flat_map(|tensor| tensor.rows_mut()) {
        row /= row.dot(&row).sqrt();
    }
    tensors
}

impl Comparison {
    /// `timed` runs a method's work, and adds its seconds. An error past its bound is a failure.
    pub fn run(
        length: usize,
        timed: impl Fn(Method, Work<'_>) -> Result<(Outputs, f64), Error>,
    ) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let [q, k, v, grad_out] = input(length);
        let inputs = Inputs::new(q.view(), k.view(), v.view());
        let attention = Attention::new()
            .rope(Rope::new(WIDTH, 1e4, Layout::Half)?)
            .causal(true)
            .scale(1.0);
        let run = |method: Method| {
            let ((out, gradients), seconds) = timed(method, &|progress| {
                (attention.clone().method(method).progress(progress))
                    .forward_backward(&inputs, grad_out.view())
            })?;
            Ok::<_, Error>((
                [out, gradients.q, gradients.k, gradients.v],
                gradients.report,
                seconds,
            ))
        };
        // The first run also starts the threads and finds the polynomial.
        run(Method::Polynomial)?;
        let (fast, report, polynomial_seconds) = run(Method::Polynomial)?;
        let (exact, of_exact, exact_seconds) = run(Method::Exact)?;
        let errors = std::array::from_fn(|index| {
            let apart = fast[index]
                .iter()
                .zip(&exact[index])
                .map(|(a, b)| (a - b).abs());
            (OUTPUTS[index], f64::from(apart.fold(0.0, f32::max)))
        });
        for (name, error) in errors {
            let bound = report.total_bounds[name];
            if error > bound + of_exact.total_bounds[name] {
                return Err(
                    format!("{name} is off by {error:e}, past its bound of {bound:e}").into(),
                );
            }
        }
        Ok(Self {
            length,
            report,
            errors,
            exact_seconds,
            polynomial_seconds,
        })
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            length,
            report,
            exact_seconds,
            polynomial_seconds,
            ..
        } = self;
        writeln!(
            f,
            "Causal RoPE attention, forward and backward: {length} tokens, {HEADS} heads of width {WIDTH},"
        )?;
        writeln!(
            f,
            "unit queries and keys, tolerance 1e-3, threads: {}.\n",
            Rayon.threads()
        )?;
        writeln!(
            f,
            "{:14}error bound      measured error   largest entry",
            ""
        )?;
        for (name, error) in self.errors {
            let [bound, size] = [report.total_bounds[name], report.output_sizes[name]];
            writeln!(f, "{name:14}{bound:<17.1e}{error:<17.1e}{size:.1e}")?;
        }
        writeln!(f, "\n{:14}{exact_seconds:7.3} s", "exact")?;
        let plan = &report.plans[0];
        write!(
            f,
            "{:14}{polynomial_seconds:7.3} s   {:.1} times as fast, with degree {} and {} features",
            "polynomial",
            exact_seconds / polynomial_seconds,
            plan.degree.unwrap_or(0),
            plan.features.unwrap_or(0),
        )
    }
}

//! The workloads that both the criterion benchmarks and the table of ratios run.

use std::hint::black_box;
use std::time::Instant;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::ndarray::{Array, Array2, Array4, ShapeBuilder, s};
use rope_grad::paper::{Parameters, Problem, Solver, Weights};
use rope_grad::{Attention, Inputs, Layout, Method, Real, Rope};

/// Something to time. Its input is made beforehand.
pub type Workload = Box<dyn FnMut() + Send>;

fn uniform<T: Real, S: ShapeBuilder>(shape: S, seed: u64) -> Array<T, S::Dim> {
    let mut rng = StdRng::seed_from_u64(seed);
    Array::from_shape_simple_fn(shape, || T::narrow(rng.random_range(-1.0..1.0)))
}

fn rope(width: usize) -> Rope {
    Rope::new(width, 1e4, Layout::Half).expect("the width is even")
}

/// Unit queries and keys, values, and an upstream gradient.
fn tensors(heads: usize, length: usize, [width, value_width]: [usize; 2]) -> [Array4<f32>; 4] {
    let mut tensors = [0, 1, 2, 3].map(|index| {
        uniform::<f32, _>(
            (
                1,
                heads,
                length,
                if index < 2 { width } else { value_width },
            ),
            index,
        )
    });
    for mut row in tensors[..2].iter_mut().flat_map(|tensor| tensor.rows_mut()) {
        row /= row.dot(&row).sqrt();
    }
    tensors
}

/// Causal attention whose logits reach `logit_bound`, at tolerance 10⁻³.
pub fn options(width: usize, logit_bound: f64, method: Method) -> Attention {
    Attention::new()
        .rope(rope(width))
        .causal(true)
        .scale(logit_bound)
        .method(method)
}

/// A forward and a backward pass in `f32`.
pub fn training(attention: Attention, heads: usize, length: usize, widths: [usize; 2]) -> Workload {
    let [q, k, v, grad_out] = tensors(heads, length, widths);
    Box::new(move || {
        let inputs = Inputs::new(q.view(), k.view(), v.view());
        let forward = attention.forward(&inputs).expect("the input is valid");
        black_box(
            attention
                .backward(&inputs, &forward, grad_out.view())
                .expect("the input is valid"),
        );
    })
}

/// One push of `tokens` to a stream that has taken `past`, with 2 heads of width 8.
pub fn streaming(past: usize, tokens: usize) -> Workload {
    let [q, k, v, _] = tensors(2, past + tokens, [8, 8]);
    let attention = options(8, 1.0, Method::Auto).logit_bound(1.0);
    let mut stream = attention.stream().expect("the bound is stated");
    stream
        .push(&Inputs::new(q.view(), k.view(), v.view()))
        .expect("the input is valid");
    Box::new(move || {
        let [q, k, v] = [&q, &k, &v].map(|tensor| tensor.slice(s![.., .., past.., ..]));
        black_box(
            stream
                .push(&Inputs::new(q, k, v))
                .expect("the input is valid"),
        );
    })
}

/// The paper's gradient with `G`, at `d = 4`, with entries within 1. The weights are rotary, or
/// diagonal and random.
pub fn paper(n: usize, rotary: bool, method: Method, tolerance: f64) -> Workload {
    let (data, diagonals) = (
        [0, 1, 2, 3].map(|seed| uniform((n, 4), seed)),
        uniform::<f64, _>((2 * n - 1, 4), 4),
    );
    let random = || {
        Weights::from_fn(n, 4, &[0, 1, 2, 3].map(|c| (c, c)), |lag, c, _| {
            diagonals[[(n - 1).wrapping_add_signed(lag), c]]
        })
    };
    let weights = if rotary {
        Weights::rotary(rope(4))
    } else {
        random().expect("the weights are finite")
    };
    let (solver, [x1, x2, y]) = (
        Solver::new()
            .method(method)
            .tolerance(tolerance)
            .full_gradient(true),
        [4; 3].map(Array2::eye),
    );
    let parameters = Parameters { x1, x2, y };
    Box::new(move || {
        let problem = Problem::new(
            data[0].view(),
            data[1].view(),
            data[2].view(),
            data[3].view(),
            &weights,
        );
        black_box(
            problem
                .and_then(|problem| solver.gradient(&problem, &parameters))
                .expect("the input is valid"),
        );
    })
}

/// A planned `n × n` Toeplitz matrix times 8 columns, in `f64`, on one thread.
pub fn toeplitz(n: usize) -> Workload {
    let [diagonals, columns] =
        [2 * n - 1, 8 * n].map(|length| uniform::<f64, _>(length, 0).to_vec());
    let matrix =
        toeplitz_fft::Toeplitz::new(&diagonals[..n], &diagonals[..n]).expect("the corner agrees");
    let (mut out, mut scratch) = (vec![0.0; 8 * n], toeplitz_fft::Scratch::default());
    Box::new(move || {
        matrix
            .apply_into(&columns, black_box(&mut out), &mut scratch)
            .expect("the sizes agree")
    })
}

/// Runs `work` on a pool of its own.
pub fn on_threads(threads: usize, mut work: Workload) -> Workload {
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .build()
        .expect("threads can be started");
    Box::new(move || pool.install(&mut work))
}

/// The least seconds of each workload. They take turns for `budget` seconds and at least five
/// rounds, or for one round if the budget is 0.
pub fn race<const N: usize>(mut workloads: [Workload; N], budget: f64) -> [f64; N] {
    let (start, mut best) = (Instant::now(), [f64::INFINITY; N]);
    let least = if budget > 0.0 { 5 } else { 1 };
    for _ in (0..).take_while(|&round| round < least || start.elapsed().as_secs_f64() < budget) {
        for (workload, best) in workloads.iter_mut().zip(&mut best) {
            let lap = Instant::now();
            workload();
            *best = best.min(lap.elapsed().as_secs_f64());
        }
    }
    best
}

/// Tests the README's example. No published crate can reach that file.
#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

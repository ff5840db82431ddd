//! Single figures for the Python race: `probe peak` prints the `f32` multiply-adds a second of one
//! core while two are busy, and `probe toeplitz` the seconds of a Toeplitz product.
//! `probe training D DV R` keeps the polynomial busy for a profiler.

use std::hint::black_box;

use pulp::{Simd, WithSimd};
use rope_grad::Method;
use rope_grad_benches::{on_threads, options, race, toeplitz, training};

const CHAINS: usize = 12;
const ROUNDS: usize = 10_000_000;

/// Independent chains of multiply-adds that touch no memory. Returns how many it made.
struct Chains;

impl WithSimd for Chains {
    type Output = usize;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> usize {
        let (factor, mut sums) = (
            black_box(simd.splat_f32s(0.5)),
            black_box([simd.splat_f32s(1.0); CHAINS]),
        );
        for _ in 0..ROUNDS {
            for sum in &mut sums {
                *sum = simd.mul_add_e_f32s(*sum, factor, factor);
            }
        }
        black_box(sums);
        ROUNDS * CHAINS * S::F32_LANES
    }
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["peak"] => peak(),
        ["toeplitz"] => println!("{}", race([toeplitz(1 << 16)], 0.5)[0]),
        ["training", width, value_width, logit_bound] => {
            let widths @ [width, _] =
                [width, value_width].map(|text| text.parse().expect("a width"));
            let attention = options(
                width,
                logit_bound.parse().expect("a number"),
                Method::Polynomial,
            );
            race(
                [on_threads(2, training(attention, 2, 1 << 16, widths))],
                5.0,
            );
        }
        _ => eprintln!("usage: probe peak | toeplitz | training D DV R"),
    }
}

fn peak() {
    let once = || pulp::Arch::new().dispatch(Chains);
    let both = Box::new(move || drop(rayon::broadcast(|_| once())));
    println!("{}", once() as f64 / race([on_threads(2, both)], 1.5)[0]);
}

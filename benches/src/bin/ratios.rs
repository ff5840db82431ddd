//! The ratios that need no peer, on two threads. Name sections as arguments to run only those.
//!
//! Each line of the output is a row of a table.

use peak_alloc::PeakAlloc;
use rope_grad::Method::{Auto, Exact, Polynomial, Toeplitz};
use rope_grad::{Attention, InstructionSet, Precision};
use rope_grad_benches::{Workload, on_threads, options, paper, race, streaming, training};

#[global_allocator]
static MEMORY: PeakAlloc = PeakAlloc;

fn ratio(label: &str, workloads: [Workload; 2], budget: f64) {
    let [first, second] = race(workloads.map(|workload| on_threads(2, workload)), budget);
    println!("{label} | {:.2}", first / second);
}

/// The most bytes in use at once, input included.
fn peak_bytes(make: impl FnOnce() -> Workload) -> f64 {
    let before = MEMORY.current_usage();
    MEMORY.reset_peak_usage();
    on_threads(2, make())();
    (MEMORY.peak_usage() - before) as f64
}

fn attention() {
    let narrow = |length, method| training(options(8, 1.0, method), 2, length, [8, 8]);
    ratio(
        "exact over polynomial, n = 65,536",
        [narrow(1 << 16, Exact), narrow(1 << 16, Polynomial)],
        8.0,
    );
    let mut short = narrow(1 << 16, Polynomial);
    ratio(
        "time for a token at n = 2²⁰, over that at 2¹⁶",
        [
            narrow(1 << 20, Polynomial),
            Box::new(move || (0..16).for_each(|_| short())),
        ],
        10.0,
    );
    println!(
        "peak memory at n = 2²⁰, inputs and outputs included, over inputs and outputs | {:.2}",
        peak_bytes(|| narrow(1 << 20, Polynomial)) / f64::from(8 * 2 * 8 * 4 * (1 << 20))
    );
    let wide = |logit_bound| training(options(64, logit_bound, Exact), 2, 4096, [64, 64]);
    ratio(
        "exact, d = 64: time with logits up to 300, over logits up to 1",
        [wide(300.0), wide(1.0)],
        2.0,
    );
}

fn kernels() -> [(&'static str, Attention, usize, [usize; 2]); 5] {
    [
        ("exact, d = 8", options(8, 1.0, Exact), 8192, [8, 8]),
        ("exact, d = 64", options(64, 1.0, Exact), 4096, [64, 64]),
        (
            "polynomial, d = 8, R = 1",
            options(8, 1.0, Polynomial),
            65_536,
            [8, 8],
        ),
        (
            "polynomial, d = 8, R = 2",
            options(8, 2.0, Polynomial),
            16_384,
            [8, 8],
        ),
        (
            "polynomial, d = 4, R = 8",
            options(4, 8.0, Polynomial),
            16_384,
            [4, 8],
        ),
    ]
}

fn threads() {
    for (label, attention, length, widths) in kernels() {
        let [one, two] = race(
            [1, 2]
                .map(|threads| on_threads(threads, training(attention.clone(), 1, length, widths))),
            6.0,
        );
        println!(
            "{label}, one head: one thread's time over two threads' | {:.2}",
            one / two
        );
    }
}

fn instructions() {
    let [Some(wide), Some(narrow)] = ["avx512", "avx2"].map(|name| {
        InstructionSet::available()
            .into_iter()
            .find(|set| set.name() == name)
    }) else {
        return eprintln!("this machine has not both AVX-512 and AVX2");
    };
    for (label, attention, length, widths) in kernels() {
        ratio(
            &format!("{label}: time with AVX-512, over AVX2"),
            [wide, narrow]
                .map(|set| training(attention.clone().instructions(set), 2, length, widths)),
            2.0,
        );
    }
}

/// A wrong choice costs most near the predicted crossover, so the grid is centred there.
fn planner() {
    let mut worst = 0.0_f64;
    for (widths, logit_bound) in [
        ([2, 2], 1.0),
        ([2, 8], 6.0),
        ([4, 4], 1.0),
        ([4, 8], 2.0),
        ([4, 8], 8.0),
        ([4, 32], 3.0),
        ([8, 8], 0.25),
        ([8, 8], 1.0),
        ([8, 8], 2.0),
        ([8, 64], 1.0),
        ([16, 16], 0.5),
        ([32, 32], 0.1),
    ] {
        let forecast = options(widths[0], logit_bound, Auto)
            .logit_bound(logit_bound)
            .unit_vectors(true)
            .forecast(1, widths, Precision::F32);
        let crossover = forecast
            .ok()
            .and_then(|forecast| forecast.crossover_length)
            .expect("the polynomial is within reach") as f64;
        eprint!("widths {widths:?}, R = {logit_bound}:");
        for length in [0.4, 0.9, 1.1, 2.0].map(|factor| (factor * crossover) as usize) {
            let heads = 2 * (2048 / length).max(1);
            let [auto, exact, polynomial] = race(
                [Auto, Exact, Polynomial].map(|method| {
                    on_threads(
                        2,
                        training(
                            options(widths[0], logit_bound, method),
                            heads,
                            length,
                            widths,
                        ),
                    )
                }),
                2.0,
            );
            eprint!(
                "  n = {length}: {:.2} (exact / polynomial {:.2})",
                auto / exact.min(polynomial),
                exact / polynomial
            );
            worst = worst.max(auto / exact.min(polynomial));
        }
        eprintln!();
    }
    println!(
        "`auto` over the better forced method, at worst, on 12 shapes at 4 lengths around the crossover | {worst:.2}"
    );
}

fn stream() {
    const TOKENS: usize = 256;
    const BLOCK: usize = 1 << 16;
    let singly = |past| {
        let mut push = streaming(past, 1);
        Box::new(move || (0..TOKENS).for_each(|_| push())) as Workload
    };
    let workloads = [singly(1000), singly(1_000_000), streaming(1000, BLOCK)];
    let [early, late, block] = race(workloads.map(|workload| on_threads(1, workload)), 5.0);
    let [early, late] = [early, late].map(|seconds| 1e6 * seconds / TOKENS as f64);
    let in_block = 1e6 * block / BLOCK as f64;
    println!("one token after 1,000, and after 1,000,000 | {early:.1} and {late:.1} µs");
    println!("a token in a block of 65,536 | {in_block:.2} µs");
    println!(
        "the slower single token over that | {:.1}",
        early.max(late) / in_block
    );
}

fn paper_problem() {
    let toeplitz = |power: u32, tolerance| paper(1 << power, false, Toeplitz, tolerance);
    let [short, long] = [(14, 3.0), (18, 0.0)]
        .map(|(power, budget)| race([on_threads(2, toeplitz(power, 1e-4))], budget)[0]);
    println!(
        "random diagonal `W`: growth of the Toeplitz method's time from n = 2¹⁴ to 2¹⁸ | n^{:.2}",
        (long / short).log2() / 4.0
    );
    ratio(
        "random diagonal `W`, n = 2¹⁷: exact over Toeplitz",
        [paper(1 << 17, false, Exact, 1e-4), toeplitz(17, 1e-4)],
        0.0,
    );
    ratio(
        "rotary `W`, n = 2¹⁷: exact over polynomial",
        [Exact, Polynomial].map(|method| paper(1 << 17, true, method, 1e-4)),
        0.0,
    );
    let [few, many] = [1e-2, 1e-8].map(|tolerance| peak_bytes(|| toeplitz(14, tolerance)) / 1e6);
    println!(
        "the memory that it asks for at n = 2¹⁴, at tolerances 10⁻² and 10⁻⁸; it touches only a part | {few:.0} and {many:.0} MB"
    );
}

fn main() {
    let sections: [(&str, fn()); 6] = [
        ("attention", attention),
        ("threads", threads),
        ("instructions", instructions),
        ("planner", planner),
        ("stream", stream),
        ("paper", paper_problem),
    ];
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    for (_, section) in sections
        .into_iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
    {
        section();
    }
}

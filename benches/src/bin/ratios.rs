//! The ratios that need no peer, on two threads. Name sections as arguments to run only those.

use peak_alloc::PeakAlloc;
use rope_grad::Method::{Auto, Exact, Polynomial, Toeplitz};
use rope_grad::{Attention, InstructionSet, Precision};
use rope_grad_benches::{Workload, decoding, on_threads, options, paper, race, training};

#[global_allocator]
static MEMORY: PeakAlloc = PeakAlloc;

fn ratio(label: &str, workloads: [Workload; 2], budget: f64) {
    let [first, second] = race(workloads.map(|workload| on_threads(2, workload)), budget);
    println!(
        "{label}: {first:.3e} s / {second:.3e} s = {:.2}",
        first / second
    );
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
        "d = 8, R = 1, n = 2^16: exact / polynomial",
        [narrow(1 << 16, Exact), narrow(1 << 16, Polynomial)],
        8.0,
    );
    let mut short = narrow(1 << 16, Polynomial);
    ratio(
        "polynomial: n = 2^20 / 16 times n = 2^16",
        [
            narrow(1 << 20, Polynomial),
            Box::new(move || (0..16).for_each(|_| short())),
        ],
        10.0,
    );
    println!(
        "n = 2^20: peak memory / inputs and outputs = {:.2}",
        peak_bytes(|| narrow(1 << 20, Polynomial)) / f64::from(8 * 2 * 8 * 4 * (1 << 20))
    );
    let wide = |logit_bound| training(options(64, logit_bound, Exact), 2, 4096, [64, 64]);
    ratio(
        "exact, d = 64: logits to 300 / logits to 1",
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
            15.0,
        );
        println!("{label}, one head: one thread / two = {:.2}", one / two);
    }
}

fn instructions() {
    let [Some(wide), Some(narrow)] = ["avx512", "avx2"].map(|name| {
        InstructionSet::available()
            .into_iter()
            .find(|set| set.name() == name)
    }) else {
        return println!("this machine has not both AVX-512 and AVX2");
    };
    for (label, attention, length, widths) in kernels() {
        ratio(
            &format!("{label}: AVX-512 / AVX2"),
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
        print!("widths {widths:?}, R = {logit_bound}:");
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
                4.0,
            );
            print!(
                "  n = {length}: {:.2} (exact / polynomial {:.2})",
                auto / exact.min(polynomial),
                exact / polynomial
            );
            worst = worst.max(auto / exact.min(polynomial));
        }
        println!();
    }
    println!("auto / the better forced method, at worst = {worst:.2}");
}

fn stream() {
    let [early, late, cache_early, cache_late] = race(
        [
            (1000, true),
            (1_000_000, true),
            (1000, false),
            (1_000_000, false),
        ]
        .map(|(past, streaming)| on_threads(1, decoding(past, streaming))),
        5.0,
    )
    .map(|seconds| seconds * 1e6);
    println!(
        "one token after 1,000 and 1,000,000, one thread: stream {early:.1} and {late:.1} µs; exact over a cache {cache_early:.1} and {cache_late:.0} µs"
    );
}

fn general() {
    let toeplitz = |power: u32, tolerance| paper(1 << power, false, Toeplitz, tolerance);
    let [short, long] = [(14, 3.0), (18, 0.0)]
        .map(|(power, budget)| race([on_threads(2, toeplitz(power, 1e-4))], budget)[0]);
    println!(
        "toeplitz: {short:.2} s at n = 2^14, {long:.2} s at 2^18, so time grows as n^{:.2}",
        (long / short).log2() / 4.0
    );
    ratio(
        "random diagonal W, n = 2^17: exact / toeplitz",
        [paper(1 << 17, false, Exact, 1e-4), toeplitz(17, 1e-4)],
        0.0,
    );
    ratio(
        "rotary W, n = 2^17: exact / polynomial",
        [Exact, Polynomial].map(|method| paper(1 << 17, true, method, 1e-4)),
        0.0,
    );
    let [few, many] = [1e-2, 1e-8].map(|tolerance| peak_bytes(|| toeplitz(14, tolerance)) / 1e6);
    println!("toeplitz, n = 2^14: peak memory {few:.1} MB at tolerance 1e-2, {many:.1} MB at 1e-8");
}

fn main() {
    let sections: [(&str, fn()); 6] = [
        ("attention", attention),
        ("threads", threads),
        ("instructions", instructions),
        ("planner", planner),
        ("stream", stream),
        ("general", general),
    ];
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    for (name, section) in sections
        .into_iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
    {
        println!("\n## {name}\n");
        section();
    }
}

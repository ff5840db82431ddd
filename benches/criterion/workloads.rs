//! Criterion benchmarks, on two threads. Pass a filter to run some: `cargo bench -p rope-grad-benches attention`.

use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};
use rope_grad::Method::{Exact, Polynomial, Toeplitz};
use rope_grad_benches::{Workload, on_threads, options, paper, streaming, toeplitz, training};

fn bench(
    criterion: &mut Criterion,
    group: &str,
    name: impl ToString,
    size: usize,
    tokens: usize,
    make: impl Fn() -> Workload,
) {
    let (mut group, mut workload) = (criterion.benchmark_group(group), None);
    group
        .sample_size(10)
        .sampling_mode(SamplingMode::Flat)
        .throughput(Throughput::Elements(tokens as u64));
    group.bench_function(BenchmarkId::new(name.to_string(), size), |bencher| {
        bencher.iter(workload.get_or_insert_with(|| on_threads(2, make())))
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for (method, n) in [
        (Exact, 1 << 14),
        (Exact, 1 << 16),
        (Polynomial, 1 << 16),
        (Polynomial, 1 << 20),
    ] {
        bench(&mut criterion, "attention", method, n, n, || {
            training(options(8, 1.0, method), 2, n, [8, 8])
        });
    }
    for past in [1000, 1_000_000] {
        bench(&mut criterion, "decoding", "stream", past, 1, || {
            streaming(past, 1)
        });
    }
    for (method, n) in [
        (Exact, 1 << 14),
        (Toeplitz, 1 << 14),
        (Toeplitz, 1 << 17),
        (Polynomial, 1 << 17),
    ] {
        bench(&mut criterion, "paper", method, n, n, || {
            paper(n, method == Polynomial, method, 1e-4)
        });
    }
    bench(
        &mut criterion,
        "toeplitz-fft",
        "8 columns",
        1 << 16,
        1 << 16,
        || toeplitz(1 << 16),
    );
    criterion.final_summary();
}

//! Peak memory, and what happens when there is too little. An allocator counts, and refuses.
#![allow(unsafe_code, reason = "an allocator cannot be written without it")]

mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use common::{Case, with_threads};
use rope_grad::ndarray::{Array2, Array4};
use rope_grad::{Attention, Error, Inputs, Method};

/// Smaller requests always succeed, as they do from what an allocator holds in reserve.
const SMALL: usize = 200_000;

static HELD: AtomicUsize = AtomicUsize::new(0);
static REQUESTS: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);
static LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);
/// The counters serve one test at a time.
static TURN: Mutex<()> = Mutex::new(());

struct Counting;

// SAFETY: every request goes to the system's allocator unchanged, or fails.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        REQUESTS.fetch_add(1, SeqCst);
        let held = HELD.load(SeqCst).saturating_add(layout.size());
        if layout.size() > SMALL && held > LIMIT.load(SeqCst) {
            return std::ptr::null_mut();
        }
        PEAK.fetch_max(
            HELD.fetch_add(layout.size(), SeqCst) + layout.size(),
            SeqCst,
        );
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.fetch_sub(layout.size(), SeqCst);
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The result of `work` with `room` more bytes, and the most that it held.
fn within<R>(room: usize, work: impl FnOnce() -> R) -> (R, usize) {
    let before = HELD.load(SeqCst);
    PEAK.store(before, SeqCst);
    LIMIT.store(before.saturating_add(room), SeqCst);
    let result = work();
    LIMIT.store(usize::MAX, SeqCst);
    (result, PEAK.load(SeqCst) - before)
}

/// Gives `work` more and more room. Until it has enough, it must say so.
#[track_caller]
fn fails_cleanly_until_it_fits(mut work: impl FnMut() -> Result<(), Error>) {
    let mut room = SMALL;
    loop {
        match within(room, &mut work).0 {
            Ok(()) => break,
            Err(error) => assert!(error.to_string().contains("not enough memory"), "{error}"),
        }
        room += room / 6;
    }
    assert!(room > SMALL, "the case is too small to run out");
}

#[test]
fn working_memory_does_not_grow_with_the_length() {
    let _turn = TURN.lock();
    let shapes = [
        (8, 65_536, Method::Polynomial, None, 0.25),
        (64, 16_384, Method::Exact, Some(2000), 0.4),
    ];
    for (width, length, method, left, allowed) in shapes {
        let mut case = Case::new([1, 2, 1], [length; 2], [width; 2], 0);
        case.window = [left, None];
        let tensors = case.narrowed::<f32>();
        let attention = case.attention().method(method);
        let run = || attention.forward_backward(&case.inputs(&tensors), tensors[3].view());
        let (result, peak) = with_threads(2, || within(usize::MAX, run));
        assert!(result.is_ok());
        let results = 2 * length * (4 * width * size_of::<f32>() + 2 * size_of::<f64>());
        let extra = peak as f64 / results as f64 - 1.0;
        println!("width {width}: {extra:.3} more than the results");
        assert!((0.0..=allowed).contains(&extra));
    }
}

/// The allocations of `work` on one thread, once its caches are filled.
fn allocations(work: impl Fn() + Sync) -> usize {
    with_threads(1, || {
        // The test harness allocates now and then too.
        let once = |_| {
            let before = REQUESTS.load(SeqCst);
            work();
            REQUESTS.load(SeqCst) - before
        };
        (0..5).map(once).min().unwrap()
    })
}

#[test]
fn a_warm_exact_call_allocates_only_its_results_and_its_report() {
    let _turn = TURN.lock();
    for lengths in [[1, 1], [16, 16], [64, 64], [1, 200]] {
        for is_causal in [false, true] {
            let case = Case {
                causal: is_causal,
                offset: lengths[1] - lengths[0],
                ..Case::new([1, 4, 2], lengths, [64, 64], 0)
            };
            let tensors = case.narrowed::<f32>();
            let (inputs, grad_out) = (case.inputs(&tensors), tensors[3].view());
            let (training, inference) = (case.attention(), case.attention().forward_only(true));
            let saved = training.forward(&inputs).unwrap();
            let counts = [
                beyond_its_result(|| training.forward(&inputs).unwrap()),
                beyond_its_result(|| training.backward(&inputs, &saved, grad_out).unwrap()),
                beyond_its_result(|| inference.forward(&inputs).unwrap()),
            ];
            assert_eq!(counts, [0; 3], "{lengths:?}, causal: {is_causal}");
        }
    }
}

/// A copy of a result takes just the allocations that the result needs.
fn beyond_its_result<R: Clone + Sync>(work: impl Fn() -> R + Sync) -> usize {
    let result = work();
    allocations(|| drop(work())) - allocations(|| drop(black_box(result.clone())))
}

#[test]
fn a_token_of_a_stream_allocates_little() {
    let _turn = TURN.lock();
    let token = Case::new([1, 8, 1], [1, 1], [4, 8], 0);
    let tensors = token.narrowed::<f32>();
    let stream = Mutex::new(token.attention().logit_bound(1.0).stream().unwrap());
    let push = || {
        stream
            .lock()
            .unwrap()
            .push(&token.inputs(&tensors))
            .unwrap()
    };
    let count = beyond_its_result(push);
    assert!(count <= 90, "{count}");
}

#[test]
fn a_whole_call_fails_cleanly() {
    let _turn = TURN.lock();
    let mut packed = Case::new([2, 1, 2], [20_000; 2], [4, 4], 0);
    packed.segments = Some(Array2::from_shape_fn((2, 20_000), |(_, j)| j as i64 / 50));
    packed.mask = Some(Array2::from_shape_fn((2, 20_000), |(_, j)| j % 9 > 0));
    let cases = [
        (packed, Method::Exact, 1e-3),
        (
            Case::new([1, 1, 1], [300; 2], [700, 700], 0),
            Method::Exact,
            1e-3,
        ),
        (
            Case::new([1, 1, 1], [4, 5000], [32, 32], 0),
            Method::Exact,
            1e-3,
        ),
        (
            Case::new([3000, 1, 1], [1; 2], [2, 2], 0),
            Method::Auto,
            1e-3,
        ),
        (
            Case::new([1, 1, 1], [1100; 2], [8, 24], 0),
            Method::Polynomial,
            1e-10,
        ),
    ];
    for (mut case, method, tolerance) in cases {
        case.causal = false;
        let tensors = case.narrowed::<f32>();
        let attention = case.attention().method(method).tolerance(tolerance);
        let run = || attention.forward_backward(&case.inputs(&tensors), tensors[3].view());
        with_threads(3, || fails_cleanly_until_it_fits(|| run().map(drop)));
    }
}

#[test]
fn a_push_that_runs_out_leaves_the_stream_as_it_was() {
    let _turn = TURN.lock();
    let case = Case::new([1, 4, 1], [1; 2], [8, 16], 0);
    let tensors = case.narrowed::<f32>();
    let mut stream = case.attention().logit_bound(3.0).stream().unwrap();
    for pushed in 1..=2 {
        // A fork makes the second push copy the state.
        let _fork = stream.clone();
        fails_cleanly_until_it_fits(|| stream.push(&case.inputs(&tensors)).map(drop));
        assert_eq!(stream.position(), pushed);
    }
    let (result, peak) = within(usize::MAX, || stream.push(&case.inputs(&tensors)));
    assert!(result.is_ok() && 10 * peak < stream.state_bytes(), "{peak}");
}

#[test]
fn shapes_and_sizes_are_checked_before_anything_is_read() {
    let _turn = TURN.lock();
    let poison = Array4::from_elem((1, 1, 1, 4), f32::NAN);
    let long = poison.broadcast((1, 1, 1 << 25, 4)).unwrap();
    let inputs = Inputs::new(long, long, long);
    let attention = Attention::new();
    let (results, _) = within(1 << 20, || {
        let forward = attention.forward(&inputs).map(drop);
        (
            forward,
            attention.forward_backward(&inputs, poison.view()).map(drop),
        )
    });
    assert!(matches!(
        results,
        (Err(Error::TooLarge(_)), Err(Error::Shape(_)))
    ));
}

#[cfg(feature = "paper")]
#[test]
fn the_papers_problem_fails_cleanly() {
    use rope_grad::paper::{Parameters, Problem, Solver, Weights};

    let _turn = TURN.lock();
    let rotary = Weights::rotary(rope_grad::Rope::new(2, 100.0, rope_grad::Layout::Half).unwrap());
    for (length, width, method, weights) in [
        (3000, 32, Method::Exact, &Weights::identity()),
        (1500, 16, Method::Exact, &rotary),
        (40_000, 2, Method::Polynomial, &rotary),
        (20_000, 4, Method::Polynomial, &rotary),
        (20_000, 2, Method::Toeplitz, &rotary),
    ] {
        let row = Array2::from_elem((1, width), 0.3);
        let a = row.broadcast((length, width)).unwrap();
        let parameters = Parameters {
            x1: Array2::eye(width),
            x2: Array2::eye(width),
            y: Array2::eye(width),
        };
        let solver = Solver::new().method(method);
        let run = || {
            solver
                .gradient(&Problem::new(a, a, a, a, weights)?, &parameters)
                .map(drop)
        };
        with_threads(2, || fails_cleanly_until_it_fits(run));
    }
}

//! Hill climbing on the ratio of error to bound, from seeded starts with many options, and from those of `terms`. With
//! `--nocapture` each test prints the worst ratio that it found for each output.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::{Attention, InstructionSet, Method, Real};

use super::instance::{Instance, Run};
use super::terms::{biased_key, heavy_key};
use crate::support::scaled;

const STEPS: usize = 120;
const LENGTHS: [usize; 6] = [1, 1, 9, 47, 130, 900];

fn pick<U: Copy>(rng: &mut StdRng, choices: &[U]) -> U {
    choices[rng.random_range(0..choices.len())]
}

/// `reach` is about the largest logit.
fn start(rng: &mut StdRng, method: Method, reach: f64) -> Instance {
    let is_exact = method == Method::Exact;
    let width = pick(rng, if is_exact { &[2, 16, 16, 80] } else { &[2, 3] });
    let value_width = pick(rng, &[1, 3, 16]);
    let decay = rng.random_bool(0.2).then(|| -pick(rng, &[0.01, 1.0, 9.0]));
    let (biases, offset) = (pick(rng, &[1.0, 17.0, 40.0]), pick(rng, &[0.0, 0.0, 100.0]));
    let on_lse = pick(rng, &[0.0, 0.0, 1.0]);
    let pole: Vec<f64> = (0..width).map(|_| rng.random_range(-1.0..1.0)).collect();
    let mut side = |offset: f64, scalar: f64| {
        let count = decay.map_or(rng.random_range(1..4), |_| 12);
        let draw = |_| {
            let (sign, spread) = (pick(rng, &[-1.0, 1.0]), pick(rng, &[0.0, 1.0]));
            let point: Vec<f64> = pole
                .iter()
                .map(|x| sign * x + spread * rng.random_range(-1.0..1.0))
                .collect();
            let norm = point.iter().map(|x| x * x).sum::<f64>().sqrt();
            Run {
                length: decay.map_or(pick(rng, &LENGTHS), |_| 1),
                point: point.iter().map(|x| x / norm).collect(),
                payload: (0..value_width)
                    .map(|_| offset + rng.random_range(-1.0..1.0))
                    .collect(),
                scalar: scalar * rng.random_range(-1.0..1.0),
            }
        };
        (0..count).map(draw).collect()
    };
    Instance {
        queries: side(0.0, on_lse),
        keys: side(offset, biases),
        scale: reach * rng.random::<f64>().powi(2),
        has_bias: rng.random_bool(0.4),
        is_masked: is_exact && rng.random_bool(0.3),
        decay,
        sink: rng.random_bool(0.2).then(|| rng.random_range(-5.0..20.0)),
        cap: (is_exact && rng.random_bool(0.2)).then(|| pick(rng, &[0.5, 30.0])),
        steps: rng.random_bool(0.3).then(|| pick(rng, &[1, 1000, 1 << 40])),
        forward_only: rng.random_bool(0.2),
    }
}

/// Moves one number, by anything from its whole size to its last digits.
fn nudged<T: Real>(instance: &Instance, rng: &mut StdRng) -> Instance {
    let mut next = instance.clone();
    let runs = if rng.random() {
        &mut next.queries
    } else {
        &mut next.keys
    };
    let run = rng.random_range(0..runs.len());
    let Run {
        length,
        point,
        payload,
        scalar,
    } = &mut runs[run];
    let factor =
        1.0 + rng.random_range(-1.0..1.0) * T::epsilon().widen().powf(rng.random::<f64>().powi(2));
    match rng.random_range(0..7) {
        0 if instance.decay.is_none() => *length = pick(rng, &LENGTHS),
        0 | 1 => *scalar *= factor,
        2 => payload
            .iter_mut()
            .for_each(|entry| *entry *= factor.min(factor.recip()).powi(9)),
        3 => next.scale *= factor.min(1.0),
        4 => {
            let channel = rng.random_range(0..point.len());
            point[channel] *= factor.min(factor.recip());
        }
        _ => {
            let channel = rng.random_range(0..payload.len());
            payload[channel] *= factor;
        }
    }
    next
}

/// Each climb has an output of its own to make worse. Plans in a wider type than `T` count, but do
/// not lead: there, storing the result is all the error.
fn climb<T: Real>(method: Method, reach: f64, tolerance: impl Fn(f64) -> f64) {
    let mut rng = StdRng::seed_from_u64(0);
    let sets: Vec<_> = InstructionSet::available().into_iter().collect();
    let mut worst = BTreeMap::<_, f64>::new();
    for _ in 0..scaled(24) {
        let first = match (rng.random_range(0..6), method) {
            (0, Method::Exact) => heavy_key::<T>(900, 1, 0.0),
            (0, _) => biased_key::<T>(900, 0.0),
            _ => start(&mut rng, method, reach),
        };
        let mut best = (first, 0.0);
        let attention = Attention::new()
            .method(method)
            .tolerance(tolerance(best.0.scale))
            .instructions(pick(&mut rng, &sets));
        let aim = rng.random_range(0..120);
        for _ in 0..STEPS {
            let instance = nudged::<T>(&best.0, &mut rng);
            let Some((ratios, report)) = instance.ratios::<T>(attention.clone()) else {
                continue;
            };
            assert!(
                ratios.values().all(|&ratio| ratio <= 1.0),
                "{ratios:?} for {instance:?} under {attention:?}"
            );
            if report.plans[0].precision.to_string() != std::any::type_name::<T>() {
                continue;
            }
            for (&name, &ratio) in &ratios {
                worst.insert(
                    name,
                    worst.get(name).map_or(ratio, |known| known.max(ratio)),
                );
            }
            let ratio = *ratios.values().nth(aim % ratios.len()).unwrap();
            if ratio >= best.1 {
                best = (instance, ratio);
            }
        }
    }
    println!("{method} in {}: {worst:.3?}", std::any::type_name::<T>());
    assert!(worst.values().any(|&ratio| ratio > 0.02), "{worst:?}");
}

#[test]
fn the_exact_method_in_f32() {
    climb::<f32>(Method::Exact, 200.0, |_| 1e-3);
}

#[test]
fn the_exact_method_in_f64() {
    climb::<f64>(Method::Exact, 200.0, |_| 1e-3);
}

/// These tolerances leave the polynomial about as much as rounding takes.
#[test]
fn the_polynomial_in_f32() {
    climb::<f32>(Method::Polynomial, 3.0, |reach| {
        4e-5 * (2.0 * reach).exp().max(2.0)
    });
}

#[test]
fn the_polynomial_in_f64() {
    climb::<f64>(Method::Polynomial, 11.0, |reach| {
        2e-13 * (2.0 * reach).exp()
    });
}

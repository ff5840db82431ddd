//! Each input makes one term of the bounds its main error, on every instruction set and in both types.
//! Its test states the factor by which the whole bound may exceed that error.

use rope_grad::{Attention, InstructionSet, Method, Precision, Real};

use super::instance::{Instance, run};

/// A size at which half a unit in the last place is nearly the whole unit roundoff.
const LOW: f64 = 1.03125;

fn unit<T: Real>() -> f64 {
    T::epsilon().widen() / 2.0
}

fn exact() -> Attention {
    Attention::new().method(Method::Exact)
}

fn polynomial() -> Attention {
    Attention::new().method(Method::Polynomial)
}

/// No instance passes any bound, and on each instruction set one comes within a factor of that of `name`.
/// The `factors` are for `f32` and `f64`.
#[track_caller]
fn assert_reaches<T: Real>(
    name: &str,
    factors: [f64; 2],
    attention: &Attention,
    instances: &[Instance],
) {
    let factor = factors[size_of::<T>() / 8];
    for instructions in InstructionSet::available() {
        let mut best = 0.0_f64;
        for instance in instances {
            let (ratios, _) = instance
                .ratios::<T>(attention.clone().instructions(instructions))
                .unwrap();
            assert!(
                ratios.values().all(|&ratio| ratio <= 1.0),
                "{ratios:?} for {instance:?}"
            );
            best = best.max(ratios[name]);
        }
        assert!(
            best * factor >= 1.0,
            "{name} comes within {} on {}",
            best.recip(),
            instructions.name()
        );
    }
}

/// One key swallows each of the sums of `2^octaves` others that are added to it.
pub fn heavy_key<T: Real>(keys: usize, width: usize, octaves: f64) -> Instance {
    let lead = -(unit::<T>() * 0.97).ln() + octaves * std::f64::consts::LN_2;
    let [point, none] =
        [lead - 0.05, -0.05].map(|first| [vec![first], vec![0.0; width - 1]].concat());
    let probe = [vec![1.0], vec![0.0; width - 1]].concat();
    Instance {
        queries: vec![run(20, &probe, &[1.0; 16], 0.0)],
        keys: vec![
            run(1, &point, &[LOW; 16], 0.0),
            run(keys, &none, &[-LOW; 16], 0.0),
        ],
        scale: 1.0,
        ..Instance::default()
    }
}

/// The same by a bias, with all other logits 0.
pub fn biased_key<T: Real>(keys: usize, octaves: f64) -> Instance {
    let lead = heavy_key::<T>(keys, 1, octaves).keys[0].point[0] + 0.05;
    Instance {
        queries: vec![run(20, &[0.0], &[1.0], 0.0)],
        keys: vec![
            run(1, &[0.5], &[LOW], lead),
            run(keys, &[0.5], &[-LOW], 0.0),
        ],
        scale: 1.0,
        has_bias: true,
        ..Instance::default()
    }
}

/// Whether a sum is swallowed depends on where in its binade the heavy term lies.
fn octaves() -> [f64; 8] {
    std::array::from_fn(|step| 0.09 * step as f64)
}

/// Runs a test that is generic in the type for both.
macro_rules! in_both_types {
    ($check:ident) => {
        $check::<f32>();
        $check::<f64>();
    };
}

#[test]
fn the_sums_of_a_state() {
    fn check<T: Real>() {
        let attention = polynomial().tolerance(1e4 * unit::<T>());
        assert_reaches::<T>(
            "out",
            [13.0, 30.0],
            &attention,
            &octaves().map(|octaves| biased_key::<T>(4095, octaves)),
        );
    }
    in_both_types!(check);
}

#[test]
fn the_exact_sums_over_keys() {
    fn check<T: Real>() {
        let instances = octaves().map(|octaves| heavy_key::<T>(4095, 1, octaves));
        assert_reaches::<T>("out", [4.0, 11.0], &exact(), &instances);
        assert_reaches::<T>("lse", [4.0, 40.0], &exact(), &instances);
    }
    in_both_types!(check);
}

#[test]
fn the_sums_of_few_queries() {
    fn check<T: Real>() {
        let instances = octaves().map(|octaves| {
            let mut instance = Instance {
                forward_only: true,
                ..heavy_key::<T>(4095, 16, octaves)
            };
            instance.queries[0].length = 1;
            instance
        });
        let (_, report) = instances[0].ratios::<T>(exact()).unwrap();
        assert!(report.plans[0].reason.contains("few queries"));
        assert_reaches::<T>("out", [5.0, 14.0], &exact(), &instances);
    }
    in_both_types!(check);
}

#[test]
fn the_sums_over_queries() {
    fn check<T: Real>() {
        let instance = Instance {
            queries: vec![
                run(1, &[0.0], &[LOW; 16], 0.0),
                run(4095, &[0.0], &[unit::<T>() * 0.97; 16], 0.0),
            ],
            keys: vec![run(1, &[1.0], &[1.0; 16], 0.0)],
            scale: 1.0,
            ..Instance::default()
        };
        assert_reaches::<T>("grad_v", [11.0, 25.0], &exact(), &[instance]);
    }
    in_both_types!(check);
}

#[test]
fn the_products_of_a_logit() {
    fn check<T: Real>() {
        // The first channel swallows all others. In base 2 the logits are 32.5.
        let scale = 32.5 * std::f64::consts::LN_2;
        let small = (unit::<T>() * 0.95).sqrt();
        let point = |sign: f64| [&[1.0][..], &[sign * small; 63]].concat();
        let instance = Instance {
            queries: vec![run(20, &point(1.0), &[1.0], 0.0)],
            keys: vec![
                run(1, &point(1.0), &[1.0], 0.0),
                run(1, &point(-0.5), &[-1.0], 0.0),
            ],
            scale,
            ..Instance::default()
        };
        let attention = exact().logit_bound(scale * 1.001);
        let instances = [instance];
        assert_reaches::<T>("out", [2.0, 2.0], &attention, &instances);
        assert_reaches::<T>("grad_v", [4.0, 4.0], &attention, &instances);
    }
    in_both_types!(check);
}

#[test]
fn the_narrowing_of_levels() {
    // The light keys weigh as much as the heavy one, and their level is rounded in one direction.
    let at = |step: i32| {
        let mut instance = biased_key::<f32>(1 << 17, 0.0);
        instance.keys[0].scalar = 11.78 + 0.0007 * f64::from(step);
        instance
    };
    assert_reaches::<f32>("out", [40.0; 2], &exact(), &[0, 1, 2, 3].map(at));
}

#[test]
fn the_cancelling_of_monomials() {
    fn check<T: Real>(reach: f64, tolerance: f64) {
        // With equal keys the weight cancels from the result, so all error is rounding.
        let at = |step: i32| {
            let point = [1.0 - 0.001 * f64::from(step)];
            Instance {
                queries: vec![run(1, &point, &[1.0], 0.0)],
                keys: vec![run(2048, &[-point[0]], &[0.7], 0.0)],
                scale: reach,
                ..Instance::default()
            }
        };
        let instances: Vec<_> = (0..40).map(at).collect();
        let attention = polynomial().logit_bound(reach).tolerance(tolerance);
        let (_, report) = instances[0].ratios::<T>(attention.clone()).unwrap();
        assert_eq!(
            report.plans[0].precision == Precision::F32,
            size_of::<T>() == 4
        );
        for name in ["out", "grad_q"] {
            assert_reaches::<T>(name, [50.0, 160.0], &attention, &instances);
        }
    }
    check::<f32>(2.0, 1e-3);
    check::<f64>(11.0, 1e-3);
}

#[test]
fn the_rotation() {
    // Large keys lie across the queries, so logits are small. 710 radians are 113 turns but for 6·10⁻⁵.
    let tilted = |step: i32| {
        let (sin, cos) = (0.37 * f64::from(step)).sin_cos();
        Instance {
            queries: vec![run(20, &[-sin, cos], &[1.0], 0.0)],
            keys: [1.0, -1.0]
                .map(|value| run(1, &[1e4 * cos, 1e4 * sin], &[value], 0.0))
                .to_vec(),
            scale: 1.0,
            steps: Some(710),
            ..Instance::default()
        }
    };
    assert_reaches::<f64>(
        "out",
        [200.0; 2],
        &exact(),
        &(0..60).map(tilted).collect::<Vec<_>>(),
    );
}

#[test]
fn storing_and_underflow() {
    // Few queries are computed in `f64`, so the mean of two neighbours is rounded only as it is stored.
    let between = |low: f64, high: f64| Instance {
        queries: vec![run(1, &[0.0], &[1.0], 0.0)],
        keys: vec![run(1, &[1.0], &[low], 0.0), run(1, &[1.0], &[high], 0.0)],
        scale: 1.0,
        ..Instance::default()
    };
    assert_reaches::<f32>(
        "out",
        [1.01; 2],
        &exact(),
        &[between(1.0, 1.0 + f64::from(f32::EPSILON))],
    );
    assert_reaches::<f32>(
        "out",
        [2.01; 2],
        &exact(),
        &[between(0.0, f64::from(f32::from_bits(1)))],
    );
}

#[test]
fn what_is_skipped_or_flushed() {
    // Such a key changes a result only if its value is huge, and then the rounding of that is the larger term.
    let mut keys = vec![run(1, &[0.0], &[1.0], 0.0); 256];
    keys[0].payload[0] = 1e12;
    let skipped = Instance {
        queries: keys.clone(),
        keys,
        scale: 1.0,
        decay: Some(-0.1),
        ..Instance::default()
    };
    let mut flushed = biased_key::<f32>(100, 0.0);
    flushed.keys[0] = run(1, &[0.5], &[1e22], -42.0);
    let (ratios, report) = skipped.ratios::<f32>(exact()).unwrap();
    assert!(
        report.plans[0].pairs_read < 1.0 && ratios.values().all(|&ratio| ratio <= 1.0),
        "{ratios:?}"
    );
    for attention in [exact(), polynomial()] {
        let (ratios, _) = flushed.ratios::<f32>(attention).unwrap();
        assert!(ratios.values().all(|&ratio| ratio <= 1.0), "{ratios:?}");
    }
}

#[test]
fn no_exact_bound_grows_with_the_length() {
    let bounds = |instance: &Instance, name: &str| {
        let (ratios, report) = instance.ratios::<f32>(exact()).unwrap();
        assert!(ratios.values().all(|&ratio| ratio <= 1.0), "{ratios:?}");
        report.total_bounds[name]
    };
    for (forward_only, name) in [(false, "out"), (false, "grad_q"), (true, "out")] {
        let [short, long] = [1 << 12, 1 << 20].map(|keys| {
            let mut instance = Instance {
                forward_only,
                ..heavy_key::<f32>(keys, 16, 5.6)
            };
            instance.queries[0].length = if forward_only { 1 } else { 20 };
            bounds(&instance, name)
        });
        assert!(long <= 1.01 * short, "{name}: {short} and {long}");
    }
    // Each panel of queries adds a little less than the first one's last digit.
    let [short, long] = [1 << 12, 1 << 21].map(|queries| {
        let instance = Instance {
            queries: vec![
                run(1, &[0.0], &[LOW], 0.0),
                run(queries, &[0.0], &[unit::<f32>() / 8400.0], 0.0),
            ],
            keys: vec![run(1, &[1.0], &[1.0], 0.0)],
            scale: 1.0,
            ..Instance::default()
        };
        bounds(&instance, "grad_v")
    });
    assert!(long <= 1.05 * short, "{short} and {long}");
}

#[test]
fn logits_that_the_type_cannot_resolve_keep_a_finite_true_bound() {
    // Narrowing moves each logit by thousands, to either side of the sink.
    for step in 0..12 {
        let sink = 2_f64.powi(32) * f64::from(16 + step);
        let instance = Instance {
            queries: vec![run(20, &[1.0], &[1.0], 0.5)],
            keys: vec![run(1, &[1.0], &[1.0], 0.0)],
            scale: sink + if step % 2 == 0 { -100.0 } else { 100.0 },
            sink: Some(sink),
            ..Instance::default()
        };
        let (ratios, report) = instance.ratios::<f32>(exact()).unwrap();
        assert!(ratios.values().all(|&ratio| ratio <= 1.0), "{ratios:?}");
        assert!(report.total_bounds.values().all(|bound| bound.is_finite()));
    }
}

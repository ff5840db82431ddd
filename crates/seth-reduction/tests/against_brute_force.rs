//! The three chains against brute force, on balanced instances, with noise towards the wrong answer.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use seth_reduction::rope_grad::paper::{Problem, Solver, Weights};
use seth_reduction::{
    Counting, Decision, Error, Formula, Instance, Oracle, OracleError, RopeGradOracle,
};

type Vectors = Vec<Vec<bool>>;

/// The real oracle, off by `noise(call)` times epsilon.
fn noisy(mut noise: impl FnMut(usize) -> f64) -> impl Oracle {
    let mut calls = 0..;
    move |instance: &Instance| {
        Ok(RopeGradOracle::default().last_gradient_entry(instance)?
            + noise(calls.next().unwrap()) * instance.epsilon())
    }
}

fn misled(decision: &Decision, truth: bool, strength: f64) -> bool {
    decision
        .decide(&mut noisy(|_| if truth { -strength } else { strength }))
        .unwrap()
        != truth
}

fn solutions(formula: &Formula) -> u64 {
    let satisfied = |bits: &u32| {
        formula.clauses().iter().all(|clause| {
            clause
                .iter()
                .any(|&literal| (bits >> (literal.abs() - 1) & 1 == 1) == (literal > 0))
        })
    };
    (0..1 << formula.variables()).filter(satisfied).count() as u64
}

/// Draws until `draw` gives the wanted answer.
fn with_answer<T>(answer: bool, seed: u64, draw: impl Fn(&mut StdRng) -> (T, Option<bool>)) -> T {
    let mut rng = StdRng::seed_from_u64(seed);
    std::iter::repeat_with(|| draw(&mut rng))
        .find(|(_, drawn)| *drawn == Some(answer))
        .unwrap()
        .0
}

/// Tautologies, repeated literals, no clauses and empty clauses all occur.
fn formula(satisfiable: bool, most_clauses: usize, seed: u64) -> Formula {
    with_answer(satisfiable, seed, |rng| {
        let variables = rng.random_range(0..10);
        let clauses = (0..rng.random_range(0..=most_clauses)).map(|_| {
            let length = if variables == 0 || rng.random_bool(0.002) {
                0
            } else {
                rng.random_range(1..4)
            };
            (0..length)
                .map(|_| rng.random_range(1..=variables) * if rng.random() { 1 } else { -1 })
                .collect()
        });
        let formula = Formula::new(variables as usize, clauses.collect()).unwrap();
        let answer = solutions(&formula) > 0;
        (formula, Some(answer))
    })
}

/// Lists of unequal length, and the least `measure` over their pairs.
fn lists(rng: &mut StdRng, density: f64, measure: fn(bool, bool) -> bool) -> ([Vectors; 2], usize) {
    let length = rng.random_range(0..24);
    let lists: [Vectors; 2] = [(); 2].map(|()| {
        (0..rng.random_range(0..20))
            .map(|_| (0..length).map(|_| rng.random_bool(density)).collect())
            .collect()
    });
    let pairs = lists[0].iter().flat_map(|a| {
        lists[1]
            .iter()
            .map(move |b| a.iter().zip(b).filter(|&(&a, &b)| measure(a, b)).count())
    });
    let least = pairs.min().unwrap_or(usize::MAX);
    (lists, least)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn formulas_are_decided_and_solved(truth: bool, seed: u64) {
        let formula = formula(truth, 30, seed);
        prop_assert!(!misled(&formula.decision().unwrap(), truth, 1.0));
        let witness = formula.solve(&mut noisy(|call| if seed >> call & 1 == 0 { 1.0 } else { -1.0 })).unwrap();
        prop_assert_eq!(witness.is_some(), truth);
        let fixed = witness.iter().flatten().zip(1..).map(|(&value, variable)| vec![if value { variable } else { -variable }]);
        prop_assert_eq!(solutions(&Formula::new(formula.variables(), formula.clauses().iter().cloned().chain(fixed).collect()).unwrap()), u64::from(truth));
    }

    #[test]
    fn orthogonal_vectors_are_found(truth: bool, seed: u64) {
        let [left, right] = with_answer(truth, seed, |rng| {
            let (lists, least) = lists(rng, 0.55, |a, b| a && b);
            (lists, Some(least == 0))
        });
        prop_assert!(!misled(&Decision::orthogonal_vectors(&left, &right).unwrap(), truth, 1.0));
    }

    #[test]
    fn near_pairs_are_told_from_far_ones(truth: bool, near in 0..5_usize, gap in 1..3_usize, seed: u64) {
        let [left, right] = with_answer(truth, seed, |rng| {
            let (lists, least) = lists(rng, 0.5, |a, b| a != b);
            (lists, [(near, true), (near + gap, false)].into_iter().find(|edge| edge.0 == least).map(|edge| edge.1))
        });
        prop_assert!(!misled(&Decision::gap_hamming(&left, &right, near, gap).unwrap(), truth, 1.0));
    }

    #[test]
    fn solutions_are_counted(truth: bool, most_clauses in prop_oneof![Just(14), Just(40)], sign in prop_oneof![Just(1.0), Just(-1.0)], seed: u64) {
        let formula = formula(truth, most_clauses, seed);
        // Lagrange weights alternate in sign, so this noise adds up.
        prop_assert_eq!(formula.count(&mut noisy(|call| if call % 2 == 0 { sign } else { -sign })).unwrap(), solutions(&formula));
        if formula.clauses().len() <= 14 {
            let counting = formula.counting().unwrap();
            prop_assert_eq!(counting.instances().len(), formula.clauses().len().max(1) + 1);
            prop_assert!(counting.instances().flatten().all(|instance| instance.entry_bound().powi(2) <= 2.08 * instance.width() as f64));
        }
    }
}

#[test]
fn six_times_the_noise_or_a_small_fixed_bound_gives_wrong_answers() {
    let (mut by_noise, mut by_bound) = (0, 0);
    for seed in 0..40 {
        let decision = formula(false, 30, seed).decision().unwrap();
        by_noise += usize::from(misled(&decision, false, 6.0));
        let weak = decision.instance().clone().with_entry_bound(1.0).unwrap();
        by_bound += usize::from(
            RopeGradOracle::default()
                .last_gradient_entry(&weak)
                .unwrap()
                > decision.threshold(),
        );
    }
    assert!(
        by_noise == 40 && by_bound >= 30,
        "{by_noise} and {by_bound} of 40"
    );
}

#[test]
fn no_threshold_rescues_a_bound_of_one() {
    let entry = |clauses: Vec<Vec<i32>>| {
        let instance = Formula::new(8, clauses)
            .unwrap()
            .decision()
            .unwrap()
            .instance()
            .clone();
        RopeGradOracle::default()
            .last_gradient_entry(&instance.with_entry_bound(1.0).unwrap())
            .unwrap()
    };
    let contradiction = [vec![1], vec![-1]]
        .into_iter()
        .chain((2..8).map(|variable| vec![variable, -variable]));
    assert!(
        entry((1..=8).map(|variable| vec![variable]).collect()) < entry(contradiction.collect())
    );
}

#[test]
fn the_oracle_returns_the_last_entry_of_the_full_gradient() {
    for (last, want) in [(2, 0.076_396_145_747_7), (-2, 0.006_804_747_749_11)] {
        let decision = Formula::new(2, vec![vec![1, 2], vec![-1], vec![last]])
            .unwrap()
            .decision()
            .unwrap();
        let (instance, weights) = (decision.instance(), Weights::identity());
        assert_eq!(
            (
                instance.tokens(),
                instance.width(),
                instance.entry_bound(),
                instance.epsilon()
            ),
            (4, 4, 4.0, 1.0 / 128.0)
        );
        let [a1, a2, a3, e] = instance.data();
        let result = Solver::new().full_gradient(true).gradient(
            &Problem::new(a1, a2, a3, e, &weights).unwrap(),
            instance.parameters(),
        );
        let full = result.unwrap().grad_x.unwrap().to_dense().unwrap();
        assert!((full[[3, 3, 3, 3]] - want).abs() < 1e-12);
        assert!(
            (RopeGradOracle::default()
                .last_gradient_entry(instance)
                .unwrap()
                - want)
                .abs()
                < 1e-12
        );
    }
}

#[test]
fn a_lying_oracle_is_caught() {
    let formula = Formula::new(2, vec![vec![1]]).unwrap();
    for lie in [0.123, f64::NAN] {
        let mut oracle = |_: &Instance| Ok::<_, OracleError>(lie + 1.0);
        assert!(matches!(
            formula.solve(&mut oracle),
            Err(Error::Inconsistent(_))
        ));
        assert!(matches!(
            formula.count(&mut oracle),
            Err(Error::Inconsistent(_))
        ));
    }
}

#[test]
fn what_is_too_large_or_malformed_is_refused() {
    assert!(
        Formula::new(200, vec![vec![1]])
            .unwrap()
            .decision()
            .unwrap_err()
            .to_string()
            .contains("n = 2^101")
    );
    assert!(matches!(
        Formula::new(2, vec![vec![3]]),
        Err(Error::Invalid(_))
    ));
    let long = [vec![true; 400]];
    assert!(matches!(
        Decision::gap_hamming(&long, &long, 350, 1),
        Err(Error::TooLarge(_))
    ));
    assert!(matches!(
        Decision::orthogonal_vectors(&long, &[vec![true]]),
        Err(Error::Invalid(_))
    ));
    assert!(matches!(
        Counting::with_small_entries(&long, &long),
        Err(Error::TooLarge(_))
    ));
    assert!(matches!(
        Counting::with_one_call(&long, &[]),
        Err(Error::Invalid(_))
    ));
}

//! The bf16 instructions against their plain twin, and the kernel on them against its definition.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::scores::{naive, run};
use super::{assert_within, cases};
use crate::InstructionSet;
use crate::job::{Bf16Products, Scores};
use crate::simd::{Bf16Unit, Finish, Left, PlainBf16, Source};

/// The bits of `left · right`, and of the words of both, for `[rows, depth, columns]`.
fn product(
    unit: &dyn Bf16Unit<f32>,
    [rows, depth, columns]: [usize; 3],
    [left, right]: [&[f32]; 2],
) -> [Vec<u32>; 3] {
    let words = depth.div_ceil(2);
    let source = |entries, shape: [usize; 2]| Source {
        entries,
        shape,
        stride: shape[1],
        factors: None,
    };
    let mut all = [rows * columns, rows * words, words * columns].map(|length| vec![0.0; length]);
    let [out, of_left, of_right] = &mut all;
    unit.pair_columns(source(left, [rows, depth]), (of_left, words));
    unit.pair_rows(source(right, [depth, columns]), 0, (of_right, columns));
    let left = Left {
        entries: &of_left[..],
        steps: [words, 1],
        upcoming: &[],
    };
    unit.multiply(
        [rows, words, columns],
        left,
        (of_right, columns),
        (out, columns),
        Finish::Set(1.0),
    );
    all.map(bytemuck::cast_vec)
}

fn units() -> impl Iterator<Item = Box<dyn Bf16Unit<f32>>> {
    let plain = InstructionSet::default().with_plain_bf16();
    [plain, InstructionSet::default()]
        .into_iter()
        .filter_map(InstructionSet::bf16)
}

#[test]
fn operands_round_to_even_and_subnormal_numbers_are_zero() {
    let tiny = f32::MIN_POSITIVE;
    let pairs = [
        (1.0 + 1.0 / 256.0, 1.0, 1.0),
        (1.0 + 3.0 / 256.0, 1.0, 1.0 + 4.0 / 256.0),
        (tiny / 2.0, 1e30, 0.0),
        (tiny, 0.5, 0.0),
        (tiny, 1.0, tiny),
    ];
    for unit in units() {
        for (a, b, want) in pairs {
            let [out, ..] = product(&*unit, [1, 1, 16], [&[a], &[b; 16]]);
            assert_eq!(out, [f32::to_bits(want); 16], "{a:e} times {b:e}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, max_shrink_iters: 50, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn the_instruction_has_the_bits_of_its_twin(rows in 1..20_usize, depth in 1..80_usize, vectors in 1..8_usize, octaves in prop_oneof![Just(0), -70..-55], seed: u64) {
        let mut rng = StdRng::seed_from_u64(seed);
        let shape = [rows, depth, 16 * vectors];
        let [left, right]: [Vec<f32>; 2] = [rows * depth, depth * shape[2]]
            .map(|count| (0..count).map(|_| rng.random_range(-1.0..1.0) * 2_f32.powi(octaves)).collect());
        let want = product(&PlainBf16, shape, [&left, &right]);
        for unit in units() {
            prop_assert_eq!(&product(&*unit, shape, [&left, &right]), &want);
        }
    }

    #[test]
    fn the_kernel_on_words_is_its_definition(case in cases(33, 300), uses: [bool; 2]) {
        let mut data = case.data::<f32>(2.0);
        for entry in data.q.iter_mut().chain(&mut data.k) {
            *entry = f32::from_bits(entry.to_bits() >> 16 << 16);
        }
        data.q.iter_mut().for_each(|entry| *entry *= 1.3);
        for context in case.contexts() {
            let instructions = match context.instructions {
                own if own.has_bf16() => own,
                own => own.with_plain_bf16(),
            };
            let products = Bf16Products::new(instructions, 1.3, uses);
            let scores = Scores { bf16: products.as_ref(), ..Scores::default() };
            let ([totals, q, k, v, _, shifts], _) = run(&case, &data, scores, &context);
            let [sums @ .., _] = naive(&case, &data, scores, &shifts);
            // The denominators meet no rounding to bf16.
            let step = case.widths[1] + 1;
            let got: Vec<f32> = totals.iter().skip(step - 1).step_by(step).copied().collect();
            let want = sums[0].iter().skip(step - 1).step_by(step).copied().collect();
            assert_within(f32::EPSILON.into(), [&got], &[want], &context);
            assert_within(1e-4, [&totals, &q, &k, &v], &sums, &context);
        }
    }
}

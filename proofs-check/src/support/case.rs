//! Small instances that reach the corners.

use expoly::ExpPolynomial;
use ndarray::{Array2, Array3, array};
use proptest::prelude::*;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rope_grad::paper::{LossGradient, Parameters, Problem, Solver, Weights, factored};
use rope_grad::{Layout, Method, Rope};

#[derive(Clone, Debug)]
pub struct Case {
    /// `A1`, `A2`, `A3` and `E`.
    pub data: [Array2<f64>; 4],
    pub parameters: Parameters,
    pub weights: Weights,
    /// Written out here, not taken from `weights`.
    pub w: Array3<f64>,
    pub method: Method,
    pub tolerance: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Entries {
    Uniform,
    AtTheBound,
    Opposed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Lags {
    Identity,
    Rotary,
    FlippingSigns,
    Lopsided,
}

impl Case {
    fn new(
        [n, d]: [usize; 2],
        bound: f64,
        entries: Entries,
        lags: Lags,
        tolerance: f64,
        seed: u64,
    ) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut draw = |rows: usize| {
            Array2::from_shape_simple_fn((rows, d), || rng.random_range(-1.0..1.0_f64))
        };
        let (mut data, mut matrices, signs) = (
            [n; 4].map(&mut draw),
            [d; 3].map(|d| draw(d) * bound / d as f64),
            draw(2 * n - 1),
        );
        if entries != Entries::Uniform {
            data.iter_mut()
                .for_each(|matrix| matrix.mapv_inplace(f64::signum));
            matrices = [d; 3].map(|d| Array2::eye(d) * bound);
        }
        if entries == Entries::Opposed {
            data[0].fill(1.0);
            data[1].fill(-1.0);
        }
        let w = Array3::from_shape_fn((2 * n - 1, d, d), |(index, c, e)| {
            let (sin, cos) = (index as f64 + 1.0 - n as f64).sin_cos();
            match lags {
                Lags::Rotary if d > 1 && c < 2 && e < 2 => [[cos, sin], [-sin, cos]][c][e],
                Lags::Identity | Lags::Rotary => f64::from(c == e),
                Lags::FlippingSigns => f64::from(c == e) * signs[[index, c]].signum(),
                Lags::Lopsided => f64::from(c == 0) * signs[[index, e]],
            }
        });
        let weights = match lags {
            Lags::Rotary if d > 1 => Weights::rotary(Rope::new(2, 10.0, Layout::Half).unwrap()),
            Lags::Identity | Lags::Rotary => Weights::identity(),
            _ => Weights::from_dense(w.view()).unwrap(),
        };
        let method = if matches!(lags, Lags::Identity | Lags::Rotary) && rng.random_bool(0.7) {
            Method::Polynomial
        } else {
            Method::Toeplitz
        };
        let [x1, x2, y] = matrices;
        Self {
            data,
            parameters: Parameters { x1, x2, y },
            weights,
            w,
            method,
            tolerance,
        }
    }

    /// Logits of 0 and ±⅛, where the polynomial of degree 1 is furthest above and below `exp`, with
    /// values and free channels of every sign. The best of these come near each bound.
    pub fn at_worst_points(seed: u64) -> Self {
        let (mut rng, n) = (StdRng::seed_from_u64(seed), 8);
        let (at_zero, far) = (
            rng.random_range(0..=n / 2),
            *[-1.0, 1.0].choose(&mut rng).unwrap(),
        );
        let mut pattern = || {
            let (positive, rest) = (
                *[0, 1, at_zero, n / 2].choose(&mut rng).unwrap(),
                *[-1.0, 1.0].choose(&mut rng).unwrap(),
            );
            move |j: usize| if j < positive { -rest } else { rest }
        };
        let (value, free) = (pattern(), pattern());
        let columns = |first: &dyn Fn(usize) -> f64, second: &dyn Fn(usize) -> f64| {
            Array2::from_shape_fn((n, 2), |(j, c)| if c == 0 { first(j) } else { second(j) })
        };
        let data = [
            Array2::ones((n, 2)),
            columns(&|j| if j < at_zero { 0.0 } else { far }, &free),
            columns(&value, &free),
            columns(&|_| -30.0, &|_| 0.0),
        ];
        let [x1, x2, y] = [0.5, 0.5, 1.0].map(|gain| array![[gain, 0.0], [0.0, 0.0]]);
        let w = Array3::from_shape_fn((2 * n - 1, 2, 2), |(_, c, e)| f64::from(c == e));
        let (weights, method) = if seed.is_multiple_of(2) {
            (Weights::identity(), Method::Polynomial)
        } else {
            (Weights::from_dense(w.view()).unwrap(), Method::Toeplitz)
        };
        Self {
            data,
            parameters: Parameters { x1, x2, y },
            weights,
            w,
            method,
            tolerance: 5e-3,
        }
    }

    pub fn shape(&self) -> (usize, usize) {
        self.data[0].dim()
    }

    /// `Q`, `K` and `V`.
    pub fn projections(&self) -> [Array2<f64>; 3] {
        [
            self.data[0].dot(&self.parameters.x1),
            self.data[1].dot(&self.parameters.x2),
            self.data[2].dot(&self.parameters.y),
        ]
    }

    pub fn logit_bound(&self) -> f64 {
        let [q, k, _] = self.projections();
        factored::logit_bound(q.view(), k.view(), &self.weights).unwrap()
    }

    pub fn kernel(&self) -> factored::Kernel {
        let ([q, k, _], polynomial) = (
            self.projections(),
            ExpPolynomial::new(self.logit_bound(), self.tolerance).unwrap(),
        );
        let make = if self.method == Method::Toeplitz {
            factored::Kernel::toeplitz
        } else {
            factored::Kernel::low_rank
        };
        make(q.view(), k.view(), &self.weights, &polynomial).unwrap()
    }

    pub fn solve(&self, solver: Solver) -> LossGradient {
        let [a1, a2, a3, e] = self.data.each_ref().map(|matrix| matrix.view());
        solver
            .gradient(
                &Problem::new(a1, a2, a3, e, &self.weights).unwrap(),
                &self.parameters,
            )
            .unwrap()
    }
}

/// Cases of at most `longest` tokens and `widest` channels.
pub fn cases(longest: usize, widest: usize) -> impl Strategy<Value = Case> {
    let entries = prop::sample::select(
        &[
            Entries::Uniform,
            Entries::Uniform,
            Entries::AtTheBound,
            Entries::Opposed,
        ][..],
    );
    let lags = prop::sample::select(
        &[
            Lags::Identity,
            Lags::Rotary,
            Lags::FlippingSigns,
            Lags::Lopsided,
        ][..],
    );
    let general = (
        [1..=longest, 1..=widest],
        0.3..1.6,
        entries,
        lags,
        1..9,
        any::<u64>(),
    )
        .prop_map(|(shape, bound, entries, lags, digits, seed)| {
            Case::new(shape, bound, entries, lags, 0.1_f64.powi(digits), seed)
        });
    prop_oneof![9 => general, 1 => any::<u64>().prop_map(Case::at_worst_points)]
}

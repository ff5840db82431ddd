//! What needs the polynomial that the planner picks, which is private.

use super::*;
use crate::{Layout, Rope};

#[test]
fn the_simd_path_and_the_lemmas_agree_to_rounding_on_one_polynomial() {
    let wave = |rate: f64, rows: usize| {
        Array2::from_shape_fn((rows, 4), |(i, c)| {
            (rate * (i * 4 + c + 1) as f64).sin() * 0.6
        })
    };
    let ([a1, a2, a3, e], weights) = (
        [1.1, 2.3, 0.7, 1.9].map(|rate| wave(rate, 700)),
        Weights::rotary(Rope::new(4, 100.0, Layout::Half).unwrap()),
    );
    let parameters = Parameters {
        x1: wave(3.1, 4),
        x2: wave(4.7, 4),
        y: wave(5.3, 4),
    };
    let problem = Problem::new(a1.view(), a2.view(), a3.view(), e.view(), &weights).unwrap();
    let [q, k, v] = problem.project(&parameters).unwrap();

    let attention = Solver::new()
        .method(Method::Polynomial)
        .attention(&weights, (700, 4), 0.05)
        .logit_bound(2.0);
    let inputs = Inputs::new(one_head(q.view()), one_head(k.view()), one_head(v.view()));
    let forward = attention.forward(&inputs).unwrap();
    let gradients = attention
        .backward(
            &inputs,
            &forward,
            one_head((only_head(forward.out.clone()) - &e).view()),
        )
        .unwrap();
    let simd = [(&a1, gradients.q), (&a2, gradients.k), (&a3, gradients.v)]
        .map(|(a, gradient)| a.t().dot(&only_head(gradient)));

    let polynomial = Approximation::new(
        forward.report.plans[0].logit_bound,
        0.05,
        Precision::F64,
        &crate::certificate::Circumstances::plain([4; 2]),
    )
    .unwrap()
    .polynomial;
    let exact = Solver::new()
        .method(Method::Exact)
        .gradient(&problem, &parameters)
        .unwrap();
    assert!(
        largest(&(&simd[0] - &exact.grad_x1)) > 1e-4 * largest(&simd[0]),
        "the polynomial must be coarse enough to show"
    );
    for make in [Kernel::low_rank, Kernel::toeplitz] {
        let lemmas = by_factors(
            &make(q.view(), k.view(), &weights, &polynomial).unwrap(),
            &problem,
            &parameters,
            [q.view(), k.view(), v.view()],
            Chain::ThroughG,
        )
        .unwrap()
        .gradients;
        for (simd, lemmas) in simd.iter().zip([lemmas.x1, lemmas.x2, lemmas.y]) {
            assert!(largest(&(simd - &lemmas)) <= 1e-11 * largest(simd));
        }
    }
}

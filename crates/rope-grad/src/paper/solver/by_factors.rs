//! Theorem 5.7, step by step.

use ndarray::{Array2, Array3, ArrayView2};

use crate::Error;
use crate::paper::factored::{self, Factored, Kernel};
use crate::paper::matrix::{from_faer, transposed_product};
use crate::paper::results::{Solution, contract_with_factors};
use crate::paper::{Parameters, Problem};

/// How the gradients of `X1`, `X2` and `W` follow from `γ`.
#[derive(Clone, Copy)]
pub(super) enum Chain {
    /// One contraction gives `G`, and the chain rule the rest.
    ThroughG,
    /// Each has a contraction of its own, with `Q` and `K` where the chain rule would lose them.
    Direct { full: bool },
}

impl Chain {
    /// The products with the kernel, contractions included.
    pub(super) fn products(self, problem: &Problem<'_>) -> f64 {
        match self {
            Self::ThroughG => 4.0,
            Self::Direct { full } => {
                5.0 + f64::from(full) + f64::from(!problem.weights.is_rotary())
            }
        }
    }
}

/// `Q` or `K`, as the product of these two.
#[derive(Clone, Copy)]
struct Side<'a> {
    input: ArrayView2<'a, f64>,
    factor: &'a Array2<f64>,
}

/// `G` for two sides, and what the chain rule makes of it.
struct Contracted {
    full: Array3<f64>,
    x1: Array2<f64>,
    x2: Array2<f64>,
    by_lag: Option<Array2<f64>>,
}

fn contract(
    gamma: &Factored<'_>,
    problem: &Problem<'_>,
    queries: Side<'_>,
    keys: Side<'_>,
) -> Result<Contracted, Error> {
    let d = problem.a1.ncols();
    let support = problem.weights.support(d);
    let contraction = gamma.contract(queries.input, keys.input)?;
    let [x1, x2] =
        contract_with_factors(&contraction.full, &support, [queries.factor, keys.factor]);
    // Q[i, c] K[j, e] = Σ_ab X1[a, c] X2[b, e] A1[i, a] A2[j, b], so the sums by lag give grad_w too.
    let by_lag = contraction
        .by_lag
        .filter(|_| !problem.weights.is_rotary())
        .map(|by_lag| {
            let factors = faer::Mat::from_fn(d * d, support.len(), |pair, place| {
                let (c, e) = support[place];
                queries.factor[[pair / d, c]] * keys.factor[[pair % d, e]]
            });
            from_faer((by_lag * factors).as_ref())
        });
    Ok(Contracted {
        full: contraction.full,
        x1,
        x2,
        by_lag,
    })
}

pub(super) fn by_factors(
    kernel: &Kernel,
    problem: &Problem<'_>,
    parameters: &Parameters,
    [q, k, v]: [ArrayView2<'_, f64>; 3],
    chain: Chain,
) -> Result<Solution, Error> {
    let u = factored::u(kernel);
    let s = factored::s(&u, &factored::alpha(&u)?)?;
    let out = factored::out(&s, v)?;
    let ell = factored::ell(&out, problem.e)?;
    let gamma = factored::gamma(
        &factored::gamma1(&s, &factored::beta(&ell, v)?)?,
        &factored::gamma2(&s, &factored::rho(&ell, &out)?)?,
    )?;
    let grad_v = s.value.multiply_transposed(ell.value.view())?;
    let y = transposed_product(problem.a3, grad_v.view());

    let identity = Array2::eye(v.ncols());
    let [a1, a2, q, k] = [
        (problem.a1.reborrow(), &parameters.x1),
        (problem.a2.reborrow(), &parameters.x2),
        (q.reborrow(), &identity),
        (k.reborrow(), &identity),
    ]
    .map(|(input, factor)| Side { input, factor });
    let contract = |queries, keys| contract(&gamma.value, problem, queries, keys);
    let (x1, x2, full, by_lag);
    match chain {
        Chain::ThroughG => {
            let all = contract(a1, a2)?;
            x1 = all.x1;
            x2 = all.x2;
            full = Some(all.full);
            by_lag = all.by_lag;
        }
        Chain::Direct { full: wanted } => {
            x1 = contract(a1, k)?.x1;
            x2 = contract(q, a2)?.x2;
            full = if wanted {
                Some(contract(a1, a2)?.full)
            } else {
                None
            };
            by_lag = if problem.weights.is_rotary() {
                None
            } else {
                contract(q, k)?.by_lag
            };
        }
    }
    Ok(Solution {
        residual: ell.value,
        gradients: Parameters { x1, x2, y },
        full,
        by_lag,
    })
}

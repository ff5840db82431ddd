//! The code under test: the dense steps in 320 bits, and the factored steps with their errors.

use ndarray::{Array1, Array2, Array4, ArrayD, ArrayRef, Axis, Dimension};
use rope_grad::Error;
use rope_grad::paper::dense;
use rope_grad::paper::factored::{self, Bounded, Factored};

use super::big::{Big, gap, rounded, widened};
use super::case::Case;
use super::truth::{Truth, product};
use super::{largest, scaled};

pub struct Dense {
    pub a_tilde: Array2<Big>,
    pub u: Array2<Big>,
    pub alpha: Array1<Big>,
    pub s: Array2<Big>,
    pub v: Array2<Big>,
    pub ell: Array2<Big>,
    pub loss: Big,
    pub beta: Array2<Big>,
    pub gamma: Array2<Big>,
    pub gradient: Array4<Big>,
}

impl Dense {
    pub fn new(case: &Case) -> Result<Self, Error> {
        let Truth {
            data: [a1, a2, a3, e],
            parameters: [x1, x2, y],
            w,
        } = Truth::new(case);
        let support = case.weights.support(a1.ncols());
        let u = dense::u(
            dense::product(a1.view(), x1.view())?.view(),
            dense::product(a2.view(), x2.view())?.view(),
            w.view(),
            &support,
        )?;
        let (alpha, v) = (dense::alpha(u.view())?, dense::v(a3.view(), y.view())?);
        let s = dense::s(u.view(), alpha.view())?;
        let ell = dense::ell(s.view(), v.view(), e.view())?;
        let beta = dense::beta(ell.view(), v.view())?;
        let gamma2 = dense::gamma2(s.view(), dense::rho(s.view(), beta.view())?.view())?;
        let gamma = dense::gamma(dense::gamma1(s.view(), beta.view())?.view(), gamma2.view())?;
        let gradient = dense::gradient(gamma.view(), a1.view(), a2.view(), w.view(), &support)?;
        Ok(Self {
            a_tilde: dense::a_tilde(a1.view(), a2.view(), w.view())?,
            loss: dense::loss(ell.view())?,
            u,
            alpha,
            s,
            v,
            ell,
            beta,
            gamma,
            gradient,
        })
    }

    /// `Ã_iᵀ x / d`, where `Ã_i` is the block of query `i`.
    pub fn pulled_back(&self, i: usize, x: &Array1<Big>) -> Array1<Big> {
        let (n, d) = self.v.dim();
        let block = self
            .a_tilde
            .slice(ndarray::s![i * n..(i + 1) * n, ..])
            .t()
            .to_owned();
        product(&block, &x.clone().insert_axis(Axis(1)))
            .remove_axis(Axis(1))
            .mapv(|entry| entry / super::big::big(d as f64))
    }
}

/// One approximation beside the truth.
pub struct Stage {
    pub value: ArrayD<f64>,
    pub error: f64,
    pub bound: f64,
}

impl Stage {
    pub fn new<D: Dimension>(
        value: &ArrayRef<f64, D>,
        truth: &ArrayRef<Big, D>,
        bound: f64,
    ) -> Self {
        Self {
            value: value.to_owned().into_dyn(),
            error: gap(&widened(value), truth),
            bound,
        }
    }

    /// The last term is for inputs that are themselves rounded to `f64`.
    pub fn holds(&self) -> bool {
        self.error <= self.bound + 1e-14 * largest(&self.value)
    }

    pub fn size(&self) -> f64 {
        largest(&self.value)
    }

    pub fn matrix(&self) -> Array2<f64> {
        self.value.clone().into_dimensionality().unwrap()
    }
}

pub struct Stages {
    pub delta: f64,
    pub eta: f64,
    /// `min(1, e^R (1+δ) / min α̃)`, which bounds every true probability.
    pub cap: f64,
    pub v: Array2<f64>,
    pub u: Stage,
    pub alpha: Stage,
    pub s: Stage,
    pub out: Stage,
    pub ell: Stage,
    pub beta: Stage,
    pub rho: Stage,
    pub gamma1: Stage,
    pub gamma2: Stage,
    pub gamma: Stage,
    pub gradient: Stage,
    /// The true probabilities.
    pub probabilities: Array2<f64>,
}

impl Stages {
    pub fn new(case: &Case) -> Self {
        Self::run(case).unwrap()
    }

    fn run(case: &Case) -> Result<Self, Error> {
        let (kernel, [a1, a2, a3, e], n) = (case.kernel(), &case.data, case.shape().0);
        let (u, v) = (
            factored::u(&kernel),
            factored::v(a3.view(), case.parameters.y.view())?,
        );
        let alpha = factored::alpha(&u)?;
        let s = factored::s(&u, &alpha)?;
        let out = factored::out(&s, v.view())?;
        let ell = factored::ell(&out, e.view())?;
        let (beta, rho) = (factored::beta(&ell, v.view())?, factored::rho(&ell, &out)?);
        let (gamma1, gamma2) = (factored::gamma1(&s, &beta)?, factored::gamma2(&s, &rho)?);
        let gamma = factored::gamma(&gamma1, &gamma2)?;
        let gradient = factored::gradient(&gamma, a1.view(), a2.view())?;

        let truth = Truth::new(case);
        let (softmax, true_ell) = (truth.softmax(), truth.residual_at(&truth.logits()));
        let true_beta = product(&true_ell, &truth.projection(2).reversed_axes());
        let true_gamma1 = softmax.s.clone() * true_beta.clone();
        let true_rho: Array1<Big> = true_gamma1.map_axis(Axis(1), |row| row.iter().cloned().sum());
        let true_gamma2 = Array2::from_shape_fn((n, n), |(i, j)| &true_rho[i] * &softmax.s[[i, j]]);

        let expanded = |matrix: &Bounded<Factored<'_>>, truth: &Array2<Big>| {
            matrix
                .value
                .multiply(Array2::eye(n).view())
                .map(|value| Stage::new(&value, truth, matrix.error))
        };
        let (delta, dense_beta) = (kernel.relative_error(), beta.value.to_dense().unwrap());
        Ok(Self {
            delta,
            eta: delta / (1.0 - delta),
            cap: (case.logit_bound().exp() * (1.0 + delta) * largest(&alpha.value.recip()))
                .min(1.0),
            u: expanded(&u, &softmax.u)?,
            alpha: Stage::new(&alpha.value, &softmax.alpha, alpha.error),
            s: expanded(&s, &softmax.s)?,
            out: Stage::new(&out.value, &softmax.out, out.error),
            ell: Stage::new(&ell.value, &true_ell, ell.error),
            beta: Stage::new(
                &Array2::from_shape_fn((n, n), |index| dense_beta[index]),
                &true_beta,
                beta.error,
            ),
            rho: Stage::new(&rho.value, &true_rho, rho.error),
            gamma1: expanded(&gamma1, &true_gamma1)?,
            gamma2: expanded(&gamma2, &true_gamma2)?,
            gamma: expanded(&gamma, &truth.gamma())?,
            gradient: Stage::new(
                &gradient.value.to_dense()?,
                &truth.full_gradient().into_dyn(),
                gradient.error,
            ),
            probabilities: rounded(&softmax.s),
            v,
        })
    }
}

/// How near the best of the cases at the polynomial's worst points comes to a stage's bound.
pub fn sharpness(stage: impl Fn(&Stages) -> &Stage) -> f64 {
    static ALL: std::sync::OnceLock<Vec<Stages>> = std::sync::OnceLock::new();
    let all = ALL.get_or_init(|| {
        (0..scaled(100).min(1000))
            .map(|seed| Stages::new(&Case::at_worst_points(seed.into())))
            .collect()
    });
    all.iter()
        .map(stage)
        .map(|stage| stage.error / stage.bound)
        .fold(0.0, f64::max)
}

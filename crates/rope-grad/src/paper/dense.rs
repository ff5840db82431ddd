//! The gradient as the paper defines it (Section 4, Appendices B and C), with every `n × n` matrix formed.
//!
//! The functions are generic over the number type, so they also run in high precision, or on
//! numbers that count their own operations. `w` is [`super::Weights::to_dense`]. Each function
//! returns [`Error::Shape`] if its arguments do not fit together, and [`Error::Overflow`] if its
//! result is not finite.
//!
//! All index orders are row-major. Row `i` of each matrix belongs to query `i`.

use ndarray::{Array1, Array2, Array3, Array4, ArrayView1, ArrayView2, ArrayView3};

use super::matrix::check_shape;
use crate::Error;
use crate::error::ensure;
use crate::limits::check_entries;

/// A real number type.
pub trait Number:
    Clone
    + std::ops::Add<Output = Self>
    + std::ops::Sub<Output = Self>
    + std::ops::Mul<Output = Self>
    + std::ops::Div<Output = Self>
{
    /// A whole number.
    fn whole(value: usize) -> Self;
    /// `e` to this power.
    fn exp(self) -> Self;
    /// Whether this is neither NaN nor infinite.
    fn is_finite(&self) -> bool;
}

impl Number for f64 {
    fn whole(value: usize) -> Self {
        value as f64
    }
    fn exp(self) -> Self {
        f64::exp(self)
    }
    fn is_finite(&self) -> bool {
        f64::is_finite(*self)
    }
}

fn sum<T: Number>(count: usize, term: impl Fn(usize) -> T) -> T {
    (0..count).fold(T::whole(0), |sum, index| sum + term(index))
}

fn matrix<T: Number>(
    name: &'static str,
    shape: (usize, usize),
    entry: impl Fn(usize, usize) -> T,
) -> Result<Array2<T>, Error> {
    check_entries(name, &[shape.0, shape.1, 16])?;
    let matrix = Array2::from_shape_fn(shape, |(row, column)| entry(row, column));
    if matrix.iter().all(T::is_finite) {
        Ok(matrix)
    } else {
        Err(Error::Overflow(name))
    }
}

fn vector<T: Number>(
    name: &'static str,
    length: usize,
    entry: impl Fn(usize) -> T,
) -> Result<Array1<T>, Error> {
    Ok(matrix(name, (length, 1), |row, _| entry(row))?
        .into_iter()
        .collect())
}

fn check_rows<T>(name: &str, vector: &ArrayView1<'_, T>, rows: usize) -> Result<(), Error> {
    ensure!(
        vector.len() == rows,
        Shape,
        "{name} must have {rows} entries, but has {}",
        vector.len()
    );
    Ok(())
}

/// Checks that `a` and `b` are `n × d`, and `w` is `[2n − 1, d, d]`.
fn check_pair<T>(
    a: &ArrayView2<'_, T>,
    b: &ArrayView2<'_, T>,
    w: &ArrayView3<'_, T>,
) -> Result<(usize, usize), Error> {
    let (n, d) = a.dim();
    check_shape("the second matrix", b, (n, d))?;
    ensure!(
        n > 0 && w.dim() == (2 * n - 1, d, d),
        Shape,
        "w must have shape [2·{n} − 1, {d}, {d}], but has {:?}",
        w.shape()
    );
    Ok((n, d))
}

/// The matrix product, which gives `Q = A1 X1` and `K = A2 X2`.
pub fn product<T: Number>(a: ArrayView2<'_, T>, b: ArrayView2<'_, T>) -> Result<Array2<T>, Error> {
    check_shape("the right factor", &b, (a.ncols(), b.ncols()))?;
    matrix("a product", (a.nrows(), b.ncols()), |i, c| {
        sum(a.ncols(), |k| a[[i, k]].clone() * b[[k, c]].clone())
    })
}

/// Lemma 3.4: `Ã = (A1 ⊗ A2) ⊘ W`. Row `(i, j)` times `vec(X1 ⊗ X2)` is `d` times the logit `x_ij`.
pub fn a_tilde<T: Number>(
    a1: ArrayView2<'_, T>,
    a2: ArrayView2<'_, T>,
    w: ArrayView3<'_, T>,
) -> Result<Array2<T>, Error> {
    let (n, d) = check_pair(&a1, &a2, &w)?;
    check_entries("Ã", &[n, n, d, d, d, d])?;
    matrix("Ã", (n * n, d.pow(4)), |pair, index| {
        let ([i, j], [a, b, c, e]) = (
            [pair / n, pair % n],
            [3, 2, 1, 0].map(|power| index / d.pow(power) % d),
        );
        a1[[i, a]].clone() * a2[[j, b]].clone() * w[[i + n - 1 - j, c, e]].clone()
    })
}

/// Definition B.1: `u_ij = exp(Q_i W_{i−j} K_jᵀ / d)`. The sum runs over `support`.
pub fn u<T: Number>(
    q: ArrayView2<'_, T>,
    k: ArrayView2<'_, T>,
    w: ArrayView3<'_, T>,
    support: &[(usize, usize)],
) -> Result<Array2<T>, Error> {
    let (n, d) = check_pair(&q, &k, &w)?;
    check_support(support, d)?;
    matrix("u", (n, n), |i, j| {
        let term = |(c, e): (usize, usize)| {
            q[[i, c]].clone() * w[[i + n - 1 - j, c, e]].clone() * k[[j, e]].clone()
        };
        (sum(support.len(), |place| term(support[place])) / T::whole(d)).exp()
    })
}

fn check_support(support: &[(usize, usize)], d: usize) -> Result<(), Error> {
    ensure!(
        support.iter().all(|&(c, e)| c.max(e) < d),
        Shape,
        "the support must lie within a {d} × {d} matrix"
    );
    Ok(())
}

/// Definition B.2: `α_i = Σ_j u_ij`.
pub fn alpha<T: Number>(u: ArrayView2<'_, T>) -> Result<Array1<T>, Error> {
    vector("α", u.nrows(), |i| sum(u.ncols(), |j| u[[i, j]].clone()))
}

/// Definition B.3: `s_ij = u_ij / α_i`.
pub fn s<T: Number>(u: ArrayView2<'_, T>, alpha: ArrayView1<'_, T>) -> Result<Array2<T>, Error> {
    check_rows("α", &alpha, u.nrows())?;
    matrix("s", u.dim(), |i, j| u[[i, j]].clone() / alpha[i].clone())
}

/// Definition B.4: `v = A3 Y`.
pub fn v<T: Number>(a3: ArrayView2<'_, T>, y: ArrayView2<'_, T>) -> Result<Array2<T>, Error> {
    product(a3, y)
}

/// Definition B.5: `ℓ = s v − E`.
pub fn ell<T: Number>(
    s: ArrayView2<'_, T>,
    v: ArrayView2<'_, T>,
    e: ArrayView2<'_, T>,
) -> Result<Array2<T>, Error> {
    let out = product(s.view(), v.view())?;
    check_shape("E", &e, out.dim())?;
    matrix("ℓ", out.dim(), |i, c| {
        out[[i, c]].clone() - e[[i, c]].clone()
    })
}

/// Definition B.6, summed as in Lemma 3.4: `½ Σ ℓ²`.
pub fn loss<T: Number>(ell: ArrayView2<'_, T>) -> Result<T, Error> {
    let total = ell.iter().fold(T::whole(0), |sum, entry| {
        sum + entry.clone() * entry.clone()
    }) / T::whole(2);
    if total.is_finite() {
        Ok(total)
    } else {
        Err(Error::Overflow("the loss"))
    }
}

/// Lemma 4.1: `β = ℓ vᵀ`.
pub fn beta<T: Number>(ell: ArrayView2<'_, T>, v: ArrayView2<'_, T>) -> Result<Array2<T>, Error> {
    product(ell.view(), v.t())
}

/// Lemma 5.6: `ρ_i = <s_i, β_i>`.
pub fn rho<T: Number>(s: ArrayView2<'_, T>, beta: ArrayView2<'_, T>) -> Result<Array1<T>, Error> {
    alpha(gamma1(s, beta)?.view())
}

/// Lemma 5.5: `γ1 = s ∘ β`.
pub fn gamma1<T: Number>(
    s: ArrayView2<'_, T>,
    beta: ArrayView2<'_, T>,
) -> Result<Array2<T>, Error> {
    check_shape("β", &beta, s.dim())?;
    matrix("γ1", s.dim(), |i, j| {
        s[[i, j]].clone() * beta[[i, j]].clone()
    })
}

/// Lemma 5.6: `γ2 = diag(ρ) s`.
pub fn gamma2<T: Number>(s: ArrayView2<'_, T>, rho: ArrayView1<'_, T>) -> Result<Array2<T>, Error> {
    check_rows("ρ", &rho, s.nrows())?;
    matrix("γ2", s.dim(), |i, j| rho[i].clone() * s[[i, j]].clone())
}

/// Lemma 4.1: `γ = γ1 − γ2`.
pub fn gamma<T: Number>(
    gamma1: ArrayView2<'_, T>,
    gamma2: ArrayView2<'_, T>,
) -> Result<Array2<T>, Error> {
    check_shape("γ2", &gamma2, gamma1.dim())?;
    matrix("γ", gamma1.dim(), |i, j| {
        gamma1[[i, j]].clone() - gamma2[[i, j]].clone()
    })
}

/// Lemma 4.1: `G = Ãᵀ vec(γ) / d`, as `[d, d, d, d]`.
///
/// Summing by lag first, `C_t[a, b] = Σ_{i−j=t} γ_ij A1[i, a] A2[j, b]`, takes `n² d²` steps, not `n² d⁴`.
pub fn gradient<T: Number>(
    gamma: ArrayView2<'_, T>,
    a1: ArrayView2<'_, T>,
    a2: ArrayView2<'_, T>,
    w: ArrayView3<'_, T>,
    support: &[(usize, usize)],
) -> Result<Array4<T>, Error> {
    let (n, d) = check_pair(&a1, &a2, &w)?;
    check_shape("γ", &gamma, (n, n))?;
    check_support(support, d)?;
    check_entries("G", &[d, d, d, d, 16])?;
    let mut by_lag = Array3::from_elem(w.dim(), T::whole(0));
    for ((i, j), gamma) in gamma.indexed_iter() {
        for (a, b) in ndarray::indices((d, d)) {
            let total = &mut by_lag[[i + n - 1 - j, a, b]];
            *total = total.clone() + gamma.clone() * a1[[i, a]].clone() * a2[[j, b]].clone();
        }
    }
    let mut full = Array4::from_elem((d, d, d, d), T::whole(0));
    for &(c, e) in support {
        let block = matrix("G", (d, d), |a, b| {
            sum(2 * n - 1, |t| {
                by_lag[[t, a, b]].clone() * w[[t, c, e]].clone()
            }) / T::whole(d)
        })?;
        full.slice_mut(ndarray::s![.., .., c, e]).assign(&block);
    }
    Ok(full)
}

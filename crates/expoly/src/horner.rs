//! Arithmetic on polynomials, stored as the coefficients of `1, x, x², …`.

pub(crate) fn plain(coefficients: &[f64], x: f64) -> f64 {
    coefficients.iter().rev().fold(0.0, |sum, c| sum * x + c)
}

/// `Σ |c_k| |x|^k`, which scales every rounding error of an evaluation.
pub(crate) fn magnitude(coefficients: &[f64], x: f64) -> f64 {
    coefficients
        .iter()
        .rev()
        .fold(0.0, |sum, c| sum * x.abs() + c.abs())
}

/// Horner's rule with each step's rounding error recovered exactly and carried along.
/// For degree `g` the error is at most `u |p(x)| + (2gu)² · magnitude`, up to a factor `1 + O(gu)`.
pub(crate) fn compensated(coefficients: &[f64], x: f64) -> f64 {
    let (mut sum, mut lost) = (0.0_f64, 0.0);
    for &c in coefficients.iter().rev() {
        let product = sum * x;
        let product_error = sum.mul_add(x, -product);
        sum = product + c;
        let c_kept = sum - product;
        let sum_error = (product - (sum - c_kept)) + (c - c_kept);
        lost = lost * x + (product_error + sum_error);
    }
    sum + lost
}

/// `p′ − p`, so that `(p e⁻ˣ)′ = (p′ − p) e⁻ˣ`. Each coefficient is rounded once.
pub(crate) fn derivative_minus_self(p: &[f64]) -> Vec<f64> {
    let next = p.iter().skip(1).chain(&[0.0]);
    p.iter()
        .zip(next)
        .zip(1..)
        .map(|((c, next), power)| next.mul_add(f64::from(power), -c))
        .collect()
}

/// The coefficients of `h ↦ p(centre + h)`.
pub(crate) fn recentred(p: &[f64], centre: f64) -> Vec<f64> {
    let mut shifted = p.to_vec();
    for done in 0..p.len() {
        for k in (done..p.len() - 1).rev() {
            shifted[k] += centre * shifted[k + 1];
        }
    }
    shifted
}

/// The `pieces + 1` extrema of a Chebyshev polynomial on `[−range, range]`, ends included exactly.
pub(crate) fn chebyshev_points(range: f64, pieces: usize) -> Vec<f64> {
    let angle = std::f64::consts::PI / pieces as f64;
    let inner = (1..pieces).map(|k| -range * (angle * k as f64).cos());
    std::iter::once(-range)
        .chain(inner)
        .chain([range])
        .collect()
}

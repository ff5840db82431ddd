//! Remez's exchange for the relative error `e(x) = p(x) e⁻ˣ − 1`.
//!
//! The best `p` of degree `g` makes `e` alternate between `±E` at `g + 2` points: the two ends, and
//! the `g` roots of `p′ − p`. Each round solves for a correction to `p`, so rounding does not build up.

use crate::horner::{chebyshev_points, compensated, derivative_minus_self, plain};

const ROUNDS: usize = 10;

/// The minimax coefficients, or `None` once it is clear that this degree misses `tolerance`.
pub(crate) fn minimax(range: f64, degree: usize, tolerance: f64) -> Option<Vec<f64>> {
    if range < f64::EPSILON {
        return Some(vec![1.0]);
    }
    let mut p = vec![0.0; degree + 1];
    let mut points = chebyshev_points(range, degree + 1);
    for _ in 0..ROUNDS {
        // An error that alternates at g + 2 points is a lower bound for every polynomial.
        let level = level_error(&mut p, &points);
        if level.is_nan() || level > tolerance {
            return None;
        }
        let extrema = sign_changes(&derivative_minus_self(&p), range);
        if extrema.len() == degree {
            points[1..=degree].copy_from_slice(&extrema);
        }
    }
    Some(p)
}

/// Corrects `p` so that `e(x_i) = (−1)^i E` at the points, and returns `|E|`.
fn level_error(p: &mut [f64], points: &[f64]) -> f64 {
    let residual = divided_differences(points, |_, x| x.exp() - compensated(p, x));
    let ripple = divided_differences(points, |i, x| if i % 2 == 0 { x.exp() } else { -x.exp() });
    // The correction interpolates residual + E · ripple, and E cancels its term of degree g + 1.
    let top = p.len();
    let level = -residual[top] / ripple[top];
    let mut correction = vec![0.0; top];
    for i in (0..top).rev() {
        for k in (1..top).rev() {
            correction[k] = correction[k - 1] - points[i] * correction[k];
        }
        correction[0] = residual[i] + level * ripple[i] - points[i] * correction[0];
    }
    p.iter_mut()
        .zip(correction)
        .for_each(|(c, step)| *c += step);
    level.abs()
}

fn divided_differences(points: &[f64], value: impl Fn(usize, f64) -> f64) -> Vec<f64> {
    let mut table: Vec<f64> = points
        .iter()
        .enumerate()
        .map(|(i, &x)| value(i, x))
        .collect();
    for order in 1..points.len() {
        for i in (order..points.len()).rev() {
            table[i] = (table[i] - table[i - 1]) / (points[i] - points[i - order]);
        }
    }
    table
}

/// The roots of `p` in the range that a fine grid separates, by bisection.
fn sign_changes(p: &[f64], range: f64) -> Vec<f64> {
    let positive = |x: f64| plain(p, x) > 0.0;
    let bisect = |mut low: f64, mut high: f64| {
        let low_sign = positive(low);
        for _ in 0..20 {
            let middle = 0.5 * (low + high);
            if positive(middle) == low_sign {
                low = middle
            } else {
                high = middle
            }
        }
        0.5 * (low + high)
    };
    chebyshev_points(range, 16 * p.len())
        .windows(2)
        .filter(|piece| positive(piece[0]) != positive(piece[1]))
        .map(|piece| bisect(piece[0], piece[1]))
        .collect()
}

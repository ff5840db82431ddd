//! A proved bound on `e(x) = p(x) e⁻ˣ − 1`, for any coefficients.
//!
//! On a piece of half-width `h`, `|e| ≤ max(|e| at the ends) + h²/2 · max|e″|`, and
//! `e″ = (p″ − 2p′ + p) e⁻ˣ` is bounded through its Taylor coefficients at the piece's centre.
//! Every computed quantity is widened by a bound on its own rounding.

use crate::horner::{chebyshev_points, compensated, derivative_minus_self, magnitude, recentred};

/// Makes the bound about 0.01% larger than the true maximum.
const PIECES_PER_RIPPLE: usize = 128;
const EPSILON: f64 = f64::EPSILON;

pub(crate) fn relative_error_bound(p: &[f64], range: f64) -> f64 {
    // Bounds the relative rounding of any sum of the 2(g + 1) operations of a Horner pass, twice over.
    let pass_rounding = 2.0 * (p.len() + 1) as f64 * EPSILON;
    let error_at = |x: f64| {
        let decay = (-x).exp();
        let ratio = compensated(p, x) * decay;
        // Two ulps for exp, and half an ulp each for p(x) and the product.
        (ratio - 1.0).abs()
            + 3.0 * EPSILON * ratio.abs()
            + pass_rounding.powi(2) * magnitude(p, x) * decay
    };
    let slope = derivative_minus_self(p);
    let curvature = derivative_minus_self(&slope);
    let piece_bound = |low: f64, high: f64| {
        let centre = 0.5 * (low + high);
        let half = (centre - low).max(high - centre);
        let reach = centre.abs() + half;
        let inherited = EPSILON * p.len() as f64 * magnitude(&slope, reach.max(1.0));
        let rounding = pass_rounding * magnitude(&curvature, reach) + inherited;
        let bend = (magnitude(&recentred(&curvature, centre), half) + rounding) * (-low).exp();
        error_at(low).max(error_at(high)) + 0.5 * half * half * bend
    };
    let points = chebyshev_points(range, PIECES_PER_RIPPLE * p.len());
    let bounds = points
        .windows(2)
        .map(|piece| piece_bound(piece[0], piece[1]));
    // What is left to round is sums and products of nonnegative numbers.
    bounds.fold(0.0, f64::max) * (1.0 + 4.0 * pass_rounding)
}

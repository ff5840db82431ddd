//! A projection `A X` can be far smaller than its terms, as when `X` takes away an offset that the
//! columns of `A` share. Whatever is rounded at the size of `A` is then lost.

use ndarray::{Array2, ArrayView1, ArrayView2, aview1};
use rope_kernels::two_sum;

use super::matrix::column_maxima;
use crate::certificate::{Upper, gamma};
use crate::{InstructionSet, Precision};

/// Columns of `A` within this range have products that neither overflow nor vanish.
const ORDINARY: std::ops::Range<f64> = 1e-100..1e100;

/// `A X`, as if summed in twice the precision: the error of each product and sum is carried along.
pub(super) fn projection(a: ArrayView2<'_, f64>, x: &Array2<f64>) -> Array2<f64> {
    let width = x.ncols();
    let by_row: Vec<f64> = x.iter().copied().collect();
    let mut projected = Array2::zeros((a.nrows(), width));
    let mut errors = vec![0.0; width];
    InstructionSet::default().vectorize(
        #[inline(always)]
        || {
            let entries = projected.as_slice_mut().expect("a new array is contiguous");
            for (row, sums) in a.outer_iter().zip(entries.chunks_exact_mut(width)) {
                for (&entry, factors) in row.iter().zip(by_row.chunks_exact(width)) {
                    for ((sum, error), &factor) in sums.iter_mut().zip(&mut errors).zip(factors) {
                        let product = entry * factor;
                        let (rounded, lost) = two_sum(*sum, product);
                        *sum = rounded;
                        *error += lost + entry.mul_add(factor, -product);
                    }
                }
                for (sum, error) in sums.iter_mut().zip(&mut errors) {
                    *sum += std::mem::take(error);
                }
            }
        },
    );
    projected
}

/// What is known of each column of a [`projection`].
pub(super) struct Projected {
    /// The largest size of an entry, true or computed.
    pub sizes: Vec<Upper>,
    pub errors: Vec<Upper>,
    /// The largest sum of the sizes of an entry's terms.
    pub terms: Vec<Upper>,
}

impl Projected {
    /// The bound on the error is that of Ogita, Rump and Oishi for a dot product in twice the precision.
    pub(super) fn new(
        a: ArrayView2<'_, f64>,
        x: &Array2<f64>,
        projected: ArrayView2<'_, f64>,
    ) -> Self {
        let maxima = column_maxima(a);
        let width = maxima.len() as f64;
        let [once, summing] = [1.0, width + 1.0].map(|count| gamma(count, Precision::F64));
        let of_column = |column: ArrayView1<'_, f64>| {
            column
                .iter()
                .zip(&maxima)
                .map(|(&x, &a)| Upper::new(x) * a)
                .sum()
        };
        let terms: Vec<Upper> = x.columns().into_iter().map(of_column).collect();
        let (sizes, errors) = (terms.iter().zip(column_maxima(projected)))
            .map(|(&terms, size)| {
                let underflow =
                    terms.min(Upper::new(2.0 * width * Precision::F64.least_positive()));
                let error = once * size + (summing * summing * terms + underflow).grown(once);
                (error + size, error)
            })
            .unzip();
        Self {
            sizes,
            errors,
            terms,
        }
    }
}

/// By what factor rounding grows if a sum over `A` is contracted with `X` afterwards, rather than
/// taken over `projected = A X`.
pub(super) fn amplification(
    a: ArrayView2<'_, f64>,
    x: &Array2<f64>,
    projected: ArrayView2<'_, f64>,
) -> f64 {
    let sizes = column_maxima(a);
    if (sizes.iter()).any(|size| *size > 0.0 && !ORDINARY.contains(size)) {
        return f64::INFINITY;
    }
    // A column without terms gives 0/0, which `max` passes over.
    (aview1(&sizes).dot(&x.abs()).iter())
        .zip(column_maxima(projected))
        .map(|(terms, sum)| terms / sum)
        .fold(1.0, f64::max)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn a_projection_is_that_of_integers_to_the_last_bit() {
        let mut rng = StdRng::seed_from_u64(1);
        for width in 2..12 {
            let mut draw = |shape| {
                Array2::from_shape_simple_fn(shape, || rng.random_range(-1_i128 << 20..1 << 20))
            };
            let a = draw((9, width)) + (1 << 50);
            let mut x = draw((width, width));
            let sums = x.sum_axis(ndarray::Axis(0));
            x.row_mut(0).scaled_add(-1, &sums);
            let [a, x, want] = [&a, &x, &a.dot(&x)].map(|matrix| matrix.mapv(|entry| entry as f64));
            assert_eq!(projection(a.view(), &x), want);
            assert!(amplification(a.view(), &x, want.view()) > 1e8);
        }
    }
}

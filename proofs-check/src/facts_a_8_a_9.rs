//! Facts A.8 and A.9: an inner product is symmetric and linear in each argument, and an entrywise
//! factor can move from one argument to the other, or into a diagonal matrix between them.
//!
//! Two steps use them: the closed form of the gradient becomes `<a, γ_i>`, and Lemma 5.6 takes `ρ`
//! from small factors. Neither needs `s` to be a softmax. Entries are sixteenths, so all is exact.

use ndarray::{Array2, Axis};
use rope_grad::paper::dense;

use crate::support::exact::{Draw, check};

fn matrix(draw: &Draw, index: usize, rows: usize, columns: usize) -> Array2<f64> {
    let drawn = draw.matrix(index, rows, columns);
    Array2::from_shape_fn((rows, columns), |place| drawn[place])
}

#[test]
fn the_slope_of_the_softmax_moves_onto_beta() {
    fn property(draw: Draw) -> bool {
        let n = draw.sizes[0];
        let [s, beta, a] = [0, 1, 2].map(|index| matrix(&draw, index, n, n));
        let rho = dense::rho(s.view(), beta.view()).unwrap();
        let gamma1 = dense::gamma1(s.view(), beta.view()).unwrap();
        let gamma2 = dense::gamma2(s.view(), rho.view()).unwrap();
        let gamma = dense::gamma(gamma1.view(), gamma2.view()).unwrap();
        // The softmax moves by this when its logits move by `a`.
        let slope = &s * &a - &s * (&s * &a).sum_axis(Axis(1)).insert_axis(Axis(1));
        (slope * beta).sum_axis(Axis(1)) == (a * gamma).sum_axis(Axis(1))
    }
    check(property as fn(Draw) -> bool);
}

#[test]
fn rho_is_an_inner_product_of_short_rows() {
    fn property(draw: Draw) -> bool {
        let [n, d, ..] = draw.sizes;
        let s = matrix(&draw, 0, n, n);
        let [ell, v] = [1, 2].map(|index| matrix(&draw, index, n, d));
        let beta = dense::beta(ell.view(), v.view()).unwrap();
        dense::rho(s.view(), beta.view()).unwrap() == (ell * s.dot(&v)).sum_axis(Axis(1))
    }
    check(property as fn(Draw) -> bool);
}

//! Facts A.8 and A.9: an inner product is symmetric and linear in each argument, and an entrywise
//! factor can move from one argument to the other, or into a diagonal matrix between them.

use ndarray::{Array1, Array2, Axis};
use rug::Rational;

use crate::support::exact::{Draw, check, rational, times_transpose};

fn inner(a: &Array1<Rational>, b: &Array1<Rational>) -> Rational {
    a.iter().zip(b).map(|(a, b)| a.clone() * b).sum()
}

/// `aᵀ diag(middle) b`, by matrix products.
fn through_diagonal(
    a: &Array1<Rational>,
    middle: &Array1<Rational>,
    b: &Array1<Rational>,
) -> Rational {
    let diagonal = Array2::from_shape_fn((a.len(), a.len()), |(i, j)| {
        if i == j {
            middle[i].clone()
        } else {
            Rational::new()
        }
    });
    let [a, b] = [a, b].map(|vector| vector.clone().insert_axis(Axis(0)));
    times_transpose(&times_transpose(&a, &diagonal), &b)[[0, 0]].clone()
}

fn vectors(draw: &Draw) -> [Array1<Rational>; 4] {
    let [a, b, c] = [0, 1, 2]
        .map(|index| rational(draw.matrix(index, 1, draw.sizes[0]).as_ref()).remove_axis(Axis(0)));
    [a.map(|_| Rational::from(1)), a, b, c]
}

#[test]
fn a_8_both_parts() {
    fn property(draw: Draw) -> bool {
        let [ones, x, y, z] = vectors(&draw);
        let entrywise = x.clone() * y.clone();
        inner(&entrywise, &z) == through_diagonal(&x, &y, &z)
            && inner(&x, &y) == inner(&entrywise, &ones)
    }
    check(property as fn(Draw) -> bool);
}

#[test]
fn a_9_all_six_parts() {
    fn property(draw: Draw, numerator: i32) -> bool {
        let ([ones, a, b, c], factor) = (vectors(&draw), Rational::from((numerator, 7)));
        let (plain, stretched) = (inner(&a, &b), |vector: &Array1<Rational>| {
            vector.map(|entry| entry.clone() * &factor)
        });
        plain == inner(&(a.clone() * b.clone()), &ones)
            && [
                inner(&stretched(&a), &b),
                inner(&a, &stretched(&b)),
                inner(&b, &a) * &factor,
            ]
            .iter()
            .all(|form| *form == plain.clone() * &factor)
            && inner(&(a.clone() + c.clone()), &b) == plain.clone() + inner(&c, &b)
            && plain == through_diagonal(&a, &ones, &b)
            && inner(&(a.clone() * c.clone()), &b) == inner(&a, &(b.clone() * c.clone()))
            && inner(&(a.clone() * b.clone()), &c) == through_diagonal(&b, &a, &c)
    }
    check(property as fn(Draw, i32) -> bool);
}

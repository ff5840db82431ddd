//! Numbers of 320 bits, and derivatives by difference quotients.

use std::iter::Sum;
use std::ops::{Add, Div, Mul, Sub};

use ndarray::{Array, ArrayRef, Dimension};
use rope_grad::paper::dense::Number;
use rug::Float;

use super::largest;

#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub struct Big(pub Float);

pub fn big(value: f64) -> Big {
    Big(Float::with_val(320, value))
}

macro_rules! arithmetic {
    ($($operation:ident $method:ident),*) => {$(
        impl $operation for Big {
            type Output = Big;
            fn $method(self, other: Big) -> Big { Big(self.0.$method(other.0)) }
        }
        impl $operation for &Big {
            type Output = Big;
            fn $method(self, other: &Big) -> Big { Big(self.0.clone().$method(&other.0)) }
        }
    )*};
}
arithmetic!(Add add, Sub sub, Mul mul, Div div);

impl Sum for Big {
    fn sum<I: Iterator<Item = Big>>(terms: I) -> Big {
        terms.fold(big(0.0), Add::add)
    }
}

impl Number for Big {
    fn whole(value: usize) -> Self {
        big(value as f64)
    }
    fn exp(self) -> Self {
        Big(self.0.exp())
    }
    fn is_finite(&self) -> bool {
        self.0.is_finite()
    }
}

pub fn widened<D: Dimension>(array: &ArrayRef<f64, D>) -> Array<Big, D> {
    array.mapv(big)
}

pub fn rounded<D: Dimension>(array: &ArrayRef<Big, D>) -> Array<f64, D> {
    array.map(|entry| entry.0.to_f64())
}

/// The largest difference of two arrays.
pub fn gap<D: Dimension>(a: &ArrayRef<Big, D>, b: &ArrayRef<Big, D>) -> f64 {
    assert_eq!(a.shape(), b.shape());
    largest(
        &ndarray::Zip::from(a)
            .and(b)
            .map_collect(|a, b| (a - b).0.to_f64()),
    )
}

/// Identities between derivatives hold to this. A difference quotient is good to about 10⁻⁶⁰.
pub const NEGLIGIBLE: f64 = 1e-50;

/// The derivative at 0 of each entry of `function`.
pub fn derivative<D: Dimension>(function: impl Fn(&Big) -> Array<Big, D>) -> Array<Big, D> {
    let step = 2_f64.powi(-100);
    ndarray::Zip::from(&function(&big(step)))
        .and(&function(&big(-step)))
        .map_collect(|above, below| (above - below) / big(2.0 * step))
}

/// The derivative of `function` with respect to each entry of `point`.
pub fn gradient<D: Dimension>(
    point: &Array<Big, D>,
    function: impl Fn(&Array<Big, D>) -> Big,
) -> Array<Big, D> {
    let partial = |index: usize| {
        let moved = |step: &Big| {
            let mut moved = point.clone();
            moved
                .iter_mut()
                .skip(index)
                .take(1)
                .for_each(|entry| *entry = &*entry + step);
            ndarray::arr0(function(&moved))
        };
        derivative(moved).into_scalar()
    };
    Array::from_shape_vec(point.raw_dim(), (0..point.len()).map(partial).collect()).unwrap()
}

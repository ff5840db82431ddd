//! Theorem 4.2 and Lemmas C.5 to C.7: the cost of the exact gradient, in arithmetic operations, for
//! a support of `d` entries.
//!
//! ```text
//! C.5  s: 4nd² + (3d + 4) n²     v: 2nd²
//! C.6  ℓ: 2n²d + nd
//! C.7  β: 2n²d                   γ: 5n²
//! ```
//!
//! The theorem says that this is all. But the last step, from `γ` to `G`, takes `3n²d² + (4n − 1) d³`.

use std::cell::Cell;
use std::ops::{Add, Div, Mul, Sub};

use ndarray::{Array2, Array3};
use proptest::prelude::*;
use rope_grad::Error;
use rope_grad::paper::dense::{self, Number};

thread_local!(static OPERATIONS: Cell<usize> = const { Cell::new(0) });

/// A number that has no value, and counts what is done to it.
#[derive(Clone)]
struct Counted;

fn count() -> Counted {
    OPERATIONS.set(OPERATIONS.get() + 1);
    Counted
}

macro_rules! counted {
    ($($operation:ident $method:ident),*) => {$(
        impl $operation for Counted {
            type Output = Self;
            fn $method(self, _: Self) -> Self { count() }
        }
    )*};
}
counted!(Add add, Sub sub, Mul mul, Div div);

impl Number for Counted {
    fn whole(_: usize) -> Self {
        Self
    }
    fn exp(self) -> Self {
        count()
    }
    fn is_finite(&self) -> bool {
        true
    }
}

/// The operations for `s`, `v`, `ℓ`, `β`, `γ` and `G`.
fn costs(n: usize, d: usize) -> Result<[usize; 6], Error> {
    let (a, x, w) = (
        Array2::from_elem((n, d), Counted),
        Array2::from_elem((d, d), Counted),
        Array3::from_elem((2 * n - 1, d, d), Counted),
    );
    let support: Vec<_> = (0..d).map(|c| (c, c)).collect();
    OPERATIONS.take();
    let u = dense::u(
        dense::product(a.view(), x.view())?.view(),
        dense::product(a.view(), x.view())?.view(),
        w.view(),
        &support,
    )?;
    let (s, for_s) = (
        dense::s(u.view(), dense::alpha(u.view())?.view())?,
        OPERATIONS.take(),
    );
    let (v, for_v) = (dense::v(a.view(), x.view())?, OPERATIONS.take());
    let (ell, for_ell) = (dense::ell(s.view(), v.view(), a.view())?, OPERATIONS.take());
    let (beta, for_beta) = (dense::beta(ell.view(), v.view())?, OPERATIONS.take());
    let gamma2 = dense::gamma2(s.view(), dense::rho(s.view(), beta.view())?.view())?;
    let (gamma, for_gamma) = (
        dense::gamma(dense::gamma1(s.view(), beta.view())?.view(), gamma2.view())?,
        OPERATIONS.take(),
    );
    dense::gradient(gamma.view(), a.view(), a.view(), w.view(), &support)?;
    Ok([
        for_s,
        for_v,
        for_ell,
        for_beta,
        for_gamma,
        OPERATIONS.take(),
    ])
}

proptest! {
    #![proptest_config(crate::support::config(32))]

    #[test]
    fn each_step_costs_what_is_stated(n in 1..40_usize, d in 1..9_usize) {
        let stated = [4 * n * d * d + (3 * d + 4) * n * n, 2 * n * d * d, 2 * n * n * d + n * d, 2 * n * n * d, 5 * n * n, 3 * n * n * d * d + (4 * n - 1) * d.pow(3)];
        prop_assert_eq!(costs(n, d).unwrap(), stated);
    }
}

#[test]
fn erratum_the_last_step_outgrows_all_the_others() {
    let shares = [4, 16]
        .map(|d| costs(200, d).unwrap())
        .map(|costs| costs[5] as f64 / costs[..5].iter().sum::<usize>() as f64);
    assert!(shares[0] > 1.0 && shares[1] > 4.0 * shares[0]);
}

//! Lemmas C.2 to C.4: the gradient of one term of the loss, of one query's terms, and of all. With
//! `Ã_i` the block of query `i`, and `J_i = diag(s_i) − s_i s_iᵀ`:
//!
//! ```text
//! C.2  ℓ_ic Ã_iᵀ J_i v_c / d        C.3  Ã_iᵀ J_i β_i / d        C.4  Ãᵀ vec(γ) / d
//! ```

use ndarray::{Array1, Array2, ArrayView1};
use proptest::prelude::*;

use crate::support::big::{Big, NEGLIGIBLE, big, derivative, gap};
use crate::support::case::cases;
use crate::support::stages::Dense;
use crate::support::truth::Truth;

fn jacobian_times(s: ArrayView1<'_, Big>, x: ArrayView1<'_, Big>) -> Array1<Big> {
    let mean: Big = s.iter().zip(x).map(|(s, x)| s * x).sum();
    s.iter().zip(x).map(|(s, x)| s * &(x - &mean)).collect()
}

proptest! {
    #![proptest_config(crate::support::config(32))]

    #[test]
    fn the_three_formulas_are_the_derivatives(case in cases(5, 3)) {
        let (dense, truth, (n, d)) = (Dense::new(&case).unwrap(), Truth::new(&case), case.shape());
        let logits = truth.logits();
        let slopes: Array1<Array2<Big>> = ndarray::indices((d, d, d, d)).into_iter().map(|index| derivative(|step| truth.losses_at(&truth.moved_logits(&logits, index, step)))).collect();
        let mut total = slopes.map(|_| big(0.0));
        for i in 0..n {
            for c in 0..d {
                let term = dense.pulled_back(i, &jacobian_times(dense.s.row(i), dense.v.column(c))).map(|entry| entry * &dense.ell[[i, c]]);
                prop_assert!(gap(&term, &slopes.map(|slope| slope[[i, c]].clone())) <= NEGLIGIBLE);
            }
            let query = dense.pulled_back(i, &jacobian_times(dense.s.row(i), dense.beta.row(i)));
            prop_assert!(gap(&query, &slopes.map(|slope| slope.row(i).iter().cloned().sum())) <= NEGLIGIBLE);
            total = total + dense.pulled_back(i, &dense.gamma.row(i).to_owned());
        }
        prop_assert!(gap(&total, &slopes.map(|slope| slope.iter().cloned().sum())) <= NEGLIGIBLE);
    }
}

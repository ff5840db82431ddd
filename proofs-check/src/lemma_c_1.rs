//! Lemma C.1: the derivative of each step with respect to one entry of `x`. With `a` that entry's
//! column of `Ã / d`, cut to query `i`:
//!
//! ```text
//! 1. logits′ = a        2. u′ = u ∘ a        3. α′ = <a, u>        4. s′ = s ∘ a − s <a, s>
//! 5. (s v)′ = s′ v      6. ℓ′ = s′ v         7. (ℓ²/2)′ = ℓ · s′ v
//! ```
//!
//! As printed, `Ã` stands for `Ã / d`.

use ndarray::{Array1, Array2};
use proptest::prelude::*;

use crate::support::big::{Big, NEGLIGIBLE, big, derivative, gap};
use crate::support::case::cases;
use crate::support::stages::Dense;
use crate::support::truth::{Softmax, Truth, product};

proptest! {
    #![proptest_config(crate::support::config(128))]

    #[test]
    fn all_seven_parts(case in cases(6, 3), pick in 0..81 * 16_usize) {
        let (dense, truth, (n, d)) = (Dense::new(&case).unwrap(), Truth::new(&case), case.shape());
        let (entry, logits, v) = (pick % d.pow(4), truth.logits(), truth.projection(2));
        let moved = |step: &Big| truth.moved_logits(&logits, [3, 2, 1, 0].map(|power| entry / d.pow(power) % d).into(), step);
        let softmax = |step: &Big| Softmax::new(&moved(step), &v);

        let a = Array2::from_shape_fn((n, n), |(i, j)| &dense.a_tilde[[i * n + j, entry]] / &big(d as f64));
        let inner_with_a = |matrix: &Array2<Big>| Array1::from_shape_fn(n, |i| (0..n).map(|j| &a[[i, j]] * &matrix[[i, j]]).sum::<Big>());
        let mean = inner_with_a(&dense.s);
        let s_slope = Array2::from_shape_fn((n, n), |(i, j)| &dense.s[[i, j]] * &(&a[[i, j]] - &mean[i]));
        let out_slope = product(&s_slope, &dense.v);

        let gaps = [
            gap(&derivative(moved), &a),
            gap(&derivative(|step| softmax(step).u), &(dense.u.clone() * a.clone())),
            gap(&derivative(|step| softmax(step).alpha), &inner_with_a(&dense.u)),
            gap(&derivative(|step| softmax(step).s), &s_slope),
            gap(&derivative(|step| softmax(step).out), &out_slope),
            gap(&derivative(|step| truth.residual_at(&moved(step))), &out_slope),
            gap(&derivative(|step| truth.losses_at(&moved(step))), &(dense.ell * out_slope)),
        ];
        prop_assert!(gaps.iter().all(|&gap| gap <= NEGLIGIBLE), "{gaps:?}");
        prop_assert!(gap(&dense.alpha, &truth.softmax().alpha) <= NEGLIGIBLE);
    }
}

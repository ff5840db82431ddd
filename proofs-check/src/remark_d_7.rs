//! Remark D.7 calls the assumption of small entries practical. It is for models that are trained
//! under a bound, and not for pretrained ones.
//!
//! Even in the tiny stories260K, with heads of width 8, each head's logits reach between 14 and 73.
//! At 14 the polynomial has over a million features, and loses more than the tolerance to rounding.

use expoly::ExpPolynomial;
use lowrank::Monomials;
use rope_grad::{Attention, Method, Precision};

fn method(width: usize, logit_bound: f64) -> Method {
    Attention::new()
        .causal(true)
        .logit_bound(logit_bound)
        .forecast(2_000_000, [width, 8], Precision::F32)
        .unwrap()
        .plan
        .method
}

#[test]
fn erratum_the_logits_of_a_pretrained_model_are_out_of_reach() {
    assert!(Monomials::count(8, ExpPolynomial::new(14.0, 1e-3).unwrap().degree()) > 1e6);
    assert_eq!([method(8, 14.0), method(8, 73.0)], [Method::Exact; 2]);
}

#[test]
fn those_of_a_bounded_model_are_not() {
    assert_eq!([method(8, 2.0), method(4, 8.0)], [Method::Polynomial; 2]);
}

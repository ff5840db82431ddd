//! Remark D.7 calls the assumption of small entries practical. It is for models that are trained
//! under a bound, and not for pretrained ones.
//!
//! `make bench` measures the logit bound of every head of SmolLM2-135M. None is within reach, and
//! none would be if its heads had width 4.

use rope_grad::{Attention, Method, Precision};

const MEASURED: &str = include_str!("../../docs/figures/pretrained.csv");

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
    let mut lines = MEASURED.lines();
    assert_eq!(lines.next(), Some("layer,key_head,width,logit_bound"));
    let heads: Vec<Vec<_>> = lines.map(|line| line.split(',').collect()).collect();
    assert!(!heads.is_empty());
    for head in heads {
        let bound = head[3].parse().unwrap();
        let methods = [head[2].parse().unwrap(), 4].map(|width| method(width, bound));
        assert_eq!(methods, [Method::Exact; 2], "{head:?}");
    }
}

#[test]
fn those_of_a_bounded_model_are_not() {
    assert_eq!([method(8, 2.0), method(4, 8.0)], [Method::Polynomial; 2]);
}

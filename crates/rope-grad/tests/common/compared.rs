//! A run against the exact method in `f64`, which other tests hold to the definition.

use std::collections::BTreeMap;

use rope_grad::ndarray::ArrayD;
use rope_grad::{Attention, Inputs, Method, Real, Report};

use super::Case;

/// All outputs of both passes by name, in `f64`.
pub struct Outputs {
    pub arrays: BTreeMap<&'static str, ArrayD<f64>>,
    pub report: Report,
}

impl Case {
    pub fn outputs<T: Real>(&self, attention: &Attention, inputs: &Inputs<'_, T>) -> Outputs {
        let forward = attention.forward(inputs).unwrap();
        let [.., grad_out] = self.narrowed::<T>();
        let grad_lse = self.narrowed_grad_lse::<T>();
        let grad_lse = grad_lse.as_ref().map(|h| h.view());
        let gradients = attention.backward_with_lse(inputs, &forward, grad_out.view(), grad_lse);
        let (named, mut report) = gradients.unwrap().into_named();
        assert_eq!(report.plans, forward.report.plans);
        report.total_bounds.extend(forward.report.total_bounds);
        let lse = forward.lse.map(|lse| ("lse", lse.into_dyn()));
        let all = named.chain([("out", forward.out.into_dyn())]).chain(lse);
        let arrays = all
            .map(|(name, array)| (name, array.mapv(T::widen)))
            .collect();
        Outputs { arrays, report }
    }

    /// Every output keeps its bound, and is off by at most this `share` of its own size, or of 1.
    #[track_caller]
    pub fn compare(&self, got: &Outputs, share: f64) {
        let exact = self.attention().method(Method::Exact);
        let truth = self.outputs::<f64>(&exact, &self.inputs(&self.tensors));
        assert!(got.arrays.keys().eq(truth.arrays.keys()));
        for (name, want) in &truth.arrays {
            let finite = want.iter().filter(|entry| entry.is_finite());
            let size = finite.fold(1.0, |size, entry| entry.abs().max(size));
            let bound = got.report.total_bounds[name] + truth.report.total_bounds[name];
            for (got, want) in got.arrays[name].iter().zip(want) {
                assert!(
                    got == want || (got - want).abs() <= bound.min(share * size),
                    "{name} has {got} for {want}, with the bound {bound:e} and the size {size:e}"
                );
            }
        }
    }
}

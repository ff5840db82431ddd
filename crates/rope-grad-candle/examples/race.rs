//! The fused operator against candle's own graph, at a length where that fits in memory.

#[path = "../tests/unfused/mod.rs"]
mod unfused;

use std::time::Instant;

use candle_core::{DType, Result, Tensor};
use rope_grad_candle::FusedAttention;
use rope_grad_candle::rope_grad::{Attention, Layout, Method, Rope};
use unfused::{differentiate, relative_error, scattered};

const LENGTH: usize = 4096;

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let tensor = |seed| scattered((1, 2, LENGTH, 8), 0.59, seed)?.to_dtype(DType::F32);
    let (tensors, options) = (
        [tensor(0)?, tensor(1)?, tensor(2)?, tensor(3)?],
        Attention::new()
            .rope(Rope::new(8, 1e4, Layout::Half)?)
            .causal(true),
    );
    let run = |method: Option<Method>| -> Result<Vec<Tensor>> {
        differentiate(&tensors, |q, k, v| match method {
            Some(method) => FusedAttention::new(options.clone().method(method)).apply(q, k, v),
            None => unfused::attention(q, k, v, None),
        })
    };
    let (methods, want, mut best) = (
        [Some(Method::Exact), Some(Method::Polynomial), None],
        run(None)?,
        [f64::MAX; 3],
    );
    let errors = [
        relative_error(&run(methods[0])?, &want)?,
        relative_error(&run(methods[1])?, &want)?,
    ];
    assert!(
        errors.iter().all(|&error| error <= 1e-3),
        "the results differ: {errors:?}"
    );
    for (index, method) in methods.into_iter().enumerate().cycle().take(9) {
        let start = Instant::now();
        run(method)?;
        best[index] = best[index].min(start.elapsed().as_secs_f64());
    }
    for (name, own) in ["exact", "polynomial"].into_iter().zip(best) {
        let case = format!("n = {LENGTH}, d = 8, R = 1");
        println!(
            "candle's unfused graph over our {name} method; {case} | {:.0}",
            best[2] / own
        );
    }
    Ok(())
}

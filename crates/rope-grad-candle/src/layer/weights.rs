//! The weights, under the names and with the start that they have in PyTorch.

use candle_core::{Device, Result, Shape, Tensor, Var};
use candle_nn::VarBuilder;

use super::LongConfig;

/// The first local head starts out forgetting over this many tokens, and the last over the window.
const SHORTEST_SPAN: f64 = 4.0;
/// The first gain of the global heads for recall. Otherwise they start muted.
const RECALL_GAIN: f64 = 0.1;

#[derive(Clone, Debug)]
pub(super) struct Weights {
    pub in_proj: Tensor,
    /// `gate_bias`, or an encoder's `lag_bias`.
    pub local_bias: Tensor,
    pub global_gain: Tensor,
    pub out_proj: Tensor,
}

/// A variable that is new gets its `start`. The hints of a `VarBuilder` cannot express these.
fn weight(
    source: &VarBuilder<'_>,
    name: &str,
    shape: impl Into<Shape>,
    start: impl FnOnce() -> Result<Tensor>,
) -> Result<Tensor> {
    let is_new = !source.contains_tensor(name);
    let weight = source.get(shape, name)?;
    if is_new && weight.is_variable() {
        Var::from_tensor(&weight)?.set(&start()?.to_dtype(weight.dtype())?)?;
    }
    Ok(weight)
}

fn uniform(rows: usize, columns: usize) -> Result<Tensor> {
    let bound = (columns as f64).sqrt().recip();
    Tensor::rand(-bound, bound, (rows, columns), &Device::Cpu)
}

fn spans(config: &LongConfig) -> impl Iterator<Item = f64> {
    let ratio = (config.window as f64 / SHORTEST_SPAN).max(1.0);
    let steps = (config.local_heads.max(2) - 1) as f64;
    (0..config.local_heads).map(move |head| SHORTEST_SPAN * ratio.powf(head as f64 / steps))
}

impl Weights {
    pub(super) fn new(config: &LongConfig, source: &VarBuilder<'_>) -> Result<Self> {
        let &LongConfig {
            embed_dim,
            local_heads,
            global_heads,
            window,
            ..
        } = config;
        let (columns, outputs) = (config.columns().iter().sum(), config.sizes().outputs());
        let in_proj = weight(source, "in_proj.weight", (columns, embed_dim), || {
            // For recall, the rows of the keys' biases start at 0.
            let zero_rows = global_heads * usize::from(config.starts_for_recall);
            uniform(columns - zero_rows, embed_dim)?.pad_with_zeros(0, 0, zero_rows)
        })?;
        let local_bias = if config.causal {
            weight(source, "gate_bias", local_heads, || {
                Tensor::from_iter(spans(config).map(f64::ln), &Device::Cpu)
            })
        } else {
            let lags = 2 * window - 1;
            weight(source, "lag_bias", (local_heads, lags), || {
                let row = |span: f64| {
                    (0..lags).map(move |entry| -(entry.abs_diff(window - 1) as f64) / span)
                };
                Tensor::from_iter(spans(config).flat_map(row), &Device::Cpu)?
                    .reshape((local_heads, lags))
            })
        }?;
        let gain = RECALL_GAIN * f64::from(config.starts_for_recall);
        Ok(Self {
            in_proj,
            local_bias,
            global_gain: weight(source, "global_gain", global_heads, || {
                Tensor::full(gain, global_heads, &Device::Cpu)?.contiguous()
            })?,
            out_proj: weight(source, "out_proj.weight", (embed_dim, outputs), || {
                uniform(embed_dim, outputs)
            })?,
        })
    }
}

//! `LongAttention`, as in the PyTorch package.

mod config;
mod decode;
mod weights;

use candle_core::{D, DType, Error, Module, Result, Tensor, bail};
use candle_nn::VarBuilder;
use rope_grad::ndarray::Array2;
use rope_grad::{Attention, Layout, LongSizes, Method, Rope};

use crate::{FusedAttention, per_token};
pub use config::LongConfig;
pub use decode::LongCache;
use weights::Weights;

/// Self-attention in linear time, from `[batch, n, embed_dim]` to the same.
///
/// Local heads are wide, rotated and exact, and see a window through a forget gate. Global heads are
/// narrow, and see all tokens through the polynomial.
#[derive(Clone, Debug)]
pub struct LongAttention {
    config: LongConfig,
    weights: Weights,
    local: Attention,
    global: Attention,
}

fn linear(x: &Tensor, weight: &Tensor) -> Result<Tensor> {
    let (batch, length, width) = x.dims3()?;
    let rows = x.reshape((batch * length, width))?.matmul(&weight.t()?)?;
    rows.reshape((batch, length, weight.dim(0)?))
}

fn unit(vectors: &Tensor) -> Result<Tensor> {
    let squares = vectors.sqr()?.sum_keepdim(D::Minus1)?;
    vectors.broadcast_div(&squares.maximum(LongSizes::LEAST_SQUARE)?.sqrt()?)
}

/// `m − ln(e^m + e^(m − x))` holds for any m, and cannot overflow at `m = min(x, 0)`.
fn log_sigmoid(x: &Tensor) -> Result<Tensor> {
    let wide = x.to_dtype(DType::F64)?;
    let least = wide.detach().minimum(0.0)?;
    (&least - (least.exp()? + (&least - wide)?.exp()?)?.log()?)?.to_dtype(x.dtype())
}

/// Token i of the result is token `sources[i]` of `x`, counted through the batch. One past the last gives zeros.
fn gathered(x: &Tensor, sources: Vec<i64>) -> Result<Tensor> {
    let rows = x.flatten_to(1)?.pad_with_zeros(0, 0, 1)?;
    (rows.index_select(&Tensor::new(sources, x.device())?, 0)?).reshape(x.shape())
}

impl LongAttention {
    /// Takes the weights from `source`, by their names in PyTorch's `state_dict`. Those that a
    /// `VarMap` lacks are made, and start as they do there.
    ///
    /// # Errors
    /// If a setting is out of range, or a weight is missing, has another shape or is not on the CPU.
    pub fn new(config: LongConfig, source: VarBuilder<'_>) -> Result<Self> {
        config.check()?;
        if !source.device().is_cpu() {
            bail!("the weights must be on the CPU");
        }
        let rope = Rope::new(config.local_dim / 2 * 2, config.rope_theta, Layout::Half);
        let reach = config.window - 1;
        let either = Attention::new().causal(config.causal);
        Ok(Self {
            local: (either.clone().rope(rope.map_err(Error::wrap)?))
                .window_size(reach, if config.causal { 0 } else { reach })
                .method(Method::Exact),
            global: (either
                .scale(config.logit_bound)
                .logit_bound(config.logit_bound))
            .tolerance(config.tolerance),
            weights: Weights::new(&config, &source)?,
            config,
        })
    }

    /// [`Module::forward`] with a `key_mask`, `[batch, n]`, that is 0 at padding. Padding may lie
    /// anywhere: it is not read, it does not count as distance, and its output is zero.
    ///
    /// # Errors
    /// If a shape or a type does not fit, or as for [`FusedAttention::apply`].
    pub fn forward_masked(&self, x: &Tensor, key_mask: &Tensor) -> Result<Tensor> {
        let is_real = self.real_tokens(x, key_mask)?;
        let (length, zeros) = (is_real.ncols(), is_real.len() as i64);
        let [mut sources, mut places] = [(); 2].map(|()| vec![zeros; is_real.len()]);
        for (row, is_real) in is_real.rows().into_iter().enumerate() {
            let real = (0..length).filter(|&token| is_real[token]);
            for (rank, token) in real.enumerate() {
                let [from, to] = [token, rank].map(|slot| row * length + slot);
                (sources[to], places[from]) = (from as i64, to as i64);
            }
        }
        let mask = sources.iter().map(|&source| u8::from(source < zeros));
        let mask = Tensor::from_iter(mask, x.device())?.reshape(is_real.dim())?;
        gathered(&self.attend(&gathered(x, sources)?, Some(&mask))?, places)
    }

    /// The batch and the length.
    fn check(&self, x: &Tensor) -> Result<(usize, usize)> {
        match *x.dims() {
            [batch, length, width] if width == self.config.embed_dim => Ok((batch, length)),
            _ => bail!(
                "x must be [batch, n, {}], but is {:?}",
                self.config.embed_dim,
                x.shape()
            ),
        }
    }

    fn real_tokens(&self, x: &Tensor, key_mask: &Tensor) -> Result<Array2<bool>> {
        let (batch, length) = self.check(x)?;
        if key_mask.dims() != [batch, length] {
            bail!(
                "key_mask must be [{batch}, {length}], but is {:?}",
                key_mask.shape()
            );
        }
        Ok(per_token::<i64>("key_mask", key_mask)?.mapv(|flag| flag != 0))
    }

    /// In `f32` or `f64`, since unit vectors must not be rounded to a half type.
    fn project(&self, x: &Tensor) -> Result<Tensor> {
        let projected = linear(x, &self.weights.in_proj)?;
        match projected.dtype() {
            DType::F64 => Ok(projected),
            _ => projected.to_dtype(DType::F32),
        }
    }

    /// The real tokens of each row must be adjacent.
    fn attend(&self, x: &Tensor, key_mask: Option<&Tensor>) -> Result<Tensor> {
        let (batch, length) = self.check(x)?;
        let LongConfig {
            local_heads,
            global_heads,
            causal,
            ..
        } = self.config;
        let projected = self.project(x)?;
        let columns = self.config.columns();
        let part =
            |index: usize| projected.narrow(2, columns[..index].iter().sum(), columns[index]);
        let by_head = |index: usize, heads: usize| {
            (part(index)?.reshape((batch, length, heads, columns[index] / heads))?).transpose(1, 2)
        };
        let masked = |options: Attention| match key_mask {
            Some(mask) => FusedAttention::new(options).key_mask(mask),
            None => Ok(FusedAttention::new(options)),
        };

        let mut outputs = Vec::new();
        if local_heads > 0 {
            let bias = self.weights.local_bias.to_dtype(projected.dtype())?;
            let local = masked(self.local.clone())?;
            let local = match causal {
                true => {
                    local.log_decay(&log_sigmoid(&part(3)?.broadcast_add(&bias)?)?.transpose(1, 2)?)
                }
                false => local.lag_bias(&bias),
            }?;
            let [q, k, v] = [0, 1, 2].map(|index| by_head(index, local_heads));
            outputs.push(local.apply(&q?, &k?, &v?)?);
        }
        if global_heads > 0 {
            let [q, k, v] = [4, 5, 6].map(|index| by_head(index, global_heads));
            let out = masked(self.global.clone().unit_vectors(true))?
                .key_bias(&(part(7)? * LongSizes::BIAS_GAIN)?.transpose(1, 2)?)?
                .apply(&unit(&q?)?, &unit(&k?)?, &v?)?;
            let gain = self.weights.global_gain.to_dtype(out.dtype())?;
            outputs.push(out.broadcast_mul(&gain.reshape((global_heads, 1, 1))?)?);
        }
        let heads = outputs
            .iter()
            .map(|out| out.transpose(1, 2)?.flatten_from(2));
        let heads = Tensor::cat(&heads.collect::<Result<Vec<_>>>()?, 2)?;
        linear(&heads.to_dtype(x.dtype())?, &self.weights.out_proj)
    }
}

impl Module for LongAttention {
    fn forward(&self, x: &Tensor) -> Result<Tensor> {
        self.attend(x, None)
    }
}

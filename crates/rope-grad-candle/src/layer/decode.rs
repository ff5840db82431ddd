//! Decoding from a cache of constant size.

use candle_core::{DType, Error, Result, Tensor, TensorId, WithDType, bail};
use rope_grad::ndarray::{Array2, ArrayView3, aview1};
use rope_grad::{LongDecoder, LongTokens, Real, Recent, Stream};

use super::{LongAttention, linear};

#[derive(Clone, Debug)]
enum AnyRecent {
    Single(Recent<f32>),
    Double(Recent<f64>),
}

/// What [`LongAttention::decode`] hands from one call to the next. It never changes.
#[derive(Clone, Debug)]
pub struct LongCache {
    /// The first projection of its layer.
    owner: TensorId,
    recent: AnyRecent,
    stream: Option<Stream>,
}

impl LongCache {
    /// A new cache with these rows of the batch, in this order, as beam search needs. Rows may repeat.
    ///
    /// # Errors
    /// If a row does not exist.
    pub fn select(&self, rows: &[usize]) -> Result<Self> {
        let recent = match &self.recent {
            AnyRecent::Single(recent) => recent.select(rows).map(AnyRecent::Single),
            AnyRecent::Double(recent) => recent.select(rows).map(AnyRecent::Double),
        };
        let stream = self.stream.as_ref().map(|stream| stream.select(rows));
        Ok(Self {
            owner: self.owner,
            recent: recent.map_err(Error::wrap)?,
            stream: stream.transpose().map_err(Error::wrap)?,
        })
    }
}

impl LongAttention {
    /// The rows of `forward` for the next tokens, and the cache for those after them. There is no
    /// cache at first. Neither its size nor the time for a token grows with the length. `key_mask` is as in
    /// [`Self::forward_masked`]. There are no gradients.
    ///
    /// # Errors
    /// If the layer is not causal, the cache is of another layer or batch, or as for [`Self::forward_masked`].
    pub fn decode(
        &self,
        x: &Tensor,
        cache: Option<&LongCache>,
        key_mask: Option<&Tensor>,
    ) -> Result<(Tensor, LongCache)> {
        if !self.config.causal {
            bail!("decode needs a causal layer");
        }
        self.check(x)?;
        let is_real = key_mask.map(|mask| self.real_tokens(x, mask)).transpose()?;
        if cache.is_some_and(|cache| cache.owner != self.weights.in_proj.id()) {
            bail!("the cache is of another layer");
        }
        let stream = match cache {
            Some(cache) => cache.stream.clone(),
            None => ((self.config.global_heads > 0)
                .then(|| self.global.stream())
                .transpose())
            .map_err(Error::wrap)?,
        };
        let projected = self.project(x)?;
        let tokens = (&projected, is_real.as_ref(), stream.as_ref());
        let (heads, cache) = match (cache.map(|cache| &cache.recent), projected.dtype()) {
            (Some(AnyRecent::Single(past)), _) => self.step(tokens, Some(past), AnyRecent::Single),
            (Some(AnyRecent::Double(past)), _) => self.step(tokens, Some(past), AnyRecent::Double),
            (None, DType::F64) => self.step(tokens, None, AnyRecent::Double),
            (None, _) => self.step(tokens, None, AnyRecent::Single),
        }?;
        let out = linear(&heads.to_dtype(x.dtype())?, &self.weights.out_proj)?;
        Ok((out.detach(), cache))
    }

    fn step<T: Real + WithDType>(
        &self,
        (projected, is_real, stream): (&Tensor, Option<&Array2<bool>>, Option<&Stream>),
        past: Option<&Recent<T>>,
        erase: fn(Recent<T>) -> AnyRecent,
    ) -> Result<(Tensor, LongCache)> {
        let entries = |tensor: &Tensor| tensor.to_dtype(T::DTYPE)?.flatten_all()?.to_vec1::<T>();
        let (columns, weights) = (entries(projected)?, &self.weights);
        let (gate_bias, global_gain) = (
            entries(&weights.local_bias)?,
            entries(&weights.global_gain)?,
        );
        let tokens = LongTokens {
            projected: ArrayView3::from_shape(projected.dims3()?, &columns).map_err(Error::wrap)?,
            key_mask: is_real.map(|mask| mask.view()),
            gate_bias: aview1(&gate_bias),
            global_gain: aview1(&global_gain),
        };
        let decoder = LongDecoder::new(self.config.sizes(), &self.local, self.config.window - 1);
        let decoded = (decoder.decode(&tokens, past.map(Recent::view).as_ref(), stream))
            .map_err(Error::wrap)?;
        let cache = LongCache {
            owner: weights.in_proj.id(),
            recent: erase(decoded.recent),
            stream: decoded.stream,
        };
        let shape = decoded.heads.dim();
        let heads = decoded.heads.into_raw_vec_and_offset().0;
        Ok((Tensor::from_vec(heads, shape, projected.device())?, cache))
    }
}

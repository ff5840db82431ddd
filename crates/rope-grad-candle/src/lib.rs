#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod layer;
mod operator;
mod packed;

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{Arc, OnceLock};

use candle_core::{DType, Error, Result, Tensor, WithDType, bail};
pub use rope_grad;
use rope_grad::ndarray::{ArcArray, Array1, Array2, Ix4};
use rope_grad::{Attention, Report};

pub use layer::{LongAttention, LongCache, LongConfig};
use operator::Operator;
use packed::{ATTN_MASK, KEY_BIAS, LAG_BIAS, LOG_DECAY, Optional, PackedOperands, SINKS};

/// Attention with its options, and the masks, gates and positions of one batch.
#[derive(Clone, Debug)]
#[must_use]
pub struct FusedAttention {
    options: Attention,
    key_mask: Option<Array2<bool>>,
    segment_ids: Option<Array2<i64>>,
    query_segment_ids: Option<Array2<i64>>,
    query_offsets: Option<Array1<i64>>,
    query_positions: Option<Array2<i64>>,
    key_positions: Option<Array2<i64>>,
    /// An `attn_mask` of integers. One of floats is in `riding`.
    mask_flags: Option<ArcArray<bool, Ix4>>,
    /// The differentiable tensors besides queries, keys and values.
    riding: Optional<Tensor>,
}

// A `Tensor` is neither, but these are only read, so a panic cannot leave them half changed.
impl UnwindSafe for FusedAttention {}
impl RefUnwindSafe for FusedAttention {}

fn floats(name: &str, tensor: &Tensor, axes: &[&str]) -> Result<Option<Tensor>> {
    if tensor.rank() != axes.len() || !tensor.dtype().is_float() || !tensor.device().is_cpu() {
        bail!(
            "{name} must hold floats on the CPU, shaped [{}], but is {:?} {:?}",
            axes.join(", "),
            tensor.dtype(),
            tensor.shape()
        );
    }
    Ok(Some(tensor.clone()))
}

fn per_token<T: WithDType>(name: &str, tensor: &Tensor) -> Result<Array2<T>> {
    let shape = match *tensor.dims() {
        [length] if tensor.dtype().is_int() => (1, length),
        [batch, length] if tensor.dtype().is_int() => (batch, length),
        _ => bail!(
            "{name} must hold integers, shaped [n] or [batch, n], but is {:?} {:?}",
            tensor.dtype(),
            tensor.shape()
        ),
    };
    Array2::from_shape_vec(shape, tensor.to_dtype(T::DTYPE)?.flatten_all()?.to_vec1()?)
        .map_err(Error::wrap)
}

impl FusedAttention {
    /// Takes the rotation, scale, tolerance and all else from `options`.
    pub fn new(options: Attention) -> Self {
        Self {
            options,
            key_mask: None,
            segment_ids: None,
            query_segment_ids: None,
            query_offsets: None,
            query_positions: None,
            key_positions: None,
            mask_flags: None,
            riding: Optional::default(),
        }
    }

    /// Attends only to the keys where `mask`, `[batch, nk]` or `[nk]`, is not 0.
    ///
    /// # Errors
    /// If it has another rank, or holds floats.
    pub fn key_mask(self, mask: &Tensor) -> Result<Self> {
        Ok(Self {
            key_mask: Some(per_token::<i64>("the key mask", mask)?.mapv(|flag| flag != 0)),
            ..self
        })
    }

    /// Packs several sequences into one, as [`rope_grad::Inputs::segment_ids`]: `[batch, nk]` or `[nk]`.
    ///
    /// # Errors
    /// As for [`Self::key_mask`].
    pub fn segment_ids(self, ids: &Tensor) -> Result<Self> {
        Ok(Self {
            segment_ids: Some(per_token("segment_ids", ids)?),
            ..self
        })
    }

    /// Ids of the queries' own, as [`rope_grad::Inputs::query_segment_ids`]: `[batch, nq]` or `[nq]`.
    ///
    /// # Errors
    /// As for [`Self::key_mask`].
    pub fn query_segment_ids(self, ids: &Tensor) -> Result<Self> {
        Ok(Self {
            query_segment_ids: Some(per_token("query_segment_ids", ids)?),
            ..self
        })
    }

    /// An offset for each entry of the batch, as [`rope_grad::Inputs::query_offsets`]: `[batch]`.
    ///
    /// # Errors
    /// If it has another rank, or holds floats.
    pub fn query_offsets(self, offsets: &Tensor) -> Result<Self> {
        if offsets.rank() != 1 || !offsets.dtype().is_int() {
            bail!(
                "query_offsets must hold integers, shaped [batch], but is {:?} {:?}",
                offsets.dtype(),
                offsets.shape()
            );
        }
        Ok(Self {
            query_offsets: Some(offsets.to_dtype(DType::I64)?.to_vec1()?.into()),
            ..self
        })
    }

    /// A differentiable bias for each lag, as [`rope_grad::Inputs::lag_bias`]: `[heads, 2L − 1]`.
    ///
    /// # Errors
    /// As for [`Self::key_bias`].
    pub fn lag_bias(mut self, table: &Tensor) -> Result<Self> {
        self.riding[LAG_BIAS] = floats("lag_bias", table, &["heads", "2L − 1"])?;
        Ok(self)
    }

    /// A differentiable bias for each key, as [`rope_grad::Inputs::key_bias`]: `[batch, heads, nk]`.
    ///
    /// # Errors
    /// If it has another rank, holds integers, or is not on the CPU.
    pub fn key_bias(mut self, bias: &Tensor) -> Result<Self> {
        self.riding[KEY_BIAS] = floats("key_bias", bias, &["batch", "heads", "nk"])?;
        Ok(self)
    }

    /// Differentiable forget gates, as [`rope_grad::Inputs::log_decay`]: `[batch, heads, nk]`.
    ///
    /// # Errors
    /// As for [`Self::key_bias`].
    pub fn log_decay(mut self, decay: &Tensor) -> Result<Self> {
        self.riding[LOG_DECAY] = floats("log_decay", decay, &["batch", "heads", "nk"])?;
        Ok(self)
    }

    /// Differentiable sinks, as [`rope_grad::Inputs::sinks`]: `[heads]`.
    ///
    /// # Errors
    /// As for [`Self::key_bias`].
    pub fn sinks(mut self, sinks: &Tensor) -> Result<Self> {
        self.riding[SINKS] = floats("sinks", sinks, &["heads"])?;
        Ok(self)
    }

    /// A [`rope_grad::Mask`] that broadcasts to `[batch, heads, nq, nk]`. Integers attend where they
    /// are not 0. Floats are added to the logits, and are differentiable. Either kind is copied.
    ///
    /// # Errors
    /// If it has more than four axes, or is not on the CPU.
    pub fn attn_mask(mut self, mask: &Tensor) -> Result<Self> {
        if mask.rank() > 4 {
            bail!(
                "attn_mask must have at most four axes, but is {:?}",
                mask.shape()
            );
        }
        let mut mask = (mask.rank()..4).try_fold(mask.clone(), |mask, _| mask.unsqueeze(0))?;
        for axis in 0..4 {
            if mask.stride()[axis] == 0 && mask.dim(axis)? > 1 && !mask.track_op() {
                mask = mask.narrow(axis, 0, 1)?;
            }
        }
        self.mask_flags = None;
        self.riding[ATTN_MASK] = None;
        if mask.dtype().is_float() {
            self.riding[ATTN_MASK] = floats("attn_mask", &mask, &["batch", "heads", "nq", "nk"])?;
            return Ok(self);
        }
        let flags: Vec<u8> = mask.ne(0_u8)?.flatten_all()?.to_vec1()?;
        let flags = flags.into_iter().map(|flag| flag != 0).collect();
        self.mask_flags =
            Some(ArcArray::from_shape_vec(mask.dims4()?, flags).map_err(Error::wrap)?);
        Ok(self)
    }

    /// The positions by which RoPE rotates queries and keys, each `[batch, n]` or `[n]`.
    ///
    /// # Errors
    /// As for [`Self::key_mask`].
    pub fn positions(self, queries: &Tensor, keys: &Tensor) -> Result<Self> {
        Ok(Self {
            query_positions: Some(per_token("positions", queries)?),
            key_positions: Some(per_token("positions", keys)?),
            ..self
        })
    }

    /// Takes `[batch, heads, n, width]` tensors of one float type, with any strides. Half-precision
    /// types are computed in `f32`.
    ///
    /// # Errors
    /// If a tensor is not on the CPU, the options ask for `return_lse`, or as for [`Attention::forward`].
    pub fn apply(&self, q: &Tensor, k: &Tensor, v: &Tensor) -> Result<Tensor> {
        Ok(self.apply_with_report(q, k, v)?.0)
    }

    /// As [`Self::apply`], with a report of the error bound, and of which method ran and why.
    ///
    /// # Errors
    /// As for [`Self::apply`].
    pub fn apply_with_report(
        &self,
        q: &Tensor,
        k: &Tensor,
        v: &Tensor,
    ) -> Result<(Tensor, Report)> {
        let (out, report) = self.clone().run(q, k, v, false)?;
        Ok((out.to_dtype(q.dtype())?, report))
    }

    /// The output, each query's log-sum-exp, and the report. Both tensors are differentiable. The
    /// second is `[batch, heads, nq]`, in `f32` or `f64`.
    ///
    /// # Errors
    /// If a tensor is not on the CPU, or as for [`Attention::forward`].
    pub fn apply_with_lse(
        &self,
        q: &Tensor,
        k: &Tensor,
        v: &Tensor,
    ) -> Result<(Tensor, Tensor, Report)> {
        let mut call = self.clone();
        call.options = call.options.return_lse(true);
        let (both, report) = call.run(q, k, v, true)?;
        let width = v.dim(3)?;
        let out = both.narrow(3, 0, width)?.to_dtype(q.dtype())?;
        let lse = both.narrow(3, width, 1)?.squeeze(3)?;
        Ok((out.contiguous()?, lse.contiguous()?, report))
    }

    fn run(
        mut self,
        q: &Tensor,
        k: &Tensor,
        v: &Tensor,
        with_lse: bool,
    ) -> Result<(Tensor, Report)> {
        let stored = q.dtype();
        if [k, v].iter().any(|tensor| tensor.dtype() != stored)
            || [q, k, v].iter().any(|tensor| !tensor.device().is_cpu())
        {
            bail!("q, k and v must have one type, and be on the CPU");
        }
        // The machine epsilon, and the ends of the range.
        let half = match stored {
            DType::F16 => Some((2_f64.powi(-10), [2_f64.powi(-24), 65504.0])),
            DType::BF16 => Some((2_f64.powi(-7), [2_f64.powi(-133), 255.0 * 2_f64.powi(120)])),
            DType::F32 | DType::F64 => None,
            other => bail!("q, k and v must be f16, bf16, f32 or f64, but are {other:?}"),
        };
        if let Some((epsilon, _)) = half {
            self.options = self.options.input_epsilon(epsilon);
        }
        let working = if stored == DType::F64 {
            stored
        } else {
            DType::F32
        };
        let saved = Arc::new(OnceLock::new());
        let (third, packed) = PackedOperands::pack(v, working, &std::mem::take(&mut self.riding))?;
        let out = q.apply_op3(
            k,
            &third,
            Operator {
                call: self,
                with_lse,
                values: v.detach(),
                packed,
                saved: Arc::clone(&saved),
            },
        )?;
        let Some((_, report)) = saved.get() else {
            bail!("the forward pass did not run")
        };
        let mut report = report.clone();
        if let Some((epsilon, range)) = half {
            report.count_storing("out", 1, epsilon / 2.0, range);
        }
        Ok((out, report))
    }
}

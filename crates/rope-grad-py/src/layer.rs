//! Decoding with `LongAttention`. Tensors come as DLPack capsules.

use pyo3::prelude::*;
use rope_grad::ndarray::{Array2, ArrayViewD, Axis, Ix3, Ix4};
use rope_grad::{LongSizes, LongTokens, RecentView};

use crate::arrays::{Float, by_type, export, floats, is_double};
use crate::attention::Attention;
use crate::dlpack::Tensor;
use crate::stream::Stream;
use crate::threads::Threads;
use crate::value_error;

/// A cache's keys, values, decays and key mask.
type Parts<'py> = [Bound<'py, PyAny>; 4];
/// The heads' outputs, and the parts and the stream of the next cache.
type Decoded = (Py<PyAny>, [Py<PyAny>; 4], Option<Stream>);

/// The projected tokens, the gates' biases, the global gains and the key mask.
#[derive(FromPyObject)]
pub struct Tokens<'py>(
    Bound<'py, PyAny>,
    Bound<'py, PyAny>,
    Bound<'py, PyAny>,
    Option<Bound<'py, PyAny>>,
);

impl Tokens<'_> {
    fn is_double(&self) -> PyResult<bool> {
        is_double(&self.0)
    }
}

/// From booleans `[batch, 1, n]`.
fn flags(mask: &Bound<'_, PyAny>) -> PyResult<Array2<bool>> {
    let tensor = Tensor::of(mask)?.ok_or_else(|| value_error("a key mask must be a capsule"))?;
    let bytes = tensor.view::<u8, Ix3>()?;
    if bytes.dim().1 != 1 {
        return Err(value_error("a key mask must be [batch, 1, n]"));
    }
    Ok(bytes.remove_axis(Axis(1)).mapv(|byte| byte != 0))
}

#[pyclass(frozen, module = "rope_grad._native")]
pub struct LongDecoder {
    decoder: rope_grad::LongDecoder,
    threads: Threads,
}

#[pymethods]
impl LongDecoder {
    /// `sizes` are in the order of [`LongSizes`].
    #[new]
    fn new(local: &Attention, sizes: [usize; 5], reach: usize) -> Self {
        let [
            local_heads,
            local_dim,
            global_heads,
            global_key_dim,
            global_value_dim,
        ] = sizes;
        let sizes = LongSizes {
            local_heads,
            local_dim,
            global_heads,
            global_key_dim,
            global_value_dim,
        };
        Self {
            decoder: rope_grad::LongDecoder::new(sizes, &local.options, reach),
            threads: local.threads,
        }
    }

    fn decode(
        &self,
        tokens: Tokens<'_>,
        past: Option<Parts<'_>>,
        stream: Option<&Stream>,
    ) -> PyResult<Decoded> {
        by_type!(self.decode_in(&tokens, past.as_ref(), stream))
    }
}

impl LongDecoder {
    fn decode_in<T: Float>(
        &self,
        Tokens(projected, gate_bias, global_gain, key_mask): &Tokens<'_>,
        past: Option<&Parts<'_>>,
        stream: Option<&Stream>,
    ) -> PyResult<Decoded> {
        let py = projected.py();
        let key_mask = key_mask.as_ref().map(flags).transpose()?;
        let tokens = LongTokens::<T> {
            projected: floats(projected)?,
            key_mask: key_mask.as_ref().map(|mask| mask.view()),
            gate_bias: floats(gate_bias)?,
            global_gain: floats(global_gain)?,
        };
        let past_mask = past.map(|[.., mask]| flags(mask)).transpose()?;
        let past = match past.zip(past_mask.as_ref()) {
            Some(([key, value, log_decay, _], mask)) => Some(RecentView {
                key: floats(key)?,
                value: floats(value)?,
                log_decay: floats(log_decay)?,
                key_mask: mask.view(),
            }),
            None => None,
        };
        let (past, state) = (past.as_ref(), stream.map(|stream| &stream.0));
        let demand = rope_grad::LongDecoder::demand(tokens.projected.dim().1, past, state);
        let decoded = self.threads.run(py, demand, |executor, progress| {
            (self.decoder).decode_on(executor, progress, &tokens, past, state)
        })?;
        let pushed = decoded.stream.map(Stream);
        if let Some((stream, pushed)) = stream.zip(pushed.as_ref()) {
            stream.warn_at_first(py, pushed)?;
        }
        let recent = decoded.recent;
        let parts = [
            export(py, recent.key),
            export(py, recent.value),
            export(py, recent.log_decay),
            export(py, recent.key_mask.insert_axis(Axis(1))),
        ];
        Ok((export(py, decoded.heads), parts, pushed))
    }
}

/// One for each row of the batch. They sum bits, which unlike floats add alike on every processor.
#[pyfunction]
pub fn cache_checksums(parts: Parts<'_>) -> PyResult<Vec<u32>> {
    match is_double(&parts[0])? {
        true => checksums::<f64>(&parts),
        false => checksums::<f32>(&parts),
    }
}

fn checksums<T: Float>([key, value, log_decay, mask]: &Parts<'_>) -> PyResult<Vec<u32>> {
    let mask = flags(mask)?;
    let counts = mask
        .rows()
        .into_iter()
        .map(|row| row.fold(0, |sum, &real| sum + u32::from(real)));
    let mut sums: Vec<u32> = counts.collect();
    let parts: [ArrayViewD<'_, T>; 3] = [
        floats::<T, Ix4>(key)?.into_dyn(),
        floats::<T, Ix4>(value)?.into_dyn(),
        floats::<T, Ix3>(log_decay)?.into_dyn(),
    ];
    for part in parts {
        for (sum, row) in sums.iter_mut().zip(part.outer_iter()) {
            let row = row.as_standard_layout();
            let words: &[u32] = bytemuck::cast_slice(row.as_slice().unwrap_or_default());
            *sum = (words.iter()).fold(sum.wrapping_mul(31), |sum, &word| sum.wrapping_add(word));
        }
    }
    Ok(sums)
}

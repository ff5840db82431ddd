//! Causal RoPE attention from candle's own operators.

use candle_core::{D, DType, Device, Result, Tensor};

/// Entries in `[−size, size]` with no pattern that matters.
pub fn scattered(shape: (usize, usize, usize, usize), size: f64, seed: usize) -> Result<Tensor> {
    let entries = (0..shape.0 * shape.1 * shape.2 * shape.3)
        .map(|index| size * (((index + 1000 * seed) as f64).powi(2) * 0.618).sin());
    Tensor::from_iter(entries, &Device::Cpu)?.reshape(shape)
}

/// The half layout with base 10,000.
fn rotate(x: &Tensor) -> Result<Tensor> {
    let (n, half) = (x.dim(2)?, x.dim(3)? / 2);
    let angles = (0..n * half)
        .map(|index| (index / half) as f64 * 1e4_f64.powf(-((index % half) as f64) / half as f64));
    let angles = Tensor::from_iter(angles, &Device::Cpu)?.reshape((n, half))?;
    let (cos, sin) = (
        angles.cos()?.to_dtype(x.dtype())?,
        angles.sin()?.to_dtype(x.dtype())?,
    );
    let (a, b) = (x.narrow(3, 0, half)?, x.narrow(3, half, half)?);
    Tensor::cat(
        &[
            (a.broadcast_mul(&cos)? - b.broadcast_mul(&sin)?)?,
            (a.broadcast_mul(&sin)? + b.broadcast_mul(&cos)?)?,
        ],
        3,
    )?
    .contiguous()
}

pub fn attention(q: &Tensor, k: &Tensor, v: &Tensor, key_mask: Option<&Tensor>) -> Result<Tensor> {
    let seen = key_mask.map(|mask| mask.reshape(((), 1, 1, q.dim(2)?)));
    Ok(attention_with_lse(q, k, v, seen.transpose()?.as_ref())?.0)
}

/// `also_seen` broadcasts to the logits, and is 0 for the pairs to hide besides.
pub fn attention_with_lse(
    q: &Tensor,
    k: &Tensor,
    v: &Tensor,
    also_seen: Option<&Tensor>,
) -> Result<(Tensor, Tensor)> {
    let (_, heads, n, d) = q.dims4()?;
    let group = (heads / k.dim(1)?) as u32;
    let sharing = Tensor::from_iter((0..heads as u32).map(|head| head / group), &Device::Cpu)?;
    let (k, v) = (
        rotate(k)?.index_select(&sharing, 1)?,
        v.contiguous()?.index_select(&sharing, 1)?,
    );
    let mut seen = Tensor::tril2(n, DType::F32, &Device::Cpu)?;
    if let Some(mask) = also_seen {
        seen = seen.broadcast_mul(&mask.to_dtype(DType::F32)?)?;
    }
    let logits = (rotate(q)? / (d as f64).sqrt())?
        .matmul(&k.t()?)?
        .broadcast_add(&seen.log()?.to_dtype(q.dtype())?)?;
    let top = logits.max_keepdim(D::Minus1)?.detach();
    let weights = logits.broadcast_sub(&top)?.exp()?;
    let sums = weights.sum_keepdim(D::Minus1)?;
    let out = weights.broadcast_div(&sums)?.matmul(&v)?;
    Ok((out, (sums.log()? + top)?.squeeze(3)?))
}

/// The output and the three gradients of `attention`, in `f64`.
pub fn differentiate(
    [q, k, v, grad_out]: &[Tensor; 4],
    attention: impl Fn(&Tensor, &Tensor, &Tensor) -> Result<Tensor>,
) -> Result<Vec<Tensor>> {
    let leaves = [
        candle_core::Var::from_tensor(q)?,
        candle_core::Var::from_tensor(k)?,
        candle_core::Var::from_tensor(v)?,
    ];
    let out = attention(&leaves[0], &leaves[1], &leaves[2])?;
    let gradients = (&out * grad_out)?.sum_all()?.backward()?;
    std::iter::once(&out)
        .chain(leaves.iter().filter_map(|leaf| gradients.get(leaf)))
        .map(|tensor| tensor.to_dtype(DType::F64))
        .collect()
}

/// The largest error of the four, each relative to its largest entry.
pub fn relative_error(got: &[Tensor], want: &[Tensor]) -> Result<f64> {
    assert_eq!((got.len(), want.len()), (4, 4));
    let largest = |tensor: Tensor| {
        Ok::<_, candle_core::Error>(
            tensor
                .abs()?
                .flatten_all()?
                .to_vec1::<f64>()?
                .into_iter()
                .max_by(f64::total_cmp)
                .unwrap_or(0.0),
        )
    };
    let errors = got
        .iter()
        .zip(want)
        .map(|(got, want)| Ok(largest((got - want)?)? / largest(want.clone())?));
    Ok(errors
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .max_by(f64::total_cmp)
        .unwrap_or(0.0))
}

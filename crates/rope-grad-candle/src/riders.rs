//! A candle operator has three operands. So gates ride behind the values, all flattened into one.

use candle_core::{Error, Result, Tensor};
use rope_grad::ndarray::{ArrayView3, ArrayView4};
use rope_grad::{Gradients, Real};

/// The shapes of the values, and of the key bias and the decay behind them.
#[derive(Clone, Copy)]
pub(crate) struct Riders {
    values: (usize, usize, usize, usize),
    gates: [Option<(usize, usize, usize)>; 2],
}

pub(crate) struct Unpacked<'a, T> {
    pub values: ArrayView4<'a, T>,
    pub gates: [Option<ArrayView3<'a, T>>; 2],
}

impl Riders {
    /// The third operand. Without gates it is just the values.
    pub(crate) fn pack(v: Tensor, gates: &[Option<Tensor>; 2]) -> Result<(Tensor, Option<Self>)> {
        if gates.iter().all(Option::is_none) {
            return Ok((v, None));
        }
        let mut riders = Self {
            values: v.dims4()?,
            gates: [None; 2],
        };
        let mut pieces = vec![v.flatten_all()?];
        for (shape, gate) in riders.gates.iter_mut().zip(gates) {
            if let Some(gate) = gate {
                *shape = Some(gate.dims3()?);
                pieces.push(gate.to_dtype(v.dtype())?.flatten_all()?);
            }
        }
        Ok((Tensor::cat(&pieces, 0)?.contiguous()?, Some(riders)))
    }

    pub(crate) fn unpack<T>(self, entries: &[T]) -> Result<Unpacked<'_, T>> {
        let values = ArrayView4::from_shape(self.values, entries).map_err(Error::wrap)?;
        let mut start = values.len();
        let mut gates = [None, None];
        for (gate, shape) in gates.iter_mut().zip(self.gates) {
            if let Some(shape) = shape {
                let view = ArrayView3::from_shape(shape, &entries[start..]).map_err(Error::wrap)?;
                start += view.len();
                *gate = Some(view);
            }
        }
        Ok(Unpacked { values, gates })
    }

    /// The gradient of the third operand.
    pub(crate) fn gradient<T: Real>(gradients: &Gradients<T>) -> Result<Vec<T>> {
        let gates = [&gradients.key_bias, &gradients.log_decay];
        let length: usize = gates.into_iter().flatten().map(|gate| gate.len()).sum();
        let mut entries = Vec::new();
        (entries.try_reserve_exact(gradients.v.len() + length)).map_err(Error::wrap)?;
        entries.extend(
            gradients
                .v
                .iter()
                .chain(gates.into_iter().flatten().flatten()),
        );
        Ok(entries)
    }
}

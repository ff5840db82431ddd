//! The backward pass. With `γ_ij = s_ij (<g_i, v_j> − <g_i, out_i>)`:
//!
//! ```text
//! grad_q = scale · Rᵀ(γ k_rot)      grad_k = scale · Rᵀ(γᵀ q_rot)      grad_v = sᵀ g
//! ```

use ndarray::{Array4, ArrayView4, ArrayViewMut3};
use rayon::prelude::*;
use rope_kernels::{Context, exact_backward};

use super::arithmetic::{Affine, convert, dot, normalizer};
use super::call::Call;
use super::rows::{Rows, Size, blocks, share};
use super::setup::{Carried, Setup, in_precision};
use super::{Attention, Inputs, Saved};
use crate::certificate::probability_cap;
use crate::error::ensure;
use crate::limits::zeros_in_parallel;
use crate::{Error, Real, Report};

/// The gradients with respect to the inputs before rotation, shaped like them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gradients<T> {
    /// For the queries.
    pub q: Array4<T>,
    /// For the keys, summed over each group of query heads.
    pub k: Array4<T>,
    /// For the values, likewise.
    pub v: Array4<T>,
    /// The plans, and the bounds on `out`, `grad_q`, `grad_k` and `grad_v`.
    pub report: Report,
}

impl Attention {
    /// Computes the gradients, given `grad_out`, the gradient with respect to the output.
    ///
    /// `forward` must come from the same inputs and options.
    ///
    /// # Errors
    /// As for [`Self::forward`], or if `grad_out` is not finite or not shaped like the output.
    pub fn backward<'a, T: Real>(
        &self,
        inputs: &Inputs<'_, T>,
        forward: impl Into<Saved<'a, T>>,
        grad_out: ArrayView4<'_, T>,
    ) -> Result<Gradients<T>, Error> {
        let call = Call::new(self, inputs, 0)?;
        let upstream = Upstream::new(&call, forward.into(), grad_out, true)?;
        call.backward(&call.whole_setups()?, &upstream, Carried::default())
    }

    /// Both passes in one call, for a `grad_out` that is known in advance. It is checked first.
    ///
    /// # Errors
    /// As for [`Self::backward`].
    pub fn forward_backward<T: Real>(
        &self,
        inputs: &Inputs<'_, T>,
        grad_out: ArrayView4<'_, T>,
    ) -> Result<(Array4<T>, Gradients<T>), Error> {
        let [first, second] = [FORWARD_SHARE, 1.0 - FORWARD_SHARE]
            .map(|share| self.clone().progress(self.progress.part(share)));
        let call = Call::new(&first, inputs, 0)?;
        let (sizes, setups) = (checked_sizes(&call, grad_out)?, call.whole_setups()?);
        let forward = call.forward(&setups, Carried::default())?;
        let upstream = Upstream {
            out: forward.out.view(),
            normalizers: forward.normalizers.view(),
            grad_out: grad_out.view(),
            sizes,
            rescale: true,
        };
        let gradients =
            Call::new(&second, inputs, 0)?.backward(&setups, &upstream, Carried::default())?;
        Ok((forward.out, gradients))
    }
}

const FORWARD_SHARE: f64 = 0.25;

fn check_like_out<T: Real>(
    call: &Call<'_, T>,
    name: &str,
    shape: &[usize],
    width: usize,
) -> Result<(), Error> {
    let expected = [
        call.heads.batch,
        call.heads.query_heads,
        call.inputs.lengths()[0],
        width,
    ];
    ensure!(
        shape == expected,
        Shape,
        "{name} must have shape {expected:?}, but has {shape:?}"
    );
    Ok(())
}

/// The size of `grad_out` in each head.
fn checked_sizes<T: Real>(
    call: &Call<'_, T>,
    grad_out: ArrayView4<'_, T>,
) -> Result<Vec<Size>, Error> {
    check_like_out(call, "grad_out", grad_out.shape(), call.heads.widths[1])?;
    call.each_head(std::iter::repeat(()), |index, (), context| {
        let rows = Rows {
            view: call.group_of(grad_out.reborrow(), index),
            tokens: call.head(index).q.tokens.unturned(),
        };
        call.checked_size("grad_out", &rows, index, context)
    })
}

/// What the backward pass gets besides the inputs, checked.
pub(super) struct Upstream<'a, T> {
    out: ArrayView4<'a, T>,
    normalizers: ArrayView4<'a, f64>,
    grad_out: ArrayView4<'a, T>,
    sizes: Vec<Size>,
    rescale: bool,
}

/// The rows `w_i = [g_i, −<g_i, out_i>] / denominator_i` of one head, times `scale`.
pub(super) struct Weights<W> {
    pub rows: Vec<W>,
    shifts: Vec<W>,
    scale: f64,
    /// A bound on `Σ_i s_ij ‖g_i‖` for every key.
    pub column: f64,
}

impl<'a, T: Real> Upstream<'a, T> {
    /// `rescale` brings each head's gradient near 1. States that will be added must not use it.
    pub(super) fn new<'s: 'a, 'g: 'a>(
        call: &Call<'_, T>,
        saved: Saved<'s, T>,
        grad_out: ArrayView4<'g, T>,
        rescale: bool,
    ) -> Result<Self, Error> {
        check_like_out(call, "out", saved.out.shape(), call.heads.widths[1])?;
        check_like_out(call, "normalizers", saved.normalizers.shape(), 2)?;
        let sizes = checked_sizes(call, grad_out)?;
        Ok(Self {
            out: saved.out.reborrow(),
            normalizers: saved.normalizers.reborrow(),
            grad_out: grad_out.reborrow(),
            sizes,
            rescale,
        })
    }

    pub(super) fn weights<W: Real>(
        &self,
        call: &Call<'_, T>,
        index: usize,
        setup: &Setup,
        context: &Context<'_>,
    ) -> Weights<W> {
        let (tokens, plan) = (call.head(index).q.tokens.unturned(), &setup.choice.plan);
        let [grad_out, out] = [self.grad_out, self.out].map(|tensor| Rows {
            view: call.group_of(tensor.reborrow(), index),
            tokens,
        });
        let normalizers = Rows {
            view: call.group_of(self.normalizers.reborrow(), index),
            tokens,
        };
        let (group, length, width) = out.view.dim();
        let (share, largest_weight) = (share(length, context), plan.logit_bound.exp());
        let scale = if self.rescale {
            normalizer(self.sizes[index].entry)
        } else {
            1.0
        };
        let (mut rows, mut shifts): (Vec<W>, Vec<W>) = (
            bytemuck::zeroed_vec(length * group * (width + 1)),
            bytemuck::zeroed_vec(length * group),
        );
        let parts = rows
            .par_chunks_mut(share * group * (width + 1))
            .zip(shifts.par_chunks_mut(share * group))
            .enumerate();
        let columns = parts.map(|(part, (rows, shifts))| {
            let (mut grad_out, mut out, mut normalizers, mut column) =
                (grad_out.reader(), out.reader(), normalizers.reader(), 0.0);
            let mut targets = rows.chunks_exact_mut(width + 1).zip(shifts);
            for slots in blocks(tokens.part(part, share), group * width) {
                let grad_out = grad_out
                    .read(slots.clone(), &Affine::Uniform(scale), context)
                    .chunks_exact(width);
                let out = out
                    .read(slots.clone(), &Affine::Uniform(setup.value_scale), context)
                    .chunks_exact(width);
                let normalizers = normalizers
                    .read(slots, &Affine::Uniform(1.0), context)
                    .as_chunks()
                    .0;
                context.instructions.vectorize(
                    #[inline(always)]
                    || {
                        for (((g, out), &[row_shift, denominator]), (row, shift)) in
                            grad_out.zip(out).zip(normalizers).zip(&mut targets)
                        {
                            if denominator == 0.0 {
                                continue;
                            }
                            let inverse = denominator.recip();
                            convert(g, inverse, &mut row[..width]);
                            (row[width], *shift) =
                                (W::narrow(-dot(g, out) * inverse), W::narrow(row_shift));
                            if plan.relative_error > 0.0 {
                                column += probability_cap(
                                    largest_weight,
                                    plan.relative_error,
                                    denominator,
                                ) * dot(g, g).sqrt();
                            }
                        }
                    },
                );
            }
            column
        });
        let column = columns.collect::<Vec<f64>>().iter().sum::<f64>() / scale;
        Weights {
            rows,
            shifts,
            scale,
            column,
        }
    }
}

impl<T: Real> Call<'_, T> {
    pub(super) fn backward(
        &self,
        setups: &[Setup],
        upstream: &Upstream<'_, T>,
        carried: Carried<'_>,
    ) -> Result<Gradients<T>, Error> {
        let (mut q, mut k, mut v) = (
            zeros_in_parallel("grad_q", self.inputs.q.dim())?,
            zeros_in_parallel("grad_k", self.inputs.k.dim())?,
            zeros_in_parallel("grad_v", self.inputs.v.dim())?,
        );
        let outputs = self
            .split(&mut q)
            .into_iter()
            .zip(self.split(&mut k))
            .zip(self.split(&mut v));
        let bounds = self.each_head(outputs, |index, ((q, k), v), context| {
            let (setup, carried) = (&setups[index], carried.head(index, setups.len()));
            in_precision!(
                setup,
                backward_head(self, index, setup, upstream, carried, [q, k, v], context)
            )
        })?;
        let mut report = self.report(setups);
        for (output, name) in NAMES.into_iter().enumerate() {
            report.error_bounds.insert(
                name,
                bounds
                    .iter()
                    .map(|bounds| bounds[output])
                    .fold(0.0, f64::max),
            );
        }
        Ok(Gradients { q, k, v, report })
    }
}

const NAMES: [&str; 3] = ["grad_q", "grad_k", "grad_v"];

/// Writes the three gradients of one head, and returns their error bounds.
fn backward_head<T: Real, W: Real>(
    call: &Call<'_, T>,
    index: usize,
    setup: &Setup,
    upstream: &Upstream<'_, T>,
    carried: Carried<'_>,
    outputs: [ArrayViewMut3<'_, T>; 3],
    context: &Context<'_>,
) -> Result<[f64; 3], Error> {
    let head = call.head(index);
    let packed = setup.pack::<T, W>(call, &head, carried.complete, context);
    let Weights {
        rows,
        shifts,
        scale,
        column,
    } = upstream.weights::<W>(call, index, setup, context);
    let sums = match &setup.choice.expansion {
        Some(expansion) => expansion.backward(
            &packed.head()?,
            &rows,
            carried.keys,
            carried.queries,
            context,
        ),
        None => exact_backward(&packed.head()?, &rows, &shifts, context),
    };
    let sums = sums.map_err(Error::from_kernel)?;
    drop((packed, rows, shifts));
    let [for_queries, for_keys] = setup.gradient_scales(scale);
    let for_values = Affine::Uniform(scale.recip());
    let results = [
        (head.q, sums.queries, for_queries),
        (head.k, sums.keys, for_keys),
        (head.v, sums.values, for_values),
    ];
    for (((rows, sums, scales), out), name) in results.into_iter().zip(outputs).zip(NAMES) {
        if !rows.tokens.unpack(&sums, &scales, out, context) {
            return Err(Error::Overflow(name));
        }
    }
    let column = carried.columns.map_or(0.0, |columns| columns[0])
        + if carried.complete { 0.0 } else { column };
    let gain = call.scale.abs() * call.rotation_gain();
    Ok(setup.norms.gradient_bounds(
        setup.choice.plan.relative_error,
        gain,
        upstream.sizes[index].norm,
        column,
    ))
}

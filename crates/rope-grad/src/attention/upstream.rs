//! What the backward pass gets besides the inputs, and the rows that the kernels want of it:
//! `w_i = [g_i, −<g_i, out_i>] / denominator_i`.

use ndarray::{ArrayView3, ArrayView4};
use rayon::prelude::*;
use rope_kernels::Context;

use super::Saved;
use super::arithmetic::{Affine, convert, dot};
use super::call::Call;
use super::rows::{Rows, Size, blocks, share};
use super::setup::Setup;
use crate::certificate::probability_cap;
use crate::error::ensure;
use crate::factor::Factor;
use crate::{Error, Real};

/// The results of the forward pass and their gradient, checked.
pub(super) struct Upstream<'a, T> {
    pub out: ArrayView4<'a, T>,
    pub normalizers: ArrayView4<'a, f64>,
    pub grad_out: ArrayView4<'a, T>,
    /// That of `grad_out` in each head.
    pub sizes: Vec<Size>,
}

/// The rows `w_i` of one head, with `g` and `out` multiplied by their gains.
pub(super) struct Weights<W> {
    pub rows: Vec<W>,
    pub shifts: Vec<W>,
    /// A bound on `Σ_i s_ij ‖g_i‖` for every key, without the gain.
    pub column: f64,
}

/// One head's output, and the factor that brings it to the size of the kernels' values.
pub(super) struct Output<'a, U> {
    pub view: ArrayView3<'a, U>,
    pub gain: Factor,
}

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

/// The size of `grad_out` in each head. It is finite, unless the options let it pass.
pub(super) fn checked_sizes<T: Real>(
    call: &Call<'_, T>,
    grad_out: ArrayView4<'_, T>,
) -> Result<Vec<Size>, Error> {
    check_like_out(call, "grad_out", grad_out.shape(), call.heads.widths[1])?;
    call.each_head(std::iter::repeat(()), |index, (), context| {
        let rows = Rows {
            view: call.group_of(grad_out.reborrow(), index),
            tokens: call.head(index).q.tokens.unturned(),
        };
        if call.options.loss_scaling {
            Ok(rows.size(context))
        } else {
            call.checked_size("grad_out", &rows, index, context)
        }
    })
}

impl<'a, T: Real> Upstream<'a, T> {
    pub(super) fn new<'s: 'a, 'g: 'a>(
        call: &Call<'_, T>,
        saved: Saved<'s, T>,
        grad_out: ArrayView4<'g, T>,
    ) -> Result<Self, Error> {
        check_like_out(call, "out", saved.out.shape(), call.heads.widths[1])?;
        check_like_out(call, "normalizers", saved.normalizers.shape(), 2)?;
        Ok(Self {
            sizes: checked_sizes(call, grad_out)?,
            out: saved.out.reborrow(),
            normalizers: saved.normalizers.reborrow(),
            grad_out: grad_out.reborrow(),
        })
    }

    pub(super) fn saved_output(
        &self,
        call: &Call<'_, T>,
        index: usize,
        setup: &Setup,
    ) -> Output<'a, T> {
        Output {
            view: call.group_of(self.out, index),
            gain: setup.gains.value,
        }
    }

    /// `gain` multiplies `grad_out`.
    pub(super) fn weights<W: Real, U: Real>(
        &self,
        call: &Call<'_, T>,
        index: usize,
        setup: &Setup,
        output: &Output<'_, U>,
        gain: Factor,
        context: &Context<'_>,
    ) -> Weights<W> {
        let tokens = call.head(index).q.tokens.unturned();
        let plan = &setup.choice.plan;
        let grad_out = Rows {
            view: call.group_of(self.grad_out.reborrow(), index),
            tokens,
        };
        let out = Rows {
            view: output.view.reborrow(),
            tokens,
        };
        let normalizers = Rows {
            view: call.group_of(self.normalizers.reborrow(), index),
            tokens,
        };
        let (group, length, width) = out.view.dim();
        let share = share(length, context);
        let largest_weight = plan.logit_bound.exp();
        let mut rows: Vec<W> = bytemuck::zeroed_vec(length * group * (width + 1));
        let mut shifts: Vec<W> = bytemuck::zeroed_vec(length * group);
        let parts = rows
            .par_chunks_mut(share * group * (width + 1))
            .zip(shifts.par_chunks_mut(share * group))
            .enumerate();
        let columns = parts.map(|(part, (rows, shifts))| {
            let mut grad_out = grad_out.reader();
            let mut out = out.reader();
            let mut normalizers = normalizers.reader();
            let mut column = 0.0;
            let mut targets = rows.chunks_exact_mut(width + 1).zip(shifts);
            for slots in blocks(tokens.part(part, share), group * width) {
                let grad_out = grad_out
                    .read(slots.clone(), &Affine::uniform(gain), context)
                    .chunks_exact(width);
                let out = out
                    .read(slots.clone(), &Affine::uniform(output.gain), context)
                    .chunks_exact(width);
                let normalizers = normalizers
                    .read(slots, &Affine::IDENTITY, context)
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
                            row[width] = W::narrow(-dot(g, out) * inverse);
                            *shift = W::narrow(row_shift);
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
        let column = columns.collect::<Vec<f64>>().iter().sum();
        Weights {
            rows,
            shifts,
            column: gain.recip().times(column),
        }
    }
}

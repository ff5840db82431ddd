//! The forward pass.

use ndarray::{Array4, ArrayView4, ArrayViewMut3, Axis};
use rayon::prelude::*;
use rope_kernels::{Context, Sums, exact_forward};

use super::arithmetic::all_finite;
use super::call::Call;
use super::rows::share;
use super::setup::{Carried, Packed, Setup, in_precision};
use super::{Attention, Inputs};
use crate::factor::Factor;
use crate::limits::zeros_in_parallel;
use crate::{Error, Real, Report};

/// The result of a forward pass, with all that the backward pass needs besides the inputs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Forward<T> {
    /// `[batch, heads, nq, dv]`.
    pub out: Array4<T>,
    /// `[batch, heads, nq, 2]`: the softmax denominators, in a form that only the backward pass reads.
    pub normalizers: Array4<f64>,
    /// The plans, and the bound on `out`.
    pub report: Report,
}

/// Views of a [`Forward`], for frameworks that keep its arrays in tensors of their own.
#[derive(Clone, Copy, Debug)]
pub struct Saved<'a, T> {
    pub(super) out: ArrayView4<'a, T>,
    pub(super) normalizers: ArrayView4<'a, f64>,
}

impl<'a, T> Saved<'a, T> {
    /// Takes [`Forward::out`] and [`Forward::normalizers`].
    pub fn new(out: ArrayView4<'a, T>, normalizers: ArrayView4<'a, f64>) -> Self {
        Self { out, normalizers }
    }
}

impl<'a, T> From<&'a Forward<T>> for Saved<'a, T> {
    fn from(forward: &'a Forward<T>) -> Self {
        Self::new(forward.out.view(), forward.normalizers.view())
    }
}

impl Attention {
    /// Computes attention.
    ///
    /// # Errors
    /// If shapes disagree, an input is not finite, the logit bound is broken, or a forced method is
    /// out of reach. All heads are checked before any is computed.
    pub fn forward<T: Real>(&self, inputs: &Inputs<'_, T>) -> Result<Forward<T>, Error> {
        let call = Call::new(self, inputs, 0)?;
        call.forward(&call.whole_setups()?, Carried::default())
    }
}

impl<T: Real> Call<'_, T> {
    pub(super) fn whole_setups(&self) -> Result<Vec<Setup>, Error> {
        self.each_head(std::iter::repeat(()), |index, (), context| {
            Setup::whole(self, index, context)
        })
    }

    pub(super) fn forward(
        &self,
        setups: &[Setup],
        carried: Carried<'_>,
    ) -> Result<Forward<T>, Error> {
        let (batch, heads, queries, _) = self.inputs.q.dim();
        let mut out = zeros_in_parallel("out", (batch, heads, queries, self.heads.widths[1]))?;
        let mut normalizers = zeros_in_parallel("the normalizers", (batch, heads, queries, 2))?;
        self.each_head(
            self.split(&mut out)
                .into_iter()
                .zip(self.split(&mut normalizers)),
            |index, outputs, context| {
                let (setup, carried) = (&setups[index], carried.head(index, setups.len()));
                in_precision!(
                    setup,
                    forward_head(self, index, setup, carried, outputs, context)
                )
            },
        )?;
        Ok(Forward {
            out,
            normalizers,
            report: self.report(setups),
        })
    }
}

type Outputs<'a, T> = (ArrayViewMut3<'a, T>, ArrayViewMut3<'a, f64>);

fn forward_head<T: Real, W: Real>(
    call: &Call<'_, T>,
    index: usize,
    setup: &Setup,
    carried: Carried<'_>,
    outputs: Outputs<'_, T>,
    context: &Context<'_>,
) -> Result<(), Error> {
    let packed = setup.pack::<T, W>(call, &call.head(index), carried.complete, context);
    let sums = sum_rows(&packed, setup, carried.keys, context)?;
    drop(packed);
    if divide(&sums, setup.gains.value.recip(), outputs, context) {
        Ok(())
    } else {
        Err(Error::Overflow("out"))
    }
}

/// The numerators and denominators, by the plan's method.
pub(super) fn sum_rows<W: Real>(
    packed: &Packed<W>,
    setup: &Setup,
    carried_keys: Option<&[f64]>,
    context: &Context<'_>,
) -> Result<Sums<W>, Error> {
    match &setup.choice.expansion {
        Some(expansion) => expansion.forward(&packed.head()?, carried_keys, context),
        None => exact_forward(&packed.head()?, context),
    }
    .map_err(Error::from_kernel)
}

/// Writes `gain` times each numerator over its denominator, and `[shift, denominator]`. Returns
/// whether all is finite.
pub(super) fn divide<T: Real, W: Real>(
    sums: &Sums<W>,
    gain: Factor,
    (mut out, mut normalizers): Outputs<'_, T>,
    context: &Context<'_>,
) -> bool {
    let (group, length, width) = out.dim();
    let share = share(length, context);
    let [before, after] = gain.halves();
    let parts: Vec<_> = out
        .axis_chunks_iter_mut(Axis(1), share)
        .zip(normalizers.axis_chunks_iter_mut(Axis(1), share))
        .enumerate()
        .collect();
    parts
        .into_par_iter()
        .all(|(part, (mut out, mut normalizers))| {
            out.outer_iter_mut()
                .zip(normalizers.outer_iter_mut())
                .enumerate()
                .all(|(member, (out, normalizers))| {
                    let (out, normalizers) = out
                        .into_slice()
                        .zip(normalizers.into_slice())
                        .expect("outputs are in standard order");
                    context.instructions.vectorize(
                        #[inline(always)]
                        move || {
                            for (token, (out, normalizer)) in out
                                .chunks_exact_mut(width)
                                .zip(normalizers.as_chunks_mut().0)
                                .enumerate()
                            {
                                let row = (part * share + token) * group + member;
                                let totals = &sums.totals[row * (width + 1)..][..=width];
                                let denominator = totals[width].widen();
                                *normalizer = [sums.shifts[row].widen(), denominator];
                                let inverse = if denominator == 0.0 {
                                    0.0
                                } else {
                                    before / denominator
                                };
                                for (out, total) in out.iter_mut().zip(totals) {
                                    *out = T::narrow(total.widen() * inverse * after);
                                }
                            }
                            all_finite(out)
                        },
                    )
                })
        })
}

//! The backward pass. With `γ_ij = s_ij (<g_i, v_j> − <g_i, out_i>)`:
//!
//! ```text
//! grad_q = scale · Rᵀ(γ k_rot)      grad_k = scale · Rᵀ(γᵀ q_rot)      grad_v = sᵀ g
//! ```

use ndarray::{Array4, ArrayView4, ArrayViewMut3};
use rope_kernels::{Context, exact_backward};

use super::call::Call;
use super::forward::{divide, sum_rows};
use super::setup::{Carried, Packed, Setup, in_precision};
use super::upstream::{Output, Upstream, Weights, checked_sizes};
use super::{Attention, Inputs, Saved};
use crate::certificate::{GradientSizes, excess_rounding};
use crate::factor::Factor;
use crate::limits::{zeros, zeros_in_parallel};
use crate::{Error, Precision, Real, Report};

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
        let upstream = Upstream::new(&call, forward.into(), grad_out)?;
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
        };
        let gradients =
            Call::new(&second, inputs, 0)?.backward(&setups, &upstream, Carried::default())?;
        Ok((forward.out, gradients))
    }
}

const FORWARD_SHARE: f64 = 0.25;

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
            let mut outputs = [q, k, v];
            let result = in_precision!(
                setup,
                backward_head(self, index, setup, upstream, carried, &mut outputs, context)
            );
            match result {
                Err(Error::Overflow(_)) if self.options.loss_scaling => {
                    outputs.iter_mut().for_each(|output| output.fill(T::nan()));
                    Ok([f64::INFINITY; 3])
                }
                result => result,
            }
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
    outputs: &mut [ArrayViewMut3<'_, T>; 3],
    context: &Context<'_>,
) -> Result<[f64; 3], Error> {
    let own_size = upstream.sizes[index];
    let carried_column = carried.columns.map_or(0.0, |columns| columns[0]);
    if !(own_size.norm.is_finite() && carried_column.is_finite()) {
        return Err(Error::Overflow("grad_out"));
    }
    let gain = Factor::normalizer(own_size.entry.max(carried_column));
    let carried_queries = carried.queries.map(|state| {
        let mut state = state.to_vec();
        gain.apply(&mut state);
        state
    });

    let head = call.head(index);
    let packed = setup.pack::<T, W>(call, &head, carried.complete, context);
    let plan = &setup.choice.plan;
    let mut out_error = excess_rounding(
        Precision::of::<T>(),
        setup.norms.value_entry,
        call.heads.widths[1],
        plan.relative_error,
    );
    // A shard has sent its queries to others already, with the saved output in them.
    let Weights {
        rows,
        shifts,
        column,
    } = if out_error > 0.0 && carried.queries.is_none() {
        out_error = 0.0;
        let (group, length, _) = head.q.view.dim();
        let mut out = zeros::<f64, _>("out", (group, length, call.heads.widths[1]))?;
        recompute_output(&packed, setup, out.view_mut(), context)?;
        let output = Output {
            view: out.view(),
            gain: Factor::ONE,
        };
        upstream.weights(call, index, setup, &output, gain, context)
    } else {
        let output = upstream.saved_output(call, index, setup);
        upstream.weights(call, index, setup, &output, gain, context)
    };
    let sums = match &setup.choice.expansion {
        Some(expansion) => expansion.backward(
            &packed.head()?,
            &rows,
            carried.keys,
            carried_queries.as_deref(),
            context,
        ),
        None => exact_backward(&packed.head()?, &rows, &shifts, context),
    };
    let sums = sums.map_err(Error::from_kernel)?;
    drop((packed, rows, shifts));
    let [for_queries, for_keys, for_values] = setup.gradient_scales(gain);
    let results = [
        (head.q, sums.queries, for_queries),
        (head.k, sums.keys, for_keys),
        (head.v, sums.values, for_values),
    ];
    for (((rows, sums, scales), out), name) in results.into_iter().zip(outputs).zip(NAMES) {
        if !rows.tokens.unpack(&sums, &scales, out.view_mut(), context) {
            return Err(Error::Overflow(name));
        }
    }
    let sizes = GradientSizes {
        scale: call.scale.abs(),
        rotation: call.rotation_gain(),
        // Beside far larger rows of other shards, this shard's own may have vanished.
        upstream: (own_size.norm).max(carried_column * plan.precision.unit_roundoff()),
        column: carried_column + if carried.complete { 0.0 } else { column },
        out_error,
    };
    Ok(setup.norms.gradient_bounds(plan.relative_error, &sizes))
}

/// The forward pass again, into `f64` and at the size of the kernels' values.
fn recompute_output<W: Real>(
    packed: &Packed<W>,
    setup: &Setup,
    out: ArrayViewMut3<'_, f64>,
    context: &Context<'_>,
) -> Result<(), Error> {
    let uncounted = |_: f64| (context.monitor)(0.0);
    let mut context = *context;
    context.monitor = &uncounted;
    let mut normalizers = zeros("the normalizers", (out.dim().0, out.dim().1, 2))?;
    let sums = sum_rows(packed, setup, None, &context)?;
    divide(&sums, Factor::ONE, (out, normalizers.view_mut()), &context);
    Ok(())
}

//! Summing a head's tokens into a state. Streams and shards both build on this.

use std::ops::Range;

use rope_kernels::job::{LogWeight, LogWeights, Side};
use rope_kernels::{Context, Weighting};

use crate::bounds::column_sums::Estimator;
use crate::bounds::gradients::LEAST_COLUMN;
use crate::bounds::{Observed, Setting};
use crate::pack::arithmetic::{Affine, all_finite};
use crate::plan::gains::{BackwardGains, Gains};
use crate::plan::{HeadPlan, in_precision};
use crate::problem::HeadView;
use crate::problem::cotangents::Cotangents;
use crate::problem::upstream::Upstream;

use crate::certificate::{Columns, Upper, UpstreamSize};
use crate::{Error, Real};

/// Adds the keys among `tokens` to `state`. With gates, its `reference` is at least their top.
pub(crate) fn absorb_keys<T: Real>(
    head: &HeadView<'_, T>,
    plan: &HeadPlan,
    tokens: &Range<usize>,
    state: &mut [f64],
    reference: LogWeight,
    context: &Context<'_>,
) -> Result<(), Error> {
    in_precision!(
        plan.choice.plan.precision,
        absorb_keys_in(head, plan, tokens, state, reference, context)
    )?;
    (all_finite(state).then_some(())).ok_or(Error::Overflow("the state"))
}

/// Adds the queries among `tokens` to states of zeros: that of the plan, and that of
/// its majorant. Returns what they hand to any one key,
/// or to all earlier ones if they `decay`. That is infinite if their gradients or the state are not finite.
#[inline(never)]
pub(crate) fn absorb_queries<T: Real>(
    head: &HeadView<'_, T>,
    plan: &HeadPlan,
    upstream: &Upstream<'_, T>,
    tokens: &Range<usize>,
    decay: bool,
    [state, masses]: [&mut [f64]; 2],
    context: &Context<'_>,
) -> Result<Columns, Error> {
    let upstream = upstream.of(head);
    if !upstream.is_finite() {
        return Ok(Columns::INFINITE);
    }
    if upstream.out_size.norm == 0.0 && upstream.lse_size == 0.0 {
        return Ok(Columns::default());
    }
    let rows = head.q.order.rows_of(tokens);
    let setting = Setting::of(head);
    let certificate = plan.for_backward(
        &setting,
        Observed::default(),
        true,
        plan.storing_error(&setting, None),
    );
    let columns = match head.gates.filter(|_| decay) {
        Some(gates) => {
            let near = tokens.start
                ..gates
                    .reaching_out(plan.margin())
                    .clamp(tokens.start, tokens.end);
            let near = upstream.sum(plan, &certificate, f64::MAX, head.q.order.rows_of(&near));
            let far = (plan.beyond_margin() * rows.len() as f64).max(Upper::ONE);
            let capped = near.columns.capped.plus(upstream.largest_row().times(far));
            Columns {
                capped,
                flat: capped.times(certificate.errors.flatness),
            }
        }
        None => {
            upstream
                .weights(plan, &certificate, rows.clone(), context)
                .columns
        }
    };
    let sizes = UpstreamSize {
        out: upstream.out_size.entry,
        lse: upstream.lse_size,
    };
    let gains = BackwardGains::keeping_values(sizes, plan.scaling.gains.value);
    let gain = gains.upstream;
    let cotangents = Cotangents {
        upstream: &upstream,
        out: &upstream.out.mapped(Affine::uniform(gains.value)),
        gain,
        value_gain: gains.value,
    };
    in_precision!(
        plan.choice.plan.precision,
        absorb_queries_in(plan, &cotangents, rows.clone(), state, context)
    )?;
    if let Some(estimator) = Estimator::new(plan, &cotangents, certificate)? {
        context.stage(0.0, |context| {
            estimator.absorb(rows, columns.capped, masses, context)
        })?;
    }
    gain.recip().apply(state);
    if !all_finite(state) {
        return Ok(Columns::INFINITE);
    }
    let mut least = UpstreamSize {
        out: LEAST_COLUMN,
        lse: 0.0,
    };
    if upstream.lse_size > 0.0 {
        let value_gain = plan.scaling.gains.value;
        least.lse = value_gain.recip().times(LEAST_COLUMN);
        least = least.max(UpstreamSize::roundoff(
            plan.choice.plan.precision,
            gain,
            value_gain,
        ));
    }
    Ok(columns.max(Columns {
        capped: least,
        flat: least,
    }))
}
fn absorb_keys_in<T: Real, W: Real>(
    head: &HeadView<'_, T>,
    plan: &HeadPlan,
    tokens: &Range<usize>,
    state: &mut [f64],
    reference: LogWeight,
    context: &Context<'_>,
) -> Result<(), Error> {
    let weighting = head.gates.map(|gates| Weighting {
        log_weights: LogWeights::new(&gates.keys, 1),
        reference,
    });
    let side = Side::<W> {
        points: &plan.scaling.keys(head.k),
        payload: &plan.scaling.values(head.v),
    };
    let rows = head.k.order.rows_of(tokens);
    (plan
        .expansion()?
        .absorb(side, weighting, rows, state, context))
    .map_err(Error::from_kernel)
}

fn absorb_queries_in<T: Real, W: Real>(
    plan: &HeadPlan,
    cotangents: &Cotangents<'_, T>,
    rows: Range<usize>,
    state: &mut [f64],
    context: &Context<'_>,
) -> Result<(), Error> {
    let head = cotangents.upstream.head;
    let weighting = head.log_weights().map(|all| Weighting {
        log_weights: all.queries,
        reference: all.queries.top(&rows),
    });
    let side = Side::<W> {
        points: &plan.scaling.queries(head.q),
        payload: cotangents,
    };
    (plan
        .expansion()?
        .absorb(side, weighting, rows, state, context))
    .map_err(Error::from_kernel)
}

/// Brings a state of keys from the gains `before` to those of `plan`. The keys' gain grows only
/// while all keys are zero.
pub(crate) fn regain(state: &mut [f64], before: Gains, plan: &HeadPlan) -> Result<(), Error> {
    let expansion = plan.expansion()?;
    let for_keys = (plan.scaling.gains.key / before.key).times(1.0);
    if for_keys < 1.0 {
        (expansion.rescale_keys(state, for_keys)).map_err(Error::from_kernel)?;
    }
    let for_values = (plan.scaling.gains.value / before.value).halves();
    (for_values.into_iter().filter(|&half| half != 1.0))
        .try_for_each(|half| expansion.rescale_values(state, half))
        .map_err(Error::from_kernel)
}

//! The bounds on one head's gradients.

use rope_kernels::Context;

use super::columns::Estimator;
use super::cotangents::Cotangents;
use super::head::{HeadPlan, Part};
use crate::certificate::{Certificate, UpstreamSize};
use crate::factor::Factor;
use crate::{Error, Real};

/// States of queries are sent without a gain, as shards have none in common. Below this size they
/// lose digits, which the bounds cover by taking it as the least size.
pub(super) const LEAST_COLUMN: f64 = 1e-270;
/// More than the share of a row's largest weight below which the estimate drops weights.
const DROPPED: f64 = 1.4e-17;

/// What a backward pass knows when it has run.
pub(super) struct Evidence<'a, T> {
    pub plan: &'a HeadPlan,
    pub parts: &'a [Part<'a>],
    pub cotangents: &'a Cotangents<'a, T>,
    pub certificate: Certificate,
    /// The largest of the carried queries, if other machines have a part in this head.
    pub carried: Option<UpstreamSize>,
    /// Under a decay, the most rows that reach any key.
    pub overlap: Option<f64>,
    /// `Σ_i s_i ‖g_i‖` and `Σ_i s_i |h_i|` for the computed probabilities of a sink.
    pub sink_columns: UpstreamSize,
    /// The norm of the rotation.
    pub rotation: f64,
}

impl<T: Real> Evidence<'_, T> {
    /// For queries, keys, values, a key's bias, a gate, a sink and a mask.
    pub(super) fn bounds(&self, context: &Context<'_>) -> Result<[f64; 7], Error> {
        let Self {
            plan, certificate, ..
        } = self;
        let least = self.least_size();
        let rows = self.cotangents.upstream.largest_row().max(least);
        let scale = plan.frame.scale.abs();
        let on_keys = [scale, self.rotation, plan.norms.query];
        let plain = [1.0; 3];

        let crude = self.crude_columns(context).max(least);
        let mut for_keys = [on_keys, plain].map(|factors| certificate.of_columns(crude, factors));
        let mut for_values = certificate.of_values(crude.out);
        if let Some(estimator) = Estimator::new(plan, self.cotangents, *certificate)? {
            let estimate = estimator.estimate(self.parts, context)?;
            let Cotangents {
                gain, value_gain, ..
            } = *self.cotangents;
            let unseen = self.unseen_by_estimate().plus(least);
            for (bound, factors) in for_keys.iter_mut().zip([on_keys, plain]) {
                let back = factors
                    .map(Factor::new)
                    .into_iter()
                    .fold((gain * value_gain).recip(), |a, b| a * b);
                *bound =
                    bound.min(back.times(estimate.error) + certificate.of_columns(unseen, factors));
            }
            let column = gain.recip().times(estimate.column) + unseen.out;
            for_values = for_values.min(certificate.of_values(column));
        }

        let crossing = rows
            .times(self.overlap.unwrap_or(0.0))
            .plus(self.carried.unwrap_or_default());
        let [for_keys, for_bias] = for_keys;
        Ok([
            certificate.of_rows(rows, [scale, self.rotation, plan.norms.key]),
            for_keys,
            for_values,
            for_bias,
            certificate.of_rows(crossing, plain),
            certificate.of_columns(self.sink_columns.times(1.0 + plan.delta()), plain),
            for_bias,
        ])
    }

    /// With every logit taken to be `R`, and every probability at most 1.
    fn crude_columns(&self, context: &Context<'_>) -> UpstreamSize {
        let upstream = self.cotangents.upstream;
        let head = upstream.head;
        let within_memory = (self.overlap).map_or(UpstreamSize::INFINITE, |overlap| {
            upstream.largest_row().times(overlap)
        });
        let of_part = |part: &Part<'_>| {
            if part.complete {
                return part.columns;
            }
            let rows = head.q.order.rows_of(&part.tokens);
            let own = upstream.columns(self.plan, head.spans(), rows, context);
            own.min(within_memory).plus(part.columns)
        };
        (self.parts.iter().map(of_part)).fold(UpstreamSize::default(), UpstreamSize::max)
    }

    /// Under the gains that shards share, the far smaller of two things may have vanished.
    fn least_size(&self) -> UpstreamSize {
        let Some(carried) = self.carried else {
            return UpstreamSize::default();
        };
        let Cotangents {
            upstream,
            gain,
            value_gain,
            ..
        } = *self.cotangents;
        let precision = self.plan.choice.plan.precision;
        let out = (carried.out * precision.unit_roundoff()).max(carried.out.min(LEAST_COLUMN));
        let least = UpstreamSize { out, lse: 0.0 };
        if upstream.lse_size.max(carried.lse) == 0.0 {
            return least;
        }
        least.max(UpstreamSize::roundoff(precision, gain, value_gain))
    }

    /// What is too small for `f32`, in all rows together.
    fn unseen_by_estimate(&self) -> UpstreamSize {
        let upstream = self.cotangents.upstream;
        let all = upstream
            .largest_row()
            .times(upstream.head.q.order.rows().len() as f64);
        let share = DROPPED * (2.0 * self.plan.choice.plan.logit_bound).exp();
        all.plus(self.carried.unwrap_or_default()).times(share)
    }
}

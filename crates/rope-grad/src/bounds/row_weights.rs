//! The sizes of the upstream gradients, weighed by what their rows' denominators tell of the probabilities.

use std::f64::consts::SQRT_2;
use std::ops::Range;

use rope_kernels::{Context, with_width};

use crate::certificate::{Certificate, Columns, Upper, UpstreamSize, gamma, probability_cap};
use crate::factor::Factor;
use crate::pack::arithmetic::{Affine, dot, inverse_or_zero};
use crate::pack::norms::reduce_shares;
use crate::pack::rows::blocks;
use crate::plan::HeadPlan;
use crate::problem::HeadView;
use crate::problem::upstream::UpstreamRows;
use crate::{Precision, Real};

/// Those of some rows.
#[derive(Clone, Copy, Default)]
pub(crate) struct RowWeights {
    pub columns: Columns,
    /// The largest size times `Z_i = Σ_j e^log_weight / α̃_i`, by which the rounding of a state enters a row.
    pub thin: UpstreamSize,
}

impl RowWeights {
    /// Those of two runs of rows that see the same keys.
    fn plus(self, other: Self) -> Self {
        Self {
            columns: self.columns.plus(other.columns),
            thin: self.thin.max(other.thin),
        }
    }

    /// Those of two runs of rows that have no key in common.
    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            columns: self.columns.max(other.columns),
            thin: self.thin.max(other.thin),
        }
    }
}

/// For one row after another, at least the number of keys that it sees, in this call and outside.
#[inline(always)]
pub(crate) fn key_counts<T: Real>(
    head: &HeadView<'_, T>,
    plan: &HeadPlan,
    rows: Range<usize>,
) -> impl Iterator<Item = f64> {
    let outside = match head.options.causal {
        true => head.k.order.first_position as f64,
        false => plan.norms.extent.tokens - head.key_tokens() as f64,
    };
    let places = head.places();
    let first = rows.start / places.group;
    let spans = head.table[first..]
        .iter()
        .flat_map(move |span| std::iter::repeat_n(span, places.group));
    (spans.skip(rows.start % places.group).take(rows.len()))
        .map(move |span| (span.end - span.start) as f64 + outside)
}

impl<T: Real> UpstreamRows<'_, T> {
    /// Those of the queries `rows`. Each key has one segment, so the columns are those of one.
    pub(crate) fn weights(
        &self,
        plan: &HeadPlan,
        certificate: &Certificate,
        mut rows: Range<usize>,
        context: &Context<'_>,
    ) -> RowWeights {
        let spans = self.head.spans();
        let largest_weight = match plan.choice.expansion {
            Some(_) => Upper::new(plan.choice.plan.logit_bound).exp().get(),
            // A row's shift is the whole number nearest to its largest logit, in base 2.
            None => Upper::new(SQRT_2)
                .grown(certificate.eta.then(certificate.rho.odds()))
                .get(),
        };
        let mut largest = RowWeights::default();
        while !rows.is_empty() {
            let start = spans.at(rows.start).start;
            let end = spans.first_not(&rows, |span| span.start == start);
            let of_share = |rows| self.sum(plan, certificate, largest_weight, rows);
            let sums = reduce_shares(rows.start..end, context, of_share, RowWeights::plus);
            largest = largest.max(sums.unwrap_or_default());
            rows.start = end;
        }
        largest
    }

    /// Those of `rows`, if no weight is above `largest_weight`.
    pub(crate) fn sum(
        &self,
        plan: &HeadPlan,
        certificate: &Certificate,
        largest_weight: f64,
        rows: Range<usize>,
    ) -> RowWeights {
        let width = self.grad_out.width();
        let summing = gamma((rows.len() + width + 8) as f64, Precision::F64);
        let flatness = certificate.errors.flatness.get();
        let gain = Affine::uniform(Factor::normalizer(self.out_size.entry));
        let mut grad_out = self.grad_out.reader();
        let mut scalars = self.reader(Factor::ONE);
        let mut counts = key_counts(self.head, plan, rows.clone());
        let [mut capped, mut flat, mut thin] = [[0.0; 2]; 3];
        for block in blocks(rows, width) {
            let grad_out = grad_out.read(block.clone(), &gain);
            let scalars = scalars.read(block);
            let numbers = scalars.normalizers.iter().zip(scalars.grad_lse);
            self.out.order.instructions.vectorize(
                #[inline(always)]
                || {
                    with_width!(width, |width| {
                        let grad_out = grad_out.chunks_exact(width);
                        for ((g, (&[_, denominator], h)), count) in
                            grad_out.zip(numbers).zip(&mut counts)
                        {
                            let inverse = inverse_or_zero(denominator);
                            let cap = probability_cap(largest_weight, inverse);
                            let thinness = if count * inverse < flatness {
                                count * inverse
                            } else {
                                flatness
                            };
                            let sizes = [dot(g, g).sqrt(), h.abs()];

                            for (part, size) in sizes.into_iter().enumerate() {
                                capped[part] += cap * size;
                                flat[part] += inverse * size;
                                let own = thinness * size;
                                thin[part] = if own > thin[part] { own } else { thin[part] };
                            }
                        }
                    });
                },
            );
        }
        let [capped, flat, thin] = [capped, flat, thin].map(|[out, lse]| {
            let out = Upper::new(out).scaled(gain.gain.recip()).get();
            UpstreamSize { out, lse }.times(certificate.inflation().grown(summing))
        });
        RowWeights {
            columns: Columns { capped, flat },
            thin,
        }
    }
}

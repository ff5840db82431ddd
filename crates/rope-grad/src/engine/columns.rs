//! Upper estimates of the sums down a column of the probabilities, on which the bounds of keys rest:
//!
//! ```text
//! A_j = Σ_i s_ij ‖g_i‖          B_j = Σ_i s_ij m_i
//! ```
//!
//! Both are attention with the roles exchanged: each key sees the queries that saw it, and those carry
//! their *masses* `[‖g_i‖, m_i]` over their denominators. Read backwards, a causal pattern is causal
//! again. So the forward kernel computes them, in `f32` and under a majorant of low degree.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use rope_kernels::job::{
    Job, JobLevels, Level, Levels, Scores, Side, Source, Span, Spans, entries,
};
use rope_kernels::{Carried, Context, Expansion, Weighting, with_width};

use super::arithmetic::{Affine, dot, inverse_or_zero, squared_distance};
use super::call::HeadRows;
use super::cotangents::Cotangents;
use super::frame::Frame;
use super::head::{HeadPlan, Part};
use super::rows::{block_rows, blocks};
use super::spread::Spread;
use crate::certificate::{Certificate, UpstreamSize};
use crate::factor::Factor;
use crate::memory::with_room;
use crate::{Error, Real};

/// For the rounding of sums of positive terms.
const SLACK: f64 = 1.001;
/// States of masses travel without a gain. Past this size they stay at home, and are not used.
const LARGEST_TO_TRAVEL: f64 = 1e100;

/// Masses of larger values, at their size in the kernels, could overflow `f32`.
const LARGEST_VALUE: f64 = 1e15;

/// `rows` of a matrix with all entries in reverse. Dot products do not notice that of the channels.
struct Reversed<'a> {
    source: &'a dyn Source<f32>,
    rows: Range<usize>,
}

impl Reversed<'_> {
    fn original(&self, rows: &Range<usize>) -> Range<usize> {
        self.rows.end - rows.end..self.rows.end - rows.start
    }
}

impl Source<f32> for Reversed<'_> {
    fn width(&self) -> usize {
        self.source.width()
    }

    fn fill(&self, rows: Range<usize>, panel: &mut [f32]) {
        self.source.fill(self.original(&rows), panel);
        panel.reverse();
    }
}

fn reversed_levels(
    levels: &[Level],
    group: usize,
    rows: &Range<usize>,
) -> Result<Vec<Level>, Error> {
    let mut table = with_room("the error bounds", rows.len())?;
    table.extend(rows.clone().rev().map(|row| levels[row / group]));
    Ok(table)
}

/// For each of `keys` from the last, the `rows` that see it, counted from the last too.
fn transposed(
    spans: Spans<'_>,
    rows: &Range<usize>,
    keys: &Range<usize>,
) -> Result<Vec<Span>, Error> {
    let mut table = with_room("the error bounds", keys.len())?;
    let mut backwards = [(); 2].map(|()| rows.clone().rev().map(|row| spans.at(row)).peekable());
    let mut seen = Span::default();
    for key in keys.clone().rev() {
        while backwards[0].next_if(|span| span.start > key).is_some() {
            seen.start += 1;
        }
        while backwards[1].next_if(|span| span.end > key).is_some() {
            seen.end += 1;
        }
        table.push(seen);
    }
    Ok(table)
}

/// The largest `A_j` under the gain of `g`, and the largest bound on `Σ_i Δγ_ij` under that of `γ`.
#[derive(Clone, Copy, Default)]
pub(super) struct Estimate {
    pub column: f64,
    pub error: f64,
}

/// What one head's pass needs for an [`Estimate`]. Values are at their size in the kernels.
pub(super) struct Estimator<'a, T> {
    cotangents: &'a Cotangents<'a, T>,
    majorant: Expansion,
    frame: Frame,
    certificate: Certificate,
    delta: f64,
    centre: Vec<f64>,
    radius: f64,
    /// `ν`.
    value_norm: f64,
}

/// The masses. The second is divided by `δ`, to be of the size of the first.
impl<T: Real> Source<f32> for Estimator<'_, T> {
    fn width(&self) -> usize {
        2
    }

    fn fill(&self, rows: Range<usize>, panel: &mut [f32]) {
        let Cotangents {
            upstream,
            gain,
            value_gain,
            ..
        } = *self.cotangents;
        let Certificate { eta, rho, .. } = self.certificate;
        let offset = dot(&self.centre, &self.centre).sqrt();
        let [on_deviation, on_distance, constant] = [
            eta,
            2.0 * (eta + rho),
            rho * (4.0 * offset + self.value_norm),
        ]
        .map(|factor| factor / self.delta);
        // The output that is read was rounded.
        let blur = 2.0 * rho * self.value_norm;
        let width = self.centre.len();
        let mut grad_out = upstream.grad_out.reader();
        let mut scalars = upstream.reader(gain * value_gain);
        let mut out = vec![0.0; block_rows(width).min(rows.len()) * width];
        for block in blocks(rows.clone(), width) {
            let masses = panel[entries(&block, rows.start, 2)].as_chunks_mut().0;
            let out = &mut out[..block.len() * width];
            self.cotangents.out.fill(block.clone(), out);
            let grad_out = grad_out.read(block.clone(), &Affine::uniform(gain));
            let scalars = scalars.read(block);
            upstream.out.order.instructions.vectorize(
                #[inline(always)]
                || {
                    with_width!(width, |width| {
                        let centre = &self.centre[..width];
                        let vectors = grad_out.chunks_exact(width).zip(out.chunks_exact(width));
                        let numbers = scalars.normalizers.iter().zip(scalars.grad_lse);
                        for (masses, ((g, out), (&[_, denominator], h))) in
                            masses.iter_mut().zip(vectors.zip(numbers))
                        {
                            let size = dot(g, g).sqrt();
                            let apart = squared_distance(out, centre).sqrt();
                            let near = (apart - blur).max(0.0);
                            let deviation = (self.radius.powi(2) - near.powi(2)).max(0.0).sqrt();
                            let reach =
                                on_distance * (apart + blur) + on_deviation * deviation + constant;
                            let mass = size * reach + on_distance * h.abs();
                            let inverse = inverse_or_zero(denominator);
                            *masses = [(size * inverse) as f32, (mass * inverse) as f32];
                        }
                    })
                },
            );
        }
    }
}

impl<'a, T: Real> Estimator<'a, T> {
    /// None if the plan has no majorant, or the values are out of its range.
    pub(super) fn new(
        plan: &HeadPlan,
        cotangents: &'a Cotangents<'a, T>,
        certificate: Certificate,
    ) -> Result<Option<Self>, Error> {
        let width = cotangents.upstream.head.q.width();
        let majorant = plan
            .choice
            .majorant(width)?
            .filter(|_| plan.spread != Spread::EMPTY)
            .filter(|_| cotangents.value_gain.times(certificate.value_norm) < LARGEST_VALUE);
        Ok(majorant.map(|majorant| {
            let (centre, radius) = plan.spread.ball(cotangents.value_gain);
            Self {
                cotangents,
                majorant,
                frame: Frame {
                    radii: None,
                    ..plan.frame.clone()
                },
                certificate,
                delta: plan.delta(),
                centre,
                radius,
                value_norm: cotangents.value_gain.times(certificate.value_norm),
            }
        }))
    }

    fn head(&self) -> &'a HeadRows<'a, T> {
        self.cotangents.upstream.head
    }

    fn can_travel(&self, columns: UpstreamSize) -> bool {
        columns
            .out
            .max(self.cotangents.value_gain.times(columns.lse))
            < LARGEST_TO_TRAVEL
    }

    fn rescale(&self, state: &mut [f64], gain: Factor) -> Result<(), Error> {
        (gain.halves().into_iter())
            .try_for_each(|half| self.majorant.rescale_values(state, half))
            .map_err(Error::from_kernel)
    }

    fn query_levels(&self, rows: &Range<usize>) -> Result<Option<Vec<Level>>, Error> {
        let head = self.head();
        (head
            .gates
            .map(|gates| reversed_levels(&gates.queries, head.q.order.group, rows)))
        .transpose()
    }

    /// Adds `rows`, which hand at most `columns` to any key, to a state of zeros for other shards.
    pub(super) fn absorb(
        &self,
        rows: Range<usize>,
        columns: UpstreamSize,
        state: &mut [f64],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        if !self.can_travel(columns) {
            return Ok(());
        }
        let queries = self.frame.queries(self.head().q);
        let [points, payload] = [&queries as &dyn Source<f32>, self].map(|source| Reversed {
            source,
            rows: rows.clone(),
        });
        let all = 0..rows.len();
        let levels = self.query_levels(&rows)?;
        let weighting = levels.as_deref().map(|table| {
            let levels = Levels::new(table, 1);
            Weighting {
                levels,
                reference: levels.top(&all),
            }
        });
        let side = Side {
            points: &points,
            payload: &payload,
        };
        (self.majorant.absorb(side, weighting, all, state, context)).map_err(Error::from_kernel)?;
        self.rescale(state, self.cotangents.gain.recip())
    }

    /// The largest over all keys. It is infinite where it cannot be had.
    pub(super) fn estimate(
        &self,
        parts: &[Part<'_>],
        context: &Context<'_>,
    ) -> Result<Estimate, Error> {
        let largest = Mutex::new(Estimate::default());
        let raise = |found: Estimate| {
            let mut largest = largest.lock().unwrap_or_else(PoisonError::into_inner);
            largest.column = largest.column.max(found.column);
            largest.error = largest.error.max(found.error);
        };
        for part in parts {
            if self.can_travel(part.columns) {
                context.stage(0.0, |context| self.sweep(part, &raise, context))?;
            } else {
                raise(Estimate::UNKNOWN);
            }
        }
        let Estimate { column, error } =
            largest.into_inner().unwrap_or_else(PoisonError::into_inner);
        // A probability is at most its weight, times 1 + δ, over the computed denominator.
        let slack = SLACK * (1.0 + self.delta);
        Ok(Estimate {
            column: slack * column,
            error: slack * error,
        })
    }

    fn sweep(
        &self,
        part: &Part<'_>,
        raise: &(dyn Fn(Estimate) + Sync),
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let head = self.head();
        let rows = head.q.order.rows_of(&part.tokens);
        let keys = head.k.order.rows_of(&part.tokens);
        let table = transposed(part.spans(head.spans(), &keys), &rows, &keys)?;
        let of_keys = (head
            .gates
            .map(|gates| reversed_levels(&gates.keys, 1, &keys)))
        .transpose()?;
        let of_queries = self.query_levels(&rows)?;
        let mut state = with_room("the state", part.masses.len())?;
        state.extend_from_slice(part.masses);
        if !state.is_empty() {
            self.rescale(&mut state, self.cotangents.gain)?;
        }
        let carried = Carried {
            keys: (!state.is_empty()).then_some(&state),
            key_reference: part.carried.query_reference,
            ..Carried::default()
        };
        let [packed_queries, packed_keys] = [self.frame.queries(head.q), self.frame.keys(head.k)];
        let readers = Reversed {
            source: &packed_keys,
            rows: keys.clone(),
        };
        let [points, payload] =
            [&packed_queries as &dyn Source<f32>, self].map(|source| Reversed {
                source,
                rows: rows.clone(),
            });
        let job = Job {
            queries: &readers,
            keys: Side {
                points: &points,
                payload: &payload,
            },
            spans: Spans::new(&table, 1),
            levels: (of_keys.as_deref().zip(of_queries.as_deref())).map(|(readers, keys)| {
                JobLevels {
                    queries: Levels::new(readers, 1),
                    keys,
                }
            }),
            scores: Scores::default(),
            query_rows: 0..keys.len(),
            key_rows: 0..rows.len(),
        };
        let sink = |own: Range<usize>, totals: &[f32], _: &[f32]| {
            raise(self.of_keys(readers.original(&own), totals))
        };
        (job.polynomial_forward(&self.majorant, carried, &sink, context))
            .map_err(Error::from_kernel)
    }

    /// `totals` are those of `keys` from the last: `[B_j / δ, A_j]`, and a sum that is not needed.
    fn of_keys(&self, keys: Range<usize>, totals: &[f32]) -> Estimate {
        let head = self.head();
        let mut reader = head.v.reader();
        let values = reader.read(keys, &Affine::uniform(self.cotangents.value_gain));
        let sums = totals.as_chunks().0.iter().rev();
        head.v.order.instructions.vectorize(
            #[inline(always)]
            || {
                with_width!(self.centre.len(), |width| {
                    let mut largest = Estimate::default();
                    for (value, &[mass, column, _]) in values.chunks_exact(width).zip(sums) {
                        let column = f64::from(column);
                        let apart = squared_distance(value, &self.centre[..width]).sqrt();
                        let error =
                            2.0 * (self.certificate.eta + self.certificate.rho) * apart * column
                                + self.delta * f64::from(mass);
                        if !error.is_finite() {
                            return Estimate::UNKNOWN;
                        }
                        largest.column = largest.column.max(column);
                        largest.error = largest.error.max(error);
                    }
                    largest
                })
            },
        )
    }
}

impl Estimate {
    pub(super) const UNKNOWN: Self = Self {
        column: f64::INFINITY,
        error: f64::INFINITY,
    };
}

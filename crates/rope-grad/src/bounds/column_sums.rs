//! Upper estimates of the sums down a column of the probabilities, on which the bounds of keys rest:
//!
//! ```text
//! A_j = Σ_i s_ij ‖g_i‖       A′_j = Σ_i s_ij ‖g_i‖ θ_i       B_j = Σ_i s_ij m_i
//! ```
//!
//! Here `θ_i` is the largest entry that query `i` can have at any turn, over the largest norm.
//!
//! All are attention with the roles exchanged: each key sees the queries that saw it, and those carry
//! their *masses* over their denominators. Read backwards, a causal pattern is causal
//! again. So the forward kernel computes them, in `f32` and under a majorant of low degree.

use std::f64::consts::FRAC_1_SQRT_2;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use rope_kernels::job::{
    Job, JobLogWeights, LogWeight, LogWeights, RowReader, Scores, Side, Spans, entries,
};
use rope_kernels::{Carried, Context, Expansion, List, Weighting, with_width};

use super::Setting;
use super::reversed::{Reversed, reversed_log_weights, transposed};
use super::row_weights::key_counts;
use crate::certificate::{Certificate, Circumstances, ExactKernel, Slopes, Upper, UpstreamSize};
use crate::factor::Factor;
use crate::memory::with_room;
use crate::pack::arithmetic::{Affine, dot, inverse_or_zero, squared_distance};
use crate::pack::rows::{BlockReader, Rows, block_rows, blocks};
use crate::pack::selection::Cleared;
use crate::plan::MASSES;
use crate::plan::outliers::Part;
use crate::plan::scaling::HeadScaling;
use crate::plan::value_range::ValueRange;
use crate::plan::{HeadPlan, Task};
use crate::problem::HeadView;
use crate::problem::cotangents::Cotangents;
use crate::{Error, Precision, Real, Rope};

/// States of masses travel without a gain. Past this size they stay at home, and are not used.
const LARGEST_TO_TRAVEL: f64 = 1e100;

/// Masses of larger values, at their size in the kernels, could overflow `f32`.
const LARGEST_VALUE: f64 = 1e15;

/// The largest `A_j` under the gain of `g`, and the largest bounds on `Σ_i Δγ_ij` and on `Σ_i Δγ_ij θ_i`
/// under that of `γ`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Estimate {
    pub column: Upper,
    pub of_bias: Upper,
    pub of_key: Upper,
}

/// What one head's pass needs for an [`Estimate`]. Values are at their size in the kernels.
pub(crate) struct Estimator<'a, T> {
    plan: &'a HeadPlan,
    cotangents: &'a Cotangents<'a, T>,
    majorant: Expansion,
    scaling: HeadScaling,
    certificate: Certificate,
    delta: f64,
    centre: Vec<f64>,
    radius: f64,
    /// `ν`.
    value_norm: f64,
}

/// The masses. The first is `‖g_i‖`, enlarged by the row's own `2η + κ_i` over the least. The second is
/// that times `θ_i`. The third is divided by `δ`, to be of their size.
impl<T: Real> RowReader<f32> for Estimator<'_, T> {
    fn width(&self) -> usize {
        MASSES
    }

    fn fill(&self, rows: Range<usize>, panel: &mut [f32]) {
        let Cotangents {
            upstream,
            gain,
            value_gain,
            ..
        } = *self.cotangents;
        let certificate = &self.certificate;
        let Certificate { errors, eta, .. } = *certificate;
        // The factors of `a_i`, of a key's distance, of `|h|` and of 1: as they are, and for each unit of `Z_i`.
        let factors = |forward: Slopes, rest: Slopes, weights: Upper| {
            let on_distance = weights * (1.0 + FRAC_1_SQRT_2).next_up() + forward.lse;
            let on_size = weights * 2.0 + forward.lse;
            [
                on_distance,
                on_size,
                on_size + rest.lse,
                (forward.out + rest.out) * self.value_norm,
            ]
            .map(|factor| factor.over(self.delta).get())
        };
        let plain = factors(
            certificate.of_forward(errors.forward.relative + errors.lost, 0.0),
            certificate.of_storing() + certificate.of_backward(errors.backward.relative),
            eta,
        );
        let flat = certificate.of_forward(errors.forward.flat.grown(certificate.rho), 0.0);
        let flat = factors(flat, Slopes::default(), Upper::ZERO);
        let over_least = plain[1].recip();
        let flatness = errors.flatness.get();
        // The output that is read was rounded.
        let blur = (certificate.blur() * self.value_norm).get();
        let width = self.centre.len();
        let mut grad_out = upstream.grad_out.reader();
        let mut scalars = upstream.reader(gain * value_gain);
        let mut counts = key_counts(upstream.head, self.plan, rows.clone());
        let mut out = vec![0.0; block_rows(width).min(rows.len()) * width];
        let head = self.head();
        let mut queries = Rows {
            order: head.q.order.unrotated(),
            ..head.q
        }
        .reader();
        let mut thetas = Vec::new();
        for block in blocks(rows.clone(), width.max(head.q.width())) {
            self.fill_thetas(&mut queries, block.clone(), &mut thetas);
            let masses = panel[entries(&block, rows.start, MASSES)].as_chunks_mut().0;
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
                        for ((masses, ((g, out), (&[_, denominator], h))), (theta, count)) in masses
                            .iter_mut()
                            .zip(vectors.zip(numbers))
                            .zip(thetas.iter().zip(&mut counts))
                        {
                            let size = dot(g, g).sqrt();
                            let apart = squared_distance(out, centre).sqrt();
                            let inverse = inverse_or_zero(denominator);
                            let thinness = if count * inverse < flatness {
                                count * inverse
                            } else {
                                flatness
                            };
                            let [on_distance, on_size, on_lse, constant] =
                                [0, 1, 2, 3].map(|part| plain[part] + thinness * flat[part]);
                            let reach = on_distance * (apart + blur) + constant;
                            let mass = size * reach + on_lse * h.abs();
                            let size = size * on_size * over_least;
                            *masses =
                                [size, size * theta, mass].map(|mass| (mass * inverse) as f32);
                        }
                    })
                },
            );
        }
    }
}

impl<'a, T: Real> Estimator<'a, T> {
    /// None if the plan has no majorant, or the values are out of its range, or gates meet outliers.
    pub(crate) fn new(
        plan: &'a HeadPlan,
        cotangents: &'a Cotangents<'a, T>,
        certificate: Certificate,
    ) -> Result<Option<Self>, Error> {
        let width = cotangents.upstream.head.q.width();
        let majorant = plan
            .choice
            .majorant(width)?
            .filter(|_| plan.outliers.is_none() || cotangents.upstream.head.gates.is_none())
            .filter(|_| plan.value_range != ValueRange::EMPTY)
            .filter(|_| cotangents.value_gain.times(certificate.value_norm) < LARGEST_VALUE);
        Ok(majorant.map(|majorant| {
            let (centre, radius) = plan.value_range.ball(cotangents.value_gain);
            Self {
                plan,
                cotangents,
                majorant,
                scaling: HeadScaling {
                    radii: None,
                    ..plan.scaling.clone()
                },
                certificate,
                delta: plan.delta(),
                centre,
                radius: Upper::new(radius)
                    .grown(Setting::of(cotangents.upstream.head).measuring())
                    .get(),
                value_norm: cotangents.value_gain.times(certificate.value_norm),
            }
        }))
    }

    fn head(&self) -> &'a HeadView<'a, T> {
        self.cotangents.upstream.head
    }

    /// `θ_i` for `rows` of the unrotated queries.
    fn fill_thetas(
        &self,
        queries: &mut BlockReader<'_, T>,
        rows: Range<usize>,
        thetas: &mut Vec<f64>,
    ) {
        let width = self.head().q.width();
        let norm = self.plan.norms.query;
        let gain = Affine::uniform(Factor::normalizer(norm));
        let rope = self.head().options.rope.as_ref();
        let [rotated, pairs] = [1, 2].map(|each| rope.map_or(0, |rope| rope.rotary_dim() / each));
        let [rotated_gain, plain_gain] = [rope.map_or(1.0, Rope::attention_factor), 1.0]
            .map(|factor| (factor * inverse_or_zero(gain.gain.times(norm))).powi(2));
        let block = queries.read(rows.clone(), &gain);
        thetas.clear();
        thetas.resize(rows.len(), 0.0);
        let pairs = rope
            .into_iter()
            .flat_map(|rope| (0..pairs).map(|pair| rope.pair(pair)));
        let groups = pairs
            .map(|pair| (pair, rotated_gain))
            .chain((rotated..width).map(|c| ((c, c), plain_gain / 2.0)));
        for ((a, b), gain) in groups {
            for (theta, query) in thetas.iter_mut().zip(block.chunks_exact(width)) {
                let square = gain * (query[a] * query[a] + query[b] * query[b]);
                *theta = if square > *theta { square } else { *theta };
            }
        }
        thetas.iter_mut().for_each(|theta| *theta = theta.sqrt());
    }

    /// `κ_i` for a row without rounding from a state.
    fn least_kappa(&self) -> Upper {
        let Certificate { errors, kappa, .. } = self.certificate;
        (errors.forward.relative + errors.lost).grown(kappa)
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

    fn query_log_weights(&self, rows: &Range<usize>) -> Result<Option<List<LogWeight>>, Error> {
        let head = self.head();
        (head
            .gates
            .map(|gates| reversed_log_weights(&gates.queries, head.q.order.group, rows)))
        .transpose()
    }

    /// Adds `rows`, which hand at most `columns` to any key, to a state of zeros for other shards.
    pub(crate) fn absorb(
        &self,
        rows: Range<usize>,
        columns: UpstreamSize,
        state: &mut [f64],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        if !self.can_travel(columns) {
            return Ok(());
        }
        let queries = self.scaling.queries(self.head().q);
        let [points, payload] = [&queries as &dyn RowReader<f32>, self].map(|source| Reversed {
            source,
            rows: rows.clone(),
        });
        let all = 0..rows.len();
        let log_weights = self.query_log_weights(&rows)?;
        let weighting = log_weights.as_ref().map(|table| {
            let log_weights = LogWeights::new(table, 1);
            Weighting {
                log_weights,
                reference: log_weights.top(&all),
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
    pub(crate) fn estimate(
        &self,
        tasks: &[Task<'_>],
        context: &Context<'_>,
    ) -> Result<Estimate, Error> {
        let largest = Mutex::new(Estimate::default());
        let raise = |found: Estimate| {
            let mut largest = largest.lock().unwrap_or_else(PoisonError::into_inner);
            largest.column = largest.column.max(found.column);
            largest.of_bias = largest.of_bias.max(found.of_bias);
            largest.of_key = largest.of_key.max(found.of_key);
        };
        for task in tasks.iter().filter(|task| task.part == Part::Ordinary) {
            if self.can_travel(task.outside.columns.capped) {
                context.stage(0.0, |context| self.sweep(task, &raise, context))?;
            } else {
                raise(Estimate::UNKNOWN);
            }
        }
        let Estimate {
            column,
            of_bias,
            of_key,
        } = largest.into_inner().unwrap_or_else(PoisonError::into_inner);
        let inflation = self.certificate.inflation().grown(self.shortfall());
        Ok(Estimate {
            column: inflation * column,
            of_bias: inflation * of_bias,
            of_key: inflation * of_key,
        })
    }

    /// By what share sums of positive terms may fall short. The majorant itself makes up for its state.
    fn shortfall(&self) -> Upper {
        let setting = Setting::of(self.head());
        let circumstances = Circumstances {
            widths: [setting.widths[0], MASSES],
            ..self.plan.circumstances(&setting)
        };
        let kernel = ExactKernel::plain(Precision::F32, 0.0);
        let errors = circumstances.of_exact(kernel, self.plan.choice.plan.logit_bound);
        errors
            .weights
            .then(errors.forward.relative)
            .then(setting.measuring())
            .odds()
    }

    fn sweep(
        &self,
        task: &Task<'_>,
        raise: &(dyn Fn(Estimate) + Sync),
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let head = self.head();
        let rows = task.queries.clone();
        let keys = task.keys.clone();
        let table = transposed(task.spans(head.spans()), &rows, &keys)?;
        let of_keys = (head
            .gates
            .map(|gates| reversed_log_weights(&gates.keys, 1, &keys)))
        .transpose()?;
        let of_queries = self.query_log_weights(&rows)?;
        let mut state = with_room("the state", task.outside.masses.len())?;
        state.extend_from_slice(task.outside.masses);
        if !state.is_empty() {
            self.rescale(&mut state, self.cotangents.gain)?;
        }
        let carried = Carried {
            keys: (!state.is_empty()).then_some(&state[..]),
            key_reference: task.outside.states.query_reference,
            ..Carried::default()
        };
        let [packed_queries, packed_keys] =
            [self.scaling.queries(head.q), self.scaling.keys(head.k)];
        // Rows apart have no part in the polynomial. As zeros they only add to the sums.
        let [queries_apart, keys_apart] = self.plan.apart();
        let packed_queries = Cleared(&packed_queries, queries_apart);
        let packed_keys = Cleared(&packed_keys, keys_apart);
        let readers = Reversed {
            source: &packed_keys,
            rows: keys.clone(),
        };
        let [points, payload] =
            [&packed_queries as &dyn RowReader<f32>, self].map(|source| Reversed {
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
            log_weights: (of_keys.as_ref().zip(of_queries.as_ref())).map(|(readers, keys)| {
                JobLogWeights {
                    queries: LogWeights::new(readers, 1),
                    keys,
                }
            }),
            scores: Scores::default(),
            query_rows: 0..keys.len(),
            key_rows: 0..rows.len(),
        };
        let writer = |own: Range<usize>, totals: &[f32], _: &[f32]| {
            raise(self.of_keys(readers.original(&own), totals))
        };
        (job.polynomial_forward(&self.majorant, carried, &writer, context))
            .map_err(Error::from_kernel)
    }

    /// `totals` are those of `keys` from the last: `[B_j / δ, A′_j, A_j]`, and a sum that is not needed.
    fn of_keys(&self, keys: Range<usize>, totals: &[f32]) -> Estimate {
        let head = self.head();
        let mut reader = head.v.reader();
        let values = reader.read(keys, &Affine::uniform(self.cotangents.value_gain));
        let sums = totals.as_chunks().0.iter().rev();
        let [eta, kappa] = [self.certificate.eta, self.least_kappa()].map(Upper::get);
        head.v.order.instructions.vectorize(
            #[inline(always)]
            || {
                with_width!(self.centre.len(), |width| {
                    let mut largest = [0.0; 3];
                    for (value, totals) in values.chunks_exact(width).zip(sums) {
                        let [mass, weighted, column, _] =
                            <[f32; MASSES + 1]>::map(*totals, f64::from);
                        let square = squared_distance(value, &self.centre[..width]);
                        let slope = (eta + kappa) * square.sqrt()
                            + eta * (square + self.radius.powi(2)).sqrt();
                        let own = [
                            column,
                            slope * column + self.delta * mass,
                            slope * weighted + self.delta * mass,
                        ];
                        if !(own[1] + own[2]).is_finite() {
                            return Estimate::UNKNOWN;
                        }
                        largest = [0, 1, 2].map(|part| own[part].max(largest[part]));
                    }
                    let [column, of_bias, of_key] = largest.map(Upper::new);
                    Estimate {
                        column,
                        of_bias,
                        of_key,
                    }
                })
            },
        )
    }
}

impl Estimate {
    pub(crate) const UNKNOWN: Self = Self {
        column: Upper::INFINITE,
        of_bias: Upper::INFINITE,
        of_key: Upper::INFINITE,
    };
}

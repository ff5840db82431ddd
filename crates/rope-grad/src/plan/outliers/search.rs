//! Which queries and keys to set apart. Each one lowers the polynomial's degree a little, and costs a
//! row or a column of exact pairs. A sample tells if that can pay, before every norm is measured.

use rope_kernels::{Context, List};

use super::Outliers;
use crate::certificate::{Norms, UNIT_SLACK};
use crate::memory::with_room;
use crate::pack::arithmetic::{Affine, dot, squared_distance};
use crate::plan::approximation::{Approximation, rough_degree};
use crate::plan::conditioning::{Conditioning, WORTHWHILE, mean, sample};
use crate::plan::cost::Design;
use crate::plan::gains::Gains;
use crate::plan::value_range::has_centred_values;
use crate::plan::{Expansions, HeadPlan, Request};
use crate::problem::HeadView;
use crate::{Error, Method, Precision, Real};

/// At most one in so many queries, or keys, is set apart.
const FEWEST_AMONG: usize = 8;
/// A split must take less than this share of the time, as it widens the bounds.
const SAVING: f64 = 0.8;
/// The splits whose polynomials are looked for, each of another degree.
const TRIALS: usize = 3;
/// How many times as long as the others a row apart may be. Both share one gain.
const MOST_EXCESS: f64 = (1 << 24) as f64;
/// Up to these logit bounds, whole shifts are numbers of `f32` and of `f64`.
const WHOLE_SHIFTS: [(Precision, f64); 2] = [(Precision::F32, 1e6), (Precision::F64, 1e15)];

pub(in crate::plan) struct Search<'a, T> {
    pub head: &'a HeadView<'a, T>,
    pub norms: Norms,
    pub scale: f64,
    /// That of the whole head.
    pub request: Request,
    pub context: &'a Context<'a>,
}

/// So many queries and keys apart, the largest norms of the others, and the estimated time.
#[derive(Clone, Copy)]
struct Split {
    counts: [usize; 2],
    limits: [f64; 2],
    is_unit: bool,
    degree: usize,
    time: f64,
}

fn is_unit(norm: f64) -> bool {
    norm == 0.0 || (norm - 1.0).abs() <= UNIT_SLACK
}

/// A sample without the rows that lie furthest from its mean.
fn trimmed(rows: &[f64], width: usize) -> Vec<f64> {
    let centre = mean(rows, width);
    let mut rows: Vec<_> = (rows.chunks_exact(width))
        .map(|row| (squared_distance(row, &centre), row))
        .collect();
    rows.sort_by(|a, b| a.0.total_cmp(&b.0));
    rows.truncate(rows.len() - rows.len() / FEWEST_AMONG);
    rows.into_iter().flat_map(|(_, row)| row).copied().collect()
}

/// The norm that a quarter of the `rows` exceed.
fn typical_norm(rows: &[f64], width: usize, affine: &Affine) -> f64 {
    let mut rows = rows.to_vec();
    affine.apply_to_channels(&mut rows);
    let mut squares: Vec<f64> = rows.chunks_exact(width).map(|row| dot(row, row)).collect();
    let place = squares.len() * 3 / 4;
    squares
        .select_nth_unstable_by(place, f64::total_cmp)
        .1
        .sqrt()
}

/// Counts that grow by about a third, each with the largest norm that is left.
fn limits(norms: &[f64]) -> Result<Vec<(usize, f64)>, Error> {
    let mut sorted = with_room("the norms", norms.len())?;
    sorted.extend_from_slice(norms);
    let mut counts: Vec<usize> =
        std::iter::successors(Some(0), |count| Some(count + count / 3 + 1))
            .take_while(|&count| count <= norms.len() / FEWEST_AMONG)
            .collect();
    counts.reverse();
    let mut largest = &mut sorted[..];
    let mut limits = Vec::new();
    for count in counts {
        let (above, limit, _) = largest.select_nth_unstable_by(count, |a, b| b.total_cmp(a));
        limits.push((count, *limit));
        largest = above;
    }
    let least = limits[limits.len() - 1].1 / MOST_EXCESS;
    limits
        .iter_mut()
        .for_each(|(_, limit)| *limit = limit.max(least));
    Ok(limits)
}

impl<T: Real> Search<'_, T> {
    /// A plan with outliers, if one is well below the time of the `rival` without them.
    pub(in crate::plan) fn plan(
        &self,
        rival: impl FnOnce() -> f64,
        expansions: &Expansions,
    ) -> Result<Option<HeadPlan>, Error> {
        let Self {
            head,
            norms,
            request,
            ..
        } = *self;
        let is_ordinary = |norm: &f64| (1e-100..1e100).contains(norm);
        if !request.may_set_apart() || ![norms.query, norms.key].iter().all(is_ordinary) {
            return Ok(None);
        }
        let width = head.q.width();
        let samples = [&head.q, &head.k].map(sample);
        let typical = |affines: [Affine; 2]| {
            [0, 1].map(|side| typical_norm(&samples[side], width, &affines[side]))
        };
        let plain = typical([Affine::IDENTITY; 2]);
        let looks_unit = plain.into_iter().all(is_unit);
        let suggested = Conditioning::suggest(
            &samples.each_ref().map(|rows| trimmed(rows, width)),
            &norms,
            width,
        );
        let mapped = typical([suggested.for_queries(), suggested.for_keys()]);
        let shrinks = mapped[0] * mapped[1] < WORTHWHILE * plain[0] * plain[1];
        let hoped = |limits, is_unit| self.split([1, 0], limits, is_unit).time;
        let hoped =
            hoped(if shrinks { mapped } else { plain }, false).min(hoped(plain, looks_unit));
        let exact = request.workload.exact_time(request.input);
        if hoped >= SAVING * exact {
            return Ok(None);
        }
        let allowed = SAVING * rival().min(exact);
        if hoped >= allowed {
            return Ok(None);
        }

        let mut conditioning = Some(suggested).filter(|_| shrinks);
        let all = match &conditioning {
            Some(found) => [
                head.q.mapped_norms(&found.for_queries(), self.context)?,
                head.k.mapped_norms(&found.for_keys(), self.context)?,
            ],
            None => [head.q.norms(self.context)?, head.k.norms(self.context)?],
        };
        let [query, key] = all
            .each_ref()
            .map(|all| all.iter().copied().fold(0.0, f64::max));
        let whole = Norms {
            query,
            key,
            ..norms
        };
        let mut request = Request {
            method: Method::Auto,
            allows_single_diagonal: has_centred_values(head, norms.value),
            ..request
        };
        if let Some(found) = &mut conditioning {
            found.norms = whole;
            request.circumstances.uncentred_bound = Some(request.logit_bound);
        }
        let trials = self.trials(&all, looks_unit && !shrinks)?;
        let found = (trials.into_iter().filter(|split| split.time < allowed))
            .filter_map(|split| self.verify(split, request, &whole))
            .min_by(|a, b| a.0.time.total_cmp(&b.0.time));
        let Some((split, request, outliers)) = found.filter(|(split, ..)| split.time < allowed)
        else {
            return Ok(None);
        };
        let [queries, keys] = all.each_ref().map(|all| all.iter().copied().enumerate());
        let apart = |(row, norm): (usize, f64), side: usize| {
            (norm > split.limits[side] || split.is_unit && !is_unit(norm)).then_some(row)
        };
        let outliers = Outliers {
            queries: queries.filter_map(|row| apart(row, 0)).collect(),
            keys: keys.filter_map(|row| apart(row, 1)).collect(),
            ..outliers
        };
        let mut choice = request.choose(expansions)?;
        let Some(approximation) = &choice.approximation else {
            return Ok(None);
        };
        choice.plan.relative_error = relative_error(approximation, &outliers, &request);
        let gains = match choice.radii {
            Some(_) => Gains::for_unit_vectors(&norms),
            None => Gains::balanced(self.scale, &self.within(split.limits)),
        };
        let mut plan = HeadPlan::new(choice, norms, gains, self.scale);
        plan.scaling.conditioning = conditioning;
        plan.outliers = Some(outliers.tabulated(head)?);
        Ok(Some(plan))
    }

    fn within(&self, [query, key]: [f64; 2]) -> Norms {
        Norms {
            query,
            key,
            ..self.norms
        }
    }

    /// The time of the exact pairs, which skip no key.
    fn apart_time(&self, counts: [usize; 2], precision: Precision) -> f64 {
        let mut workload = self.head.workload;
        workload.backward = self.request.workload.backward;
        workload.apart_time(counts, precision)
    }

    /// With a rough degree, which needs no search.
    fn split(&self, counts: [usize; 2], limits: [f64; 2], is_unit: bool) -> Split {
        let Request {
            workload,
            tolerance,
            input,
            ..
        } = self.request;
        let logit_bound = self.scale.abs() * limits[0] * limits[1];
        let fits_single =
            input == Precision::F32 && Approximation::fits_single(logit_bound, tolerance);
        let design = Design {
            degree: rough_degree(logit_bound, 0.7 * tolerance),
            precision: if fits_single && !is_unit {
                input
            } else {
                Precision::F64
            },
            on_sphere: is_unit,
        };
        Split {
            counts,
            limits,
            is_unit,
            degree: design.degree,
            time: workload.polynomial_time(design) + self.apart_time(counts, input),
        }
    }

    /// The splits that look quickest, given the norms of `all` queries and keys.
    fn trials(&self, all: &[List<f64>; 2], looks_unit: bool) -> Result<Vec<Split>, Error> {
        let [of_queries, of_keys] = [limits(&all[0])?, limits(&all[1])?];
        let mut splits = Vec::new();
        for &(queries, query_limit) in &of_queries {
            let with = |&(keys, limit): &(usize, f64)| {
                self.split([queries, keys], [query_limit, limit], false)
            };
            splits.extend(
                of_keys
                    .iter()
                    .map(with)
                    .filter(|split| split.counts != [0; 2]),
            );
        }
        splits.sort_by(|a, b| a.time.total_cmp(&b.time));
        let mut trials: Vec<Split> = Vec::new();
        for split in splits {
            if trials.len() < TRIALS && trials.iter().all(|trial| trial.degree != split.degree) {
                trials.push(split);
            }
        }
        if looks_unit && self.norms.query.max(self.norms.key) <= MOST_EXCESS {
            let counts = all
                .each_ref()
                .map(|all| all.iter().filter(|&&norm| !is_unit(norm)).count());
            if (0..2).all(|side| counts[side] <= all[side].len() / FEWEST_AMONG) {
                trials.push(self.split(counts, [1.0 + UNIT_SLACK; 2], true));
            }
        }
        Ok(trials)
    }

    /// The split with the time of its real polynomial, the request for that, and outliers without their
    /// rows. None if it cannot keep the tolerance.
    fn verify(
        &self,
        split: Split,
        request: Request,
        whole: &Norms,
    ) -> Option<(Split, Request, Outliers)> {
        let width = self.head.q.width();
        let mut request = Request {
            logit_bound: self.within(split.limits).logit_bound(self.scale, width),
            unit_scale: split.is_unit.then_some(self.scale.abs()),
            ..request
        };
        let approximation = request.polynomial().ok()?;
        let logit_bound = whole.logit_bound(self.scale, width);
        let narrowest = request.precision_for_range();
        let mut outliers = (WHOLE_SHIFTS.into_iter())
            .filter(|&(precision, most)| {
                logit_bound <= most && precision.bytes() >= narrowest.bytes()
            })
            .map(|(precision, _)| Outliers {
                queries: List::default(),
                keys: List::default(),
                precision,
                logit_bound,
                share: 0.0,
                tops: List::default(),
                shifts: List::default(),
            })
            .find(|outliers| {
                relative_error(&approximation, outliers, &request) <= request.tolerance
            })?;
        request.apart_time = self.apart_time(split.counts, outliers.precision);
        let time = request.workload.polynomial_time(approximation.design()) + request.apart_time;
        outliers.share = request.apart_time / time;
        Some((Split { time, ..split }, request, outliers))
    }
}

fn relative_error(approximation: &Approximation, outliers: &Outliers, request: &Request) -> f64 {
    let polynomial = (approximation.errors, approximation.precision);
    let errors = outliers.errors(polynomial, &request.circumstances, 0.0, 0.0);
    errors.relative_error().get()
}

//! One head with its plan, as jobs for the kernels.

use std::f64::consts::LOG2_E;
use std::ops::Range;
use std::sync::Arc;

use rope_kernels::job::{Bias, Job, Level, PairSource, Scores, Side, Span, Spans};
use rope_kernels::{Carried, Context, Expansion};

use super::call::{Call, HeadRows, Measures};
use super::conditioning::Conditioning;
use super::dropout::Words;
use super::frame::Frame;
use super::gains::{Gains, values_need_double};
use super::gates::Gates;
use super::mask::MaskRows;
use super::masked_levels::{LevelledMask, MaskedLevels};
use super::skipping;
use super::spread::Spread;
use super::trimmed::Trimmed;
use crate::certificate::{Columns, Norms, Upper};
use crate::planner::{Choice, Request, Workload};
use crate::{Error, Method, Precision, Real, Report};

/// The rule of norms reads queries and keys once more. That does not pay for so few queries, for
/// spans this short, or where even the levels alone would leave this share of the pairs.
const FEW_QUERIES: usize = 64;
const SHORT_SPAN: usize = 512;
const MOST_PAIRS: f64 = 0.9;

#[derive(Clone, Debug)]
pub(crate) struct HeadPlan {
    pub choice: Choice,
    pub norms: Norms,
    /// It is measured only for a polynomial.
    pub spread: Spread,
    pub frame: Frame,
    /// Present if keys may be skipped.
    pub trimmed: Option<Arc<Trimmed>>,
    /// Present for gates under a dense mask.
    pub masked_levels: Option<Arc<MaskedLevels>>,
}

impl<T: Real> Call<'_, T> {
    /// What a head with these norms asks of the planner.
    pub(crate) fn request(&self, norms: &Norms, workload: Workload) -> Result<Request, Error> {
        let reached = norms.logit_bound(self.scale, self.heads.widths[0]);
        let logit_bound = (self.options.widened_logit_bound()).unwrap_or(reached);
        if let Some(stated) = self.options.logit_bound.filter(|_| reached > logit_bound) {
            return Err(Error::LogitBound { stated, reached });
        }
        Ok(Request {
            needs_exact: self.needs_exact,
            needs_double: values_need_double(norms),
            circumstances: self.setting().circumstances(norms.extent.has_levels),
            ..Request::new(self.options, workload, logit_bound, Precision::of::<T>())
        })
    }

    /// Plans every head on its own, for a call that sees the whole sequence.
    #[inline(never)]
    pub(crate) fn plan_heads(&self) -> Result<Vec<HeadPlan>, Error> {
        self.each_head(|head, context| {
            let plan = self.plan_head(head, context)?;
            Ok(match plan.choice.expansion {
                Some(_) => {
                    let spread = head.spread(plan.norms.value_entry, context);
                    plan.with_spread(spread)
                }
                None => plan,
            })
        })
    }

    fn plan_head(&self, head: &HeadRows<'_, T>, context: &Context<'_>) -> Result<HeadPlan, Error> {
        let measures = head.measure(context)?;
        let plan_for = |share| self.plan_for(head, measures, head.workload.thinned(share), context);
        let Some(gates) = head
            .gates
            .filter(|_| self.options.method != Method::Polynomial)
        else {
            return plan_for(1.0);
        };
        // Both rules for skipping rest on keys that a dense mask may hide.
        if let Some(mask) = self.inputs.dense_mask() {
            let spans = Trimmed::rising(head.table.iter().copied(), head.table.len())?;
            let levels = MaskedLevels::new(head, gates, mask)?;
            let mut plan = plan_for(1.0)?;
            levels.widen(&mut plan.norms.extent.level_parts);
            plan.trimmed = Some(Arc::new(spans));
            plan.masked_levels = Some(Arc::new(levels));
            return Ok(plan);
        }
        // A polynomial that beats the exact method at its luckiest needs no closer look.
        let lucky = skipping::margin(0.0, 1, Precision::of::<T>());
        let hoped = gates.share(skipping::by_levels(gates, head.table, lucky));
        let mut plan = plan_for(hoped)?;
        if plan.choice.expansion.is_some() {
            return Ok(plan);
        }
        let trimmed = self.trim(head, gates, &plan, hoped)?;
        let share = gates.share(trimmed.spans().iter().copied());
        if share > hoped && self.options.method == Method::Auto {
            let second = plan_for(share)?;
            if second.choice.expansion.is_some() {
                return Ok(second);
            }
        }
        plan.choice.plan.pairs_read = share;
        plan.trimmed = Some(Arc::new(trimmed));
        Ok(plan)
    }

    fn trim(
        &self,
        head: &HeadRows<'_, T>,
        gates: &Gates,
        plan: &HeadPlan,
        hoped: f64,
    ) -> Result<Trimmed, Error> {
        let cap = self.options.softcap;
        let logit_bound = (plan.choice.plan.logit_bound).min(cap.unwrap_or(f64::INFINITY));
        let short = |span: &Span| span.end - span.start <= SHORT_SPAN;
        // Under a stated bound, later norms must not reach earlier rows. Under a cap, logits are not linear.
        if self.options.logit_bound.is_some()
            || cap.is_some()
            || head.q.order.rows().len() <= FEW_QUERIES
            || head.table.iter().all(short)
            || hoped >= MOST_PAIRS
        {
            let margin = skipping::margin(logit_bound, head.key_tokens(), Precision::of::<T>());
            let spans = skipping::by_levels(gates, head.table, margin);
            return Trimmed::rising(spans, head.table.len());
        }
        skipping::by_norms(head, gates, &plan.frame, logit_bound, &plan.norms)
    }

    fn plan_for(
        &self,
        head: &HeadRows<'_, T>,
        Measures {
            norms,
            has_unit_vectors,
        }: Measures,
        workload: Workload,
        context: &Context<'_>,
    ) -> Result<HeadPlan, Error> {
        let mut plain = self.request(&norms, workload)?;
        // Under a stated bound, later keys must not reach earlier rows through the plan.
        let from_data = self.options.logit_bound.is_none();
        let takes_a_look = from_data && plain.promising(0.125);
        // Rounding sees the values whole, and would swell the bounds of those far from 0.
        plain.allows_single_diagonal = match from_data {
            true => takes_a_look && head.has_centred_values(norms.value),
            false => self.options.unit_vectors,
        };
        let promising = |shrinkage: f64| plain.promising(shrinkage);
        let conditioning = takes_a_look
            .then(|| Conditioning::search(head, &norms, promising, context))
            .flatten();
        let shrunk = conditioning.as_ref().map_or(norms, |found| found.norms);
        let mut request = plain;
        if conditioning.is_some() {
            request.logit_bound = shrunk.logit_bound(self.scale, self.heads.widths[0]);
            request.circumstances.uncentred_bound = Some(plain.logit_bound);
        }
        let spherical = Request {
            unit_scale: Some(self.scale.abs()),
            ..plain
        };
        if (from_data || self.options.unit_vectors)
            && has_unit_vectors
            && spherical.wins_on_sphere(&request)
        {
            let gains = Gains::for_unit_vectors(&norms);
            return Ok(HeadPlan::new(
                spherical.choose(&self.expansions)?,
                norms,
                gains,
                self.scale,
            ));
        }
        let mut plan = HeadPlan::new(
            request.choose(&self.expansions)?,
            norms,
            Gains::balanced(self.scale, &shrunk),
            self.scale,
        );
        plan.frame.conditioning = conditioning;
        Ok(plan)
    }

    /// As [`Self::each_team_with`], for the work of a pass. Heads that skip may differ widely in
    /// cost, so each of those is split among all threads, unless there are very many.
    ///
    /// Heads that share a part of a dense mask take turns. That keeps it in the cache, and fixes the
    /// order of the sums in its gradient.
    pub(super) fn each_planned_head<I: Send, R: Send>(
        &self,
        plans: &[HeadPlan],
        adds_to_mask: bool,
        items: impl IntoIterator<Item = I>,
        work: impl Fn(&HeadRows<'_, T>, I, &Context<'_>) -> Result<R, Error> + Sync,
    ) -> Result<Vec<R>, Error> {
        let pool = rayon::current_num_threads();
        let shares = plans.iter().map(|plan| plan.choice.plan.pairs_read);
        let total: f64 = shares.clone().sum();
        let largest = shares.fold(0.0, f64::max);
        let uneven =
            largest * plans.len() as f64 > 1.1 * total && 16.0 * largest * pool as f64 > total;
        let count = self.heads.in_an_entry();
        let shape = self.inputs.dense_mask().map(|mask| mask.shape());
        let team_of = |index: usize| match shape {
            Some([1, 1, ..]) if adds_to_mask => 0,
            Some([1, (2..), ..]) if adds_to_mask || count.is_multiple_of(pool) => index % count,
            Some([_, 1, ..]) if adds_to_mask => index / count,
            _ => index,
        };
        self.each_team_with(&team_of, items, |head, item, context| {
            let mut context = *context;
            if uneven && plans[head.index].trimmed.is_some() {
                context.threads = pool;
            }
            work(head, item, &context)
        })
    }

    /// The plans and settings, without any output.
    pub(crate) fn report(&self, plans: &[HeadPlan]) -> Report {
        let plans = plans.iter().map(|plan| plan.choice.plan.clone()).collect();
        Report::new(
            plans,
            self.scale,
            self.rotation.as_ref().map(|rotation| rotation.rope.clone()),
        )
    }
}

impl HeadPlan {
    /// A plan with no centre and no stretch. Heads whose states are added must have equal `gains`.
    pub(crate) fn new(choice: Choice, norms: Norms, gains: Gains, scale: f64) -> Self {
        let frame = Frame {
            gains: gains.lifted(&norms, &choice.plan),
            scale,
            conditioning: None,
            radii: choice.radii,
        };
        Self {
            choice,
            norms,
            spread: Spread::EMPTY,
            frame,
            trimmed: None,
            masked_levels: None,
        }
    }

    /// Runs `work` on the jobs that the exact kernel gets in place of `job`, which skip more.
    pub(super) fn each_exact_job<W: Real, E>(
        &self,
        job: &Job<'_, W>,
        context: &Context<'_>,
        work: impl Fn(&Job<'_, W>, &Context<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        match &self.trimmed {
            Some(trimmed) => trimmed.each_run(job, context, work),
            None => work(job, context),
        }
    }

    /// The relative error of each weight.
    pub(super) fn delta(&self) -> f64 {
        self.choice.plan.relative_error
    }

    pub(crate) fn with_spread(self, spread: Spread) -> Self {
        Self {
            spread: spread.or_uncentred(&self.norms),
            ..self
        }
    }

    /// How far below a row's highest level the keys are lost in the rounding of this plan. It
    /// allows for 2³² of them, as a shard has only a part of its sequence.
    pub(super) fn margin(&self) -> f64 {
        let plan = &self.choice.plan;
        skipping::margin(plan.logit_bound, u32::MAX as usize, plan.precision)
    }

    /// The probability of all keys of a row that lie beyond the [`Self::margin`].
    pub(super) fn beyond_margin(&self) -> Upper {
        Upper::new(self.choice.plan.precision.unit_roundoff()).over(f64::from(u32::MAX / 2))
            * self.norms.extent.tokens
    }

    pub(crate) fn expansion(&self) -> Result<&Expansion, Error> {
        self.choice.expansion.as_deref().ok_or_else(|| {
            Error::OutOfReach(format!(
                "only the polynomial method has states, and the plan is {}",
                self.choice.plan
            ))
        })
    }
}

/// A run of a head's tokens that sees no other run, with the states of the tokens outside the call
/// that belong to it. Only a shard or a stream has more than one.
#[derive(Clone, Debug)]
pub(crate) struct Part<'a> {
    pub tokens: Range<usize>,
    pub carried: Carried<'a>,
    /// Those of the carried queries.
    pub columns: Columns,
    /// Their state under the majorant, or nothing.
    pub masses: &'a [f64],
    /// The states include the part's own tokens.
    pub complete: bool,
    /// Under a decay, the state of all keys that the carried queries see up to the part's end, with its reference.
    pub keys_so_far: Option<(&'a [f64], Level)>,
}

/// The parts of each head, by its index.
pub(crate) type Parts<'a> = &'a (dyn Fn(usize) -> Vec<Part<'a>> + Sync);

impl Part<'_> {
    /// What the part's queries see of its `keys`, other than through its states.
    pub(super) fn spans<'s>(&self, spans: Spans<'s>, keys: &Range<usize>) -> Spans<'s> {
        spans.within(keys.start..if self.complete { keys.start } else { keys.end })
    }

    pub(crate) fn whole() -> Self {
        Self {
            tokens: 0..usize::MAX,
            carried: Carried::default(),
            columns: Columns::default(),
            masses: &[],
            complete: false,
            keys_so_far: None,
        }
    }
}

impl<T: Real> HeadRows<'_, T> {
    /// Runs `work` on the job of each part, with the part's share of the progress.
    pub(super) fn each_job<W: Real>(
        &self,
        plan: &HeadPlan,
        parts: &[Part<'_>],
        context: &Context<'_>,
        mut work: impl FnMut(&Job<'_, W>, &Part<'_>, &Context<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let frame = &plan.frame;
        let spans = (plan.trimmed.as_ref()).map_or(self.spans(), |trimmed| {
            Spans::new(trimmed.hull(), self.q.order.group)
        });
        let queries = frame.queries(self.q);
        let keys = frame.keys(self.k);
        let values = frame.values(self.v);
        let words = Words::new(self)?;
        let places = self.places();
        let mask = self
            .inputs
            .dense_mask()
            .map(|mask| MaskRows { mask, places });
        let levelled = (mask.as_ref().zip(plan.masked_levels.as_deref()))
            .map(|(mask, levels)| LevelledMask { mask, levels });
        let terms = match &levelled {
            Some(levelled) => Some(levelled as &dyn PairSource<W>),
            None => mask.as_ref().map(|mask| mask as _),
        };
        let levels = (plan.masked_levels.as_deref()).map(MaskedLevels::for_kernels);
        let scores = Scores {
            cap: self.options.softcap.map(|cap| W::narrow(cap * LOG2_E)),
            bias: terms.map(|terms| Bias {
                terms,
                // Twice as much leaves room for rounding.
                reach: W::narrow(2.0 * LOG2_E * plan.choice.plan.logit_bound),
            }),
            dropout: words.as_ref().map(Words::for_kernels),
        };
        parts.iter().try_for_each(|part| {
            let key_rows = self.k.order.rows_of(&part.tokens);
            let job = Job {
                queries: &queries,
                keys: Side {
                    points: &keys,
                    payload: &values,
                },
                spans: part.spans(spans, &key_rows),
                levels: levels.or(self.levels()),
                scores,
                query_rows: self.q.order.rows_of(&part.tokens),
                key_rows,
            };
            let share = match self.q.order.rows().len() {
                0 => 1.0,
                all => job.query_rows.len() as f64 / all as f64,
            };
            context.stage(share, |context| work(&job, part, context))
        })
    }
}

/// Calls a function that is generic in `T` and in the type that the plan computes in.
macro_rules! in_precision {
    ($plan:expr, $function:ident($($argument:expr),*)) => {
        match $plan.choice.plan.precision {
            $crate::Precision::F32 => $function::<_, f32>($($argument),*),
            $crate::Precision::F64 => $function::<_, f64>($($argument),*),
        }
    };
}
pub(super) use in_precision;

//! A stream's past in a form for storage, which depends on neither the processor nor the kernels.
//!
//! The fields here are a format: users' files hold them. A change needs a new [`VERSION`], and a way
//! to read the old one.

use std::sync::{Arc, OnceLock};

use lowrank::Monomials;
use rope_kernels::job::LogWeight;
use rope_kernels::{List, RunningSum};
use serde::{Deserialize, Serialize};

use super::{Past, States, Stream, for_any_push, nominal_workload};
use crate::attention::{Gating, Heads, check_widths};
use crate::certificate::Norms;
use crate::error::ensure;
use crate::factor::Factor;
use crate::limits::{MAX_HEADS, MAX_POSITION};
use crate::memory::zero_vector;
use crate::plan::HeadPlan;
use crate::plan::Request;
use crate::plan::gains::Gains;
use crate::plan::value_range::ValueRange;
use crate::{Error, Precision};

const VERSION: u32 = 1;
/// No gain of finite input is a larger power of two, or a smaller one.
const MAX_GAIN: u32 = 2100;

/// All of a stream's past but its *moments*. Those are two arrays `[heads, monomials, dv + 1]`, whose
/// sum is `Σ_j e^(log_weight_j − reference) φ(2^key_gain k_j) [2^value_gain v_j, 1]` over the rotated keys
/// so far. The monomials `φ` are in the graded order of [`Monomials`].
#[doc(hidden)]
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StreamSnapshot {
    version: u32,
    tokens: usize,
    batch: usize,
    query_heads: usize,
    key_heads: usize,
    widths: [usize; 2],
    has_gates: bool,
    /// Whether each query head has a state of its own, because its gates differ.
    has_query_gates: bool,
    has_double_input: bool,
    /// Absent if the batch is empty.
    polynomial: Option<SavedPolynomial>,
    heads: Vec<SavedHead>,
    /// The largest entry of the rows so far.
    largest_output: f64,
}

/// The polynomial of least degree with a relative error of at most `budget` on `±range`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct SavedPolynomial {
    range: f64,
    budget: f64,
    degree: usize,
    needs_double: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedHead {
    key_gain: i32,
    value_gain: i32,
    /// The sum of two numbers, unless the state has no key.
    reference: Option<[f64; 2]>,
    norms: Norms,
    values: ValueRange,
}

/// For each head and row of the kernels' `states`, where that row lies among moments with `monomials` rows.
fn rows<'a>(plans: &'a [HeadPlan], monomials: usize) -> impl Iterator<Item = usize> + 'a {
    plans.iter().enumerate().flat_map(move |(head, plan)| {
        let places = plan
            .choice
            .expansion
            .iter()
            .flat_map(|expansion| expansion.graded_places());
        places.map(move |&place| head * monomials + place as usize)
    })
}

fn precision(is_double: bool) -> Precision {
    if is_double {
        Precision::F64
    } else {
        Precision::F32
    }
}

impl Stream {
    /// The past with its moments, or nothing before the first push.
    ///
    /// # Errors
    /// If memory runs out.
    #[doc(hidden)]
    pub fn snapshot(&self) -> Result<Option<(StreamSnapshot, Vec<f64>)>, Error> {
        let Some(past) = &self.past else {
            return Ok(None);
        };
        let approximation = past
            .plans
            .first()
            .and_then(|plan| plan.choice.approximation.as_ref());
        let heads =
            (past.plans.iter().zip(&past.states.references)).map(|(plan, &reference)| SavedHead {
                key_gain: plan.scaling.gains.key.log2(),
                value_gain: plan.scaling.gains.value.log2(),
                reference: (reference != LogWeight::NONE).then(|| reference.parts()),
                norms: plan.norms,
                values: plan.value_range.clone(),
            });
        let snapshot = StreamSnapshot {
            version: VERSION,
            tokens: past.tokens,
            batch: past.heads.batch,
            query_heads: past.heads.query_heads,
            key_heads: past.heads.key_heads,
            widths: past.heads.widths,
            has_gates: past.gating > Gating::None,
            has_query_gates: past.gating == Gating::Separate,
            has_double_input: past.input == Precision::F64,
            polynomial: approximation.map(|chosen| SavedPolynomial {
                range: chosen.polynomial.range(),
                budget: chosen.budget,
                degree: chosen.polynomial.degree(),
                needs_double: chosen.precision == Precision::F64,
            }),
            heads: heads.collect(),
            largest_output: past.largest_output,
        };
        let columns = past.heads.widths[1] + 1;
        let length = past.states.sums.total().len();
        let mut moments = zero_vector("the state", 2 * length)?;
        for (to, from) in moments
            .chunks_mut(length.max(1))
            .zip(past.states.sums.parts())
        {
            for (row, entries) in
                rows(&past.plans, snapshot.monomials() as usize).zip(from.chunks(columns))
            {
                to[row * columns..][..columns].copy_from_slice(entries);
            }
        }
        Ok(Some((snapshot, moments)))
    }

    /// This stream's options with the past of a [`Self::snapshot`], which must have had the same.
    ///
    /// # Errors
    /// If the snapshot is of a later version or damaged, or memory runs out.
    #[doc(hidden)]
    pub fn restored(&self, snapshot: &StreamSnapshot, moments: &[f64]) -> Result<Self, Error> {
        let heads = snapshot.check(moments)?;
        let options = &self.options;
        let scale = options.scale_for(heads.widths[0]);
        let plans = self.plans_of(snapshot, heads, scale)?;
        let columns = heads.widths[1] + 1;
        let rows = || rows(&plans, snapshot.monomials() as usize);
        let empty = zero_vector("the state", rows().count() * columns)?;
        let mut sums = RunningSum::try_new(empty).map_err(Error::from_kernel)?;
        let (totals, remainders) = moments.split_at(moments.len() / 2);
        for (to, from) in sums.parts_mut().into_iter().zip([totals, remainders]) {
            for (entries, row) in to.chunks_mut(columns).zip(rows()) {
                entries.copy_from_slice(&from[row * columns..][..columns]);
            }
        }
        let references = (snapshot.heads.iter()).map(|head| {
            head.reference
                .map_or(LogWeight::NONE, LogWeight::from_parts)
        });
        let past = Past {
            tokens: snapshot.tokens,
            heads,
            input: precision(snapshot.has_double_input),
            gating: match (snapshot.has_gates, snapshot.has_query_gates) {
                (_, true) => Gating::Separate,
                (true, false) => Gating::Shared,
                (false, false) => Gating::None,
            },
            states: States {
                sums,
                references: references.collect(),
            },
            largest_output: snapshot.largest_output,
            report: OnceLock::new(),
            plans,
        };
        Ok(Self {
            options: options.clone(),
            past: Some(Arc::new(past)),
        })
    }

    /// The plans under the snapshot's own polynomial, as its moments could not serve a higher degree.
    fn plans_of(
        &self,
        snapshot: &StreamSnapshot,
        heads: Heads,
        scale: f64,
    ) -> Result<List<HeadPlan>, Error> {
        let Some(saved) = snapshot.polynomial else {
            return Ok(List::default());
        };
        let bound = self.options.widened_logit_bound().unwrap_or(f64::INFINITY);
        let workload = nominal_workload(&self.options, heads);
        let input = precision(snapshot.has_double_input);
        let request = for_any_push(Request::new(&self.options, workload, bound, input));
        let choice = request.resume(saved.range, saved.budget, precision(saved.needs_double))?;
        ensure!(
            choice.plan.degree <= Some(saved.degree),
            Setting,
            "the stored stream's polynomial does not serve its logit bound"
        );
        let plan = |head: &SavedHead| {
            let gains = Gains::for_stream(scale, &head.norms);
            let mut plan = HeadPlan::new(choice.clone(), head.norms, gains, scale);
            plan.scaling.gains.key = Factor::power_of_two(head.key_gain);
            plan.scaling.gains.value = Factor::power_of_two(head.value_gain);
            plan.value_range = head.values.clone();
            plan
        };
        Ok(snapshot.heads.iter().map(plan).collect())
    }
}

impl StreamSnapshot {
    fn monomials(&self) -> f64 {
        (self.polynomial).map_or(0.0, |saved| Monomials::count(self.widths[0], saved.degree))
    }

    /// The heads, if all sizes agree.
    fn check(&self, moments: &[f64]) -> Result<Heads, Error> {
        ensure!(
            self.version == VERSION,
            Setting,
            "the stream was stored in format {}, and this release reads format {VERSION}",
            self.version
        );
        check_widths(self.widths)?;
        let group = self.query_heads.checked_div(self.key_heads).unwrap_or(1);
        let heads = Heads {
            batch: self.batch,
            query_heads: self.query_heads,
            key_heads: self.key_heads,
            widths: self.widths,
            copies: if self.has_query_gates { group } else { 1 },
        };
        let is_sound = |head: &SavedHead| {
            head.values.fits(self.widths[1])
                && head
                    .key_gain
                    .unsigned_abs()
                    .max(head.value_gain.unsigned_abs())
                    <= MAX_GAIN
        };
        let entries =
            || 2.0 * self.heads.len() as f64 * self.monomials() * (self.widths[1] + 1) as f64;
        ensure!(
            self.tokens as u64 <= MAX_POSITION
                && self
                    .batch
                    .saturating_mul(self.query_heads.max(self.key_heads))
                    <= MAX_HEADS
                && self.query_heads == group * self.key_heads
                && self.heads.len() == heads.count()
                && self.polynomial.is_some_and(|saved| saved.degree < 1000)
                    != self.heads.is_empty()
                && self.heads.iter().all(is_sound)
                && moments.len() as f64 == entries()
                && moments.iter().all(|moment| moment.is_finite()),
            Shape,
            "the stored stream is damaged: its heads and its state do not agree"
        );
        Ok(heads)
    }
}

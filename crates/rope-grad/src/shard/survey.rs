//! What the machines tell each other before they plan.

use serde::{Deserialize, Serialize};

use super::chain::Ends;
use super::origins::GateSurvey;
use crate::attention::{Gating, Heads};
use crate::certificate::Norms;
use crate::pattern::batch_row;
use crate::pattern::length::SequenceLength;
use crate::plan::value_range::ValueRange;
use crate::problem::{Checked, Problem};

use crate::error::ensure;
use crate::terms::{Mode, shared_options};
use crate::{Attention, Error, Inputs, Precision, Rayon, Real};

/// What the other machines must know of one slice. It is a message between equal versions of this
/// crate, not a format for storage, and its size does not depend on the length.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Survey {
    options: String,
    pub(super) heads: Heads,
    pub(super) tokens: usize,
    pub(super) length: SequenceLength,
    pub(super) norms: Vec<Norms>,
    pub(super) value_ranges: Vec<ValueRange>,
    /// One for each head with gates, else for each entry of the batch with segments, else one.
    pub(super) ends: Vec<Ends>,
    /// One for each head, or none.
    pub(super) gates: Vec<GateSurvey>,
}

impl Attention {
    /// Checks and measures this machine's slice, which may be empty.
    ///
    /// # Errors
    /// As for [`Self::forward`], or if queries and keys differ in number.
    #[inline(never)]
    pub fn survey<T: Real>(&self, inputs: &Inputs<'_, T>) -> Result<Survey, Error> {
        let problem = Problem::new(Checked::piece(self, inputs, Mode::Shard)?, 0, &Rayon)?;
        let count = chain_count(problem.heads, inputs);
        let ends = (0..count).map(|index| {
            let ids = batch_row(inputs.segment_ids, index * problem.heads.batch / count);
            let resets = problem
                .gates
                .get(index)
                .map_or(&[][..], |gates| &gates.resets[..]);
            Ends::of(ids, resets, inputs.keys())
        });
        let ends: Vec<_> = ends.collect();
        let gates = problem.each_head(|head, _| {
            Ok(head.gates.map(|gates| {
                let ranges = ends[head.index].ranges(inputs.keys());
                GateSurvey::new(gates.elapsed, ranges.map(|tokens| head.top_key(&tokens)))
            }))
        })?;
        let norms = problem.each_head(|head, context| head.norms(context))?;
        let value_ranges = problem.each_head(|head, context| {
            Ok(ValueRange::measure(
                head,
                norms[head.index].value_entry,
                context,
            ))
        })?;
        Ok(Survey {
            options: agreed_options(self, inputs),
            heads: problem.heads,
            tokens: inputs.queries(),
            length: SequenceLength::measure(self, inputs)?,
            value_ranges: value_ranges.into_iter().collect(),
            norms: norms.to_vec(),
            ends,
            gates: gates.into_iter().flatten().collect(),
        })
    }
}

fn chain_count<T>(heads: Heads, inputs: &Inputs<'_, T>) -> usize {
    match inputs.gating() {
        Gating::None => inputs.segment_ids.map_or(1, |_| heads.batch),
        _ => heads.count(),
    }
}

/// Everything that the plan or the result depends on.
fn agreed_options<T>(options: &Attention, inputs: &Inputs<'_, T>) -> String {
    let segments = inputs.segment_ids.map_or("no ", |_| "");
    let sinks = inputs.sinks.map_or("no ", |_| "");
    let [bias, decay] = inputs.gates().map(|(name, gate)| match gate {
        None => format!("no {name}"),
        Some(_) if inputs.copies() > 1 => format!("{name} with gates for each query head"),
        Some(_) => name.to_owned(),
    });
    format!(
        "{} input, {segments}segment_ids, {bias}, {decay}, {sinks}sinks, {}",
        Precision::of::<T>(),
        shared_options(options)
    )
}

/// Checks that the surveys are of one sequence, and that number `index` is of these inputs.
pub(super) fn check_surveys<'a, T: Real>(
    surveys: &[Survey],
    index: usize,
    options: &'a Attention,
    inputs: &Inputs<'a, T>,
) -> Result<Checked<'a, T>, Error> {
    ensure!(
        index < surveys.len(),
        Setting,
        "there is no slice {index} among {} surveys",
        surveys.len()
    );
    let first = &surveys[0];
    for (other, survey) in surveys.iter().enumerate() {
        ensure!(
            survey.heads.without_copies() == first.heads.without_copies(),
            Shape,
            "slice 0 has {}, but slice {other} has {}",
            first.heads,
            survey.heads
        );
        ensure!(
            survey.options == first.options,
            Setting,
            "slice 0 has {}, but slice {other} has {}",
            first.options,
            survey.options
        );
        let lengths = |survey: &Survey| [survey.norms.len(), survey.ends.len(), survey.gates.len()];
        ensure!(
            survey.heads == first.heads
                && lengths(survey) == lengths(first)
                && survey.value_ranges.len() == survey.norms.len()
                && survey
                    .value_ranges
                    .iter()
                    .all(|value_range| value_range.fits(first.heads.widths[1]))
                && survey.ends.iter().all(|ends| ends.fit(survey.tokens)),
            Shape,
            "the heads or segments of survey {other} do not fit its slice"
        );
    }
    let checked = Checked::piece(options, inputs, Mode::Shard)?;
    let heads = checked.heads;
    let own = &surveys[index];
    ensure!(
        own.heads == heads
            && own.norms.len() == heads.count()
            && own.ends.len() == chain_count(heads, inputs)
            && own.gates.len() == usize::from(inputs.gating() > Gating::None) * heads.count()
            && own.tokens == inputs.queries()
            && own.options == agreed_options(options, inputs),
        Shape,
        "survey {index} is not of these inputs and options"
    );
    Ok(checked)
}

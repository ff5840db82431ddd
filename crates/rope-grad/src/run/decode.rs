//! The forward pass for a few queries, as in decoding: one reading of the keys and values.
//!
//! Nothing is measured or scaled in advance. Where the results then show NaN, a broken bound or
//! numbers near the ends of their range, this gives up, and the general pass scales or names them.

use std::f64::consts::LOG2_E;
use std::ops::{Range, RangeInclusive};

use rope_kernels::blocking::DECODE_BLOCK_KEYS;
use rope_kernels::job::{JobLogWeights, Span, runs};
use rope_kernels::{DecodeKernel, DecodePairs, List};

use super::finish::{HeadArrays, finish, merge};
use super::forward::ForwardSpace;
use super::job::kernel_cap;
use crate::bounds::{LEAST_DECODED, Setting};
use crate::certificate::{Norms, Upper, gamma};
use crate::memory::{vector_with_room, zero_list};
use crate::pack::arithmetic::{Affine, dot, largest_size};
use crate::plan::logits::Logits;
use crate::plan::{DECODE_ROWS, DecodeTasks, exact_plan};
use crate::problem::{ALL_HEADS, HeadView, Problem};
use crate::{Error, Forward, Precision, Real};

/// Norms and outputs whose products and squares stay well within `f32`.
const ORDINARY: RangeInclusive<f64> = LEAST_DECODED..=1.0 / LEAST_DECODED;
const REASON: &str = "there are few queries, so the keys are read just once";

/// What a task measures as it goes: the largest `‖q‖²`, `‖k‖²` and entry of a value.
#[derive(Clone, Copy, Default)]
struct Sizes {
    query_square: f64,
    key_square: f64,
    value_entry: f64,
}

/// NaN wins.
fn larger(a: f64, b: f64) -> f64 {
    if a.is_nan() || a > b { a } else { b }
}

impl Sizes {
    fn max(self, other: Self) -> Self {
        Self {
            query_square: larger(self.query_square, other.query_square),
            key_square: larger(self.key_square, other.key_square),
            value_entry: larger(self.value_entry, other.value_entry),
        }
    }

    /// The largest logit of `head`, if its norms are ordinary.
    fn logit_bound<T: Real>(self, head: &HeadView<'_, T>, scale: f64) -> Option<f64> {
        let [query, key] = [self.query_square, self.key_square].map(f64::sqrt);
        let is_ordinary = ORDINARY.contains(&query)
            && ORDINARY.contains(&(scale.abs() * query))
            && (ORDINARY.contains(&key) || head.k.order.rows().is_empty());
        // Keys are narrowed, and their squares summed, in the type of the input.
        let width = head.k.width();
        let key = (Upper::new(key).grown(gamma((width + 2) as f64, Precision::of::<T>()))).get();
        let norms = Norms {
            query,
            key,
            ..Norms::default()
        };
        is_ordinary.then(|| norms.logit_bound(scale, width))
    }
}

/// None if the input is not ordinary.
#[inline(never)]
pub(crate) fn decode<T: Real>(
    problem: &Problem<'_, T>,
    tasks: DecodeTasks,
    space: ForwardSpace<T>,
) -> Result<Option<Forward<T>>, Error> {
    let count = problem.heads.count();
    let columns = problem.heads.widths[1] + 2;
    let of_task = problem.heads.group() * problem.inputs.queries() * columns;
    let mut totals = zero_list("the sums", count * tasks.per_head * of_task)?;
    let numbered = totals.chunks_mut(of_task).enumerate();
    let sizes = problem.executor.try_map(numbered, |(task, totals)| {
        problem.progress.advance(0.0)?;
        let (head, keys) = tasks.at(task);
        run_task(&problem.head(head), problem.scale, keys, totals)
    })?;

    let mut plans = vector_with_room(ALL_HEADS, count)?;
    let mut forward = space.zeros(problem, problem.report(Vec::new()))?;
    let mut norms = Norms::default();
    let [mut out_size, mut logit_bound, mut tokens] = [0.0; 3];
    let stated = problem.options.widened_logit_bound();
    let heads = (totals.chunks_mut(tasks.per_head * of_task)).zip(sizes.chunks(tasks.per_head));
    for (index, ((totals, sizes), arrays)) in heads.zip(forward.by_head(problem)).enumerate() {
        let head = &problem.head(index);
        let sizes = sizes.iter().copied().fold(Sizes::default(), Sizes::max);
        let reached = sizes.logit_bound(head, problem.scale);
        let Some(reached) =
            reached.filter(|&reached| stated.is_none_or(|stated| reached <= stated))
        else {
            return Ok(None);
        };
        let (totals, later) = totals.split_at_mut(of_task);
        for part in later.chunks_exact(of_task) {
            merge_rows(totals, part, columns);
        }
        let Some(size) = finish_if_ordinary(head, totals, arrays)? else {
            return Ok(None);
        };
        plans.push(exact_plan(
            Precision::of::<T>(),
            stated.unwrap_or(reached),
            REASON.to_owned(),
        ));
        out_size = size.max(out_size);
        logit_bound = reached.max(logit_bound);
        // A hidden token costs no rounding, unless its gate is summed.
        let summed = head
            .gates
            .map_or(head.k.order.rows().len(), |_| head.key_tokens());
        tokens = (summed as f64).max(tokens);
        norms = norms.join(Norms {
            value_entry: sizes.value_entry,
            extent: head.extent(),
            ..Norms::default()
        });
    }
    norms.extent.tokens = tokens;
    let sizes = [out_size, forward.lse_size(problem).unwrap_or(0.0)];
    forward.report.plans = plans;
    Setting::new(problem.options, &problem.inputs).enter_decoding(
        &mut forward.report,
        &norms,
        logit_bound,
        sizes,
    );
    problem.progress.advance(1.0)?;
    Ok(Some(forward))
}

#[inline(always)]
fn merge_rows<T: Real>(totals: &mut [f64], parts: &[T], columns: usize) {
    for (total, part) in totals
        .chunks_exact_mut(columns)
        .zip(parts.chunks_exact(columns))
    {
        merge(total, part);
    }
}

/// Merges the rows of all queries of `head` over these `keys` into `totals`.
fn run_task<T: Real>(
    head: &HeadView<'_, T>,
    scale: f64,
    keys: Range<usize>,
    totals: &mut [f64],
) -> Result<Sizes, Error> {
    let keys = keys.start..keys.end.min(head.k.order.rows().end);
    let widths @ [width, value_width] = [head.k.width(), head.v.width()];
    let rows = head.q.order.rows();
    let mut reader = head.q.reader();
    let rotated = reader.read(rows.clone(), &Affine::IDENTITY);
    let squares = rotated.chunks_exact(width).map(|query| dot(query, query));
    let mut sizes = Sizes {
        query_square: squares.fold(0.0, larger),
        ..Sizes::default()
    };
    let queries: List<T> = (rotated
        .iter()
        .map(|entry| T::narrow(entry * scale * LOG2_E)))
    .collect();
    let mut kernel = DecodeKernel::new(head.options.instructions);
    let mut sums = List::filled(T::zero(), totals.len());
    let [mut packed_keys, mut packed_values] = [List::default(), List::default()];
    let mut spans = [Span::default(); DECODE_ROWS];
    for block in runs(keys.clone(), DECODE_BLOCK_KEYS) {
        let next = block.end..keys.end.min(block.end + DECODE_BLOCK_KEYS);
        for row in rows.clone() {
            let Span { start, end } = head.spans().within(block.clone()).at(row);
            spans[row] = Span::from(start - block.start..end - block.start);
        }
        let pairs = DecodePairs {
            widths,
            queries: &queries,
            spans: &spans[rows.clone()],
            cap: kernel_cap(head),
            log_weights: (head.log_weights()).map(|all| JobLogWeights {
                keys: &all.keys[block.clone()],
                ..all
            }),
            keys: head.k.lent_or_packed(block.clone(), &mut packed_keys),
            upcoming: head.k.lent(&next),
            values: head.v.lent_or_packed(block, &mut packed_values),
        };
        let measured = kernel.run(&pairs, &mut sums).map_err(Error::from_kernel)?;
        let [key_square, value_entry] = measured.map(T::widen);
        sizes = sizes.max(Sizes {
            key_square,
            value_entry,
            ..sizes
        });
        head.options.instructions.vectorize(
            #[inline(always)]
            || merge_rows(totals, &sums, value_width + 2),
        );
    }
    Ok(sizes)
}

/// Writes a head's results from its merged `totals`, and returns the largest entry of the output, if all are ordinary numbers.
fn finish_if_ordinary<T: Real>(
    head: &HeadView<'_, T>,
    totals: &[f64],
    arrays: HeadArrays<'_, T>,
) -> Result<Option<f64>, Error> {
    let width = head.v.width();
    let rows = totals.chunks_exact(width + 2);
    let is_ordinary = |row: &[f64]| {
        row[width] == 0.0
            || row[width].is_finite() && largest_size(&row[..width]) >= *ORDINARY.start()
    };
    if !rows.clone().all(is_ordinary) {
        return Ok(None);
    }
    let finished = finish(Logits { head, plan: None }, arrays, |division| {
        division.divide_merged(0..rows.len(), totals);
        Ok(())
    });
    match finished {
        Err(Error::Overflow(_)) => Ok(None),
        finished => finished.map(Some),
    }
}

//! The forward pass for a few queries, as in decoding: one reading of the keys and values.
//!
//! Nothing is measured or scaled in advance. Where the results then show NaN, a broken bound or
//! numbers near the ends of their range, this gives up, and the general pass scales or names them.

use std::f64::consts::{LN_2, LOG2_E};
use std::ops::{Range, RangeInclusive};
use std::sync::{Mutex, PoisonError};

use rope_kernels::blocking::FEW_BLOCK_KEYS;
use rope_kernels::job::{Span, runs};
use rope_kernels::{FewKernel, FewPairs};

use super::arithmetic::{Affine, all_finite, dot, inverse_or_zero, largest_size};
use super::call::{Call, HeadRows};
use super::errors::LEAST_OF_FEW;
use crate::attention::Gating;
use crate::certificate::{Norms, Upper, gamma};
use crate::memory::{entries_of, with_room, zero_vector, zeros};
use crate::planner::exact_plan;
use crate::{Attention, Error, Forward, Inputs, Method, Plan, Precision, Real, Report};

/// The most queries of one key head. More of them fill the lanes of the general kernel.
const MOST_ROWS: usize = 16;
/// The keys of one piece of work. Pieces are joined in order, so threads change no bit.
const STRETCH: usize = 8 * FEW_BLOCK_KEYS;
/// Fewer entries of keys and values than this are read before another thread would wake.
const SHARED_FROM: usize = 1 << 18;
/// Norms and outputs whose products and squares stay well within `f32`.
const ORDINARY: RangeInclusive<f64> = LEAST_OF_FEW..=1.0 / LEAST_OF_FEW;
/// What follows the rows of a piece: the largest `‖q‖²`, `‖k‖²` and entry of a value.
const SIZES: usize = 3;

/// Runs some work on this thread, and on others at once. It is told how many in all could be of use.
pub(crate) type Crew<'a> = &'a dyn Fn(usize, &(dyn Fn() + Sync));

/// The crew of the current pool.
pub(crate) fn on_this_pool(useful: usize, work: &(dyn Fn() + Sync)) {
    rayon::in_place_scope(|scope| {
        (1..rayon::current_num_threads().min(useful)).for_each(|_| scope.spawn(|_| work()));
        work();
    });
}

/// Whether a call with checked shapes is one for this pass.
pub(crate) fn suits<T: Real>(options: &Attention, inputs: &Inputs<'_, T>) -> bool {
    let (_, key_heads, _, width) = inputs.k.dim();
    let rows = (inputs.q.dim().1 * inputs.queries()).checked_div(key_heads);
    options.forward_only
        && matches!(options.method, Method::Auto | Method::Exact)
        && options.softcap.is_none()
        && options.dropout_p == 0.0
        && inputs.attn_mask.is_none()
        && inputs.gating() == Gating::None
        && rows.is_some_and(|rows| (1..=MOST_ROWS).contains(&rows))
        && FewKernel::<T>::new(options.instructions).takes([width, inputs.v.dim().3])
}

/// Adds one row `[Σ u v, Σ u, shift]` to another, under the higher shift.
#[inline(always)]
fn join<T: Real>(total: &mut [f64], part: &[T]) {
    let ([total @ .., shift], [part @ .., own]) = (total, part) else {
        return;
    };
    let own = own.widen();
    let is_empty = |sums: Option<f64>| sums == Some(0.0);
    let [before, weight] = if is_empty(part.last().map(|sum| sum.widen())) {
        [1.0, 0.0]
    } else if is_empty(total.last().copied()) {
        *shift = own;
        [1.0, 1.0]
    } else {
        let factor = (-(own - *shift).abs()).exp2();
        let factors = if own > *shift {
            [factor, 1.0]
        } else {
            [1.0, factor]
        };
        *shift = shift.max(own);
        factors
    };
    (total.iter_mut().zip(part))
        .for_each(|(total, part)| *total = before * *total + weight * part.widen());
}

/// NaN wins.
fn larger(a: f64, b: f64) -> f64 {
    if a.is_nan() || a > b { a } else { b }
}

/// One thread's working space.
struct Worker<T> {
    kernel: FewKernel<T>,
    keys: Vec<T>,
    values: Vec<T>,
    sums: Vec<T>,
}

impl<T: Real> Worker<T> {
    /// `piece` gets one row for each query, and then its [`SIZES`].
    fn run(
        &mut self,
        head: &HeadRows<'_, T>,
        scale: f64,
        keys: Range<usize>,
        piece: &mut [f64],
    ) -> Result<(), Error> {
        let [totals @ .., query_square, key_square, value_entry] = piece else {
            return Ok(());
        };
        let widths @ [width, value_width] = [head.k.width(), head.v.width()];
        let rows = head.q.order.rows();
        let mut reader = head.q.reader();
        let turned = reader.read(rows.clone(), &Affine::IDENTITY);
        *query_square = turned
            .chunks_exact(width)
            .map(|query| dot(query, query))
            .fold(0.0, larger);
        let queries: Vec<T> = turned
            .iter()
            .map(|entry| T::narrow(entry * scale * LOG2_E))
            .collect();
        self.sums.resize(totals.len(), T::zero());
        let mut spans = [Span::default(); MOST_ROWS];
        for block in runs(keys.clone(), FEW_BLOCK_KEYS) {
            let next = block.end..keys.end.min(block.end + FEW_BLOCK_KEYS);
            for row in rows.clone() {
                let Span { start, end } = head.spans().within(block.clone()).at(row);
                spans[row] = Span::from(start - block.start..end - block.start);
            }
            let pairs = FewPairs {
                widths,
                queries: &queries,
                spans: &spans[rows.clone()],
                keys: head.k.lent_or_packed(block.clone(), &mut self.keys),
                upcoming: head.k.lent(&next).unwrap_or_default(),
                values: head.v.lent_or_packed(block, &mut self.values),
            };
            let [square, entry] = self
                .kernel
                .run(&pairs, &mut self.sums)
                .map_err(Error::from_kernel)?;
            *key_square = larger(*key_square, square.widen());
            *value_entry = larger(*value_entry, entry.widen());
            let parts = self.sums.chunks_exact(value_width + 2);
            head.options.instructions.vectorize(
                #[inline(always)]
                || {
                    for (total, part) in totals.chunks_exact_mut(value_width + 2).zip(parts) {
                        join(total, part);
                    }
                },
            );
        }
        Ok(())
    }
}

impl<T: Real> Call<'_, T> {
    /// The `crew` is called only for much work.
    #[inline(never)]
    pub(crate) fn forward_few(&self, crew: Crew<'_>) -> Result<Option<Forward<T>>, Error> {
        let count = self.heads.count();
        let heads = || (0..count).map(|index| self.head(index));
        // A backward pass must not find a plan with another frame.
        let might_centre = |head: HeadRows<'_, T>| {
            (self.request(&Norms::default(), head.workload))
                .map_or(true, |request| request.promising(0.0))
        };
        if count == 0 || heads().step_by(self.heads.in_an_entry()).any(might_centre) {
            return Ok(None);
        }
        let longest = heads()
            .map(|head| head.k.order.rows().len())
            .max()
            .unwrap_or(0);
        let stretches = longest.div_ceil(STRETCH).max(1);
        let shape @ [batch, query_heads, queries, value_width] = self.inputs.out_shape();
        let rows = self.heads.group() * queries;
        let piece = rows * (value_width + 2) + SIZES;
        let mut pieces = zero_vector("the sums", count * stretches * piece)?;
        let is_large = count * longest * (self.heads.widths[0] + value_width) >= SHARED_FROM;
        let crew = Some(crew).filter(|_| is_large && count * stretches > 1);
        self.fill_pieces(&mut pieces, piece, stretches, crew)?;

        let mut out = zeros("out", shape)?;
        let mut normalizers = zeros("the normalizers", [batch, query_heads, queries, 2])?;
        let lse = (self.options.return_lse).then(|| zeros("lse", [batch, query_heads, queries]));
        let mut lse = lse.transpose()?;
        let mut plans = with_room("the plans of all heads", count)?;
        let mut norms = Norms::default();
        let mut logit_bound = 0.0;
        let results = (self.split(entries_of(&mut out)))
            .zip(self.split(entries_of(&mut normalizers)))
            .zip(self.split(lse.as_mut().map(entries_of).unwrap_or_default()));
        for ((head, pieces), ((out, normalizers), lse)) in
            heads().zip(self.split(&mut pieces)).zip(results)
        {
            let (total, later) = pieces.split_at_mut(piece);
            let (total, sizes) = total.split_at_mut(piece - SIZES);
            for (parts, own) in later
                .chunks_exact(piece)
                .map(|other| other.split_at(piece - SIZES))
            {
                (total
                    .chunks_exact_mut(value_width + 2)
                    .zip(parts.chunks_exact(value_width + 2)))
                .for_each(|(total, part)| join(total, part));
                (sizes.iter_mut().zip(own)).for_each(|(size, &own)| *size = larger(*size, own));
            }
            let Some((plan, reached)) = self.plan_of(&head, sizes) else {
                return Ok(None);
            };
            if !divide(&head, total, out, normalizers, lse) {
                return Ok(None);
            }
            plans.push(plan);
            logit_bound = reached.max(logit_bound);
            norms = norms.join(Norms {
                value_entry: sizes[2],
                extent: head.extent(),
                ..Norms::default()
            });
        }
        norms.extent.tokens = longest as f64;
        let finite = lse.iter().flatten().filter(|lse| lse.is_finite());
        let lse_size = finite.map(|lse| lse.widen().abs()).fold(0.0, f64::max);
        let out_size = (self.options.instructions).vectorize(|| largest_size(entries_of(&mut out)));
        let rope = self.rotation.as_ref().map(|rotation| rotation.rope.clone());
        let mut report = Report::new(plans, self.scale, rope);
        (self.setting()).enter_few(&mut report, &norms, logit_bound, [out_size, lse_size]);
        self.progress.advance(1.0)?;
        Ok(Some(Forward {
            out,
            lse,
            normalizers,
            report,
        }))
    }

    fn fill_pieces(
        &self,
        pieces: &mut [f64],
        piece: usize,
        stretches: usize,
        crew: Option<Crew<'_>>,
    ) -> Result<(), Error> {
        let count = pieces.len() / piece;
        let queue = Mutex::new(pieces.chunks_mut(piece).enumerate());
        let outcome = Mutex::new(Ok(()));
        let work = || {
            let mut worker = Worker {
                kernel: FewKernel::new(self.options.instructions),
                keys: Vec::new(),
                values: Vec::new(),
                sums: Vec::new(),
            };
            let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
            let done = std::iter::from_fn(next).try_for_each(|(index, piece)| {
                self.progress.advance(0.0)?;
                let head = self.head(index / stretches);
                let first = index % stretches * STRETCH;
                let keys = first..head.k.order.rows().end.min(first + STRETCH);
                worker.run(&head, self.scale, keys, piece)
            });
            if done.is_err() {
                *outcome.lock().unwrap_or_else(PoisonError::into_inner) = done;
            }
        };
        match crew {
            Some(crew) => crew(count, &work),
            None => work(),
        }
        outcome.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    /// The plan and the largest logit, if the norms with these squares are ordinary, and keep a stated bound.
    fn plan_of(&self, head: &HeadRows<'_, T>, squares: &[f64]) -> Option<(Plan, f64)> {
        let [query, key] = [squares[0], squares[1]].map(f64::sqrt);
        let scaled = self.scale.abs() * query;
        let has_keys = !head.k.order.rows().is_empty();
        if !ORDINARY.contains(&query)
            || !ORDINARY.contains(&scaled)
            || has_keys && !ORDINARY.contains(&key)
        {
            return None;
        }
        // Keys are narrowed, and their squares summed, in the type of the input.
        let [width, _] = self.heads.widths;
        let key = Upper::new(key)
            .grown(gamma((width + 2) as f64, Precision::of::<T>()))
            .get();
        let reached = Norms {
            query,
            key,
            ..Norms::default()
        }
        .logit_bound(self.scale, width);
        let bound = match self.options.widened_logit_bound() {
            Some(stated) if reached > stated => return None,
            stated => stated.unwrap_or(reached),
        };
        let reason = "there are few queries, so the keys are read just once";
        Some((
            exact_plan(Precision::of::<T>(), bound, reason.to_owned()),
            reached,
        ))
    }
}

/// Writes a head's results from its `totals`, and tells whether they are ordinary numbers.
fn divide<T: Real>(
    head: &HeadRows<'_, T>,
    totals: &[f64],
    out: &mut [T],
    normalizers: &mut [f64],
    lse: &mut [T],
) -> bool {
    let width = head.v.width();
    let group = head.q.order.group;
    let queries = head.table.len();
    totals
        .chunks_exact(width + 2)
        .enumerate()
        .all(|(row, total)| {
            let (sums, &[of_keys, shift]) = total.split_last_chunk().unwrap_or((&[], &[0.0; 2]));
            let line = row % group * queries + row / group;
            let denominator = if of_keys == 0.0 {
                0.0
            } else {
                of_keys + (head.sink(row) - shift * LN_2).exp()
            };
            let inverse = inverse_or_zero(denominator);
            let out = &mut out[line * width..][..width];
            (out.iter_mut().zip(sums)).for_each(|(out, sum)| *out = T::narrow(sum * inverse));
            normalizers[2 * line..][..2].copy_from_slice(&[shift, denominator]);
            if let Some(lse) = lse.get_mut(line) {
                *lse = T::narrow(if of_keys == 0.0 {
                    head.sink(row)
                } else {
                    shift * LN_2 + denominator.ln()
                });
            }
            let largest = sums.iter().fold(0.0, |top, sum| sum.abs().max(top));
            all_finite(out)
                && denominator.is_finite()
                && (of_keys == 0.0 || largest >= *ORDINARY.start())
        })
}

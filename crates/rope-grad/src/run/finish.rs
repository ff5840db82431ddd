//! From the kernels' rows `[Σ u v, Σ u]`, each with a shift, to the output and the log-sum-exp.

use std::ops::Range;

use rope_kernels::job::entries;
use rope_kernels::{Buffer, with_width};

use crate::factor::Factor;
use crate::pack::arithmetic::inverse_or_zero;
use crate::pack::output::{Output, Target};
use crate::pack::rows::blocks;
use crate::plan::logits::Logits;
use crate::terms::sink_logits::Sinks;
use crate::{Error, Real};

/// Adds one row `[Σ u v, Σ u, shift]` to another, under the higher shift.
#[inline(always)]
pub(super) fn merge<T: Real>(total: &mut [f64], part: &[T]) {
    if let [part @ .., shift] = part {
        merge_shifted(total, part, shift.widen());
    }
}

/// The same for a `part` that has its `own` shift beside it.
#[inline(always)]
pub(super) fn merge_shifted<T: Real>(total: &mut [f64], part: &[T], own: f64) {
    let [total @ .., shift] = total else {
        return;
    };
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

/// One head's part of the results of a forward pass. What is not wanted is empty.
pub(crate) struct HeadArrays<'a, T> {
    pub out: Target<'a, T>,
    pub normalizers: &'a mut [f64],
    pub lse: &'a mut [T],
}

/// Writes the `arrays` of a head, whose rows `compute` hands to [`Division::divide`]. Returns the largest entry of the output.
pub(super) fn finish<T: Real>(
    logits: Logits<'_, T>,
    arrays: HeadArrays<'_, T>,
    compute: impl FnOnce(&Division<'_, T>) -> Result<(), Error>,
) -> Result<f64, Error> {
    let head = logits.head;
    let HeadArrays {
        out,
        normalizers,
        lse,
    } = arrays;
    let sinks = logits.sinks()?;
    let division = Division {
        out: Output::of(out, head.v.width(), head.q.order),
        gain: (logits.plan).map_or(Factor::ONE, |plan| plan.scaling.gains.value.recip()),
        dropout_gain: head.options.dropout_gain(),
        sinks: sinks.as_ref(),
        normalizers: (!normalizers.is_empty()).then(|| Output::new(normalizers, 2, head.q.order)),
    };
    compute(&division)?;
    let size = division.out.checked_size("out")?;
    if let Some(normalizers) = division.normalizers.as_ref().filter(|_| !lse.is_empty()) {
        write_lse(logits, normalizers, lse)?;
    }
    Ok(size)
}

/// `lse = shift + ln denominator`. Where the keys have no weight, it is the sink's logit.
fn write_lse<T: Real>(
    logits: Logits<'_, T>,
    normalizers: &Output<'_, f64>,
    lse: &mut [T],
) -> Result<(), Error> {
    let head = logits.head;
    let target = Output::new(lse, 1, head.q.order);
    let natural = logits.shift_reader();
    let mut queries = head.q.reader();
    let mut space = Buffer::default();
    for rows in blocks(head.q.order.rows(), head.q.width()) {
        let (logs, pairs) = space.short(3 * rows.len()).split_at_mut(rows.len());
        normalizers.read(rows.clone(), pairs);
        let pairs = pairs.as_chunks().0;
        for (log, &[shift, sum]) in logs.iter_mut().zip(pairs) {
            *log = natural(shift) + sum.ln();
        }
        logits.restore(&mut queries, rows.clone(), logs);
        for ((log, &[_, sum]), row) in logs.iter_mut().zip(pairs).zip(rows.clone()) {
            if sum == 0.0 {
                *log = head.sink(row);
            } else if !T::narrow(*log).is_finite() {
                return Err(Error::Overflow("lse"));
            }
        }
        target.write(rows, logs);
    }
    Ok(())
}

/// Where the kernels' rows go.
pub(super) struct Division<'a, U> {
    /// Gets both gains times each numerator over its denominator.
    pub out: Output<'a, U>,
    pub gain: Factor,
    pub dropout_gain: f64,
    pub sinks: Option<&'a Sinks>,
    /// Gets `[shift, denominator]`.
    pub normalizers: Option<Output<'a, f64>>,
}

impl<U: Real> Division<'_, U> {
    /// As [`Self::divide`], for `rows` that [`merge`] has made.
    pub(super) fn divide_merged(&self, rows: Range<usize>, merged: &[f64]) {
        let columns = self.out.width + 1;
        let mut space = Buffer::default();
        let (totals, shifts) = space.short(merged.len()).split_at_mut(rows.len() * columns);
        let split = totals.chunks_exact_mut(columns).zip(&mut *shifts);
        for ((totals, shift), row) in split.zip(merged.chunks_exact(columns + 1)) {
            totals.copy_from_slice(&row[..columns]);
            *shift = row[columns];
        }
        self.divide(rows, totals, shifts);
    }

    /// Writes `rows`, given `[Σ u v, Σ u]` and the shift of each.
    pub(super) fn divide<W: Real>(&self, rows: Range<usize>, totals: &[W], shifts: &[W]) {
        let width = self.out.width;
        let [before, after] = self.gain.halves();
        let first = rows.start;
        let denominator = |row: usize| {
            let of_keys = totals[row * (width + 1) + width].widen();
            (self.sinks).map_or(of_keys, |sinks| {
                sinks.join(first + row, shifts[row].widen(), of_keys)
            })
        };
        self.out.write_with(
            rows.clone(),
            #[inline(always)]
            |place, out| {
                with_width!(width, |width| {
                    let totals = totals[entries(&place, 0, width + 1)].chunks_exact(width + 1);
                    for ((out, totals), row) in out.chunks_exact_mut(width).zip(totals).zip(place) {
                        let inverse =
                            before * self.dropout_gain * inverse_or_zero(denominator(row));
                        for (out, total) in out.iter_mut().zip(totals) {
                            *out = U::narrow(total.widen() * inverse * after);
                        }
                    }
                })
            },
        );
        if let Some(normalizers) = &self.normalizers {
            normalizers.write_with(rows, |place, pairs| {
                for (pair, row) in pairs.as_chunks_mut().0.iter_mut().zip(place) {
                    *pair = [shifts[row].widen(), denominator(row)];
                }
            });
        }
    }
}

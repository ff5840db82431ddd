//! The kernels for matrices that lie in memory. Each is row-major, with one row for each token.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use crate::job::{
    Backward, Job, Scores, Side, Slice, Span, Spans, TotalWriter, check_widths, entries,
};
use crate::memory::{with_room, zeros};
use crate::{Carried, Context, Error, Expansion, Real, require};

/// One head. Query `i` gives key `j < visible[i]` the weight `u_ij = 2^<q_i, k_j>`.
///
/// So the caller folds `scale · log₂e` into the queries, and drops masked keys. Query heads that
/// share their keys go in together, interleaved so that `visible` never falls.
#[derive(Clone, Copy, Debug)]
pub struct Head<'a, T> {
    queries: Slice<'a, T>,
    keys: Slice<'a, T>,
    values: Slice<'a, T>,
    visible: &'a [usize],
}

impl<'a, T: Real> Head<'a, T> {
    /// Takes the width of queries and keys and that of values, the three matrices, and how many
    /// keys each query sees.
    ///
    /// # Errors
    /// If a width is 0 or above 65,536, the sizes disagree, or `visible` falls.
    pub fn new(
        [width, value_width]: [usize; 2],
        queries: &'a [T],
        keys: &'a [T],
        values: &'a [T],
        visible: &'a [usize],
    ) -> Result<Self, Error> {
        check_widths([width, value_width])?;
        let keys = slice(keys, width);
        let values = slice(values, value_width);
        let key_count = paired_rows(keys, values)?;
        require(
            visible.len().checked_mul(width) == Some(queries.len()),
            "each query needs one count of visible keys",
        )?;
        require(
            visible.is_sorted(),
            "the counts of visible keys must not fall",
        )?;
        require(
            visible.last() <= Some(&key_count),
            "a query sees more keys than there are",
        )?;
        Ok(Self {
            queries: slice(queries, width),
            keys,
            values,
            visible,
        })
    }

    fn with_job<R>(&self, run: impl FnOnce(&Job<'_, T>) -> Result<R, Error>) -> Result<R, Error> {
        let mut table = with_room(self.visible.len())?;
        table.extend(self.visible.iter().map(|&end| Span::from(0..end)));
        run(&Job {
            queries: &self.queries,
            keys: Side {
                points: &self.keys,
                payload: &self.values,
            },
            spans: Spans::new(&table, 1),
            log_weights: None,
            scores: Scores::default(),
            query_rows: 0..table.len(),
            key_rows: 0..paired_rows(self.keys, self.values)?,
        })
    }

    fn forward(
        &self,
        run: impl FnOnce(&Job<'_, T>, TotalWriter<'_, T>) -> Result<(), Error>,
    ) -> Result<Sums<T>, Error> {
        let columns = self.values.width + 1;
        let totals = Collector::new(self.visible.len() * columns, columns)?;
        let shifts = Collector::new(self.visible.len(), 1)?;
        self.with_job(|job| {
            run(job, &|rows, new_totals, new_shifts| {
                totals.add(rows.clone(), new_totals);
                shifts.add(rows, new_shifts);
            })
        })?;
        Ok(Sums {
            totals: totals.finish(),
            shifts: shifts.finish(),
        })
    }

    fn backward(
        &self,
        weights: &[T],
        shifts: &[T],
        run: impl FnOnce(&Job<'_, T>, &Backward<'_, T>) -> Result<(), Error>,
    ) -> Result<Gradients<T>, Error> {
        let cotangents = slice(weights, self.values.width + 1);
        paired_rows(self.queries, cotangents)?;
        let like = |matrix: Slice<'_, T>| Collector::new(matrix.entries.len(), matrix.width);
        let queries = like(self.queries)?;
        let keys = like(self.keys)?;
        let values = like(self.values)?;
        let pass = Backward {
            cotangents: &cotangents,
            shifts: &slice(shifts, 1),
            factors: None,
            query_writer: &|rows, sums| queries.add(rows, sums),
            key_writer: &|rows, sums| keys.add(rows, sums),
            value_writer: &|rows, sums| values.add(rows, sums),
            log_weight_writer: &|_, _| (),
            bias_writer: None,
            masses: None,
        };
        self.with_job(|job| run(job, &pass))?;
        Ok(Gradients {
            queries: queries.finish(),
            keys: keys.finish(),
            values: values.finish(),
        })
    }
}

/// Softmax attention by tiles, with a running maximum for each row.
///
/// # Errors
/// If memory runs out, or the monitor cancels.
pub fn exact_forward<T: Real>(head: &Head<'_, T>, context: &Context<'_>) -> Result<Sums<T>, Error> {
    head.forward(|job, writer| job.exact_forward_below_maxima(writer, context))
}

/// The gradients, with the probabilities recomputed. `weights` holds the rows `w_i` of
/// [`Gradients`], and `shifts` comes from [`Sums`].
///
/// # Errors
/// If there is not one row of weights and one shift for each query, or as for [`exact_forward`].
pub fn exact_backward<T: Real>(
    head: &Head<'_, T>,
    weights: &[T],
    shifts: &[T],
    context: &Context<'_>,
) -> Result<Gradients<T>, Error> {
    require(
        shifts.len() == head.visible.len(),
        "each query needs one shift",
    )?;
    head.backward(weights, shifts, |job, pass| {
        job.exact_backward(pass, context)
    })
}

impl Expansion {
    /// Adds keys with their values to a state of either length.
    ///
    /// # Errors
    /// If the sizes disagree, memory runs out, or the monitor cancels. The state is then unusable.
    pub fn absorb_keys<T: Real>(
        &self,
        keys: &[T],
        values: &[T],
        state: &mut [f64],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let [width, value_width] = self.widths();
        self.absorb_slices(
            slice(keys, width),
            slice(values, value_width),
            state,
            context,
        )
    }

    /// Adds queries with their weights to a state for the backward pass.
    ///
    /// # Errors
    /// As for [`Self::absorb_keys`].
    pub fn absorb_queries<T: Real>(
        &self,
        queries: &[T],
        weights: &[T],
        state: &mut [f64],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let [width, value_width] = self.widths();
        let weights = slice(weights, value_width + 1);
        self.absorb_slices(slice(queries, width), weights, state, context)
    }

    fn absorb_slices<T: Real>(
        &self,
        points: Slice<'_, T>,
        payload: Slice<'_, T>,
        state: &mut [f64],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let side = Side {
            points: &points,
            payload: &payload,
        };
        let rows = 0..paired_rows(points, payload)?;
        self.absorb(side, None, rows, state, context)
    }

    /// The forward pass. `other_keys` is a state of further keys that every query sees.
    ///
    /// # Errors
    /// If the sizes disagree, memory runs out, or the monitor cancels.
    pub fn forward<T: Real>(
        &self,
        head: &Head<'_, T>,
        other_keys: Option<&[f64]>,
        context: &Context<'_>,
    ) -> Result<Sums<T>, Error> {
        let carried = Carried {
            keys: other_keys,
            ..Carried::default()
        };
        head.forward(|job, writer| job.polynomial_forward(self, carried, writer, context))
    }

    /// The backward pass. `weights` holds the rows `w_i` of [`Gradients`]. `other_keys` is a state
    /// of further keys that every query sees, and `other_queries` one of queries that see every key.
    ///
    /// # Errors
    /// As for [`Self::forward`].
    pub fn backward<T: Real>(
        &self,
        head: &Head<'_, T>,
        weights: &[T],
        other_keys: Option<&[f64]>,
        other_queries: Option<&[f64]>,
        context: &Context<'_>,
    ) -> Result<Gradients<T>, Error> {
        let carried = Carried {
            keys: other_keys,
            queries: other_queries,
            ..Carried::default()
        };
        head.backward(weights, &[], |job, pass| {
            job.polynomial_backward(self, carried, pass, context)
        })
    }
}

fn slice<T>(entries: &[T], width: usize) -> Slice<'_, T> {
    Slice { entries, width }
}

/// The number of rows that two matrices have in common.
fn paired_rows<T>(a: Slice<'_, T>, b: Slice<'_, T>) -> Result<usize, Error> {
    let rows = a.entries.len() / a.width;
    require(
        rows * a.width == a.entries.len() && rows.checked_mul(b.width) == Some(b.entries.len()),
        "two matrices differ in their number of rows",
    )?;
    Ok(rows)
}

/// A matrix that threads add rows to.
pub(crate) struct Collector<T> {
    entries: Mutex<Vec<T>>,
    width: usize,
}

impl<T: Real> Collector<T> {
    pub(crate) fn new(length: usize, width: usize) -> Result<Self, Error> {
        let entries = Mutex::new(zeros(length)?);
        Ok(Self { entries, width })
    }

    pub(crate) fn add(&self, rows: Range<usize>, terms: &[T]) {
        let mut all = self.entries.lock().unwrap_or_else(PoisonError::into_inner);
        let sums = &mut all[entries(&rows, 0, self.width)];
        (sums.iter_mut().zip(terms)).for_each(|(sum, term)| *sum += *term);
    }

    pub(crate) fn finish(self) -> Vec<T> {
        (self.entries.into_inner()).unwrap_or_else(PoisonError::into_inner)
    }
}

/// A forward pass before the division. A query that sees no key has zeros.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sums<T> {
    /// Row `i` is `2^(−shifts[i]) · Σ_j u_ij [v_j, 1]`: the numerator, then the denominator.
    pub totals: Vec<T>,
    /// The largest logit of each row, or 0 where logits are bounded.
    pub shifts: Vec<T>,
}

/// A backward pass. With `w_i = [g_i, −<g_i, out_i>] / denominator_i`, `p_ij = 2^(−shift_i) u_ij`
/// and `γ_ij = p_ij <w_i, [v_j, 1]>`:
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Gradients<T> {
    /// `Σ_j γ_ij k_j`.
    pub queries: Vec<T>,
    /// `Σ_i γ_ij q_i`.
    pub keys: Vec<T>,
    /// `Σ_i p_ij w_i`, without its last entry.
    pub values: Vec<T>,
}

//! A description of one head: which pairs are seen, where rows come from, and where sums go.
//!
//! The kernels ask for a panel of rows at a time, so their memory does not grow with the length.

mod log_weights;
mod reader;
mod scores;
mod spans;

use std::ops::Range;

pub use log_weights::{JobLogWeights, LogWeight, LogWeights};
pub(crate) use reader::{Panel, Panels, Tokens};
pub use reader::{RowReader, Side, Slice};
pub(crate) use scores::bias_knee;
pub use scores::{Bf16Products, Bias, Dropout, PairReader, PairWriter, Scores, natural_shift};
pub use spans::{Span, Spans};

use crate::{Error, require};

/// Query `i` gives each key `j` in its span the weight `u_ij = 2^<q_i, k_j>`, times `e` to
/// the log-weights of both.
#[derive(Clone)]
pub struct Job<'a, T> {
    /// The queries, with `scale · log₂e` folded in.
    pub queries: &'a dyn RowReader<T>,
    /// The keys with their values.
    pub keys: Side<'a, T>,
    /// The keys that each query sees.
    pub spans: Spans<'a>,
    /// Absent ones are zero.
    pub log_weights: Option<JobLogWeights<'a>>,
    /// Further steps for each pair.
    pub scores: Scores<'a, T>,
    /// The queries to work on.
    pub query_rows: Range<usize>,
    /// The keys to work on. They include the spans of those queries.
    pub key_rows: Range<usize>,
}

/// Gets each query once, with its rows of [`crate::Sums`]: the totals, and then the shifts.
pub type TotalWriter<'a, T> = &'a (dyn Fn(Range<usize>, &[T], &[T]) + Sync);
/// Gets rows of one matrix of [`crate::Gradients`].
pub type RowWriter<'a, T> = &'a (dyn Fn(Range<usize>, &[T]) + Sync);

/// What a backward pass reads and writes besides its [`Job`].
#[derive(Clone, Copy)]
pub struct Backward<'a, T> {
    /// The rows `w_i` of [`crate::Gradients`].
    pub cotangents: &'a dyn RowReader<T>,
    /// The shifts of the forward pass. The polynomial has none, and does not read this.
    pub shifts: &'a dyn RowReader<T>,
    /// For bf16 products: a factor in each `w_i`, but for its last entry, that is to be divided out
    /// before rounding. Absent ones are 1.
    pub factors: Option<&'a dyn RowReader<T>>,
    /// Gets each query once.
    pub query_writer: RowWriter<'a, T>,
    /// Gets terms to add up. Where their order is not fixed, a key has only two.
    pub key_writer: RowWriter<'a, T>,
    /// Likewise.
    pub value_writer: RowWriter<'a, T>,
    /// Likewise, for `Σ_i γ_ij`, if the job has log-weights.
    pub log_weight_writer: RowWriter<'a, T>,
    /// Gets each `γ_ij` at most once. Threads that work at the same time have different keys.
    pub bias_writer: Option<PairWriter<'a, T>>,
    /// For the exact method's error bounds.
    pub masses: Option<Masses<'a, T>>,
}

/// A request for `Σ_i p_ij m_i` of each key. The *mass* `m_i` is the norm of `w_i` without its last
/// entry, plus `last_weight` times the size of that.
#[derive(Clone, Copy)]
pub struct Masses<'a, T> {
    /// At least 0.
    pub last_weight: T,
    /// Gets terms to add up.
    pub writer: RowWriter<'a, T>,
}

impl<T> Job<'_, T> {
    pub(crate) fn width(&self) -> usize {
        self.queries.width()
    }

    pub(crate) fn widths(&self) -> [usize; 2] {
        [self.width(), self.value_width()]
    }

    pub(crate) fn value_width(&self) -> usize {
        self.keys.payload.width()
    }
}

pub(crate) fn check_widths(widths: [usize; 2]) -> Result<(), Error> {
    require(
        widths.iter().all(|width| (1..=1 << 16).contains(width)),
        "widths must lie between 1 and 65536",
    )
}

/// Cuts `rows` into runs of `size`, and a shorter last one.
pub fn runs(
    rows: Range<usize>,
    size: usize,
) -> impl DoubleEndedIterator<Item = Range<usize>> + ExactSizeIterator + Clone {
    let end = rows.end;
    rows.step_by(size)
        .map(move |start| start..end.min(start + size))
}

/// Where `rows` lie in a row-major matrix that starts at row `first`.
pub fn entries(rows: &Range<usize>, first: usize, width: usize) -> Range<usize> {
    (rows.start - first) * width..(rows.end - first) * width
}

//! What the kernels read and write. Every matrix is row-major, with one row for each token.

use crate::{Error, Real, require};

/// One head. Query `i` gives key `j < visible[i]` the weight `u_ij = 2^<q_i, k_j>`.
///
/// So the caller folds `scale · log₂e` into the queries, and drops masked keys. Query heads that
/// share their keys go in together, interleaved so that `visible` never falls.
#[derive(Clone, Copy, Debug)]
pub struct Head<'a, T> {
    pub(crate) width: usize,
    pub(crate) value_width: usize,
    pub(crate) queries: &'a [T],
    pub(crate) keys: &'a [T],
    pub(crate) values: &'a [T],
    pub(crate) visible: &'a [usize],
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
        let key_count = paired_rows((keys, width), (values, value_width))?;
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
            width,
            value_width,
            queries,
            keys,
            values,
            visible,
        })
    }

    pub(crate) fn key_count(&self) -> usize {
        self.keys.len() / self.width
    }

    pub(crate) fn check_weights(&self, weights: &[T]) -> Result<(), Error> {
        paired_rows((self.queries, self.width), (weights, self.value_width + 1)).map(drop)
    }

    pub(crate) fn zero_gradients(&self) -> Gradients<T> {
        let zeros = |like: &[T]| bytemuck::zeroed_vec(like.len());
        Gradients {
            queries: zeros(self.queries),
            keys: zeros(self.keys),
            values: zeros(self.values),
        }
    }
}

pub(crate) fn check_widths(widths: [usize; 2]) -> Result<(), Error> {
    require(
        widths.iter().all(|width| (1..=1 << 16).contains(width)),
        "widths must lie between 1 and 65536",
    )
}

/// The number of rows that two matrices, each given with its width, have in common.
pub(crate) fn paired_rows<T>(
    (a, a_width): (&[T], usize),
    (b, b_width): (&[T], usize),
) -> Result<usize, Error> {
    let whole = a.len().is_multiple_of(a_width) && b.len().is_multiple_of(b_width);
    require(
        whole && a.len() / a_width == b.len() / b_width,
        "two matrices differ in their number of rows",
    )?;
    Ok(a.len() / a_width)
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

//! Hidden tokens are dropped before the kernels see them.

use rope_kernels::job::Span;

/// The tokens in use. A token's number among them is its packed index.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kept<'a> {
    Run(Span),
    List(&'a [usize]),
}

impl Kept<'_> {
    pub(crate) fn all(count: usize) -> Self {
        Self::Run(Span::from(0..count))
    }

    pub(crate) fn count(self) -> usize {
        match self {
            Self::Run(run) => run.end - run.start,
            Self::List(tokens) => tokens.len(),
        }
    }

    #[inline(always)]
    pub(crate) fn token(self, packed_index: usize) -> usize {
        match self {
            Self::Run(run) => run.start + packed_index,
            Self::List(tokens) => tokens[packed_index],
        }
    }

    /// How many lie before `token`.
    pub(crate) fn packed_index(self, token: usize) -> usize {
        match self {
            Self::Run(run) => token.clamp(run.start, run.end) - run.start,
            Self::List(tokens) => tokens.partition_point(|&kept| kept < token),
        }
    }
}

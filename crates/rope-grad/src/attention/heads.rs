//! How many heads a call has, and how wide they are.

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::error::ensure;
use crate::limits::MAX_WIDTH;

/// The sizes that do not depend on the length.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Heads {
    pub batch: usize,
    pub query_heads: usize,
    pub key_heads: usize,
    pub widths: [usize; 2],
    /// How often each key head is worked on: once, or once for each query head if their gates differ.
    pub copies: usize,
}

impl Heads {
    /// The heads that are worked on in one entry of the batch.
    pub(crate) fn in_an_entry(&self) -> usize {
        self.key_heads * self.copies
    }

    /// The same over the whole batch.
    pub(crate) fn count(&self) -> usize {
        self.batch * self.in_an_entry()
    }

    /// The query heads of each.
    pub(crate) fn group(&self) -> usize {
        (self.query_heads.checked_div(self.in_an_entry())).unwrap_or(1)
    }

    pub(crate) fn without_copies(self) -> Self {
        Self { copies: 1, ..self }
    }
}

impl std::fmt::Display for Heads {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "batch {}, {} query heads, {} key heads and widths {:?}",
            self.batch, self.query_heads, self.key_heads, self.widths
        )
    }
}

pub(crate) fn check_widths(widths: [usize; 2]) -> Result<(), Error> {
    ensure!(
        !widths.contains(&0),
        Shape,
        "the widths of keys and values must be at least 1, but are {widths:?}"
    );
    ensure!(
        widths.iter().all(|&width| width <= MAX_WIDTH),
        TooLarge,
        "the widths of keys and values are {widths:?}; the limit is {MAX_WIDTH}"
    );
    Ok(())
}

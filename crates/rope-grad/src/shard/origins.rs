//! Gates across slices.
//!
//! Each slice starts its cumulative decay at 0, and so has log-weights of its own. In the whole sequence
//! a key's log-weight is lower by the slice's *origin*, the decay of all earlier slices; a query's is higher.

use std::ops::Range;

use rope_kernels::job::LogWeight;
use serde::{Deserialize, Serialize};

use super::chain::Chain;

/// What the others must know of one head's gates. Log-weights travel as their parts.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct GateSurvey {
    elapsed: [f64; 2],
    /// The highest log-weight among the keys of each end, if it has any.
    tops: [Option<[f64; 2]>; 2],
}

impl GateSurvey {
    pub(super) fn new(elapsed: LogWeight, tops: [LogWeight; 2]) -> Self {
        Self {
            elapsed: elapsed.parts(),
            tops: tops.map(|top| (top != LogWeight::NONE).then(|| top.parts())),
        }
    }
}

/// Where one head of a slice stands in the sequence.
#[derive(Clone, Copy, Debug)]
pub(super) struct GateOrigin {
    pub origin: LogWeight,
    /// The highest log-weight that each end sees in other slices, by its own cumulative decay.
    pub outer_tops: [LogWeight; 2],
}

impl GateOrigin {
    /// For slice `own`, which sees the keys of `senders`.
    pub(super) fn new(
        slices: &[GateSurvey],
        chain: &Chain,
        own: usize,
        senders: Range<usize>,
    ) -> Self {
        let mut origins = vec![LogWeight::ZERO];
        for (index, slice) in slices.iter().enumerate() {
            origins.push(origins[index] + LogWeight::from_parts(slice.elapsed));
        }
        let top = |end: usize, other: usize| {
            let parts = slices[other].tops[chain.link(own, end, other)?]?;
            Some(LogWeight::from_parts(parts) + (origins[own] + -origins[other]))
        };
        let outer_top = |end: usize| {
            let tops = senders.clone().filter_map(|other| top(end, other));
            tops.fold(LogWeight::NONE, LogWeight::max)
        };
        Self {
            origin: origins[own],
            outer_tops: [0, 1].map(outer_top),
        }
    }
}

//! Watching and cancelling long work from another thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::Error;

const STEPS_IN_A_CALL: f64 = (1_u64 << 36) as f64;

#[derive(Debug, Default)]
struct Shared {
    steps: AtomicU64,
    cancelled: AtomicBool,
}

/// A counter of work done, and a switch that stops it. Clones share both.
#[derive(Clone, Debug)]
pub struct Progress {
    shared: Arc<Shared>,
    weight: f64,
}

impl Default for Progress {
    fn default() -> Self {
        Self {
            shared: Arc::default(),
            weight: 1.0,
        }
    }
}

impl Progress {
    /// The work done so far. It grows by about 1 over each call that was given this counter.
    pub fn completed(&self) -> f64 {
        self.shared.steps.load(Relaxed) as f64 / STEPS_IN_A_CALL
    }

    /// Makes running and later calls return [`Error::Cancelled`] soon.
    pub fn cancel(&self) {
        self.shared.cancelled.store(true, Relaxed);
    }

    /// A clone on which a whole call counts as `share` of one.
    #[must_use]
    pub fn part(&self, share: f64) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
            weight: self.weight * share,
        }
    }

    pub(crate) fn advance(&self, fraction: f64) -> Result<(), Error> {
        self.shared.steps.fetch_add(
            (fraction * self.weight * STEPS_IN_A_CALL).round() as u64,
            Relaxed,
        );
        if self.shared.cancelled.load(Relaxed) {
            Err(Error::Cancelled)
        } else {
            Ok(())
        }
    }
}

//! How a kernel runs: instructions, threads, and who watches.

use crate::{Error, Executor, InstructionSet, Rayon};

/// The resources of one kernel call.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Context<'a> {
    /// The vector instructions to use.
    pub instructions: InstructionSet,
    /// How many ways to split the head. The parts run on the current rayon pool.
    pub threads: usize,
    /// Is told each further fraction of the call that is done, and returns `false` to cancel.
    pub monitor: &'a (dyn Fn(f64) -> bool + Sync),
    /// Who runs the parts.
    #[doc(hidden)]
    pub executor: &'a dyn Executor,
}

impl Default for Context<'_> {
    fn default() -> Self {
        Self {
            instructions: InstructionSet::default(),
            threads: 1,
            monitor: &|_| true,
            executor: &Rayon,
        }
    }
}

impl Context<'_> {
    pub(crate) fn parts(&self) -> usize {
        self.threads.clamp(1, 1024)
    }

    pub(crate) fn advance(&self, done: usize, total: usize) -> Result<(), Error> {
        if (self.monitor)(done as f64 / total.max(1) as f64) {
            Ok(())
        } else {
            Err(Error::Cancelled)
        }
    }

    /// Work that has no steps is done at once.
    pub(crate) fn start(&self, total: usize) -> Result<(), Error> {
        self.advance(usize::from(total == 0), 1)
    }

    /// Runs `stage`, which stands for `share` of this call.
    #[doc(hidden)]
    pub fn stage<R>(&self, share: f64, stage: impl FnOnce(&Context<'_>) -> R) -> R {
        stage(&Context {
            monitor: &|done| (self.monitor)(done * share),
            ..*self
        })
    }
}

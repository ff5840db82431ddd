//! The only way to other threads.
//!
//! How work is cut depends on [`Executor::threads`] alone, so all executors of one count give the same bits.

use std::convert::Infallible;
use std::mem::MaybeUninit;
use std::sync::{Mutex, PoisonError};

use rayon::ThreadPool;
use rayon::prelude::*;

use crate::{List, Real};

/// Some threads, each with its [scratch](crate::Buffer).
pub trait Executor: Sync {
    /// The count that work is cut for.
    fn threads(&self) -> usize;
    /// Calls `work` on some threads at once, and waits for all. Any one call can finish the work alone,
    /// and more than `useful` ones would find none.
    fn broadcast(&self, useful: usize, work: &(dyn Fn() + Sync));
}

/// The calling thread alone, on work that is cut for so many.
pub struct Serial(pub usize);

impl Executor for Serial {
    fn threads(&self) -> usize {
        self.0
    }

    fn broadcast(&self, _: usize, work: &(dyn Fn() + Sync)) {
        work();
    }
}

/// The current rayon pool. Its loops may nest.
pub struct Rayon;

impl Executor for Rayon {
    fn threads(&self) -> usize {
        rayon::current_num_threads()
    }

    fn broadcast(&self, useful: usize, work: &(dyn Fn() + Sync)) {
        let calls = (0..useful.min(self.threads())).into_par_iter();
        calls.with_max_len(1).for_each(|_| work());
    }
}

/// The calling thread with helpers from a rayon pool, or from the current one. Work starts at once,
/// without waiting for a thread to wake.
pub struct InPlace<'a>(pub Option<&'a ThreadPool>);

impl Executor for InPlace<'_> {
    fn threads(&self) -> usize {
        (self.0).map_or_else(rayon::current_num_threads, ThreadPool::current_num_threads)
    }

    fn broadcast<'w>(&self, useful: usize, work: &'w (dyn Fn() + Sync)) {
        let with_helpers = |scope: &rayon::Scope<'w>| {
            (1..useful.min(self.threads())).for_each(|_| scope.spawn(move |_| work()));
            work();
        };
        match self.0 {
            Some(pool) => pool.in_place_scope(with_helpers),
            None => rayon::in_place_scope(with_helpers),
        }
    }
}

/// Fewer entries are cleared before another thread would wake.
const CLEARED_TOGETHER: usize = 1 << 16;

/// The items that no thread has taken, and the earliest one that has failed.
struct Queue<I, E> {
    items: std::iter::Enumerate<I>,
    failure: Option<(usize, E)>,
}

impl dyn Executor + '_ {
    /// Runs `work` on each item, and returns the first error in their order. None starts after an error.
    ///
    /// # Errors
    /// As `work`.
    pub fn try_each<I: ExactSizeIterator + Send, E: Send>(
        &self,
        items: I,
        work: impl Fn(I::Item) -> Result<(), E> + Sync,
    ) -> Result<(), E> {
        let count = items.len();
        let queue = Mutex::new(Queue {
            items: items.enumerate(),
            failure: None,
        });
        let locked = || queue.lock().unwrap_or_else(PoisonError::into_inner);
        let next = || {
            let queue = &mut *locked();
            queue.failure.is_none().then(|| queue.items.next())?
        };
        let drain = || {
            while let Some((index, item)) = next() {
                if let Err(error) = work(item) {
                    let failure = &mut locked().failure;
                    if failure.as_ref().is_none_or(|&(other, _)| index < other) {
                        *failure = Some((index, error));
                    }
                }
            }
        };
        if count > 1 {
            self.broadcast(count, &drain);
        }
        drain();
        let failure = locked().failure.take();
        failure.map_or(Ok(()), |(_, error)| Err(error))
    }

    /// As `try_each`, for work that cannot fail.
    pub fn each<I: ExactSizeIterator + Send>(&self, items: I, work: impl Fn(I::Item) + Sync) {
        let Ok(()) = self.try_each(items, |item| {
            work(item);
            Ok::<_, Infallible>(())
        });
    }

    /// As `try_each`, with the results in the order of the items.
    ///
    /// # Errors
    /// As `work`.
    pub fn try_map<I: ExactSizeIterator + Send, R: Send, E: Send>(
        &self,
        items: I,
        work: impl Fn(I::Item) -> Result<R, E> + Sync,
    ) -> Result<List<R>, E> {
        let mut results: List<Option<R>> = (0..items.len()).map(|_| None).collect();
        self.try_each(items.zip(results.iter_mut()), |(item, result)| {
            *result = Some(work(item)?);
            Ok(())
        })?;
        let mut found = List::default();
        found.reserve_exact(results.len());
        found.extend(results.into_iter().flatten());
        Ok(found)
    }

    /// As `try_map`, for work that cannot fail.
    pub fn map<I: ExactSizeIterator + Send, R: Send>(
        &self,
        items: I,
        work: impl Fn(I::Item) -> R + Sync,
    ) -> List<R> {
        let Ok(results) = self.try_map(items, |item| Ok::<_, Infallible>(work(item)));
        results
    }

    /// Runs both, side by side if a thread is free.
    pub fn join<A: Send, B: Send>(
        &self,
        first: impl FnOnce() -> A + Send,
        second: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        let (mut first, mut second) = (Some(first), Some(second));
        let (mut a, mut b) = (None, None);
        let both: [&mut (dyn FnMut() + Send); 2] =
            [&mut || a = first.take().map(|work| work()), &mut || {
                b = second.take().map(|work| work())
            }];
        self.each(both.into_iter(), |work| work());
        a.zip(b).expect("each has run")
    }

    /// Appends `count` zeros, for which `entries` must have room. The allocator would clear them on one thread.
    #[allow(unsafe_code)]
    pub fn extend_with_zeros<T: Real>(&self, entries: &mut Vec<T>, count: usize) {
        let share = count.div_ceil(self.threads().max(1)).max(CLEARED_TOGETHER);
        let parts = entries.spare_capacity_mut()[..count].chunks_mut(share);
        self.each(parts, |part| part.fill(MaybeUninit::new(T::zero())));
        // SAFETY: `each` has visited every part.
        unsafe { entries.set_len(entries.len() + count) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_executor_keeps_the_order_of_results_and_of_errors() {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(3)
            .build()
            .unwrap();
        let executors: [&dyn Executor; 3] = [&Serial(3), &Rayon, &InPlace(Some(&pool))];
        for executor in executors {
            let nested = |outer: usize| executor.map(0..outer, |inner| inner).iter().sum::<usize>();
            let sums = pool.install(|| executor.map(1..200, nested));
            assert!(sums.into_iter().eq((1..200).map(|n| n * (n - 1) / 2)));
            // The first item to fail is the last to say so.
            let failure = executor.try_each(0..200, |item: i32| {
                if item == 50 {
                    std::thread::sleep(std::time::Duration::from_millis(20));
                }
                if item < 50 { Ok(()) } else { Err(item) }
            });
            assert_eq!(failure, Err(50));
        }
    }
}

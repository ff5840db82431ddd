//! Running Rust work from Python: without the GIL, on a pool of the right size, and open to Ctrl-C.

use std::collections::BTreeMap;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use pyo3::exceptions::{PyMemoryError, PyValueError};
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use rope_grad::{Error, Progress};

use crate::subnormals::Kept;
use crate::team::Team;

const SIGNAL_POLL: Duration = Duration::from_millis(50);

pub fn value_error(error: impl ToString) -> PyErr {
    PyValueError::new_err(error.to_string())
}

/// A pool lives as long as its process. A forked child has none of its threads, so it builds its own.
pub fn pool(_: Python<'_>, threads: usize) -> PyResult<&'static ThreadPool> {
    static POOLS: Mutex<BTreeMap<(u32, usize), &'static ThreadPool>> = Mutex::new(BTreeMap::new());
    let mut pools = POOLS.lock().unwrap_or_else(PoisonError::into_inner);
    let key = (std::process::id(), threads);
    if let Some(pool) = pools.get(&key) {
        return Ok(pool);
    }
    let pool = ThreadPoolBuilder::new()
        .num_threads(threads)
        .start_handler(|_| std::mem::forget(Kept::here()))
        .build()
        .map_err(|error| {
            PyMemoryError::new_err(format!("there is no room to start the threads: {error}"))
        })?;
    Ok(pools.entry(key).or_insert(Box::leak(Box::new(pool))))
}

/// As [`run`], for work so brief that signals can wait.
pub fn run_on<R: Send>(
    team: Team,
    py: Python<'_>,
    threads: usize,
    work: impl FnOnce() -> Result<R, Error> + Send,
) -> PyResult<R> {
    let threads = pool(py, threads)?.current_num_threads();
    py.detach(|| team.run(threads, work)).map_err(value_error)
}

/// Runs `work` on `threads` threads, or on all cores for 0, while this thread waits for signals.
pub fn run<R: Send>(
    py: Python<'_>,
    threads: usize,
    work: impl FnOnce(Progress) -> Result<R, Error> + Send,
) -> PyResult<R> {
    let pool = pool(py, threads)?;
    let progress = Progress::default();
    let mut result = Err(Error::Cancelled);
    py.detach(|| {
        let (running, finished) = channel::<()>();
        pool.in_place_scope(|scope| {
            scope.spawn(|_| {
                let _running = running;
                result = work(progress.clone());
            });
            while finished.recv_timeout(SIGNAL_POLL) == Err(RecvTimeoutError::Timeout) {
                Python::try_attach(|py| py.check_signals())
                    .transpose()
                    .inspect_err(|_| progress.cancel())?;
            }
            PyResult::Ok(())
        })
    })?;
    result.map_err(value_error)
}

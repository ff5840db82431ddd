//! Running Rust work from Python: without the GIL, on the threads that suit it, and open to Ctrl-C.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use rope_grad::{Demand, Error, Executor, InPlace, Progress, Rayon, Serial};

use crate::openmp::{OpenMp, Places};
use crate::subnormals::Kept;
use crate::value_error;

const SIGNAL_POLL: Duration = Duration::from_millis(50);
/// The pools of so many thread counts are kept. The threads of older ones end.
const KEPT_POOLS: usize = 3;

/// The threads that a caller has asked for.
#[derive(Clone, Copy)]
pub struct Threads {
    /// 0 stands for all cores.
    pub count: usize,
    pub borrows_openmp: bool,
}

struct Pool {
    process: u32,
    count: usize,
    threads: Arc<ThreadPool>,
}

impl Threads {
    pub fn own(count: usize) -> Self {
        Self {
            count,
            borrows_openmp: false,
        }
    }

    /// Runs `work`. It gets a counter only if it is long, and Ctrl-C then cancels that.
    pub fn run<R: Send>(
        self,
        py: Python<'_>,
        demand: Demand,
        work: impl FnOnce(&dyn Executor, Option<Progress>) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        let count = match self.count {
            0 => self.pool(py)?.current_num_threads(),
            count => count,
        };
        let _kept = Kept::here();
        let openmp = || self.borrows_openmp.then(|| OpenMp::new(count)).flatten();
        let result = if demand == Demand::Tiny || demand != Demand::Long && count == 1 {
            py.detach(|| work(&Serial(count), None))
        } else {
            match (demand, openmp()) {
                (Demand::Flat, Some(openmp)) => py.detach(|| work(&openmp, None)),
                (Demand::Brief, Some(openmp)) => {
                    py.detach(|| openmp.install(|| work(&Rayon, None)))
                }
                (Demand::Flat, None) => {
                    let pool = self.pool(py)?;
                    py.detach(|| work(&InPlace(Some(&pool)), None))
                }
                _ => return self.run_long(py, |progress| work(&Rayon, Some(progress))),
            }
        };
        result.map_err(value_error)
    }

    /// Runs `work` in a rayon pool, while this thread waits for signals.
    pub fn run_long<R: Send>(
        self,
        py: Python<'_>,
        work: impl FnOnce(Progress) -> Result<R, Error> + Send,
    ) -> PyResult<R> {
        let pool = self.pool(py)?;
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

    /// The GIL keeps a fork from finding the list locked.
    fn pool(self, _: Python<'_>) -> PyResult<Arc<ThreadPool>> {
        static POOLS: Mutex<Vec<Pool>> = Mutex::new(Vec::new());
        let mut pools = POOLS.lock().unwrap_or_else(PoisonError::into_inner);
        let process = std::process::id();
        if pools.first().is_some_and(|pool| pool.process != process) {
            // A forked child has none of their threads, and may find their locks held.
            std::mem::forget(std::mem::take(&mut *pools));
        }
        let threads = match pools.iter().position(|pool| pool.count == self.count) {
            Some(place) => pools.remove(place).threads,
            None => Arc::new(self.new_pool()?),
        };
        pools.truncate(KEPT_POOLS - 1);
        pools.insert(
            0,
            Pool {
                process,
                count: self.count,
                threads: Arc::clone(&threads),
            },
        );
        Ok(threads)
    }

    fn new_pool(self) -> PyResult<ThreadPool> {
        let places = Places::find();
        let count = match (self.count, &places) {
            (0, Some(places)) => places.processors(),
            (count, _) => count,
        };
        let start = move |_| {
            places.iter().for_each(Places::release_this_thread);
            std::mem::forget(Kept::here());
        };
        (ThreadPoolBuilder::new()
            .num_threads(count)
            .start_handler(start)
            .build())
        .map_err(|error| {
            PyMemoryError::new_err(format!("there is no room to start the threads: {error}"))
        })
    }
}

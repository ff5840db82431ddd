//! Brief work on threads that are awake already.
//!
//! After each of PyTorch's operators its OpenMP threads spin for milliseconds, and threads of our own
//! would have to share the cores with them. So they and the caller become a rayon pool for one call.
#![allow(unsafe_code)]

use std::ffi::{c_uint, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Mutex, OnceLock, PoisonError};

use pyo3::prelude::*;
use rayon::{ThreadBuilder, ThreadPoolBuilder};

use crate::subnormals::Kept;

/// `GOMP_parallel`, which the runtimes of GCC, LLVM and Intel all have.
type Parallel = unsafe extern "C" fn(extern "C" fn(*mut c_void), *mut c_void, c_uint, c_uint);

/// With the process that set it. In a forked child, GCC's runtime waits for threads that are gone.
static OPENMP: OnceLock<(u32, Parallel)> = OnceLock::new();

/// Takes the address of `GOMP_parallel` in a library that stays loaded.
#[pyfunction]
pub fn use_openmp(address: std::num::NonZeroUsize) {
    // SAFETY: the one caller looks the address up under that name.
    let parallel = unsafe { std::mem::transmute::<usize, Parallel>(address.get()) };
    OPENMP.get_or_init(|| (std::process::id(), parallel));
}

/// Who does the work of a pool.
#[derive(Clone, Copy)]
pub struct Team(Option<Parallel>);

impl Team {
    pub const CALLER: Self = Self(None);

    pub fn openmp() -> Option<Self> {
        let &(process, parallel) = OPENMP.get()?;
        (process == std::process::id()).then_some(Self(Some(parallel)))
    }

    /// Runs `work` on each of at most so many threads, and on at least one.
    pub fn each(self, threads: usize, work: &(dyn Fn() + Sync)) {
        extern "C" fn call(work: *mut c_void) {
            // SAFETY: this is the reference from below, which outlives the parallel region.
            unsafe { (*work.cast::<&(dyn Fn() + Sync)>())() }
        }
        let work = || {
            let _kept = Kept::here();
            work();
        };
        let Some(parallel) = self.0 else {
            return work();
        };
        let panic = Mutex::new(None);
        let guarded: &(dyn Fn() + Sync) = &|| {
            if let Err(cause) = catch_unwind(AssertUnwindSafe(work)) {
                *panic.lock().unwrap_or_else(PoisonError::into_inner) = Some(cause);
            }
        };
        let shared = std::ptr::from_ref(&guarded).cast_mut().cast();
        // SAFETY: it returns when all threads have returned from `call`.
        unsafe { parallel(call, shared, threads as c_uint, 0) };
        if let Some(cause) = panic.into_inner().unwrap_or_else(PoisonError::into_inner) {
            resume_unwind(cause);
        }
    }

    /// Runs `work` in a pool of this size, so that it is cut up as in any other such pool.
    pub fn run<R: Send>(self, threads: usize, work: impl FnOnce() -> R + Send) -> R {
        let mut workers = Vec::new();
        let pool = ThreadPoolBuilder::new()
            .num_threads(threads)
            .spawn_handler(|worker| {
                workers.push(worker);
                Ok(())
            });
        let pool = pool.build().expect("no thread is started");
        let mut outcome = None;
        let job: Box<dyn FnOnce() + Send + '_> =
            Box::new(|| outcome = Some(catch_unwind(AssertUnwindSafe(work))));
        // SAFETY: only workers run the job, and all of them have returned before its borrows end.
        pool.spawn(unsafe {
            std::mem::transmute::<Box<dyn FnOnce() + Send + '_>, Box<dyn FnOnce() + Send>>(job)
        });
        // Workers return when the pool is dropped and its jobs are done.
        drop(pool);
        let workers = Mutex::new(workers);
        let next = || workers.lock().unwrap_or_else(PoisonError::into_inner).pop();
        // One worker can finish the job alone, so any number of threads will do.
        self.each(threads, &|| {
            std::iter::from_fn(next).for_each(ThreadBuilder::run)
        });
        (outcome.expect("the job has run")).unwrap_or_else(|panic| resume_unwind(panic))
    }
}

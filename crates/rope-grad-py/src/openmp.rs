//! PyTorch's OpenMP runtime.
//!
//! After each of PyTorch's operators its threads spin for milliseconds, and threads of our own would
//! have to share the cores with them. So brief calls run on those.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_uint, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Mutex, OnceLock, PoisonError};

use pyo3::prelude::*;
use rayon::{ThreadBuilder, ThreadPoolBuilder};
use rope_grad::Executor;

use crate::subnormals::Kept;

/// `GOMP_parallel`, which the runtimes of GCC, LLVM and Intel all have.
type Parallel = unsafe extern "C" fn(extern "C" fn(*mut c_void), *mut c_void, c_uint, c_uint);

/// With the process that found it. In a forked child, GCC's runtime waits for threads that are gone.
static PARALLEL: OnceLock<(u32, Parallel)> = OnceLock::new();

/// A function as the loader binds it: from a global or preloaded library, or else from `library` and what that needs.
///
/// # Safety
/// `F` must be the type of a pointer to that function.
#[cfg(unix)]
unsafe fn function<F: Copy>(name: &CStr, library: Option<&CStr>) -> Option<F> {
    // SAFETY: the names end in zeros. The library is only opened if it is loaded, and never closed.
    unsafe {
        let own =
            library.map(|path| libc::dlopen(path.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD));
        let handles = [
            Some(libc::RTLD_DEFAULT),
            own.filter(|handle| !handle.is_null()),
        ];
        let mut addresses =
            (handles.into_iter().flatten()).map(|handle| libc::dlsym(handle, name.as_ptr()));
        Some(std::mem::transmute_copy(
            &addresses.find(|address| !address.is_null())?,
        ))
    }
}

#[cfg(not(unix))]
unsafe fn function<F: Copy>(_: &CStr, _: Option<&CStr>) -> Option<F> {
    None
}

/// Finds the runtime that the loaded `library` uses, if it has one.
#[pyfunction]
pub fn use_openmp(library: Vec<u8>) -> PyResult<()> {
    // SAFETY: that is its type in every runtime.
    if let Some(parallel) = unsafe { function(c"GOMP_parallel", Some(&CString::new(library)?)) } {
        PARALLEL.get_or_init(|| (std::process::id(), parallel));
    }
    Ok(())
}

/// The processors of OpenMP's places, if it binds threads. It has then bound the caller to one place,
/// and every new thread inherits that.
pub struct Places(Vec<usize>);

impl Places {
    pub fn find() -> Option<Self> {
        use std::ffi::c_int;
        // SAFETY: these are the types in OpenMP 4.5, and `ids` has room for the processors of its place.
        unsafe {
            let binding: extern "C" fn() -> c_int = function(c"omp_get_proc_bind", None)?;
            let places: extern "C" fn() -> c_int = function(c"omp_get_num_places", None)?;
            let size: extern "C" fn(c_int) -> c_int = function(c"omp_get_place_num_procs", None)?;
            let list: unsafe extern "C" fn(c_int, *mut c_int) =
                function(c"omp_get_place_proc_ids", None)?;
            let mut processors = Vec::new();
            for place in 0..if binding() == 0 { 0 } else { places() } {
                let mut ids = vec![0; usize::try_from(size(place)).ok()?];
                list(place, ids.as_mut_ptr());
                processors.extend(ids.into_iter().flat_map(usize::try_from));
            }
            processors.sort_unstable();
            processors.dedup();
            (!processors.is_empty()).then_some(Self(processors))
        }
    }

    pub fn processors(&self) -> usize {
        self.0.len()
    }

    /// Lets this thread run on all of them. If the system refuses, it stays where it is.
    pub fn release_this_thread(&self) {
        #[cfg(target_os = "linux")]
        // SAFETY: zeros are the empty set, and only processors that fit it are added.
        unsafe {
            let mut set: libc::cpu_set_t = std::mem::zeroed();
            let fitting = self
                .0
                .iter()
                .filter(|&&id| id < 8 * size_of::<libc::cpu_set_t>());
            fitting.for_each(|&id| libc::CPU_SET(id, &mut set));
            libc::sched_setaffinity(0, size_of_val(&set), &raw const set);
        }
    }
}

/// The caller with the runtime's threads. A loop within a loop runs on one of them.
pub struct OpenMp {
    parallel: Parallel,
    threads: usize,
}

impl Executor for OpenMp {
    fn threads(&self) -> usize {
        self.threads
    }

    /// It takes all threads, as GCC's runtime ends those that a smaller team leaves out.
    fn broadcast(&self, _: usize, work: &(dyn Fn() + Sync)) {
        extern "C" fn call(work: *mut c_void) {
            // SAFETY: this is the reference from below, which outlives the parallel region.
            unsafe { (*work.cast::<&(dyn Fn() + Sync)>())() }
        }
        let panic = Mutex::new(None);
        let guarded: &(dyn Fn() + Sync) = &|| {
            let _kept = Kept::here();
            if let Err(cause) = catch_unwind(AssertUnwindSafe(work)) {
                *panic.lock().unwrap_or_else(PoisonError::into_inner) = Some(cause);
            }
        };
        let shared = std::ptr::from_ref(&guarded).cast_mut().cast();
        // SAFETY: it returns when all threads have returned from `call`.
        unsafe { (self.parallel)(call, shared, self.threads as c_uint, 0) };
        if let Some(cause) = panic.into_inner().unwrap_or_else(PoisonError::into_inner) {
            resume_unwind(cause);
        }
    }
}

impl OpenMp {
    pub fn new(threads: usize) -> Option<Self> {
        let &(process, parallel) = PARALLEL.get()?;
        (process == std::process::id()).then_some(Self { parallel, threads })
    }

    /// Runs `work` with these threads as its rayon pool, so that its loops can nest.
    pub fn install<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        let mut workers = Vec::new();
        let pool = ThreadPoolBuilder::new()
            .num_threads(self.threads)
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
        self.broadcast(self.threads, &|| {
            std::iter::from_fn(next).for_each(ThreadBuilder::run)
        });
        (outcome.expect("the job has run")).unwrap_or_else(|panic| resume_unwind(panic))
    }
}

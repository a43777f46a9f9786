//! Waiting without the GIL, in a way that Ctrl-C and `fork` cannot break.

use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use flame_sdk::ErrorCode;
use pyo3::exceptions::PyTimeoutError;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

use crate::error::raise;

/// Python's signal handlers run this often during a wait.
pub const SIGNAL_CHECK: Duration = Duration::from_millis(25);

static FORKS: AtomicU32 = AtomicU32::new(0);

/// Differs between a process and those it was forked from. Asking for the pid would be a system call per
/// task.
fn generation() -> u32 {
    FORKS.load(SeqCst)
}

pub fn count_forks() {
    extern "C" fn forked() {
        FORKS.fetch_add(1, SeqCst);
    }
    // SAFETY: the handler only changes an atomic, and an extension is never unloaded.
    unsafe { nix::libc::pthread_atfork(None, None, Some(forked)) };
}

/// This process's runtime. A forked child has none of its parent's threads, so it makes its own.
fn runtime() -> PyResult<&'static Runtime> {
    // Not a lock, which another thread could hold at the moment of a fork.
    static CURRENT: AtomicPtr<(u32, Runtime)> = AtomicPtr::new(std::ptr::null_mut());
    // SAFETY: the pointer is null or comes from `Box::leak`, and is never freed.
    let current = unsafe { CURRENT.load(SeqCst).as_ref() };
    if let Some((_, runtime)) = current.filter(|(made_in, _)| *made_in == generation()) {
        return Ok(runtime);
    }
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("flame")
        .enable_all()
        .build()?;
    let current = Box::leak(Box::new((generation(), runtime)));
    CURRENT.store(current, SeqCst);
    Ok(&current.1)
}

/// Runs a future on this thread. An interrupt or a timeout drops it.
pub fn wait_for<T: Send>(
    py: Python<'_>,
    timeout: Option<f64>,
    future: impl Future<Output = flame_sdk::Result<T>> + Send,
) -> PyResult<T> {
    let runtime = runtime()?;
    let deadline = deadline(timeout);
    let mut future = std::pin::pin!(future);
    loop {
        let slice = next_slice(deadline);
        if let Ok(result) =
            py.detach(|| runtime.block_on(async { tokio::time::timeout(slice, &mut future).await }))
        {
            return result.map_err(raise);
        }
        py.check_signals()?;
        if slice < SIGNAL_CHECK {
            return Err(PyTimeoutError::new_err(()));
        }
    }
}

pub fn wait<T: Send>(
    py: Python<'_>,
    future: impl Future<Output = flame_sdk::Result<T>> + Send,
) -> PyResult<T> {
    wait_for(py, None, future)
}

pub fn deadline(timeout: Option<f64>) -> Option<Instant> {
    timeout
        .and_then(|seconds| Instant::now().checked_add(Duration::try_from_secs_f64(seconds.max(0.0)).ok()?))
}

/// Shorter than `SIGNAL_CHECK` only if it is the last before the deadline.
pub fn next_slice(deadline: Option<Instant>) -> Duration {
    deadline.map_or(SIGNAL_CHECK, |deadline| {
        deadline
            .saturating_duration_since(Instant::now())
            .min(SIGNAL_CHECK)
    })
}

/// A value that only the process that made it may use or drop: in a forked child its locks may be
/// locked for ever, and its sockets are the parent's.
pub struct OwnProcess<T> {
    generation: u32,
    value: ManuallyDrop<T>,
}

impl<T> OwnProcess<T> {
    pub fn new(value: T) -> Self {
        Self {
            generation: generation(),
            value: ManuallyDrop::new(value),
        }
    }

    pub fn get(&self) -> PyResult<&T> {
        let inherited = || {
            raise(
                ErrorCode::InvalidState
                    .error("this object belongs to the process that this one was forked from"),
            )
        };
        (self.generation == generation())
            .then_some(&*self.value)
            .ok_or_else(inherited)
    }
}

impl<T> Drop for OwnProcess<T> {
    fn drop(&mut self) {
        if self.generation == generation() {
            // SAFETY: this is the value's only drop, and nothing uses it afterwards.
            unsafe { ManuallyDrop::drop(&mut self.value) }
        }
    }
}

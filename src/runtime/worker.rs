//! Blocking without holding up other connections.
//!
//! Many connections are tasks on one thread, their *worker*. The executor is synchronous, so a task
//! that is about to wait for a lock or the disk, or to compute for long, first has another thread
//! take over as the worker.

use tokio::runtime::{Handle, RuntimeFlavor};

/// Runs something that blocks, having handed this thread's other connections to another thread.
pub fn leave_worker<T>(blocking: impl FnOnce() -> T) -> T {
    match threaded_runtime() {
        Some(_) => tokio::task::block_in_place(blocking),
        None => blocking(),
    }
}

/// As [`leave_worker`], for all that the current task does until it next waits.
#[cold]
pub fn give_up_worker() {
    if let Some(runtime) = threaded_runtime() {
        // A runtime has one worker, so once a task has run, another thread has taken over.
        _ = leave_worker(|| pollster::block_on(runtime.spawn(async {})));
    }
}

/// The runtime of this thread, if it is of the kind that can replace a worker.
fn threaded_runtime() -> Option<Handle> {
    let runtime = Handle::try_current().ok()?;
    (runtime.runtime_flavor() == RuntimeFlavor::MultiThread).then_some(runtime)
}

//! Threads that help a statement. All sessions share the spare cores, so a busy server starts no
//! more than it has.

use std::sync::LazyLock;
use std::thread::{Scope, ScopedJoinHandle};

use tokio::sync::{Semaphore, SemaphorePermit};

use super::Context;
use crate::error::Result;
use crate::runtime::STACK_BYTES;

static SPARE: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from) - 1)
});

/// Reserves the spare cores that are free, up to as many as the session may use.
pub fn take(cx: &Context) -> impl Iterator<Item = SemaphorePermit<'static>> + use<> {
    let max_count = cx.settings.number("max_parallel_workers_per_gather") as usize;
    std::iter::from_fn(|| SPARE.try_acquire().ok()).take(max_count)
}

/// Starts work on a thread, whose memory counts as the session's. `helper` is from
/// [`Context::helper`].
pub fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    helper: &'scope mut Context,
    work: impl FnOnce(&mut Context) -> T + Send + 'scope,
) -> Result<ScopedJoinHandle<'scope, T>> {
    let body = move || helper.backend.meter.clone().measure_call(|| work(helper));
    Ok(std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, body)?)
}

/// Waits for a thread's result. Its panic becomes the caller's.
pub fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

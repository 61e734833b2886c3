//! Counting the memory that a session holds, against its limit.
//!
//! Whatever builds a large value asks [`check_size`] first, and whatever gathers rows keeps a
//! [`Budget`]. Both find the session through the thread, for as long as [`Meter::measure`] runs.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::{Result, bail, error};

/// Less than this is not worth counting.
const GRAIN_BYTES: usize = 32 << 10;
/// PostgreSQL's limit on one value.
pub const MAX_VALUE_BYTES: usize = 1 << 30;
const MAX_BUDGET_BYTES: usize = 2 << 30;

thread_local! {
    static CURRENT: RefCell<Option<Arc<Meter>>> = const { RefCell::new(None) };
}

/// The memory that one session holds, and its limit.
#[derive(Default)]
pub struct Meter {
    used_bytes: AtomicUsize,
    /// Zero for none.
    limit_bytes: AtomicUsize,
}

/// Gives the thread its earlier meter back, even after a panic.
struct Restore(Option<Arc<Meter>>);

impl Drop for Restore {
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
    }
}

impl Meter {
    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed)
    }

    pub fn set_limit(&self, limit_bytes: usize) {
        self.limit_bytes.store(limit_bytes, Relaxed);
    }

    /// Runs a future, with what it does counted here on whichever thread polls it.
    pub fn measure<F: Future + Unpin>(
        self: Arc<Self>,
        mut work: F,
    ) -> impl Future<Output = F::Output> {
        std::future::poll_fn(move |context| {
            self.measure_call(|| std::pin::Pin::new(&mut work).poll(context))
        })
    }

    /// Runs a function, with what it does on this thread counted here.
    pub fn measure_call<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        let _outer = Restore(CURRENT.replace(Some(self.clone())));
        work()
    }

    /// Fails if so much more would pass the limit. It counts nothing.
    fn admit(&self, more_bytes: usize) -> Result<()> {
        match self.limit_bytes.load(Relaxed) {
            limit if limit == 0 || self.used_bytes() + more_bytes <= limit => Ok(()),
            limit => Err(error!(
                OUT_OF_MEMORY,
                "out of memory: the session would hold more than its limit of {} kB",
                limit >> 10
            )
            .hint("A superuser can raise session_memory_limit.")),
        }
    }
}

/// Fails for a value that PostgreSQL could not hold either, or that the session may not, before the
/// memory is taken.
#[inline]
pub fn check_size(bytes: usize) -> Result<()> {
    match bytes {
        ..GRAIN_BYTES => Ok(()),
        MAX_VALUE_BYTES.. => bail!(PROGRAM_LIMIT_EXCEEDED, "requested length too large"),
        _ => CURRENT.with_borrow(|meter| meter.as_ref().map_or(Ok(()), |meter| meter.admit(bytes))),
    }
}

/// What one holder, such as a sort or a portal, has in memory. It counts for the session until it
/// is dropped.
#[derive(Default)]
pub struct Budget {
    bytes: usize,
    /// That of the session, from the first report on.
    meter: Option<Arc<Meter>>,
    /// The part of `bytes` that the meter knows of.
    reported_bytes: usize,
}

impl Budget {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Counts more memory. The meter is shared between threads, so it is told only now and then.
    #[inline]
    pub fn add(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        if self.bytes < self.reported_bytes + GRAIN_BYTES { Ok(()) } else { self.report() }
    }

    /// Tells the meter now. This is for holders that are small, but of which there may be many.
    pub fn report(&mut self) -> Result<()> {
        if self.bytes > MAX_BUDGET_BYTES {
            bail!(
                OUT_OF_MEMORY,
                "out of memory: one step of the query holds more than {} MB of rows",
                MAX_BUDGET_BYTES >> 20
            );
        }
        if self.meter.is_none() {
            self.meter = CURRENT.with_borrow(Clone::clone);
        }
        let Some(meter) = &self.meter else { return Ok(()) };

        let new_bytes = self.bytes - self.reported_bytes;
        meter.admit(new_bytes)?;
        meter.used_bytes.fetch_add(new_bytes, Relaxed);
        self.reported_bytes = self.bytes;
        Ok(())
    }
}

impl Drop for Budget {
    fn drop(&mut self) {
        if let Some(meter) = &self.meter {
            meter.used_bytes.fetch_sub(self.reported_bytes, Relaxed);
        }
    }
}

//! Counting the memory that a session holds, against its limit.
//!
//! Whatever builds a large value asks [`check_size`] first, and whatever gathers rows keeps a
//! [`Budget`]. Both find the session through the thread, for as long as [`Meter::measure`] runs.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::Value;
use crate::error::{Result, bail, error};

/// Less than this is not worth counting.
const GRAIN_BYTES: usize = 32 << 10;
pub(super) const MAX_VALUE_BYTES: usize = 1 << 30;
const MAX_BUDGET_BYTES: usize = 2 << 30;

thread_local! {
    static CURRENT: RefCell<Option<Arc<Meter>>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub struct Meter {
    used_bytes: AtomicUsize,
    /// Zero for none.
    limit_bytes: AtomicUsize,
}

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
        std::future::poll_fn(move |waker| {
            self.measure_call(|| std::pin::Pin::new(&mut work).poll(waker))
        })
    }

    pub fn measure_call<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        let _outer = Restore(CURRENT.replace(Some(self.clone())));
        work()
    }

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

/// What one holder has in memory. It counts for the session until it is dropped.
#[derive(Default)]
pub struct Budget {
    bytes: usize,
    /// With how much it has been told of.
    reported: Option<(Arc<Meter>, usize)>,
}

impl Budget {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn charge(&mut self, row: &[Value]) -> Result<()> {
        const BYTES_PER_ROW: usize = 96;
        self.add(BYTES_PER_ROW + row.iter().map(Value::size_bytes).sum::<usize>())
    }

    #[inline]
    pub fn add(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        if self.bytes < self.reported.as_ref().map_or(0, |reported| reported.1) + GRAIN_BYTES {
            Ok(())
        } else {
            self.report()
        }
    }

    /// Counts even a small amount, of which there may be many.
    pub fn report(&mut self) -> Result<()> {
        if self.bytes > MAX_BUDGET_BYTES {
            bail!(
                OUT_OF_MEMORY,
                "out of memory: one step of the query holds more than {} MB of rows",
                MAX_BUDGET_BYTES >> 20
            );
        }
        self.reported = self
            .reported
            .take()
            .or_else(|| CURRENT.with_borrow(Clone::clone).map(|meter| (meter, 0)));
        let Some((meter, told)) = &mut self.reported else { return Ok(()) };
        meter.admit(self.bytes - *told)?;
        meter.used_bytes.fetch_add(self.bytes - std::mem::replace(told, self.bytes), Relaxed);
        Ok(())
    }
}

impl Drop for Budget {
    fn drop(&mut self) {
        self.reported
            .iter()
            .for_each(|(meter, told)| _ = meter.used_bytes.fetch_sub(*told, Relaxed));
    }
}

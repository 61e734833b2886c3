//! The log: one record for each commit, flushed in groups by one thread.
//!
//! Invariants:
//! - Records are appended in LSN order, with no gaps.
//! - The durable LSN moves only after a sync.
//! - The published LSN is that of every new snapshot. It passes the durable one only over
//!   [`Durability::Deferred`] records, so nothing else is seen that can be lost.
//! - After a failed write or sync nothing more is written, because what the disk holds is then
//!   unknown.
//!
//! Lock order: `Log::segment`, then `Log::queue`, which is never held during I/O.

mod record;
mod segment;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
pub use record::{Change, Record, changes};
pub use segment::replay;
use segment::{FRAME_HEADER_BYTES, Segment};
use tokio::sync::oneshot;

use crate::error::{Error, Result, error};
use crate::storage::{Disk, Lsn, write_failure};
use crate::types::codec::put_bytes;

/// How long records that nobody waits for are left to gather.
const DEFERRAL: Duration = Duration::from_millis(10);
const KEPT_BUFFER_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Durability {
    /// Visible once it is on the disk.
    #[default]
    Immediate,
    /// Visible once all before it is.
    Deferred,
}

#[derive(Default)]
struct Queue {
    /// The next frame.
    bytes: Vec<u8>,
    last: Lsn,
    last_immediate: Lsn,
    /// The next flush begins a new segment.
    wants_new_segment: bool,
    waiters: Vec<oneshot::Sender<()>>,
    /// Waiters for the flush that is under way, and its last LSN.
    flushing: (Vec<oneshot::Sender<()>>, Lsn),
    is_closing: bool,
    failure: Option<Error>,
    work: LogWork,
}

/// Counted since the start.
#[derive(Default, Clone, Copy)]
pub struct LogWork {
    pub records: u64,
    pub bytes: u64,
    pub flushes: u64,
}

pub struct Log {
    disk: Option<Arc<dyn Disk>>,
    queue: Mutex<Queue>,
    has_work: Condvar,
    durable: AtomicU64,
    published: AtomicU64,
    /// With a spare buffer.
    segment: Mutex<(Option<Segment>, Vec<u8>)>,
    writer: Mutex<Option<JoinHandle<()>>>,
    has_thread: bool,
}

impl Log {
    /// Continues after `last`. With no disk, a record is durable as soon as it is appended. With no
    /// thread, whoever waits for a flush does it.
    pub fn start(disk: Option<Arc<dyn Disk>>, last: Lsn, has_thread: bool) -> Result<Arc<Self>> {
        let log = Arc::new(Self {
            disk,
            queue: Mutex::new(Queue { last, ..Queue::default() }),
            has_work: Condvar::new(),
            durable: last.0.into(),
            published: last.0.into(),
            segment: Mutex::default(),
            writer: Mutex::default(),
            has_thread,
        });
        if has_thread && log.disk.is_some() {
            let shared = log.clone();
            *log.writer.lock() =
                Some(std::thread::Builder::new().name("log".into()).spawn(move || shared.write())?);
        }
        Ok(log)
    }

    pub fn durable(&self) -> Lsn {
        Lsn(self.durable.load(Ordering::Acquire))
    }

    pub fn published(&self) -> Lsn {
        Lsn(self.published.load(Ordering::Acquire))
    }

    /// The LSN of the next record, or why there will be none.
    pub fn next_lsn(&self) -> Result<Lsn> {
        let queue = self.queue.lock();
        queue.failure.clone().map_or(Ok(Lsn(queue.last.0 + 1)), Err)
    }

    pub fn work(&self) -> LogWork {
        self.queue.lock().work
    }

    pub fn append(&self, lsn: Lsn, record: &[u8], durability: Durability) {
        let mut queue = self.queue.lock();
        assert_eq!(lsn.0, queue.last.0 + 1, "records are appended in order");
        queue.last = lsn;
        queue.work.records += 1;
        queue.work.bytes += record.len() as u64;
        if self.disk.is_none() {
            self.durable.store(lsn.0, Ordering::Release);
            return self.published.store(lsn.0, Ordering::Release);
        }
        let is_first = queue.bytes.is_empty();
        if is_first {
            queue.bytes.resize(FRAME_HEADER_BYTES, 0);
        }
        put_bytes(&mut queue.bytes, record);
        match durability {
            Durability::Immediate => queue.last_immediate = lsn,
            Durability::Deferred if queue.failure.is_none() => self.publish(&queue),
            Durability::Deferred => {}
        }
        if is_first || self.is_urgent(&queue) {
            drop(queue);
            self.has_work.notify_one();
        }
    }

    fn publish(&self, queue: &Queue) {
        let durable = self.durable();
        self.published.fetch_max(
            if queue.last_immediate <= durable { queue.last.0 } else { durable.0 },
            Ordering::Release,
        );
    }

    fn is_urgent(&self, queue: &Queue) -> bool {
        queue.last_immediate > self.durable() || !queue.waiters.is_empty() || queue.is_closing
    }

    pub async fn flushed(&self, lsn: Lsn) -> Result<()> {
        if !self.has_thread && self.durable() < lsn {
            self.flush();
        }
        let receiver = {
            let mut queue = self.queue.lock();
            if self.durable() >= lsn {
                return Ok(());
            }
            let (sender, receiver) = oneshot::channel();
            match &queue.failure {
                Some(failure) => return Err(failure.clone()),
                None if lsn <= queue.flushing.1 => queue.flushing.0.push(sender),
                None => queue.waiters.push(sender),
            }
            receiver
        };
        self.has_work.notify_one();
        receiver
            .await
            .map_err(|_| self.queue.lock().failure.clone().expect("only a failure drops waiters"))
    }

    /// Deletes the segments that a checkpoint at `lsn` has made needless, and soon ends the current
    /// one.
    pub fn release(&self, lsn: Lsn) -> Result<()> {
        self.queue.lock().wants_new_segment = true;
        self.disk.as_deref().map_or(Ok(()), |disk| segment::remove_through(disk, lsn))
    }

    /// Flushes what is queued and stops.
    pub fn close(&self) {
        self.queue.lock().is_closing = true;
        self.has_work.notify_one();
        if let Some(writer) = self.writer.lock().take() {
            writer.join().expect("the log writer does not panic");
        }
    }

    fn write(&self) {
        let mut queue = self.queue.lock();
        while queue.failure.is_none() {
            if !queue.bytes.is_empty() {
                if !self.is_urgent(&queue) {
                    self.has_work.wait_for(&mut queue, DEFERRAL);
                }
                MutexGuard::unlocked(&mut queue, || self.flush());
            } else if queue.is_closing {
                queue.failure =
                    Some(error!(ADMIN_SHUTDOWN, "the database system is shutting down"));
            } else {
                self.has_work.wait(&mut queue);
            }
        }
    }

    fn flush(&self) {
        let (segment, frame) = &mut *self.segment.lock();
        let mut queue = self.queue.lock();
        let Some(disk) =
            self.disk.as_deref().filter(|_| !queue.bytes.is_empty() && queue.failure.is_none())
        else {
            return;
        };
        let (first, last) = (Lsn(self.durable().0 + 1), queue.last);
        std::mem::swap(frame, &mut queue.bytes);
        queue.flushing = (std::mem::take(&mut queue.waiters), last);
        queue.work.flushes += 1;
        let is_ended = std::mem::take(&mut queue.wants_new_segment);
        drop(queue);

        let open = segment.take().filter(|segment| !is_ended && !segment.is_full());
        let named = open.as_ref().map_or(first, |open| open.first);
        let written = open
            .map_or_else(|| Segment::create(disk, first), Ok)
            .and_then(|open| segment.insert(open).append_and_sync(first, frame));
        frame.clear();
        frame.shrink_to(KEPT_BUFFER_BYTES);
        let sealed = written.and_then(|()| {
            let is_idle = self.acknowledge(last);
            segment.iter().filter(|_| is_idle).try_for_each(|open| open.seal(Lsn(last.0 + 1)))
        });
        if let Err(cause) = sealed {
            let failure = write_failure(&segment::file_name(named), cause);
            tracing::error!("no more commits are accepted: {failure}");
            let mut queue = self.queue.lock();
            *queue = Queue {
                last: queue.last,
                failure: Some(failure),
                work: queue.work,
                ..Queue::default()
            };
        }
    }

    /// True if no other record waits.
    fn acknowledge(&self, durable: Lsn) -> bool {
        let mut queue = self.queue.lock();
        self.durable.store(durable.0, Ordering::Release);
        self.publish(&queue);
        let (waiters, is_idle) = (std::mem::take(&mut queue.flushing.0), queue.bytes.is_empty());
        drop(queue);
        // A waiter that has gone away needs no answer.
        waiters.into_iter().for_each(|waiter| waiter.send(()).unwrap_or(()));
        is_idle
    }
}

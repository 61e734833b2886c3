//! The write-ahead log: one record for each commit, flushed in groups by one thread.
//!
//! The log only redoes. Nothing uncommitted is ever shared or logged, so there is nothing to undo,
//! and recovery applies the records after the last checkpoint just as their commits did.
//!
//! # Group commit
//!
//! [`Log::append`] only adds a record to a queue in memory. The log's thread takes all that is
//! queued, writes it as one *frame*, syncs, and wakes those who wait in [`Log::flushed`]. What is
//! appended meanwhile makes the next frame, so a busier server puts more commits into each sync.
//!
//! # Three LSNs
//!
//! A commit is *appended*, then *durable* once it has been synced. It is *published* when new
//! snapshots see it. That is normally when it becomes durable, so that nobody reads what a crash
//! could take back. A [`Durability::Deferred`] commit is published at once, unless an immediate one
//! before it still waits for the disk:
//!
//! ```text
//!                         appended   durable   published
//! 1 appended, deferred       1          0          1
//! 2 appended, immediate      2          0          1
//! 3 appended, deferred       3          0          1      3 must not be seen without 2
//! one sync                   3          3          3
//! ```
//!
//! # Invariants
//!
//! - Records are appended in LSN order, with no gaps. All three LSNs only rise.
//! - The durable LSN moves only after a sync.
//! - The published LSN passes the durable one only over deferred records.
//! - After a failed write or sync nothing more is written, because what the disk holds is then
//!   unknown.
//!
//! Lock order: `Log::output`, then `Log::queue`, which is never held during I/O.
//!
//! # Files
//!
//! | File | Holds |
//! |---|---|
//! | `mod.rs` | The queue and the thread that flushes it |
//! | `record.rs` | What one commit's record says |
//! | `segment.rs` | The log's files and their frames, and writing them |
//! | `recovery.rs` | Reading them back, and telling a torn end from damage |
//!
//! `docs/storage.md` gives the bytes.

mod record;
mod recovery;
mod segment;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
pub use record::{Change, Record, changes};
pub use recovery::replay;
use segment::{FRAME_HEADER_BYTES, Segment};
use tokio::sync::oneshot;

use crate::error::{Error, Result, error};
use crate::storage::{Disk, Lsn, write_failure};
use crate::types::codec::put_bytes;

/// How long records that nobody waits for are left to gather.
const DEFERRAL: Duration = Duration::from_millis(10);
/// A frame's buffer is used again, but one huge commit should not pin its memory.
const KEPT_BUFFER_BYTES: usize = 1 << 20;

/// When a commit becomes visible. `synchronous_commit` chooses.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Durability {
    /// Once it is on the disk.
    #[default]
    Immediate,
    /// Once all before it are visible. A crash may lose it.
    Deferred,
}

#[derive(Default)]
struct Queue {
    /// The next frame: empty, or room for a header and then records.
    frame: Vec<u8>,
    /// The last record that was appended.
    last: Lsn,
    /// The last of those that is [`Durability::Immediate`].
    last_immediate: Lsn,
    /// The next flush begins a new segment.
    wants_new_segment: bool,
    /// Those who wait for the next flush.
    waiters: Vec<oneshot::Sender<()>>,
    /// The last record of the flush that is under way, and those who wait for that flush.
    last_in_flight: Lsn,
    waiters_in_flight: Vec<oneshot::Sender<()>>,
    is_closing: bool,
    /// Why no more records are accepted.
    failure: Option<Error>,
    work: LogWork,
}

/// What only the flushing thread touches.
#[derive(Default)]
struct Output {
    segment: Option<Segment>,
    /// The frame that is being written. It changes places with [`Queue::frame`].
    frame: Vec<u8>,
}

/// What the log has done since the start.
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
    output: Mutex<Output>,
    writer: Mutex<Option<JoinHandle<()>>>,
    has_thread: bool,
}

impl Log {
    /// Starts a log that continues after `last`. With no disk, a record is durable as soon as it is
    /// appended. With no thread, whoever waits for a flush does it.
    pub fn start(disk: Option<Arc<dyn Disk>>, last: Lsn, has_thread: bool) -> Result<Arc<Self>> {
        let log = Arc::new(Self {
            disk,
            queue: Mutex::new(Queue { last, ..Queue::default() }),
            has_work: Condvar::new(),
            durable: last.0.into(),
            published: last.0.into(),
            output: Mutex::default(),
            writer: Mutex::default(),
            has_thread,
        });
        if has_thread && log.disk.is_some() {
            let shared = log.clone();
            let thread = std::thread::Builder::new().name("log".into());
            *log.writer.lock() = Some(thread.spawn(move || shared.run_writer())?);
        }
        Ok(log)
    }

    pub fn durable(&self) -> Lsn {
        Lsn(self.durable.load(Ordering::Acquire))
    }

    pub fn published(&self) -> Lsn {
        Lsn(self.published.load(Ordering::Acquire))
    }

    /// Returns the LSN of the next record, or why there will be none.
    pub fn next_lsn(&self) -> Result<Lsn> {
        let queue = self.queue.lock();
        match &queue.failure {
            Some(failure) => Err(failure.clone()),
            None => Ok(queue.last.next()),
        }
    }

    pub fn work(&self) -> LogWork {
        self.queue.lock().work
    }

    /// Queues a record under the LSN that [`Self::next_lsn`] gave. It never waits for the disk.
    pub fn append(&self, lsn: Lsn, record: &[u8], durability: Durability) {
        let mut queue = self.queue.lock();
        assert_eq!(lsn, queue.last.next(), "records are appended in order");
        queue.last = lsn;
        queue.work.records += 1;
        queue.work.bytes += record.len() as u64;
        if self.disk.is_none() {
            self.durable.store(lsn.0, Ordering::Release);
            self.published.store(lsn.0, Ordering::Release);
            return;
        }

        let is_first = queue.frame.is_empty();
        if is_first {
            queue.frame.resize(FRAME_HEADER_BYTES, 0);
        }
        put_bytes(&mut queue.frame, record);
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
        let is_rest_deferred = queue.last_immediate <= durable;
        let visible = if is_rest_deferred { queue.last } else { durable };
        let before = Lsn(self.published.fetch_max(visible.0, Ordering::Release));
        assert!(
            is_rest_deferred || before < queue.last_immediate,
            "an immediate commit is durable before it is published"
        );
    }

    fn is_urgent(&self, queue: &Queue) -> bool {
        queue.last_immediate > self.durable() || !queue.waiters.is_empty() || queue.is_closing
    }

    /// Returns when the record `lsn` is durable and published, or with the failure of the log.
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
                None if lsn <= queue.last_in_flight => queue.waiters_in_flight.push(sender),
                None => queue.waiters.push(sender),
            }
            receiver
        };
        self.has_work.notify_one();
        receiver
            .await
            .map_err(|_| self.queue.lock().failure.clone().expect("only a failure drops waiters"))
    }

    /// Deletes the segments that a checkpoint at `lsn` has made needless. The current one is ended
    /// at the next flush, so that a later checkpoint can delete it.
    pub fn release(&self, lsn: Lsn) -> Result<()> {
        assert!(lsn <= self.durable(), "a checkpoint holds only durable commits");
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

    /// The body of the log's thread.
    fn run_writer(&self) {
        let mut queue = self.queue.lock();
        while queue.failure.is_none() {
            if !queue.frame.is_empty() {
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

    /// Writes all that is queued as one frame.
    fn flush(&self) {
        let Some(disk) = self.disk.as_deref() else { return };
        let output = &mut *self.output.lock();
        let mut queue = self.queue.lock();
        if queue.frame.is_empty() || queue.failure.is_some() {
            return;
        }
        let first = self.durable().next();
        let last = queue.last;
        std::mem::swap(&mut output.frame, &mut queue.frame);
        queue.last_in_flight = last;
        queue.waiters_in_flight = std::mem::take(&mut queue.waiters);
        queue.work.flushes += 1;
        let wants_new_segment = std::mem::take(&mut queue.wants_new_segment);
        drop(queue);

        output.segment.take_if(|segment| wants_new_segment || segment.is_full());
        let name = output.segment.as_ref().map_or(first, |segment| segment.first);
        if let Err(cause) = self.write_frame(disk, output, first, last) {
            output.frame = Vec::new();
            self.fail(write_failure(&segment::file_name(name), cause));
        }
    }

    fn write_frame(
        &self,
        disk: &dyn Disk,
        output: &mut Output,
        first: Lsn,
        last: Lsn,
    ) -> io::Result<()> {
        let segment = match &mut output.segment {
            Some(segment) => segment,
            none => none.insert(Segment::create(disk, first)?),
        };
        segment.append_and_sync(first, &mut output.frame)?;
        output.frame.clear();
        output.frame.shrink_to(KEPT_BUFFER_BYTES);

        let is_idle = self.acknowledge(last);
        if is_idle {
            segment.seal(last.next())?;
        }
        Ok(())
    }

    /// Publishes what a sync has made durable, and wakes its waiters. Returns true if no other
    /// record is queued.
    fn acknowledge(&self, durable: Lsn) -> bool {
        let mut queue = self.queue.lock();
        assert!(self.durable() < durable && durable <= queue.last, "the durable LSN rises");
        self.durable.store(durable.0, Ordering::Release);
        self.publish(&queue);
        let waiters = std::mem::take(&mut queue.waiters_in_flight);
        let is_idle = queue.frame.is_empty();
        drop(queue);

        for waiter in waiters {
            // A waiter that has gone away needs no answer.
            _ = waiter.send(());
        }
        is_idle
    }

    /// Ends all writing. The waiters learn of it by being dropped.
    fn fail(&self, failure: Error) {
        tracing::error!("no more commits are accepted: {failure}");
        let mut queue = self.queue.lock();
        let Queue { last, work, .. } = *queue;
        *queue = Queue { last, work, failure: Some(failure), ..Queue::default() };
    }
}

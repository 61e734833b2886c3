//! The log: one record for each commit, flushed in groups by one thread.
//!
//! Invariants:
//! - Records are appended in LSN order, with no gaps.
//! - The durable LSN moves only after a sync, and is the LSN of every new snapshot. Nothing is seen that can be lost.
//! - After a failed write or sync nothing more is written, because what the disk holds is then unknown.
//!
//! Lock order: `Log::queue` is taken last, and is never held during I/O.

mod record;
mod segment;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex};
pub use record::{Change, Record, changes};
use segment::Segment;
pub use segment::replay;
use tokio::sync::oneshot;

use crate::error::{Error, Result, error};
use crate::storage::{Disk, Lsn};

#[derive(Default)]
struct Queue {
    /// Framed records that wait for the next flush.
    bytes: Vec<u8>,
    last: Lsn,
    /// The next flush ends its segment.
    wants_new_segment: bool,
    waiters: Vec<oneshot::Sender<()>>,
    /// Waiters for the flush that is under way, and its last LSN.
    flushing: (Vec<oneshot::Sender<()>>, Lsn),
    is_writer_asleep: bool,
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
    writer: Mutex<Option<JoinHandle<()>>>,
}

impl Log {
    /// Continues after `last`. With no disk, a record is durable as soon as it is appended.
    pub fn start(disk: Option<Arc<dyn Disk>>, last: Lsn) -> Result<Arc<Self>> {
        let queue = Mutex::new(Queue { last, ..Queue::default() });
        let log = Arc::new(Self {
            disk: disk.clone(),
            queue,
            has_work: Condvar::new(),
            durable: last.0.into(),
            writer: Mutex::default(),
        });
        if let Some(disk) = disk {
            let shared = log.clone();
            *log.writer.lock() =
                Some(std::thread::Builder::new().name("log".into()).spawn(move || shared.write(&*disk))?);
        }
        Ok(log)
    }

    pub fn durable(&self) -> Lsn {
        Lsn(self.durable.load(Ordering::Acquire))
    }

    /// The LSN of the next record, or why there will be none.
    pub fn next_lsn(&self) -> Result<Lsn> {
        let queue = self.queue.lock();
        queue.failure.clone().map_or(Ok(Lsn(queue.last.0 + 1)), Err)
    }

    pub fn work(&self) -> LogWork {
        self.queue.lock().work
    }

    pub fn append(&self, lsn: Lsn, record: &[u8]) {
        let header = self.disk.as_ref().map(|_| segment::record_header(lsn, record));
        let mut queue = self.queue.lock();
        assert_eq!(lsn.0, queue.last.0 + 1, "records are appended in order");
        queue.last = lsn;
        queue.work.records += 1;
        queue.work.bytes += record.len() as u64;
        let Some(header) = header else { return self.durable.store(lsn.0, Ordering::Release) };
        queue.bytes.extend_from_slice(&header);
        queue.bytes.extend_from_slice(record);
        if std::mem::take(&mut queue.is_writer_asleep) {
            drop(queue);
            self.has_work.notify_one();
        }
    }

    pub async fn flushed(&self, lsn: Lsn) -> Result<()> {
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
        receiver.await.map_err(|_| self.queue.lock().failure.clone().expect("only a failure drops waiters"))
    }

    /// Deletes the segments that a checkpoint at `lsn` has made needless, and soon ends the current one.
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

    fn write(&self, disk: &dyn Disk) {
        const KEPT_BUFFER_BYTES: usize = 1 << 20;
        let (mut segment, mut bytes) = (None::<Segment>, Vec::new());
        let failure = loop {
            let mut queue = self.queue.lock();
            while queue.bytes.is_empty() && !queue.is_closing {
                queue.is_writer_asleep = true;
                self.has_work.wait(&mut queue);
            }
            if queue.bytes.is_empty() {
                queue.failure = Some(error!(ADMIN_SHUTDOWN, "the database system is shutting down"));
                return;
            }
            std::mem::swap(&mut bytes, &mut queue.bytes);
            queue.flushing = (std::mem::take(&mut queue.waiters), queue.last);
            queue.work.flushes += 1;
            let is_ended = std::mem::take(&mut queue.wants_new_segment);
            drop(queue);

            let open = segment.take().filter(|segment| !is_ended && !segment.is_full());
            let open = open.map_or_else(|| Segment::create(disk, Lsn(self.durable().0 + 1)), Ok);
            match open.and_then(|mut open| open.append_and_sync(&bytes).map(|()| open)) {
                Ok(open) => segment = Some(open),
                Err(cause) => break cause,
            }
            bytes.clear();
            bytes.shrink_to(KEPT_BUFFER_BYTES);

            let mut queue = self.queue.lock();
            self.durable.store(queue.flushing.1.0, Ordering::Release);
            let waiters = std::mem::take(&mut queue.flushing.0);
            drop(queue);
            // A waiter that has gone away needs no answer.
            waiters.into_iter().for_each(|waiter| waiter.send(()).unwrap_or(()));
        };
        tracing::error!("could not write the log, so no more commits are accepted: {failure}");
        let mut failure = Error::from(failure).hint("No transaction can commit until the server is restarted.");
        failure.message.insert_str(0, "could not write the log: ");
        let mut queue = self.queue.lock();
        *queue = Queue { last: queue.last, failure: Some(failure), ..Queue::default() };
    }
}

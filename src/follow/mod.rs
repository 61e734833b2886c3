//! Following a PostgreSQL primary. `docs/follow.md` is the manual.
//!
//! One thread *ingests*: it copies tables, and applies each of the primary's transactions as one
//! local commit. One task *probes*: it asks the primary for its snapshot, its flushed LSN and any
//! change of its schema, for all waiting readers at once. A reader then waits until ingest has
//! passed that LSN, and [`history`] finds the equal local snapshot. All that holds only for a
//! primary whose log goes on from what has been applied, which [`continuity`] makes sure of.
//!
//! Lock order: `Follower::state`, then the store's list of snapshots.

mod apply;
mod continuity;
mod copy;
mod format;
mod history;
mod ingest;
mod ledger;
mod local;
mod logins;
mod migration;
mod pgoutput;
mod primary;
mod probe;
mod state;
mod stream;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
pub use ingest::start;
pub use logins::Login;
use parking_lot::Mutex;
use primary::Primary;
pub use primary::{POSITION, Position};
use state::FollowerState;
use tokio::sync::{Notify, oneshot, watch};

use crate::client::Address;
use crate::error::{Error, Result, error};
use crate::instance::replica::{LeftBehind, Mirrors, Reading, Replica, Status};
use crate::mvcc::Snapshot;
use crate::settings::Settings;
use crate::txn::{Engine, Interrupt};
use crate::types::Oid;

/// A snapshot that equals no local one is rare and brief, unless a commit is held up on the
/// primary.
const MAX_SNAPSHOTS: usize = 8;

type StopRequest = (bool, oneshot::Sender<Result<Vec<LeftBehind>>>);

pub struct Follower {
    engine: Arc<Engine>,
    primary: Primary,
    /// That of the database which the data folder follows.
    identity: String,
    runtime: tokio::runtime::Handle,
    database: Oid,
    state: Mutex<FollowerState>,
    /// The position in the primary's log before which every commit is applied.
    watermark: watch::Sender<u64>,
    /// On the run of the primary that ingest has last met.
    verdict: watch::Sender<Option<continuity::Verdict>>,
    /// The furthest that a reader waits for it to come.
    wanted: AtomicU64,
    probes: probe::Requests,
    stop_request: Mutex<Option<StopRequest>>,
    /// Rouses ingest.
    attention: Notify,
    /// Whether that is for more than a waiting reader.
    has_news: AtomicBool,
    is_stopped: AtomicBool,
    pub routed: AtomicU64,
}

impl Follower {
    pub fn address(&self) -> &Address {
        &self.primary.address
    }

    pub fn is_active(&self) -> bool {
        !self.is_stopped.load(Relaxed)
    }

    fn announce(&self) {
        self.has_news.store(true, Relaxed);
        self.attention.notify_one();
    }

    fn reading_at(&self, state: &FollowerState, lsn: crate::storage::Lsn) -> Reading {
        Reading {
            snapshot: self.engine.store.snapshots.take_past(lsn),
            mirrors: state.mirrors.clone(),
        }
    }

    async fn pass(&self, lsn: u64) {
        if *self.watermark.borrow() >= lsn {
            return;
        }
        let start = Instant::now();
        self.wanted.fetch_max(lsn, Relaxed);
        self.attention.notify_one();
        self.probes.expect(lsn);
        _ = self.watermark.subscribe().wait_for(|&watermark| watermark >= lsn).await;
        let mut state = self.state.lock();
        (state.read_waits, state.read_wait) =
            (state.read_waits + 1, state.read_wait + start.elapsed());
    }

    /// The local snapshot that equals one of the primary. `None` if there is none.
    async fn equal_reading(&self, position: &Position) -> Option<Reading> {
        self.pass(position.flushed).await;
        if position.inserted > *self.watermark.borrow()
            && !self.state.lock().history.accounts_for(&position.seen)
        {
            self.probes.expect_unflushed(position.inserted);
            self.pass(position.inserted).await;
        }
        let mut state = self.state.lock();
        state.history.settle(&position.seen);
        state.history.boundary(&position.seen).map(|lsn| self.reading_at(&state, lsn))
    }

    /// For a snapshot that a client holds on the primary. Its mirrors are yet to be renewed.
    pub async fn snapshot_at(&self, position: &Position, limit: Duration) -> Option<Arc<Snapshot>> {
        Some(tokio::time::timeout(limit, self.equal_reading(position)).await.ok()??.snapshot)
    }

    /// Brings the mirrors up to date, and does not wait for the stream.
    pub async fn renew_mirrors(&self, limit: Duration) -> Result<()> {
        let late =
            |_| Err(error!(QUERY_CANCELED, "the primary did not answer within follow_max_wait"));
        tokio::time::timeout(limit, self.probes.next()).await.unwrap_or_else(late).map(drop)
    }

    async fn exact_reading(&self, kept: Option<Arc<Snapshot>>) -> Result<Reading> {
        for _ in 0..MAX_SNAPSHOTS {
            let position = self.probes.next().await?;
            if let Some(snapshot) = kept {
                return Ok(Reading { snapshot, mirrors: self.mirrors() });
            }
            if let Some(reading) = self.equal_reading(&position).await {
                return Ok(reading);
            }
        }
        Err(error!(SERIALIZATION_FAILURE, "no state of the copy equals what the primary shows now")
            .detail("The primary shows a commit, and not yet an earlier one."))
    }
}

impl Replica for Follower {
    fn database(&self) -> Option<Oid> {
        self.is_active().then_some(self.database)
    }

    fn reading(
        &self,
        is_exact: bool,
        kept: Option<Arc<Snapshot>>,
        limit: Duration,
    ) -> BoxFuture<'_, Result<Reading>> {
        Box::pin(async move {
            if !is_exact {
                let state = self.state.lock();
                return Ok(kept.map_or_else(
                    || self.reading_at(&state, state.history.last),
                    |snapshot| Reading { snapshot, mirrors: state.mirrors.clone() },
                ));
            }
            let late = |_| {
                Err(error!(
                    QUERY_CANCELED,
                    "the copy did not catch up with the primary within follow_max_wait"
                ))
            };
            let reading =
                tokio::time::timeout(limit, self.exact_reading(kept)).await.unwrap_or_else(late);
            reading.map_err(|error| {
                error
                    .during("an exact read is not possible")
                    .hint("SET follow_freshness = 'applied' reads what has been applied.")
            })
        })
    }

    fn mirrors(&self) -> Arc<Mirrors> {
        self.state.lock().mirrors.clone()
    }

    fn status(&self) -> Status {
        let (watermark, is_astray) = (*self.watermark.borrow(), self.is_astray());
        Status {
            routed: self.routed.load(Relaxed),
            ..self.state.lock().status(watermark, is_astray)
        }
    }

    fn stop(&self, is_forced: bool, interrupt: &Interrupt) -> Result<Vec<LeftBehind>> {
        let (sender, receiver) = oneshot::channel();
        *self.stop_request.lock() = Some((is_forced, sender));
        self.announce();
        await_reply(receiver, interrupt)?
            .ok_or_else(|| error!(OBJECT_IN_USE, "another session is stopping the following"))?
    }

    fn left_behind(
        self: Arc<Self>,
        settings: Settings,
        interrupt: &Interrupt,
    ) -> Result<Vec<LeftBehind>> {
        let ((mut sender, receiver), runtime) = (oneshot::channel(), self.runtime.clone());
        let rehearsal = async move {
            let outcome = tokio::select! {
                outcome = migration::rehearse(&self, settings) => outcome,
                () = sender.closed() => return,
            };
            _ = sender.send(outcome);
        };
        let thread = std::thread::Builder::new()
            .name("rehearsal".into())
            .stack_size(crate::runtime::STACK_BYTES);
        thread.spawn(move || runtime.block_on(rehearsal))?;
        await_reply(receiver, interrupt)?
            .ok_or_else(|| Error::internal("the rehearsal has failed"))?
    }
}

/// Blocks the thread. `None` if no reply will come.
fn await_reply<T>(mut receiver: oneshot::Receiver<T>, interrupt: &Interrupt) -> Result<Option<T>> {
    loop {
        match receiver.try_recv() {
            Err(oneshot::error::TryRecvError::Empty) => {
                interrupt.sleep(Duration::from_millis(5))?
            }
            reply => return Ok(reply.ok()),
        }
    }
}

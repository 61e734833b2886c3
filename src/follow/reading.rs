//! Finding the local snapshot at which a client reads the copy.
//!
//! An *applied* read takes the latest. An *exact* read takes the one that equals a snapshot which
//! the primary gave after the read began, and may have to wait for ingest to get there.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Follower;
use super::mirrors::Mirrors;
use super::primary::Position;
use super::state::FollowerState;
use crate::error::{Result, bail, error};
use crate::mvcc::Snapshot;
use crate::settings::Settings;
use crate::storage::Lsn;

/// How many snapshots of the primary an exact read tries. One that equals no local snapshot is rare
/// and brief, unless a commit is held up on the primary.
const MAX_SNAPSHOTS: usize = 8;

/// A snapshot to read at, and the tables that may be read.
pub struct Reading {
    pub snapshot: Arc<Snapshot>,
    pub mirrors: Arc<Mirrors>,
}

pub fn is_exact(settings: &Settings) -> bool {
    settings.text("follow_freshness") == "exact"
}

/// How long an exact read may wait.
pub fn max_wait(settings: &Settings) -> Duration {
    Duration::from_millis(settings.number("follow_max_wait") as u64)
}

impl Follower {
    /// A reading as fresh as the settings ask. A transaction that has a snapshot gives it as
    /// `kept`, and gets only new mirrors.
    pub(super) async fn reading(
        &self,
        kept: Option<Arc<Snapshot>>,
        settings: &Settings,
    ) -> Result<Reading> {
        if !is_exact(settings) {
            let state = self.state.lock();
            return Ok(match kept {
                Some(snapshot) => Reading { snapshot, mirrors: state.mirrors.clone() },
                None => self.reading_at(&state, state.history.last),
            });
        }
        let reading = match tokio::time::timeout(max_wait(settings), self.exact_reading(kept)).await
        {
            Ok(reading) => reading,
            Err(_) => Err(error!(
                QUERY_CANCELED,
                "the copy did not catch up with the primary within follow_max_wait"
            )),
        };
        reading.map_err(|error| {
            error
                .during("an exact read is not possible")
                .hint("SET follow_freshness = 'applied' reads what has been applied.")
        })
    }

    /// The local equal of a snapshot that a client holds on the primary, if there is one in time.
    pub(super) async fn snapshot_at(
        &self,
        position: &Position,
        limit: Duration,
    ) -> Option<Arc<Snapshot>> {
        Some(tokio::time::timeout(limit, self.equal_reading(position)).await.ok()??.snapshot)
    }

    /// Brings the mirrors up to date with the primary's schema, and does not wait for the stream.
    pub(super) async fn renew_mirrors(&self, limit: Duration) -> Result<()> {
        match tokio::time::timeout(limit, self.probes.next()).await {
            Ok(position) => position.map(drop),
            Err(_) => bail!(QUERY_CANCELED, "the primary did not answer within follow_max_wait"),
        }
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

    /// The local snapshot that equals one of the primary. `None` if there is none.
    async fn equal_reading(&self, position: &Position) -> Option<Reading> {
        self.await_watermark(position.flushed).await;
        // An asynchronous commit is visible there before it is flushed, and so before it is sent.
        if position.inserted > *self.watermark.borrow()
            && !self.state.lock().history.accounts_for(&position.seen)
        {
            self.probes.expect_unflushed(position.inserted);
            self.await_watermark(position.inserted).await;
        }

        let mut state = self.state.lock();
        state.history.settle(&position.seen);
        state.history.boundary(&position.seen).map(|lsn| self.reading_at(&state, lsn))
    }

    /// Waits until every commit before `lsn` in the primary's log is applied.
    async fn await_watermark(&self, lsn: u64) {
        if *self.watermark.borrow() >= lsn {
            return;
        }
        let start = Instant::now();
        self.wanted.fetch_max(lsn, Relaxed);
        self.attention.notify_one();
        self.probes.expect(lsn);
        _ = self.watermark.subscribe().wait_for(|&watermark| watermark >= lsn).await;

        let mut state = self.state.lock();
        state.read_waits += 1;
        state.read_wait += start.elapsed();
    }

    fn reading_at(&self, state: &FollowerState, lsn: Lsn) -> Reading {
        Reading {
            snapshot: self.engine.store.snapshots.take_past(lsn),
            mirrors: state.mirrors.clone(),
        }
    }
}

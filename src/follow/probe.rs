//! Asking the primary where it stands, once for all who wait.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::Follower;
use super::continuity::diverged;
use super::primary::{POSITION, Position, dialect, server_start};
use crate::client::Client;
use crate::error::{Error, Result, bail, error};

const IDLE_INTERVAL: Duration = Duration::from_millis(200);
/// How long a snapshot of the primary can still be matched after it was taken.
const WINDOW: Duration = Duration::from_millis(400);
const TIMEOUT: Duration = Duration::from_secs(30);
const LOG_PAGE_BYTES: u64 = 8192;
const NUDGE_DELAY: Duration = Duration::from_millis(3);

#[derive(Default)]
pub struct Requests {
    waiting: Mutex<Vec<oneshot::Sender<Result<Arc<Position>>>>>,
    has_work: Notify,
    /// An LSN that is awaited, and where the stream may not get until more is flushed.
    doubtful: AtomicU64,
}

impl Requests {
    /// The answer to a question that is sent after this call.
    pub async fn next(&self) -> Result<Arc<Position>> {
        let (sender, receiver) = oneshot::channel();
        self.waiting.lock().push(sender);
        self.has_work.notify_one();
        receiver.await.map_err(|_| error!(ADMIN_SHUTDOWN, "the following has ended"))?
    }

    /// For a flushed LSN. The end of a page may lie inside a record.
    pub fn expect(&self, lsn: u64) {
        if lsn.is_multiple_of(LOG_PAGE_BYTES) {
            self.expect_unflushed(lsn);
        }
    }

    pub fn expect_unflushed(&self, lsn: u64) {
        self.doubtful.fetch_max(lsn, Relaxed);
        self.has_work.notify_one();
    }
}

struct Prober {
    client: Client,
    server_start: String,
    snapshot: String,
    fingerprint: String,
}

impl Prober {
    /// Waits until ingest has judged the server.
    async fn connect(follower: &Follower) -> Result<Self> {
        let mut client = follower.primary.connect(false).await?;
        let fingerprint = include_str!("sql/fingerprint.sql");
        client
            .execute(&format!(
                "PREPARE position AS SELECT {POSITION}; PREPARE fingerprint AS {fingerprint}; SET \
                 synchronous_commit = local"
            ))
            .await?;
        let server_start = server_start(&mut client).await?;
        let mut verdicts = follower.verdict.subscribe();
        tokio::select! {
            _ = verdicts.wait_for(|verdict| verdict.as_ref().is_some_and(|own| own.server_start == server_start)) => {}
            _ = client.advance() => bail!(CONNECTION_FAILURE, "the connection to the primary was lost"),
        }
        Ok(Self { client, server_start, snapshot: String::new(), fingerprint: String::new() })
    }

    /// Makes the primary flush its log past `lsn` by committing an empty message, unless it has
    /// done so.
    async fn nudge(&mut self, follower: &Follower, lsn: u64) -> Result<()> {
        let query = format!(
            "SELECT pg_current_xact_id()::xid, pg_logical_emit_message(true, 'hyrax', '')
            WHERE pg_current_wal_flush_lsn() - '0/0' <= {lsn}"
        );
        if let Some([Some(xid), _]) = self.client.query(&query).await?.first().map(Vec::as_slice) {
            follower.state.lock().history.note_nudge(xid.parse().map_err(Error::internal)?);
        }
        Ok(())
    }

    /// The schema is read after the snapshot, so a change that the snapshot sees is never missed.
    async fn ask(&mut self, follower: &Follower, nudge: Option<u64>) -> Result<Position> {
        if let Some(lsn) = nudge {
            self.nudge(follower, lsn).await?;
        }
        let watermark = *follower.watermark.borrow();
        let [snapshot, flushed, inserted] = self.client.values("EXECUTE position").await?;
        let position = Position::parse(&snapshot, &flushed, &inserted)?;
        // A machine that is put back to a snapshot of its memory does not start anew.
        if position.flushed < watermark {
            return Err(diverged("Its log ends before the position that was applied."));
        }
        // While no transaction ends, no definition changes.
        if snapshot != self.snapshot {
            let [fingerprint] = self.client.values("EXECUTE fingerprint").await?;
            if fingerprint != self.fingerprint {
                let publication = follower.primary.describe(&mut self.client, 0).await?;
                let dialect = dialect(&mut self.client).await?;
                let mut state = follower.state.lock();
                (state.publication, state.dialect) = (Arc::new(publication), Arc::new(dialect));
                state.renew_mirrors();
                follower.announce();
            }
            self.fingerprint = fingerprint;
        }
        self.snapshot = snapshot;
        Ok(position)
    }
}

impl Follower {
    async fn probe(&self, kept: &mut Option<Prober>, nudge: Option<u64>) -> Result<Position> {
        // A connection may have broken long ago.
        if let Some(outcome) = self.probe_with(kept, nudge).await
            && kept.is_some()
        {
            return outcome;
        }
        *kept = Some(Prober::connect(self).await?);
        let restarted = || Err(error!(CONNECTION_FAILURE, "the primary has been restarted"));
        self.probe_with(kept, nudge).await.unwrap_or_else(restarted)
    }

    /// `None` unless the connection is to the run of the primary that was judged last. One that
    /// fails is not kept.
    async fn probe_with(
        &self,
        kept: &mut Option<Prober>,
        nudge: Option<u64>,
    ) -> Option<Result<Position>> {
        let mut prober = kept.take()?;
        if let Err(error) = self.verdict_on(&prober.server_start)? {
            *kept = Some(prober);
            return Some(Err(error));
        }
        Some(prober.ask(self, nudge).await.inspect(|_| *kept = Some(prober)))
    }

    pub(super) async fn run_probes(self: Arc<Self>) {
        let (mut prober, mut past) = (None, VecDeque::<(Instant, Arc<Position>)>::new());
        // Since when the stream has been short of a doubtful LSN. A busy primary soon flushes by
        // itself.
        let mut stuck_since: Option<(u64, Instant)> = None;
        while self.is_active() {
            let watermark = *self.watermark.borrow();
            if stuck_since.is_none_or(|(lsn, _)| lsn <= watermark) {
                let doubtful = self.probes.doubtful.swap(0, Relaxed);
                stuck_since = (doubtful > watermark).then(|| (doubtful, Instant::now()));
            }
            let pause = if prober.is_none() {
                5 * IDLE_INTERVAL
            } else if let Some((_, since)) = stuck_since {
                NUDGE_DELAY.saturating_sub(since.elapsed())
            } else {
                IDLE_INTERVAL
            };
            let is_roused =
                tokio::time::timeout(pause, self.probes.has_work.notified()).await.is_ok();
            let waiting = std::mem::take(&mut *self.probes.waiting.lock());
            let overdue = stuck_since.take_if(|(_, since)| since.elapsed() >= NUDGE_DELAY);
            let nudge = overdue.map(|(lsn, _)| lsn).filter(|lsn| *lsn > *self.watermark.borrow());
            if (is_roused || overdue.is_some()) && waiting.is_empty() && nudge.is_none() {
                continue;
            }
            let silent = |_| Err(error!(CONNECTION_FAILURE, "the primary does not answer"));
            let outcome = tokio::time::timeout(TIMEOUT, self.probe(&mut prober, nudge))
                .await
                .unwrap_or_else(silent)
                .map(Arc::new);
            waiting.into_iter().for_each(|waiter| _ = waiter.send(outcome.clone()));
            let (Ok(position), watermark) = (outcome, *self.watermark.borrow()) else { continue };
            let state = &mut *self.state.lock();
            state.flushed = position.flushed;
            if watermark >= state.pursued.0 {
                state.pursued = (position.flushed, Instant::now());
            }
            if past.back().is_none_or(|(taken, _)| taken.elapsed() >= WINDOW / 8) {
                past.push_back((Instant::now(), position.clone()));
            }
            while let Some((_, base)) = past.pop_front_if(|(taken, _)| taken.elapsed() >= WINDOW) {
                if base.inserted <= watermark {
                    state.history.settle(&base.seen);
                }
                state.history.trim(base.seen.clone(), &mut state.forgotten);
            }
            self.engine.store.snapshots.keep_all(state.history.floor());
        }
        self.probes.waiting.lock().clear();
        self.engine.store.snapshots.keep_all(Default::default());
    }
}

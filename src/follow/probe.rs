//! Asking the primary where it stands, once for all who wait. With none waiting it is still asked
//! now and then, to notice changes of its schema and to let go of old local snapshots.
//!
//! The stream brings only what is flushed. A reader may wait for a position that an idle primary
//! would not flush for a long time. The probe then *nudges* it, with a commit that changes nothing.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::Follower;
use super::continuity::{Verdict, diverged};
use super::primary::{POSITION, Position, dialect, server_start};
use super::state::Sighting;
use crate::client::Client;
use crate::error::{Error, Result, bail, error};

const IDLE_INTERVAL: Duration = Duration::from_millis(200);
/// How long a snapshot of the primary can still be matched after it was taken.
const WINDOW: Duration = Duration::from_millis(400);
const TIMEOUT: Duration = Duration::from_secs(30);
const LOG_PAGE_BYTES: u64 = 8192;
const NUDGE_DELAY: Duration = Duration::from_millis(3);

/// What readers want of the probe task.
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

    /// Notes that a flushed LSN is awaited. The end of a page may lie inside a record, which the
    /// stream cannot pass until the rest is flushed.
    pub fn expect(&self, lsn: u64) {
        if lsn.is_multiple_of(LOG_PAGE_BYTES) {
            self.expect_unflushed(lsn);
        }
    }

    /// Notes that an LSN is awaited which the primary may have to be nudged to flush.
    pub fn expect_unflushed(&self, lsn: u64) {
        self.doubtful.fetch_max(lsn, Relaxed);
        self.has_work.notify_one();
    }
}

/// The probe task's connection to one run of the primary.
struct Prober {
    client: Client,
    server_start: String,
    /// The last answers, by which it notices that the schema may have changed.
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
                "PREPARE position AS SELECT {POSITION}; PREPARE fingerprint AS {fingerprint}; \
                 SET synchronous_commit = local"
            ))
            .await?;
        let server_start = server_start(&mut client).await?;

        let mut verdicts = follower.verdict.subscribe();
        let is_judged = |verdict: &Option<Verdict>| {
            verdict.as_ref().is_some_and(|verdict| verdict.server_start == server_start)
        };
        tokio::select! {
            _ = verdicts.wait_for(is_judged) => {}
            _ = client.advance() => {
                bail!(CONNECTION_FAILURE, "the connection to the primary was lost")
            }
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
                state.publication = Arc::new(publication);
                state.dialect = Arc::new(dialect);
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
    /// Asks the primary once, over the `kept` connection or a new one.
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

    /// The probe task. It ends when the server stops following.
    pub(super) async fn run_probes(self: Arc<Self>) {
        let mut prober = None;
        let mut past = VecDeque::new();
        // A doubtful LSN that the stream is short of. A busy primary soon flushes by itself.
        let mut stuck: Option<Sighting> = None;
        while self.is_active() {
            let watermark = *self.watermark.borrow();
            if stuck.as_ref().is_none_or(|stuck| stuck.lsn <= watermark) {
                let lsn = self.probes.doubtful.swap(0, Relaxed);
                stuck = (lsn > watermark).then(|| Sighting { lsn, at: Instant::now() });
            }
            let pause = match (&prober, &stuck) {
                (None, _) => 5 * IDLE_INTERVAL,
                (_, Some(stuck)) => NUDGE_DELAY.saturating_sub(stuck.at.elapsed()),
                (_, None) => IDLE_INTERVAL,
            };
            let is_roused =
                tokio::time::timeout(pause, self.probes.has_work.notified()).await.is_ok();

            let waiting = std::mem::take(&mut *self.probes.waiting.lock());
            let overdue =
                stuck.take_if(|stuck| stuck.at.elapsed() >= NUDGE_DELAY).map(|stuck| stuck.lsn);
            let nudge = overdue.filter(|lsn| *lsn > *self.watermark.borrow());
            if (is_roused || overdue.is_some()) && waiting.is_empty() && nudge.is_none() {
                continue;
            }

            let outcome = match tokio::time::timeout(TIMEOUT, self.probe(&mut prober, nudge)).await
            {
                Ok(outcome) => outcome.map(Arc::new),
                Err(_) => Err(error!(CONNECTION_FAILURE, "the primary does not answer")),
            };
            for waiter in waiting {
                _ = waiter.send(outcome.clone());
            }
            if let Ok(position) = outcome {
                self.note_position(position, &mut past);
            }
        }
        self.probes.waiting.lock().clear();
        self.engine.store.snapshots.keep_all(Default::default());
    }

    /// Updates the lag, and forgets the history that only snapshots older than [`WINDOW`] could
    /// need. `past` has a sample of the positions within that window.
    fn note_position(
        &self,
        position: Arc<Position>,
        past: &mut VecDeque<(Instant, Arc<Position>)>,
    ) {
        let watermark = *self.watermark.borrow();
        let state = &mut *self.state.lock();
        state.flushed = position.flushed;
        if watermark >= state.pursued.lsn {
            state.pursued = Sighting { lsn: position.flushed, at: Instant::now() };
        }

        if past.back().is_none_or(|(taken, _)| taken.elapsed() >= WINDOW / 8) {
            past.push_back((Instant::now(), position));
        }
        while let Some((_, base)) = past.pop_front_if(|(taken, _)| taken.elapsed() >= WINDOW) {
            if base.inserted <= watermark {
                state.history.settle(&base.seen);
            }
            state.history.trim(base.seen.clone(), &mut state.forgotten);
        }
        self.engine.store.snapshots.keep_all(state.history.floor());
    }
}

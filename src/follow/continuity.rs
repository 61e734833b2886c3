//! Whether the primary's log still goes on from what has been applied.
//!
//! A primary that is restored from an older copy has the same identity, and can have the same slot.
//! Its log then grows past the same positions with other commits:
//!
//! ```text
//! applied here   a  b  c  |          the stream would go on at |, and bring z alone
//! restored       a  x  y     z
//! ```
//!
//! So after each break the stream is read again from the last commit that was applied. It has to
//! bring that very commit, and no other before the applied position. Until it has, nothing is
//! copied and no read is exact.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Follower;
use super::ingest::Ingest;
use super::ledger::Copied;
use super::pgoutput::{self, Commit, Frame, Message};
use super::primary::{identity, server_start};
use super::stream::check_silence;
use crate::client::Client;
use crate::error::{Error, Result, SqlState, bail, error};

const POLL_INTERVAL: Duration = Duration::from_millis(10);
const LONGEST_SLOT_WAIT: Duration = Duration::from_secs(5);

/// Where the stream last brought a change.
#[derive(Clone, Copy)]
pub enum Landmark {
    /// It has brought none since this position.
    Start(u64),
    Commit(Commit),
}

/// What has been found out about one run of the primary.
pub struct Verdict {
    pub server_start: String,
    pub outcome: Result<()>,
}

/// The error for a primary that does not continue the copy.
pub fn diverged(detail: &str) -> Error {
    error!(
        OBJECT_NOT_IN_PREREQUISITE_STATE,
        "the primary has lost changes that were applied here, as when it is restored from an \
         older copy"
    )
    .detail(detail)
    .hint(
        "Follow anew with an empty data folder, or keep these rows with \
         hyrax_stop_following(force => true).",
    )
}

impl Follower {
    /// Fails unless `client` is connected to the database that has been followed, or to a copy of
    /// its files.
    pub(super) async fn check_identity(&self, client: &mut Client) -> Result<()> {
        if identity(client).await? != self.identity {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "the primary is not the database that this data folder has been following"
            );
        }
        Ok(())
    }

    /// Whether the run of the primary that began at `server_start` continues the copy. `None` if it
    /// has not been judged.
    pub(super) fn verdict_on(&self, server_start: &str) -> Option<Result<()>> {
        let verdict = self.verdict.borrow();
        verdict
            .as_ref()
            .filter(|verdict| verdict.server_start == server_start)
            .map(|verdict| verdict.outcome.clone())
    }

    /// Whether the primary has been found not to continue the copy.
    pub(super) fn is_astray(&self) -> bool {
        self.verdict.borrow().as_ref().is_some_and(|verdict| verdict.outcome.is_err())
    }
}

impl Ingest {
    /// The position before which all is applied.
    pub fn reached(&self) -> u64 {
        self.applied.max(*self.follower.watermark.borrow())
    }

    /// Judges the server at the other end of `client`, and tells the readers.
    pub async fn check_continuity(&mut self, client: &mut Client, after_break: bool) -> Result<()> {
        let server_start = server_start(client).await?;
        if !after_break && self.follower.verdict_on(&server_start) == Some(Ok(())) {
            return Ok(());
        }
        let outcome = self.judge(client, &server_start).await;
        let is_passing = |error: &Error| {
            matches!(&error.code.as_str()[..2], "08" | "53" | "57")
                || error.code == SqlState::OBJECT_IN_USE
        };
        if !outcome.as_ref().is_err_and(is_passing) {
            self.follower
                .verdict
                .send_replace(Some(Verdict { server_start, outcome: outcome.clone() }));
        }
        outcome
    }

    async fn judge(&mut self, client: &mut Client, server_start: &str) -> Result<()> {
        self.follower.check_identity(client).await?;
        self.follower.primary.check(client).await?;
        if self.applied == 0 {
            return Ok(());
        }
        let [flushed] = client.values("SELECT pg_current_wal_flush_lsn() - '0/0'").await?;
        if flushed.parse::<u64>().map_err(Error::internal)? < self.reached() {
            return Err(diverged("Its log ends before the position that was applied."));
        }
        // Only this server confirms positions, so the log up to one is the log that it has read.
        let confirmed = self.idle_slot(client).await?;
        if confirmed < self.reached() {
            self.retrace(confirmed).await?;
            self.idle_slot(client).await?;
        }
        self.discard_unproven_copies(server_start).await
    }

    /// Waits for an earlier stream to let go of the slot. Returns the position that it has
    /// confirmed.
    async fn idle_slot(&self, client: &mut Client) -> Result<u64> {
        let slot = &self.link.slot;
        let query = format!(
            "SELECT active, confirmed_flush_lsn - '0/0' FROM pg_replication_slots
            WHERE slot_name = '{slot}' AND wal_status <> 'lost'
                AND confirmed_flush_lsn - '0/0' <= {}",
            self.applied
        );
        let start = Instant::now();
        while start.elapsed() < LONGEST_SLOT_WAIT {
            let rows = client.query(&query).await?;
            let Some([Some(is_active), Some(confirmed)]) = rows.first().map(Vec::as_slice) else {
                let error = error!(
                    OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "the replication slot \"{slot}\" is lost, so changes are missing"
                );
                return Err(error
                    .detail(
                        "It was dropped, fell behind max_slot_wal_keep_size, or was advanced by \
                         another.",
                    )
                    .hint("Follow anew with an empty data folder."));
            };
            if is_active == "f" {
                return confirmed.parse().map_err(Error::internal);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        bail!(OBJECT_IN_USE, "the replication slot \"{slot}\" is in use")
    }

    /// Reads the stream from the landmark up to what is applied, and confirms nothing.
    async fn retrace(&self, confirmed: u64) -> Result<()> {
        let (start, mut expected) = match self.landmark {
            Landmark::Start(lsn) => (lsn, None),
            Landmark::Commit(commit) => {
                (commit.lsn, Some(commit).filter(|commit| commit.lsn >= confirmed))
            }
        };
        let mut client = self.follower.primary.connect(true).await?;
        self.start_stream(&mut client, start, false).await?;

        let reached = self.reached();
        let mut passed = 0;
        let mut heard = Instant::now();
        while passed < reached {
            let Ok(message) = tokio::time::timeout(10 * POLL_INTERVAL, client.receive()).await
            else {
                check_silence(heard)?;
                send_ping(&mut client, true);
                continue;
            };
            heard = Instant::now();
            let (kind, body) = message?;
            match Frame::parse(kind, &body)? {
                Frame::Keepalive { lsn, wants_reply } => {
                    passed = lsn;
                    if wants_reply {
                        send_ping(&mut client, false);
                    }
                }
                Frame::Data([b'B', rest @ ..]) => {
                    let Message::Begin(commit) = pgoutput::parse(b'B', rest)? else { continue };
                    if commit.lsn < reached && expected.take() != Some(commit) {
                        return Err(diverged(
                            "Its log has a commit that the stream did not bring.",
                        ));
                    }
                    passed = commit.lsn;
                }
                Frame::Data(_) | Frame::Remark => {}
            }
        }
        match expected {
            Some(_) => Err(diverged("Its log lacks the last commit that was applied.")),
            None => Ok(()),
        }
    }

    /// Gives up the copies that were made from an earlier run of the primary, and that the stream
    /// had not reached. They may hold commits which that run took with it.
    async fn discard_unproven_copies(&mut self, server_start: &str) -> Result<()> {
        let mut unproven: Vec<(u32, Arc<Copied>)> = Vec::new();
        for (oid, table) in &self.follower.state.lock().tables {
            if let Some(copied) = &table.copied
                && copied.at.inserted > self.reached()
                && copied.source.server_start != server_start
            {
                unproven.push((*oid, copied.clone()));
            }
        }
        if unproven.is_empty() {
            return Ok(());
        }
        self.run("BEGIN").await?;
        for (oid, copied) in unproven {
            self.note_fault(
                oid,
                &copied,
                "the primary was restarted before the stream had reached the copy",
            );
        }
        self.commit_own().await
    }
}

/// A status update with no positions.
fn send_ping(client: &mut Client, wants_reply: bool) {
    client.send(b'd', &[b"r", &[0; 32], &[wants_reply.into()]]);
}

//! A session: the transaction state machine that every front end drives, and its statements and
//! portals. It owns the backend's [`Context`], which no front end sees.
//!
//! # From text to rows
//!
//! A [`Prepared`] is a parsed statement, with the plan that it last had. A [`Portal`] is one run of
//! it, with values for its parameters.
//!
//! ```text
//! text --parse--> Prepared --open--> Portal --start--> Outcome --fetch--> rows
//!                           plans and        writes, or runs   pauses when
//!                           takes locks      a utility         the sink asks
//! ```
//!
//! The wire protocol takes these steps one by one. [`Session::run`] takes them all, for a front end
//! that wants a whole result.
//!
//! # Transactions
//!
//! A *block* is a transaction of several statements. It is *implicit* if no BEGIN opened it.
//!
//! | State | Entered by | On an error |
//! |---|---|---|
//! | `Default` | the start, or the end of any transaction | |
//! | `Started` | a lone statement, which commits by itself | roll back, to `Default` |
//! | `InTransactionImplicit` | several statements before a Sync or in a query | the same |
//! | `InTransaction` | BEGIN, which also adopts an implicit block | to `Failed` |
//! | `Failed` | an error in `InTransaction` | stays, until COMMIT, ROLLBACK or ROLLBACK TO |
//!
//! A front end calls [`Session::enter`] before each step, [`Session::end_implicit`] at the end of a
//! query string or at Sync, [`Session::fail`] after any error, and [`Session::rest`] before it
//! waits for its client.
//!
//! | File | Holds |
//! |---|---|
//! | `prepared`, `portal`, `answer` | The steps above |
//! | `reuse` | Plans for statements that clients send again without preparing them |
//! | `transaction`, `utility` | Statements about transactions, and others that are not planned |
//! | `front_end`, `follower` | What front ends and a follower's router ask of a session |
//! | `backend`, `internal` | Opening a data folder, a client's context, and the server's own |

mod answer;
mod backend;
mod follower;
mod front_end;
mod internal;
mod portal;
mod prepared;
mod reuse;
#[cfg(test)]
mod round_trip;
mod transaction;
mod utility;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use answer::{Answer, Argument, Collector};
pub use backend::{open_instance, verify};
use foldhash::HashMap;
pub use front_end::CancelKey;
use futures::FutureExt;
pub use internal::InternalSession;
pub use portal::{Fetched, Outcome, Portal, RowSink};
pub use prepared::{Column, Prepared};

use crate::catalog::Name;
pub use crate::commands::copy::{CopyIn, CopyOut, Copying};
use crate::error::{Error, Result, Severity, SqlState, error};
use crate::executor::{Context, SubTransaction};
use crate::instance::Instance;

/// Where a session stands with its transaction. The module's header has the table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlockState {
    Default,
    Started,
    InTransactionImplicit,
    InTransaction,
    Failed,
}

/// What a transaction has done so far. SET and SHOW are no work.
#[derive(Default)]
enum Work {
    #[default]
    None,
    Reads,
    Writes,
    /// A statement that was recorded, to be run by COMMIT as a transaction of its own.
    SingleStatement(Arc<Prepared>),
}

struct Savepoint {
    name: Name,
    subtransaction: SubTransaction,
    /// Portals from this number on were opened after it.
    first_portal: u64,
}

pub struct Session {
    cx: Context,
    state: BlockState,
    work: Work,
    savepoints: Vec<Savepoint>,
    statements: HashMap<String, Arc<Prepared>>,
    portals: HashMap<String, Portal>,
    portal_count: u64,
    reusable: reuse::Reusable,
    /// Counts the transactions that have ended.
    generation: u64,
}

impl Session {
    /// Opens a session for a user who has proved who it is. `settings` are those that the client
    /// gave at start-up.
    pub fn connect(
        instance: Arc<Instance>,
        user: &str,
        database: &str,
        settings: &[(String, String)],
        client: Option<SocketAddr>,
    ) -> Result<Self> {
        backend::connect(instance, user, database, settings, client).map(Self::new)
    }

    fn new(cx: Context) -> Self {
        Self {
            cx,
            state: BlockState::Default,
            work: Work::None,
            savepoints: Vec::new(),
            statements: HashMap::default(),
            portals: HashMap::default(),
            portal_count: 0,
            reusable: Default::default(),
            generation: 0,
        }
    }

    pub fn state(&self) -> BlockState {
        self.state
    }

    /// Begins a step of work on `text`. If no transaction is open, one is begun in the state
    /// `otherwise`.
    pub fn enter(&mut self, text: &Arc<str>, otherwise: BlockState) {
        self.cx.begin_statement(text);
        if self.state == BlockState::Default {
            self.cx.begin();
            self.state = otherwise;
        }

        let now = self.cx.statement.started_at;
        let activity = &mut *self.cx.backend.activity.lock();
        activity.state = "active";
        activity.query = text.clone();
        activity.state_change = now;
        activity.query_start = Some(now);
        activity.transaction_start = Some(self.cx.transaction.started_at);
    }

    /// Commits a transaction that no BEGIN opened.
    pub async fn end_implicit(&mut self) -> Result<()> {
        if matches!(self.state, BlockState::Started | BlockState::InTransactionImplicit) {
            self.commit().await
        } else {
            Ok(())
        }
    }

    /// Notes an error and fails the transaction. As in PostgreSQL, that gives up at once all that
    /// no ROLLBACK TO could bring back.
    pub fn fail(&mut self, error: &Error) {
        self.cx.note_end(Some(error));
        if error.code == SqlState::INTERNAL_ERROR {
            self.cx.unwind();
        }
        match self.state {
            BlockState::Default | BlockState::Failed => {}
            BlockState::Started | BlockState::InTransactionImplicit => self.rollback(),
            BlockState::InTransaction => {
                match self.savepoints.len() {
                    0 => self.rollback(),
                    count => self.rollback_to(count - 1),
                }
                self.state = BlockState::Failed;
            }
        }
    }

    /// Rolls back the open transaction, if there is one.
    pub fn abort(&mut self) {
        if self.state != BlockState::Default {
            self.rollback();
        }
    }

    /// Marks the session as idle. To be called when the client is told that it is ready.
    pub fn rest(&mut self) {
        self.cx.backend.interrupt.rearm(None);
        self.cx.release_boundary(self.state == BlockState::InTransaction);
        self.cx.backend.counts.transaction_bytes.store(self.cx.txn.memory_bytes(), Relaxed);

        let activity = &mut *self.cx.backend.activity.lock();
        activity.state = match self.state {
            BlockState::InTransaction => "idle in transaction",
            BlockState::Failed => "idle in transaction (aborted)",
            _ => "idle",
        };
        activity.state_change = crate::types::datetime::clock();
        if self.state != BlockState::InTransaction {
            activity.transaction_start = None;
        }
    }

    /// Ends when the session has waited too long for its client, counted from its first poll.
    pub fn idle_timeout(&self) -> impl Future<Output = Error> + use<> {
        let limit = self.idle_limit();
        async {
            let Some((limit, error)) = limit else { return std::future::pending().await };
            Box::pin(tokio::time::sleep(limit)).await;
            error
        }
    }

    /// How long the session may wait for its client, and the error that then ends it.
    fn idle_limit(&self) -> Option<(Duration, Error)> {
        let (limit, error) = match self.state {
            BlockState::Default => (
                self.cx.settings.idle_session_timeout?,
                error!(IDLE_SESSION_TIMEOUT, "terminating connection due to idle-session timeout"),
            ),
            _ => (
                self.cx.settings.idle_in_transaction_timeout?,
                error!(
                    IDLE_IN_TRANSACTION_SESSION_TIMEOUT,
                    "terminating connection due to idle-in-transaction timeout"
                ),
            ),
        };
        Some((limit, error.severity(Severity::Fatal)))
    }

    /// Rolls back, and drops the session's temporary objects.
    pub async fn close(mut self) {
        self.portals.clear();
        if let Err(error) = backend::disconnect(&mut self.cx).await {
            tracing::warn!("could not drop a session's temporary tables: {error}");
        }
    }
}

/// Turns a panic into an error, so that it fails one statement alone.
pub async fn contained(work: impl Future<Output = Result<()>>) -> Result<()> {
    let outcome = std::panic::AssertUnwindSafe(work).catch_unwind().await;
    outcome.unwrap_or_else(|_| {
        Err(Error::internal("the statement met a fault in Hyrax")
            .hint("The server's log tells where. Please report it."))
    })
}

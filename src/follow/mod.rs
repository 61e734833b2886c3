//! Following a PostgreSQL *primary*: keeping a *copy* of its published tables, and answering reads
//! from that exactly as the primary would. `docs/follow.md` is the manual.
//!
//! The whole feature is in this folder. The layers below call up through two hooks: the backend's
//! [`crate::instance::following::FollowHook`] and the wire protocol's
//! [`crate::pgwire_handler::LoginHook`].
//!
//! # Three kinds of worker
//!
//! - One thread *ingests*. It copies tables, and then applies each transaction of the primary's
//!   replication stream as one local commit. The *watermark* is the position in the primary's log
//!   before which every commit is applied.
//! - One task *probes*. It asks the primary for its snapshot, its flushed LSN and any change of its
//!   schema, once for all the readers that are waiting.
//! - Clients' sessions *read* the copy, or have their requests relayed by [`routing`].
//!
//! # An exact read
//!
//! ```text
//! primary   commits a at LSN 100, and b at 120
//! reader    asks for a probe
//! probe     the primary's snapshot sees a and b, and its log is flushed up to 130
//! ingest    applies a, b and then c, and the watermark passes 130
//! reader    reads at the local snapshot between b and c: its *boundary*
//! ```
//!
//! Three things must hold for that to give the primary's answer:
//!
//! - Some local snapshot equals the primary's. [`history`] finds it.
//! - The primary's log goes on from what has been applied. [`continuity`] makes sure of that.
//! - The query means the same on both servers. [`traits`] notes what a query relies on, and
//!   [`dialect`] knows where the primary may treat that differently.
//!
//! # Files
//!
//! | Part | Files |
//! |---|---|
//! | ingest | `ingest` (the thread), `copy`, `stream`, `pgoutput`, `apply`, `replay`, `local` |
//! | asking the primary | `primary`, `probe`, and the queries in `sql` |
//! | reading | `hook`, `reading`, `mirrors`, `logins`, `routing` |
//! | shared by all | `state` in memory, `ledger` and `format` on disk |
//! | stopping | `migration` |
//!
//! Lock order: `Follower::state`, then the store's list of snapshots.

mod apply;
mod continuity;
mod copy;
mod dialect;
mod format;
mod history;
mod hook;
mod ingest;
mod ledger;
mod local;
mod logins;
mod migration;
mod mirrors;
mod pgoutput;
mod primary;
mod probe;
mod reading;
mod replay;
mod routing;
mod state;
mod stream;
mod traits;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

pub use ingest::start;
use mirrors::Mirrors;
use parking_lot::Mutex;
use primary::Primary;
use state::FollowerState;
use tokio::sync::{Notify, oneshot, watch};

use crate::client::Address;
use crate::error::Result;
use crate::instance::following::LeftBehind;
use crate::txn::Engine;
use crate::types::Oid;

/// A call of `hyrax_stop_following()`, which ingest answers.
struct StopRequest {
    is_forced: bool,
    reply: oneshot::Sender<Result<Vec<LeftBehind>>>,
}

/// What ingest, the probes and the readers share.
pub struct Follower {
    engine: Arc<Engine>,
    primary: Primary,
    /// Tells the followed database from any other, as [`primary::identity`] gives it.
    identity: String,
    runtime: tokio::runtime::Handle,
    /// The local database that holds the copy.
    database: Oid,
    state: Mutex<FollowerState>,
    /// The position in the primary's log before which every commit is applied.
    watermark: watch::Sender<u64>,
    /// Whether the run of the primary that ingest has last met continues the copy.
    verdict: watch::Sender<Option<continuity::Verdict>>,
    /// The furthest position that a reader waits for the watermark to reach.
    wanted: AtomicU64,
    probes: probe::Requests,
    stop_request: Mutex<Option<StopRequest>>,
    /// Rouses ingest.
    attention: Notify,
    /// Whether that is for more than a waiting reader.
    has_news: AtomicBool,
    is_stopped: AtomicBool,
    /// Counts the requests that went to the primary.
    routed: AtomicU64,
}

impl Follower {
    fn address(&self) -> &Address {
        &self.primary.address
    }

    /// False once the server has stopped following.
    fn is_active(&self) -> bool {
        !self.is_stopped.load(Relaxed)
    }

    /// Tells ingest that it may have other work than the stream: a table to copy, or a request to
    /// stop.
    fn announce(&self) {
        self.has_news.store(true, Relaxed);
        self.attention.notify_one();
    }

    fn mirrors(&self) -> Arc<Mirrors> {
        self.state.lock().mirrors.clone()
    }
}

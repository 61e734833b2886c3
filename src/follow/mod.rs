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
    routed: AtomicU64,
}

impl Follower {
    fn address(&self) -> &Address {
        &self.primary.address
    }

    fn is_active(&self) -> bool {
        !self.is_stopped.load(Relaxed)
    }

    fn announce(&self) {
        self.has_news.store(true, Relaxed);
        self.attention.notify_one();
    }

    fn mirrors(&self) -> Arc<Mirrors> {
        self.state.lock().mirrors.clone()
    }
}

//! What a session may do in a database that follows a primary. The following itself is done far
//! above, by `follow`.
//!
//! `follow` plugs in through the [`Replica`] trait. Before a statement runs, the session gets a
//! [`Reading`] from it: a snapshot to read at, and the tables that are in step with the primary. A
//! plan may read only those tables, and only if the role may read them on the primary.
//!
//! Equal rows do not yet make equal answers. `traits` notes what a query relies on, and `dialect`
//! knows where the primary may treat that differently. [`Mirrors::may_differ`] compares the two,
//! and routing sends such a query to the primary.

mod dialect;
mod traits;

use std::sync::Arc;
use std::time::Duration;

pub use dialect::{Dialect, Overload, Parameter};
use foldhash::{HashMap, HashSet};
use futures::future::BoxFuture;
pub use traits::Traits;

use crate::error::Result;
use crate::mvcc::Snapshot;
use crate::settings::Settings;
use crate::storage::Lsn;
use crate::txn::Interrupt;
use crate::types::Oid;

/// A table whose copy is in step with the primary.
pub struct Mirrored {
    /// Its OID there, and the numbers that its columns have there.
    pub origin: (Oid, Vec<usize>),
    /// The roles that may read all of it there.
    pub readers: HashSet<String>,
    /// The first local snapshot in which it is whole.
    pub since: Lsn,
}

#[derive(Default)]
pub struct Mirrors {
    pub tables: HashMap<Oid, Mirrored>,
    /// Whether a column has a collation that does not sort by code point.
    pub has_collations: bool,
    pub dialect: Arc<Dialect>,
}

impl Mirrors {
    /// Whether a query might mean something else to the primary.
    pub fn may_differ(&self, traits: &Traits) -> bool {
        self.has_collations && traits.orders_text || self.dialect.may_change(traits)
    }
}

pub struct Reading {
    pub snapshot: Arc<Snapshot>,
    pub mirrors: Arc<Mirrors>,
}

pub struct TableStatus {
    pub name: String,
    pub state: &'static str,
    pub problem: Option<String>,
    pub rows_copied: u64,
    pub changes: u64,
    pub changes_per_second: f64,
    /// Positions in the primary's log: of its last change, and up to which it lacks none.
    pub applied_lsn: u64,
    pub safe_lsn: Option<u64>,
}

#[derive(Default)]
pub struct Status {
    pub tables: Vec<TableStatus>,
    pub is_connected: bool,
    pub problem: Option<String>,
    pub lag_bytes: u64,
    pub lag_seconds: f64,
    pub read_waits: u64,
    pub read_wait_seconds: f64,
    pub routed: u64,
}

/// Something of the primary that the database lacks once it has stopped following.
pub struct LeftBehind {
    pub kind: String,
    pub name: String,
    pub reason: String,
}

pub trait Replica: Send + Sync {
    /// `None` once it has stopped following.
    fn database(&self) -> Option<Oid>;
    /// An exact one waits for at most `limit`. With `kept`, only the mirrors are renewed.
    fn reading(
        &self,
        is_exact: bool,
        kept: Option<Arc<Snapshot>>,
        limit: Duration,
    ) -> BoxFuture<'_, Result<Reading>>;
    fn mirrors(&self) -> Arc<Mirrors>;
    fn status(&self) -> Status;
    fn stop(&self, is_forced: bool, interrupt: &Interrupt) -> Result<Vec<LeftBehind>>;
    /// What stopping would return. `settings` are the server's.
    fn left_behind(
        self: Arc<Self>,
        settings: Settings,
        interrupt: &Interrupt,
    ) -> Result<Vec<LeftBehind>>;
}

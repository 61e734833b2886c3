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

use super::{Compiled, Context};
use crate::error::{Error, Result, bail, error};
use crate::mvcc::Snapshot;
use crate::settings::Settings;
use crate::storage::Lsn;
use crate::txn::{Interrupt, Isolation};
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

impl Context {
    pub fn replica(&self) -> Option<&Arc<dyn Replica>> {
        self.instance
            .replica
            .get()
            .filter(|replica| !self.is_ingest && replica.database() == Some(self.database()))
    }

    pub fn take_reading(&mut self, Reading { snapshot, mirrors }: Reading) {
        (self.txn.boundary, self.mirrors) = (Some(snapshot), Some(mirrors));
    }

    /// Makes sure that the statement at hand has a boundary to read at.
    pub async fn await_reading(&mut self) -> Result<()> {
        let Some(replica) = self.replica().filter(|_| self.mirrors.is_none()).cloned() else {
            return Ok(());
        };
        if self.txn.characteristics.isolation == Isolation::Serializable {
            return Err(Error::unsupported("SERIALIZABLE in a database that follows a primary")
                .hint("Use REPEATABLE READ, or turn follow_routing on."));
        }
        let (is_exact, interrupt) =
            (self.settings.text("follow_freshness") == "exact", self.backend.interrupt.clone());
        let interrupted = async {
            loop {
                interrupt.park_task(None).await?;
            }
        };
        let reading = tokio::select! {
            reading = replica.reading(is_exact, self.txn.boundary.clone(), self.follow_limit()) => reading,
            error = interrupted => error,
        };
        reading.map(|reading| self.take_reading(reading))
    }

    pub fn follow_limit(&self) -> Duration {
        Duration::from_millis(self.settings.number("follow_max_wait") as u64)
    }

    /// Only REPEATABLE READ keeps its boundary from one request to the next.
    pub fn end_reading(&mut self, keeps_boundary: bool) {
        self.mirrors = None;
        self.txn.boundary.take_if(|_| {
            !keeps_boundary || self.txn.characteristics.isolation < Isolation::RepeatableRead
        });
    }

    pub fn stored_tables<'a>(&'a self, plan: &'a Compiled) -> impl Iterator<Item = Oid> + 'a {
        plan.locks.iter().map(|(oid, _)| *oid).filter(|&oid| {
            self.catalog.find_relation(oid).is_some_and(|relation| relation.is_stored())
        })
    }

    /// The primary's privileges stand in for the local ones.
    pub fn check_mirrored(&self, plan: &Compiled) -> Result<()> {
        let user = self.primary_role.clone().unwrap_or_else(|| self.catalog.role_name(self.user()));
        for (oid, _) in &plan.locks {
            let table = self.catalog.relation(*oid)?;
            if !table.is_stored() {
                self.require(*oid, crate::catalog::Privileges::SELECT)?;
                continue;
            }
            let (mirrors, boundary) = self.mirrors.as_ref().zip(self.txn.boundary.as_ref()).unzip();
            let Some(mirror) = mirrors
                .and_then(|mirrors| mirrors.tables.get(oid))
                .filter(|mirror| boundary.is_some_and(|at| at.lsn >= mirror.since))
            else {
                return Err(error!(
                    OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "table \"{}\" is not in step with the primary", table.name
                )
                .hint("The view hyrax_follow tells why."));
            };
            if !mirror.readers.contains(user.as_str()) {
                bail!(INSUFFICIENT_PRIVILEGE, "permission denied for table {}", table.name);
            }
        }
        Ok(())
    }

    pub(super) fn stop_following(&mut self, is_forced: bool) -> Result<()> {
        self.require_superuser("stop following")?;
        let Some(replica) =
            self.instance.replica.get().filter(|replica| replica.database().is_some()).cloned()
        else {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "this server follows no primary")
        };
        for LeftBehind { kind, name, reason } in replica.stop(is_forced, &self.backend.interrupt)? {
            self.warn(
                crate::error::SqlState::WARNING,
                format!("{kind} {name} is left behind: {reason}"),
            );
        }
        Ok(())
    }
}

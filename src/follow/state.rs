//! What readers and ingest share: how far each table is, and what the primary last said of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::dialect::Dialect;
use super::history::History;
use super::ledger::{Copied, Ledger};
use super::logins::Login;
use super::mirrors::{Mirrored, Mirrors};
use super::primary::{Definition, Publication, Published};
use crate::instance::following::{Status, TableStatus};
use crate::storage::Lsn;
use crate::types::Oid;

/// A position that the primary's log had reached, and when that was seen.
pub struct Sighting {
    pub lsn: u64,
    pub at: Instant,
}

/// The work that the copy is behind with, as OIDs on the primary.
pub struct Backlog {
    pub to_drop: Vec<u32>,
    pub to_copy: Vec<u32>,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.to_drop.is_empty() && self.to_copy.is_empty()
    }
}

/// An attempt to copy a table that has failed.
pub struct Setback {
    pub problem: String,
    /// Whether the table was only busy.
    pub is_passing: bool,
    pub retry: Instant,
}

/// How far one published table is.
#[derive(Default)]
pub struct Progress {
    pub copied: Option<Arc<Copied>>,
    /// Set once the stream has reached the point at which it was copied.
    pub since: Option<Lsn>,
    pub setback: Option<Setback>,
    pub rows_copied: u64,
    pub changes: u64,
    pub applied_lsn: u64,
    changes_at_tick: u64,
    changes_per_second: f64,
}

/// All that changes under the lock of the [`super::Follower`].
pub struct FollowerState {
    pub history: History,
    /// Transactions that the ledger need no longer list.
    pub forgotten: Vec<u32>,
    pub publication: Arc<Publication>,
    pub dialect: Arc<Dialect>,
    /// By their OIDs on the primary.
    pub tables: BTreeMap<u32, Progress>,
    pub mirrors: Arc<Mirrors>,
    /// By the OIDs of the local roles.
    pub logins: BTreeMap<u32, Login>,
    pub is_connected: bool,
    pub problem: Option<String>,
    /// The primary's flushed LSN at the last probe.
    pub flushed: u64,
    /// The oldest such LSN that the watermark may not have reached. Its age is the lag.
    pub pursued: Sighting,
    pub read_waits: u64,
    pub read_wait: Duration,
}

impl FollowerState {
    pub fn new(
        Ledger { publication, dialect, tables, logins, recent, applied, .. }: Ledger,
        last: Lsn,
    ) -> Self {
        let progress = |(oid, copied)| {
            (oid, Progress { copied: Some(Arc::new(copied)), ..Progress::default() })
        };
        let mut state = Self {
            history: History::new(last, recent),
            forgotten: Vec::new(),
            publication: Arc::new(publication),
            dialect: Arc::new(dialect),
            tables: tables.into_iter().map(progress).collect(),
            mirrors: Arc::default(),
            logins,
            is_connected: false,
            problem: None,
            flushed: applied,
            pursued: Sighting { lsn: applied, at: Instant::now() },
            read_waits: 0,
            read_wait: Duration::ZERO,
        };
        state.admit(applied);
        state.renew_mirrors();
        state
    }

    /// The table's copy, if that is of the table as it is now and takes its changes.
    pub fn sound_copy(&self, published: &Published) -> Option<&Arc<Copied>> {
        self.tables
            .get(&published.oid)?
            .copied
            .as_ref()
            .filter(|copied| copied.fault.is_none() && copied.definition == published.definition)
    }

    /// Whether another copy still holds an older form of a type that the table needs.
    pub fn has_outdated_type(&self, definition: &Definition) -> bool {
        let copies = self.tables.values().filter_map(|table| table.copied.as_ref());
        copies.flat_map(|copied| &copied.definition.prerequisites).any(|held| {
            definition.prerequisites.iter().any(|needed| needed.name == held.name && needed != held)
        })
    }

    /// Works out anew which tables may be read. To be called when the publication or a table has
    /// changed.
    pub fn renew_mirrors(&mut self) {
        let has_collations = self.publication.values().any(|published| published.has_collations);
        let tables =
            self.publication.values().filter_map(|published| self.mirror(published)).collect();
        self.mirrors = Arc::new(Mirrors { tables, has_collations, dialect: self.dialect.clone() });
    }

    /// The table's local OID and what readers need to know, if it may be read.
    fn mirror(&self, published: &Published) -> Option<(Oid, Mirrored)> {
        let copied = self.sound_copy(published)?;
        let is_sound = |oid: &u32| {
            self.publication.get(oid).is_some_and(|other| self.sound_copy(other).is_some())
        };
        // A query on a parent also reads its children, and a bare name may mean any namesake.
        if published.is_parent || !published.namesakes.iter().all(is_sound) {
            return None;
        }
        let mirrored = Mirrored {
            primary_oid: Oid(published.oid),
            column_numbers: copied.definition.columns.iter().map(|column| column.number).collect(),
            readers: published.readers.iter().cloned().collect(),
            since: self.tables[&published.oid].since?,
        };
        Some((copied.local, mirrored))
    }

    /// Opens to readers the copies that the stream has reached. True if any is yet to be.
    pub fn admit(&mut self, watermark: u64) -> bool {
        let mut is_changed = false;
        let mut is_awaited = false;
        for table in self.tables.values_mut().filter(|table| table.since.is_none()) {
            let Some(copied) = &table.copied else { continue };
            if watermark >= copied.at.inserted {
                table.since = Some(self.history.last);
                is_changed = true;
            } else {
                is_awaited = true;
            }
        }
        if is_changed {
            self.renew_mirrors();
        }
        is_awaited
    }

    fn setback(&self, oid: u32) -> Option<&Setback> {
        self.tables.get(&oid)?.setback.as_ref()
    }

    /// Why the table cannot be copied, or why the last attempt failed.
    pub fn copy_problem<'a>(&'a self, published: &'a Published) -> Option<&'a String> {
        let setback = self.setback(published.oid).map(|setback| &setback.problem);
        published.definition.obstacle.as_ref().or(setback)
    }

    /// The copies that are out of date, and the tables that can be copied now.
    pub fn backlog(&self) -> Backlog {
        let mut backlog = Backlog { to_drop: Vec::new(), to_copy: Vec::new() };
        for (&oid, table) in &self.tables {
            let published = self.publication.get(&oid);
            if table.copied.is_some()
                && published.is_none_or(|published| self.sound_copy(published).is_none())
            {
                backlog.to_drop.push(oid);
            }
        }
        for (&oid, published) in self.publication.iter() {
            if published.definition.obstacle.is_none()
                && self.sound_copy(published).is_none()
                && self.setback(oid).is_none_or(|setback| setback.retry <= Instant::now())
            {
                backlog.to_copy.push(oid);
            }
        }
        backlog
    }

    /// Whether every table that can be copied has a sound copy, and no other copy is left.
    pub fn is_complete(&self) -> bool {
        let is_delayed = |table: &Published| {
            table.definition.obstacle.is_none()
                && self.setback(table.oid).is_some_and(|setback| setback.is_passing)
        };
        self.backlog().is_empty() && !self.publication.values().any(is_delayed)
    }

    /// Updates the tables' rates of change, `elapsed` after the last call.
    pub fn tick(&mut self, elapsed: Duration) {
        for table in self.tables.values_mut() {
            let new_changes = table.changes - table.changes_at_tick;
            table.changes_per_second = new_changes as f64 / elapsed.as_secs_f64();
            table.changes_at_tick = table.changes;
        }
    }

    fn table_status(&self, published: &Published, watermark: u64, is_astray: bool) -> TableStatus {
        const ENTANGLED: &str =
            "it has children, or shares its name with a relation that is not followed";
        let unknown = Progress::default();
        let table = self.tables.get(&published.oid).unwrap_or(&unknown);
        let copy = self.sound_copy(published);
        let is_safe = !is_astray && copy.is_some() && table.since.is_some();
        let (state, problem) = if is_astray {
            ("routed", None)
        } else if copy.is_some_and(|copy| self.mirrors.tables.contains_key(&copy.local)) {
            ("following", None)
        } else if is_safe {
            ("routed", Some(ENTANGLED.to_owned()))
        } else if let Some(problem) = self.copy_problem(published) {
            ("routed", Some(problem.clone()))
        } else {
            ("copying", table.copied.as_ref().and_then(|copied| copied.fault.clone()))
        };
        TableStatus {
            name: published.definition.name.clone(),
            state,
            problem,
            rows_copied: table.rows_copied,
            changes: table.changes,
            changes_per_second: table.changes_per_second,
            applied_lsn: table.applied_lsn,
            safe_lsn: is_safe.then_some(watermark),
        }
    }

    pub fn status(&self, watermark: u64, is_astray: bool) -> Status {
        let status = |published| self.table_status(published, watermark, is_astray);
        Status {
            tables: self.publication.values().map(status).collect(),
            is_connected: self.is_connected,
            problem: self.problem.clone(),
            lag_bytes: self.flushed.saturating_sub(watermark),
            lag_seconds: if watermark >= self.pursued.lsn && self.is_connected {
                0.0
            } else {
                self.pursued.at.elapsed().as_secs_f64()
            },
            read_waits: self.read_waits,
            read_wait_seconds: self.read_wait.as_secs_f64(),
            routed: 0,
        }
    }
}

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

/// A copy that has failed.
pub struct Setback {
    pub problem: String,
    /// Whether the table was only busy.
    pub is_passing: bool,
    pub retry: Instant,
}

#[derive(Default)]
pub struct Progress {
    pub copied: Option<Arc<Copied>>,
    /// Set once the stream has reached the point at which it was copied.
    pub since: Option<Lsn>,
    pub setback: Option<Setback>,
    pub rows_copied: u64,
    pub changes: u64,
    pub applied_lsn: u64,
    /// The count of changes at the last tick, and the rate up to it.
    rate: (u64, f64),
}

pub struct FollowerState {
    pub history: History,
    /// Transactions that the ledger need no longer list.
    pub forgotten: Vec<u32>,
    pub publication: Arc<Publication>,
    pub dialect: Arc<Dialect>,
    pub tables: BTreeMap<u32, Progress>,
    pub mirrors: Arc<Mirrors>,
    pub logins: BTreeMap<u32, Login>,
    pub is_connected: bool,
    pub problem: Option<String>,
    /// The primary's flushed LSN at the last probe.
    pub flushed: u64,
    /// The oldest such LSN that may not have been reached, and when it was seen.
    pub pursued: (u64, Instant),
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
            pursued: (applied, Instant::now()),
            read_waits: 0,
            read_wait: Duration::ZERO,
        };
        state.admit(applied);
        state.renew_mirrors();
        state
    }

    /// Its copy, if that is of the table as it is now and takes its changes.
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

    /// To be called when the publication or a table has changed.
    pub fn renew_mirrors(&mut self) {
        let is_sound = |oid: &u32| {
            self.publication.get(oid).is_some_and(|published| self.sound_copy(published).is_some())
        };
        let mirror = |published: &Published| {
            let copied = self
                .sound_copy(published)
                .filter(|_| !published.is_parent && published.namesakes.iter().all(is_sound))?;
            let columns = &copied.definition.columns;
            Some((
                copied.local,
                Mirrored {
                    primary_oid: Oid(published.oid),
                    column_numbers: columns.iter().map(|column| column.number).collect(),
                    readers: published.readers.iter().cloned().collect(),
                    since: self.tables[&published.oid].since?,
                },
            ))
        };
        let has_collations = self.publication.values().any(|published| published.has_collations);
        let tables = self.publication.values().filter_map(mirror).collect();
        self.mirrors = Arc::new(Mirrors { tables, has_collations, dialect: self.dialect.clone() });
    }

    /// Opens the copies that the stream has reached. True if any is yet to be.
    pub fn admit(&mut self, watermark: u64) -> bool {
        let (mut is_changed, mut is_awaited) = (false, false);
        for table in self.tables.values_mut().filter(|table| table.since.is_none()) {
            let Some(copied) = &table.copied else { continue };
            table.since = (watermark >= copied.at.inserted).then_some(self.history.last);
            (is_changed, is_awaited) =
                (is_changed || table.since.is_some(), is_awaited || table.since.is_none());
        }
        if is_changed {
            self.renew_mirrors();
        }
        is_awaited
    }

    /// The copies to be dropped, and the tables to be copied.
    pub fn arrears(&self) -> (Vec<u32>, Vec<u32>) {
        let is_outdated = |(oid, table): &(&u32, &Progress)| {
            table.copied.is_some()
                && self
                    .publication
                    .get(oid)
                    .is_none_or(|published| self.sound_copy(published).is_none())
        };
        let is_due = |oid| {
            self.tables
                .get(oid)
                .and_then(|table| table.setback.as_ref())
                .is_none_or(|setback| setback.retry <= Instant::now())
        };
        let missing = self.publication.iter().filter(|(oid, published)| {
            published.definition.obstacle.is_none()
                && self.sound_copy(published).is_none()
                && is_due(*oid)
        });
        (
            self.tables.iter().filter(is_outdated).map(|(oid, _)| *oid).collect(),
            missing.map(|(oid, _)| *oid).collect(),
        )
    }

    /// Whether every table that can be copied has a sound copy, and no other copy is left.
    pub fn is_complete(&self) -> bool {
        let is_delayed = |oid: &u32| {
            self.tables
                .get(oid)
                .and_then(|table| table.setback.as_ref())
                .is_some_and(|setback| setback.is_passing)
        };
        let mut copyable =
            self.publication.iter().filter(|(_, table)| table.definition.obstacle.is_none());
        self.arrears() == Default::default() && !copyable.any(|(oid, _)| is_delayed(oid))
    }

    pub fn tick(&mut self, elapsed: Duration) {
        self.tables.values_mut().for_each(|table| {
            table.rate =
                (table.changes, (table.changes - table.rate.0) as f64 / elapsed.as_secs_f64())
        });
    }

    pub fn status(&self, watermark: u64, is_astray: bool) -> Status {
        let unknown = Progress::default();
        let status = |published: &Published| {
            let (table, copy) =
                (self.tables.get(&published.oid).unwrap_or(&unknown), self.sound_copy(published));
            let is_safe = !is_astray && copy.is_some() && table.since.is_some();
            let (state, problem) = match published
                .definition
                .obstacle
                .as_ref()
                .or(table.setback.as_ref().map(|setback| &setback.problem))
            {
                _ if is_astray => ("routed", None),
                _ if copy.is_some_and(|copy| self.mirrors.tables.contains_key(&copy.local)) => {
                    ("following", None)
                }
                _ if is_safe => (
                    "routed",
                    Some(
                        "it has children, or shares its name with a relation that is not followed"
                            .to_owned(),
                    ),
                ),
                Some(problem) => ("routed", Some(problem.clone())),
                None => ("copying", table.copied.as_ref().and_then(|copied| copied.fault.clone())),
            };
            let &Progress { rows_copied, changes, applied_lsn, rate, .. } = table;
            TableStatus {
                name: published.definition.name.clone(),
                state,
                problem,
                rows_copied,
                changes,
                changes_per_second: rate.1,
                applied_lsn,
                safe_lsn: is_safe.then_some(watermark),
            }
        };
        Status {
            tables: self.publication.values().map(status).collect(),
            is_connected: self.is_connected,
            problem: self.problem.clone(),
            lag_bytes: self.flushed.saturating_sub(watermark),
            lag_seconds: if watermark >= self.pursued.0 && self.is_connected {
                0.0
            } else {
                self.pursued.1.elapsed().as_secs_f64()
            },
            read_waits: self.read_waits,
            read_wait_seconds: self.read_wait.as_secs_f64(),
            routed: 0,
        }
    }
}

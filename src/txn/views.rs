//! Which snapshot a statement gets: by its isolation level, deferred, or imported from another
//! transaction.

use std::sync::Arc;

use super::lock::Wait;
use super::{Characteristics, Isolation, LockMode, LockTag, Lockable, Transaction};
use crate::error::{Result, bail};
use crate::mvcc::{Snapshot, Version};
use crate::storage::{Lsn, TreeId};

/// What a statement sees.
#[derive(Debug, Clone)]
pub struct View {
    pub(super) snapshot: Arc<Snapshot>,
    /// The last of the transaction's own commands that is visible.
    pub(super) command: u64,
    /// Whether reads count towards serializability. Those of the catalog and of uniqueness checks
    /// do not.
    pub(super) is_tracked: bool,
}

impl View {
    /// A view of a snapshot and of all the transaction's own writes, whose reads are not tracked.
    pub(super) fn untracked(snapshot: Arc<Snapshot>) -> Self {
        Self { snapshot, command: u64::MAX, is_tracked: false }
    }

    pub fn lsn(&self) -> Lsn {
        self.snapshot.lsn
    }

    pub fn sees(&self, version: Version) -> bool {
        match version {
            Version::Committed(lsn) => lsn <= self.snapshot.lsn,
            Version::Own(command) => command <= self.command,
        }
    }

    pub fn without_own_writes(self) -> Self {
        Self { command: 0, ..self }
    }
}

/// A point in time as one transaction knows it: a commit, and one of its own commands.
///
/// An index holds the rows as they were when it was built, and no earlier versions. So it has a
/// horizon, which a view must have reached to use it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Horizon {
    pub lsn: Lsn,
    pub command: u64,
}

impl Horizon {
    pub fn has_reached(self, other: Self) -> bool {
        self.lsn >= other.lsn && self.command >= other.command
    }

    /// The earliest horizon that has reached both.
    pub fn max(self, other: Self) -> Self {
        Self { lsn: self.lsn.max(other.lsn), command: self.command.max(other.command) }
    }
}

/// A snapshot that other transactions may import, with what they must know of its owner.
pub(super) struct Exported {
    snapshot: Arc<Snapshot>,
    database: u32,
    characteristics: Characteristics,
    member: Option<u64>,
}

impl Exported {
    fn check_importer(&self, database: u32, importer: Characteristics) -> Result<()> {
        if self.database != database {
            bail!(FEATURE_NOT_SUPPORTED, "cannot import a snapshot from a different database");
        }
        if importer.isolation != Isolation::Serializable {
            return Ok(());
        }
        if self.characteristics.isolation != Isolation::Serializable {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "a serializable transaction cannot import a snapshot \
                 from a non-serializable transaction"
            );
        }
        if self.characteristics.is_read_only && !importer.is_read_only {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "a non-read-only serializable transaction cannot import a snapshot \
                 from a read-only transaction"
            );
        }
        Ok(())
    }
}

/// The lock that a serializable transaction holds on itself, so that others can wait for its end.
pub(super) fn member_lock(member: u64) -> (LockTag, LockMode) {
    (LockTag { database: 0, object: Lockable::Transaction(member) }, LockMode::Exclusive)
}

impl Transaction {
    /// Starts a command, and returns what it sees.
    pub fn next_view(&mut self) -> Result<View> {
        self.fix_snapshot()?;
        self.command += 1;
        let snapshot = match self.boundary.as_ref().or(self.snapshot.as_ref()) {
            Some(fixed) => fixed.clone(),
            None => self.engine.store.snapshot(),
        };
        Ok(View { snapshot, command: self.command - 1, is_tracked: true })
    }

    /// Starts a command that sees all that is committed by now, whatever the level. Foreign keys
    /// need that.
    pub fn next_latest_view(&mut self) -> Result<View> {
        let view = self.next_view()?;
        Ok(View { snapshot: self.engine.store.snapshot(), ..view })
    }

    /// Returns a view of all that is committed by now, and of all the transaction's own writes.
    pub fn latest(&self) -> View {
        View::untracked(self.engine.store.snapshot())
    }

    /// The LSN of the transaction's snapshot, if its level gives it one and it has been taken.
    pub fn fixed_lsn(&self) -> Option<Lsn> {
        self.snapshot.as_ref().map(|snapshot| snapshot.lsn)
    }

    /// Returns what the next statement is sure to see. `borrowed` is its caller's view, if it may
    /// run with that.
    pub fn horizon(&self, borrowed: Option<&View>) -> Horizon {
        let lsn = self.fixed_lsn().unwrap_or(Lsn::MAX);
        match borrowed {
            Some(view) => Horizon { lsn: lsn.min(view.lsn()), command: view.command },
            None => Horizon { lsn, command: self.command },
        }
    }

    /// Keeps every view from using an index until [`Self::finish_index`].
    pub fn begin_index(&mut self, index: TreeId) {
        self.built_indexes.insert(index, u64::MAX);
    }

    /// Lets the views of later commands use an index.
    pub fn finish_index(&mut self, index: TreeId) {
        self.built_indexes.insert(index, self.command);
    }

    /// The command that built an index, or zero if another transaction did.
    pub fn building_command(&self, index: TreeId) -> u64 {
        self.built_indexes.get(&index).copied().unwrap_or(0)
    }

    /// Takes the transaction's snapshot, if its level gives it one and this is its first query.
    pub fn fix_snapshot(&mut self) -> Result<()> {
        if self.has_read {
            return Ok(());
        }
        self.has_read = true;
        let Characteristics { isolation, is_read_only, is_deferrable } = self.characteristics;
        match isolation {
            Isolation::ReadUncommitted | Isolation::ReadCommitted => {}
            Isolation::RepeatableRead => self.snapshot = Some(self.engine.store.snapshot()),
            Isolation::Serializable if is_read_only && is_deferrable => {
                self.snapshot = Some(self.await_safe_snapshot()?);
            }
            Isolation::Serializable => self.join_serializable(None)?,
        }
        Ok(())
    }

    /// Starts the tracking of its reads and writes. `imported` is a snapshot, with the member that
    /// it came from.
    fn join_serializable(&mut self, imported: Option<(Arc<Snapshot>, u64)>) -> Result<()> {
        let mut serializable = self.engine.serializable.lock();
        let (snapshot, source) = match imported {
            Some((snapshot, source)) => (snapshot, Some(source)),
            None => (self.engine.store.snapshot(), None),
        };
        let member = serializable.begin(snapshot.lsn, self.characteristics.is_read_only);
        if let Some(source) = source {
            serializable.backdate(member, source);
        }
        self.snapshot = Some(snapshot);
        self.member = Some(member);

        // This comes before a watcher can learn of the member. The lock is not put in `locks`,
        // where a rollback to a savepoint could free it.
        let (tag, mode) = member_lock(member);
        self.engine.locks.acquire(tag, self.claim(mode, false), Wait::Never)?;
        Ok(())
    }

    /// Finds a snapshot whose reads can be part of no anomaly, and so need no tracking. That is
    /// known only when all serializable writers that were running beside it have ended.
    fn await_safe_snapshot(&mut self) -> Result<Arc<Snapshot>> {
        loop {
            let mut serializable = self.engine.serializable.lock();
            let snapshot = self.engine.store.snapshot();
            let (watch, writers) = serializable.watch();
            drop(serializable);

            let waited = writers.into_iter().try_for_each(|writer| {
                let (tag, _) = member_lock(writer);
                self.wait_for(tag, LockMode::Share).map(drop)
            });
            // The watch has to end after an error too.
            let is_safe = self.engine.serializable.lock().unwatch(watch);
            waited?;
            if is_safe {
                return Ok(snapshot);
            }
        }
    }

    /// Returns a name by which others can take the view's snapshot until this transaction ends.
    pub fn export_snapshot(&mut self, view: &View, database: u32) -> String {
        let name = format!("{:08X}-{:08X}-{}", self.locker.pid, self.id.0, self.exports.len() + 1);
        let exported = Exported {
            snapshot: view.snapshot.clone(),
            database,
            characteristics: self.characteristics,
            member: self.member,
        };
        self.engine.exported.lock().insert(name.clone(), exported);
        self.exports.push(name.clone());
        name
    }

    /// Makes an exported snapshot this transaction's own, as SET TRANSACTION SNAPSHOT does.
    pub fn import_snapshot(&mut self, name: &str, database: u32) -> Result<()> {
        if self.has_read {
            bail!(
                ACTIVE_SQL_TRANSACTION,
                "SET TRANSACTION SNAPSHOT must be called before any query"
            );
        }
        if self.characteristics.isolation <= Isolation::ReadCommitted {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "a snapshot-importing transaction must have isolation level \
                 SERIALIZABLE or REPEATABLE READ"
            );
        }

        // Held throughout, so that the source cannot end and let go of the members that overlap its
        // snapshot.
        let engine = self.engine.clone();
        let exports = engine.exported.lock();
        let Some(source) = exports.get(name) else {
            bail!(INVALID_PARAMETER_VALUE, "invalid snapshot identifier: \"{name}\"")
        };
        source.check_importer(database, self.characteristics)?;
        if self.characteristics.isolation == Isolation::Serializable
            && let Some(member) = source.member
        {
            self.join_serializable(Some((source.snapshot.clone(), member)))?;
        }
        self.snapshot = Some(source.snapshot.clone());
        self.has_read = true;
        Ok(())
    }
}

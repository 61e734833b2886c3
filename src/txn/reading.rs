//! Taking snapshots, and reading through them with the transaction's own writes on top.

use std::sync::Arc;

use super::{Isolation, LockMode, LockTag, Lockable, Transaction};
use crate::error::{Result, bail, error};
use crate::mvcc::{Cursor, OwnWrites, ReadPosition, Snapshot, Version};
use crate::storage::{KeyRange, Lsn, TreeId};

/// What a statement sees.
#[derive(Debug, Clone)]
pub struct View {
    snapshot: Arc<Snapshot>,
    /// The last of the transaction's own commands that is visible.
    command: u64,
    /// Whether reads count towards serializability. Those of the catalog and of uniqueness checks
    /// do not.
    is_tracked: bool,
}

impl View {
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

    /// The earliest that has reached both.
    pub fn max(self, other: Self) -> Self {
        Self { lsn: self.lsn.max(other.lsn), command: self.command.max(other.command) }
    }
}

pub(super) struct Exported {
    snapshot: Arc<Snapshot>,
    database: u32,
    characteristics: super::Characteristics,
    member: Option<u64>,
}

pub(super) fn member_tag(member: u64) -> LockTag {
    LockTag { database: 0, object: Lockable::Transaction(member) }
}

impl Transaction {
    /// Starts a command, and returns what it sees.
    pub fn next_view(&mut self) -> Result<View> {
        self.fix_snapshot()?;
        self.command += 1;
        let snapshot = self
            .boundary
            .as_ref()
            .or(self.snapshot.as_ref())
            .cloned()
            .unwrap_or_else(|| self.engine.store.snapshot());
        Ok(View { snapshot, command: self.command - 1, is_tracked: true })
    }

    /// Starts a command that sees all that is committed by now, whatever the level. Foreign keys
    /// need that.
    pub fn next_latest_view(&mut self) -> Result<View> {
        self.next_view().map(|view| View { snapshot: self.engine.store.snapshot(), ..view })
    }

    /// All that is committed by now, and all of the transaction's own writes.
    pub fn latest(&self) -> View {
        View { snapshot: self.engine.store.snapshot(), command: u64::MAX, is_tracked: false }
    }

    /// As [`Self::latest`], for a row whose lock is held. After a lock violation, that may not
    /// be published yet.
    pub fn get_locked<T>(
        &self,
        tree: TreeId,
        key: &[u8],
        read: impl FnOnce(&[u8], Version) -> T,
    ) -> Result<Option<T>> {
        // No other version can come while the lock is held, so no snapshot has to keep this one.
        let newest = View {
            snapshot: Arc::new(Snapshot { lsn: Lsn(u64::MAX) }),
            command: u64::MAX,
            is_tracked: false,
        };
        self.get(&if self.may_violate_locks { newest } else { self.latest() }, tree, key, read)
    }

    /// The transaction's snapshot, if its level gives it one and it has been taken.
    pub fn fixed_lsn(&self) -> Option<Lsn> {
        self.snapshot.as_ref().map(|snapshot| snapshot.lsn)
    }

    /// What the next statement is sure to see. `borrowed` is its caller's view, if it may run with
    /// that.
    pub fn horizon(&self, borrowed: Option<&View>) -> Horizon {
        let lsn = self.fixed_lsn().unwrap_or(Lsn(u64::MAX));
        match borrowed {
            Some(view) => Horizon { lsn: lsn.min(view.lsn()), command: view.command },
            None => Horizon { lsn, command: self.command },
        }
    }

    /// No view can use the index until [`Self::finish_index`].
    pub fn begin_index(&mut self, index: TreeId) {
        self.built_indexes.insert(index, u64::MAX);
    }

    pub fn finish_index(&mut self, index: TreeId) {
        self.built_indexes.insert(index, self.command);
    }

    /// The command that built an index, or zero if another transaction did.
    pub fn building_command(&self, index: TreeId) -> u64 {
        self.built_indexes.get(&index).copied().unwrap_or(0)
    }

    /// Takes the transaction's snapshot, if its level gives it one and this is its first query.
    pub fn fix_snapshot(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.has_read, true) {
            return Ok(());
        }
        let wanted = self.characteristics;
        match wanted.isolation {
            Isolation::ReadUncommitted | Isolation::ReadCommitted => {}
            Isolation::RepeatableRead => self.snapshot = Some(self.engine.store.snapshot()),
            Isolation::Serializable if wanted.is_read_only && wanted.is_deferrable => {
                self.snapshot = Some(self.await_safe_snapshot()?)
            }
            Isolation::Serializable => self.join_serializable(None)?,
        }
        Ok(())
    }

    /// `imported` is a snapshot and the member that it came from.
    fn join_serializable(&mut self, imported: Option<(Arc<Snapshot>, u64)>) -> Result<()> {
        let engine = self.engine.clone();
        let mut serializable = engine.serializable.lock();
        let (snapshot, source) = imported.map_or_else(
            || (engine.store.snapshot(), None),
            |(snapshot, source)| (snapshot, Some(source)),
        );
        let member = serializable.begin(snapshot.lsn, self.characteristics.is_read_only);
        if let Some(source) = source {
            serializable.backdate(member, source);
        }
        (self.snapshot, self.member) = (Some(snapshot), Some(member));
        // Before a watcher can learn of the member. Not in `locks`, where a savepoint could free
        // it.
        engine
            .locks
            .acquire(
                member_tag(member),
                self.claim(LockMode::Exclusive, false),
                super::lock::Wait::Never,
            )
            .map(drop)
    }

    fn await_safe_snapshot(&mut self) -> Result<Arc<Snapshot>> {
        loop {
            let mut serializable = self.engine.serializable.lock();
            let (snapshot, (watch, writers)) = (self.engine.store.snapshot(), serializable.watch());
            drop(serializable);
            let waited = writers.into_iter().try_for_each(|writer| {
                self.wait_for(member_tag(writer), LockMode::Share).map(drop)
            });
            let is_safe = self.engine.serializable.lock().unwatch(watch);
            if waited.map(|()| is_safe)? {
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

    pub fn import_snapshot(&mut self, name: &str, database: u32) -> Result<()> {
        let wanted = self.characteristics;
        if self.has_read {
            bail!(
                ACTIVE_SQL_TRANSACTION,
                "SET TRANSACTION SNAPSHOT must be called before any query"
            );
        }
        if matches!(wanted.isolation, Isolation::ReadUncommitted | Isolation::ReadCommitted) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "a snapshot-importing transaction must have isolation level SERIALIZABLE or \
                 REPEATABLE READ"
            );
        }
        // Held throughout, so that the source cannot end and let go of the members that overlap its
        // snapshot.
        let engine = self.engine.clone();
        let exports = engine.exported.lock();
        let Some(source) = exports.get(name) else {
            bail!(INVALID_PARAMETER_VALUE, "invalid snapshot identifier: \"{name}\"")
        };
        if source.database != database {
            bail!(FEATURE_NOT_SUPPORTED, "cannot import a snapshot from a different database");
        }
        if wanted.isolation == Isolation::Serializable {
            if source.characteristics.isolation != Isolation::Serializable {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "a serializable transaction cannot import a snapshot from a non-serializable \
                     transaction"
                );
            }
            if source.characteristics.is_read_only && !wanted.is_read_only {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "a non-read-only serializable transaction cannot import a snapshot from a \
                     read-only transaction"
                );
            }
            if let Some(member) = source.member {
                self.join_serializable(Some((source.snapshot.clone(), member)))?;
            }
        }
        (self.snapshot, self.has_read) = (Some(source.snapshot.clone()), true);
        Ok(())
    }

    /// Records a write to all keys with this prefix, for the serializability check.
    pub(super) fn note_write(&self, tree: TreeId, prefix: &[u8]) -> Result<()> {
        let Some(member) = self.member else { return Ok(()) };
        let newest =
            self.get(&self.latest().without_own_writes(), tree, prefix, |_, version| version)?;
        let replaced = if let Some(Version::Committed(lsn)) = newest { lsn } else { Lsn(0) };
        self.engine.serializable.lock().write(member, tree, KeyRange::prefix(prefix), replaced)
    }

    /// A serializable transaction cannot read a table whose rows have moved since its snapshot: it
    /// would see a state that never was, and miss its conflicts with those who wrote the old rows.
    pub fn check_not_replaced(&self, table: TreeId) -> Result<()> {
        if self.member.is_some()
            && Some(self.engine.store.tree(table).replaced()) > self.fixed_lsn()
        {
            return Err(error!(
                SERIALIZATION_FAILURE,
                "could not serialize access due to a concurrent rewrite of a table"
            )
            .hint("The transaction might succeed if retried."));
        }
        Ok(())
    }

    fn note_read(&self, view: &View, tree: TreeId, range: impl FnOnce() -> KeyRange) -> Result<()> {
        match self.member.filter(|_| view.is_tracked).map(|member| (member, range())) {
            Some((member, range)) if !range.is_empty() => {
                self.engine.serializable.lock().read(member, tree, &range)
            }
            _ => Ok(()),
        }
    }

    pub fn get<T>(
        &self,
        view: &View,
        tree: TreeId,
        key: &[u8],
        read: impl FnOnce(&[u8], Version) -> T,
    ) -> Result<Option<T>> {
        self.get_near(view, tree, key, &mut ReadPosition::default(), read)
    }

    fn enter<'a>(
        &self,
        view: &View,
        tree: TreeId,
        place: &'a mut ReadPosition,
    ) -> &'a mut ReadPosition {
        if !place.is_in(tree) {
            *place = self.engine.store.read_position(tree, view.snapshot.lsn);
        }
        place
    }

    /// `place` is new, or has been used only with this view.
    pub fn get_near<T>(
        &self,
        view: &View,
        tree: TreeId,
        key: &[u8],
        place: &mut ReadPosition,
        read: impl FnOnce(&[u8], Version) -> T,
    ) -> Result<Option<T>> {
        self.note_read(view, tree, || KeyRange::prefix(key))?;
        match self
            .visible_writes(view, tree)
            .map(|(own, command)| own.get(key, command))
            .transpose()?
            .flatten()
        {
            Some(own) => Ok(own.value.map(|value| read(&value, Version::Own(own.stamp)))),
            None => self.enter(view, tree, place).get(key, view.snapshot.lsn, read),
        }
    }

    pub fn scan(
        &self,
        view: &View,
        tree: TreeId,
        range: KeyRange,
        backward: bool,
    ) -> Result<Cursor> {
        self.scan_near(view, tree, range, backward, &mut ReadPosition::default())
    }

    /// `place` is as for [`Self::get_near`].
    pub fn scan_near(
        &self,
        view: &View,
        tree: TreeId,
        range: KeyRange,
        backward: bool,
        place: &mut ReadPosition,
    ) -> Result<Cursor> {
        self.note_read(view, tree, || range.clone())?;
        let own = self.visible_writes(view, tree);
        Cursor::new(self.enter(view, tree, place), view.snapshot.clone(), own, range, backward)
    }

    /// The transaction's own writes to a tree, and the last command whose writes the view sees
    /// there.
    fn visible_writes(&self, view: &View, tree: TreeId) -> Option<(&OwnWrites, u64)> {
        self.buffer
            .tree(tree)
            .map(|buffer| (&buffer.writes, view.command.max(buffer.frozen_through)))
    }

    /// The transaction's own writes to a tree.
    pub fn own_writes(&self, tree: TreeId) -> Option<&OwnWrites> {
        self.buffer.tree(tree).map(|buffer| &buffer.writes)
    }

    /// The command by which the transaction last wrote or deleted a key.
    pub fn own_stamp(&self, tree: TreeId, key: &[u8]) -> Result<Option<u64>> {
        self.own_writes(tree)
            .map_or(Ok(None), |own| Ok(own.get(key, u64::MAX)?.map(|version| version.stamp)))
    }

    /// About what a tree and the transaction's writes to it take.
    pub fn size_bytes_of(&self, tree: TreeId) -> u64 {
        self.engine.store.tree(tree).size_bytes()
            + self
                .own_writes(tree)
                .map_or(0, |own| own.recent.size_bytes() + own.spilled.size_bytes())
    }

    /// About how many entries the transaction sees in a tree.
    pub fn size_of(&self, tree: TreeId) -> u64 {
        (self.engine.store.tree(tree).size()
            + self.buffer.tree(tree).map_or(0, |buffer| buffer.growth))
        .max(0) as u64
    }
}

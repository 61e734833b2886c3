//! Reading through a view, with the transaction's own writes on top, and reporting what is read and
//! written to the serializability check.

use std::sync::Arc;

use super::{Transaction, View};
use crate::error::{Result, error};
use crate::mvcc::{Cursor, OwnWrites, ReadPosition, Snapshot, Version};
use crate::storage::{KeyRange, Lsn, TreeId};

impl Transaction {
    /// Lends `read` the value that the view sees for a key, if it sees one.
    pub fn get<T>(
        &self,
        view: &View,
        tree: TreeId,
        key: &[u8],
        read: impl FnOnce(&[u8], Version) -> T,
    ) -> Result<Option<T>> {
        self.get_near(view, tree, key, &mut ReadPosition::default(), read)
    }

    /// As [`Self::get`], and quicker near the last read. `position` is new, or has been used only
    /// with this view.
    pub fn get_near<T>(
        &self,
        view: &View,
        tree: TreeId,
        key: &[u8],
        position: &mut ReadPosition,
        read: impl FnOnce(&[u8], Version) -> T,
    ) -> Result<Option<T>> {
        self.note_read(view, tree, || KeyRange::prefix(key))?;
        if let Some((writes, command)) = self.visible_writes(view, tree)
            && let Some(written) = writes.get(key, command)?
        {
            return Ok(written.value.map(|value| read(&value, Version::Own(written.stamp))));
        }
        self.enter(view, tree, position);
        position.get(key, view.lsn(), read)
    }

    /// Reads the newest version of a row whose lock is held. After a lock violation, that may not
    /// be published yet.
    pub fn get_locked<T>(
        &self,
        tree: TreeId,
        key: &[u8],
        read: impl FnOnce(&[u8], Version) -> T,
    ) -> Result<Option<T>> {
        let view = if self.may_violate_locks {
            // No newer version can come while the lock is held, so no real snapshot has to keep it.
            View::untracked(Arc::new(Snapshot { lsn: Lsn::MAX }))
        } else {
            self.latest()
        };
        self.get(&view, tree, key, read)
    }

    /// Opens a scan of what the view sees in a range. It does not borrow the transaction.
    pub fn scan(
        &self,
        view: &View,
        tree: TreeId,
        range: KeyRange,
        backward: bool,
    ) -> Result<Cursor> {
        self.scan_near(view, tree, range, backward, &mut ReadPosition::default())
    }

    /// As [`Self::scan`], with a `position` as for [`Self::get_near`].
    pub fn scan_near(
        &self,
        view: &View,
        tree: TreeId,
        range: KeyRange,
        backward: bool,
        position: &mut ReadPosition,
    ) -> Result<Cursor> {
        self.note_read(view, tree, || range.clone())?;
        let writes = self.visible_writes(view, tree);
        self.enter(view, tree, position);
        Cursor::new(position, view.snapshot.clone(), writes, range, backward)
    }

    fn enter(&self, view: &View, tree: TreeId, position: &mut ReadPosition) {
        if !position.is_in(tree) {
            *position = self.engine.store.read_position(tree, view.lsn());
        }
    }

    /// The transaction's own writes to a tree, and the last command whose writes the view sees
    /// there.
    fn visible_writes(&self, view: &View, tree: TreeId) -> Option<(&OwnWrites, u64)> {
        let buffer = self.buffer.tree(tree)?;
        Some((&buffer.writes, view.command.max(buffer.frozen_through)))
    }

    /// The transaction's own writes to a tree.
    pub fn own_writes(&self, tree: TreeId) -> Option<&OwnWrites> {
        self.buffer.tree(tree).map(|buffer| &buffer.writes)
    }

    /// Returns the command by which the transaction last wrote or deleted a key.
    pub fn own_stamp(&self, tree: TreeId, key: &[u8]) -> Result<Option<u64>> {
        let Some(writes) = self.own_writes(tree) else { return Ok(None) };
        Ok(writes.get(key, u64::MAX)?.map(|version| version.stamp))
    }

    /// About what a tree and the transaction's writes to it take.
    pub fn size_bytes_of(&self, tree: TreeId) -> u64 {
        let written_bytes = self
            .own_writes(tree)
            .map_or(0, |writes| writes.recent.size_bytes() + writes.spilled.size_bytes());
        self.engine.store.tree(tree).size_bytes() + written_bytes
    }

    /// About how many entries the transaction sees in a tree.
    pub fn size_of(&self, tree: TreeId) -> u64 {
        let growth = self.buffer.tree(tree).map_or(0, |buffer| buffer.growth);
        (self.engine.store.tree(tree).size() + growth).max(0) as u64
    }

    /// `range` is made only for a read that is tracked.
    fn note_read(&self, view: &View, tree: TreeId, range: impl FnOnce() -> KeyRange) -> Result<()> {
        if let Some(member) = self.member
            && view.is_tracked
        {
            let range = range();
            if !range.is_empty() {
                self.engine.serializable.lock().read(member, tree, &range)?;
            }
        }
        Ok(())
    }

    /// Records a write to all keys with this prefix, for the serializability check.
    pub(super) fn note_write(&self, tree: TreeId, prefix: &[u8]) -> Result<()> {
        let Some(member) = self.member else { return Ok(()) };
        let committed = self.latest().without_own_writes();
        let replaced = match self.get(&committed, tree, prefix, |_, version| version)? {
            Some(Version::Committed(lsn)) => lsn,
            _ => Lsn(0),
        };
        self.engine.serializable.lock().write(member, tree, KeyRange::prefix(prefix), replaced)
    }

    /// Fails a serializable transaction if a table's rows have moved since its snapshot. It would
    /// see a state that never was, and miss its conflicts with those who wrote the old rows.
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
}

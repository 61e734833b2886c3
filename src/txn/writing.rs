//! What a transaction can change: single keys, whole trees and whole databases.

use super::{Engine, Transaction};
use crate::error::{Result, error};
use crate::storage::{Lsn, TreeId};
use crate::wal::{Change, Durability, Record};

impl Engine {
    /// Commits one write outside all transactions, as a sequence needs. It is durable before any
    /// later commit is.
    pub fn write_autonomously(
        &self,
        tree: TreeId,
        key: &[u8],
        value: Option<&[u8]>,
        durability: Durability,
    ) -> Result<Lsn> {
        let mut record = Record::default();
        record.push(Change::Open { tree, growth: 0 });
        record.push(Change::Write { key, value });
        self.store.commit(&record.0, durability)
    }
}

impl Transaction {
    /// Fails if the transaction may not write. The error names `command`.
    pub fn require_writable(&self, command: &str) -> Result<()> {
        let refusal = || {
            error!(READ_ONLY_SQL_TRANSACTION, "cannot execute {command} in a read-only transaction")
        };
        if self.is_on_follower {
            return Err(refusal().detail("This database follows a primary."));
        }
        if self.characteristics.is_read_only {
            return Err(refusal());
        }
        Ok(())
    }

    /// Writes a key, or with no value deletes it. `growth` is the change in the number of keys. The
    /// caller holds a lock that covers the key.
    pub fn write(
        &mut self,
        tree: TreeId,
        key: &[u8],
        value: Option<&[u8]>,
        growth: i8,
    ) -> Result<()> {
        self.note_write(tree, key)?;
        self.batch_locks();
        self.buffer.write_spilling(&self.engine.store, tree, key, value, growth, self.command)
    }

    /// As [`Self::write`], for what stays in memory and takes no part in serializability, such as
    /// the catalog.
    pub fn write_untracked(&mut self, tree: TreeId, key: &[u8], value: Option<&[u8]>, growth: i8) {
        self.buffer.write(tree, key, value, growth, self.command);
    }

    /// Notes a tree that no other transaction knows of. A rollback frees it.
    pub fn create_tree(&mut self, tree: TreeId) {
        self.new_trees.push(tree);
    }

    pub fn is_new_tree(&self, tree: TreeId) -> bool {
        self.new_trees.contains(&tree)
    }

    /// Notes that a table's rows move to a new tree. The caller holds the table exclusively.
    pub fn replace_tree(&mut self, old: TreeId, new: TreeId) {
        self.transfer_reads(old, new);
        self.buffer.do_at_commit(Change::Replace(new), self.command);
    }

    /// Makes the serializable reads of a tree that is about to go count as reads of a whole table,
    /// which the caller holds exclusively. A rollback does not take that back, which can only add
    /// failures.
    pub fn transfer_reads(&self, from: TreeId, table: TreeId) {
        self.engine.serializable.lock().transfer_reads(from, table);
    }

    /// Shows the rows of a new tree to every view, however old: now to the transaction's own, and
    /// from its commit to all.
    pub fn freeze_tree(&mut self, tree: TreeId) {
        self.buffer.freeze(tree, self.command);
    }

    /// Forgets all writes to a tree. No savepoint brings them back, so it is only for just before
    /// the commit.
    pub fn discard_writes(&mut self, tree: TreeId) {
        self.buffer.discard(tree);
    }

    /// Drops a tree at commit. For serializability that is a write to all its keys.
    pub fn drop_tree(&mut self, tree: TreeId) -> Result<()> {
        self.buffer.do_at_commit(Change::DropTree(tree), self.command);
        self.discard_row_ids(tree)?;
        self.note_write(tree, &[])
    }

    /// Drops all trees of a database at commit.
    pub fn drop_database(&mut self, database: u32) {
        self.buffer.do_at_commit(Change::DropDatabase(database), self.command);
    }

    /// Gives `copy` the trees of `source` as they will be at commit. No block is copied.
    pub fn clone_database(&mut self, source: u32, copy: u32) {
        self.buffer.do_at_commit(Change::CloneDatabase { source, copy }, self.command);
    }
}

//! Row ids. A table gives out none twice, because a statement that waits, an older snapshot or a
//! client may still know a deleted row by its id, and would take a new row for it.
//!
//! After a restart or in a clone, the counter goes on behind the table's last row. That alone would
//! forget the ids of deleted rows, so the counter is logged before the deletion of a row that the
//! log does not cover yet. It is logged some way ahead, like a sequence, and a table that only
//! grows logs nothing.

use std::sync::atomic::Ordering::Relaxed;

use super::{Engine, Transaction};
use crate::error::Result;
use crate::mvcc::{Cursor, RowIds, Tree};
use crate::storage::{KeyRange, TreeId};
use crate::types::codec::damaged;
use crate::wal::Durability;

const LOGGED_AHEAD: u64 = 1024;

/// The key of a table's counter in [`TreeId::counters`]. Those of sequences lack the letter.
fn counter_key(table: TreeId) -> [u8; 5] {
    let [a, b, c, d] = table.file.to_be_bytes();
    [a, b, c, d, b'r']
}

fn decode_id(bytes: &[u8]) -> Result<u64> {
    bytes.first_chunk().copied().map(u64::from_be_bytes).ok_or_else(|| damaged("a row id"))
}

impl Engine {
    /// Returns the counter of `table`, whose tree is `tree`.
    fn row_ids<'a>(&self, table: TreeId, tree: &'a Tree) -> Result<&'a RowIds> {
        if let Some(known) = tree.row_ids.get() {
            return Ok(known);
        }
        let snapshot = self.store.snapshot();
        let mut counters = self.store.read_position(TreeId::counters(table.database), snapshot.lsn);
        let stored =
            counters.get(&counter_key(table), snapshot.lsn, |value, _| decode_id(value))?;
        let logged = stored.unwrap_or(Ok(0))?;

        let mut position = tree.read_position(table, snapshot.lsn);
        let mut backward = Cursor::new(&mut position, snapshot, None, KeyRange::default(), true)?;
        let last = backward.advance()?.map_or(Ok(0), |row| decode_id(row.key))?;

        let ids = RowIds { next: logged.max(last + 1).into(), logged: logged.into() };
        Ok(tree.row_ids.get_or_init(|| ids))
    }

    /// Gives out the id for a new row of `table`, whose tree is `tree`.
    pub fn next_row_id(&self, table: TreeId, tree: &Tree) -> Result<u64> {
        Ok(self.row_ids(table, tree)?.next.fetch_add(1, Relaxed))
    }

    /// Keeps an id that a prepared transaction has written from being given out again.
    pub(super) fn reserve_row_id(&self, table: TreeId, id: u64) -> Result<()> {
        self.row_ids(table, &self.store.tree(table))?.next.fetch_max(id.saturating_add(1), Relaxed);
        Ok(())
    }
}

impl Transaction {
    /// Keeps the id of a row that is about to be deleted from being given out after a restart. That
    /// of a temporary table need not be logged.
    pub fn retire_row_id(
        &self,
        table: TreeId,
        tree: &Tree,
        id: u64,
        is_logged: bool,
    ) -> Result<()> {
        let ids = self.engine.row_ids(table, tree)?;
        let mut logged = ids.logged.lock();
        // Nobody else has seen the rows that this transaction added to a new tree.
        if is_logged && id >= *logged && !self.is_new_tree(table) {
            let ahead = ids.next.load(Relaxed) + LOGGED_AHEAD;
            self.engine.write_autonomously(
                TreeId::counters(table.database),
                &counter_key(table),
                Some(&ahead.to_be_bytes()),
                Durability::Deferred,
            )?;
            *logged = ahead;
        }
        Ok(())
    }

    /// Carries a table's counter over to a new tree, to which its rows are copied with their ids.
    pub fn continue_row_ids(&mut self, old: TreeId, new: TreeId) -> Result<()> {
        let next = self.engine.row_ids(old, &self.engine.store.tree(old))?.next.load(Relaxed);
        let new_tree = self.engine.store.tree(new);
        let ids = self.engine.row_ids(new, &new_tree)?;
        ids.next.fetch_max(next, Relaxed);
        *ids.logged.lock() = next;

        let counters = TreeId::counters(new.database);
        self.write_untracked(counters, &counter_key(new), Some(&next.to_be_bytes()), 0);
        Ok(())
    }

    /// Deletes the stored counter of a tree that is dropped, if it has one.
    pub(super) fn discard_row_ids(&mut self, tree: TreeId) -> Result<()> {
        let counters = TreeId::counters(tree.database);
        let key = counter_key(tree);
        if self.get(&self.latest(), counters, &key, |_, _| ())?.is_some() {
            self.write_untracked(counters, &key, None, 0);
        }
        Ok(())
    }
}

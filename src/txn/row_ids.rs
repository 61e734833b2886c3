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

/// In the tree that also has the counters of sequences, whose keys lack the letter.
fn place(table: TreeId) -> (TreeId, [u8; 5]) {
    let [a, b, c, d] = table.file.to_be_bytes();
    (TreeId::counters(table.database), [a, b, c, d, b'r'])
}

fn number(bytes: &[u8]) -> Result<u64> {
    bytes.first_chunk().copied().map(u64::from_be_bytes).ok_or_else(|| damaged("a row id"))
}

impl Engine {
    /// `tree` is that of `table`.
    fn row_ids<'a>(&self, table: TreeId, tree: &'a Tree) -> Result<&'a RowIds> {
        if let Some(known) = tree.row_ids.get() {
            return Ok(known);
        }
        let (snapshot, (counters, key)) = (self.store.snapshot(), place(table));
        let stored = self.store.read_position(counters, snapshot.lsn).get(
            &key,
            snapshot.lsn,
            |value, _| number(value),
        )?;
        let logged = stored.unwrap_or(Ok(0))?;
        let mut rows = Cursor::new(
            &mut tree.read_position(table, snapshot.lsn),
            snapshot,
            None,
            KeyRange::default(),
            true,
        )?;
        let last = rows.advance()?.map_or(Ok(0), |row| number(row.key))?;
        Ok(tree
            .row_ids
            .get_or_init(|| RowIds { next: logged.max(last + 1).into(), logged: logged.into() }))
    }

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
    /// To be called before a row is deleted. A temporary table need not be logged.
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
            let (ahead, (counters, key)) = (ids.next.load(Relaxed) + LOGGED_AHEAD, place(table));
            self.engine.write_autonomously(
                counters,
                &key,
                Some(&ahead.to_be_bytes()),
                Durability::Deferred,
            )?;
            *logged = ahead;
        }
        Ok(())
    }

    /// For a table whose rows are copied to a new tree with their ids.
    pub fn continue_row_ids(&mut self, old: TreeId, new: TreeId) -> Result<()> {
        let engine = self.engine.clone();
        let (old_tree, new_tree) = (engine.store.tree(old), engine.store.tree(new));
        let (next, ids) =
            (engine.row_ids(old, &old_tree)?.next.load(Relaxed), engine.row_ids(new, &new_tree)?);
        ids.next.fetch_max(next, Relaxed);
        *ids.logged.lock() = next;
        let (counters, key) = place(new);
        self.write_untracked(counters, &key, Some(&next.to_be_bytes()), 0);
        Ok(())
    }

    /// For any tree that is dropped.
    pub(super) fn discard_row_ids(&mut self, tree: TreeId) -> Result<()> {
        let (counters, key) = place(tree);
        if self.get(&self.latest(), counters, &key, |_, _| ())?.is_some() {
            self.write_untracked(counters, &key, None, 0);
        }
        Ok(())
    }
}

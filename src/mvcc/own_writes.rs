//! A transaction's uncommitted writes to one tree, and how they are committed once they have
//! outgrown memory: they go straight to blocks, and the log only names those.

use std::sync::Arc;

use super::memtable::Stamped;
use super::spill::Spill;
use super::{Memtable, Store};
use crate::error::Result;
use crate::storage::{Changes, Edit, Handles, Lsn, TreeId};
use crate::wal::{Change, Durability, Record};

/// The versions are stamped with command numbers.
#[derive(Default)]
pub struct OwnWrites {
    /// Newer than all that is spilled.
    pub recent: Arc<Memtable>,
    pub spilled: Spill,
}

impl OwnWrites {
    /// Returns the key's newest version up to the command `at`.
    pub fn get(&self, key: &[u8], at: u64) -> Result<Option<Stamped>> {
        match self.recent.get(key, at) {
            Some(found) => Ok(Some(found)),
            None => self.spilled.get(key, at),
        }
    }

    /// Lends the newest version of every key, in key order.
    pub fn for_each_newest(
        &mut self,
        store: &Store,
        mut visit: impl FnMut(Edit<'_>) -> Result<()>,
    ) -> Result<()> {
        if self.spilled.is_empty() {
            return self.recent.with_newest(|mut edits| (&mut edits).try_for_each(visit));
        }
        store.spill(self)?;
        let Some(mut changes) = self.spilled.changes(&store.blocks)? else { return Ok(()) };
        while let Some(edit) = changes.peek()? {
            visit(edit)?;
            changes.advance();
        }
        Ok(())
    }
}

impl Store {
    /// How much memory a transaction's writes may take before they are spilled.
    pub fn buffer_limit_bytes(&self) -> usize {
        self.checkpoint_after_bytes as usize / 4
    }

    /// Moves the writes that are in memory to scratch blocks.
    pub fn spill(&self, writes: &mut OwnWrites) -> Result<()> {
        writes.spilled.add(&writes.recent, &self.blocks)?;
        writes.recent = Arc::default();
        writes.spilled.open();
        Ok(())
    }

    /// Adds a write to those that have been spilled, if it comes in order. Returns false if it is
    /// left to the caller.
    #[inline]
    pub fn append(
        &self,
        writes: &mut OwnWrites,
        key: &[u8],
        value: Option<&[u8]>,
        command: u64,
    ) -> Result<bool> {
        writes.spilled.append(key, value, command, &self.blocks)
    }

    /// As [`Store::commit`], for `record` and these writes together.
    ///
    /// The writes are folded into each tree's run, below the memtables. That is right because the
    /// transaction holds a lock on each key that it wrote: once a checkpoint has emptied the
    /// memtables, no version of those keys can come to lie over the new blocks. Commits to other
    /// keys go on meanwhile.
    pub fn commit_spilled(
        &self,
        mut record: Record,
        spilled: Vec<(TreeId, &mut OwnWrites)>,
    ) -> Result<Lsn> {
        let mut changed_trees = Vec::new();
        for (tree, writes) in spilled {
            self.spill(writes)?;
            if let Some(changes) = writes.spilled.changes(&self.blocks)? {
                changed_trees.push((tree, changes));
            }
        }

        // Held to the end, so that no checkpoint replaces the runs that the new ones are made from.
        let checkpointing = self.checkpointing.lock();
        let folded_through = self.checkpoint_under(&checkpointing)?;

        // This stores the blocks but lists them in no run, so after a crash before the commit they
        // are unused.
        let mut checkpoint = self.blocks.begin_checkpoint()?;
        let mut handles = Handles::default();
        for (tree, changes) in changed_trees {
            let run = self.tree(tree).current().run.fold(changes, &mut checkpoint)?;
            let mut list = Vec::new();
            run.encode(&mut list);
            handles.extend(run.handles());
            record.push(Change::Install { tree, list: &list });
        }
        checkpoint.commit(folded_through)?;

        self.commit_with(&record.0, &handles, Durability::Immediate)
    }
}

//! Committing a transaction that is larger than memory. Its writes go straight to blocks, and the
//! log only names those.
//!
//! The transaction holds a lock on each key that it wrote. So once a checkpoint has emptied the
//! memtables, no version of those keys can come to lie over the new blocks, while commits to other
//! keys go on.

use std::sync::Arc;

use super::{OwnWrites, Store};
use crate::error::Result;
use crate::storage::{Handles, Lsn, TreeId};
use crate::wal::{Change, Durability, Record};

impl Store {
    /// How much memory a transaction's writes may take before they are spilled.
    pub fn buffer_limit_bytes(&self) -> usize {
        self.checkpoint_after_bytes as usize / 4
    }

    pub fn spill(&self, writes: &mut OwnWrites) -> Result<()> {
        writes.spilled.add(&writes.recent, &self.blocks)?;
        writes.recent = Arc::default();
        writes.spilled.open();
        Ok(())
    }

    /// Adds a write to those that have been spilled, if it comes in order. False if it is left to
    /// the caller.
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
    pub fn commit_spilled(
        &self,
        mut record: Record,
        mut spilled: Vec<(TreeId, &mut OwnWrites)>,
    ) -> Result<Lsn> {
        let finish = |(tree, writes): &mut (TreeId, &mut OwnWrites)| {
            self.spill(writes)?;
            Ok(writes.spilled.changes(&self.blocks)?.map(|changes| (*tree, changes)))
        };
        let changes: Vec<_> = spilled.iter_mut().map(finish).collect::<Result<_>>()?;
        let alone = self.checkpointing.lock();
        let folded_through = self.checkpoint_under(&alone)?;
        let (mut checkpoint, mut handles) = (self.blocks.begin_checkpoint()?, Handles::default());
        for (tree, changes) in changes.into_iter().flatten() {
            let (run, mut list) = (
                self.tree(tree).generation(Lsn(u64::MAX)).run.fold(changes, &mut checkpoint)?,
                Vec::new(),
            );
            run.encode(&mut list);
            handles.extend(run.handles());
            record.push(Change::Install { tree, list: &list });
        }
        checkpoint.commit(folded_through)?;
        self.commit_with(&record.0, &handles, Durability::Immediate)
    }
}

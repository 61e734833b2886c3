//! A transaction's uncommitted changes.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::mvcc::{OwnWrites, Store};
use crate::runtime::check_size;
use crate::storage::{Edit, Key, Lsn, TreeId};
use crate::wal::{Change, Durability, Record};

const BYTES_PER_WRITE: usize = 128;

#[derive(Default)]
pub struct TreeBuffer {
    pub writes: OwnWrites,
    pub growth: i64,
    /// The writes up to this command are seen by all of the transaction's views.
    pub frozen_through: u64,
    /// What is in memory of the writes that may be spilled.
    size_bytes: usize,
    /// The writes in memory since the first savepoint, each with its command and its growth.
    undo: Vec<(Key, u64, i8)>,
}

#[derive(Default)]
pub struct Buffer {
    trees: BTreeMap<TreeId, TreeBuffer>,
    /// What is done to whole trees and databases at commit, each with its command.
    drops: Vec<(Change<'static>, u64)>,
    /// As `drops`, for what must precede the writes.
    marks: Vec<(Change<'static>, u64)>,
    pub has_savepoints: bool,
    write_count: usize,
    size_bytes: usize,
}

impl Buffer {
    pub fn is_empty(&self) -> bool {
        self.trees.is_empty() && self.drops.is_empty()
    }

    /// Whether committing or dropping the buffer takes long enough to delay other connections.
    pub fn is_large(&self) -> bool {
        self.write_count > 500
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn tree(&self, tree: TreeId) -> Option<&TreeBuffer> {
        self.trees.get(&tree)
    }

    /// A write that stays in memory, as those to the catalog must.
    pub fn write(
        &mut self,
        tree: TreeId,
        key: &[u8],
        value: Option<&[u8]>,
        growth: i8,
        command: u64,
    ) -> &mut TreeBuffer {
        let buffer = self.trees.entry(tree).or_default();
        buffer.writes.spilled.close();
        buffer.writes.recent.write(key, value, command);
        buffer.growth += i64::from(growth);
        self.write_count += 1;
        if self.has_savepoints {
            buffer.undo.push((Key::from_slice(key), command, growth));
        }
        buffer
    }

    pub fn write_spilling(
        &mut self,
        store: &Store,
        tree: TreeId,
        key: &[u8],
        value: Option<&[u8]>,
        growth: i8,
        command: u64,
    ) -> Result<()> {
        if let Some(buffer) = self.trees.get_mut(&tree)
            && store.append(&mut buffer.writes, key, value, command)?
        {
            buffer.growth += i64::from(growth);
            return Ok(());
        }
        let size_bytes = BYTES_PER_WRITE + key.len() + value.map_or(0, <[u8]>::len);
        self.write(tree, key, value, growth, command).size_bytes += size_bytes;
        self.size_bytes += size_bytes;
        if self.size_bytes <= store.buffer_limit_bytes() {
            return Ok(());
        }
        let least_bytes = self.size_bytes / (2 * self.trees.len());
        self.write_count += 500;
        for buffer in self.trees.values_mut().filter(|buffer| buffer.size_bytes > least_bytes) {
            crate::runtime::leave_worker(|| store.spill(&mut buffer.writes))?;
            buffer.undo.clear();
            self.size_bytes -= std::mem::take(&mut buffer.size_bytes);
        }
        Ok(())
    }

    pub fn do_at_commit(&mut self, change: Change<'static>, command: u64) {
        self.drops.push((change, command));
    }

    pub fn freeze(&mut self, tree: TreeId, command: u64) {
        if let Some(buffer) = self.trees.get_mut(&tree) {
            buffer.frozen_through = command;
            self.marks.push((Change::Freeze(tree), command));
        }
    }

    pub fn discard(&mut self, tree: TreeId) {
        if let Some(buffer) = self.trees.remove(&tree) {
            self.size_bytes -= buffer.size_bytes;
        }
    }

    /// Takes back all from `command` on.
    pub fn rollback_to(&mut self, command: u64) {
        for buffer in self.trees.values_mut() {
            while let Some((key, _, growth)) = buffer.undo.pop_if(|write| write.1 >= command) {
                buffer.writes.recent.undo(&key, command);
                buffer.growth -= i64::from(growth);
            }
            buffer.writes.spilled.undo(command);
        }
        self.trees.retain(|_, buffer| {
            !buffer.writes.recent.is_empty() || !buffer.writes.spilled.is_empty()
        });
        self.size_bytes = self.trees.values().map(|buffer| buffer.size_bytes).sum();
        self.drops.retain(|(_, own)| *own < command);
        self.marks.retain(|(_, own)| *own < command);
    }

    /// The record of all but the trees that `is_left_out` picks, and the writes to those.
    fn split(
        &mut self,
        store: &Store,
        is_left_out: impl Fn(&OwnWrites) -> bool,
    ) -> Result<(Record, Vec<(TreeId, &mut OwnWrites)>)> {
        let (mut record, mut left_out) = (Record(Vec::with_capacity(256)), Vec::new());
        self.marks.iter().for_each(|&(change, _)| record.push(change));
        for (&tree, buffer) in &mut self.trees {
            if self.drops.iter().any(|(change, _)| *change == Change::DropTree(tree)) {
                continue;
            }
            if is_left_out(&buffer.writes) {
                left_out.push((tree, &mut buffer.writes));
                continue;
            }
            record.push(Change::Open { tree, growth: buffer.growth });
            buffer.writes.for_each_newest(store, |Edit { key, value, .. }| {
                record.push(Change::Write { key, value });
                check_size(record.0.len())
            })?;
        }
        self.drops.iter().for_each(|&(change, _)| record.push(change));
        Ok((record, left_out))
    }

    pub fn whole_record(&mut self, store: &Store) -> Result<Record> {
        self.split(store, |_| false).map(|(record, _)| record)
    }

    pub fn commit(&mut self, store: &Store, durability: Durability) -> Result<Lsn> {
        let (record, spilled) = self.split(store, |writes| !writes.spilled.is_empty())?;
        if spilled.is_empty() {
            store.keep_pace().and_then(|()| store.commit(&record.0, durability))
        } else {
            store.commit_spilled(record, spilled)
        }
    }
}

//! A transaction's uncommitted changes, and the record that they become.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::mvcc::{OwnWrites, Store};
use crate::runtime::{check_size, leave_worker};
use crate::storage::{Edit, Key, Lsn, TreeId};
use crate::wal::{Change, Durability, Record};

/// About what a write takes in memory, beside its key and its value.
const BYTES_PER_WRITE: usize = 128;
/// Committing or dropping more writes than this takes long enough to delay other connections.
const MANY_WRITES: usize = 500;

/// The changes to one tree.
#[derive(Default)]
pub struct TreeBuffer {
    pub writes: OwnWrites,
    /// About how many entries they add.
    pub growth: i64,
    /// The writes up to this command are seen by all of the transaction's views.
    pub frozen_through: u64,
    /// What is in memory of the writes that may be spilled.
    size_bytes: usize,
    /// The writes in memory since the first savepoint, oldest first.
    undo: Vec<Undo>,
}

struct Undo {
    key: Key,
    command: u64,
    growth: i8,
}

/// Something that is done to a whole tree or database at commit.
struct Pending {
    change: Change<'static>,
    command: u64,
}

#[derive(Default)]
pub struct Buffer {
    trees: BTreeMap<TreeId, TreeBuffer>,
    /// What goes into the record before the writes, and what after them.
    before_writes: Vec<Pending>,
    after_writes: Vec<Pending>,
    /// Until there is a savepoint, no write needs an entry for its undoing.
    pub has_savepoints: bool,
    write_count: usize,
    /// The sum of [`TreeBuffer::size_bytes`].
    size_bytes: usize,
}

impl Buffer {
    pub fn is_empty(&self) -> bool {
        self.trees.is_empty() && self.after_writes.is_empty()
    }

    /// Whether committing or dropping the buffer takes long enough to delay other connections.
    pub fn is_large(&self) -> bool {
        self.write_count > MANY_WRITES
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn tree(&self, tree: TreeId) -> Option<&TreeBuffer> {
        self.trees.get(&tree)
    }

    /// Adds a write that stays in memory, as those to the catalog must.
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
            buffer.undo.push(Undo { key: Key::from_slice(key), command, growth });
        }
        buffer
    }

    /// Adds a write, and spills if the buffer then takes more memory than the store allows.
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
        if self.size_bytes > store.buffer_limit_bytes() {
            self.spill(store)?;
        }
        Ok(())
    }

    /// Spills the trees that take more than half the average, which frees at least half.
    fn spill(&mut self, store: &Store) -> Result<()> {
        let least_bytes = self.size_bytes / (2 * self.trees.len());
        // Even a few writes are slow to commit once they are spilled.
        self.write_count += MANY_WRITES;
        for buffer in self.trees.values_mut().filter(|buffer| buffer.size_bytes > least_bytes) {
            leave_worker(|| store.spill(&mut buffer.writes))?;
            buffer.undo.clear();
            self.size_bytes -= std::mem::take(&mut buffer.size_bytes);
        }
        Ok(())
    }

    pub fn do_at_commit(&mut self, change: Change<'static>, command: u64) {
        self.after_writes.push(Pending { change, command });
    }

    pub fn freeze(&mut self, tree: TreeId, command: u64) {
        if let Some(buffer) = self.trees.get_mut(&tree) {
            buffer.frozen_through = command;
            self.before_writes.push(Pending { change: Change::Freeze(tree), command });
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
            while let Some(write) = buffer.undo.pop_if(|write| write.command >= command) {
                buffer.writes.recent.undo(&write.key, command);
                buffer.growth -= i64::from(write.growth);
            }
            buffer.writes.spilled.undo(command);
        }
        self.trees.retain(|_, buffer| {
            !buffer.writes.recent.is_empty() || !buffer.writes.spilled.is_empty()
        });
        self.size_bytes = self.trees.values().map(|buffer| buffer.size_bytes).sum();
        self.before_writes.retain(|pending| pending.command < command);
        self.after_writes.retain(|pending| pending.command < command);
    }

    /// Returns the record of all but the trees that `is_left_out` picks, and the writes to those.
    fn split(
        &mut self,
        store: &Store,
        is_left_out: impl Fn(&OwnWrites) -> bool,
    ) -> Result<(Record, Vec<(TreeId, &mut OwnWrites)>)> {
        let mut record = Record(Vec::with_capacity(256));
        for pending in &self.before_writes {
            record.push(pending.change);
        }

        let mut left_out = Vec::new();
        for (&tree, buffer) in &mut self.trees {
            if self.after_writes.iter().any(|pending| pending.change == Change::DropTree(tree)) {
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

        for pending in &self.after_writes {
            record.push(pending.change);
        }
        Ok((record, left_out))
    }

    /// Returns one record of everything, spilled or not, as PREPARE TRANSACTION stores it.
    pub fn whole_record(&mut self, store: &Store) -> Result<Record> {
        let (record, _) = self.split(store, |_| false)?;
        Ok(record)
    }

    /// Hands everything to the store as one commit, and returns its LSN.
    pub fn commit(&mut self, store: &Store, durability: Durability) -> Result<Lsn> {
        let (record, spilled) = self.split(store, |writes| !writes.spilled.is_empty())?;
        if !spilled.is_empty() {
            return store.commit_spilled(record, spilled);
        }
        store.keep_pace()?;
        store.commit(&record.0, durability)
    }
}

//! A transaction's uncommitted changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::mvcc::Memtable;
use crate::storage::{Key, TreeId};
use crate::wal::{Change, Record};

#[derive(Default)]
pub struct TreeBuffer {
    pub memtable: Arc<Memtable>,
    pub growth: i64,
}

/// What a rollback to a savepoint restores.
#[derive(Clone, Copy)]
pub struct BufferMark {
    undo_length: usize,
    drop_count: usize,
}

#[derive(Default)]
pub struct Buffer {
    trees: BTreeMap<TreeId, TreeBuffer>,
    /// What is done to whole trees and databases at commit.
    drops: Vec<Change<'static>>,
    /// Every write since the first savepoint, with its growth.
    undo: Option<Vec<(TreeId, Key, i8)>>,
    write_count: usize,
}

impl Buffer {
    pub fn is_empty(&self) -> bool {
        self.trees.is_empty() && self.drops.is_empty()
    }

    /// Whether committing or dropping the buffer takes long enough to delay other connections.
    pub fn is_large(&self) -> bool {
        self.write_count > 500
    }

    pub fn tree(&self, tree: TreeId) -> Option<&TreeBuffer> {
        self.trees.get(&tree)
    }

    pub fn write(&mut self, tree: TreeId, key: &[u8], value: Option<&[u8]>, growth: i8, command: u64) {
        let buffer = self.trees.entry(tree).or_default();
        buffer.memtable.write(key, value, command);
        buffer.growth += i64::from(growth);
        self.write_count += 1;
        if let Some(undo) = &mut self.undo {
            undo.push((tree, Key::from_slice(key), growth));
        }
    }

    pub fn do_at_commit(&mut self, change: Change<'static>) {
        self.drops.push(change);
    }

    pub fn mark(&mut self) -> BufferMark {
        BufferMark { undo_length: self.undo.get_or_insert_default().len(), drop_count: self.drops.len() }
    }

    /// `command` is the first command after the mark.
    pub fn rollback_to(&mut self, mark: BufferMark, command: u64) {
        for (tree, key, growth) in self.undo.get_or_insert_default().drain(mark.undo_length..) {
            let buffer = self.trees.entry(tree).or_default();
            buffer.memtable.undo(&key, command);
            buffer.growth -= i64::from(growth);
        }
        self.trees.retain(|_, buffer| !buffer.memtable.is_empty());
        self.drops.truncate(mark.drop_count);
    }

    pub fn to_record(&self) -> Record {
        let mut record = Record(Vec::with_capacity(256));
        for (&tree, buffer) in self.trees.iter().filter(|(tree, _)| !self.drops.contains(&Change::DropTree(**tree))) {
            record.push(Change::Open { tree, growth: buffer.growth });
            buffer
                .memtable
                .with_newest(|writes| writes.for_each(|(key, value, _)| record.push(Change::Write { key, value })));
        }
        self.drops.iter().for_each(|&change| record.push(change));
        record
    }
}

//! The lower tier of every tree: immutable, sorted, checksummed blocks. `docs/storage.md` gives the
//! formats.
//!
//! A [`Run`] lists the blocks of one tree in key order. A checkpoint makes a new run from an old
//! one and the changes since, and the two share every block that no change touched.

mod backend;
mod block;
mod block_file;
mod block_store;
mod disk;
mod fold;
mod run;
#[cfg(test)]
mod tests;
mod tree_id;

pub use block_store::{BlockStore, Checkpoint, Handles, Loaded, Scratch, StoredRun};
pub use disk::{Disk, File, OsDisk, write_failure};
pub use fold::{Changes, Edit, IterChanges, RunWriter};
pub use run::{BlockSlice, OpenBlock, Run, RunCursor};
pub use tree_id::TreeId;

pub use crate::types::key::Key;

/// A commit's place in the log, and the only clock. Commits count up from 1.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Lsn(pub u64);

#[derive(Debug, Clone, Copy)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub lsn: Lsn,
}

/// The keys from `start` up to but not including `end`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct KeyRange {
    pub start: Key,
    pub end: Option<Key>,
}

impl KeyRange {
    pub fn prefix(prefix: &[u8]) -> Self {
        Self { start: Key::from_slice(prefix), end: Self::after_prefix(prefix) }
    }

    /// The least key above all that begin with `prefix`.
    pub fn after_prefix(prefix: &[u8]) -> Option<Key> {
        let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
        let mut key = Key::from_slice(&prefix[..=last]);
        key[last] += 1;
        Some(key)
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        key >= &self.start[..] && self.end.as_deref().is_none_or(|end| key < end)
    }

    pub fn is_empty(&self) -> bool {
        !self.contains(&self.start)
    }
}

/// Row ids mostly have no gaps, and then this is the place of `key` in a sorted list that starts
/// with `first`.
#[inline]
pub fn serial_distance(first: &[u8], key: &[u8]) -> Option<usize> {
    let number = |key: &[u8]| key.try_into().ok().map(u64::from_be_bytes);
    number(key)?.checked_sub(number(first)?)?.try_into().ok()
}

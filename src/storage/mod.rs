//! The lower tier of every tree: immutable, sorted, checksummed blocks.
//!
//! # Trees, runs and blocks
//!
//! All data is in *trees*, which are ordered maps from bytes to bytes, each named by a [`TreeId`].
//! What a tree held at the last checkpoint is a [`Run`]: a list of *blocks* in key order, each of
//! about 16 kB. A run has one version of each key, with the LSN of the commit that wrote it. Newer
//! and older versions are the business of `mvcc`.
//!
//! The lists are always in memory, with the first key of each block. So a look-up loads one block,
//! which comes from a cache or else from `blocks.redb`. `redb` supplies atomic commits and free
//! space. It never sees single rows, since a key for each row would cost several times as much.
//!
//! # Folding
//!
//! No block is ever changed. A checkpoint *folds* changes into a run, which gives a new run that
//! shares every block that no change touched:
//!
//! ```text
//! old run    1 [a .. f]    2 [g .. m]                3 [n .. z]
//! changes                  put h, put k, delete m
//! new run    1 [a .. f]    4 [g .. j]   5 [k .. l]   3 [n .. z]
//! ```
//!
//! Whoever still holds the old run reads it undisturbed, and a cloned database shares whole runs in
//! the same way. Runs hold their blocks through counted handles. When block 2 has lost its last
//! handle, the next checkpoint deletes it.
//!
//! # Invariants
//!
//! - Keys rise strictly, within a block and from one block to the next. No block is empty.
//! - The file changes only by whole checkpoints, so a crash leaves the last one or the one before.
//! - What is read from a file passes a checksum before it is decoded. Damage is an error.
//! - After a failed write nothing more is written to the file, and reads go on.
//!
//! # Files
//!
//! | File | Holds |
//! |---|---|
//! | `tree_id.rs` | The names of trees, and the reserved ones |
//! | `block.rs` | One block |
//! | `run.rs`, `cursor.rs`, `fold.rs` | Runs: look-ups, scans, and writing new ones |
//! | `block_store.rs` | Handles, the cache, checkpoints, and scratch files |
//! | `block_file.rs`, `backend.rs` | The tables in `redb`, and the file under it |
//! | `disk.rs` | The data folder, behind traits that the simulation of faults replaces |
//!
//! `docs/storage.md` gives the bytes.

mod backend;
mod block;
mod block_file;
mod block_store;
mod cursor;
mod disk;
mod fold;
mod run;
#[cfg(test)]
mod tests;
mod tree_id;

pub use block_store::{BlockStore, Checkpoint, Handles, Loaded, Scratch, StoredRun};
pub use cursor::{BlockSlice, RunCursor};
pub use disk::{Disk, File, OsDisk, write_failure};
pub use fold::{Changes, Edit, IterChanges, RunWriter};
pub use run::{OpenBlock, Run};
pub use tree_id::TreeId;

pub use crate::types::key::Key;

/// A log sequence number: a commit's place in the log, and the only clock. Commits count up from 1.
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

impl Lsn {
    /// Later than every commit.
    pub const MAX: Self = Self(u64::MAX);

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A key and its value, with the commit that wrote them.
#[derive(Debug, Clone, Copy)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub lsn: Lsn,
}

/// The keys from `start` up to but not including `end`. The default has all keys.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct KeyRange {
    pub start: Key,
    pub end: Option<Key>,
}

impl KeyRange {
    /// All keys that begin with `prefix`.
    pub fn prefix(prefix: &[u8]) -> Self {
        Self { start: Key::from_slice(prefix), end: Self::after_prefix(prefix) }
    }

    /// Returns the least key above all that begin with `prefix`, if there is one.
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

/// Guesses the index of `key` in a sorted list that starts with `first`. The guess is right for row
/// ids with no gaps between them, as most are.
#[inline]
pub fn serial_distance(first: &[u8], key: &[u8]) -> Option<usize> {
    let number = |key: &[u8]| key.try_into().ok().map(u64::from_be_bytes);
    number(key)?.checked_sub(number(first)?)?.try_into().ok()
}

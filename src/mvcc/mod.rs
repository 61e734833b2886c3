//! Snapshots, and the recent versions that lie over the blocks.
//!
//! # Versions and snapshots
//!
//! A version is stamped with the LSN of its commit and lasts until the next version of its key. A
//! snapshot is one LSN and sees the newest version at or below it:
//!
//! ```text
//! LSN        3        5         8
//! key a      put 1    put 2     delete      snapshot 4 sees a = 1
//! key b               put 7                 snapshot 6 sees a = 2, b = 7; snapshot 8 sees only b
//! ```
//!
//! A write to a key drops those of its versions that no snapshot sees, so there is nothing to
//! vacuum. With only snapshot 4 open, `a = 2` goes at the write after 8, though the older `a = 1`
//! stays.
//!
//! A commit may *freeze* a tree that it makes: the versions are then stamped with the first LSN,
//! and all snapshots see them.
//!
//! # Checkpoints and generations
//!
//! Each [`Tree`] is a log-structured merge tree of two levels. Commits go to a [`Memtable`], which
//! lies over a run of blocks that has one version of each key.
//!
//! A checkpoint at LSN `C` *seals* each tree's memtable, so that later commits go to a new one. It
//! folds the sealed one into a new run, and starts a new *generation* with that run. Snapshots
//! below `C` go on reading the generation before, which ends with the last of them:
//!
//! ```text
//!                          snapshots below C      snapshots from C on
//! before                   M1, R1
//! while M1 is folded       M2, M1, R1             M2, M1, R1
//! after                    M1, R1                 M2, R2             where R2 = R1 + M1
//! ```
//!
//! So an old snapshot never holds up a checkpoint, and blocks need no old versions.
//!
//! # Invariants
//!
//! - Commits are applied one at a time, in LSN order, by the same function live and in recovery.
//! - A commit is in the memtables before it is in the log, so it is whole by the time any snapshot
//!   can see it.
//! - Only durable commits are folded into blocks.
//!
//! Lock order: `checkpointing`, `committing`, `trees`, a tree's generations, a memtable, the
//! snapshot list. Reads and scans hold no lock while a caller's code runs. Only
//! [`Memtable::with_newest`] does.
//!
//! # Files
//!
//! | File | Holds |
//! |---|---|
//! | `mod.rs`, `commit.rs` | The [`Store`]: opening it, finding trees, and applying commits |
//! | `snapshot.rs` | The list of open snapshots |
//! | `tree.rs`, `cursor.rs` | A tree's generations, and point reads and scans of them |
//! | `memtable.rs` | Chains of versions, in `append_map.rs` and behind `filter.rs` |
//! | `checkpoint.rs` | When and how memtables are folded into blocks |
//! | `own_writes.rs` | A transaction's uncommitted writes, and committing those that are spilled |
//! | `spill.rs` | The scratch runs of a transaction that is larger than memory |

mod append_map;
mod checkpoint;
mod commit;
mod cursor;
mod filter;
mod memtable;
#[cfg(test)]
mod memtable_tests;
mod own_writes;
mod snapshot;
mod spill;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use commit::CommitState;
pub use cursor::{Cursor, Version};
use foldhash::HashMap;
pub use memtable::Memtable;
pub use own_writes::OwnWrites;
use parking_lot::{Condvar, Mutex, RwLock};
pub use snapshot::Snapshot;
use snapshot::Snapshots;
pub use tree::{ReadPosition, RowIds, Tree};

use crate::error::Result;
use crate::storage::{BlockStore, Disk, Handles, Loaded, Lsn, Run, StoredRun, TreeId};
use crate::wal::{self, Log};

/// All trees of a server, with their log and their blocks.
pub struct Store {
    trees: RwLock<HashMap<TreeId, Arc<Tree>>>,
    blocks: BlockStore,
    log: Arc<Log>,
    pub snapshots: Arc<Snapshots>,
    committing: Mutex<CommitState>,
    /// Held for the whole of a checkpoint.
    checkpointing: Mutex<()>,
    wants_checkpoint: Condvar,
    /// Whether recent versions have outgrown their share of memory.
    is_lagging: AtomicBool,
    checkpoint_after_bytes: u64,
}

/// What the store has done since the start.
pub struct Work {
    pub log: wal::LogWork,
    pub checkpoints: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
}

pub struct StoreOptions {
    /// `None` keeps everything in memory.
    pub disk: Option<Arc<dyn Disk>>,
    pub cache_size_bytes: u64,
    /// How much memory recent versions take before a checkpoint begins.
    pub checkpoint_after_bytes: u64,
    pub mode: Mode,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Normal,
    /// The callers do all the work, so that it comes in the same order each time.
    #[cfg(test)]
    Unthreaded,
    /// The block file is verified, and nothing is written.
    Inspection,
}

impl Store {
    /// Loads the last checkpoint and redoes the log after it.
    pub fn open(options: StoreOptions) -> Result<Self> {
        let StoreOptions { disk, cache_size_bytes, checkpoint_after_bytes, mode } = options;
        let (blocks, Loaded { lsn: checkpoint, runs, handles }) = match &disk {
            Some(disk) => {
                BlockStore::open(disk.clone(), cache_size_bytes, mode == Mode::Inspection)?
            }
            None => Default::default(),
        };
        let trees = runs
            .into_iter()
            .map(|StoredRun { tree, run, changed }| (tree, Arc::new(Tree::new(run, changed))))
            .collect();
        let mut store = Self {
            trees: RwLock::new(trees),
            blocks,
            log: Log::start(None, checkpoint, false)?,
            snapshots: Arc::default(),
            committing: Mutex::new(CommitState { last: checkpoint, ..CommitState::default() }),
            checkpointing: Mutex::default(),
            wants_checkpoint: Condvar::new(),
            is_lagging: AtomicBool::new(false),
            checkpoint_after_bytes,
        };
        if let Some(disk) = disk {
            store.recover(disk, checkpoint, &handles, mode)?;
        }
        Ok(store)
    }

    /// Redoes the commits after `checkpoint`, and starts the log behind the last of them.
    fn recover(
        &mut self,
        disk: Arc<dyn Disk>,
        checkpoint: Lsn,
        handles: &Handles,
        mode: Mode,
    ) -> Result<()> {
        let last = wal::replay(&*disk, checkpoint, |lsn, record| {
            // No snapshot is open, so each version replaces those before it.
            self.apply(&mut self.committing.lock(), lsn, record, handles, &[lsn])
        })?;
        self.log = if mode == Mode::Inspection {
            Log::start(None, last, false)?
        } else {
            self.blocks.raise_version()?;
            Log::start(Some(disk), last, mode == Mode::Normal)?
        };
        Ok(())
    }

    #[cfg(test)]
    pub fn format_version(&self) -> Result<u64> {
        self.blocks.format_version()
    }

    /// Whether it has a data folder.
    pub fn is_durable(&self) -> bool {
        self.blocks.is_durable()
    }

    /// The LSN that a new snapshot gets.
    pub fn published(&self) -> Lsn {
        self.log.published()
    }

    pub fn work(&self) -> Work {
        Work {
            log: self.log.work(),
            cache_hits: self.blocks.cache_hits(),
            cache_misses: self.blocks.cache_misses(),
            checkpoints: self.lock_commits().checkpoints,
        }
    }

    /// Takes a snapshot of all that is published.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshots.take(|| self.published())
    }

    /// Returns a tree. Every tree exists, and is empty until it is written.
    pub fn tree(&self, id: TreeId) -> Arc<Tree> {
        if let Some(tree) = self.trees.read().get(&id) {
            return tree.clone();
        }
        let empty = || Arc::new(Tree::new(Run::default(), Lsn(0)));
        self.trees.write().entry(id).or_insert_with(empty).clone()
    }

    /// Begins to read a tree, as [`Tree::read_position`] does.
    pub fn read_position(&self, id: TreeId, at: Lsn) -> ReadPosition {
        // This spares the tree's reference count, for which all readers would contend.
        if let Some(tree) = self.trees.read().get(&id) {
            return tree.read_position(id, at);
        }
        self.tree(id).read_position(id, at)
    }

    /// Returns the trees of a database, or of all, in order and without the dropped ones.
    pub fn trees_of(&self, database: Option<u32>) -> Vec<(TreeId, Arc<Tree>)> {
        let mut trees = Vec::new();
        for (&id, tree) in self.trees.read().iter() {
            let is_wanted = database.is_none_or(|database| id.database == database);
            if is_wanted && !tree.is_dropped.load(Relaxed) {
                trees.push((id, tree.clone()));
            }
        }
        trees.sort_unstable_by_key(|(id, _)| *id);
        trees
    }

    /// Returns the ids of all trees, also of the dropped ones that no checkpoint has freed yet.
    pub fn tree_ids(&self) -> Vec<TreeId> {
        self.trees.read().keys().copied().collect()
    }

    pub fn database_size_bytes(&self, database: u32) -> u64 {
        self.trees_of(Some(database)).iter().map(|(_, tree)| tree.size_bytes()).sum()
    }

    /// Frees a tree whose creation was rolled back.
    pub fn forget(&self, id: TreeId) {
        self.trees.write().remove(&id);
    }
}

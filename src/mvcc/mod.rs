//! Snapshots, and the recent versions that lie over the blocks.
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
//! A checkpoint at LSN `C` freezes each tree's [`Memtable`], folds it into a new run of blocks, and
//! starts a new *generation* with that run. Snapshots below `C` go on reading the generation
//! before, which ends with the last of them.
//!
//! A commit may *freeze* a tree that it makes: the versions are then stamped with the first LSN,
//! and all snapshots see them.
//!
//! Invariants:
//! - A commit is in the memtables before it is in the log, so it is whole by the time any snapshot
//!   can see it.
//! - Only durable commits are folded into blocks.
//!
//! Lock order: `checkpointing`, `committing`, `trees`, a tree's generations, a memtable, the
//! snapshot list. No lock is held while a caller's code runs, except a memtable's for a point read.

mod append_map;
mod bulk;
mod checkpoint;
mod cursor;
mod filter;
mod memtable;
#[cfg(test)]
mod memtable_tests;
mod snapshot;
mod spill;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub use cursor::{Cursor, Version};
use foldhash::{HashMap, HashSet};
pub use memtable::Memtable;
use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};
pub use snapshot::Snapshot;
use snapshot::Snapshots;
pub use spill::OwnWrites;
pub use tree::{ReadPosition, RowIds, Tree};

use crate::error::Result;
use crate::runtime::leave_worker;
use crate::storage::{BlockStore, Disk, Handles, Loaded, Lsn, Run, StoredRun, TreeId};
use crate::wal::{self, Change, Durability, Log};

/// The stamp of frozen versions, which no snapshot is older than.
const FROZEN: Lsn = Lsn(1);

/// What the commit lock guards.
#[derive(Default)]
struct Committed {
    last: Lsn,
    /// Roughly the memory that versions have taken since the last checkpoint.
    recent_bytes: u64,
    /// What the next checkpoint will free of dropped trees.
    dropped_bytes: u64,
    checkpoints: u64,
    is_closing: bool,
}

impl Committed {
    fn drop(&mut self, tree: &Tree) {
        tree.is_dropped.store(true, Relaxed);
        self.dropped_bytes += tree.generation(Lsn(u64::MAX)).run.size_bytes();
    }
}

pub struct Store {
    trees: RwLock<HashMap<TreeId, Arc<Tree>>>,
    blocks: BlockStore,
    log: Arc<Log>,
    pub snapshots: Arc<Snapshots>,
    committing: Mutex<Committed>,
    checkpointing: Mutex<()>,
    wants_checkpoint: Condvar,
    /// Whether recent versions have outgrown their share of memory.
    is_lagging: AtomicBool,
    checkpoint_after_bytes: u64,
}

/// Counted since the start.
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
    pub fn open(
        StoreOptions { disk, cache_size_bytes, checkpoint_after_bytes, mode }: StoreOptions,
    ) -> Result<Self> {
        let opened = disk
            .clone()
            .map(|disk| BlockStore::open(disk, cache_size_bytes, mode == Mode::Inspection));
        let (blocks, Loaded { lsn: checkpoint, runs, handles }) =
            opened.transpose()?.unwrap_or_default();
        let mut store = Self {
            trees: RwLock::new(
                runs.into_iter()
                    .map(|StoredRun { tree, run, changed }| {
                        (tree, Arc::new(Tree::new(run, changed)))
                    })
                    .collect(),
            ),
            blocks,
            log: Log::start(None, checkpoint, false)?,
            snapshots: Arc::default(),
            committing: Mutex::new(Committed { last: checkpoint, ..Committed::default() }),
            checkpointing: Mutex::default(),
            wants_checkpoint: Condvar::new(),
            is_lagging: AtomicBool::new(false),
            checkpoint_after_bytes,
        };
        if let Some(disk) = disk {
            let last = wal::replay(&*disk, checkpoint, |lsn, record| {
                store.apply(&mut store.committing.lock(), lsn, record, &handles, &[lsn])
            })?;
            if mode != Mode::Inspection {
                store.blocks.raise_version()?;
            }
            store.log = Log::start(
                Some(disk).filter(|_| mode != Mode::Inspection),
                last,
                mode == Mode::Normal,
            )?;
        }
        Ok(store)
    }

    /// Fails if no commit would be accepted.
    pub fn check_writable(&self) -> Result<()> {
        self.log.next_lsn().map(drop)
    }

    #[cfg(test)]
    pub fn format_version(&self) -> Result<u64> {
        self.blocks.format_version()
    }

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

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshots.take(|| self.published())
    }

    /// Every tree exists, and is empty until written.
    pub fn tree(&self, id: TreeId) -> Arc<Tree> {
        let known = self.trees.read().get(&id).cloned();
        known.unwrap_or_else(|| {
            self.trees
                .write()
                .entry(id)
                .or_insert_with(|| Arc::new(Tree::new(Default::default(), Lsn(0))))
                .clone()
        })
    }

    /// As [`Tree::read_position`].
    pub fn read_position(&self, id: TreeId, at: Lsn) -> ReadPosition {
        let known = self.trees.read().get(&id).map(|tree| tree.read_position(id, at));
        known.unwrap_or_else(|| self.tree(id).read_position(id, at))
    }

    /// The trees of a database, or of all, in order.
    pub fn trees_of(&self, database: Option<u32>) -> Vec<(TreeId, Arc<Tree>)> {
        let is_wanted = |(id, tree): &(&TreeId, &Arc<Tree>)| {
            database.is_none_or(|database| id.database == database)
                && !tree.is_dropped.load(Relaxed)
        };
        let mut trees: Vec<_> = self
            .trees
            .read()
            .iter()
            .filter(is_wanted)
            .map(|(&id, tree)| (id, tree.clone()))
            .collect();
        trees.sort_unstable_by_key(|(id, _)| *id);
        trees
    }

    /// Also those of the dropped trees that no checkpoint has freed yet.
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

    fn lock_commits(&self) -> MutexGuard<'_, Committed> {
        let soon = self
            .committing
            .try_lock()
            .or_else(|| self.committing.try_lock_for(std::time::Duration::from_micros(500)));
        soon.unwrap_or_else(|| leave_worker(|| self.committing.lock()))
    }

    /// Gives a record its LSN. It is visible when [`Store::acknowledged`] says so.
    pub fn commit(&self, record: &[u8], durability: Durability) -> Result<Lsn> {
        self.commit_with(record, &Handles::default(), durability)
    }

    fn commit_with(&self, record: &[u8], handles: &Handles, durability: Durability) -> Result<Lsn> {
        let mut committed = self.lock_commits();
        let lsn = self.log.next_lsn()?;
        self.apply(
            &mut committed,
            lsn,
            record,
            handles,
            &self.snapshots.in_use(|| self.published()),
        )?;
        self.log.append(lsn, record, durability);
        if committed.recent_bytes >= self.checkpoint_after_bytes {
            self.wants_checkpoint.notify_one();
            self.is_lagging
                .store(committed.recent_bytes >= 2 * self.checkpoint_after_bytes, Relaxed);
        }
        Ok(lsn)
    }

    /// Returns when the commit is visible, and if that is wanted, on the disk.
    pub async fn acknowledged(&self, lsn: Lsn, durability: Durability) -> Result<()> {
        let reached = if durability == Durability::Deferred {
            self.log.published()
        } else {
            self.log.durable()
        };
        if reached >= lsn { Ok(()) } else { self.log.flushed(lsn).await }
    }

    /// The one place where a commit takes effect, live or in recovery. `handles` has the blocks
    /// that it names, and `readers` is as in [`Memtable::commit`].
    fn apply(
        &self,
        committed: &mut Committed,
        lsn: Lsn,
        record: &[u8],
        handles: &Handles,
        readers: &[Lsn],
    ) -> Result<()> {
        const BYTES_PER_VERSION: u64 = 96;
        let (mut open, mut frozen) = (None, HashSet::default());
        for change in wal::changes(record) {
            match change? {
                Change::Freeze(tree) => _ = frozen.insert(tree),
                Change::Open { tree, growth } => {
                    let stamp = if frozen.contains(&tree) { FROZEN } else { lsn };
                    let tree = self.tree(tree);
                    tree.size.fetch_add(growth, Relaxed);
                    tree.changed.store(lsn.0, Relaxed);
                    open = Some((tree.writable(), stamp));
                }
                Change::Write { key, value } => {
                    let (memtable, stamp) = open
                        .as_ref()
                        .ok_or_else(|| crate::types::codec::damaged("a log record"))?;
                    memtable.commit(key, value, *stamp, readers);
                    committed.recent_bytes += BYTES_PER_VERSION;
                }
                Change::Install { tree, list } => {
                    let stamp = if frozen.contains(&tree) { FROZEN } else { lsn };
                    let tree = self.tree(tree);
                    tree.changed.store(lsn.0, Relaxed);
                    tree.install(Run::decode(list, handles, stamp)?, stamp);
                }
                Change::Replace(tree) => self.tree(tree).replaced.store(lsn.0, Relaxed),
                Change::DropTree(id) => committed.drop(&self.tree(id)),
                Change::CloneDatabase { source, copy } => {
                    let sources = self.trees_of(Some(source));
                    self.trees.write().extend(sources.iter().map(|(id, tree)| {
                        (TreeId { database: copy, ..*id }, Arc::new(tree.fork()))
                    }));
                }
                Change::DropDatabase(database) => {
                    self.trees_of(Some(database)).iter().for_each(|(_, tree)| committed.drop(tree))
                }
            }
        }
        committed.recent_bytes += record.len() as u64;
        committed.last = lsn;
        Ok(())
    }
}

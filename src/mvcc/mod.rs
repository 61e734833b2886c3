//! Snapshots, and the recent versions that lie over the blocks.
//!
//! A version is stamped with the LSN of its commit and lasts until the next version of its key. A snapshot is one LSN
//! and sees the newest version at or below it:
//!
//! ```text
//! LSN        3        5         8
//! key a      put 1    put 2     delete      snapshot 4 sees a = 1
//! key b               put 7                 snapshot 6 sees a = 2, b = 7; snapshot 8 sees only b
//! ```
//!
//! A write to a key drops those of its versions that no snapshot sees, so there is nothing to vacuum. With only
//! snapshot 4 open, `a = 2` goes at the write after 8, though the older `a = 1` stays.
//!
//! A checkpoint at LSN `C` freezes each tree's [`Memtable`], folds it into a new run of blocks, and starts a new
//! *generation* with that run. Snapshots below `C` go on reading the generation before, which ends with the last of them.
//!
//! Invariants:
//! - A commit is in the memtables before it is in the log, so it is whole by the time any snapshot can see it.
//! - Only durable commits are folded into blocks.
//!
//! Lock order: `checkpointing`, `committing`, `trees`, a tree's generations, a memtable, the snapshot list. No lock is
//! held while a caller's code runs, except a memtable's for a point read.

mod checkpoint;
mod cursor;
mod memtable;
mod snapshot;
mod tree;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use cursor::{Cursor, Version};
use foldhash::HashMap;
pub use memtable::Memtable;
use parking_lot::{Condvar, Mutex, MutexGuard, RwLock};
pub use snapshot::Snapshot;
use snapshot::Snapshots;
pub use tree::Tree;

use crate::error::Result;
use crate::storage::{BlockStore, Disk, Lsn, TreeId, leave_worker};
use crate::wal::{self, Change, Log};

/// What the commit lock guards.
#[derive(Default)]
struct Committed {
    last: Lsn,
    /// Roughly the memory that versions have taken since the last checkpoint.
    recent_bytes: u64,
    /// Trees whose blocks the next checkpoint frees.
    dropped: Vec<(TreeId, Arc<Tree>)>,
    checkpoints: u64,
    is_closing: bool,
}

pub struct Store {
    trees: RwLock<HashMap<TreeId, Arc<Tree>>>,
    blocks: BlockStore,
    log: Arc<Log>,
    snapshots: Arc<Snapshots>,
    committing: Mutex<Committed>,
    checkpointing: Mutex<()>,
    wants_checkpoint: Condvar,
    checkpoint_after_bytes: u64,
}

/// Counted since the start.
pub struct Work {
    pub log: wal::LogWork,
    pub checkpoints: u64,
}

pub struct StoreOptions {
    /// `None` keeps everything in memory.
    pub disk: Option<Arc<dyn Disk>>,
    pub cache_size_bytes: u64,
    pub checkpoint_after_bytes: u64,
}

impl Store {
    /// Loads the last checkpoint and redoes the log after it.
    pub fn open(options: StoreOptions) -> Result<Self> {
        let StoreOptions { disk, cache_size_bytes, checkpoint_after_bytes } = options;
        let blocks =
            disk.as_deref().map_or(Ok(BlockStore::default()), |disk| BlockStore::open(disk, cache_size_bytes))?;
        let (checkpoint, runs) = blocks.load()?;
        let mut store = Self {
            trees: RwLock::new(runs.into_iter().map(|(id, run)| (id, Arc::new(Tree::new(run)))).collect()),
            blocks,
            log: Log::start(None, checkpoint)?,
            snapshots: Arc::default(),
            committing: Mutex::new(Committed { last: checkpoint, ..Committed::default() }),
            checkpointing: Mutex::default(),
            wants_checkpoint: Condvar::new(),
            checkpoint_after_bytes,
        };
        if let Some(disk) = disk {
            let last = wal::replay(&*disk, checkpoint, |lsn, record| {
                store.apply(&mut store.committing.lock(), lsn, record, &[lsn])
            })?;
            store.log = Log::start(Some(disk), last)?;
        }
        Ok(store)
    }

    /// The LSN that a new snapshot gets.
    pub fn published(&self) -> Lsn {
        self.log.durable()
    }

    pub fn work(&self) -> Work {
        Work { log: self.log.work(), checkpoints: self.lock_commits().checkpoints }
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshots.take(|| self.published())
    }

    /// Every tree exists, and is empty until written.
    pub fn tree(&self, id: TreeId) -> Arc<Tree> {
        let known = self.trees.read().get(&id).cloned();
        known.unwrap_or_else(|| {
            self.trees.write().entry(id).or_insert_with(|| Arc::new(Tree::new(Default::default()))).clone()
        })
    }

    pub fn database_size_bytes(&self, database: u32) -> u64 {
        let trees: Vec<Arc<Tree>> =
            self.trees.read().iter().filter(|(id, _)| id.database == database).map(|(_, tree)| tree.clone()).collect();
        trees.iter().map(|tree| tree.size_bytes()).sum()
    }

    /// Frees a tree whose creation was rolled back.
    pub fn forget(&self, id: TreeId) {
        self.trees.write().remove(&id);
    }

    fn lock_commits(&self) -> MutexGuard<'_, Committed> {
        let soon =
            self.committing.try_lock().or_else(|| self.committing.try_lock_for(std::time::Duration::from_micros(500)));
        soon.unwrap_or_else(|| leave_worker(|| self.committing.lock()))
    }

    /// Gives a record its LSN. It becomes visible when [`Store::flushed`] says so.
    pub fn commit(&self, record: &[u8]) -> Result<Lsn> {
        let mut committed = self.lock_commits();
        let lsn = self.log.next_lsn()?;
        self.apply(&mut committed, lsn, record, &self.snapshots.in_use(|| self.published()))?;
        self.log.append(lsn, record);
        if committed.recent_bytes >= self.checkpoint_after_bytes {
            self.wants_checkpoint.notify_one();
        }
        Ok(lsn)
    }

    pub async fn flushed(&self, lsn: Lsn) -> Result<()> {
        self.log.flushed(lsn).await
    }

    /// The one place where a commit takes effect, live or in recovery. `readers` is as in [`Memtable::commit`].
    fn apply(&self, committed: &mut Committed, lsn: Lsn, record: &[u8], readers: &[Lsn]) -> Result<()> {
        const BYTES_PER_VERSION: u64 = 96;
        let mut memtable = None;
        for change in wal::changes(record) {
            match change? {
                Change::Open { tree, growth } => {
                    let tree = self.tree(tree);
                    tree.size.fetch_add(growth, Relaxed);
                    tree.changed.store(lsn.0, Relaxed);
                    memtable = Some(tree.writable());
                }
                Change::Write { key, value } => {
                    let memtable = memtable.as_ref().ok_or_else(|| crate::types::codec::damaged("a log record"))?;
                    memtable.commit(key, value, lsn, readers);
                    committed.recent_bytes += BYTES_PER_VERSION;
                }
                Change::DropTree(id) => committed.dropped.extend(self.trees.write().remove_entry(&id)),
                Change::CloneDatabase { source, copy } => {
                    let mut trees = self.trees.write();
                    let copies: Vec<_> = trees
                        .iter()
                        .filter(|(id, _)| id.database == source)
                        .map(|(&id, tree)| (TreeId { database: copy, ..id }, Arc::new(tree.fork())))
                        .collect();
                    trees.extend(copies);
                }
                Change::DropDatabase(database) => {
                    committed.dropped.extend(self.trees.write().extract_if(|id, _| id.database == database))
                }
            }
        }
        committed.recent_bytes += record.len() as u64;
        committed.last = lsn;
        Ok(())
    }
}

//! Giving a record its LSN, and applying it to the trees.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashSet;
use parking_lot::MutexGuard;

use super::{Store, Tree};
use crate::error::Result;
use crate::runtime::leave_worker;
use crate::storage::{Handles, Lsn, Run, TreeId};
use crate::types::codec::damaged;
use crate::wal::{self, Change, Durability};

/// The stamp of frozen versions, which no snapshot is older than.
const FROZEN: Lsn = Lsn(1);
/// About what a version takes in a memtable, beside its key and its value.
const BYTES_PER_VERSION: u64 = 96;

/// What the commit lock guards.
#[derive(Default)]
pub(super) struct CommitState {
    /// The last commit that was applied. It may not be durable yet.
    pub last: Lsn,
    /// Roughly the memory that versions have taken since the last checkpoint.
    pub recent_bytes: u64,
    /// What the next checkpoint will free of dropped trees.
    pub dropped_bytes: u64,
    /// How many checkpoints have begun.
    pub checkpoints: u64,
    pub is_closing: bool,
}

impl CommitState {
    fn drop_tree(&mut self, tree: &Tree) {
        tree.is_dropped.store(true, Relaxed);
        self.dropped_bytes += tree.current().run.size_bytes();
    }
}

impl Store {
    /// Fails if no commit would be accepted.
    pub fn check_writable(&self) -> Result<()> {
        self.log.next_lsn().map(drop)
    }

    /// Most commits hold the lock so briefly that a wait is cheaper than leaving the worker.
    pub(super) fn lock_commits(&self) -> MutexGuard<'_, CommitState> {
        const BRIEF_WAIT: Duration = Duration::from_micros(500);
        self.committing
            .try_lock()
            .or_else(|| self.committing.try_lock_for(BRIEF_WAIT))
            .unwrap_or_else(|| leave_worker(|| self.committing.lock()))
    }

    /// Applies a record and appends it to the log. It is visible when [`Store::acknowledged`] has
    /// returned for the LSN that this gives.
    pub fn commit(&self, record: &[u8], durability: Durability) -> Result<Lsn> {
        self.commit_with(record, &Handles::default(), durability)
    }

    /// `handles` has the blocks that the record installs.
    pub(super) fn commit_with(
        &self,
        record: &[u8],
        handles: &Handles,
        durability: Durability,
    ) -> Result<Lsn> {
        let mut state = self.lock_commits();
        let lsn = self.log.next_lsn()?;
        let readers = self.snapshots.in_use(|| self.published());
        self.apply(&mut state, lsn, record, handles, &readers)?;
        self.log.append(lsn, record, durability);

        if state.recent_bytes >= self.checkpoint_after_bytes {
            self.wants_checkpoint.notify_one();
            self.is_lagging.store(state.recent_bytes >= 2 * self.checkpoint_after_bytes, Relaxed);
        }
        Ok(lsn)
    }

    /// Returns when the commit is visible and, unless it may be deferred, on the disk.
    pub async fn acknowledged(&self, lsn: Lsn, durability: Durability) -> Result<()> {
        let reached = match durability {
            Durability::Immediate => self.log.durable(),
            Durability::Deferred => self.log.published(),
        };
        if reached >= lsn { Ok(()) } else { self.log.flushed(lsn).await }
    }

    /// The one place where a commit takes effect, live or in recovery. `handles` has the blocks
    /// that it names, and `readers` is as in [`super::Memtable::commit`].
    pub(super) fn apply(
        &self,
        state: &mut CommitState,
        lsn: Lsn,
        record: &[u8],
        handles: &Handles,
        readers: &[Lsn],
    ) -> Result<()> {
        assert_eq!(lsn, state.last.next(), "commits are applied in order, with no gaps");
        let mut frozen = HashSet::default();
        // The memtable of the open tree, and the stamp for the writes to it.
        let mut open = None;
        for change in wal::changes(record) {
            match change? {
                Change::Freeze(id) => _ = frozen.insert(id),
                Change::Open { tree: id, growth } => {
                    let stamp = if frozen.contains(&id) { FROZEN } else { lsn };
                    let tree = self.tree(id);
                    tree.size.fetch_add(growth, Relaxed);
                    tree.changed.store(lsn.0, Relaxed);
                    open = Some((tree.writable(), stamp));
                }
                Change::Write { key, value } => {
                    let (memtable, stamp) = open.as_ref().ok_or_else(|| damaged("a log record"))?;
                    memtable.commit(key, value, *stamp, readers);
                    state.recent_bytes += BYTES_PER_VERSION;
                }
                Change::Install { tree: id, list } => {
                    let stamp = if frozen.contains(&id) { FROZEN } else { lsn };
                    let tree = self.tree(id);
                    tree.changed.store(lsn.0, Relaxed);
                    tree.install(Run::decode(list, handles, stamp)?, stamp);
                }
                Change::Replace(id) => self.tree(id).replaced.store(lsn.0, Relaxed),
                Change::DropTree(id) => state.drop_tree(&self.tree(id)),
                Change::DropDatabase(database) => {
                    for (_, tree) in self.trees_of(Some(database)) {
                        state.drop_tree(&tree);
                    }
                }
                Change::CloneDatabase { source, copy } => self.clone_trees(source, copy),
            }
        }
        state.recent_bytes += record.len() as u64;
        state.last = lsn;
        Ok(())
    }

    fn clone_trees(&self, source: u32, copy: u32) {
        let sources = self.trees_of(Some(source));
        let mut trees = self.trees.write();
        for (id, tree) in sources {
            trees.insert(TreeId { database: copy, file: id.file }, Arc::new(tree.fork()));
        }
    }
}

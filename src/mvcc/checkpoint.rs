//! Folding recent versions into blocks, while commits and reads go on.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::MutexGuard;

use super::tree::Generation;
use super::{Memtable, Store, Tree};
use crate::error::Result;
use crate::runtime::leave_worker;
use crate::storage::{Checkpoint, IterChanges, Lsn, Run, TreeId};

const IDLE_TICK: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

struct Frozen {
    id: TreeId,
    tree: Arc<Tree>,
    generation: Generation,
    size: i64,
    changed: Lsn,
}

impl Store {
    /// The body of the background thread. It returns after [`Store::stop_checkpoints`].
    pub fn run_checkpoints(&self) {
        let mut last = Instant::now();
        let (mut has_failed, mut last_seen) = (false, Lsn(0));
        loop {
            let mut committed = self.committing.lock();
            if !committed.is_closing
                && (has_failed || committed.recent_bytes < self.checkpoint_after_bytes)
            {
                self.wants_checkpoint.wait_for(&mut committed, IDLE_TICK);
            }
            if committed.is_closing {
                return;
            }
            let garbage_bytes = committed.dropped_bytes + self.blocks.unused_bytes();
            let is_idle = committed.last == std::mem::replace(&mut last_seen, committed.last);
            let is_overdue =
                committed.recent_bytes + garbage_bytes > 0 && last.elapsed() >= LONGEST_INTERVAL;
            let is_due = is_overdue
                || committed.recent_bytes
                    + if is_idle { garbage_bytes } else { committed.dropped_bytes }
                    >= self.checkpoint_after_bytes;
            drop(committed);
            if is_due {
                let outcome = self.checkpoint();
                if let (Err(error), false) = (&outcome, has_failed) {
                    tracing::error!("checkpoint failed: {error}");
                }
                has_failed = outcome.is_err();
                last = Instant::now();
            } else {
                self.drop_unread_generations();
            }
        }
    }

    pub fn stop_checkpoints(&self) {
        self.committing.lock().is_closing = true;
        self.wants_checkpoint.notify_all();
    }

    /// Makes the next start quick, and ends the log.
    pub fn close(&self) -> Result<()> {
        let outcome = if self.is_durable() { self.checkpoint() } else { Ok(()) };
        self.log.close();
        outcome
    }

    /// Slows a writer down to the pace of checkpoints. If those fail, so does it, or memory would
    /// have no bound.
    pub fn keep_pace(&self) -> Result<()> {
        if !self.is_lagging.load(Relaxed) {
            return Ok(());
        }
        leave_worker(|| {
            // The background thread may start the next checkpoint first, which ends the lag.
            while self.is_lagging.load(Relaxed) {
                if let Some(alone) = self.checkpointing.try_lock_for(Duration::from_millis(5))
                    && self.is_lagging.load(Relaxed)
                {
                    return self.checkpoint_under(&alone).map(drop);
                }
            }
            Ok(())
        })
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_under(&self.checkpointing.lock()).map(drop)
    }

    /// Returns its LSN. After a failure the frozen memtables stay in place, and the next checkpoint
    /// folds them too.
    pub(super) fn checkpoint_under(&self, _alone: &MutexGuard<'_, ()>) -> Result<Lsn> {
        let mut committed = self.committing.lock();
        let (lsn, recent_bytes) = (committed.last, std::mem::take(&mut committed.recent_bytes));
        (committed.dropped_bytes, committed.checkpoints) = (0, committed.checkpoints + 1);
        let was_lagging = self.is_lagging.swap(false, Relaxed);
        let frozen: Vec<Frozen> =
            self.trees_of(None).iter().filter_map(|(id, tree)| freeze(*id, tree)).collect();
        let dropped: BTreeSet<TreeId> = self
            .trees
            .read()
            .iter()
            .filter(|(_, tree)| tree.is_dropped.load(Relaxed))
            .map(|(&id, _)| id)
            .collect();
        drop(committed);
        self.store_frozen(lsn, frozen, &dropped).inspect_err(|_| {
            self.committing.lock().recent_bytes += recent_bytes;
            self.is_lagging.fetch_or(was_lagging, Relaxed);
        })?;
        self.drop_unread_generations();
        self.log.release(lsn).map(|()| lsn)
    }

    fn store_frozen(
        &self,
        lsn: Lsn,
        frozen: Vec<Frozen>,
        dropped: &BTreeSet<TreeId>,
    ) -> Result<()> {
        pollster::block_on(self.log.flushed(lsn))?;
        let mut checkpoint = self.blocks.begin_checkpoint()?;
        dropped.iter().try_for_each(|&id| checkpoint.drop_run(id))?;
        let mut folded = Folded::default();
        let runs = frozen
            .iter()
            .map(|frozen| fold(frozen, &mut checkpoint, &mut folded))
            .collect::<Result<Vec<_>>>()?;
        checkpoint.commit(lsn)?;

        for (frozen, run) in frozen.iter().zip(runs) {
            frozen.tree.size.fetch_add(run.entry_count() as i64 - frozen.size, Relaxed);
            let mut generations = frozen.tree.generations.write();
            let current = Arc::make_mut(generations.last_mut().expect("never empty"));
            // Snapshots below `lsn` see nothing in the newer memtables, and should not keep them
            // alive.
            let memtables = current
                .memtables
                .drain(..current.memtables.len() - frozen.generation.memtables.len())
                .collect();
            generations.push(Arc::new(Generation { from: lsn, memtables, run, is_stored: true }));
        }
        // Freeing a tree takes a while, so it outlives the lock.
        let freed: Vec<_> = self.trees.write().extract_if(|id, _| dropped.contains(id)).collect();
        tracing::debug!(lsn = lsn.0, written = frozen.len(), dropped = freed.len(), "checkpoint");
        Ok(())
    }

    fn drop_unread_generations(&self) {
        let readers = self.snapshots.in_use(|| self.published());
        let trees: Vec<Arc<Tree>> = self
            .trees
            .read()
            .values()
            .filter(|tree| tree.generations.read().len() > 1)
            .cloned()
            .collect();
        for tree in trees {
            let mut generations = tree.generations.write();
            let all = generations.clone();
            let mut ends = all.iter().skip(1).map(|next| next.from);
            generations.retain(|generation| {
                let end = ends.next().unwrap_or(Lsn(u64::MAX));
                readers
                    .iter()
                    .find(|&&reader| reader >= generation.from)
                    .is_none_or(|&reader| reader < end)
            });
            // Freeing a memtable takes a while, so `all` outlives the lock.
            drop(generations);
        }
    }
}

fn freeze(id: TreeId, tree: &Arc<Tree>) -> Option<Frozen> {
    let generation =
        Some(tree.freeze()).filter(|frozen| !frozen.memtables.is_empty() || !frozen.is_stored)?;
    Some(Frozen { id, tree: tree.clone(), generation, size: tree.size(), changed: tree.changed() })
}

/// The result of each fold, by the addresses of what went in. Clones share those, and so share the
/// result.
type Folded = HashMap<(*const Run, *const Memtable), Arc<Run>>;

fn fold(frozen: &Frozen, checkpoint: &mut Checkpoint<'_>, folded: &mut Folded) -> Result<Arc<Run>> {
    let mut run = frozen.generation.run.clone();
    for memtable in frozen.generation.memtables.iter().rev() {
        run = match folded.entry((Arc::as_ptr(&run), Arc::as_ptr(memtable))) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(unknown) => unknown
                .insert(Arc::new(
                    memtable
                        .with_newest(|changes| run.fold(IterChanges::new(changes), checkpoint))?,
                ))
                .clone(),
        };
    }
    checkpoint.put_run(frozen.id, &run, frozen.changed).map(|()| run)
}

//! Folding recent versions into blocks, while commits and reads go on.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::MutexGuard;

use super::commit::CommitState;
use super::tree::Generation;
use super::{Memtable, Store, Tree};
use crate::error::Result;
use crate::runtime::leave_worker;
use crate::storage::{Checkpoint, IterChanges, Lsn, Run, TreeId};

/// How often the background thread looks for work when nobody wakes it.
const IDLE_TICK: Duration = Duration::from_secs(1);
/// After this long, any change at all is worth a checkpoint.
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

/// A tree that a checkpoint has to write, as it was when the checkpoint began.
struct Sealed {
    id: TreeId,
    tree: Arc<Tree>,
    /// It has only sealed memtables.
    generation: Generation,
    size: i64,
    changed: Lsn,
}

/// The result of each fold, by the addresses of what went in. Clones share those, and so share the
/// result.
type Folded = HashMap<(*const Run, *const Memtable), Arc<Run>>;

impl Store {
    /// The body of the background thread. It returns after [`Store::stop_checkpoints`].
    pub fn run_checkpoints(&self) {
        let mut last_checkpoint = Instant::now();
        let mut last_commit = Lsn(0);
        let mut has_failed = false;
        loop {
            let mut state = self.committing.lock();
            let is_urgent = state.recent_bytes >= self.checkpoint_after_bytes && !has_failed;
            if !state.is_closing && !is_urgent {
                self.wants_checkpoint.wait_for(&mut state, IDLE_TICK);
            }
            if state.is_closing {
                return;
            }
            let is_idle = state.last == last_commit;
            last_commit = state.last;
            let is_due = self.is_checkpoint_due(&state, is_idle, last_checkpoint.elapsed());
            drop(state);

            if !is_due {
                self.drop_unread_generations();
                continue;
            }
            let outcome = self.checkpoint();
            if let Err(error) = &outcome
                && !has_failed
            {
                tracing::error!("checkpoint failed: {error}");
            }
            has_failed = outcome.is_err();
            last_checkpoint = Instant::now();
        }
    }

    fn is_checkpoint_due(&self, state: &CommitState, is_idle: bool, since_last: Duration) -> bool {
        let garbage_bytes = state.dropped_bytes + self.blocks.unused_bytes();
        if since_last >= LONGEST_INTERVAL && state.recent_bytes + garbage_bytes > 0 {
            return true;
        }
        // Each checkpoint leaves unused blocks. Under load, counting them would start the next.
        let counted_bytes = if is_idle { garbage_bytes } else { state.dropped_bytes };
        state.recent_bytes + counted_bytes >= self.checkpoint_after_bytes
    }

    pub fn stop_checkpoints(&self) {
        self.committing.lock().is_closing = true;
        self.wants_checkpoint.notify_all();
    }

    /// Takes a last checkpoint, which makes the next start quick, and ends the log.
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
                    self.checkpoint_under(&alone)?;
                    break;
                }
            }
            Ok(())
        })
    }

    /// Folds every commit so far into blocks, and frees the log up to there.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_under(&self.checkpointing.lock())?;
        Ok(())
    }

    /// Returns the checkpoint's LSN. After a failure the sealed memtables stay in place, and the
    /// next checkpoint folds them too.
    pub(super) fn checkpoint_under(&self, _checkpointing: &MutexGuard<'_, ()>) -> Result<Lsn> {
        let mut state = self.committing.lock();
        let lsn = state.last;
        let recent_bytes = std::mem::take(&mut state.recent_bytes);
        state.dropped_bytes = 0;
        state.checkpoints += 1;
        let was_lagging = self.is_lagging.swap(false, Relaxed);
        let sealed: Vec<Sealed> =
            self.trees_of(None).into_iter().filter_map(|(id, tree)| Sealed::of(id, tree)).collect();
        let dropped = self.dropped_trees();
        drop(state);

        if let Err(error) = self.store_sealed(lsn, sealed, &dropped) {
            self.committing.lock().recent_bytes += recent_bytes;
            self.is_lagging.fetch_or(was_lagging, Relaxed);
            return Err(error);
        }
        self.drop_unread_generations();
        self.log.release(lsn)?;
        Ok(lsn)
    }

    fn dropped_trees(&self) -> BTreeSet<TreeId> {
        let trees = self.trees.read();
        trees.iter().filter(|(_, tree)| tree.is_dropped.load(Relaxed)).map(|(&id, _)| id).collect()
    }

    fn store_sealed(
        &self,
        lsn: Lsn,
        sealed: Vec<Sealed>,
        dropped: &BTreeSet<TreeId>,
    ) -> Result<()> {
        // Blocks must hold nothing that the log could yet lose.
        pollster::block_on(self.log.flushed(lsn))?;
        let mut checkpoint = self.blocks.begin_checkpoint()?;
        for &id in dropped {
            checkpoint.drop_run(id)?;
        }
        let mut folded = Folded::default();
        let mut runs = Vec::new();
        for tree in &sealed {
            runs.push(tree.fold(&mut checkpoint, &mut folded)?);
        }
        checkpoint.commit(lsn)?;

        for (Sealed { tree, generation, size, .. }, run) in sealed.iter().zip(runs) {
            // The estimate becomes exact, but for what has been committed meanwhile.
            tree.size.fetch_add(run.entry_count() as i64 - size, Relaxed);
            tree.finish_checkpoint(lsn, generation, run);
        }
        // Freeing a tree takes a while, so it outlives the lock.
        let freed: Vec<_> = self.trees.write().extract_if(|id, _| dropped.contains(id)).collect();
        tracing::debug!(lsn = lsn.0, written = sealed.len(), dropped = freed.len(), "checkpoint");
        Ok(())
    }

    fn drop_unread_generations(&self) {
        let readers = self.snapshots.in_use(|| self.published());
        let trees: Vec<Arc<Tree>> =
            self.trees.read().values().filter(|tree| tree.has_old_generations()).cloned().collect();
        for tree in trees {
            tree.drop_unread_generations(&readers);
        }
    }
}

impl Sealed {
    /// Seals a tree's memtable. Returns `None` if the block file has all of the tree already.
    fn of(id: TreeId, tree: Arc<Tree>) -> Option<Self> {
        let generation = tree.seal();
        if generation.memtables.is_empty() && generation.is_stored {
            return None;
        }
        Some(Self { id, generation, size: tree.size(), changed: tree.changed(), tree })
    }

    /// Folds the memtables into the run, oldest first, and stores the result as the tree's.
    fn fold(&self, checkpoint: &mut Checkpoint<'_>, folded: &mut Folded) -> Result<Arc<Run>> {
        let mut run = self.generation.run.clone();
        for memtable in self.generation.memtables.iter().rev() {
            run = match folded.entry((Arc::as_ptr(&run), Arc::as_ptr(memtable))) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(unknown) => {
                    let new =
                        memtable.with_newest(|edits| run.fold(IterChanges::new(edits), checkpoint));
                    unknown.insert(Arc::new(new?)).clone()
                }
            };
        }
        checkpoint.put_run(self.id, &run, self.changed)?;
        Ok(run)
    }
}

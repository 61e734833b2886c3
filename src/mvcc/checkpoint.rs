//! Folding recent versions into blocks, while commits and reads go on.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::tree::Generation;
use super::{Memtable, Store, Tree};
use crate::error::Result;
use crate::storage::{Checkpoint, Lsn, Run, TreeId};

const IDLE_TICK: Duration = Duration::from_secs(1);
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

struct Frozen {
    id: TreeId,
    tree: Arc<Tree>,
    generation: Generation,
    size: i64,
}

impl Store {
    /// The body of the background thread. It returns after [`Store::stop_checkpoints`].
    pub fn run_checkpoints(&self) {
        let mut last = Instant::now();
        let mut has_failed = false;
        loop {
            let mut committed = self.committing.lock();
            if !committed.is_closing && (has_failed || committed.recent_bytes < self.checkpoint_after_bytes) {
                self.wants_checkpoint.wait_for(&mut committed, IDLE_TICK);
            }
            if committed.is_closing {
                return;
            }
            let is_overdue = committed.recent_bytes > 0 && last.elapsed() >= LONGEST_INTERVAL;
            let is_due = is_overdue || committed.recent_bytes >= self.checkpoint_after_bytes;
            drop(committed);
            if is_due {
                has_failed =
                    self.checkpoint().inspect_err(|error| tracing::error!("checkpoint failed: {error}")).is_err();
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
    pub fn close(&self, is_durable: bool) -> Result<()> {
        let outcome = if is_durable { self.checkpoint() } else { Ok(()) };
        self.log.close();
        outcome
    }

    /// After a failure the frozen memtables stay in place, and the next checkpoint folds them too.
    pub fn checkpoint(&self) -> Result<()> {
        let _alone = self.checkpointing.lock();
        let (lsn, frozen, dropped) = {
            let mut committed = self.committing.lock();
            (committed.recent_bytes, committed.checkpoints) = (0, committed.checkpoints + 1);
            let frozen: Vec<Frozen> = self.trees.read().iter().filter_map(|(&id, tree)| freeze(id, tree)).collect();
            (committed.last, frozen, committed.dropped.clone())
        };
        futures::executor::block_on(self.log.flushed(lsn))?;

        let mut checkpoint = self.blocks.begin_checkpoint()?;
        dropped.iter().try_for_each(|(id, _)| checkpoint.drop_run(*id))?;
        let mut folded = Folded::default();
        let runs =
            frozen.iter().map(|frozen| fold(frozen, &mut checkpoint, &mut folded)).collect::<Result<Vec<_>>>()?;
        checkpoint.commit(lsn)?;

        for (frozen, run) in frozen.iter().zip(runs) {
            frozen.tree.size.fetch_add(run.entry_count() as i64 - frozen.size, Relaxed);
            let mut generations = frozen.tree.generations.write();
            let current = Arc::make_mut(generations.last_mut().expect("never empty"));
            // Snapshots below `lsn` see nothing in the newer memtables, and should not keep them alive.
            let memtables =
                current.memtables.drain(..current.memtables.len() - frozen.generation.memtables.len()).collect();
            generations.push(Arc::new(Generation { from: lsn, memtables, run, is_stored: true }));
        }
        self.committing.lock().dropped.drain(..dropped.len());
        self.drop_unread_generations();
        tracing::debug!(lsn = lsn.0, trees = frozen.len(), "checkpoint");
        self.log.release(lsn)
    }

    fn drop_unread_generations(&self) {
        let readers = self.snapshots.in_use(|| self.published());
        let trees: Vec<Arc<Tree>> =
            self.trees.read().values().filter(|tree| tree.generations.read().len() > 1).cloned().collect();
        for tree in trees {
            let mut generations = tree.generations.write();
            let all = generations.clone();
            let mut ends = all.iter().skip(1).map(|next| next.from);
            generations.retain(|generation| {
                let end = ends.next().unwrap_or(Lsn(u64::MAX));
                readers.iter().find(|&&reader| reader >= generation.from).is_none_or(|&reader| reader < end)
            });
            // Freeing a memtable takes a while, so `all` outlives the lock.
            drop(generations);
        }
    }
}

fn freeze(id: TreeId, tree: &Arc<Tree>) -> Option<Frozen> {
    let generation = Some(tree.freeze()).filter(|frozen| !frozen.memtables.is_empty() || !frozen.is_stored)?;
    Some(Frozen { id, tree: tree.clone(), generation, size: tree.size() })
}

/// The result of each fold, by the addresses of what went in. Clones share those, and so share the result.
type Folded = HashMap<(*const Run, *const Memtable), Arc<Run>>;

fn fold(frozen: &Frozen, checkpoint: &mut Checkpoint<'_>, folded: &mut Folded) -> Result<Arc<Run>> {
    let mut run = frozen.generation.run.clone();
    for memtable in frozen.generation.memtables.iter().rev() {
        run = match folded.entry((Arc::as_ptr(&run), Arc::as_ptr(memtable))) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(unknown) => {
                unknown.insert(Arc::new(memtable.with_newest(|changes| run.fold(changes, checkpoint))?)).clone()
            }
        };
    }
    checkpoint.put_run(frozen.id, &run).map(|()| run)
}

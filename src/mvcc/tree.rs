//! One ordered map as every open snapshot sees it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use super::{Memtable, Version};
use crate::error::Result;
use crate::storage::{Lsn, OpenBlock, Run, TreeId};

/// What snapshots read from the LSN `from` until that of the next generation.
#[derive(Clone)]
pub(super) struct Generation {
    pub from: Lsn,
    /// Newest first. Commits go to the first, and the others are frozen.
    pub memtables: Vec<Arc<Memtable>>,
    pub run: Arc<Run>,
    /// Whether the last checkpoint lists `run` for this tree.
    pub is_stored: bool,
}

/// Where in a tree a reader with one snapshot has last been, from where the next read is quicker.
#[derive(Default)]
pub struct ReadPosition {
    generation: Option<(TreeId, Arc<Generation>)>,
    pub(super) block: Option<OpenBlock>,
}

impl ReadPosition {
    pub fn is_in(&self, tree: TreeId) -> bool {
        self.generation.as_ref().is_some_and(|(own, _)| *own == tree)
    }

    pub(super) fn generation(&self) -> &Generation {
        &self.generation.as_ref().expect("a place is in a tree").1
    }

    pub fn get<T>(
        &mut self,
        key: &[u8],
        at: Lsn,
        read: impl FnOnce(&[u8], Version) -> T,
    ) -> Result<Option<T>> {
        let (_, generation) = self.generation.as_ref().expect("a place is in a tree");
        match generation.memtables.iter().find_map(|memtable| memtable.get(key, at.0)) {
            Some(found) => {
                Ok(found.value.map(|value| read(&value, Version::Committed(Lsn(found.stamp)))))
            }
            None => generation.run.get(key, &mut self.block, |entry| {
                read(entry.value, Version::Committed(entry.lsn))
            }),
        }
    }
}

/// The counter of a table's row ids. `txn::row_ids` keeps it.
pub struct RowIds {
    pub next: AtomicU64,
    /// No id below this one is given out after a restart.
    pub logged: Mutex<u64>,
}

pub struct Tree {
    /// Oldest first, never empty.
    pub(super) generations: RwLock<Vec<Arc<Generation>>>,
    pub(super) size: AtomicI64,
    pub(super) changed: AtomicU64,
    pub(super) replaced: AtomicU64,
    /// It stays readable until a checkpoint, since the commit that drops it may yet fail.
    pub(super) is_dropped: AtomicBool,
    /// Only for a table's tree, from its first write.
    pub row_ids: OnceLock<RowIds>,
}

impl Tree {
    pub(super) fn new(run: Run, changed: Lsn) -> Self {
        let size = AtomicI64::new(run.entry_count() as i64);
        let generation = Generation {
            from: Lsn(0),
            memtables: vec![Arc::default()],
            run: Arc::new(run),
            is_stored: true,
        };
        Self {
            generations: RwLock::new(vec![Arc::new(generation)]),
            size,
            changed: changed.0.into(),
            replaced: AtomicU64::new(0),
            is_dropped: AtomicBool::new(false),
            row_ids: OnceLock::new(),
        }
    }

    /// Ends the writes to its newest memtable, unless that is empty. Returns the generation with
    /// only what is frozen.
    pub(super) fn freeze(&self) -> Generation {
        let mut generations = self.generations.write();
        let current = generations.last_mut().expect("never empty");
        if !current.memtables[0].is_empty() {
            Arc::make_mut(current).memtables.insert(0, Arc::default());
        }
        Generation { memtables: current.memtables[1..].to_vec(), ..Generation::clone(current) }
    }

    /// A tree that shares all that this one has by now.
    pub(super) fn fork(&self) -> Self {
        let mut generation = Generation { from: Lsn(0), is_stored: false, ..self.freeze() };
        generation.memtables.insert(0, Arc::default());
        Self {
            generations: RwLock::new(vec![Arc::new(generation)]),
            size: self.size().into(),
            ..Self::new(Run::default(), self.changed())
        }
    }

    /// Replaces the blocks for the snapshots from `lsn` on.
    pub(super) fn install(&self, run: Run, lsn: Lsn) {
        let mut generations = self.generations.write();
        let current = generations.last().expect("never empty");
        self.size.fetch_add(run.entry_count() as i64 - current.run.entry_count() as i64, Relaxed);
        let next = Generation {
            from: lsn,
            memtables: current.memtables.clone(),
            run: Arc::new(run),
            is_stored: false,
        };
        generations.push(Arc::new(next));
    }

    /// About how many entries there are.
    pub fn size(&self) -> i64 {
        self.size.load(Relaxed)
    }

    /// About what its blocks and its recent versions take.
    pub fn size_bytes(&self) -> u64 {
        let generation = self.generation(Lsn(u64::MAX));
        generation.run.size_bytes()
            + generation.memtables.iter().map(|memtable| memtable.size_bytes()).sum::<u64>()
    }

    /// The LSN of the last commit that wrote here. It may not be published yet.
    pub fn changed(&self) -> Lsn {
        Lsn(self.changed.load(Relaxed))
    }

    /// The LSN at which it took the place of another tree. Zero if no open snapshot can be older
    /// than that.
    pub fn replaced(&self) -> Lsn {
        Lsn(self.replaced.load(Relaxed))
    }

    pub(super) fn generation(&self, at: Lsn) -> Arc<Generation> {
        let generations = self.generations.read();
        generations
            .iter()
            .rev()
            .find(|generation| generation.from <= at)
            .expect("a snapshot keeps its generation")
            .clone()
    }

    pub(super) fn writable(&self) -> Arc<Memtable> {
        self.generation(Lsn(u64::MAX)).memtables[0].clone()
    }

    /// The caller holds a snapshot at `at` for as long as it uses the place.
    pub fn read_position(&self, id: TreeId, at: Lsn) -> ReadPosition {
        ReadPosition { generation: Some((id, self.generation(at))), block: None }
    }
}

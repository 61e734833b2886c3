//! One ordered map as every open snapshot sees it: its generations, and point reads of them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

use super::{Memtable, Version};
use crate::error::Result;
use crate::storage::{Lsn, OpenBlock, Run, TreeId};

const NEVER_EMPTY: &str = "a tree has a generation";

/// What snapshots read from the LSN `from` until that of the next generation.
#[derive(Clone)]
pub(super) struct Generation {
    pub from: Lsn,
    /// Newest first. In the current generation commits go to the first, and the others are sealed.
    pub memtables: Vec<Arc<Memtable>>,
    pub run: Arc<Run>,
    /// Whether the last checkpoint lists `run` for this tree.
    pub is_stored: bool,
}

/// Where in a tree a reader with one snapshot has last been, from where the next read is quicker.
/// The default is in no tree, and cannot be read from.
#[derive(Default)]
pub struct ReadPosition {
    generation: Option<(TreeId, Arc<Generation>)>,
    pub(super) block: Option<OpenBlock>,
}

impl ReadPosition {
    pub fn is_in(&self, tree: TreeId) -> bool {
        self.generation.as_ref().is_some_and(|(id, _)| *id == tree)
    }

    pub(super) fn generation(&self) -> &Generation {
        &self.generation.as_ref().expect("the position is in a tree").1
    }

    /// Lends `read` the value that the snapshot `at` sees for a key, if it sees one.
    pub fn get<T>(
        &mut self,
        key: &[u8],
        at: Lsn,
        read: impl FnOnce(&[u8], Version) -> T,
    ) -> Result<Option<T>> {
        let (_, generation) = self.generation.as_ref().expect("the position is in a tree");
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
    /// Oldest first, never empty. The last is the current one.
    generations: RwLock<Vec<Arc<Generation>>>,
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
        let size = run.entry_count() as i64;
        let generation = Generation {
            from: Lsn(0),
            memtables: vec![Arc::default()],
            run: Arc::new(run),
            is_stored: true,
        };
        Self::with_generation(generation, size, changed)
    }

    fn with_generation(generation: Generation, size: i64, changed: Lsn) -> Self {
        Self {
            generations: RwLock::new(vec![Arc::new(generation)]),
            size: size.into(),
            changed: changed.0.into(),
            replaced: AtomicU64::new(0),
            is_dropped: AtomicBool::new(false),
            row_ids: OnceLock::new(),
        }
    }

    /// About how many entries there are.
    pub fn size(&self) -> i64 {
        self.size.load(Relaxed)
    }

    /// About what its blocks and its recent versions take.
    pub fn size_bytes(&self) -> u64 {
        let current = self.current();
        let recent_bytes: u64 = current.memtables.iter().map(|recent| recent.size_bytes()).sum();
        current.run.size_bytes() + recent_bytes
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

    /// Begins to read this tree, whose id is `id`. The caller holds a snapshot at `at` for as long
    /// as it uses the position.
    pub fn read_position(&self, id: TreeId, at: Lsn) -> ReadPosition {
        let generations = self.generations.read();
        let generation = generations.iter().rev().find(|generation| generation.from <= at);
        let generation = generation.expect("a snapshot keeps its generation").clone();
        ReadPosition { generation: Some((id, generation)), block: None }
    }

    pub(super) fn current(&self) -> Arc<Generation> {
        self.generations.read().last().expect(NEVER_EMPTY).clone()
    }

    /// The memtable that commits go to.
    pub(super) fn writable(&self) -> Arc<Memtable> {
        self.current().memtables[0].clone()
    }

    /// Ends the writes to its newest memtable, unless that is empty. Returns the current generation
    /// with only its sealed memtables. The caller holds the commit lock.
    pub(super) fn seal(&self) -> Generation {
        let mut generations = self.generations.write();
        let current = generations.last_mut().expect(NEVER_EMPTY);
        if !current.memtables[0].is_empty() {
            Arc::make_mut(current).memtables.insert(0, Arc::default());
        }
        Generation { memtables: current.memtables[1..].to_vec(), ..Generation::clone(current) }
    }

    /// Returns a tree that shares all that this one has by now.
    pub(super) fn fork(&self) -> Self {
        let mut generation = Generation { from: Lsn(0), is_stored: false, ..self.seal() };
        generation.memtables.insert(0, Arc::default());
        Self::with_generation(generation, self.size(), self.changed())
    }

    /// Replaces the blocks for the snapshots from `lsn` on.
    pub(super) fn install(&self, run: Run, lsn: Lsn) {
        let mut generations = self.generations.write();
        let current = generations.last().expect(NEVER_EMPTY);
        self.size.fetch_add(run.entry_count() as i64 - current.run.entry_count() as i64, Relaxed);
        let memtables = current.memtables.clone();
        let run = Arc::new(run);
        generations.push(Arc::new(Generation { from: lsn, memtables, run, is_stored: false }));
    }

    /// Starts the generation of the checkpoint at `lsn`, which has folded `sealed` into `run`.
    pub(super) fn finish_checkpoint(&self, lsn: Lsn, sealed: &Generation, run: Arc<Run>) {
        let mut generations = self.generations.write();
        let current = Arc::make_mut(generations.last_mut().expect(NEVER_EMPTY));
        assert!(Arc::ptr_eq(&current.run, &sealed.run), "no run is installed during a checkpoint");
        assert!(current.from <= lsn, "a checkpoint's generation is the newest");

        // Snapshots below `lsn` see nothing in the newer memtables, and should not keep them alive.
        let newer_count = current.memtables.len() - sealed.memtables.len();
        let memtables = current.memtables.drain(..newer_count).collect();
        generations.push(Arc::new(Generation { from: lsn, memtables, run, is_stored: true }));
    }

    pub(super) fn has_old_generations(&self) -> bool {
        self.generations.read().len() > 1
    }

    /// `readers` is as in [`Memtable::commit`].
    pub(super) fn drop_unread_generations(&self, readers: &[Lsn]) {
        let mut generations = self.generations.write();
        let all = generations.clone();
        let mut ends = all.iter().skip(1).map(|next| next.from);
        generations.retain(|generation| {
            let end = ends.next().unwrap_or(Lsn::MAX);
            let first_reader = readers.iter().find(|&&reader| reader >= generation.from);
            first_reader.is_none_or(|&reader| reader < end)
        });
        // Freeing a memtable takes a while, so `all` outlives the lock.
        drop(generations);
    }
}

//! Where blocks live: in the block file or a scratch file behind one bounded cache, or, with no
//! data folder, in memory.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::block::{BLOCK_BYTES, Block};
use super::block_file::{BlockFile, FileChange, damage, verify_checksum, with_checksum};
use super::run::Run;
use super::{Disk, File, Lsn, TreeId};
use crate::error::{Error, Result};
use crate::runtime::leave_worker;
use crate::types::codec::{damaged, put_number, take_number};

#[derive(Clone)]
struct BlockWeight;

impl quick_cache::Weighter<u64, Arc<Block>> for BlockWeight {
    fn weight(&self, _: &u64, block: &Arc<Block>) -> u64 {
        block.bytes().len() as u64
    }
}

struct Folder {
    disk: Arc<dyn Disk>,
    file: BlockFile,
    cache: quick_cache::sync::Cache<u64, Arc<Block>, BlockWeight>,
    /// Blocks that have lost their handles. The next checkpoint deletes them.
    unused: Mutex<Vec<u64>>,
    /// Hits that have gone past the cache.
    shortcuts: AtomicU64,
    /// What is left of the memory that scratch blocks may take before they are written.
    scratch_room_bytes: AtomicU64,
}

enum Place {
    Memory(Arc<Block>),
    /// A scratch block for which there was room.
    Held(Arc<Folder>, Arc<Block>),
    File(Arc<Folder>),
    Scratch(Arc<Folder>, Arc<dyn File>, Range<u64>),
}

/// Keeps a block readable. Every run that the file lists is also in memory, so a block with no
/// handle can go.
pub struct BlockHandle {
    pub(super) id: u64,
    place: Place,
    /// The block while the cache has it, and how often it has been reached this way since the cache
    /// was last asked.
    shortcut: Mutex<(Weak<Block>, u8)>,
}

/// By the ids of their blocks.
pub type Handles = HashMap<u64, Arc<BlockHandle>>;

impl BlockHandle {
    fn new(id: u64, place: Place) -> Self {
        Self { id, place, shortcut: Mutex::default() }
    }

    /// For a block that no stored run will list, so its id does not matter.
    pub(super) fn unstored(block: Block) -> Self {
        BlockHandle::new(0, Place::Memory(Arc::new(block)))
    }

    pub(super) fn load(&self) -> Result<Arc<Block>> {
        let folder = match &self.place {
            Place::Memory(block) | Place::Held(_, block) => return Ok(block.clone()),
            Place::File(folder) | Place::Scratch(folder, ..) => folder,
        };
        // The cache still has to learn now and then that the block is in use.
        const MAX_SHORTCUTS: u8 = 15;
        let mut shortcut = self.shortcut.lock();
        if shortcut.1 < MAX_SHORTCUTS
            && let Some(block) = shortcut.0.upgrade()
        {
            shortcut.1 += 1;
            return Ok(block);
        }
        folder.shortcuts.fetch_add(std::mem::take(&mut shortcut.1).into(), Relaxed);
        if let Some(block) = folder.cache.get(&self.id) {
            shortcut.0 = Arc::downgrade(&block);
            return Ok(block);
        }
        drop(shortcut);
        let block = Arc::new(leave_worker(|| {
            let Place::Scratch(_, file, range) = &self.place else {
                return folder.file.read(self.id);
            };
            let mut bytes = vec![0; (range.end - range.start) as usize];
            file.read(range.start, &mut bytes)?;
            let length =
                verify_checksum(self.id, &bytes).ok_or_else(|| damaged("a temporary file"))?.len();
            bytes.truncate(length);
            Ok(Block::new(bytes))
        })?);
        folder.cache.insert(self.id, block.clone());
        Ok(block)
    }
}

impl Drop for BlockHandle {
    fn drop(&mut self) {
        if let Place::File(folder) | Place::Scratch(folder, ..) = &self.place {
            folder.cache.remove(&self.id);
        }
        match &self.place {
            Place::File(folder) => folder.unused.lock().push(self.id),
            Place::Held(folder, block) => {
                _ = folder.scratch_room_bytes.fetch_add(block.bytes().len() as u64, Relaxed)
            }
            Place::Memory(_) | Place::Scratch(..) => {}
        }
    }
}

/// Takes new blocks.
pub trait BlockSink {
    fn add(&mut self, block: Block) -> Result<BlockHandle>;

    /// For any block, also one that it has just taken.
    fn load(&self, handle: &BlockHandle) -> Result<Arc<Block>> {
        handle.load()
    }
}

/// The state at the last checkpoint.
#[derive(Default)]
pub struct Loaded {
    pub lsn: Lsn,
    pub runs: Vec<StoredRun>,
    /// All stored blocks, some of which only the log refers to.
    pub handles: Handles,
}

pub struct StoredRun {
    pub tree: TreeId,
    pub run: Run,
    /// The LSN of the last commit that wrote to the tree.
    pub changed: Lsn,
}

/// The default is in memory.
#[derive(Default)]
pub struct BlockStore {
    folder: Option<Arc<Folder>>,
    next_id: AtomicU64,
}

impl BlockStore {
    pub fn open(
        disk: Arc<dyn Disk>,
        cache_size_bytes: u64,
        is_inspection: bool,
    ) -> Result<(Self, Loaded)> {
        let file =
            if is_inspection { BlockFile::inspect(&*disk) } else { BlockFile::open(&*disk) }?;
        let contents = file.contents()?;
        let cache = quick_cache::sync::Cache::with_weighter(
            (cache_size_bytes as usize / BLOCK_BYTES).min(1 << 16),
            cache_size_bytes,
            BlockWeight,
        );
        let folder = Arc::new(Folder {
            disk,
            file,
            cache,
            unused: Mutex::default(),
            shortcuts: 0.into(),
            scratch_room_bytes: (cache_size_bytes / 16).into(),
        });
        let handles: Handles = contents
            .blocks
            .iter()
            .map(|&id| (id, Arc::new(BlockHandle::new(id, Place::File(folder.clone())))))
            .collect();
        let decode = |(tree, list): &(TreeId, Vec<u8>)| {
            let list = &mut &list[..];
            let changed = Lsn(take_number(list)?);
            Ok(StoredRun { tree: *tree, run: Run::decode(list, &handles, Lsn(0))?, changed })
        };
        let runs = contents.runs.iter().map(decode).collect::<Result<_>>().map_err(damage)?;
        Ok((
            Self { folder: Some(folder), next_id: contents.next_block.into() },
            Loaded { lsn: contents.lsn, runs, handles },
        ))
    }

    /// Marks the folder as one of this release's format.
    pub fn raise_version(&self) -> Result<()> {
        self.folder.as_ref().map_or(Ok(()), |folder| folder.file.raise_version())
    }

    #[cfg(test)]
    pub fn format_version(&self) -> Result<u64> {
        self.folder.as_ref().expect("only a folder has a format").file.version()
    }

    pub fn is_durable(&self) -> bool {
        self.folder.is_some()
    }

    /// What the next checkpoint will free.
    pub fn unused_bytes(&self) -> u64 {
        self.folder.as_ref().map_or(0, |folder| (folder.unused.lock().len() * BLOCK_BYTES) as u64)
    }

    pub fn cache_hits(&self) -> u64 {
        self.folder
            .as_ref()
            .map_or(0, |folder| folder.cache.hits() + folder.shortcuts.load(Relaxed))
    }

    pub fn cache_misses(&self) -> u64 {
        self.folder.as_ref().map_or(0, |folder| folder.cache.misses())
    }

    fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    pub fn begin_checkpoint(&self) -> Result<Checkpoint<'_>> {
        let change = self
            .folder
            .as_ref()
            .map(|folder| folder.file.begin().map(|change| (folder, change)))
            .transpose()?;
        Ok(Checkpoint { store: self, change, first_id: self.next_id.load(Relaxed) })
    }
}

/// New runs on their way to the disk. Nothing changes until [`Checkpoint::commit`].
pub struct Checkpoint<'a> {
    store: &'a BlockStore,
    change: Option<(&'a Arc<Folder>, FileChange<'a>)>,
    /// Stored blocks from this id on are its own, and no other reader of the file sees them yet.
    first_id: u64,
}

impl BlockSink for Checkpoint<'_> {
    fn add(&mut self, block: Block) -> Result<BlockHandle> {
        let (id, block) = (self.store.new_id(), Arc::new(block));
        let Some((folder, change)) = &self.change else {
            return Ok(BlockHandle::new(id, Place::Memory(block)));
        };
        change.add_block(id, &block)?;
        folder.cache.insert(id, block);
        Ok(BlockHandle::new(id, Place::File(Arc::clone(folder))))
    }

    fn load(&self, handle: &BlockHandle) -> Result<Arc<Block>> {
        match &self.change {
            Some((folder, change)) if handle.id >= self.first_id => folder
                .cache
                .get(&handle.id)
                .map_or_else(|| change.read(handle.id).map(Arc::new), Ok),
            _ => handle.load(),
        }
    }
}

impl Checkpoint<'_> {
    pub fn put_run(&mut self, tree: TreeId, run: &Run, changed: Lsn) -> Result<()> {
        let Some((_, change)) = &self.change else { return Ok(()) };
        let mut list = Vec::new();
        put_number(&mut list, changed.0);
        run.encode(&mut list);
        change.set_run(tree, Some(&list))
    }

    pub fn drop_run(&mut self, tree: TreeId) -> Result<()> {
        self.change.as_ref().map_or(Ok(()), |(_, change)| change.set_run(tree, None))
    }

    pub fn commit(self, lsn: Lsn) -> Result<()> {
        let Some((folder, change)) = self.change else { return Ok(()) };
        let mut unused = std::mem::take(&mut *folder.unused.lock());
        unused.sort_unstable();
        change.commit(lsn, self.store.next_id.load(Relaxed), &unused)
    }
}

/// A file with no name, which goes with the last of its blocks and which no crash leaves behind.
#[derive(Default)]
pub struct Scratch {
    file: Option<Arc<dyn File>>,
    end: u64,
}

impl Scratch {
    pub fn sink<'a>(&'a mut self, store: &'a BlockStore) -> ScratchSink<'a> {
        ScratchSink { store, scratch: self }
    }
}

pub struct ScratchSink<'a> {
    store: &'a BlockStore,
    scratch: &'a mut Scratch,
}

impl BlockSink for ScratchSink<'_> {
    fn add(&mut self, block: Block) -> Result<BlockHandle> {
        let (id, scratch) = (self.store.new_id(), &mut *self.scratch);
        let Some(folder) = &self.store.folder else {
            return Ok(BlockHandle::new(id, Place::Memory(Arc::new(block))));
        };
        let take_room = |room: u64| room.checked_sub(block.bytes().len() as u64);
        if folder.scratch_room_bytes.fetch_update(Relaxed, Relaxed, take_room).is_ok() {
            return Ok(BlockHandle::new(id, Place::Held(folder.clone(), Arc::new(block))));
        }
        let (bytes, start) = (with_checksum(id, block.bytes()), scratch.end);
        let mut write = || {
            let file =
                scratch.file.take().map_or_else(|| folder.disk.temporary().map(Arc::from), Ok)?;
            scratch.file.insert(file.clone()).write(start, &bytes).map(|()| file)
        };
        let file = write()
            .map_err(|cause| Error::from(cause).during("could not write a temporary file"))?;
        scratch.end += bytes.len() as u64;
        Ok(BlockHandle::new(id, Place::Scratch(folder.clone(), file, start..scratch.end)))
    }
}

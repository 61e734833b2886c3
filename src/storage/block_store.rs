//! Where blocks live: in the block file or a scratch file behind one bounded cache, or, with no
//! data folder, in memory.

use std::io;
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

/// What a store with a data folder shares with the handles of its blocks.
struct Folder {
    disk: Arc<dyn Disk>,
    file: BlockFile,
    cache: quick_cache::sync::Cache<u64, Arc<Block>, BlockWeight>,
    /// The ids of stored blocks that have lost their handles. The next checkpoint deletes them.
    unused: Mutex<Vec<u64>>,
    /// The hits that went by a [`Shortcut`], which the cache has not counted.
    shortcut_hits: AtomicU64,
    /// What is left of the memory that scratch blocks may take before they are written.
    scratch_room_bytes: AtomicU64,
}

enum Location {
    Memory(Arc<Block>),
    File(Arc<Folder>),
    /// A scratch block for which there was room in memory.
    ScratchMemory(Arc<Folder>, Arc<Block>),
    /// A scratch block, with the bytes that it takes in its file.
    ScratchFile(Arc<Folder>, Arc<dyn File>, Range<u64>),
}

/// Reaches a cached block without a look-up in the cache.
#[derive(Default)]
struct Shortcut {
    block: Weak<Block>,
    /// How often it has been used since the cache was last asked.
    use_count: u8,
}

/// The cache still has to learn now and then that a block is in use, or it would evict it.
const MAX_SHORTCUT_USES: u8 = 15;

/// Keeps a block readable. Every run that the file lists is also in memory, so a block with no
/// handle can be deleted.
pub struct BlockHandle {
    pub(super) id: u64,
    location: Location,
    shortcut: Mutex<Shortcut>,
}

/// Handles by the ids of their blocks.
pub type Handles = HashMap<u64, Arc<BlockHandle>>;

impl BlockHandle {
    fn new(id: u64, location: Location) -> Self {
        Self { id, location, shortcut: Mutex::default() }
    }

    /// A handle for a block that no stored run will list, so that its id does not matter.
    pub(super) fn unstored(block: Block) -> Self {
        BlockHandle::new(0, Location::Memory(Arc::new(block)))
    }

    pub(super) fn load(&self) -> Result<Arc<Block>> {
        let folder = match &self.location {
            Location::Memory(block) | Location::ScratchMemory(_, block) => return Ok(block.clone()),
            Location::File(folder) | Location::ScratchFile(folder, ..) => folder,
        };
        if let Some(block) = self.cached(folder) {
            return Ok(block);
        }
        let block = Arc::new(leave_worker(|| self.read(folder))?);
        folder.cache.insert(self.id, block.clone());
        Ok(block)
    }

    #[inline]
    fn cached(&self, folder: &Folder) -> Option<Arc<Block>> {
        let mut shortcut = self.shortcut.lock();
        if shortcut.use_count < MAX_SHORTCUT_USES
            && let Some(block) = shortcut.block.upgrade()
        {
            shortcut.use_count += 1;
            return Some(block);
        }
        folder.shortcut_hits.fetch_add(std::mem::take(&mut shortcut.use_count).into(), Relaxed);
        let block = folder.cache.get(&self.id)?;
        shortcut.block = Arc::downgrade(&block);
        Some(block)
    }

    fn read(&self, folder: &Folder) -> Result<Block> {
        let Location::ScratchFile(_, file, range) = &self.location else {
            return folder.file.read(self.id);
        };
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.read(range.start, &mut bytes)?;
        let body = verify_checksum(self.id, &bytes).ok_or_else(|| damaged("a temporary file"))?;
        bytes.truncate(body.len());
        Ok(Block::new(bytes))
    }
}

impl Drop for BlockHandle {
    fn drop(&mut self) {
        match &self.location {
            Location::Memory(_) => {}
            Location::File(folder) => {
                folder.cache.remove(&self.id);
                folder.unused.lock().push(self.id);
            }
            Location::ScratchMemory(folder, block) => {
                folder.scratch_room_bytes.fetch_add(block.bytes().len() as u64, Relaxed);
            }
            Location::ScratchFile(folder, ..) => {
                folder.cache.remove(&self.id);
            }
        }
    }
}

/// Takes the new blocks of a run that is being written.
pub trait BlockSink {
    fn add(&mut self, block: Block) -> Result<BlockHandle>;

    /// Loads any block, also one that it has just taken.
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

impl StoredRun {
    /// The inverse of [`Checkpoint::put_run`].
    fn decode(tree: TreeId, mut value: &[u8], handles: &Handles) -> Result<Self> {
        let changed = Lsn(take_number(&mut value)?);
        Ok(Self { tree, run: Run::decode(value, handles, Lsn(0))?, changed })
    }
}

/// Gives out blocks and takes new ones. The default keeps them all in memory.
#[derive(Default)]
pub struct BlockStore {
    folder: Option<Arc<Folder>>,
    next_id: AtomicU64,
}

impl BlockStore {
    /// Opens the block file, or makes one in an empty folder. An inspection verifies every page,
    /// and never writes.
    pub fn open(
        disk: Arc<dyn Disk>,
        cache_size_bytes: u64,
        is_inspection: bool,
    ) -> Result<(Self, Loaded)> {
        let file =
            if is_inspection { BlockFile::inspect(&*disk)? } else { BlockFile::open(&*disk)? };
        let contents = file.contents()?;

        let expected_blocks = (cache_size_bytes as usize / BLOCK_BYTES).min(1 << 16);
        let cache =
            quick_cache::sync::Cache::with_weighter(expected_blocks, cache_size_bytes, BlockWeight);
        let folder = Arc::new(Folder {
            disk,
            file,
            cache,
            unused: Mutex::default(),
            shortcut_hits: 0.into(),
            scratch_room_bytes: (cache_size_bytes / 16).into(),
        });

        let handle = |id| Arc::new(BlockHandle::new(id, Location::File(folder.clone())));
        let handles: Handles = contents.blocks.iter().map(|&id| (id, handle(id))).collect();
        let mut runs = Vec::new();
        for (tree, value) in &contents.runs {
            runs.push(StoredRun::decode(*tree, value, &handles).map_err(damage)?);
        }
        let store = Self { folder: Some(folder), next_id: contents.next_block.into() };
        Ok((store, Loaded { lsn: contents.lsn, runs, handles }))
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

    /// About how much of the file the next checkpoint will free.
    pub fn unused_bytes(&self) -> u64 {
        self.folder.as_ref().map_or(0, |folder| (folder.unused.lock().len() * BLOCK_BYTES) as u64)
    }

    pub fn cache_hits(&self) -> u64 {
        let hits = |folder: &Arc<Folder>| folder.cache.hits() + folder.shortcut_hits.load(Relaxed);
        self.folder.as_ref().map_or(0, hits)
    }

    pub fn cache_misses(&self) -> u64 {
        self.folder.as_ref().map_or(0, |folder| folder.cache.misses())
    }

    fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    pub fn begin_checkpoint(&self) -> Result<Checkpoint<'_>> {
        let change = match &self.folder {
            Some(folder) => Some((folder, folder.file.begin()?)),
            None => None,
        };
        Ok(Checkpoint { store: self, change, first_id: self.next_id.load(Relaxed) })
    }
}

/// New runs on their way to the disk. Nothing changes there until [`Checkpoint::commit`].
pub struct Checkpoint<'a> {
    store: &'a BlockStore,
    /// `None` for a store in memory.
    change: Option<(&'a Arc<Folder>, FileChange<'a>)>,
    /// Stored blocks from this id on are its own, and no other reader of the file sees them yet.
    first_id: u64,
}

impl BlockSink for Checkpoint<'_> {
    fn add(&mut self, block: Block) -> Result<BlockHandle> {
        let id = self.store.new_id();
        let block = Arc::new(block);
        let Some((folder, change)) = &self.change else {
            return Ok(BlockHandle::new(id, Location::Memory(block)));
        };
        change.add_block(id, &block)?;
        folder.cache.insert(id, block);
        Ok(BlockHandle::new(id, Location::File(Arc::clone(folder))))
    }

    fn load(&self, handle: &BlockHandle) -> Result<Arc<Block>> {
        match &self.change {
            Some((folder, change)) if handle.id >= self.first_id => {
                match folder.cache.get(&handle.id) {
                    Some(block) => Ok(block),
                    None => Ok(Arc::new(change.read(handle.id)?)),
                }
            }
            _ => handle.load(),
        }
    }
}

impl Checkpoint<'_> {
    /// Makes `run` the stored state of a tree, to which the commit `changed` was the last to write.
    pub fn put_run(&mut self, tree: TreeId, run: &Run, changed: Lsn) -> Result<()> {
        let Some((_, change)) = &self.change else { return Ok(()) };
        let mut value = Vec::new();
        put_number(&mut value, changed.0);
        run.encode(&mut value);
        change.put_run(tree, &value)
    }

    pub fn drop_run(&mut self, tree: TreeId) -> Result<()> {
        let Some((_, change)) = &self.change else { return Ok(()) };
        change.drop_run(tree)
    }

    /// Atomically makes the runs durable as the state at `lsn`, and deletes the unused blocks.
    pub fn commit(self, lsn: Lsn) -> Result<()> {
        let Some((folder, change)) = self.change else { return Ok(()) };
        let mut unused = std::mem::take(&mut *folder.unused.lock());
        unused.sort_unstable();
        change.commit(lsn, self.store.next_id.load(Relaxed), &unused)
    }
}

/// A file for the blocks of an uncommitted transaction. It is made on its first use and has no
/// name, so it goes with the last of its blocks and no crash leaves it behind.
#[derive(Default)]
pub struct Scratch {
    file: Option<Arc<dyn File>>,
    end: u64,
}

impl Scratch {
    pub fn sink<'a>(&'a mut self, store: &'a BlockStore) -> ScratchSink<'a> {
        ScratchSink { store, scratch: self }
    }

    /// Returns the file, and where in it the bytes went.
    fn append(&mut self, disk: &dyn Disk, bytes: &[u8]) -> io::Result<(Arc<dyn File>, Range<u64>)> {
        let file = match &self.file {
            Some(file) => file.clone(),
            None => self.file.insert(disk.temporary()?.into()).clone(),
        };
        let start = self.end;
        file.write(start, bytes)?;
        self.end += bytes.len() as u64;
        Ok((file, start..self.end))
    }
}

/// Keeps blocks in memory while the store has room for them, and otherwise in a [`Scratch`].
pub struct ScratchSink<'a> {
    store: &'a BlockStore,
    scratch: &'a mut Scratch,
}

impl BlockSink for ScratchSink<'_> {
    fn add(&mut self, block: Block) -> Result<BlockHandle> {
        let id = self.store.new_id();
        let Some(folder) = &self.store.folder else {
            return Ok(BlockHandle::new(id, Location::Memory(Arc::new(block))));
        };

        let take_room = |room: u64| room.checked_sub(block.bytes().len() as u64);
        if folder.scratch_room_bytes.fetch_update(Relaxed, Relaxed, take_room).is_ok() {
            let location = Location::ScratchMemory(folder.clone(), Arc::new(block));
            return Ok(BlockHandle::new(id, location));
        }

        let (file, range) =
            self.scratch
                .append(&*folder.disk, &with_checksum(id, block.bytes()))
                .map_err(|cause| Error::from(cause).during("could not write a temporary file"))?;
        Ok(BlockHandle::new(id, Location::ScratchFile(folder.clone(), file, range)))
    }
}

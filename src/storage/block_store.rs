//! Where blocks live: as values in one `redb` file behind a bounded cache, or, with no data folder, in memory.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::Mutex;
use redb::{BackendError, Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use super::block::{BLOCK_BYTES, Block};
use super::run::{Run, RunBlock};
use super::{Disk, File, Key, Lsn, TreeId, leave_worker};
use crate::error::{Error, Result, bail, error};
use crate::types::codec::{damaged, put_bytes, put_number, take_bytes, take_number};

const FILE_NAME: &str = "blocks.redb";
const NEW_FILE_NAME: &str = "blocks.new";
const FORMAT_VERSION: u64 = 1;

const META: TableDefinition<&str, u64> = TableDefinition::new("hyrax");
const BLOCKS: TableDefinition<u64, &[u8]> = TableDefinition::new("blocks");
const RUNS: TableDefinition<(u32, u32), &[u8]> = TableDefinition::new("runs");
/// The keys of `BLOCKS` again, where they can be listed without reading the blocks.
const IDS: TableDefinition<u64, ()> = TableDefinition::new("ids");

fn failure(cause: impl Into<redb::Error>) -> Error {
    match cause.into() {
        redb::Error::Io(cause) => cause.into(),
        cause => error!(DATA_CORRUPTED, "the block file cannot be used: {cause}"),
    }
}

#[derive(Clone)]
struct BlockWeight;

impl quick_cache::Weighter<u64, Arc<Block>> for BlockWeight {
    fn weight(&self, _: &u64, block: &Arc<Block>) -> u64 {
        block.bytes().len() as u64
    }
}

pub(super) struct BlockFile {
    database: Database,
    cache: quick_cache::sync::Cache<u64, Arc<Block>, BlockWeight>,
    next_id: AtomicU64,
    /// Blocks that have lost their handles. The next checkpoint deletes them.
    unused: Mutex<Vec<u64>>,
}

/// Keeps a block readable. Every run that the file lists is also in memory, so a block with no handle can go.
pub(super) enum BlockHandle {
    Resident(Arc<Block>),
    Stored { id: u64, file: Arc<BlockFile> },
}

impl BlockHandle {
    fn stored(id: u64, file: &Arc<BlockFile>) -> Arc<Self> {
        Arc::new(Self::Stored { id, file: file.clone() })
    }

    pub fn load(&self) -> Result<Arc<Block>> {
        let (id, file) = match self {
            Self::Resident(block) => return Ok(block.clone()),
            Self::Stored { id, file, .. } => (*id, file),
        };
        if let Some(block) = file.cache.get(&id) {
            return Ok(block);
        }
        leave_worker(|| {
            let table = file.database.begin_read().map_err(failure)?.open_table(BLOCKS).map_err(failure)?;
            let bytes = table.get(id).map_err(failure)?.ok_or_else(|| damaged(format_args!("block {id}")))?;
            let block = Arc::new(Block::verify(bytes.value(), id)?);
            file.cache.insert(id, block.clone());
            Ok(block)
        })
    }
}

impl Drop for BlockHandle {
    fn drop(&mut self) {
        if let Self::Stored { id, file } = self {
            file.cache.remove(id);
            file.unused.lock().push(*id);
        }
    }
}

#[derive(Default)]
pub struct BlockStore {
    file: Option<Arc<BlockFile>>,
}

impl BlockStore {
    pub fn open(disk: &dyn Disk, cache_size_bytes: u64) -> Result<Self> {
        let open = |name| {
            Database::builder().set_cache_size(16 << 20).create_with_backend(Backend(disk.open(name)?)).map_err(failure)
        };
        let names = disk.list()?;
        let database = if names.iter().any(|name| name == FILE_NAME) {
            open(FILE_NAME)?
        } else {
            if let Some(name) = names.iter().find(|name| *name != NEW_FILE_NAME && *name != "lost+found") {
                bail!(
                    OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "the data folder has no \"{FILE_NAME}\" but is not empty: it holds \"{name}\""
                );
            }
            // Under another name, so that a crash here leaves no half-made store.
            disk.open(NEW_FILE_NAME)?.resize(0)?;
            let database = open(NEW_FILE_NAME)?;
            create_tables(&database).map_err(failure)?;
            disk.rename(NEW_FILE_NAME, FILE_NAME)?;
            database
        };
        let version = read_meta(&database, "format_version")?;
        if version != FORMAT_VERSION {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "the data folder has format version {version}, and this server reads version {FORMAT_VERSION}"
            );
        }
        let cache = quick_cache::sync::Cache::with_weighter(
            cache_size_bytes as usize / BLOCK_BYTES,
            cache_size_bytes,
            BlockWeight,
        );
        let next_id = read_meta(&database, "next_block")?.into();
        Ok(Self { file: Some(Arc::new(BlockFile { database, cache, next_id, unused: Mutex::default() })) })
    }

    /// The LSN of the last checkpoint, and its runs.
    pub fn load(&self) -> Result<(Lsn, Vec<(TreeId, Run)>)> {
        let Some(file) = &self.file else { return Ok(Default::default()) };
        let mut runs = Vec::new();
        let ids = file.database.begin_read().map_err(failure)?.open_table(IDS).map_err(failure)?;
        let handle_of = |id| (id, BlockHandle::stored(id, file));
        let handles: HashMap<u64, _> = ids
            .iter()
            .map_err(failure)?
            .map(|row| Ok(handle_of(row.map_err(failure)?.0.value())))
            .collect::<Result<_>>()?;
        let table = file.database.begin_read().map_err(failure)?.open_table(RUNS).map_err(failure)?;
        for row in table.iter().map_err(failure)? {
            let (key, list) = row.map_err(failure)?;
            let checked = list
                .value()
                .split_last_chunk()
                .filter(|(body, sum)| crc32fast::hash(body) == u32::from_le_bytes(**sum));
            let (mut input, mut run) = (checked.ok_or_else(|| damaged("a list of blocks"))?.0, Run::default());
            while !input.is_empty() {
                let (handle, count) = (
                    handles.get(&take_number(&mut input)?).ok_or_else(|| damaged("a list of blocks"))?.clone(),
                    take_number(&mut input)? as u16,
                );
                run.blocks.push(RunBlock { first_key: Key::from_slice(take_bytes(&mut input)?), count, handle });
            }
            runs.push((TreeId { database: key.value().0, file: key.value().1 }, run));
        }
        Ok((Lsn(read_meta(&file.database, "checkpoint_lsn")?), runs))
    }

    pub fn begin_checkpoint(&self) -> Result<Checkpoint<'_>> {
        let write = self.file.as_ref().map(|file| file.database.begin_write().map(|write| (file, write)));
        Ok(Checkpoint { write: write.transpose().map_err(failure)? })
    }
}

fn create_tables(database: &Database) -> Result<(), redb::Error> {
    let write = database.begin_write()?;
    for (name, value) in [("format_version", FORMAT_VERSION), ("next_block", 0), ("checkpoint_lsn", 0)] {
        write.open_table(META)?.insert(name, value)?;
    }
    drop((write.open_table(BLOCKS)?, write.open_table(RUNS)?, write.open_table(IDS)?));
    Ok(write.commit()?)
}

fn read_meta(database: &Database, name: &str) -> Result<u64> {
    let table = database.begin_read().map_err(failure)?.open_table(META).map_err(failure)?;
    table.get(name).map_err(failure)?.map(|value| value.value()).ok_or_else(|| damaged(name))
}

/// New runs on their way to the disk. Nothing changes until [`Checkpoint::commit`].
pub struct Checkpoint<'a> {
    write: Option<(&'a Arc<BlockFile>, WriteTransaction)>,
}

impl Checkpoint<'_> {
    pub(super) fn add(&mut self, block: Block) -> Result<Arc<BlockHandle>> {
        let Some((file, write)) = &self.write else { return Ok(Arc::new(BlockHandle::Resident(Arc::new(block)))) };
        let id = file.next_id.fetch_add(1, Relaxed);
        write.open_table(BLOCKS).map_err(failure)?.insert(id, block.bytes()).map_err(failure)?;
        write.open_table(IDS).map_err(failure)?.insert(id, ()).map_err(failure)?;
        file.cache.insert(id, Arc::new(block));
        Ok(BlockHandle::stored(id, file))
    }

    pub fn put_run(&mut self, tree: TreeId, run: &Run) -> Result<()> {
        let Some((_, write)) = &self.write else { return Ok(()) };
        let mut list = Vec::new();
        for block in &run.blocks {
            let BlockHandle::Stored { id, .. } = *block.handle else {
                unreachable!("a durable store has no resident blocks")
            };
            put_number(&mut list, id);
            put_number(&mut list, block.count.into());
            put_bytes(&mut list, &block.first_key);
        }
        list.extend(crc32fast::hash(&list).to_le_bytes());
        write.open_table(RUNS).map_err(failure)?.insert((tree.database, tree.file), &list[..]).map_err(failure)?;
        Ok(())
    }

    pub fn drop_run(&mut self, tree: TreeId) -> Result<()> {
        if let Some((_, write)) = &self.write {
            write.open_table(RUNS).map_err(failure)?.remove((tree.database, tree.file)).map_err(failure)?;
        }
        Ok(())
    }

    pub fn commit(self, lsn: Lsn) -> Result<()> {
        let Some((file, mut write)) = self.write else { return Ok(()) };
        let finish = move || -> Result<(), redb::Error> {
            let unused = std::mem::take(&mut *file.unused.lock());
            for id in unused {
                write.open_table(BLOCKS)?.remove(id)?;
                write.open_table(IDS)?.remove(id)?;
            }
            write.open_table(META)?.insert("next_block", file.next_id.load(Relaxed))?;
            write.open_table(META)?.insert("checkpoint_lsn", lsn.0)?;
            // Without this, opening after a crash reads the whole file.
            write.set_quick_repair(true);
            Ok(write.commit()?)
        };
        finish().map_err(failure)
    }
}

#[derive(Debug)]
struct Backend(Box<dyn File>);

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.size_bytes()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read(offset, out)?)
    }

    fn set_len(&self, size_bytes: u64) -> Result<(), BackendError> {
        Ok(self.0.resize(size_bytes)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write(offset, data)?)
    }
}

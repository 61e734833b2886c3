//! The `redb` file of blocks, and of the lists that make runs of them.
//!
//! `redb` verifies no checksum when it reads, so each value here has its own, which also covers its
//! key.

use std::io::ErrorKind::{InvalidData, UnexpectedEof};
use std::panic::{AssertUnwindSafe, catch_unwind};

use redb::{
    Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, StorageBackend,
    TableDefinition, WriteTransaction,
};

use super::backend::Backend;
use super::block::Block;
use super::{Disk, Lsn, TreeId};
use crate::error::{Error, Result, bail, error};
use crate::types::codec::{damaged, put_number, take_number};

pub const FILE_NAME: &str = "blocks.redb";
const NEW_FILE_NAME: &str = "blocks.new";
/// The version of the whole data folder. Those from 1 up to it can be opened.
const FORMAT_VERSION: u64 = 2;
/// For `redb`'s own pages. Blocks have the cache of the [`super::BlockStore`].
const PAGE_CACHE_BYTES: usize = 16 << 20;

const META: TableDefinition<&str, &[u8]> = TableDefinition::new("hyrax");
const BLOCKS: TableDefinition<u64, &[u8]> = TableDefinition::new("blocks");
const RUNS: TableDefinition<u64, &[u8]> = TableDefinition::new("runs");
/// The keys of `BLOCKS` again, where they can be listed without reading the blocks.
const IDS: TableDefinition<u64, ()> = TableDefinition::new("ids");

/// The error for damage to this file.
pub fn damage(what: impl std::fmt::Display) -> Error {
    damaged(format_args!("file \"{FILE_NAME}\"")).detail(what.to_string())
}

/// Calls `redb`, and turns its errors into ours. A damaged page can also make it panic.
fn guarded<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(outcome) => outcome.map_err(translate),
        Err(_) => Err(damage("A page cannot be decoded.")),
    }
}

fn translate(cause: redb::Error) -> Error {
    match cause {
        redb::Error::Io(cause) if !matches!(cause.kind(), InvalidData | UnexpectedEof) => {
            error!(IO_ERROR, "could not read file \"{FILE_NAME}\": {cause}")
        }
        redb::Error::PreviousIo => {
            error!(IO_ERROR, "could not read file \"{FILE_NAME}\" since an earlier failure")
        }
        cause => damage(cause),
    }
}

fn checksum(key: u64, body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&key.to_le_bytes());
    hasher.update(body);
    hasher.finalize().to_le_bytes()
}

/// Returns the value to store for `body` under `key`.
pub fn with_checksum(key: u64, body: &[u8]) -> Vec<u8> {
    [body, &checksum(key, body)].concat()
}

/// Returns the body of a stored value, or `None` if it is damaged or belongs under another key.
pub fn verify_checksum(key: u64, value: &[u8]) -> Option<&[u8]> {
    let (body, stored) = value.split_last_chunk()?;
    (checksum(key, body) == *stored).then_some(body)
}

fn read_block(table: &impl ReadableTable<u64, &'static [u8]>, id: u64) -> Result<Block> {
    let block = guarded(|| {
        let Some(value) = table.get(id)? else { return Ok(None) };
        Ok(verify_checksum(id, value.value()).map(Block::new))
    })?;
    block.ok_or_else(|| damage(format_args!("Block {id} is missing or fails its checksum.")))
}

fn key_of(tree: TreeId) -> u64 {
    u64::from(tree.database) << 32 | u64::from(tree.file)
}

fn tree_of(key: u64) -> TreeId {
    TreeId { database: (key >> 32) as u32, file: key as u32 }
}

/// What the last checkpoint left.
pub struct Contents {
    pub lsn: Lsn,
    /// The id for the next new block.
    pub next_block: u64,
    /// The ids of all blocks.
    pub blocks: Vec<u64>,
    /// Each tree with its verified value in `RUNS`.
    pub runs: Vec<(TreeId, Vec<u8>)>,
}

pub struct BlockFile {
    database: Database,
    backend: Backend,
}

impl BlockFile {
    /// Opens the file, or makes it if the folder is empty.
    pub fn open(disk: &dyn Disk) -> Result<Self> {
        let names = disk.list()?;
        if names.iter().any(|name| name == FILE_NAME) {
            return Self::open_existing(Backend::new(disk.open(FILE_NAME)?));
        }
        let is_foreign = |name: &&String| *name != NEW_FILE_NAME && *name != "lost+found";
        if let Some(name) = names.iter().find(is_foreign) {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "the data folder has no \"{FILE_NAME}\" but is not empty: it holds \"{name}\""
            );
        }
        Self::create(disk)
    }

    /// The file is made under another name, so that a crash leaves no half-made store.
    fn create(disk: &dyn Disk) -> Result<Self> {
        let new = disk.open(NEW_FILE_NAME)?;
        new.resize(0)?;
        let file = Self::with_backend(Backend::new(new))?;
        let change = file.begin()?;
        change.set_version()?;
        change.commit(Lsn(0), 0, &[])?;
        disk.rename(NEW_FILE_NAME, FILE_NAME)?;
        Ok(file)
    }

    /// Opens the file so that it is never written, and verifies the checksum of every page.
    pub fn inspect(disk: &dyn Disk) -> Result<Self> {
        if !disk.list()?.iter().any(|name| name == FILE_NAME) {
            bail!(UNDEFINED_FILE, "this is no data folder: it has no \"{FILE_NAME}\"");
        }
        let backend = Backend::new(disk.open(FILE_NAME)?);
        let refusal = error!(READ_ONLY_SQL_TRANSACTION, "the data folder is open for checking");
        backend.detach(refusal)?;

        let mut file = Self::open_existing(backend)?;
        if !guarded(|| Ok(file.database.check_integrity()?))? {
            return Err(damage("Its pages are inconsistent."));
        }
        Ok(file)
    }

    fn with_backend(backend: Backend) -> Result<Self> {
        let mut builder = Database::builder();
        builder.set_cache_size(PAGE_CACHE_BYTES);
        let database = guarded(|| Ok(builder.create_with_backend(backend.clone())?))?;
        Ok(Self { database, backend })
    }

    fn open_existing(backend: Backend) -> Result<Self> {
        // `redb` would take an empty file for a new database.
        let size_bytes = guarded(|| Ok(backend.len().map_err(std::io::Error::other)?))?;
        if size_bytes == 0 {
            return Err(damage("It is empty."));
        }

        let file = Self::with_backend(backend)?;
        let version = file.version()?;
        if !(1..=FORMAT_VERSION).contains(&version) {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "file \"{FILE_NAME}\" has format version {version}, \
                 and this Hyrax reads versions 1 to {FORMAT_VERSION}"
            );
        }
        Ok(file)
    }

    pub fn version(&self) -> Result<u64> {
        let bytes = self.meta("format_version")?.try_into();
        bytes.map(u64::from_le_bytes).map_err(|_| damage("It has no format version."))
    }

    /// Records this release's format version. That comes before anything else is written, so that
    /// an earlier release calls the folder newer, and not damaged.
    pub fn raise_version(&self) -> Result<()> {
        if self.version()? == FORMAT_VERSION {
            return Ok(());
        }
        let change = self.begin()?;
        change.set_version()?;
        change.finish()
    }

    /// A missing value reads as an empty one.
    fn meta(&self, name: &str) -> Result<Vec<u8>> {
        guarded(|| {
            let table = self.database.begin_read()?.open_table(META)?;
            let value = table.get(name)?;
            Ok(value.map(|value| value.value().to_vec()).unwrap_or_default())
        })
    }

    pub fn contents(&self) -> Result<Contents> {
        let state = self.meta("state")?;
        let Some(mut state) = verify_checksum(0, &state) else {
            return Err(damage("Its state fails its checksum."));
        };
        let lsn = Lsn(take_number(&mut state)?);
        let next_block = take_number(&mut state)?;
        let run_count = take_number(&mut state)?;

        let mut blocks = Vec::new();
        let mut runs = Vec::new();
        guarded(|| {
            let read = self.database.begin_read()?;
            for row in read.open_table(IDS)?.iter()? {
                blocks.push(row?.0.value());
            }
            for row in read.open_table(RUNS)?.iter()? {
                let (key, value) = row?;
                if let Some(body) = verify_checksum(key.value(), value.value()) {
                    runs.push((tree_of(key.value()), body.to_vec()));
                }
            }
            Ok(())
        })?;

        // A damaged page can also hide rows or repeat them, which no row's checksum would show.
        if runs.len() as u64 != run_count || !runs.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(damage("A list of blocks is missing or fails its checksum."));
        }
        Ok(Contents { lsn, next_block, blocks, runs })
    }

    pub fn read(&self, id: u64) -> Result<Block> {
        let table = guarded(|| Ok(self.database.begin_read()?.open_table(BLOCKS)?))?;
        read_block(&table, id)
    }

    /// Begins a change, unless an earlier write has failed.
    pub fn begin(&self) -> Result<FileChange<'_>> {
        self.backend.check()?;
        let write = guarded(|| Ok(self.database.begin_write()?))?;
        Ok(FileChange { write, backend: &self.backend })
    }
}

/// A transaction on the file. Nothing changes until [`Self::commit`].
pub struct FileChange<'a> {
    write: WriteTransaction,
    backend: &'a Backend,
}

impl FileChange<'_> {
    /// `redb` is not told of failed writes, so the backend is asked after each step.
    fn apply(&self, work: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>) -> Result<()> {
        guarded(|| work(&self.write))?;
        self.backend.check()
    }

    fn set_version(&self) -> Result<()> {
        self.apply(|write| {
            write.open_table(META)?.insert("format_version", &FORMAT_VERSION.to_le_bytes()[..])?;
            Ok(())
        })
    }

    pub fn add_block(&self, id: u64, block: &Block) -> Result<()> {
        self.apply(|write| {
            write.open_table(BLOCKS)?.insert(id, &with_checksum(id, block.bytes())[..])?;
            write.open_table(IDS)?.insert(id, ())?;
            Ok(())
        })
    }

    /// Reads any block, also one that this change has added.
    pub fn read(&self, id: u64) -> Result<Block> {
        let table = guarded(|| Ok(self.write.open_table(BLOCKS)?))?;
        read_block(&table, id)
    }

    pub fn put_run(&self, tree: TreeId, body: &[u8]) -> Result<()> {
        let key = key_of(tree);
        self.apply(|write| {
            write.open_table(RUNS)?.insert(key, &with_checksum(key, body)[..])?;
            Ok(())
        })
    }

    pub fn drop_run(&self, tree: TreeId) -> Result<()> {
        self.apply(|write| {
            write.open_table(RUNS)?.remove(key_of(tree))?;
            Ok(())
        })
    }

    /// Deletes the `unused` blocks, and makes the change durable as the checkpoint at `lsn`.
    pub fn commit(self, lsn: Lsn, next_block: u64, unused: &[u64]) -> Result<()> {
        self.apply(|write| {
            let mut blocks = write.open_table(BLOCKS)?;
            let mut ids = write.open_table(IDS)?;
            for id in unused {
                blocks.remove(id)?;
                ids.remove(id)?;
            }

            let mut state = Vec::new();
            put_number(&mut state, lsn.0);
            put_number(&mut state, next_block);
            put_number(&mut state, write.open_table(RUNS)?.len()?);
            write.open_table(META)?.insert("state", &with_checksum(0, &state)[..])?;
            Ok(())
        })?;
        self.finish()
    }

    fn finish(self) -> Result<()> {
        let Self { mut write, backend } = self;
        // Without this, opening after a crash reads the whole file.
        write.set_quick_repair(true);
        guarded(|| Ok(write.commit()?))?;
        backend.check()
    }
}

//! The `redb` file of blocks and of the lists that make runs of them.
//!
//! `redb` verifies no checksum when it reads, so each value here has its own, which also covers its
//! key.

use std::panic::{AssertUnwindSafe, catch_unwind};

use redb::{
    Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition,
    WriteTransaction,
};

use super::backend::Backend;
use super::block::Block;
use super::{Disk, Lsn, TreeId};
use crate::error::{Error, Result, bail, error};
use crate::types::codec::{damaged, put_number, take_number};

pub const FILE_NAME: &str = "blocks.redb";
const NEW_FILE_NAME: &str = "blocks.new";
/// That of the whole data folder. Those from 1 up to it can be opened.
const FORMAT_VERSION: u64 = 2;
const META: TableDefinition<&str, &[u8]> = TableDefinition::new("hyrax");
const BLOCKS: TableDefinition<u64, &[u8]> = TableDefinition::new("blocks");
const RUNS: TableDefinition<u64, &[u8]> = TableDefinition::new("runs");
/// The keys of `BLOCKS` again, where they can be listed without reading the blocks.
const IDS: TableDefinition<u64, ()> = TableDefinition::new("ids");

pub fn damage(what: impl std::fmt::Display) -> Error {
    damaged(format_args!("file \"{FILE_NAME}\"")).detail(what.to_string())
}

/// A damaged page can also make `redb` panic.
fn guarded<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T> {
    use std::io::ErrorKind::{InvalidData, UnexpectedEof};
    catch_unwind(AssertUnwindSafe(work)).map_err(|_| damage("A page cannot be decoded."))?.map_err(
        |cause| match cause {
            redb::Error::Io(cause) if !matches!(cause.kind(), InvalidData | UnexpectedEof) => {
                error!(IO_ERROR, "could not read file \"{FILE_NAME}\": {cause}")
            }
            redb::Error::PreviousIo => {
                error!(IO_ERROR, "could not read file \"{FILE_NAME}\" since an earlier failure")
            }
            cause => damage(cause),
        },
    )
}

fn checksum(key: u64, body: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&key.to_le_bytes());
    hasher.update(body);
    hasher.finalize().to_le_bytes()
}

pub fn with_checksum(key: u64, body: &[u8]) -> Vec<u8> {
    [body, &checksum(key, body)].concat()
}

pub fn verify_checksum(key: u64, value: &[u8]) -> Option<&[u8]> {
    value
        .split_last_chunk()
        .filter(|(body, sum)| checksum(key, body) == **sum)
        .map(|(body, _)| body)
}

fn read_block(table: &impl ReadableTable<u64, &'static [u8]>, id: u64) -> Result<Block> {
    let block = guarded(|| {
        Ok(table.get(id)?.and_then(|value| verify_checksum(id, value.value()).map(Block::new)))
    })?;
    block.ok_or_else(|| damage(format_args!("Block {id} is missing or fails its checksum.")))
}

fn key_of(tree: TreeId) -> u64 {
    u64::from(tree.database) << 32 | u64::from(tree.file)
}

/// What the last checkpoint left.
#[derive(Default)]
pub struct Contents {
    pub lsn: Lsn,
    pub next_block: u64,
    pub blocks: Vec<u64>,
    pub runs: Vec<(TreeId, Vec<u8>)>,
}

pub struct BlockFile {
    database: Database,
    backend: Backend,
}

impl BlockFile {
    pub fn open(disk: &dyn Disk) -> Result<Self> {
        let names = disk.list()?;
        if names.iter().any(|name| name == FILE_NAME) {
            return Self::existing(Backend::new(disk.open(FILE_NAME)?));
        }
        if let Some(name) =
            names.iter().find(|name| *name != NEW_FILE_NAME && *name != "lost+found")
        {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "the data folder has no \"{FILE_NAME}\" but is not empty: it holds \"{name}\""
            );
        }
        // Under another name, so that a crash here leaves no half-made store.
        let new = disk.open(NEW_FILE_NAME)?;
        new.resize(0)?;
        let file = Self::over(Backend::new(new))?;
        let change = file.begin()?;
        change.set_version()?;
        change.commit(Lsn(0), 0, &[])?;
        disk.rename(NEW_FILE_NAME, FILE_NAME)?;
        Ok(file)
    }

    /// Verifies the checksum of every page, and never writes.
    pub fn inspect(disk: &dyn Disk) -> Result<Self> {
        if !disk.list()?.iter().any(|name| name == FILE_NAME) {
            bail!(UNDEFINED_FILE, "this is no data folder: it has no \"{FILE_NAME}\"");
        }
        let backend = Backend::new(disk.open(FILE_NAME)?);
        backend
            .detach(error!(READ_ONLY_SQL_TRANSACTION, "the data folder is open for checking"))?;
        let mut file = Self::existing(backend)?;
        if guarded(|| Ok(file.database.check_integrity()?))? {
            Ok(file)
        } else {
            Err(damage("Its pages are inconsistent."))
        }
    }

    fn over(backend: Backend) -> Result<Self> {
        let database = guarded(|| {
            Ok(Database::builder().set_cache_size(16 << 20).create_with_backend(backend.clone())?)
        })?;
        Ok(Self { database, backend })
    }

    fn existing(backend: Backend) -> Result<Self> {
        if guarded(|| Ok(redb::StorageBackend::len(&backend).map_err(std::io::Error::other)?))? == 0
        {
            return Err(damage("It is empty."));
        }
        let file = Self::over(backend)?;
        let version = file.version()?;
        if !(1..=FORMAT_VERSION).contains(&version) {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "file \"{FILE_NAME}\" has format version {version}, and this Hyrax reads versions \
                 1 to {FORMAT_VERSION}"
            );
        }
        Ok(file)
    }

    pub fn version(&self) -> Result<u64> {
        let bytes = self.meta("format_version")?.try_into();
        bytes.map(u64::from_le_bytes).map_err(|_| damage("It has no format version."))
    }

    /// To be called before anything is written, so that an earlier release calls the folder newer,
    /// and not damaged.
    pub fn raise_version(&self) -> Result<()> {
        if self.version()? == FORMAT_VERSION {
            return Ok(());
        }
        let change = self.begin()?;
        change.set_version()?;
        change.finish()
    }

    fn meta(&self, name: &str) -> Result<Vec<u8>> {
        guarded(|| {
            Ok(self
                .database
                .begin_read()?
                .open_table(META)?
                .get(name)?
                .map(|value| value.value().to_vec())
                .unwrap_or_default())
        })
    }

    pub fn contents(&self) -> Result<Contents> {
        let state = self.meta("state")?;
        let state = &mut verify_checksum(0, &state)
            .ok_or_else(|| damage("Its state fails its checksum."))?;
        let mut contents = Contents {
            lsn: Lsn(take_number(state)?),
            next_block: take_number(state)?,
            ..Contents::default()
        };
        guarded(|| {
            let read = self.database.begin_read()?;
            for row in read.open_table(IDS)?.iter()? {
                contents.blocks.push(row?.0.value());
            }
            for row in read.open_table(RUNS)?.iter()? {
                let (key, list) = row?;
                let tree =
                    TreeId { database: (key.value() >> 32) as u32, file: key.value() as u32 };
                contents.runs.extend(
                    verify_checksum(key.value(), list.value()).map(|list| (tree, list.to_vec())),
                );
            }
            Ok(())
        })?;
        if contents.runs.len() as u64 != take_number(state)?
            || !contents.runs.is_sorted_by(|a, b| a.0 < b.0)
        {
            return Err(damage("A list of blocks is missing or fails its checksum."));
        }
        Ok(contents)
    }

    pub fn read(&self, id: u64) -> Result<Block> {
        read_block(&guarded(|| Ok(self.database.begin_read()?.open_table(BLOCKS)?))?, id)
    }

    pub fn begin(&self) -> Result<FileChange<'_>> {
        self.backend.check()?;
        Ok(FileChange {
            write: guarded(|| Ok(self.database.begin_write()?))?,
            backend: &self.backend,
        })
    }
}

/// Nothing changes until [`Self::commit`].
pub struct FileChange<'a> {
    write: WriteTransaction,
    backend: &'a Backend,
}

impl FileChange<'_> {
    fn apply(&self, work: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>) -> Result<()> {
        guarded(|| work(&self.write)).and_then(|()| self.backend.check())
    }

    fn set_version(&self) -> Result<()> {
        self.apply(|write| {
            Ok(write
                .open_table(META)?
                .insert("format_version", &FORMAT_VERSION.to_le_bytes()[..])
                .map(drop)?)
        })
    }

    pub fn add_block(&self, id: u64, block: &Block) -> Result<()> {
        self.apply(|write| {
            write.open_table(BLOCKS)?.insert(id, &with_checksum(id, block.bytes())[..])?;
            Ok(write.open_table(IDS)?.insert(id, ()).map(drop)?)
        })
    }

    pub fn read(&self, id: u64) -> Result<Block> {
        read_block(&guarded(|| Ok(self.write.open_table(BLOCKS)?))?, id)
    }

    /// No list drops the run.
    pub fn set_run(&self, tree: TreeId, list: Option<&[u8]>) -> Result<()> {
        self.apply(|write| {
            let (mut runs, key) = (write.open_table(RUNS)?, key_of(tree));
            match list {
                Some(list) => Ok(runs.insert(key, &with_checksum(key, list)[..]).map(drop)?),
                None => Ok(runs.remove(key).map(drop)?),
            }
        })
    }

    pub fn commit(self, lsn: Lsn, next_block: u64, unused: &[u64]) -> Result<()> {
        self.apply(|write| {
            let (mut blocks, mut ids) = (write.open_table(BLOCKS)?, write.open_table(IDS)?);
            for id in unused {
                blocks.remove(id)?;
                ids.remove(id)?;
            }
            let mut state = Vec::new();
            [lsn.0, next_block, write.open_table(RUNS)?.len()?]
                .into_iter()
                .for_each(|number| put_number(&mut state, number));
            Ok(write.open_table(META)?.insert("state", &with_checksum(0, &state)[..]).map(drop)?)
        })?;
        self.finish()
    }

    fn finish(self) -> Result<()> {
        let Self { mut write, backend } = self;
        // Without this, opening after a crash reads the whole file.
        write.set_quick_repair(true);
        guarded(|| Ok(write.commit()?)).and_then(|()| backend.check())
    }
}

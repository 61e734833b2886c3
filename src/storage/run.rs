//! A run, which is the blocks of one tree in key order: its stored list, and look-ups in it.

use std::sync::{Arc, OnceLock};

use super::block::{BLOCK_BYTES, Block};
use super::block_file::damage;
use super::block_store::{BlockHandle, Handles};
use super::{Entry, Key, Lsn};
use crate::error::Result;
use crate::types::codec::{put_bytes, put_number, take_bytes, take_number};

/// What a run knows of one of its blocks without loading it.
#[derive(Clone)]
pub(super) struct RunBlock {
    pub first_key: Key,
    pub count: u16,
    /// The LSN of the entries whose own is zero. A large transaction writes its blocks before its
    /// commit has an LSN.
    pub lsn: Lsn,
    pub handle: Arc<BlockHandle>,
}

impl RunBlock {
    pub fn new(first_key: Key, count: usize, handle: BlockHandle) -> Self {
        Self { first_key, count: count as u16, lsn: Lsn(0), handle: Arc::new(handle) }
    }

    /// Returns an entry of `block`, which is this one loaded, with its true LSN.
    #[inline(always)]
    pub fn entry<'a>(&self, block: &'a Block, index: usize) -> Entry<'a> {
        let entry = block.entry(index);
        if entry.lsn == Lsn(0) { Entry { lsn: self.lsn, ..entry } } else { entry }
    }
}

/// An immutable ordered map, with one version of each key.
#[derive(Default)]
pub struct Run {
    pub(super) blocks: Vec<RunBlock>,
    /// The [`abbreviate`]d first key of each block, which is much quicker to search.
    abbreviations: OnceLock<Box<[u64]>>,
}

/// A block that has been loaded. A reader keeps it, since its next key is often in the same block.
pub struct OpenBlock {
    /// Its index in its run.
    pub(super) position: usize,
    pub(super) block: Arc<Block>,
}

/// The first eight bytes of a key, padded with zeros, as a number that sorts as they do.
#[inline]
fn abbreviate(key: &[u8]) -> u64 {
    match key.first_chunk() {
        Some(start) => u64::from_be_bytes(*start),
        None => {
            key.iter().zip((0..8).rev()).map(|(&byte, place)| u64::from(byte) << (8 * place)).sum()
        }
    }
}

impl Run {
    pub(super) fn of(blocks: Vec<RunBlock>) -> Self {
        assert!(blocks.is_sorted_by(|a, b| a.first_key < b.first_key), "the keys of a run rise");
        Self { blocks, abbreviations: OnceLock::new() }
    }

    /// Writes the list of its blocks, as the block file and the log hold it.
    pub fn encode(&self, out: &mut Vec<u8>) {
        for block in &self.blocks {
            put_number(out, block.handle.id);
            put_number(out, block.count.into());
            put_number(out, block.lsn.0);
            put_bytes(out, &block.first_key);
        }
    }

    /// Reads a list of blocks, all of which `handles` must have. Those that have no LSN yet get
    /// `default_lsn`.
    pub fn decode(mut list: &[u8], handles: &Handles, default_lsn: Lsn) -> Result<Self> {
        let mut run = Self::default();
        while !list.is_empty() {
            let id = take_number(&mut list)?;
            let count = take_number(&mut list)? as u16;
            let lsn = Lsn(take_number(&mut list)?);
            let Some(handle) = handles.get(&id) else {
                return Err(damage(format_args!("Block {id} is missing.")));
            };
            run.blocks.push(RunBlock {
                first_key: Key::from_slice(take_bytes(&mut list)?),
                count,
                lsn: if lsn == Lsn(0) { default_lsn } else { lsn },
                handle: handle.clone(),
            });
        }
        Ok(run)
    }

    /// The handles of its blocks, each with the block's id.
    pub fn handles(&self) -> impl Iterator<Item = (u64, Arc<BlockHandle>)> {
        self.blocks.iter().map(|block| (block.handle.id, block.handle.clone()))
    }

    pub fn entry_count(&self) -> u64 {
        self.blocks.iter().map(|block| u64::from(block.count)).sum()
    }

    /// An estimate, which counts every block as full.
    pub fn size_bytes(&self) -> u64 {
        (self.blocks.len() * BLOCK_BYTES) as u64
    }

    /// Returns the position of the last block that begins at or before `key`.
    #[inline]
    pub(super) fn locate(&self, key: &[u8], open: Option<&OpenBlock>) -> Option<usize> {
        let starts = self
            .abbreviations
            .get_or_init(|| self.blocks.iter().map(|block| abbreviate(&block.first_key)).collect());
        let wanted = abbreviate(key);
        if let Some(&OpenBlock { position, .. }) = open
            && starts[position] < wanted
            && starts.get(position + 1).is_none_or(|&next| wanted < next)
        {
            return Some(position);
        }

        let mut end = starts.partition_point(|&start| start <= wanted);
        if end > 0 && starts[end - 1] == wanted {
            // Only the whole keys can decide among the blocks whose abbreviations tie.
            let first_tie = starts.partition_point(|&start| start < wanted);
            let ties = &self.blocks[first_tie..end];
            end = first_tie + ties.partition_point(|block| &block.first_key[..] <= key);
        }
        end.checked_sub(1)
    }

    /// Loads the block at `position` into `open`, unless it is there already.
    #[inline]
    pub(super) fn open<'a>(
        &self,
        position: usize,
        open: &'a mut Option<OpenBlock>,
    ) -> Result<&'a Block> {
        let wanted = match open.take().filter(|open| open.position == position) {
            Some(kept) => kept,
            None => OpenBlock { position, block: self.blocks[position].handle.load()? },
        };
        Ok(&open.insert(wanted).block)
    }

    /// Lends `read` the entry with this key, if there is one. `open` is `None`, or was left by an
    /// earlier call on this run.
    pub fn get<T>(
        &self,
        key: &[u8],
        open: &mut Option<OpenBlock>,
        read: impl FnOnce(Entry<'_>) -> T,
    ) -> Result<Option<T>> {
        let Some(position) = self.locate(key, open.as_ref()) else { return Ok(None) };
        let block = self.open(position, open)?;
        let index = block.rank(key);
        if index == block.count() {
            return Ok(None);
        }
        let entry = self.blocks[position].entry(block, index);
        Ok((entry.key == key).then(|| read(entry)))
    }
}

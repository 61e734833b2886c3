//! The blocks of one tree: look-up and iteration.

use std::sync::{Arc, OnceLock};

use super::block::{BLOCK_BYTES, Block};
use super::block_file::damage;
use super::block_store::{BlockHandle, Handles};
use super::{Entry, Key, KeyRange, Lsn};
use crate::error::Result;
use crate::types::codec::{put_bytes, put_number, take_bytes, take_number};

#[derive(Clone)]
pub(super) struct RunBlock {
    pub first_key: Key,
    pub count: u16,
    /// That of the entries which have none: they were written before their commit had one.
    pub lsn: Lsn,
    pub handle: Arc<BlockHandle>,
}

impl RunBlock {
    #[inline(always)]
    pub fn entry<'a>(&self, block: &'a Block, index: usize) -> Entry<'a> {
        let entry = block.entry(index);
        if entry.lsn == Lsn(0) { Entry { lsn: self.lsn, ..entry } } else { entry }
    }
}

#[derive(Default)]
pub struct Run {
    pub(super) blocks: Vec<RunBlock>,
    /// The start of each block's first key as a number, which is much quicker to search.
    heads: OnceLock<Box<[u64]>>,
}

/// A block that has been loaded, and its position in its run.
pub type OpenBlock = (usize, Arc<Block>);

#[inline]
fn head(key: &[u8]) -> u64 {
    key.first_chunk().map_or_else(
        || key.iter().zip((0..8).rev()).map(|(&byte, place)| u64::from(byte) << (8 * place)).sum(),
        |start| u64::from_be_bytes(*start),
    )
}

impl Run {
    pub(super) fn of(blocks: Vec<RunBlock>) -> Self {
        Self { blocks, heads: OnceLock::new() }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        for block in &self.blocks {
            [block.handle.id, block.count.into(), block.lsn.0]
                .into_iter()
                .for_each(|number| put_number(out, number));
            put_bytes(out, &block.first_key);
        }
    }

    /// `lsn` is for the blocks that have none yet.
    pub fn decode(mut list: &[u8], handles: &Handles, lsn: Lsn) -> Result<Self> {
        let (mut run, input) = (Self::default(), &mut list);
        while !input.is_empty() {
            let (id, count, own) =
                (take_number(input)?, take_number(input)? as u16, Lsn(take_number(input)?));
            let handle = handles
                .get(&id)
                .ok_or_else(|| damage(format_args!("Block {id} is missing.")))?
                .clone();
            run.blocks.push(RunBlock {
                first_key: Key::from_slice(take_bytes(input)?),
                count,
                lsn: if own == Lsn(0) { lsn } else { own },
                handle,
            });
        }
        Ok(run)
    }

    pub fn handles(&self) -> impl Iterator<Item = (u64, Arc<BlockHandle>)> {
        self.blocks.iter().map(|block| (block.handle.id, block.handle.clone()))
    }

    pub fn entry_count(&self) -> u64 {
        self.blocks.iter().map(|block| u64::from(block.count)).sum()
    }

    /// Blocks are counted as full.
    pub fn size_bytes(&self) -> u64 {
        (self.blocks.len() * BLOCK_BYTES) as u64
    }

    /// The last block that begins at or before `key`. That is often the one that is open.
    #[inline]
    fn locate(&self, key: &[u8], open: &Option<OpenBlock>) -> Option<usize> {
        let (heads, wanted) = (
            self.heads
                .get_or_init(|| self.blocks.iter().map(|block| head(&block.first_key)).collect()),
            head(key),
        );
        if let &Some((position, _)) = open
            && heads[position] < wanted
            && heads.get(position + 1).is_none_or(|&next| wanted < next)
        {
            return Some(position);
        }
        let mut end = heads.partition_point(|&own| own <= wanted);
        if end > 0 && heads[end - 1] == wanted {
            let start = heads.partition_point(|&own| own < wanted);
            end = start
                + self.blocks[start..end].partition_point(|block| &block.first_key[..] <= key);
        }
        end.checked_sub(1)
    }

    #[inline]
    fn open<'a>(&self, position: usize, open: &'a mut Option<OpenBlock>) -> Result<&'a Block> {
        let kept = match open.take().filter(|open| open.0 == position) {
            Some(kept) => kept,
            None => (position, self.blocks[position].handle.load()?),
        };
        Ok(&open.insert(kept).1)
    }

    /// `open` is empty, or from an earlier call on this run.
    pub fn get<T>(
        &self,
        key: &[u8],
        open: &mut Option<OpenBlock>,
        read: impl FnOnce(Entry<'_>) -> T,
    ) -> Result<Option<T>> {
        let Some(position) = self.locate(key, open) else { return Ok(None) };
        let block = self.open(position, open)?;
        let index = block.rank(key);
        Ok((index < block.count())
            .then(|| self.blocks[position].entry(block, index))
            .filter(|entry| entry.key == key)
            .map(read))
    }
}

/// Neighbouring entries of one block.
pub struct BlockSlice {
    block: Arc<Block>,
    pub places: std::ops::Range<usize>,
}

impl BlockSlice {
    pub fn size_bytes(&self) -> usize {
        self.block.bytes().len()
    }

    /// The key and the value.
    #[inline(always)]
    pub fn get(&self, place: usize) -> (&[u8], &[u8]) {
        self.block.pair(place)
    }
}

/// Walks the part of a run that lies in a range.
pub struct RunCursor {
    run: Arc<Run>,
    backward: bool,
    /// The blocks that are yet to be opened.
    pending: std::ops::Range<usize>,
    pub block: Option<OpenBlock>,
    /// The entries of `block` that are yet to be taken.
    entries: std::ops::Range<usize>,
    /// Whether a block has been opened. A scan that needs a second is likely to read all of it.
    has_moved_on: bool,
}

impl RunCursor {
    /// `block` is as for [`Run::get`].
    pub fn new(run: Arc<Run>, range: &KeyRange, backward: bool, block: Option<OpenBlock>) -> Self {
        let first = run.locate(&range.start, &block).unwrap_or(0);
        let is_before_end =
            |block: &RunBlock| range.end.as_ref().is_none_or(|end| block.first_key < *end);
        let end = match run.blocks.get(first + 1) {
            Some(next) if is_before_end(next) => run.blocks.partition_point(is_before_end),
            _ => run.blocks.len().min(first + 1),
        };
        Self { run, backward, pending: first..end, block, entries: 0..0, has_moved_on: false }
    }

    /// Makes [`Self::peek`] current. `range` is the one that the cursor was made with.
    #[inline]
    pub fn fill(&mut self, range: &KeyRange) -> Result<()> {
        if self.entries.is_empty() { self.open_next(range) } else { Ok(()) }
    }

    fn open_next(&mut self, range: &KeyRange) -> Result<()> {
        while self.entries.is_empty() {
            let Some(position) =
                (if self.backward { self.pending.next_back() } else { self.pending.next() })
            else {
                break;
            };
            let listed = &self.run.blocks[position];
            let block = self.run.open(position, &mut self.block)?;
            let start = if listed.first_key >= range.start { 0 } else { block.rank(&range.start) };
            let is_inner = !self.backward && !self.pending.is_empty();
            let end = match range.end.as_deref().filter(|_| !is_inner) {
                // A probe of one key needs no second search.
                Some(end) if start + 1 < block.count() && block.key(start + 1) >= end => {
                    start + usize::from(block.key(start) < end)
                }
                Some(end) => block.rank(end),
                None => block.count(),
            };
            if (start, end) == (0, block.count()) && self.has_moved_on {
                block.warm();
            }
            (self.entries, self.has_moved_on) = (start..end, true);
        }
        Ok(())
    }

    #[inline]
    pub fn peek(&self) -> Option<&[u8]> {
        let index = if self.backward {
            self.entries.clone().next_back()
        } else {
            self.entries.clone().next()
        };
        Some(self.block.as_ref()?.1.key(index?))
    }

    /// Takes the rest of the open block, going forward, unless it reaches `limit`.
    pub fn take_slice(&mut self, limit: Option<&[u8]>) -> Option<BlockSlice> {
        let ((_, block), last) = self.block.as_ref().zip(self.entries.clone().next_back())?;
        (!self.backward && limit.is_none_or(|limit| block.key(last) < limit))
            .then(|| BlockSlice { block: block.clone(), places: std::mem::take(&mut self.entries) })
    }

    /// What [`Self::take`] would give, going forward.
    #[inline]
    pub fn front(&self) -> Option<Entry<'_>> {
        self.entry(self.entries.clone().next()?)
    }

    #[inline(always)]
    fn entry(&self, index: usize) -> Option<Entry<'_>> {
        let (position, block) = self.block.as_ref()?;
        Some(self.run.blocks[*position].entry(block, index))
    }

    /// Goes past [`Self::front`].
    #[inline]
    pub fn skip_front(&mut self) {
        self.entries.next();
    }

    #[inline]
    pub fn take(&mut self) -> Option<Entry<'_>> {
        let index = if self.backward { self.entries.next_back() } else { self.entries.next() };
        self.entry(index?)
    }
}

//! Scanning a range of a run, entry by entry or a block at a time.

use std::ops::Range;
use std::sync::Arc;

use super::block::Block;
use super::run::{OpenBlock, Run, RunBlock};
use super::{Entry, KeyRange};
use crate::error::Result;

/// Neighbouring entries of one block, which a scan can filter as a batch.
pub struct BlockSlice {
    block: Arc<Block>,
    /// The indexes of the entries in the block.
    pub places: Range<usize>,
}

impl BlockSlice {
    /// The size of the whole block.
    pub fn size_bytes(&self) -> usize {
        self.block.bytes().len()
    }

    /// Returns the key and the value at one of [`Self::places`].
    #[inline(always)]
    pub fn get(&self, place: usize) -> (&[u8], &[u8]) {
        self.block.key_and_value(place)
    }
}

/// Walks the part of a run that lies in a range, forward or backward.
///
/// Only [`Self::fill`] loads a block and so can fail. It is to be called before each step.
pub struct RunCursor {
    run: Arc<Run>,
    backward: bool,
    /// The positions of the blocks that are yet to be opened.
    pending: Range<usize>,
    pub block: Option<OpenBlock>,
    /// The indexes of the entries of `block` that are yet to be taken.
    entries: Range<usize>,
    /// A scan that needs a second block is likely to read all of it.
    has_opened_block: bool,
}

impl RunCursor {
    /// `block` is `None`, or was left by an earlier read of this run.
    pub fn new(run: Arc<Run>, range: &KeyRange, backward: bool, block: Option<OpenBlock>) -> Self {
        let first = run.locate(&range.start, block.as_ref()).unwrap_or(0);
        let is_before_end =
            |block: &RunBlock| range.end.as_ref().is_none_or(|end| block.first_key < *end);
        // Most ranges lie in one block, and need no search for their end.
        let end = match run.blocks.get(first + 1) {
            Some(next) if is_before_end(next) => run.blocks.partition_point(is_before_end),
            _ => run.blocks.len().min(first + 1),
        };
        Self { run, backward, pending: first..end, block, entries: 0..0, has_opened_block: false }
    }

    /// Opens the next block if the current one is used up. `range` is the one that the cursor was
    /// made with.
    #[inline]
    pub fn fill(&mut self, range: &KeyRange) -> Result<()> {
        if self.entries.is_empty() { self.open_next(range) } else { Ok(()) }
    }

    fn open_next(&mut self, range: &KeyRange) -> Result<()> {
        while self.entries.is_empty() {
            let next = if self.backward { self.pending.next_back() } else { self.pending.next() };
            let Some(position) = next else { break };
            let listed = &self.run.blocks[position];
            let block = self.run.open(position, &mut self.block)?;

            let start = if listed.first_key >= range.start { 0 } else { block.rank(&range.start) };
            let ends_in_later_block = !self.backward && !self.pending.is_empty();
            let end = match range.end.as_deref() {
                None => block.count(),
                Some(_) if ends_in_later_block => block.count(),
                // A probe of one key needs no second search.
                Some(end) if start + 1 < block.count() && block.key(start + 1) >= end => {
                    start + usize::from(block.key(start) < end)
                }
                Some(end) => block.rank(end),
            };

            if start == 0 && end == block.count() && self.has_opened_block {
                block.prefetch();
            }
            self.entries = start..end;
            self.has_opened_block = true;
        }
        Ok(())
    }

    /// Returns the key of the entry that [`Self::take`] would give.
    #[inline]
    pub fn peek(&self) -> Option<&[u8]> {
        let mut entries = self.entries.clone();
        let index = if self.backward { entries.next_back() } else { entries.next() };
        Some(self.block.as_ref()?.block.key(index?))
    }

    /// Returns the next entry, and goes past it.
    #[inline]
    pub fn take(&mut self) -> Option<Entry<'_>> {
        let index = if self.backward { self.entries.next_back() } else { self.entries.next() };
        self.entry(index?)
    }

    /// Takes the rest of the open block, if the cursor goes forward and all of it is below `limit`.
    pub fn take_slice(&mut self, limit: Option<&[u8]>) -> Option<BlockSlice> {
        let block = &self.block.as_ref()?.block;
        let last = self.entries.clone().next_back()?;
        if self.backward || limit.is_some_and(|limit| block.key(last) >= limit) {
            return None;
        }
        Some(BlockSlice { block: block.clone(), places: std::mem::take(&mut self.entries) })
    }

    /// Returns the next entry of a cursor that goes forward, and stays at it.
    #[inline]
    pub fn front(&self) -> Option<Entry<'_>> {
        self.entry(self.entries.clone().next()?)
    }

    /// Goes past [`Self::front`] without decoding it.
    #[inline]
    pub fn skip_front(&mut self) {
        self.entries.next();
    }

    #[inline(always)]
    fn entry(&self, index: usize) -> Option<Entry<'_>> {
        let OpenBlock { position, block } = self.block.as_ref()?;
        Some(self.run.blocks[*position].entry(block, index))
    }
}

//! The blocks of one tree: look-up, iteration, and folding changes in.

use std::sync::Arc;

use super::block::{BLOCK_BYTES, Block, BlockBuilder};
use super::block_store::{BlockHandle, Checkpoint};
use super::{Entry, Key, KeyRange, Lsn};
use crate::error::Result;

#[derive(Clone)]
pub(super) struct RunBlock {
    pub first_key: Key,
    pub count: u16,
    pub handle: Arc<BlockHandle>,
}

#[derive(Default)]
pub struct Run {
    pub(super) blocks: Vec<RunBlock>,
}

impl Run {
    pub fn entry_count(&self) -> u64 {
        self.blocks.iter().map(|block| u64::from(block.count)).sum()
    }

    /// Blocks are counted as full.
    pub fn size_bytes(&self) -> u64 {
        (self.blocks.len() * BLOCK_BYTES) as u64
    }

    pub fn get<T>(&self, key: &[u8], read: impl FnOnce(Entry<'_>) -> T) -> Result<Option<T>> {
        let Some(position) = self.blocks.partition_point(|block| &block.first_key[..] <= key).checked_sub(1) else {
            return Ok(None);
        };
        let block = self.blocks[position].handle.load()?;
        let index = block.rank(key);
        Ok((index < block.count()).then(|| block.entry(index)).filter(|entry| entry.key == key).map(read))
    }

    /// The run with `changes` applied. They come in key order, with no value for a deletion.
    pub fn fold<'a>(
        &self,
        changes: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>, Lsn)>,
        checkpoint: &mut Checkpoint,
    ) -> Result<Run> {
        let mut changes = changes.peekable();
        let mut writer = RunWriter { run: Run::default(), builder: BlockBuilder::default(), checkpoint };
        for (position, old) in self.blocks.iter().enumerate() {
            let limit = self.blocks.get(position + 1).map(|next| &next.first_key[..]);
            let is_touched = changes.peek().is_some_and(|change| limit.is_none_or(|limit| change.0 < limit));
            // A small remainder joins the next block, or blocks would only ever shrink.
            if !is_touched && !(1..BLOCK_BYTES / 4).contains(&writer.builder.size_bytes()) {
                writer.flush()?;
                writer.run.blocks.push(old.clone());
                continue;
            }
            let block = old.handle.load()?;
            for entry in (0..block.count()).map(|index| block.entry(index)) {
                let mut is_replaced = false;
                while let Some((key, value, lsn)) = changes.next_if(|change| change.0 <= entry.key) {
                    is_replaced = key == entry.key;
                    writer.push(key, value, lsn)?;
                }
                writer.push(entry.key, Some(entry.value).filter(|_| !is_replaced), entry.lsn)?;
            }
            while let Some((key, value, lsn)) = changes.next_if(|change| limit.is_none_or(|limit| change.0 < limit)) {
                writer.push(key, value, lsn)?;
            }

            if !is_touched || writer.builder.size_bytes() >= BLOCK_BYTES / 2 {
                writer.flush()?;
            }
        }
        changes.try_for_each(|(key, value, lsn)| writer.push(key, value, lsn))?;
        writer.flush()?;
        Ok(writer.run)
    }
}

struct RunWriter<'a, 'b> {
    run: Run,
    builder: BlockBuilder,
    checkpoint: &'a mut Checkpoint<'b>,
}

impl RunWriter<'_, '_> {
    fn push(&mut self, key: &[u8], value: Option<&[u8]>, lsn: Lsn) -> Result<()> {
        let Some(entry) = value.map(|value| Entry { key, value, lsn }) else { return Ok(()) };
        if !self.builder.has_room_for(entry) {
            self.flush()?;
        }
        self.builder.push(entry);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if let Some(block) = self.builder.finish() {
            let (first_key, count) = (Key::from_slice(block.key(0)), block.count() as u16);
            self.run.blocks.push(RunBlock { first_key, count, handle: self.checkpoint.add(block)? });
        }
        Ok(())
    }
}

/// Walks the part of a run that lies in a range.
pub struct RunCursor {
    run: Arc<Run>,
    backward: bool,
    /// The blocks that are yet to be opened.
    pending: std::ops::Range<usize>,
    block: Option<Arc<Block>>,
    /// The entries of `block` that are yet to be taken.
    entries: std::ops::Range<usize>,
}

impl RunCursor {
    pub fn new(run: Arc<Run>, range: &KeyRange, backward: bool) -> Self {
        let first = run.blocks.partition_point(|block| block.first_key <= range.start).saturating_sub(1);
        let is_before_end = |block: &RunBlock| range.end.as_ref().is_none_or(|end| block.first_key < *end);
        let end = match run.blocks.get(first + 1) {
            Some(next) if is_before_end(next) => run.blocks.partition_point(is_before_end),
            _ => run.blocks.len().min(first + 1),
        };
        Self { run, backward, pending: first..end, block: None, entries: 0..0 }
    }

    /// Makes [`Self::peek`] current. `range` is the one that the cursor was made with.
    #[inline]
    pub fn fill(&mut self, range: &KeyRange) -> Result<()> {
        while self.entries.is_empty() {
            let Some(position) = (if self.backward { self.pending.next_back() } else { self.pending.next() }) else {
                break;
            };
            let listed = &self.run.blocks[position];
            let block = listed.handle.load()?;
            let start = if listed.first_key >= range.start { 0 } else { block.rank(&range.start) };
            let end = match range.end.as_deref() {
                // A probe of one key needs no second search.
                Some(end) if start + 1 < block.count() && block.key(start + 1) >= end => {
                    start + usize::from(block.key(start) < end)
                }
                Some(end) => block.rank(end),
                None => block.count(),
            };
            (self.entries, self.block) = (start..end, Some(block));
        }
        Ok(())
    }

    #[inline]
    pub fn peek(&self) -> Option<&[u8]> {
        let index = if self.backward { self.entries.clone().next_back() } else { self.entries.clone().next() };
        Some(self.block.as_ref()?.key(index?))
    }

    #[inline]
    pub fn take(&mut self) -> Option<Entry<'_>> {
        let index = if self.backward { self.entries.next_back() } else { self.entries.next() };
        Some(self.block.as_ref()?.entry(index?))
    }
}

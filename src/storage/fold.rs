//! Writing runs: afresh, or as an old run with changes folded in.

use super::block::{BLOCK_BYTES, BlockBuilder};
use super::block_store::{BlockHandle, BlockSink};
use super::run::{Run, RunBlock};
use super::{Entry, Lsn};
use crate::error::Result;

/// A change to one key.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub key: &'a [u8],
    /// `None` deletes the key.
    pub value: Option<&'a [u8]>,
    pub lsn: Lsn,
}

/// Edits in key order, at most one to a key. Unlike an iterator, it can lend them from a block that
/// it has to load first.
pub trait Changes {
    fn peek(&mut self) -> Result<Option<Edit<'_>>>;
    fn advance(&mut self);
}

/// The changes that an iterator gives.
pub struct IterChanges<'a, I> {
    next: Option<Edit<'a>>,
    rest: I,
}

impl<'a, I: Iterator<Item = Edit<'a>>> IterChanges<'a, I> {
    pub fn new(mut edits: I) -> Self {
        Self { next: edits.next(), rest: edits }
    }
}

impl<'a, I: Iterator<Item = Edit<'a>>> Changes for IterChanges<'a, I> {
    fn peek(&mut self) -> Result<Option<Edit<'_>>> {
        Ok(self.next)
    }

    fn advance(&mut self) {
        self.next = self.rest.next();
    }
}

impl Run {
    /// Returns a run with `changes` applied. It shares with this one the blocks that they leave
    /// alone, and `sink` takes the new ones.
    pub fn fold(&self, mut changes: impl Changes, sink: &mut dyn BlockSink) -> Result<Run> {
        let mut writer = RunWriter::default();
        for (position, old) in self.blocks.iter().enumerate() {
            let limit = self.blocks.get(position + 1).map(|next| &next.first_key[..]);
            let is_within = |key: &[u8]| limit.is_none_or(|limit| key < limit);
            let is_touched = changes.peek()?.is_some_and(|edit| is_within(edit.key));
            // A small remainder joins the next block, or blocks would only ever shrink.
            let has_small_remainder = (1..BLOCK_BYTES / 4).contains(&writer.builder.size_bytes());
            if !is_touched && !has_small_remainder {
                writer.flush(sink)?;
                writer.blocks.push(old.clone());
                continue;
            }

            let block = sink.load(&old.handle)?;
            for index in 0..block.count() {
                let entry = old.entry(&block, index);
                let mut is_replaced = false;
                writer.push_edits_while(&mut changes, sink, |key| {
                    let order = key.cmp(entry.key);
                    is_replaced |= order.is_eq();
                    order.is_le()
                })?;
                if !is_replaced {
                    writer.push(entry, sink)?;
                }
            }
            writer.push_edits_while(&mut changes, sink, is_within)?;

            // Ending a block where the old one ended lets those after it stay as they are.
            if !is_touched || writer.builder.size_bytes() >= BLOCK_BYTES / 2 {
                writer.flush(sink)?;
            }
        }
        writer.push_edits_while(&mut changes, sink, |_| true)?;
        writer.finish(sink)
    }
}

/// A run that is being written. After an error it still has all that it had.
#[derive(Default)]
pub struct RunWriter {
    blocks: Vec<RunBlock>,
    builder: BlockBuilder,
}

impl RunWriter {
    /// Continues `run`, so the keys that are pushed must be above all of its keys.
    pub fn after(run: &Run) -> Self {
        Self { blocks: run.blocks.clone(), builder: BlockBuilder::default() }
    }

    /// Adds an entry, whose key must be above those before it.
    #[inline]
    pub fn push(&mut self, entry: Entry<'_>, sink: &mut dyn BlockSink) -> Result<()> {
        if !self.builder.has_room_for(entry) {
            self.flush(sink)?;
        }
        self.builder.push(entry);
        Ok(())
    }

    /// A deletion leaves no tombstone, since nothing lies below a run.
    fn push_edits_while(
        &mut self,
        changes: &mut impl Changes,
        sink: &mut dyn BlockSink,
        mut is_due: impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        while let Some(Edit { key, value, lsn }) = changes.peek()?
            && is_due(key)
        {
            if let Some(value) = value {
                self.push(Entry { key, value, lsn }, sink)?;
            }
            changes.advance();
        }
        Ok(())
    }

    fn flush(&mut self, sink: &mut dyn BlockSink) -> Result<()> {
        if let Some(block) = self.builder.build() {
            let (first_key, count) = (block.key(0).into(), block.count());
            self.blocks.push(RunBlock::new(first_key, count, sink.add(block)?));
            self.builder.clear();
        }
        Ok(())
    }

    pub fn finish(mut self, sink: &mut dyn BlockSink) -> Result<Run> {
        self.flush(sink)?;
        Ok(Run::of(self.blocks))
    }

    /// Returns the run as it now is, with its last block in memory. The writer can go on.
    pub fn so_far(&self) -> Run {
        let mut blocks = self.blocks.clone();
        if let Some(block) = self.builder.build() {
            let (first_key, count) = (block.key(0).into(), block.count());
            blocks.push(RunBlock::new(first_key, count, BlockHandle::unstored(block)));
        }
        Run::of(blocks)
    }
}

//! Writing runs: afresh, or as an old run with changes folded in.

use std::convert::Infallible;
use std::sync::Arc;

use super::block::{BLOCK_BYTES, Block, BlockBuilder};
use super::block_store::{BlockHandle, BlockSink};
use super::run::{Run, RunBlock};
use super::{Entry, Key, Lsn};
use crate::error::Result;

/// A change to one key.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub key: &'a [u8],
    /// `None` deletes the key.
    pub value: Option<&'a [u8]>,
    pub lsn: Lsn,
}

/// Edits in key order.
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
    /// The run with `changes` applied.
    pub fn fold(&self, mut changes: impl Changes, sink: &mut dyn BlockSink) -> Result<Run> {
        let mut writer = RunWriter::default();
        for (position, old) in self.blocks.iter().enumerate() {
            let limit = self.blocks.get(position + 1).map(|next| &next.first_key[..]);
            let is_within = |key: &[u8]| limit.is_none_or(|limit| key < limit);
            let is_touched = changes.peek()?.is_some_and(|change| is_within(change.key));
            // A small remainder joins the next block, or blocks would only ever shrink.
            if !is_touched && !(1..BLOCK_BYTES / 4).contains(&writer.builder.size_bytes()) {
                writer.flush(sink)?;
                writer.blocks.push(old.clone());
                continue;
            }
            let block = sink.load(&old.handle)?;
            for entry in (0..block.count()).map(|index| old.entry(&block, index)) {
                let mut is_replaced = false;
                writer.take_while(&mut changes, sink, |key| {
                    let order = key.cmp(entry.key);
                    is_replaced |= order.is_eq();
                    order.is_le()
                })?;
                if !is_replaced {
                    writer.push(entry, sink)?;
                }
            }
            writer.take_while(&mut changes, sink, is_within)?;
            if !is_touched || writer.builder.size_bytes() >= BLOCK_BYTES / 2 {
                writer.flush(sink)?;
            }
        }
        writer.take_while(&mut changes, sink, |_| true)?;
        writer.finish(sink)
    }
}

/// A run that is being written. After an error it still has all that it had.
#[derive(Default)]
pub struct RunWriter {
    blocks: Vec<RunBlock>,
    builder: BlockBuilder,
}

fn list<E>(
    block: Block,
    store: impl FnOnce(Block) -> Result<BlockHandle, E>,
) -> Result<RunBlock, E> {
    let (first_key, count) = (Key::from_slice(block.key(0)), block.count() as u16);
    Ok(RunBlock { first_key, count, lsn: Lsn(0), handle: Arc::new(store(block)?) })
}

impl RunWriter {
    /// The keys that are pushed must be above those of `run`.
    pub fn after(run: &Run) -> Self {
        Self { blocks: run.blocks.clone(), builder: BlockBuilder::default() }
    }

    #[inline]
    pub fn push(&mut self, entry: Entry<'_>, sink: &mut dyn BlockSink) -> Result<()> {
        if !self.builder.has_room_for(entry) {
            self.flush(sink)?;
        }
        self.builder.push(entry);
        Ok(())
    }

    fn take_while(
        &mut self,
        changes: &mut impl Changes,
        sink: &mut dyn BlockSink,
        mut is_due: impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        while let Some(Edit { key, value, lsn }) =
            changes.peek()?.filter(|change| is_due(change.key))
        {
            value.map_or(Ok(()), |value| self.push(Entry { key, value, lsn }, sink))?;
            changes.advance();
        }
        Ok(())
    }

    fn flush(&mut self, sink: &mut dyn BlockSink) -> Result<()> {
        self.blocks.extend(
            self.builder.build().map(|block| list(block, |block| sink.add(block))).transpose()?,
        );
        self.builder.clear();
        Ok(())
    }

    pub fn finish(mut self, sink: &mut dyn BlockSink) -> Result<Run> {
        self.flush(sink).map(|()| Run::of(self.blocks))
    }

    /// The run as it now is, with its last block in memory.
    pub fn so_far(&self) -> Run {
        let keep = |block| Ok::<_, Infallible>(BlockHandle::unstored(block));
        let Ok(last) = self.builder.build().map(|block| list(block, keep)).transpose();
        Run::of(self.blocks.iter().cloned().chain(last).collect())
    }
}

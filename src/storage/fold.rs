//! Writing runs: afresh, or as an old run with changes folded in.

use std::sync::Arc;

use super::block::{BLOCK_BYTES, BlockBuilder};
use super::block_store::BlockSink;
use super::run::{Run, RunBlock};
use super::{Entry, Key, Lsn};
use crate::error::Result;

/// A key, its new value unless it is deleted, and the LSN of that change.
pub type Edit<'a> = (&'a [u8], Option<&'a [u8]>, Lsn);

/// Edits in key order.
pub trait Changes {
    fn peek(&mut self) -> Result<Option<Edit<'_>>>;
    fn advance(&mut self);
}

/// The next edit, and the rest.
impl<'a, I: Iterator<Item = Edit<'a>>> Changes for (Option<Edit<'a>>, I) {
    fn peek(&mut self) -> Result<Option<Edit<'_>>> {
        Ok(self.0)
    }

    fn advance(&mut self) {
        self.0 = self.1.next();
    }
}

impl Run {
    /// The run with `changes` applied.
    pub fn fold(&self, mut changes: impl Changes, sink: &mut dyn BlockSink) -> Result<Run> {
        let mut writer = RunWriter::after(Run::default(), sink);
        for (position, old) in self.blocks.iter().enumerate() {
            let limit = self.blocks.get(position + 1).map(|next| &next.first_key[..]);
            let is_within = |key: &[u8]| limit.is_none_or(|limit| key < limit);
            let is_touched = changes.peek()?.is_some_and(|change| is_within(change.0));
            // A small remainder joins the next block, or blocks would only ever shrink.
            if !is_touched && !(1..BLOCK_BYTES / 4).contains(&writer.builder.size_bytes()) {
                writer.flush()?;
                writer.run.blocks.push(old.clone());
                continue;
            }
            let block = writer.sink.load(&old.handle)?;
            for entry in (0..block.count()).map(|index| old.entry(&block, index)) {
                let mut is_replaced = false;
                writer.take_while(&mut changes, |key| {
                    let order = key.cmp(entry.key);
                    is_replaced |= order.is_eq();
                    order.is_le()
                })?;
                if !is_replaced {
                    writer.push(entry)?;
                }
            }
            writer.take_while(&mut changes, is_within)?;
            if !is_touched || writer.builder.size_bytes() >= BLOCK_BYTES / 2 {
                writer.flush()?;
            }
        }
        writer.take_while(&mut changes, |_| true)?;
        writer.finish()
    }
}

pub struct RunWriter<'a> {
    run: Run,
    builder: BlockBuilder,
    sink: &'a mut dyn BlockSink,
}

impl<'a> RunWriter<'a> {
    /// The keys that are pushed must be above those of `run`.
    pub fn after(run: Run, sink: &'a mut dyn BlockSink) -> Self {
        Self { run, builder: BlockBuilder::default(), sink }
    }

    pub fn push(&mut self, entry: Entry<'_>) -> Result<()> {
        if !self.builder.has_room_for(entry) {
            self.flush()?;
        }
        self.builder.push(entry);
        Ok(())
    }

    fn take_while(&mut self, changes: &mut impl Changes, mut is_due: impl FnMut(&[u8]) -> bool) -> Result<()> {
        while let Some((key, value, lsn)) = changes.peek()?.filter(|change| is_due(change.0)) {
            value.map_or(Ok(()), |value| self.push(Entry { key, value, lsn }))?;
            changes.advance();
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if let Some(block) = self.builder.finish() {
            let (first_key, count) = (Key::from_slice(block.key(0)), block.count() as u16);
            self.run.blocks.push(RunBlock { first_key, count, lsn: Lsn(0), handle: Arc::new(self.sink.add(block)?) });
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Run> {
        self.flush().map(|()| self.run)
    }
}

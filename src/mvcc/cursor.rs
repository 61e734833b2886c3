//! A scan: the merge of a transaction's own writes, the memtables and the blocks.
//!
//! Each source above the blocks is a *layer*. Its versions are copied out in chunks, so the scan
//! holds no lock between steps, and its transaction can write while it is open.

use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use super::memtable::Stamped;
use super::spill::SpilledRun;
use super::{Memtable, OwnWrites, ReadPosition, Snapshot};
use crate::error::Result;
use crate::storage::{BlockSlice, Entry, Key, KeyRange, Lsn, RunCursor};

/// Chunks start small, since most scans are probes, and grow by this factor up to that size.
const CHUNK_GROWTH: usize = 4;
const MAX_CHUNK: usize = 256;

/// Who wrote what was read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    Committed(Lsn),
    /// The reader's own transaction, in this command.
    Own(u64),
}

pub struct Row<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub version: Version,
}

impl<'a> From<Entry<'a>> for Row<'a> {
    #[inline]
    fn from(Entry { key, value, lsn }: Entry<'a>) -> Self {
        Self { key, value, version: Version::Committed(lsn) }
    }
}

enum Source {
    Memtable(Arc<Memtable>),
    Spilled(Box<SpilledRun>),
}

struct Layer {
    source: Source,
    /// The last stamp that is visible: a command if the layer `is_own`, and otherwise an LSN.
    at: u64,
    is_own: bool,
    /// Never empty, since a layer that is used up is removed.
    copied: VecDeque<(Key, Stamped)>,
    /// How many versions were last asked for, or zero if fewer came.
    chunk: usize,
}

impl Layer {
    #[inline]
    fn next_key(&self) -> &[u8] {
        &self.copied[0].0
    }

    fn refill(&mut self, range: &KeyRange, after: Option<&[u8]>, backward: bool) -> Result<()> {
        let count = (self.chunk * CHUNK_GROWTH).min(MAX_CHUNK);
        let out = &mut self.copied;
        match &self.source {
            Source::Memtable(memtable) => {
                memtable.copy(range, after, backward, self.at, count, out)
            }
            Source::Spilled(run) => run.copy(range, after, backward, self.at, count, out)?,
        }
        self.chunk = if self.copied.len() < count { 0 } else { count };
        Ok(())
    }
}

pub struct Cursor {
    /// Newest first: of equal keys, the first layer's counts.
    layers: SmallVec<[Layer; 2]>,
    blocks: RunCursor,
    range: KeyRange,
    backward: bool,
    /// The key and the value that the last row borrows, if it came from a layer.
    current: Option<(Key, Arc<[u8]>)>,
    /// Keeps the versions that have not been copied yet.
    _snapshot: Arc<Snapshot>,
}

impl Cursor {
    /// Opens a scan of the tree that `position` is in. `own_writes` is the reader's buffer, with
    /// the last command that it sees.
    pub fn new(
        position: &mut ReadPosition,
        snapshot: Arc<Snapshot>,
        own_writes: Option<(&OwnWrites, u64)>,
        range: KeyRange,
        backward: bool,
    ) -> Result<Self> {
        let generation = position.generation();
        let mut layers = SmallVec::new();
        let mut add = |source, at, is_own| -> Result<()> {
            let mut layer = Layer { source, at, is_own, copied: VecDeque::new(), chunk: 1 };
            if !range.is_empty() {
                layer.refill(&range, None, backward)?;
            }
            if !layer.copied.is_empty() {
                layers.push(layer);
            }
            Ok(())
        };
        if let Some((writes, command)) = own_writes {
            add(Source::Memtable(writes.recent.clone()), command, true)?;
            for run in writes.spilled.reaching(&range.start) {
                add(Source::Spilled(Box::new(run.clone())), command, true)?;
            }
        }
        for memtable in generation.memtables.iter().filter(|memtable| !memtable.is_empty()) {
            add(Source::Memtable(memtable.clone()), snapshot.lsn.0, false)?;
        }

        let run = generation.run.clone();
        let blocks = RunCursor::new(run, &range, backward, position.block.take());
        Ok(Self { layers, blocks, range, backward, current: None, _snapshot: snapshot })
    }

    /// Ends the scan, and hands its open block back to the position that it was made with.
    pub fn leave(self, position: &mut ReadPosition) {
        position.block = self.blocks.block;
    }

    /// Returns the next row, or `None` at the end of the range.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<Option<Row<'_>>> {
        if !self.layers.is_empty() {
            return self.merge();
        }
        self.blocks.fill(&self.range)?;
        Ok(self.blocks.take().map(Row::from))
    }

    /// Returns the next rows together, if they are the rest of a block and nothing lies over them.
    pub fn take_slice(&mut self) -> Result<Option<BlockSlice>> {
        self.blocks.fill(&self.range)?;
        Ok(self.blocks.take_slice(self.layers.iter().map(Layer::next_key).min()))
    }

    fn merge(&mut self) -> Result<Option<Row<'_>>> {
        loop {
            self.blocks.fill(&self.range)?;
            let Some((index, key)) = self.next_layer() else {
                return Ok(self.blocks.take().map(Row::from));
            };
            if self.blocks.peek() == Some(key) {
                self.blocks.take();
            }

            let is_own = self.layers[index].is_own;
            let (key, Stamped { stamp, value }) = self.take_from(index)?;
            // A deletion only hides what lies below it.
            let Some(value) = value else { continue };
            let version = if is_own { Version::Own(stamp) } else { Version::Committed(Lsn(stamp)) };
            let (key, value) = self.current.insert((key, value));
            return Ok(Some(Row { key, value, version }));
        }
    }

    /// Returns the layer that has the next key, and that key, unless the blocks have an earlier
    /// one.
    #[inline]
    fn next_layer(&self) -> Option<(usize, &[u8])> {
        let precedes = |a: &[u8], b: &[u8]| if self.backward { a > b } else { a < b };
        let keys = self.layers.iter().map(Layer::next_key).enumerate();
        let (index, key) =
            keys.reduce(|best, other| if precedes(other.1, best.1) { other } else { best })?;
        match self.blocks.peek() {
            Some(stored) if precedes(stored, key) => None,
            _ => Some((index, key)),
        }
    }

    /// Takes a layer's next version, and with it the older ones that it hides.
    fn take_from(&mut self, index: usize) -> Result<(Key, Stamped)> {
        let (key, version) =
            self.layers[index].copied.pop_front().expect("used-up layers are removed");
        let mut outcome = Ok(());
        self.layers.retain(|layer| {
            layer.copied.pop_front_if(|(hidden, _)| *hidden == key);
            if layer.copied.is_empty() && layer.chunk > 0 && outcome.is_ok() {
                outcome = layer.refill(&self.range, Some(&key), self.backward);
            }
            !layer.copied.is_empty()
        });
        outcome?;
        Ok((key, version))
    }
}

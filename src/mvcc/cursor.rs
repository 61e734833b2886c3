//! A scan: the merge of a transaction's own writes, the memtables and the blocks. It holds no lock
//! between steps.

use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use super::memtable::Stamped;
use super::spill::{OwnWrites, SpilledRun};
use super::{Memtable, ReadPosition, Snapshot};
use crate::error::Result;
use crate::storage::{BlockSlice, Entry, Key, KeyRange, Lsn, RunCursor};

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
    at: u64,
    is_own: bool,
    /// Empty only when the layer is used up.
    copied: VecDeque<(Key, Stamped)>,
    /// How many were last asked for, or zero if fewer came.
    chunk: usize,
}

impl Layer {
    fn refill(&mut self, range: &KeyRange, after: Option<&[u8]>, backward: bool) -> Result<()> {
        let count = (self.chunk * 4).min(256);
        match &self.source {
            Source::Memtable(memtable) => {
                memtable.copy(range, after, backward, self.at, count, &mut self.copied)
            }
            Source::Spilled(run) => {
                run.copy(range, after, backward, self.at, count, &mut self.copied)?
            }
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
    current: Option<(Key, Arc<[u8]>)>,
    _snapshot: Arc<Snapshot>,
}

impl Cursor {
    /// `own` is the reader's buffer and the last command that it sees.
    pub fn new(
        place: &mut ReadPosition,
        snapshot: Arc<Snapshot>,
        own: Option<(&OwnWrites, u64)>,
        range: KeyRange,
        backward: bool,
    ) -> Result<Self> {
        let (generation, mut layers) = (place.generation(), SmallVec::new());
        let mut add = |source, at, is_own| -> Result<()> {
            let mut layer = Layer { source, at, is_own, copied: VecDeque::new(), chunk: 1 };
            if !range.is_empty() {
                layer.refill(&range, None, backward)?;
            }
            layers.extend(Some(layer).filter(|layer| !layer.copied.is_empty()));
            Ok(())
        };
        if let Some((own, command)) = own {
            add(Source::Memtable(own.recent.clone()), command, true)?;
            own.spilled
                .reaching(&range.start)
                .try_for_each(|run| add(Source::Spilled(Box::new(run.clone())), command, true))?;
        }
        for memtable in generation.memtables.iter().filter(|memtable| !memtable.is_empty()) {
            add(Source::Memtable(memtable.clone()), snapshot.lsn.0, false)?;
        }
        let run = generation.run.clone();
        let blocks = RunCursor::new(run, &range, backward, place.block.take());
        Ok(Self { layers, blocks, range, backward, current: None, _snapshot: snapshot })
    }

    /// `place` is the one that it was made with.
    pub fn leave(self, place: &mut ReadPosition) {
        place.block = self.blocks.block;
    }

    #[inline(always)]
    pub fn advance(&mut self) -> Result<Option<Row<'_>>> {
        if !self.layers.is_empty() {
            return self.merge();
        }
        self.blocks.fill(&self.range)?;
        Ok(self.blocks.take().map(Row::from))
    }

    /// The next rows together, if they are the rest of a block and nothing lies over them.
    pub fn take_slice(&mut self) -> Result<Option<BlockSlice>> {
        self.blocks.fill(&self.range)?;
        Ok(self.blocks.take_slice(self.layers.iter().map(|layer| &layer.copied[0].0[..]).min()))
    }

    fn merge(&mut self) -> Result<Option<Row<'_>>> {
        loop {
            self.blocks.fill(&self.range)?;
            let precedes = |a: &[u8], b: &[u8]| if self.backward { a > b } else { a < b };
            let heads = self
                .layers
                .iter()
                .enumerate()
                .map(|(index, layer)| (index, &layer.copied[0].0[..]));
            let first =
                heads.reduce(|best, other| if precedes(other.1, best.1) { other } else { best });
            let Some((index, key)) = first
                .filter(|(_, key)| self.blocks.peek().is_none_or(|stored| !precedes(stored, key)))
            else {
                return Ok(self.blocks.take().map(Row::from));
            };
            if self.blocks.peek() == Some(key) {
                self.blocks.take();
            }
            let is_own = self.layers[index].is_own;
            let (key, Stamped { stamp, value }) = self.take_from(index)?;
            if let Some(value) = value {
                let (key, value) = self.current.insert((key, value));
                return Ok(Some(Row {
                    key,
                    value,
                    version: if is_own {
                        Version::Own(stamp)
                    } else {
                        Version::Committed(Lsn(stamp))
                    },
                }));
            }
        }
    }

    /// Takes a layer's next version, and with it the older ones that it hides.
    fn take_from(&mut self, index: usize) -> Result<(Key, Stamped)> {
        let taken = self.layers[index].copied.pop_front().expect("used-up layers are removed");
        let mut outcome = Ok(());
        self.layers.retain(|layer| {
            layer.copied.pop_front_if(|(key, _)| *key == taken.0);
            if layer.copied.is_empty() && layer.chunk > 0 && outcome.is_ok() {
                outcome = layer.refill(&self.range, Some(&taken.0), self.backward);
            }
            !layer.copied.is_empty()
        });
        outcome.map(|()| taken)
    }
}

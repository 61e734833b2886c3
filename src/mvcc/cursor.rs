//! A scan: the merge of a transaction's own writes, the memtables and the blocks. It holds no lock between steps.

use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use super::memtable::Stamped;
use super::{Memtable, Snapshot, Tree};
use crate::error::Result;
use crate::storage::{Key, KeyRange, Lsn, RunCursor};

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

struct Layer {
    memtable: Arc<Memtable>,
    at: u64,
    is_own: bool,
    /// Empty only when the layer is used up.
    copied: VecDeque<(Key, Stamped)>,
    /// How many were last asked for, or zero if fewer came.
    chunk: usize,
}

impl Layer {
    fn refill(&mut self, range: &KeyRange, after: Option<&[u8]>, backward: bool) {
        let count = (self.chunk * 4).min(256);
        self.memtable.copy(range, after, backward, self.at, count, &mut self.copied);
        self.chunk = if self.copied.len() < count { 0 } else { count };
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
        tree: &Tree,
        snapshot: Arc<Snapshot>,
        own: Option<(&Arc<Memtable>, u64)>,
        range: KeyRange,
        backward: bool,
    ) -> Self {
        let generation = tree.generation(snapshot.lsn);
        let committed = generation.memtables.iter().map(|memtable| (memtable, snapshot.lsn.0, false));
        let mut layers = SmallVec::new();
        for (memtable, at, is_own) in own.map(|(buffer, command)| (buffer, command, true)).into_iter().chain(committed)
        {
            if !range.is_empty() && !memtable.is_empty() {
                let mut layer = Layer { memtable: memtable.clone(), at, is_own, copied: VecDeque::new(), chunk: 1 };
                layer.refill(&range, None, backward);
                layers.extend(Some(layer).filter(|layer| !layer.copied.is_empty()));
            }
        }
        let blocks = RunCursor::new(generation.run.clone(), &range, backward);
        Self { layers, blocks, range, backward, current: None, _snapshot: snapshot }
    }

    #[inline]
    pub fn advance(&mut self) -> Result<Option<Row<'_>>> {
        loop {
            self.blocks.fill(&self.range)?;
            let precedes = |a: &[u8], b: &[u8]| if self.backward { a > b } else { a < b };
            let heads = self.layers.iter().enumerate().map(|(index, layer)| (index, &layer.copied[0].0[..]));
            let first = heads.reduce(|best, other| if precedes(other.1, best.1) { other } else { best });
            let Some((index, key)) =
                first.filter(|(_, key)| self.blocks.peek().is_none_or(|stored| !precedes(stored, key)))
            else {
                let entry = self.blocks.take();
                return Ok(entry.map(|entry| Row {
                    key: entry.key,
                    value: entry.value,
                    version: Version::Committed(entry.lsn),
                }));
            };
            if self.blocks.peek() == Some(key) {
                self.blocks.take();
            }
            let is_own = self.layers[index].is_own;
            let (key, Stamped { stamp, value }) = self.take_from(index);
            if let Some(value) = value {
                let (key, value) = self.current.insert((key, value));
                return Ok(Some(Row {
                    key,
                    value,
                    version: if is_own { Version::Own(stamp) } else { Version::Committed(Lsn(stamp)) },
                }));
            }
        }
    }

    /// Takes a layer's next version, and with it the older ones that it hides.
    fn take_from(&mut self, index: usize) -> (Key, Stamped) {
        let taken = self.layers[index].copied.pop_front().expect("used-up layers are removed");
        self.layers.retain(|layer| {
            layer.copied.pop_front_if(|(key, _)| *key == taken.0);
            if layer.copied.is_empty() && layer.chunk > 0 {
                layer.refill(&self.range, Some(&taken.0), self.backward);
            }
            !layer.copied.is_empty()
        });
        taken
    }
}

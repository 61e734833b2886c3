//! The part of a large transaction's writes to one tree that has left its buffer for scratch
//! blocks.
//!
//! An entry's value is the chain of its key's versions, newest first: a command number that is
//! doubled, and odd if a string follows.
//!
//! After a spill the last run stays *open*. For as long as keys then come in rising order, as those
//! of a load do, and none of them is read, they go straight to that run.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use super::memtable::{Memtable, Stamped};
use crate::error::Result;
use crate::storage::{
    BlockStore, Changes, Edit, Entry, Key, KeyRange, Lsn, Run, RunCursor, RunWriter, Scratch,
};
use crate::types::codec::{put_bytes, put_number, take_bytes, take_number};

#[inline(always)]
fn put_version(chain: &mut Vec<u8>, stamp: u64, value: Option<&[u8]>) {
    put_number(chain, stamp << 1 | u64::from(value.is_some()));
    value.inspect(|value| put_bytes(chain, value));
}

/// The versions up to the command `at`.
fn versions(mut chain: &[u8], at: u64) -> impl Iterator<Item = (u64, Option<&[u8]>)> {
    let take = move || {
        let code =
            (!chain.is_empty()).then(|| take_number(&mut chain).expect("the checksum held"))?;
        Some((
            code >> 1,
            (code & 1 == 1).then(|| take_bytes(&mut chain).expect("the checksum held")),
        ))
    };
    std::iter::from_fn(take).filter(move |(stamp, _)| *stamp <= at)
}

fn visible(chain: &[u8], at: u64) -> Option<Stamped> {
    versions(chain, at).next().map(|(stamp, value)| Stamped::new(stamp, value))
}

#[derive(Clone)]
pub struct SpilledRun {
    run: Arc<Run>,
    last_key: Key,
    /// Later commands have been rolled back.
    last_command: u64,
}

impl SpilledRun {
    /// As [`Memtable::copy`].
    pub(super) fn copy(
        &self,
        range: &KeyRange,
        after: Option<&[u8]>,
        backward: bool,
        at: u64,
        count: usize,
        out: &mut VecDeque<(Key, Stamped)>,
    ) -> Result<()> {
        let rest = match after {
            None => range.clone(),
            Some(after) if backward => {
                KeyRange { start: range.start.clone(), end: Some(after.into()) }
            }
            Some(after) => KeyRange {
                start: after.iter().copied().chain([0]).collect(),
                end: range.end.clone(),
            },
        };
        let mut cursor = RunCursor::new(self.run.clone(), &rest, backward, None);
        while out.len() < count && rest.start <= self.last_key {
            cursor.fill(&rest)?;
            let Some(entry) = cursor.take() else { break };
            out.extend(
                visible(entry.value, at.min(self.last_command))
                    .map(|version| (entry.key.into(), version)),
            );
        }
        Ok(())
    }

    fn reader(&self) -> Reader {
        Reader {
            whole: KeyRange::default(),
            cursor: RunCursor::new(self.run.clone(), &KeyRange::default(), false, None),
            last_command: self.last_command,
        }
    }
}

struct Reader {
    whole: KeyRange,
    cursor: RunCursor,
    last_command: u64,
}

impl Reader {
    #[inline(always)]
    fn front(&mut self) -> Result<Option<Entry<'_>>> {
        self.cursor.fill(&self.whole).map(|()| self.cursor.front())
    }
}

/// The newest version of each key, with no LSN yet.
impl Changes for Reader {
    #[inline]
    fn peek(&mut self) -> Result<Option<Edit<'_>>> {
        let at = self.last_command;
        while at < u64::MAX
            && self.front()?.is_some_and(|entry| versions(entry.value, at).next().is_none())
        {
            self.advance();
        }
        Ok(self.front()?.and_then(|entry| {
            Some(Edit { key: entry.key, value: versions(entry.value, at).next()?.1, lsn: Lsn(0) })
        }))
    }

    fn advance(&mut self) {
        self.cursor.skip_front();
    }
}

struct OpenRun {
    writer: RunWriter,
    last_key: Key,
    /// Made by the first read, after which nothing is added.
    whole: OnceLock<SpilledRun>,
    /// A spare buffer.
    chain: Vec<u8>,
}

impl OpenRun {
    fn whole(&self) -> &SpilledRun {
        self.whole.get_or_init(|| SpilledRun {
            run: Arc::new(self.writer.so_far()),
            last_key: self.last_key.clone(),
            last_command: u64::MAX,
        })
    }
}

#[derive(Default)]
pub struct Spill {
    /// Oldest first. Each is less than half the size of the one before, so a look-up probes few.
    runs: Vec<SpilledRun>,
    /// Newer than those.
    open: Option<Box<OpenRun>>,
    /// That of the last run.
    scratch: Scratch,
}

impl Spill {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.open.is_none()
    }

    pub fn size_bytes(&self) -> u64 {
        self.reaching(&[]).map(|spilled| spilled.run.size_bytes()).sum()
    }

    /// The runs that have keys from `start` on, newest first.
    pub(super) fn reaching<'a>(&'a self, start: &[u8]) -> impl Iterator<Item = &'a SpilledRun> {
        let open = self
            .open
            .iter()
            .filter(move |open| start <= &open.last_key[..])
            .map(|open| open.whole());
        open.chain(self.runs.iter().rev().filter(move |spilled| start <= &spilled.last_key[..]))
    }

    /// False if the write has to go to the memtable, as all then do until the next spill.
    #[inline]
    pub(super) fn append(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        command: u64,
        blocks: &BlockStore,
    ) -> Result<bool> {
        let Some(open) = &mut self.open else { return Ok(false) };
        if open.whole.get().is_some() || key <= &open.last_key[..] {
            return Ok(false);
        }
        open.chain.clear();
        put_version(&mut open.chain, command, value);
        open.writer
            .push(Entry { key, value: &open.chain, lsn: Lsn(0) }, &mut self.scratch.sink(blocks))?;
        open.last_key.clear();
        open.last_key.extend_from_slice(key);
        Ok(true)
    }

    /// For when the memtable is empty.
    pub(super) fn open(&mut self) {
        if self.open.is_none()
            && let Some(last) = self.runs.pop_if(|last| last.last_command == u64::MAX)
        {
            let (writer, last_key) = (RunWriter::after(&last.run), last.last_key);
            self.open = Some(Box::new(OpenRun {
                writer,
                last_key,
                whole: OnceLock::new(),
                chain: Vec::new(),
            }));
        }
    }

    /// To be called before a write to the memtable.
    #[inline]
    pub fn close(&mut self) {
        if let Some(open) = self.open.take() {
            self.runs.push(open.whole().clone());
        }
    }

    pub fn get(&self, key: &[u8], at: u64) -> Result<Option<Stamped>> {
        for spilled in self.reaching(key) {
            if let Some(found) = spilled
                .run
                .get(key, &mut None, |entry| visible(entry.value, at.min(spilled.last_command)))?
                .flatten()
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Takes back the versions from `command` on.
    pub fn undo(&mut self, command: u64) {
        self.close();
        self.runs
            .iter_mut()
            .for_each(|spilled| spilled.last_command = spilled.last_command.min(command - 1));
    }

    /// After an error it may hold the memtable's versions or not.
    pub(super) fn add(&mut self, memtable: &Memtable, blocks: &BlockStore) -> Result<()> {
        self.close();
        let Some((first_key, last_key)) = memtable.bounds() else { return Ok(()) };
        // A load writes its keys in order, and never needs a merge.
        let continued = self
            .runs
            .last()
            .filter(|last| last.last_key < first_key && last.last_command == u64::MAX);
        let (start, kept) = (
            continued.map(|last| RunWriter::after(&last.run)),
            self.runs.len() - usize::from(continued.is_some()),
        );
        if start.is_none() {
            self.scratch = Scratch::default();
        }
        let (mut sink, mut chain) = (self.scratch.sink(blocks), Vec::new());
        let mut writer = start.unwrap_or_default();
        memtable.for_each_chain(|key, versions| {
            chain.clear();
            versions.iter().rev().for_each(|version| {
                put_version(&mut chain, version.stamp, version.value.as_deref())
            });
            writer.push(Entry { key, value: &chain, lsn: Lsn(0) }, &mut sink)
        })?;
        let run = Arc::new(writer.finish(&mut sink)?);
        self.runs.splice(kept.., [SpilledRun { run, last_key, last_command: u64::MAX }]);
        self.merge_while(blocks, |older, newer| older.size_bytes() <= 2 * newer.size_bytes())
    }

    fn merge_while(
        &mut self,
        blocks: &BlockStore,
        is_due: impl Fn(&Run, &Run) -> bool,
    ) -> Result<()> {
        while let [.., older, newer] = &self.runs[..]
            && is_due(&older.run, &newer.run)
        {
            self.scratch = Scratch::default();
            let (mut sink, mut readers, mut chain) =
                (self.scratch.sink(blocks), [newer.reader(), older.reader()], Vec::new());
            let mut writer = RunWriter::default();
            while let [a, b] = &mut readers
                && let Some(key) =
                    a.front()?.into_iter().chain(b.front()?).map(|entry| entry.key).min()
            {
                let key = Key::from_slice(key);
                chain.clear();
                for Reader { cursor, last_command, .. } in
                    readers.iter_mut().filter(|reader| reader.cursor.peek() == Some(&key))
                {
                    let found = cursor.take().map_or(&[][..], |entry| entry.value);
                    versions(found, *last_command)
                        .for_each(|(stamp, value)| put_version(&mut chain, stamp, value));
                }
                if !chain.is_empty() {
                    writer.push(Entry { key: &key, value: &chain, lsn: Lsn(0) }, &mut sink)?;
                }
            }
            let last_key = older.last_key.clone().max(newer.last_key.clone());
            let merged = SpilledRun {
                run: Arc::new(writer.finish(&mut sink)?),
                last_key,
                last_command: u64::MAX,
            };
            self.runs.splice(self.runs.len() - 2.., [merged]);
        }
        Ok(())
    }

    /// What the transaction has made of the tree in the end. `None` if nothing was spilled.
    pub(super) fn changes(&mut self, blocks: &BlockStore) -> Result<Option<impl Changes + use<>>> {
        self.close();
        self.merge_while(blocks, |_, _| true).map(|()| self.runs.first().map(SpilledRun::reader))
    }
}

/// A transaction's writes to one tree.
#[derive(Default)]
pub struct OwnWrites {
    pub recent: Arc<Memtable>,
    pub spilled: Spill,
}

impl OwnWrites {
    pub fn get(&self, key: &[u8], at: u64) -> Result<Option<Stamped>> {
        self.recent.get(key, at).map_or_else(|| self.spilled.get(key, at), |found| Ok(Some(found)))
    }

    /// Lends the newest version of every key, in key order.
    pub fn for_each_newest(
        &mut self,
        store: &super::Store,
        mut visit: impl FnMut(Edit<'_>) -> Result<()>,
    ) -> Result<()> {
        if self.spilled.is_empty() {
            return self.recent.with_newest(|mut edits| (&mut edits).try_for_each(visit));
        }
        let Some(mut changes) =
            store.spill(self).and_then(|()| self.spilled.changes(&store.blocks))?
        else {
            return Ok(());
        };
        while let Some(edit) = changes.peek()? {
            visit(edit)?;
            changes.advance();
        }
        Ok(())
    }
}

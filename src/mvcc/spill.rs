//! The part of a large transaction's writes to one tree that has left its buffer for scratch
//! blocks.
//!
//! An entry's value is the chain of its key's versions, newest first. Each is a command number that
//! is doubled, and odd if a value follows. A rollback to a savepoint rewrites nothing: it lowers
//! the last command that counts in each run.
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

/// The last command that counts in a run of which nothing has been rolled back.
const ALL_COMMANDS: u64 = u64::MAX;
const CHECKED: &str = "the checksum held";

#[inline(always)]
fn put_version(chain: &mut Vec<u8>, command: u64, value: Option<&[u8]>) {
    put_number(chain, command << 1 | u64::from(value.is_some()));
    if let Some(value) = value {
        put_bytes(chain, value);
    }
}

/// Decodes the versions up to the command `at`, each as its command and its value.
fn versions(mut chain: &[u8], at: u64) -> impl Iterator<Item = (u64, Option<&[u8]>)> {
    let take = move || {
        if chain.is_empty() {
            return None;
        }
        let code = take_number(&mut chain).expect(CHECKED);
        let value = (code & 1 == 1).then(|| take_bytes(&mut chain).expect(CHECKED));
        Some((code >> 1, value))
    };
    std::iter::from_fn(take).filter(move |(command, _)| *command <= at)
}

#[derive(Clone)]
pub struct SpilledRun {
    run: Arc<Run>,
    /// No key of the run is above it.
    last_key: Key,
    /// Later commands have been rolled back.
    last_command: u64,
}

impl SpilledRun {
    fn new(run: Run, last_key: Key) -> Self {
        Self { run: Arc::new(run), last_key, last_command: ALL_COMMANDS }
    }

    fn visible(&self, chain: &[u8], at: u64) -> Option<Stamped> {
        let (command, value) = versions(chain, at.min(self.last_command)).next()?;
        Some(Stamped::new(command, value))
    }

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
        let mut rest = range.clone();
        match after {
            None => {}
            Some(after) if backward => rest.end = Some(after.into()),
            // The least key above another is that key and a zero.
            Some(after) => rest.start = after.iter().copied().chain([0]).collect(),
        }
        let mut cursor = RunCursor::new(self.run.clone(), &rest, backward, None);
        while out.len() < count && rest.start <= self.last_key {
            cursor.fill(&rest)?;
            let Some(entry) = cursor.take() else { break };
            if let Some(version) = self.visible(entry.value, at) {
                out.push_back((entry.key.into(), version));
            }
        }
        Ok(())
    }

    fn reader(&self) -> Reader {
        let whole = KeyRange::default();
        let cursor = RunCursor::new(self.run.clone(), &whole, false, None);
        Reader { whole, cursor, last_command: self.last_command }
    }
}

/// Goes through a whole run, forward.
struct Reader {
    whole: KeyRange,
    cursor: RunCursor,
    last_command: u64,
}

impl Reader {
    #[inline(always)]
    fn front(&mut self) -> Result<Option<Entry<'_>>> {
        self.cursor.fill(&self.whole)?;
        Ok(self.cursor.front())
    }

    /// If the entry at the front has this key, goes past it and adds its versions to `chain`.
    fn take_versions(&mut self, key: &[u8], chain: &mut Vec<u8>) {
        if self.cursor.peek() == Some(key)
            && let Some(entry) = self.cursor.take()
        {
            for (command, value) in versions(entry.value, self.last_command) {
                put_version(chain, command, value);
            }
        }
    }
}

/// The newest version of each key, with no LSN yet.
impl Changes for Reader {
    #[inline]
    fn peek(&mut self) -> Result<Option<Edit<'_>>> {
        let at = self.last_command;
        let is_rolled_back = |entry: Entry<'_>| versions(entry.value, at).next().is_none();
        while at != ALL_COMMANDS && self.front()?.is_some_and(is_rolled_back) {
            self.advance();
        }
        let Some(Entry { key, value: chain, .. }) = self.front()? else { return Ok(None) };
        Ok(versions(chain, at).next().map(|(_, value)| Edit { key, value, lsn: Lsn(0) }))
    }

    fn advance(&mut self) {
        self.cursor.skip_front();
    }
}

struct OpenRun {
    writer: RunWriter,
    last_key: Key,
    /// Made by the first read, after which nothing is added.
    readable: OnceLock<SpilledRun>,
    /// A spare buffer.
    chain: Vec<u8>,
}

impl OpenRun {
    fn readable(&self) -> &SpilledRun {
        self.readable.get_or_init(|| SpilledRun::new(self.writer.so_far(), self.last_key.clone()))
    }
}

#[derive(Default)]
pub struct Spill {
    /// Oldest first. Merges keep each at less than half the size of the one before, so that a
    /// look-up probes few.
    runs: Vec<SpilledRun>,
    /// Newer than those.
    open: Option<Box<OpenRun>>,
    /// The file of the newest run. Each run has its own, so that a merge frees the space of two.
    scratch: Scratch,
}

impl Spill {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.open.is_none()
    }

    pub fn size_bytes(&self) -> u64 {
        self.reaching(&[]).map(|spilled| spilled.run.size_bytes()).sum()
    }

    /// Returns the runs that may have keys from `start` on, newest first.
    pub(super) fn reaching<'a>(&'a self, start: &[u8]) -> impl Iterator<Item = &'a SpilledRun> {
        let open = self.open.iter().filter(move |open| start <= &open.last_key[..]);
        let closed = self.runs.iter().rev().filter(move |spilled| start <= &spilled.last_key[..]);
        open.map(|open| open.readable()).chain(closed)
    }

    /// Adds a write to the open run. Returns false if it has to go to the memtable, as all writes
    /// then do until the next spill.
    #[inline]
    pub(super) fn append(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        command: u64,
        blocks: &BlockStore,
    ) -> Result<bool> {
        let Some(open) = &mut self.open else { return Ok(false) };
        if open.readable.get().is_some() || key <= &open.last_key[..] {
            return Ok(false);
        }
        open.chain.clear();
        put_version(&mut open.chain, command, value);
        let entry = Entry { key, value: &open.chain, lsn: Lsn(0) };
        open.writer.push(entry, &mut self.scratch.sink(blocks))?;
        open.last_key.clear();
        open.last_key.extend_from_slice(key);
        Ok(true)
    }

    /// Lets writes be appended to the last run. The memtable must be empty, since it counts as
    /// newer.
    pub(super) fn open(&mut self) {
        if self.open.is_none()
            && let Some(last) = self.runs.pop_if(|last| last.last_command == ALL_COMMANDS)
        {
            self.open = Some(Box::new(OpenRun {
                writer: RunWriter::after(&last.run),
                last_key: last.last_key,
                readable: OnceLock::new(),
                chain: Vec::new(),
            }));
        }
    }

    /// Ends the appending, as must happen before a write to the memtable.
    #[inline]
    pub fn close(&mut self) {
        if let Some(open) = self.open.take() {
            self.runs.push(open.readable().clone());
        }
    }

    /// Returns the key's newest version up to the command `at`.
    pub fn get(&self, key: &[u8], at: u64) -> Result<Option<Stamped>> {
        for spilled in self.reaching(key) {
            let found =
                spilled.run.get(key, &mut None, |entry| spilled.visible(entry.value, at))?;
            if let Some(version) = found.flatten() {
                return Ok(Some(version));
            }
        }
        Ok(None)
    }

    /// Takes back the versions from `command` on.
    pub fn undo(&mut self, command: u64) {
        self.close();
        for spilled in &mut self.runs {
            spilled.last_command = spilled.last_command.min(command - 1);
        }
    }

    /// Copies a memtable's versions to a run. After an error it may hold them or not.
    pub(super) fn add(&mut self, memtable: &Memtable, blocks: &BlockStore) -> Result<()> {
        self.close();
        let Some((first_key, last_key)) = memtable.bounds() else { return Ok(()) };
        let (mut writer, kept_count) = match self.runs.last() {
            // A load writes its keys in order, so it continues one run and never needs a merge.
            Some(last) if last.last_key < first_key && last.last_command == ALL_COMMANDS => {
                (RunWriter::after(&last.run), self.runs.len() - 1)
            }
            _ => {
                self.scratch = Scratch::default();
                (RunWriter::default(), self.runs.len())
            }
        };

        let mut sink = self.scratch.sink(blocks);
        let mut chain = Vec::new();
        memtable.for_each_chain(|key, versions| {
            chain.clear();
            for version in versions.iter().rev() {
                put_version(&mut chain, version.stamp, version.value.as_deref());
            }
            writer.push(Entry { key, value: &chain, lsn: Lsn(0) }, &mut sink)
        })?;
        let run = writer.finish(&mut sink)?;
        self.runs.truncate(kept_count);
        self.runs.push(SpilledRun::new(run, last_key));

        self.merge_while(blocks, |older, newer| older.size_bytes() <= 2 * newer.size_bytes())
    }

    /// Merges the two newest runs for as long as that `is_due`.
    fn merge_while(
        &mut self,
        blocks: &BlockStore,
        is_due: impl Fn(&Run, &Run) -> bool,
    ) -> Result<()> {
        while let [.., older, newer] = &self.runs[..]
            && is_due(&older.run, &newer.run)
        {
            self.scratch = Scratch::default();
            let merged = merge(older, newer, &mut self.scratch, blocks)?;
            self.runs.truncate(self.runs.len() - 2);
            self.runs.push(merged);
        }
        Ok(())
    }

    /// Returns what the transaction has made of the tree in the end, or `None` if nothing was
    /// spilled.
    pub(super) fn changes(&mut self, blocks: &BlockStore) -> Result<Option<impl Changes + use<>>> {
        self.close();
        self.merge_while(blocks, |_, _| true)?;
        Ok(self.runs.first().map(SpilledRun::reader))
    }
}

/// Joins the chains of two runs, and leaves out what has been rolled back.
fn merge(
    older: &SpilledRun,
    newer: &SpilledRun,
    scratch: &mut Scratch,
    blocks: &BlockStore,
) -> Result<SpilledRun> {
    let last_key = (&older.last_key).max(&newer.last_key).clone();
    let mut older = older.reader();
    let mut newer = newer.reader();
    let mut sink = scratch.sink(blocks);
    let mut writer = RunWriter::default();
    let mut chain = Vec::new();
    loop {
        let fronts = newer.front()?.into_iter().chain(older.front()?);
        let Some(key) = fronts.map(|entry| entry.key).min().map(Key::from_slice) else { break };
        chain.clear();
        newer.take_versions(&key, &mut chain);
        older.take_versions(&key, &mut chain);
        if !chain.is_empty() {
            writer.push(Entry { key: &key, value: &chain, lsn: Lsn(0) }, &mut sink)?;
        }
    }
    Ok(SpilledRun::new(writer.finish(&mut sink)?, last_key))
}

//! An external merge sort of rows by keys of bytes. Every operator that spills does so here.
//!
//! Rows are pushed and then popped. Whenever they fill `work_mem`, they are sorted and written to a
//! temporary file as one *run*, and popping merges the runs. Rows with equal keys come back in the
//! order in which they were pushed.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::Budget;
use crate::error::Result;
use crate::executor::Context;
use crate::executor::eval::Values;
use crate::types::Value;
use crate::types::codec::{put_bytes, take_bytes};
use crate::types::key::Key;
use crate::types::row::{self, RowReader};

/// Reads one sorted run of the file.
struct RunReader {
    file: Arc<File>,
    unread: Range<u64>,
}

/// A row in memory. Entries sort by key and then by place, which makes an unstable sort stable.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    key: Key,
    /// Where its values are in [`Sorter::values`].
    start: usize,
    end: usize,
}

impl Read for RunReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let wanted = out.len().min((self.unread.end - self.unread.start) as usize);
        let count = self.file.read_at(&mut out[..wanted], self.unread.start)?;
        self.unread.start += count as u64;
        Ok(count)
    }
}

#[derive(Default)]
pub struct Sorter {
    /// The rows in memory. Once sorted, last first.
    order: Vec<Entry>,
    values: Vec<Value>,
    budget: Budget,
    is_sorted: bool,
    file: Option<Arc<File>>,
    /// Each with the row at its front, whose key is in `fronts`.
    runs: Vec<(BufReader<RunReader>, Values)>,
    fronts: BinaryHeap<Reverse<(Key, usize)>>,
}

impl Sorter {
    /// For about this many rows.
    pub fn with_capacity(count: usize, cx: &Context) -> Self {
        let max_count = cx.settings.spill_after_bytes().min(1 << 30) / size_of::<Entry>() + 1;
        Self { order: Vec::with_capacity(count.min(max_count)), ..Self::default() }
    }

    pub fn push(&mut self, key: Key, row: Values, cx: &Context) -> Result<()> {
        self.budget.add(row.iter().map(Value::size_bytes).sum())?;
        self.values.extend(row);
        self.push_key(key, cx)
    }

    /// For a row that is nothing but its key, or whose values have just been added.
    #[inline]
    pub fn push_key(&mut self, key: Key, cx: &Context) -> Result<()> {
        let heap_bytes = if key.spilled() { key.capacity() } else { 0 };
        self.budget.add(size_of::<Entry>() + heap_bytes)?;
        let start = self.order.last().map_or(0, |last| last.end);
        self.order.push(Entry { key, start, end: self.values.len() });
        if super::is_spent(&self.budget, cx) { self.spill() } else { Ok(()) }
    }

    /// Writes the rows in memory as a run. Each is its length, its key and its values.
    fn spill(&mut self) -> Result<()> {
        let file = match self.file.take() {
            Some(file) => file,
            None => Arc::new(tempfile::tempfile()?),
        };
        let (mut writer, mut bytes) = (BufWriter::new(&*file), Vec::new());
        let start = writer.stream_position()?;
        self.order.sort_unstable();
        for Entry { key, start, end } in self.order.drain(..) {
            bytes.clear();
            put_bytes(&mut bytes, &key);
            for value in &self.values[start..end] {
                row::append(value, &mut bytes);
            }
            writer.write_all(&bytes.len().to_le_bytes())?;
            writer.write_all(&bytes)?;
        }
        let end = writer.stream_position()?;

        let reader = RunReader { file: file.clone(), unread: start..end };
        self.runs.push((BufReader::new(reader), Values::new()));
        self.values.clear();
        self.budget = Budget::default();
        self.file = Some(file.clone());
        self.advance(self.runs.len() - 1)?;
        Ok(())
    }

    /// Reads a run's next row, and returns the one before.
    fn advance(&mut self, index: usize) -> Result<Values> {
        let (reader, front) = &mut self.runs[index];
        if reader.buffer().is_empty() && reader.get_ref().unread.is_empty() {
            return Ok(std::mem::take(front));
        }
        let mut length = [0; size_of::<usize>()];
        reader.read_exact(&mut length)?;
        let mut bytes = vec![0; usize::from_le_bytes(length)];
        reader.read_exact(&mut bytes)?;
        let mut rest = &bytes[..];
        self.fronts.push(Reverse((Key::from_slice(take_bytes(&mut rest)?), index)));
        Ok(std::mem::replace(front, RowReader::new(rest).read_all()?.into()))
    }

    /// The key of the next row. Nothing is pushed after this.
    pub fn peek_key(&mut self) -> Result<Option<&Key>> {
        if !self.is_sorted {
            self.is_sorted = true;
            if self.file.is_some() {
                self.spill()?
            } else {
                self.order.sort_unstable_by(|a, b| b.cmp(a))
            }
        }
        let in_memory = self.order.last().map(|entry| &entry.key);
        Ok(in_memory.or(self.fronts.peek().map(|Reverse((key, _))| key)))
    }

    /// Takes the row with the least key.
    pub fn pop(&mut self, cx: &Context) -> Result<Option<(Key, Values)>> {
        cx.txn.interrupt().check()?;
        self.peek_key()?;
        if let Some(Entry { key, start, end }) = self.order.pop() {
            return Ok(Some((
                key,
                self.values[start..end].iter_mut().map(std::mem::take).collect(),
            )));
        }
        let Some(Reverse((key, index))) = self.fronts.pop() else { return Ok(None) };
        Ok(Some((key, self.advance(index)?)))
    }

    /// As [`Self::pop`], for rows that are nothing but their keys.
    #[inline]
    pub fn pop_key(&mut self, cx: &Context) -> Result<Option<Key>> {
        if self.is_sorted
            && let Some(entry) = self.order.pop()
        {
            cx.txn.interrupt().check()?;
            return Ok(Some(entry.key));
        }
        Ok(self.pop(cx)?.map(|(key, _)| key))
    }

    /// Takes the next row, if it has this key.
    pub fn pop_with_key(&mut self, key: &Key, cx: &Context) -> Result<Option<Values>> {
        if self.peek_key()? == Some(key) { Ok(self.pop(cx)?.map(|(_, row)| row)) } else { Ok(None) }
    }
}

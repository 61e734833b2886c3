//! Sorts rows by keys of bytes, in `work_mem` of memory and a temporary file. Every operator that
//! spills does so here.
//!
//! Rows are pushed and then popped. Those with equal keys come back in the order in which they were
//! pushed.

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

/// One sorted stretch of the file.
struct RunReader(Arc<File>, Range<u64>);

impl Read for RunReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let wanted = out.len().min((self.1.end - self.1.start) as usize);
        self.0
            .read_at(&mut out[..wanted], self.1.start)
            .inspect(|&count| self.1.start += count as u64)
    }
}

#[derive(Default)]
pub struct Sorter {
    /// The key of each row in memory, and its place in `values`. Once sorted, last first.
    order: Vec<(Key, usize, usize)>,
    values: Vec<Value>,
    budget: Budget,
    is_sorted: bool,
    file: Option<Arc<File>>,
    /// Each with the row at its front, whose key is in `fronts`.
    stretches: Vec<(BufReader<RunReader>, Values)>,
    fronts: BinaryHeap<Reverse<(Key, usize)>>,
}

impl Sorter {
    /// For about this many rows.
    pub fn with_capacity(count: usize, cx: &Context) -> Self {
        let most =
            cx.settings.spill_after_bytes().min(1 << 30) / size_of::<(Key, usize, usize)>() + 1;
        Self { order: Vec::with_capacity(count.min(most)), ..Self::default() }
    }

    pub fn push(&mut self, key: Key, row: Values, cx: &Context) -> Result<()> {
        self.budget.add(row.iter().map(Value::size_bytes).sum())?;
        self.values.extend(row);
        self.push_key(key, cx)
    }

    /// For a row that is nothing but its key, or whose values have just been added.
    #[inline]
    pub fn push_key(&mut self, key: Key, cx: &Context) -> Result<()> {
        self.budget.add(
            size_of::<(Key, usize, usize)>() + if key.spilled() { key.capacity() } else { 0 },
        )?;
        self.order.push((key, self.order.last().map_or(0, |last| last.2), self.values.len()));
        if super::is_spent(&self.budget, cx) { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        let file = self.file.take().map_or_else(|| tempfile::tempfile().map(Arc::new), Ok)?;
        let (mut writer, mut bytes) = (BufWriter::new(&*file), Vec::new());
        let start = writer.stream_position()?;
        self.order.sort_unstable();
        for (key, from, to) in self.order.drain(..) {
            bytes.clear();
            put_bytes(&mut bytes, &key);
            self.values[from..to].iter().for_each(|value| row::append(value, &mut bytes));
            writer.write_all(&bytes.len().to_le_bytes())?;
            writer.write_all(&bytes)?;
        }
        let end = writer.stream_position()?;
        self.stretches.push((BufReader::new(RunReader(file.clone(), start..end)), Values::new()));
        self.values.clear();
        (self.budget, self.file) = (Budget::default(), Some(file.clone()));
        self.advance(self.stretches.len() - 1).map(drop)
    }

    /// Reads a stretch's next row, and returns the one before.
    fn advance(&mut self, index: usize) -> Result<Values> {
        let (reader, front) = &mut self.stretches[index];
        if reader.buffer().is_empty() && reader.get_ref().1.is_empty() {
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
        if !std::mem::replace(&mut self.is_sorted, true) {
            if self.file.is_some() {
                self.spill()?
            } else {
                self.order.sort_unstable_by(|a, b| b.cmp(a))
            }
        }
        Ok(self.order.last().map(|(key, ..)| key).or(self.fronts.peek().map(|front| &front.0.0)))
    }

    pub fn pop(&mut self, cx: &Context) -> Result<Option<(Key, Values)>> {
        cx.txn.interrupt().check()?;
        self.peek_key()?;
        if let Some((key, from, to)) = self.order.pop() {
            return Ok(Some((key, self.values[from..to].iter_mut().map(std::mem::take).collect())));
        }
        self.fronts.pop().map(|Reverse((key, index))| Ok((key, self.advance(index)?))).transpose()
    }

    #[inline]
    pub fn pop_key(&mut self, cx: &Context) -> Result<Option<Key>> {
        match self.order.pop_if(|_| self.is_sorted) {
            Some((key, ..)) => cx.txn.interrupt().check().map(|()| Some(key)),
            None => Ok(self.pop(cx)?.map(|(key, _)| key)),
        }
    }

    pub fn pop_with_key(&mut self, key: &Key, cx: &Context) -> Result<Option<Values>> {
        if self.peek_key()? == Some(key) { Ok(self.pop(cx)?.map(|(_, row)| row)) } else { Ok(None) }
    }
}

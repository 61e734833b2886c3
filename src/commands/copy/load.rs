//! COPY FROM: inserting the rows as their data comes.

use super::options::Format;
use super::parse::{Chunk, Fault, Parser};
use crate::catalog::{Expr, TriggerEvent, TriggerTiming};
use crate::error::{Error, Result};
use crate::executor::eval::evaluate_row;
use crate::executor::{Context, check_domains, cores};
use crate::modify::{Target, run_checks};
use crate::types::Value;

/// Less data at a time is not worth a thread.
const MIN_SHARED_BYTES: usize = 64 << 10;
/// How far the parser's thread may get ahead.
const MAX_WAITING_CHUNKS: usize = 8;

/// A COPY FROM that is taking data.
pub struct CopyIn {
    pub(super) parser: Parser,
    pub(super) inserter: Inserter,
    /// For the parser's thread.
    pub(super) helper: Option<Context>,
}

pub(super) struct Inserter {
    pub target: Target,
    /// For the columns that are not copied, each with its position.
    pub defaults: Vec<(usize, Expr)>,
    /// For each field of the data, its position in the table's rows.
    pub positions: Vec<usize>,
    pub filter: Option<Expr>,
    pub row_count: u64,
}

impl CopyIn {
    /// Whether it is binary, and how many columns it has.
    pub fn shape(&self) -> (bool, usize) {
        (self.parser.reader.options.format == Format::Binary, self.parser.fields.len())
    }

    /// Takes the next bytes, which may end anywhere.
    pub fn feed(&mut self, cx: &mut Context, bytes: &[u8]) -> Result<()> {
        self.parser.reader.push(bytes)?;
        let is_worth_a_thread = bytes.len() >= MIN_SHARED_BYTES && self.parser.is_portable();
        let spare_core = if is_worth_a_thread { cores::take(cx).next() } else { None };
        match spare_core {
            Some(_core) => self.insert_beside_parser(cx),
            None => self.insert_alone(cx, false),
        }
    }

    /// Parses the whole rows that are there on another thread, and inserts them on this one.
    fn insert_beside_parser(&mut self, cx: &mut Context) -> Result<()> {
        let Self { parser, inserter, helper } = self;
        let helper = match helper {
            Some(helper) => helper,
            None => helper.insert(cx.helper()?),
        };
        std::thread::scope(|scope| {
            let (sender, receiver) = std::sync::mpsc::sync_channel(MAX_WAITING_CHUNKS);
            let thread = cores::spawn(scope, helper, move |helper| {
                while let Some(chunk) = parser.next_chunk(helper, false) {
                    // The session stops receiving at its first error.
                    if sender.send(chunk).is_err() {
                        break;
                    }
                }
            })?;
            let outcome = receiver.into_iter().try_for_each(|chunk| inserter.insert_all(cx, chunk));
            cores::join(thread);
            outcome
        })
    }

    /// Inserts the last rows, runs the statement's triggers and checks, and returns the row count.
    pub fn finish(&mut self, cx: &mut Context) -> Result<u64> {
        self.insert_alone(cx, true)?;
        self.inserter.target.end(cx)?;
        run_checks(cx)?;
        Ok(self.inserter.row_count)
    }

    fn insert_alone(&mut self, cx: &mut Context, is_last: bool) -> Result<()> {
        while let Some(chunk) = self.parser.next_chunk(cx, is_last) {
            self.inserter.insert_all(cx, chunk)?;
        }
        Ok(())
    }
}

impl Inserter {
    /// Inserts the rows of a chunk, and then reports the error that the parser met after them.
    fn insert_all(&mut self, cx: &mut Context, mut chunk: Chunk) -> Result<()> {
        let width = self.positions.len();
        let mut row = Vec::new();
        for (index, line) in (0..chunk.row_count).zip(chunk.first_line..) {
            cx.txn.interrupt().check()?;
            let values = &mut chunk.values[index * width..][..width];
            let mut field = None;
            if let Err(error) = self.insert(cx, values, &mut row, &mut field) {
                return Err(self.locate(Fault { error, line, field }));
            }
        }
        match chunk.fault {
            Some(fault) => Err(self.locate(fault)),
            None => Ok(()),
        }
    }

    /// Adds the line and the column to an error's context.
    fn locate(&self, Fault { error, line, field }: Fault) -> Error {
        let table = &self.target.root.writer.table;
        let mut context = format!("COPY {}, line {line}", table.name);
        if let Some(field) = field {
            context += &format!(", column {}", table.columns[self.positions[field]].field.name);
        }
        error.context(context)
    }

    /// `row` is a spare buffer. `current` tells which field was being checked when an error came.
    fn insert(
        &mut self,
        cx: &mut Context,
        values: &mut [Value],
        row: &mut Vec<Value>,
        current: &mut Option<usize>,
    ) -> Result<()> {
        let root = &self.target.root;
        let table = &root.writer.table;
        row.clear();
        row.resize_with(table.columns.len(), Value::default);
        for (place, (&position, value)) in self.positions.iter().zip(values).enumerate() {
            let ty = table.columns[position].field.ty;
            if ty.is_user_defined() {
                *value = check_domains(cx, ty, std::mem::take(value), true)
                    .inspect_err(|_| *current = Some(place))?;
            }
            std::mem::swap(&mut row[position], value);
        }
        for (position, default) in &self.defaults {
            row[*position] = evaluate_row(default, &[], cx)?;
        }

        if let Some(filter) = &self.filter
            && !evaluate_row(filter, row, cx)?.is_true()
        {
            return Ok(());
        }

        if table.is_view() {
            self.target.event(root, TriggerEvent::Insert).intercept(
                cx,
                TriggerTiming::InsteadOf,
                None,
                Some(row),
            )?;
        } else {
            let Some((member, admitted)) = self.target.admit(cx, std::mem::take(row))? else {
                return Ok(());
            };
            *row = self.target.insert(cx, member, admitted)?.row;
        }
        self.row_count += 1;
        Ok(())
    }
}

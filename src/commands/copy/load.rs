//! COPY FROM: inserting the rows as their data comes.

use super::options::Format;
use super::parse::{Chunk, Fault, Parser};
use crate::catalog::{Expr, TriggerEvent, TriggerTiming};
use crate::error::Result;
use crate::executor::eval::evaluate_row;
use crate::executor::{Context, check_domains, cores};
use crate::modify::{Target, run_checks};
use crate::types::Value;

/// Less is not worth a thread.
const MIN_SHARED_BYTES: usize = 64 << 10;
const MAX_WAITING_CHUNKS: usize = 8;

pub struct CopyIn {
    pub(super) parser: Parser,
    pub(super) inserter: Inserter,
    /// For the parser's thread.
    pub(super) helper: Option<Context>,
}

pub(super) struct Inserter {
    pub target: Target,
    pub defaults: Vec<(usize, Expr)>,
    /// Of each field in the table's rows.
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
        let is_worth = bytes.len() >= MIN_SHARED_BYTES && self.parser.is_portable();
        let Some(_core) = is_worth.then(|| cores::take(cx).next()).flatten() else {
            return self.insert_alone(cx, false);
        };
        let Self { parser, inserter, helper } = self;
        let helper = match helper {
            Some(helper) => helper,
            None => helper.insert(cx.helper()?),
        };
        std::thread::scope(|scope| {
            let (sender, receiver) = std::sync::mpsc::sync_channel(MAX_WAITING_CHUNKS);
            let thread = cores::spawn(scope, helper, move |helper| {
                _ = std::iter::from_fn(|| parser.next_chunk(helper, false))
                    .try_for_each(|chunk| sender.send(chunk))
            })?;
            let outcome = receiver.into_iter().try_for_each(|chunk| inserter.insert_all(cx, chunk));
            cores::join(thread);
            outcome
        })
    }

    /// Returns the number of rows.
    pub fn finish(&mut self, cx: &mut Context) -> Result<u64> {
        self.insert_alone(cx, true)?;
        self.inserter.target.end(cx)?;
        run_checks(cx).map(|()| self.inserter.row_count)
    }

    fn insert_alone(&mut self, cx: &mut Context, is_last: bool) -> Result<()> {
        while let Some(chunk) = self.parser.next_chunk(cx, is_last) {
            self.inserter.insert_all(cx, chunk)?;
        }
        Ok(())
    }
}

impl Inserter {
    fn insert_all(
        &mut self,
        cx: &mut Context,
        Chunk { first_line, row_count, mut values, mut fault }: Chunk,
    ) -> Result<()> {
        let (width, mut row) = (self.positions.len(), Vec::new());
        for (index, line) in (0..row_count).zip(first_line..) {
            cx.txn.interrupt().check()?;
            let mut field = None;
            if let Err(error) =
                self.insert(cx, &mut values[index * width..][..width], &mut row, &mut field)
            {
                fault = Some(Fault { error, line, field });
                break;
            }
        }
        let (Some(Fault { error, line, field }), table) = (fault, &self.target.root.writer.table)
        else {
            return Ok(());
        };
        let column = field
            .map(|place| format!(", column {}", table.columns[self.positions[place]].field.name));
        Err(error.context(format!(
            "COPY {}, line {line}{}",
            table.name,
            column.unwrap_or_default()
        )))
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

//! COPY between a client or a file and a table or a query, in text, CSV and binary.

mod options;
mod read;
mod write;

use std::borrow::Cow;
use std::sync::Arc;

use options::{Format, Options};
use read::Reader;
pub use write::CopyOut;

use super::eval::evaluate_row;
use super::write::{Target, run_checks};
use super::{Compiled, Context, Inputs, Running};
use crate::catalog::{Expr, Generation, Privileges, TriggerEvent, TriggerTiming};
use crate::error::{Error, Result, bail, error};
use crate::plan::Planning;
use crate::plan::bind::{Binder, Clause};
use crate::sql::ast::{self, CopyEndpoint, CopySubject, ExprKind};
use crate::txn::LockMode;
use crate::types::Value;

pub enum Copying {
    In(Box<CopyIn>),
    Out(Box<CopyOut>),
    /// With the number of rows.
    Done(u64),
}

pub fn start(cx: &mut Context, copy: &ast::Copy) -> Result<Copying> {
    if copy.endpoint != CopyEndpoint::Client {
        cx.require_superuser("COPY with a file or a program on the server")?;
    }
    match &copy.endpoint {
        CopyEndpoint::Client => begin(cx, copy),
        CopyEndpoint::Program(_) => Err(Error::unsupported("COPY with a program")),
        CopyEndpoint::File(path) if !path.starts_with('/') => {
            bail!(INVALID_NAME, "relative path not allowed for COPY with a file")
        }
        CopyEndpoint::File(path) => begin(cx, copy)
            .and_then(|copying| crate::storage::leave_worker(|| with_file(cx, copying, path)))
            .map(Copying::Done),
    }
}

fn with_file(cx: &mut Context, copying: Copying, path: &str) -> Result<u64> {
    use std::io::{Read, Write};
    let named = |cause: std::io::Error| {
        let mut error = Error::from(cause);
        error.message = format!("could not open file \"{path}\": {}", error.message);
        error
    };
    match copying {
        Copying::In(mut copy) => {
            let (mut file, mut bytes) = (std::fs::File::open(path).map_err(named)?, vec![0; 1 << 16]);
            while let count @ 1.. = file.read(&mut bytes)? {
                copy.feed(cx, &bytes[..count])?;
            }
            copy.finish(cx)
        }
        Copying::Out(mut copy) => {
            let (mut file, mut outcome) =
                (std::io::BufWriter::new(std::fs::File::create(path).map_err(named)?), Ok(()));
            copy.pull(cx, |row| {
                if outcome.is_ok() {
                    outcome = file.write_all(row);
                }
                outcome.is_ok()
            })?;
            Ok(outcome.and_then(|()| file.flush()).map(|()| copy.running.row_count)?)
        }
        Copying::Done(count) => Ok(count),
    }
}

fn begin(cx: &mut Context, copy: &ast::Copy) -> Result<Copying> {
    let ast::Copy { subject, is_from, endpoint: _, options, filter } = copy;
    let query = match subject {
        CopySubject::Query(query) => query.clone(),
        CopySubject::Table { name, columns } => {
            let table =
                cx.open_relation(name, if *is_from { LockMode::RowExclusive } else { LockMode::AccessShare })?;
            if !if *is_from {
                table.is_table() || table.has_trigger(TriggerTiming::InsteadOf, TriggerEvent::Insert)
            } else {
                table.is_table() && !table.is_partitioned()
            } {
                bail!(
                    WRONG_OBJECT_TYPE,
                    "cannot copy {} {} \"{}\"",
                    if *is_from { "to" } else { "from" },
                    table.kind_name(),
                    table.name
                );
            }
            let is_stored = |position: &usize| table.columns[*position].generation == Generation::Stored;
            let mut positions: Vec<usize> = table
                .live_columns()
                .map(|(position, _)| position)
                .filter(|position| columns.is_empty() && !is_stored(position))
                .collect();
            for column in columns {
                match table.column_named(column)? {
                    position if positions.contains(&position) => {
                        bail!(DUPLICATE_COLUMN, "column \"{column}\" specified more than once")
                    }
                    position if is_stored(&position) => {
                        bail!(INVALID_COLUMN_REFERENCE, "column \"{column}\" is a generated column")
                    }
                    position => positions.push(position),
                }
            }
            let names: Vec<_> = positions.iter().map(|&position| table.columns[position].field.name.clone()).collect();
            if *is_from {
                cx.catalog.require_columns(cx.user(), table.oid, Privileges::INSERT, &positions)?;
                if cx.catalog.restricts_rows(cx.user(), &table) {
                    return Err(error!(FEATURE_NOT_SUPPORTED, "COPY FROM not supported with row-level security")
                        .hint("Use INSERT statements instead."));
                }
                if !table.is_temporary() {
                    cx.txn.require_writable("COPY FROM")?;
                }
                cx.txn.next_view()?;
                let filter = filter
                    .as_ref()
                    .map(|filter| {
                        Binder::new(cx).row_condition(&table, filter, Clause::standalone("COPY FROM WHERE condition"))
                    })
                    .transpose()?;
                let reader = Reader::new(Options::new(cx, options, names, true)?);
                let omitted = table.live_columns().filter(|(position, _)| !positions.contains(position));
                let defaults =
                    omitted.filter_map(|(position, column)| Some((position, cx.catalog.default_of(column)?))).collect();
                let mut target = Target::new(cx, table, std::iter::empty());
                target.begin(cx, [TriggerEvent::Insert].into_iter())?;
                return Ok(Copying::In(Box::new(CopyIn {
                    target,
                    defaults,
                    positions,
                    filter,
                    reader,
                    spare_row: Vec::new(),
                    row_count: 0,
                })));
            }
            let items = names
                .into_iter()
                .map(|column| ast::SelectItem {
                    expr: ast::Expr { kind: ExprKind::Column(vec![column]), offset: 0 },
                    alias: None,
                })
                .collect();
            let from =
                vec![ast::FromItem::Table { name: ast::QualifiedName { is_only: true, ..name.clone() }, alias: None }];
            ast::Dml::Query(Box::new(
                ast::QueryBody::Select(Box::new(ast::Select { items, from, ..Default::default() })).into(),
            ))
        }
    };
    let compiled = Arc::new(Compiled::new(cx, &query, Inputs::default())?);
    if compiled.query.columns.is_empty() && !matches!(query, ast::Dml::Query(_)) {
        bail!(FEATURE_NOT_SUPPORTED, "COPY query must have a RETURNING clause");
    }
    let options = Options::new(
        cx,
        options,
        compiled.query.columns.iter().map(|column| column.field.name.clone()).collect(),
        false,
    )?;
    Ok(Copying::Out(Box::new(CopyOut::new(Running::start(cx, compiled, Vec::new())?, options))))
}

pub struct CopyIn {
    target: Target,
    defaults: Vec<(usize, Expr)>,
    positions: Vec<usize>,
    filter: Option<Expr>,
    reader: Reader,
    spare_row: Vec<Value>,
    row_count: u64,
}

impl CopyIn {
    /// Whether it is binary, and how many columns it has.
    pub fn shape(&self) -> (bool, usize) {
        (self.reader.options.format == Format::Binary, self.positions.len())
    }

    /// Takes the next bytes, which may end anywhere.
    pub fn feed(&mut self, cx: &mut Context, bytes: &[u8]) -> Result<()> {
        self.reader.push(bytes)?;
        self.insert_rows(cx, false)
    }

    /// Returns the number of rows.
    pub fn finish(&mut self, cx: &mut Context) -> Result<u64> {
        self.insert_rows(cx, true)?;
        self.target.end(cx)?;
        run_checks(cx).map(|()| self.row_count)
    }

    fn insert_rows(&mut self, cx: &mut Context, is_last: bool) -> Result<()> {
        loop {
            cx.txn.interrupt().check()?;
            let mut column = None;
            match self
                .reader
                .next_row(is_last)
                .and_then(|has_row| if has_row { self.insert(cx, &mut column).map(|()| true) } else { Ok(false) })
            {
                Ok(true) => {}
                Ok(false) => return Ok(()),
                Err(error) => {
                    let table = &self.target.root.writer.table;
                    let column = column
                        .map(|position: usize| format!(", column {}", table.columns[position].field.name))
                        .unwrap_or_default();
                    return Err(self
                        .reader
                        .blame_delimiter(error)
                        .context(format!("COPY {}, line {}{column}", table.name, self.reader.line_number)));
                }
            }
        }
    }

    /// `current` tells which column was being read when an error came.
    fn insert(&mut self, cx: &mut Context, current: &mut Option<usize>) -> Result<()> {
        let (root, bytes, options) = (&self.target.root, self.reader.row(), &self.reader.options);
        let (table, mut fields) = (&root.writer.table, self.reader.fields().iter().cloned());
        if fields.len() > self.positions.len().max(1) {
            bail!(BAD_COPY_FILE_FORMAT, "extra data after last expected column");
        }
        // Text that needs no conversion is checked once, and not field by field.
        let whole = (options.format != Format::Binary).then(|| options.encoding.decode(bytes));
        let whole = if let Some(Ok(Cow::Borrowed(text))) = whole { Some(text) } else { None };
        let mut row = std::mem::take(&mut self.spare_row);
        row.clear();
        row.resize_with(table.columns.len(), Value::default);
        for &position in &self.positions {
            let field = &table.columns[position].field;
            let range = fields
                .next()
                .ok_or_else(|| error!(BAD_COPY_FILE_FORMAT, "missing data for column \"{}\"", field.name))?;
            *current = Some(position);
            row[position] = match range {
                None => Value::Null,
                Some(range) if let Some(text) = whole.and_then(|whole| whole.get(range.clone())) => {
                    field.ty.parse_with(text, field.modifier, cx)?
                }
                Some(range) if options.format == Format::Binary => {
                    field.ty.fit(field.ty.receive(&bytes[range], cx)?, field.modifier, false)?
                }
                Some(range) => field.ty.parse_with(&options.encoding.decode(&bytes[range])?, field.modifier, cx)?,
            };
            if field.ty.is_user_defined() {
                row[position] = cx.check_domains(field.ty, std::mem::take(&mut row[position]), true)?;
            }
            *current = None;
        }
        for (position, default) in &self.defaults {
            row[*position] = evaluate_row(default, &[], cx)?;
        }
        if self
            .filter
            .as_ref()
            .map(|filter| evaluate_row(filter, &row, cx))
            .transpose()?
            .is_some_and(|holds| !holds.is_true())
        {
            return Ok(());
        }
        let is_done = match table.is_view() {
            true => self
                .target
                .event(root, TriggerEvent::Insert)
                .intercept(cx, TriggerTiming::InsteadOf, None, Some(&mut row))
                .map(|_| true)?,
            false => self
                .target
                .admit(cx, row)?
                .map(|(member, row)| self.target.insert(cx, member, row))
                .transpose()?
                .map(|placed| self.spare_row = placed.row)
                .is_some(),
        };
        self.row_count += u64::from(is_done);
        Ok(())
    }
}

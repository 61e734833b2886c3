//! COPY between a client and a table or a query, in text, CSV and binary.

mod options;
mod read;
mod write;

use std::sync::Arc;

use super::eval::evaluate_row;
use super::write::{TableWriter, run_checks};
use super::{Compiled, Context, Running};
use crate::catalog::{Expr, Generation};
use crate::error::{Error, Result, bail, error};
use crate::plan::Planning;
use crate::plan::bind::{Binder, Clause};
use crate::sql::ast::{self, CopyEndpoint, CopySubject, ExprKind};
use crate::txn::LockMode;
use crate::types::Value;
use options::{Format, Options};
use read::Reader;
pub use write::CopyOut;

pub enum Copying {
    In(Box<CopyIn>),
    Out(Box<CopyOut>),
}

pub fn start(cx: &mut Context, copy: &ast::Copy) -> Result<Copying> {
    let ast::Copy { subject, is_from, endpoint, options, filter } = copy;
    if *endpoint != CopyEndpoint::Client {
        return Err(Error::unsupported("COPY with a file or a program on the server")
            .hint("Use STDIN or STDOUT, as psql's \\copy does."));
    }
    let query = match subject {
        CopySubject::Query(query) => query.clone(),
        CopySubject::Table { name, columns } => {
            let table =
                cx.open_relation(name, if *is_from { LockMode::RowExclusive } else { LockMode::AccessShare })?;
            if !table.is_table() {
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
                return Ok(Copying::In(Box::new(CopyIn {
                    writer: TableWriter::new(cx, table),
                    positions,
                    filter,
                    reader,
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
            let from = vec![ast::FromItem::Table { name: name.clone(), alias: None }];
            ast::Dml::Query(Box::new(
                ast::QueryBody::Select(Box::new(ast::Select { items, from, ..Default::default() })).into(),
            ))
        }
    };
    let compiled = Arc::new(Compiled::new(cx, &query, &[], false)?);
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
    writer: TableWriter,
    positions: Vec<usize>,
    filter: Option<Expr>,
    reader: Reader,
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
                    let table = &self.writer.table;
                    let column = column
                        .map(|position: usize| format!(", column {}", table.columns[position].field.name))
                        .unwrap_or_default();
                    return Err(error.context(format!("COPY {}, line {}{column}", table.name, self.reader.line_number)));
                }
            }
        }
    }

    /// `current` tells which column was being read when an error came.
    fn insert(&mut self, cx: &mut Context, current: &mut Option<usize>) -> Result<()> {
        let (table, mut fields) = (&self.writer.table, self.reader.fields());
        if fields.len() > self.positions.len().max(1) {
            bail!(BAD_COPY_FILE_FORMAT, "extra data after last expected column");
        }
        let mut row = vec![Value::Null; table.columns.len()];
        for &position in &self.positions {
            let field = &table.columns[position].field;
            let bytes = fields
                .next()
                .ok_or_else(|| error!(BAD_COPY_FILE_FORMAT, "missing data for column \"{}\"", field.name))?;
            *current = Some(position);
            row[position] = match bytes {
                None => Value::Null,
                Some(bytes) if self.reader.options.format == Format::Binary => {
                    field.ty.fit(field.ty.receive(bytes, cx)?, field.modifier, false)?
                }
                Some(bytes) => field.ty.parse_with(&self.reader.options.encoding.decode(bytes)?, field.modifier, cx)?,
            };
            *current = None;
        }
        for (position, column) in table
            .live_columns()
            .filter(|(position, column)| column.generation != Generation::Stored && !self.positions.contains(position))
        {
            row[position] = column.default.as_ref().map(|default| evaluate_row(default, &[], cx)).transpose()?.into();
        }
        if self
            .filter
            .as_ref()
            .map(|filter| evaluate_row(filter, &row, cx))
            .transpose()?
            .is_none_or(|holds| holds.is_true())
        {
            self.writer.complete(cx, &mut row)?;
            self.writer.insert(cx, &row)?;
            self.row_count += 1;
        }
        Ok(())
    }
}

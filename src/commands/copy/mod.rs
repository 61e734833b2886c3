//! COPY between a client or a file and a table or a query, in text, CSV and binary.
//!
//! [`start`] checks the statement and takes its locks, but moves no data for a client. It returns a
//! [`Copying`], which the caller drives at the pace of its connection.
//!
//! COPY FROM is a pipeline. Bytes may arrive cut at any point, so the first stage keeps what is not
//! yet a whole row:
//!
//! ```text
//! bytes --read--> fields --parse--> chunks of values --load--> the table
//! ```
//!
//! `read` and `parse` need little of the session, so for a large load they run on a spare core
//! while the session inserts. An error in them travels with the rows that came before it. The
//! client thus gets the first error in the order of the lines, whichever stage finds it. Rows go in
//! as those of INSERT do, with defaults, triggers, routing to partitions and constraints.
//!
//! COPY TO runs a query, for a table `SELECT columns FROM ONLY table`, and `write` formats its
//! rows. `options` holds what both directions share.

mod load;
mod options;
mod parse;
mod read;
mod write;

use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::sync::Arc;

pub use load::CopyIn;
use load::Inserter;
use options::Options;
use parse::Parser;
use read::Reader;
pub use write::CopyOut;

use crate::catalog::{Expr, Generation, Name, Privileges, Relation, TriggerEvent, TriggerTiming};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Compiled, Context, Inputs, Running};
use crate::modify::Target;
use crate::plan::Planning;
use crate::plan::bind::{Binder, Clause};
use crate::runtime::leave_worker;
use crate::sql::ast::{self, CopyEndpoint, CopySubject, ExprKind, NamedOption};
use crate::txn::LockMode;
use crate::types::Field;

const FILE_BUFFER_BYTES: usize = 256 << 10;

/// A COPY that has begun.
pub enum Copying {
    /// It waits for the client's data.
    In(Box<CopyIn>),
    /// It has rows for the client.
    Out(Box<CopyOut>),
    /// It was with a file, and has copied this many rows.
    Done(u64),
}

/// Begins a COPY with the client, or runs one with a file to its end.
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
        CopyEndpoint::File(path) => {
            let copying = begin(cx, copy)?;
            leave_worker(|| with_file(cx, copying, path)).map(Copying::Done)
        }
    }
}

fn with_file(cx: &mut Context, copying: Copying, path: &str) -> Result<u64> {
    let cannot_open = |cause: std::io::Error| {
        let mut error = Error::from(cause);
        error.message = format!("could not open file \"{path}\": {}", error.message);
        error
    };
    match copying {
        Copying::In(mut copy) => {
            let mut file = File::open(path).map_err(cannot_open)?;
            let mut bytes = vec![0; FILE_BUFFER_BYTES];
            while let count @ 1.. = file.read(&mut bytes)? {
                copy.feed(cx, &bytes[..count])?;
            }
            copy.finish(cx)
        }
        Copying::Out(mut copy) => {
            let mut file = BufWriter::new(File::create(path).map_err(cannot_open)?);
            let mut written = Ok(());
            copy.pull(cx, |row| {
                if written.is_ok() {
                    written = file.write_all(row);
                }
                written.is_ok()
            })?;
            written?;
            file.flush()?;
            Ok(copy.running.row_count)
        }
        Copying::Done(count) => Ok(count),
    }
}

/// The WHERE of COPY FROM. It also sees the defaults of the columns that are not copied, so it
/// needs SELECT.
fn bind_filter(cx: &mut Context, table: &Arc<Relation>, filter: &ast::Expr) -> Result<Expr> {
    let filter = Binder::new(cx).row_condition(
        table,
        filter,
        Clause::standalone("COPY FROM WHERE condition"),
    )?;
    let positions: Vec<usize> =
        table.expand_rows(&filter).columns().into_iter().map(|id| id.index()).collect();
    // They are computed only for the rows that pass.
    if positions.iter().any(|&position| table.columns[position].generation == Generation::Stored) {
        bail!(
            INVALID_COLUMN_REFERENCE,
            "generated columns are not supported in COPY FROM WHERE conditions"
        );
    }
    if !positions.is_empty() {
        cx.catalog.require_columns(cx.user(), table.oid, Privileges::SELECT, &positions)?;
    }
    Ok(filter)
}

fn begin(cx: &mut Context, copy: &ast::Copy) -> Result<Copying> {
    let ast::Copy { subject, is_from, endpoint: _, options, filter } = copy;
    match subject {
        CopySubject::Query(query) => begin_out(cx, query, options),
        CopySubject::Table { name, columns } if *is_from => {
            let table = cx.open_relation(name, LockMode::RowExclusive)?;
            if !table.is_table()
                && !table.has_trigger(TriggerTiming::InsteadOf, TriggerEvent::Insert)
            {
                bail!(WRONG_OBJECT_TYPE, "cannot copy to {} \"{}\"", table.kind_name(), table.name);
            }
            let positions = copied_positions(&table, columns)?;
            begin_in(cx, table, positions, options, filter.as_ref())
        }
        CopySubject::Table { name, columns } => {
            let table = cx.open_relation(name, LockMode::AccessShare)?;
            if !table.is_table() || table.is_partitioned() {
                let kind = table.kind_name();
                bail!(WRONG_OBJECT_TYPE, "cannot copy from {kind} \"{}\"", table.name);
            }
            let positions = copied_positions(&table, columns)?;
            begin_out(cx, &select_from_only(name, &table, &positions), options)
        }
    }
}

/// The positions of the listed columns, or with no list those of all that are not generated.
fn copied_positions(table: &Relation, columns: &[Name]) -> Result<Vec<usize>> {
    let is_generated = |position: usize| table.columns[position].generation == Generation::Stored;
    if columns.is_empty() {
        let all = table.live_columns().map(|(position, _)| position);
        return Ok(all.filter(|&position| !is_generated(position)).collect());
    }

    let mut positions = Vec::new();
    for column in columns {
        let position = table.column_named(column)?;
        if positions.contains(&position) {
            bail!(DUPLICATE_COLUMN, "column \"{column}\" specified more than once");
        }
        if is_generated(position) {
            bail!(INVALID_COLUMN_REFERENCE, "column \"{column}\" is a generated column");
        }
        positions.push(position);
    }
    Ok(positions)
}

fn begin_in(
    cx: &mut Context,
    table: Arc<Relation>,
    positions: Vec<usize>,
    options: &[NamedOption],
    filter: Option<&ast::Expr>,
) -> Result<Copying> {
    cx.catalog.require_columns(cx.user(), table.oid, Privileges::INSERT, &positions)?;
    if cx.catalog.restricts_rows(cx.user(), &table) {
        return Err(error!(
            FEATURE_NOT_SUPPORTED,
            "COPY FROM not supported with row-level security"
        )
        .hint("Use INSERT statements instead."));
    }
    if !table.is_temporary() {
        cx.txn.require_writable("COPY FROM")?;
    }
    cx.txn.next_view()?;

    let filter = filter.map(|filter| bind_filter(cx, &table, filter)).transpose()?;
    let fields: Vec<Field> =
        positions.iter().map(|&position| table.columns[position].field.clone()).collect();
    let names = fields.iter().map(|field| field.name.clone()).collect();
    let parser = Parser { reader: Reader::new(Options::new(cx, options, names, true)?), fields };

    let defaults = table
        .live_columns()
        .filter(|(position, _)| !positions.contains(position))
        .filter_map(|(position, column)| Some((position, cx.catalog.default_of(column)?)))
        .collect();
    let mut target = Target::new(cx, table, std::iter::empty());
    target.begin(cx, [TriggerEvent::Insert].into_iter())?;
    let inserter = Inserter { target, defaults, positions, filter, row_count: 0 };
    Ok(Copying::In(Box::new(CopyIn { parser, inserter, helper: None })))
}

/// The query that COPY TO runs for a table. Privileges and policies then apply as to any other.
fn select_from_only(name: &ast::QualifiedName, table: &Relation, positions: &[usize]) -> ast::Dml {
    let item = |&position: &usize| {
        let kind = ExprKind::Column(vec![table.columns[position].field.name.clone()]);
        ast::SelectItem { expr: ast::Expr { kind, offset: 0 }, alias: None }
    };
    let name = ast::QualifiedName { is_only: true, ..name.clone() };
    let select = ast::Select {
        items: positions.iter().map(item).collect(),
        from: vec![ast::FromItem::Table { name, alias: None }],
        ..Default::default()
    };
    ast::Dml::Query(Box::new(ast::QueryBody::Select(Box::new(select)).into()))
}

fn begin_out(cx: &mut Context, query: &ast::Dml, options: &[NamedOption]) -> Result<Copying> {
    let compiled = Arc::new(Compiled::new(cx, query, Inputs::default())?);
    if compiled.query.columns.is_empty() && !matches!(query, ast::Dml::Query(_)) {
        bail!(FEATURE_NOT_SUPPORTED, "COPY query must have a RETURNING clause");
    }
    let names = compiled.query.columns.iter().map(|column| column.field.name.clone()).collect();
    let options = Options::new(cx, options, names, false)?;
    let running = Running::start(cx, compiled, Vec::new())?;
    Ok(Copying::Out(Box::new(CopyOut::new(running, options))))
}

//! COPY between a client or a file and a table or a query, in text, CSV and binary.

mod load;
mod options;
mod parse;
mod read;
mod write;

use std::sync::Arc;

pub use load::CopyIn;
use load::Inserter;
use options::Options;
use parse::Parser;
use read::Reader;
pub use write::CopyOut;

use crate::catalog::{Expr, Generation, Privileges, Relation, TriggerEvent, TriggerTiming};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Compiled, Context, Inputs, Running};
use crate::modify::Target;
use crate::plan::Planning;
use crate::plan::bind::{Binder, Clause};
use crate::sql::ast::{self, CopyEndpoint, CopySubject, ExprKind};
use crate::txn::LockMode;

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
            .and_then(|copying| crate::runtime::leave_worker(|| with_file(cx, copying, path)))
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
            let (mut file, mut bytes) =
                (std::fs::File::open(path).map_err(named)?, vec![0; 1 << 18]);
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
    let query = match subject {
        CopySubject::Query(query) => query.clone(),
        CopySubject::Table { name, columns } => {
            let table = cx.open_relation(
                name,
                if *is_from { LockMode::RowExclusive } else { LockMode::AccessShare },
            )?;
            if !if *is_from {
                table.is_table()
                    || table.has_trigger(TriggerTiming::InsteadOf, TriggerEvent::Insert)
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
            let is_stored =
                |position: &usize| table.columns[*position].generation == Generation::Stored;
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
            let names: Vec<_> = positions
                .iter()
                .map(|&position| table.columns[position].field.name.clone())
                .collect();
            if *is_from {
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
                let filter =
                    filter.as_ref().map(|filter| bind_filter(cx, &table, filter)).transpose()?;
                let reader = Reader::new(Options::new(cx, options, names, true)?);
                let omitted =
                    table.live_columns().filter(|(position, _)| !positions.contains(position));
                let defaults = omitted
                    .filter_map(|(position, column)| {
                        Some((position, cx.catalog.default_of(column)?))
                    })
                    .collect();
                let fields = positions
                    .iter()
                    .map(|&position| table.columns[position].field.clone())
                    .collect();
                let mut target = Target::new(cx, table, std::iter::empty());
                target.begin(cx, [TriggerEvent::Insert].into_iter())?;
                let inserter = Inserter { target, defaults, positions, filter, row_count: 0 };
                return Ok(Copying::In(Box::new(CopyIn {
                    parser: Parser { reader, fields },
                    inserter,
                    helper: None,
                })));
            }
            let items = names
                .into_iter()
                .map(|column| ast::SelectItem {
                    expr: ast::Expr { kind: ExprKind::Column(vec![column]), offset: 0 },
                    alias: None,
                })
                .collect();
            let from = vec![ast::FromItem::Table {
                name: ast::QualifiedName { is_only: true, ..name.clone() },
                alias: None,
            }];
            ast::Dml::Query(Box::new(
                ast::QueryBody::Select(Box::new(ast::Select { items, from, ..Default::default() }))
                    .into(),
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

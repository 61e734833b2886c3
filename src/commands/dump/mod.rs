//! What the server does for `hyrax dump`.
//!
//! The dump is a client, which reads rows with ordinary queries in one snapshot. It asks here for
//! what those cannot tell it: the steps that make the schema, the LSN of its snapshot, and the LSN
//! that last wrote a row. An increment holds the rows written after the LSN of the dump before it.
//! So that LSN must be the snapshot's own: with a later one, the commits between the two would be
//! in neither file.

pub mod script;

use crate::catalog::RowId;
use crate::error::{Error, Result, bail};
use crate::executor::Context;
use crate::executor::handlers::DumpHandler;
use crate::functions::DumpRequest;
use crate::instance::PastDump;
use crate::mvcc::Version;
use crate::storage::TreeId;
use crate::txn::View;
use crate::types::{Oid, Value};

const MAX_DESCRIPTION_BYTES: usize = 8192;

/// One value for each step that makes the database again.
fn script_as_json(cx: &mut Context) -> Result<Vec<Value>> {
    // The next value of any sequence is then a change that the log has.
    cx.instance.counters.settle(&cx.instance.engine, |id| id.database == cx.database().0)?;
    cx.session.is_dumping = true;
    let steps = script::steps(cx);
    cx.session.is_dumping = false;

    let mut values = Vec::new();
    for step in steps? {
        let json = serde_json::to_string(&script::format::Step::from(step));
        values.push(json.map_err(Error::internal)?.into());
    }
    Ok(values)
}

/// The LSN of the commit that last wrote a row. Null if it is gone or not committed.
fn row_version(cx: &mut Context, table: Oid, row: RowId) -> Result<Value> {
    let tree = readable_table(cx, table)?;
    let view = dump_view(cx)?;
    Ok(match cx.txn.get(&view, tree, &row.key(), |_, version| version)? {
        Some(Version::Committed(lsn)) => (lsn.0 as i64).into(),
        _ => Value::Null,
    })
}

/// The snapshot that the dump's queries read. The latest one would have commits that the dump
/// lacks.
fn dump_view(cx: &mut Context) -> Result<View> {
    match &cx.statement.view {
        Some(view) => Ok(view.clone()),
        None => cx.txn.next_view(),
    }
}

fn readable_table(cx: &Context, oid: Oid) -> Result<TreeId> {
    let table = cx.catalog.relation(oid)?;
    if !cx.may_see_rows(table) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied for table {}", table.name);
    }
    Ok(cx.catalog.tree(table))
}

/// Notes that a dump was made. Only one who could have made it may say so.
fn record_dump(cx: &mut Context, json: &str) -> Result<()> {
    for table in cx.catalog.relations() {
        if table.is_table() && !table.is_temporary() {
            readable_table(cx, table.oid)?;
        }
    }
    match PastDump::from_json(json.as_bytes()) {
        Some(dump) if json.len() < MAX_DESCRIPTION_BYTES && dump.lsn <= cx.txn.latest().lsn() => {
            cx.instance.record_dump(&mut cx.txn, cx.catalog.database, dump)
        }
        _ => bail!(INVALID_PARAMETER_VALUE, "invalid description of a dump"),
    }
}

/// Plugs this module into the executor.
pub struct Handler;

impl DumpHandler for Handler {
    fn serve(&self, cx: &mut Context, request: DumpRequest<'_>) -> Result<Vec<Value>> {
        match request {
            DumpRequest::Script => script_as_json(cx),
            DumpRequest::Snapshot => Ok(vec![(dump_view(cx)?.lsn().0 as i64).into()]),
            DumpRequest::RowVersion { table, row } => Ok(vec![row_version(cx, table, RowId(row))?]),
            DumpRequest::Record(json) => {
                record_dump(cx, json)?;
                Ok(vec![Value::VOID])
            }
        }
    }
}

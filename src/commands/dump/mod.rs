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

fn serve(cx: &mut Context, request: DumpRequest<'_>) -> Result<Vec<Value>> {
    match request {
        DumpRequest::Script => {
            // The next value of any sequence is then a change that the log has.
            cx.instance
                .counters
                .settle(&cx.instance.engine, |id| id.database == cx.database().0)?;
            cx.session.is_dumping = true;
            let steps = script::steps(cx);
            cx.session.is_dumping = false;
            steps?
                .into_iter()
                .map(|step| {
                    serde_json::to_string(&script::format::Step::from(step))
                        .map(Value::from)
                        .map_err(Error::internal)
                })
                .collect()
        }
        DumpRequest::Snapshot => Ok(vec![(dump_view(cx)?.lsn().0 as i64).into()]),
        DumpRequest::RowVersion { table, row } => {
            let (table, view) = (readable_table(cx, table)?, dump_view(cx)?);
            let version = cx.txn.get(&view, table, &RowId(row).key(), |_, version| version)?;
            Ok(vec![if let Some(Version::Committed(lsn)) = version {
                (lsn.0 as i64).into()
            } else {
                Value::Null
            }])
        }
        DumpRequest::Record(json) => record_dump(cx, json).map(|()| vec![Value::VOID]),
    }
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

/// Only one who could have made a dump may say so.
fn record_dump(cx: &mut Context, json: &str) -> Result<()> {
    cx.catalog
        .relations()
        .filter(|own| own.is_table() && !own.is_temporary())
        .try_for_each(|own| readable_table(cx, own.oid).map(drop))?;
    let Some(dump) = PastDump::from_json(json.as_bytes())
        .filter(|dump| json.len() < 8192 && dump.lsn <= cx.txn.latest().lsn())
    else {
        bail!(INVALID_PARAMETER_VALUE, "invalid description of a dump")
    };
    cx.instance.record_dump(&mut cx.txn, cx.catalog.database, dump)
}

/// Plugs this module into the executor.
pub struct Handler;

impl DumpHandler for Handler {
    fn serve(&self, cx: &mut Context, request: DumpRequest<'_>) -> Result<Vec<Value>> {
        serve(cx, request)
    }
}

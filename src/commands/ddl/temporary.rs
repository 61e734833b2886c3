//! The session's temporary schema, which is made on first use, and the ON COMMIT of its tables.

use std::sync::Arc;

use super::drop::remove_quietly;
use super::rows;
use super::store::{new_oid, store_object};
use crate::catalog::{
    Access, Address, NameResolver, Object, OnCommit, Privileges, Relation, RelationKind, SUPERUSER,
    Schema,
};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::types::Oid;

/// Returns the session's temporary schema, which it makes if there is none yet.
pub fn ensure_schema(cx: &mut Context) -> Result<Oid> {
    cx.check_unrestricted("create temporary objects")?;
    cx.require(cx.database(), Privileges::TEMPORARY)?;
    cx.transaction.has_used_temporary = true;
    if let Some(schema) = cx.catalog.schema_named(&cx.session.temporary_schema) {
        return Ok(schema.oid);
    }
    let oid = new_oid(cx)?;
    let schema = Schema {
        access: Access { owner: SUPERUSER, grants: None },
        ..Schema::new(oid, cx.session.temporary_schema.as_str().into())
    };
    store_object(cx, Object::Schema(Arc::new(schema)))?;
    Ok(oid)
}

/// Drops the session's temporary schema, and those that a crash or a clone has left behind.
pub fn discard_temporary(cx: &mut Context) -> Result<()> {
    cx.catalog.refresh(&cx.txn)?;
    let live: Vec<String> = cx
        .instance
        .backends
        .read()
        .values()
        .filter(|other| other.database.oid == cx.database() && other.pid != cx.backend.pid)
        .map(|other| cx.instance.temporary_schema(other.pid))
        .collect();
    let is_stale = |schema: &Schema| !live.iter().any(|name| *name == schema.name);
    let stale = cx
        .catalog
        .schemas()
        .filter(|schema| schema.is_temporary() && is_stale(schema))
        .map(|schema| Address::whole(schema.oid))
        .collect();
    remove_quietly(cx, stale, true).map(drop)
}

/// Drops or empties the session's temporary tables, as their ON COMMIT asks.
pub fn end_temporary_tables(cx: &mut Context) -> Result<()> {
    let Some(schema) = cx.search_path().find_schema("pg_temp") else { return Ok(()) };
    let dropped = tables_with_action(cx, schema, OnCommit::Drop);
    remove_quietly(cx, dropped.into_iter().map(Address::whole).collect(), true)?;

    let emptied = tables_with_action(cx, schema, OnCommit::DeleteRows);
    for &table in &emptied {
        if cx.catalog.referencing(table).any(|(other, ..)| !emptied.contains(&other.oid)) {
            bail!(FEATURE_NOT_SUPPORTED, "unsupported ON COMMIT and foreign key combination");
        }
    }
    emptied.into_iter().try_for_each(|table| rows::discard(cx, table))
}

fn tables_with_action(cx: &Context, schema: Oid, action: OnCommit) -> Vec<Oid> {
    let has_action = |table: &Relation| match table.kind {
        RelationKind::Table { on_commit } => on_commit == action,
        _ => false,
    };
    cx.catalog.dependents(schema).filter(|table| has_action(table)).map(|table| table.oid).collect()
}

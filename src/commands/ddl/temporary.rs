//! The session's temporary schema, which is made on first use, and the ON COMMIT of its tables.

use std::sync::Arc;

use super::drop::remove_quietly;
use super::rows;
use super::store::{new_oid, store_object};
use crate::catalog::{
    Access, Address, NameResolver, Object, OnCommit, Privileges, RelationKind, SUPERUSER, Schema,
};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::types::Oid;

pub fn ensure_schema(cx: &mut Context) -> Result<Oid> {
    cx.check_unrestricted("create temporary objects")?;
    cx.require(cx.database(), Privileges::TEMPORARY)?;
    cx.transaction.has_used_temporary = true;
    if let Some(schema) = cx.catalog.schema_named(&cx.session.temporary_schema) {
        return Ok(schema.oid);
    }
    let oid = new_oid(cx)?;
    store_object(
        cx,
        Object::Schema(Arc::new(Schema {
            access: Access { owner: SUPERUSER, grants: None },
            ..Schema::new(oid, cx.session.temporary_schema.as_str().into())
        })),
    )
    .map(|()| oid)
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

/// Does what ON COMMIT asks.
pub fn end_temporary_tables(cx: &mut Context) -> Result<()> {
    let Some(schema) = cx.search_path().find_schema("pg_temp") else { return Ok(()) };
    let with_action = |cx: &Context, wanted| -> Vec<Oid> {
        cx.catalog
            .dependents(schema)
            .filter(|table| matches!(table.kind, RelationKind::Table { on_commit } if on_commit == wanted))
            .map(|table| table.oid)
            .collect()
    };
    remove_quietly(
        cx,
        with_action(cx, OnCommit::Drop).into_iter().map(Address::whole).collect(),
        true,
    )?;
    let emptied = with_action(cx, OnCommit::DeleteRows);
    if emptied
        .iter()
        .flat_map(|&table| cx.catalog.referencing(table))
        .any(|(other, ..)| !emptied.contains(&other.oid))
    {
        bail!(FEATURE_NOT_SUPPORTED, "unsupported ON COMMIT and foreign key combination");
    }
    emptied.into_iter().try_for_each(|table| rows::discard(cx, table))
}

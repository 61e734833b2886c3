//! CHECKPOINT, VACUUM, ANALYZE and REINDEX.
//!
//! There is no garbage to collect, so VACUUM does what ANALYZE does. Both only drop the samples of
//! tables, which the planner takes anew when it next needs them.

use super::index_build;
use super::locking::{check_unused, open_for_ddl};
use crate::catalog::{CHECKPOINTER, Name, NameResolver};
use crate::error::{Result, SqlState, bail};
use crate::executor::Context;
use crate::plan::Planning;
use crate::sql::ast::{Maintenance, NamedOption, QualifiedName, ReindexTarget};
use crate::txn::LockMode;

/// All of them are accepted, and none changes anything.
const VACUUM_OPTIONS: [&str; 10] = [
    "full",
    "freeze",
    "verbose",
    "analyze",
    "disable_page_skipping",
    "skip_locked",
    "index_cleanup",
    "process_toast",
    "truncate",
    "parallel",
];

pub fn maintain(cx: &mut Context, statement: &Maintenance) -> Result<()> {
    match statement {
        Maintenance::Checkpoint => checkpoint(cx),
        Maintenance::Vacuum { options, tables } => forget_samples(cx, options, tables, "vacuum"),
        Maintenance::Analyze { options, tables } => forget_samples(cx, options, tables, "analyze"),
        Maintenance::Reindex { target, concurrently: _ } => {
            let (ReindexTarget::Table(name) | ReindexTarget::Index(name)) = target;
            reindex(cx, name)
        }
    }
}

fn checkpoint(cx: &Context) -> Result<()> {
    if !cx.catalog.acts_as(cx.user(), CHECKPOINTER) {
        bail!(
            INSUFFICIENT_PRIVILEGE,
            "must be superuser or have privileges of pg_checkpoint to do CHECKPOINT"
        );
    }
    cx.txn.engine.store.checkpoint()
}

/// No tables mean all of the database.
fn forget_samples(
    cx: &mut Context,
    options: &[NamedOption],
    tables: &[(QualifiedName, Vec<Name>)],
    verb: &str,
) -> Result<()> {
    for option in options {
        if !VACUUM_OPTIONS.contains(&option.name.as_str()) {
            bail!(SYNTAX_ERROR, "unrecognized VACUUM option \"{}\"", option.name);
        }
    }
    if tables.is_empty() {
        cx.instance.samples.lock().retain(|tree, _| tree.database != cx.catalog.database.0);
    }
    for (name, columns) in tables {
        if !may_analyze(cx, name)? {
            let name = &name.name;
            let message =
                format!("skipping \"{name}\" --- only table or database owner can {verb} it");
            cx.warn(SqlState::WARNING, message);
            continue;
        }
        let table = cx.open_relation(name, LockMode::ShareUpdateExclusive)?;
        for column in columns {
            table.column_named(column)?;
        }
        cx.instance.samples.lock().remove(&cx.catalog.tree(&table));
    }
    Ok(())
}

/// Takes no lock, and leaves it to the caller to report a missing table.
fn may_analyze(cx: &Context, name: &QualifiedName) -> Result<bool> {
    let Some(table) = cx.search_path().find_relation(name)? else { return Ok(true) };
    let owns = |object| cx.catalog.require_owner(cx.user(), object).is_ok();
    Ok(owns(table.oid) || owns(cx.database()))
}

/// Rebuilds all indexes of a table, also if `name` is that of one index.
fn reindex(cx: &mut Context, name: &QualifiedName) -> Result<()> {
    cx.txn.require_writable("REINDEX")?;
    let named = open_for_ddl(cx, name, LockMode::AccessShare)?;
    let table = named.index().map_or(named.oid, |index| index.table);
    let table = cx.open_oid(table, LockMode::AccessExclusive)?;
    check_unused(cx, &table, "REINDEX")?;
    index_build::rebuild_all(cx, &table)
}

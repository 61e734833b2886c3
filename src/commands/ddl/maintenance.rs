//! CHECKPOINT, VACUUM, ANALYZE and REINDEX.

use super::index_build;
use super::locking::{check_unused, open_for_ddl};
use crate::catalog::{CHECKPOINTER, NameResolver};
use crate::error::{Result, SqlState, bail};
use crate::executor::Context;
use crate::plan::Planning;
use crate::sql::ast::{Maintenance, QualifiedName, ReindexTarget};
use crate::txn::LockMode;

pub fn maintain(cx: &mut Context, statement: &Maintenance) -> Result<()> {
    const OPTIONS: [&str; 10] = [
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
    match statement {
        Maintenance::Checkpoint if !cx.catalog.acts_as(cx.user(), CHECKPOINTER) => {
            bail!(
                INSUFFICIENT_PRIVILEGE,
                "must be superuser or have privileges of pg_checkpoint to do CHECKPOINT"
            )
        }
        Maintenance::Checkpoint => cx.txn.engine.store.checkpoint(),
        // There is no garbage to collect. Statistics are dropped, to be taken anew when next
        // needed.
        Maintenance::Vacuum { options, tables } | Maintenance::Analyze { options, tables } => {
            if let Some(option) =
                options.iter().find(|option| !OPTIONS.contains(&option.name.as_str()))
            {
                bail!(SYNTAX_ERROR, "unrecognized VACUUM option \"{}\"", option.name);
            }
            for (name, columns) in tables {
                if !may_analyze(cx, name, statement)? {
                    continue;
                }
                let table = cx.open_relation(name, LockMode::ShareUpdateExclusive)?;
                columns.iter().try_for_each(|column| table.column_named(column).map(drop))?;
                cx.instance.samples.lock().remove(&cx.catalog.tree(&table));
            }
            cx.instance
                .samples
                .lock()
                .retain(|tree, _| !tables.is_empty() || tree.database != cx.catalog.database.0);
            Ok(())
        }
        Maintenance::Reindex {
            target: ReindexTarget::Table(name) | ReindexTarget::Index(name),
            concurrently: _,
        } => {
            cx.txn.require_writable("REINDEX")?;
            let named = open_for_ddl(cx, name, LockMode::AccessShare)?;
            let table = cx.open_oid(
                named.index().map_or(named.oid, |index| index.table),
                LockMode::AccessExclusive,
            )?;
            check_unused(cx, &table, "REINDEX").and_then(|()| index_build::rebuild_all(cx, &table))
        }
    }
}

/// Whether VACUUM or ANALYZE is to lock a table. It passes over that of another owner with a
/// warning.
fn may_analyze(cx: &mut Context, name: &QualifiedName, statement: &Maintenance) -> Result<bool> {
    let Some(table) = cx.search_path().find_relation(name)?.map(|table| table.oid) else {
        return Ok(true);
    };
    if [table, cx.database()]
        .iter()
        .any(|&object| cx.catalog.require_owner(cx.user(), object).is_ok())
    {
        return Ok(true);
    }
    let verb = if let Maintenance::Vacuum { .. } = statement { "vacuum" } else { "analyze" };
    cx.warn(
        SqlState::WARNING,
        format!("skipping \"{}\" --- only table or database owner can {verb} it", name.name),
    );
    Ok(false)
}

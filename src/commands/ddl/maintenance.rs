//! LOCK TABLE, and the maintenance statements, most of which find nothing to do here.

use super::saving::{check_unused, open_for_ddl};
use crate::catalog::{CHECKPOINTER, Privileges, SearchPath};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::functions::Host;
use crate::plan::Planning;
use crate::sql::ast::{Lock, Maintenance, ReindexTarget};
use crate::txn::{Acquired, LockMode};
use crate::types::Oid;

pub fn lock_tables(cx: &mut Context, Lock { tables, mode, nowait }: &Lock) -> Result<()> {
    use LockMode::*;
    let mode = [
        AccessShare,
        RowShare,
        RowExclusive,
        ShareUpdateExclusive,
        Share,
        ShareRowExclusive,
        Exclusive,
        AccessExclusive,
    ][*mode as usize];
    let writing = Privileges::UPDATE | Privileges::DELETE | Privileges::TRUNCATE;
    let needed = match mode {
        AccessShare => Privileges::SELECT,
        RowExclusive => Privileges::INSERT | writing,
        _ => writing,
    };
    for name in tables {
        cx.search_path()
            .find_relation(name)?
            .map(|relation| cx.require(relation.oid, needed))
            .transpose()?;
        let (mut locked, mut next) = (
            vec![
                cx.find_locked(name, mode, !nowait)?
                    .ok_or_else(|| SearchPath::missing_relation(name))?,
            ],
            0,
        );
        if locked[0].index().is_some() || locked[0].sequence().is_some() {
            bail!(WRONG_OBJECT_TYPE, "cannot lock relation \"{}\"", name.name);
        }
        // A view locks all that it reads, and a table its children.
        while let Some(relation) = locked.get(next).cloned() {
            next += 1;
            let mut below: Vec<Oid> = cx
                .catalog
                .children(relation.oid)
                .filter(|_| !name.is_only)
                .map(|child| child.oid)
                .collect();
            below.extend(
                relation
                    .query()
                    .filter(|_| relation.is_view())
                    .iter()
                    .flat_map(|query| query.relations()),
            );
            for oid in below {
                if relation.is_view() {
                    cx.catalog.require(
                        if relation.is_invoker() { cx.user() } else { relation.access.owner },
                        oid,
                        needed,
                    )?;
                }
                match cx.txn.lock(cx.relation_tag(oid), mode, !nowait)? {
                    Acquired::Refused => bail!(
                        LOCK_NOT_AVAILABLE,
                        "could not obtain lock on relation \"{}\"",
                        cx.catalog.relation(oid)?.name
                    ),
                    Acquired::AlreadyHeld => {}
                    _ => locked.push(cx.open_oid(oid, mode)?),
                }
            }
        }
    }
    Ok(())
}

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
                if !super::ownership::may_analyze(cx, name, statement)? {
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
            check_unused(cx, &table, "REINDEX").and_then(|()| super::index::rebuild_all(cx, &table))
        }
    }
}

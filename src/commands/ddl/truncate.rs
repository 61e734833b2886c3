//! TRUNCATE.

use std::sync::Arc;

use indexmap::IndexSet;

use super::locking::{check_unused, lock_and_refresh, lock_family, open_checked};
use super::store::load_relation;
use super::{check_kind, rows, sequence};
use crate::catalog::{Privileges, Relation, TriggerEvent};
use crate::error::{Error, Result, bail, error};
use crate::executor::Context;
use crate::modify::{Event, run_checks};
use crate::sql::ast::{ObjectKind, QualifiedName, SequenceOption};
use crate::txn::LockMode;

pub fn tables(
    cx: &mut Context,
    names: &[QualifiedName],
    restart_identity: bool,
    cascade: bool,
) -> Result<()> {
    let (mut tables, mut next) = (IndexSet::new(), 0);
    for name in names {
        let table = open_checked(cx, name, LockMode::AccessExclusive, |cx, oid| {
            cx.require(oid, Privileges::TRUNCATE)
        })?;
        check_kind(&table, ObjectKind::Table)?;
        if name.is_only && table.is_partitioned() {
            bail!(WRONG_OBJECT_TYPE, "cannot truncate only a partitioned table");
        }
        tables.extend(if name.is_only {
            vec![table.oid]
        } else {
            lock_family(cx, table.oid, LockMode::AccessExclusive)?
        });
    }
    while let Some(&oid) = tables.get_index(next) {
        let table = cx.catalog.relation(oid)?.clone();
        let referencing = [&table]
            .into_iter()
            .chain(cx.catalog.ancestors(&table))
            .flat_map(|own| cx.catalog.referencing(own.oid));
        let outside =
            referencing.map(|(child, ..)| child.clone()).find(|child| !tables.contains(&child.oid));
        match outside {
            None => next += 1,
            Some(child) if cascade => {
                cx.require(child.oid, Privileges::TRUNCATE)?;
                lock_and_refresh(cx, cx.relation_tag(child.oid), LockMode::AccessExclusive)?;
                cx.report(Error::notice(format!("truncate cascades to table \"{}\"", child.name)));
                tables.extend(if child.is_partitioned() {
                    lock_family(cx, child.oid, LockMode::AccessExclusive)?
                } else {
                    vec![child.oid]
                });
            }
            Some(child) => {
                return Err(error!(
                    FEATURE_NOT_SUPPORTED,
                    "cannot truncate a table referenced in a foreign key constraint"
                )
                .detail(format!("Table \"{}\" references \"{}\".", child.name, table.name)));
            }
        }
    }
    let tables: Vec<Relation> =
        tables.into_iter().map(|oid| load_relation(cx, oid)).collect::<Result<_>>()?;
    let events =
        || tables.iter().map(|table| Event { table, kind: TriggerEvent::Truncate, updated: &[] });
    tables.iter().try_for_each(|table| check_unused(cx, table, "TRUNCATE"))?;
    events().try_for_each(|event| event.before_statement(cx))?;
    for table in &tables {
        rows::empty(cx, table.oid)?;
        let is_restarted = |owned: &&Arc<Relation>| restart_identity && owned.sequence().is_some();
        for owned in cx
            .catalog
            .dependents(table.oid)
            .filter(is_restarted)
            .map(|owned| owned.oid)
            .collect::<Vec<_>>()
        {
            cx.catalog.require_owner(cx.user(), owned)?;
            sequence::alter(cx, owned, &[SequenceOption::Restart(None)])?;
        }
    }
    events().try_for_each(|event| event.queue_after(cx, [None, None], None))?;
    run_checks(cx)
}

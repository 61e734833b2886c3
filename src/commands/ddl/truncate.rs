//! TRUNCATE.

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
use crate::types::Oid;

/// Gives the tables empty trees, between their BEFORE and AFTER TRUNCATE triggers.
pub fn tables(
    cx: &mut Context,
    names: &[QualifiedName],
    restart_identity: bool,
    cascade: bool,
) -> Result<()> {
    let mut oids = lock_named(cx, names)?;
    add_referencing(cx, &mut oids, cascade)?;
    let tables: Vec<Relation> =
        oids.into_iter().map(|oid| load_relation(cx, oid)).collect::<Result<_>>()?;
    for table in &tables {
        check_unused(cx, table, "TRUNCATE")?;
    }

    let event = |table| Event { table, kind: TriggerEvent::Truncate, updated: &[] };
    for table in &tables {
        event(table).before_statement(cx)?;
    }
    for table in &tables {
        rows::empty(cx, table.oid)?;
        if restart_identity {
            restart_sequences(cx, table.oid)?;
        }
    }
    for table in &tables {
        event(table).queue_after(cx, [None, None], None)?;
    }
    run_checks(cx)
}

/// Locks the tables, and unless ONLY their descendants.
fn lock_named(cx: &mut Context, names: &[QualifiedName]) -> Result<IndexSet<Oid>> {
    let mut tables = IndexSet::new();
    for name in names {
        let table = open_checked(cx, name, LockMode::AccessExclusive, |cx, oid| {
            cx.require(oid, Privileges::TRUNCATE)
        })?;
        check_kind(&table, ObjectKind::Table)?;
        if !name.is_only {
            tables.extend(lock_family(cx, table.oid, LockMode::AccessExclusive)?);
        } else if table.is_partitioned() {
            bail!(WRONG_OBJECT_TYPE, "cannot truncate only a partitioned table");
        } else {
            tables.insert(table.oid);
        }
    }
    Ok(tables)
}

/// Each table with a foreign key to one of these must be emptied too. CASCADE locks and adds it.
fn add_referencing(cx: &mut Context, tables: &mut IndexSet<Oid>, cascade: bool) -> Result<()> {
    let mut next = 0;
    while let Some(&oid) = tables.get_index(next) {
        let table = cx.catalog.relation(oid)?.clone();
        let outside = [&table]
            .into_iter()
            .chain(cx.catalog.ancestors(&table))
            .flat_map(|referenced| cx.catalog.referencing(referenced.oid))
            .map(|(other, ..)| other.clone())
            .find(|other| !tables.contains(&other.oid));
        let Some(other) = outside else {
            next += 1;
            continue;
        };
        if !cascade {
            return Err(error!(
                FEATURE_NOT_SUPPORTED,
                "cannot truncate a table referenced in a foreign key constraint"
            )
            .detail(format!("Table \"{}\" references \"{}\".", other.name, table.name)));
        }

        cx.require(other.oid, Privileges::TRUNCATE)?;
        lock_and_refresh(cx, cx.relation_tag(other.oid), LockMode::AccessExclusive)?;
        cx.report(Error::notice(format!("truncate cascades to table \"{}\"", other.name)));
        if other.is_partitioned() {
            tables.extend(lock_family(cx, other.oid, LockMode::AccessExclusive)?);
        } else {
            tables.insert(other.oid);
        }
    }
    Ok(())
}

fn restart_sequences(cx: &mut Context, table: Oid) -> Result<()> {
    let sequences: Vec<Oid> = cx
        .catalog
        .dependents(table)
        .filter(|dependent| dependent.sequence().is_some())
        .map(|sequence| sequence.oid)
        .collect();
    for oid in sequences {
        cx.catalog.require_owner(cx.user(), oid)?;
        sequence::alter(cx, oid, &[SequenceOption::Restart(None)])?;
    }
    Ok(())
}

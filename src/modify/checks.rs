//! Constraint work and AFTER triggers, which wait for the end of the statement or, if deferred, of
//! the transaction.

use super::{IndexWriter, check_reference, key_action};
use crate::catalog::{Constraint, ConstraintKind, KeyAction, NameResolver, Relation, RowId};
use crate::error::{Result, bail};
use crate::executor::after::{Check, ConstraintModes, Work};
use crate::executor::handlers::TriggerCall;
use crate::executor::{Context, read_row};
use crate::sql::ast::QualifiedName;
use crate::types::{Oid, Value};

/// Does the statement's checks, and those that its foreign keys' actions add. Those that are
/// deferred move to the transaction's queue.
pub fn run_checks(cx: &mut Context) -> Result<()> {
    while let Some(check) = cx.statement.after.checks.pop_front() {
        cx.step(1)?;
        run_check(cx, check)?;
    }
    cx.statement.after.statements.clear();
    Ok(())
}

/// Does nothing if the table, the trigger or the constraint has been dropped since.
fn run_check(cx: &mut Context, check: Check) -> Result<()> {
    let Some(table) = cx.catalog.find_relation(check.table).cloned() else { return Ok(()) };
    let modes = &cx.transaction.pending.modes;

    if let Work::Trigger { event, rows, transition } = &check.work
        && let Some(trigger) = table.triggers.iter().find(|trigger| trigger.oid == check.constraint)
    {
        if modes.defers(trigger.oid, trigger.constraint.unwrap_or_default()) {
            return defer(cx, check);
        }
        let transition = transition.as_ref().map(|transition| transition.close());
        let call =
            TriggerCall { trigger, table: &table, event: *event, rows: rows.clone(), transition };
        cx.handlers.routines.call_trigger(cx, call)?;
        return Ok(());
    }

    let Some(constraint) = table.constraints.iter().find(|found| found.oid == check.constraint)
    else {
        return Ok(());
    };
    if is_deferrable(&check.work, constraint) && modes.defers(constraint.oid, constraint.timing) {
        return defer(cx, check);
    }
    match (check.work, &constraint.kind) {
        (Work::Unique(id), ConstraintKind::Key { index, .. }) => {
            check_unique(cx, &table, *index, id)
        }
        (Work::Referencing(id), ConstraintKind::ForeignKey(key)) => {
            match latest_row(cx, &table, id)? {
                Some(row) => check_reference(cx, &table, constraint, key, &row, true),
                None => Ok(()),
            }
        }
        (Work::Referenced { old, new }, ConstraintKind::ForeignKey(key)) => {
            key_action::run(cx, &table, constraint, key, &old, new.as_deref())
        }
        _ => unreachable!("a check is made for its constraint's kind"),
    }
}

/// Of a foreign key's actions only NO ACTION can wait, whatever the constraint's timing.
fn is_deferrable(work: &Work, constraint: &Constraint) -> bool {
    match (work, &constraint.kind) {
        (Work::Referenced { new, .. }, ConstraintKind::ForeignKey(key)) => {
            let action = if new.is_some() { key.on_update } else { key.on_delete };
            action == KeyAction::NoAction
        }
        _ => true,
    }
}

/// A check is of the row as it is now, which later writes may have changed or deleted.
fn latest_row(cx: &Context, table: &Relation, id: RowId) -> Result<Option<Vec<Value>>> {
    let tree = cx.catalog.tree(table);
    cx.txn.get(&cx.txn.latest(), tree, &id.key(), |row, _| read_row(table, row))?.transpose()
}

/// For a deferrable unique or exclusion constraint.
fn check_unique(cx: &mut Context, table: &Relation, index: Oid, id: RowId) -> Result<()> {
    let index = IndexWriter::new(cx, table, cx.catalog.relation(index)?.clone());
    if let Some(row) = latest_row(cx, table, id)?
        && let Some(key) = index.unique_key(cx, &row)?
        && index.lock(cx, &key, true)?
        && index.holder(cx, table, &row, &key, Some(id))?.is_some()
    {
        return Err(index.violation(cx, table, &row));
    }
    Ok(())
}

fn defer(cx: &mut Context, check: Check) -> Result<()> {
    // The commit would run it with the privileges of the session.
    cx.check_unrestricted("fire deferred trigger")?;
    cx.transaction.pending.deferred.push_back(check);
    Ok(())
}

/// Does all that has been deferred, as a commit must.
pub fn run_deferred(cx: &mut Context) -> Result<()> {
    set_constraints(cx, &[], false)
}

/// The constraints and constraint triggers of a name, each with whether it is deferrable.
fn timings<'a>(table: &'a Relation, name: &'a str) -> impl Iterator<Item = (Oid, bool)> {
    let triggers = table
        .triggers
        .iter()
        .filter(move |trigger| trigger.name == name)
        .filter_map(|trigger| Some((trigger.oid, trigger.constraint?.deferrable)));
    triggers.chain(
        table
            .constraint_named(name)
            .map(|constraint| (constraint.oid, constraint.timing.deferrable)),
    )
}

/// SET CONSTRAINTS, where no names mean all.
pub fn set_constraints(cx: &mut Context, names: &[QualifiedName], is_deferred: bool) -> Result<()> {
    cx.catalog.refresh(&cx.txn)?;
    if names.is_empty() {
        cx.transaction.pending.modes =
            ConstraintModes { all: Some(is_deferred), named: Vec::new() };
    }
    for name in names {
        let path = cx.search_path();
        let schemas: Vec<Oid> = match &name.schema {
            Some(schema) => vec![path.schema(schema)?],
            None => path.searched().collect(),
        };
        let named_in = |schema| {
            path.catalog.dependents(schema).flat_map(|table| timings(table, &name.name)).collect()
        };
        let Some(found) =
            schemas.into_iter().map(named_in).find(|found: &Vec<_>| !found.is_empty())
        else {
            bail!(UNDEFINED_OBJECT, "constraint \"{}\" does not exist", name.name)
        };
        if is_deferred && found.iter().any(|(_, deferrable)| !deferrable) {
            bail!(WRONG_OBJECT_TYPE, "constraint \"{}\" is not deferrable", name.name);
        }
        let all = cx.catalog.with_copies(found.into_iter().map(|(oid, _)| oid).collect());
        cx.transaction.pending.modes.named.extend(all.into_iter().map(|oid| (oid, is_deferred)));
    }
    cx.statement.after.checks.extend(std::mem::take(&mut cx.transaction.pending.deferred));
    run_checks(cx)
}

/// Whether deferred work concerns a table, whose rows must then stay as they are.
pub fn has_pending_checks(cx: &Context, table: Oid) -> bool {
    cx.transaction.pending.deferred.iter().any(|check| match check.work {
        Work::Referenced { .. } => cx
            .catalog
            .referencing(table)
            .any(|(_, constraint, _)| constraint.oid == check.constraint),
        _ => check.table == table,
    })
}

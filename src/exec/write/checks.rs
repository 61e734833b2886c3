//! Constraint work and AFTER triggers, which wait for the end of the statement or, if deferred, of
//! the transaction.

use std::collections::VecDeque;
use std::sync::Arc;

use super::trigger::{Transition, TriggerCall};
use super::{IndexWriter, foreign_key, read_row};
use crate::catalog::{ConstraintKind, ConstraintTiming, KeyAction, Relation, RowId, TriggerEvent};
use crate::error::{Result, bail};
use crate::exec::Context;
use crate::functions::Host;
use crate::sql::ast::QualifiedName;
use crate::types::{Oid, Value};

/// What is left to do at the end of a statement.
#[derive(Default)]
pub struct AfterQueue {
    pub checks: VecDeque<Check>,
    /// The changes whose BEFORE STATEMENT triggers have fired.
    pub statements: Vec<(Oid, TriggerEvent, Arc<Transition>)>,
}

#[derive(Clone)]
pub struct Check {
    /// The table that has the constraint or the trigger.
    pub table: Oid,
    pub constraint: Oid,
    pub work: Work,
}

#[derive(Clone)]
pub enum Work {
    Unique(RowId),
    /// A trigger for a statement has no rows.
    Trigger {
        event: TriggerEvent,
        rows: [Value; 2],
        transition: Option<Arc<Transition>>,
    },
    /// The row has a new value in a foreign key.
    Referencing(RowId),
    /// A row of the table that a foreign key refers to has lost its key. With no `new` it was
    /// deleted.
    Referenced {
        old: Arc<[Value]>,
        new: Option<Arc<[Value]>>,
    },
}

/// What SET CONSTRAINTS has said, as whether to defer.
#[derive(Clone, Default)]
pub struct ConstraintModes {
    all: Option<bool>,
    /// The last for a constraint counts.
    named: Vec<(Oid, bool)>,
}

impl ConstraintModes {
    fn defers(&self, constraint: Oid, timing: ConstraintTiming) -> bool {
        let named = self
            .named
            .iter()
            .rev()
            .find(|(oid, _)| *oid == constraint)
            .map(|(_, is_deferred)| *is_deferred);
        timing.deferrable && named.or(self.all).unwrap_or(timing.initially_deferred)
    }
}

/// Does the statement's checks, and those that its foreign keys' actions add.
pub fn run_checks(cx: &mut Context) -> Result<()> {
    while let Some(check) = cx.after.checks.pop_front() {
        cx.step(1)?;
        // The constraint may have been dropped since.
        let Some(table) = cx.catalog.find_relation(check.table).cloned() else { continue };
        if let Work::Trigger { event, rows, transition } = &check.work
            && let Some(trigger) =
                table.triggers.iter().find(|trigger| trigger.oid == check.constraint)
        {
            if cx.pending.modes.defers(trigger.oid, trigger.constraint.unwrap_or_default()) {
                defer(cx, check)?;
                continue;
            }
            let transition = transition.as_ref().map(|transition| transition.close());
            crate::exec::routine::call_trigger(
                cx,
                TriggerCall {
                    trigger,
                    table: &table,
                    event: *event,
                    rows: rows.clone(),
                    transition,
                },
            )?;
            continue;
        }
        let Some(constraint) =
            table.constraints.iter().find(|constraint| constraint.oid == check.constraint)
        else {
            continue;
        };
        let can_wait = match (&check.work, &constraint.kind) {
            (Work::Referenced { new, .. }, ConstraintKind::ForeignKey(key)) => {
                KeyAction::NoAction == if new.is_some() { key.on_update } else { key.on_delete }
            }
            _ => true,
        };
        if can_wait && cx.pending.modes.defers(constraint.oid, constraint.timing) {
            defer(cx, check)?;
            continue;
        }
        let current = |cx: &Context, id: RowId| {
            cx.txn
                .get(&cx.txn.latest(), cx.catalog.tree(&table), &id.key(), |row, _| {
                    read_row(&table, row)
                })?
                .transpose()
        };
        match (check.work, &constraint.kind) {
            (Work::Unique(id), ConstraintKind::Key { index, .. }) => {
                let index = IndexWriter::new(cx, &table, cx.catalog.relation(*index)?.clone());
                if let Some(row) = current(cx, id)?
                    && let Some(key) = index.unique_key(cx, &row)?
                    && index.lock(cx, &key, true)?
                    && index.holder(cx, &table, &row, &key, Some(id))?.is_some()
                {
                    return Err(index.violation(cx, &table, &row));
                }
            }
            (Work::Referencing(id), ConstraintKind::ForeignKey(key)) => current(cx, id)?
                .map_or(Ok(()), |row| {
                    foreign_key::check_reference(cx, &table, constraint, key, &row, true)
                })?,
            (Work::Referenced { old, new }, ConstraintKind::ForeignKey(key)) => {
                foreign_key::act(cx, &table, constraint, key, &old, new.as_deref())?
            }
            _ => unreachable!("a check is made for its constraint's kind"),
        }
    }
    cx.after.statements.clear();
    Ok(())
}

fn defer(cx: &mut Context, check: Check) -> Result<()> {
    // The commit would run it with the privileges of the session.
    cx.check_unrestricted("fire deferred trigger")?;
    cx.pending.deferred.push_back(check);
    Ok(())
}

pub fn run_deferred(cx: &mut Context) -> Result<()> {
    cx.set_constraints(&[], false)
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

impl Context {
    /// SET CONSTRAINTS, where no names mean all.
    pub fn set_constraints(&mut self, names: &[QualifiedName], is_deferred: bool) -> Result<()> {
        self.catalog.refresh(&self.txn)?;
        if names.is_empty() {
            self.pending.modes = ConstraintModes { all: Some(is_deferred), named: Vec::new() };
        }
        for name in names {
            let path = self.search_path();
            let schemas: Vec<Oid> = name.schema.as_ref().map_or_else(
                || Ok(path.searched().collect()),
                |schema| path.schema(schema).map(|oid| vec![oid]),
            )?;
            let named_in = |schema| {
                path.catalog
                    .dependents(schema)
                    .flat_map(|table| timings(table, &name.name))
                    .collect()
            };
            let Some(found) =
                schemas.into_iter().map(named_in).find(|found: &Vec<_>| !found.is_empty())
            else {
                bail!(UNDEFINED_OBJECT, "constraint \"{}\" does not exist", name.name)
            };
            if is_deferred && found.iter().any(|(_, deferrable)| !deferrable) {
                bail!(WRONG_OBJECT_TYPE, "constraint \"{}\" is not deferrable", name.name);
            }
            let all = self.catalog.with_copies(found.into_iter().map(|(oid, _)| oid).collect());
            self.pending.modes.named.extend(all.into_iter().map(|oid| (oid, is_deferred)));
        }
        self.after.checks.extend(std::mem::take(&mut self.pending.deferred));
        run_checks(self)
    }

    /// Whether deferred work concerns a table, whose rows must then stay as they are.
    pub(in crate::exec) fn has_pending_checks(&self, table: Oid) -> bool {
        self.pending.deferred.iter().any(|check| match check.work {
            Work::Referenced { .. } => self
                .catalog
                .referencing(table)
                .any(|(_, constraint, _)| constraint.oid == check.constraint),
            _ => check.table == table,
        })
    }
}

//! Constraint work that waits for the end of the statement or, if deferred, of the transaction.

use std::sync::Arc;

use super::{IndexWriter, foreign_key, read_row};
use crate::catalog::{Constraint, ConstraintKind, KeyAction, RowId};
use crate::error::{Result, bail};
use crate::exec::Context;
use crate::functions::Host;
use crate::sql::ast::QualifiedName;
use crate::types::{Oid, Value};

#[derive(Clone)]
pub struct Check {
    /// The table that has the constraint.
    pub table: Oid,
    pub constraint: Oid,
    pub work: Work,
}

#[derive(Clone)]
pub enum Work {
    Unique(RowId),
    /// The row has a new value in a foreign key.
    Referencing(RowId),
    /// A row of the table that a foreign key refers to has lost its key. With no `new` it was deleted.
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
    fn defers(&self, constraint: &Constraint) -> bool {
        let named =
            self.named.iter().rev().find(|(oid, _)| *oid == constraint.oid).map(|(_, is_deferred)| *is_deferred);
        constraint.timing.deferrable && named.or(self.all).unwrap_or(constraint.timing.initially_deferred)
    }
}

/// Does the statement's checks, and those that its foreign keys' actions add.
pub fn run_checks(cx: &mut Context) -> Result<()> {
    while let Some(check) = cx.checks.pop_front() {
        cx.txn.interrupt().check()?;
        // The constraint may have been dropped since.
        let Some(table) = cx.catalog.find_relation(check.table).cloned() else { continue };
        let Some(constraint) = table.constraints.iter().find(|constraint| constraint.oid == check.constraint) else {
            continue;
        };
        let can_wait = match (&check.work, &constraint.kind) {
            (Work::Referenced { new, .. }, ConstraintKind::ForeignKey(key)) => {
                KeyAction::NoAction == if new.is_some() { key.on_update } else { key.on_delete }
            }
            _ => true,
        };
        if can_wait && cx.pending.modes.defers(constraint) {
            cx.pending.deferred.push_back(check);
            continue;
        }
        let current = |cx: &Context, id: RowId| {
            cx.txn
                .get(&cx.txn.latest(), cx.catalog.tree(&table), &id.key(), |row, _| read_row(&table, row))?
                .transpose()
        };
        match (check.work, &constraint.kind) {
            (Work::Unique(id), ConstraintKind::Key { index, .. }) => {
                let index = IndexWriter::new(cx, &table, cx.catalog.relation(*index)?.clone());
                if let Some(row) = current(cx, id)?
                    && let Some(key) = index.unique_key(cx, &row)?
                    && index.lock(cx, &key, true)?
                    && index.holder(cx, &key, Some(id))?.is_some()
                {
                    return Err(index.violation(cx, &table, &row));
                }
            }
            (Work::Referencing(id), ConstraintKind::ForeignKey(key)) => current(cx, id)?
                .map_or(Ok(()), |row| foreign_key::check_reference(cx, &table, constraint, key, &row, true))?,
            (Work::Referenced { old, new }, ConstraintKind::ForeignKey(key)) => {
                foreign_key::act(cx, &table, constraint, key, &old, new.as_deref())?
            }
            _ => unreachable!("a check is made for its constraint's kind"),
        }
    }
    Ok(())
}

pub fn run_deferred(cx: &mut Context) -> Result<()> {
    cx.set_constraints(&[], false)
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
            let schemas: Vec<Oid> = name
                .schema
                .as_ref()
                .map_or_else(|| Ok(path.searched().collect()), |schema| path.schema(schema).map(|oid| vec![oid]))?;
            let named_in = |schema| {
                path.catalog
                    .dependents(schema)
                    .filter_map(|table| table.constraint_named(&name.name))
                    .map(|found| (found.oid, found.timing.deferrable))
                    .collect()
            };
            let Some(found) = schemas.into_iter().map(named_in).find(|found: &Vec<_>| !found.is_empty()) else {
                bail!(UNDEFINED_OBJECT, "constraint \"{}\" does not exist", name.name)
            };
            if is_deferred && found.iter().any(|(_, deferrable)| !deferrable) {
                bail!(WRONG_OBJECT_TYPE, "constraint \"{}\" is not deferrable", name.name);
            }
            self.pending.modes.named.extend(found.into_iter().map(|(oid, _)| (oid, is_deferred)));
        }
        self.checks.extend(std::mem::take(&mut self.pending.deferred));
        run_checks(self)
    }

    /// Whether deferred work concerns a table, whose rows must then stay as they are.
    pub(in crate::exec) fn has_pending_checks(&self, table: Oid) -> bool {
        self.pending.deferred.iter().any(|check| match check.work {
            Work::Referenced { .. } => {
                self.catalog.referencing(table).any(|(_, constraint, _)| constraint.oid == check.constraint)
            }
            _ => check.table == table,
        })
    }
}

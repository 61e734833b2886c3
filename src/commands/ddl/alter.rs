//! ALTER TABLE, INDEX, SEQUENCE and VIEW.

use std::sync::Arc;

use super::if_exists::{note_skipped, unless_missing};
use super::inherit::{self, Inherited};
use super::locking::{check_unused, lock_exclusive, open_checked, open_for_ddl};
use super::store::{edit_relation, load_relation, save_relation};
use super::{
    alter_column, check_kind, column, column_type, constraint, foreign_key, index, object, options,
    ownership, partition, sequence, trigger,
};
use crate::catalog::{Address, Index, Persistence, Relation, RelationKind};
use crate::error::{Result, bail, error};
use crate::executor::Context;
use crate::sql::ast::{self, AlterAction, ColumnChange, ObjectKind};
use crate::txn::LockMode;
use crate::types::Oid;

fn lock_mode(action: &AlterAction) -> LockMode {
    use AlterAction::*;
    match action {
        ValidateConstraint(_)
        | SetOptions(_)
        | ResetOptions(_)
        | ClusterOn(_)
        | Attach(..)
        | AlterColumn(_, ColumnChange::TuningHint) => LockMode::ShareUpdateExclusive,
        AddConstraint(constraint)
            if matches!(constraint.kind, ast::ConstraintKind::ForeignKey(_)) =>
        {
            LockMode::ShareRowExclusive
        }
        Sequence(_) | SwitchTriggers { .. } => LockMode::ShareRowExclusive,
        _ => LockMode::AccessExclusive,
    }
}

/// As in PostgreSQL, the actions of a statement are done by kind, and not as they are written.
fn turn(action: &AlterAction) -> u8 {
    use AlterAction::*;
    use ColumnChange::*;
    match action {
        DropConstraint { .. }
        | AlterColumn(
            _,
            Default(None) | NotNull(false) | DropIdentity { .. } | DropExpression { .. },
        ) => 0,
        AlterColumn(_, Type { .. }) => 1,
        DropColumn { .. } => 2,
        AddColumn { .. } => 3,
        AlterColumn(..) => 4,
        AddConstraint(added) => 5 + constraint::turn(added),
        _ => 9,
    }
}

pub fn relation(
    cx: &mut Context,
    ast::AlterRelation { object, if_exists, actions }: &ast::AlterRelation,
) -> Result<()> {
    let mode = actions.iter().map(lock_mode).max().unwrap_or(LockMode::AccessExclusive);
    let Some(Address(oid, _)) =
        unless_missing(cx, *if_exists, |cx| object::find(cx, object, mode))?
    else {
        return Ok(());
    };
    let relation = cx.catalog.relation(oid)?;
    if object.kind != ObjectKind::Table || matches!(relation.kind, RelationKind::Composite) {
        check_kind(relation, object.kind)?;
    }
    apply_all(cx, oid, actions, object.name.is_only)
}

pub fn apply_all(cx: &mut Context, oid: Oid, actions: &[AlterAction], is_only: bool) -> Result<()> {
    check_unused(cx, cx.catalog.relation(oid)?, "ALTER TABLE")?;
    let mut waiting = actions.to_vec();
    while let Some(next) = waiting.iter().map(turn).min() {
        let now: Vec<AlterAction> = waiting.extract_if(.., |action| turn(action) == next).collect();
        now.iter().try_for_each(|action| check_fits(cx.catalog.relation(oid)?, action))?;
        if let AlterAction::AlterColumn(_, ColumnChange::Type { .. }) = now[0] {
            column_type::columns(cx, oid, &now, is_only)?;
            continue;
        }
        for action in &now {
            waiting.extend(apply(cx, load_relation(cx, oid)?, action, is_only)?);
        }
    }
    Ok(())
}

fn check_fits(relation: &Relation, action: &AlterAction) -> Result<()> {
    use AlterAction::*;
    let fits = match (&relation.kind, action) {
        (_, Owner(_) | Sequence(_)) | (RelationKind::Table { .. }, _) => true,
        (RelationKind::Sequence(_), action) => matches!(action, SetPersistence(_)),
        (_, RenameColumn { .. }) => true,
        (RelationKind::Composite, action) => {
            matches!(
                action,
                AddColumn { .. } | DropColumn { .. } | AlterColumn(_, ColumnChange::Type { .. })
            )
        }
        (_, SetOptions(_) | ResetOptions(_)) => true,
        (RelationKind::View(_), action) => {
            matches!(action, AlterColumn(_, ColumnChange::Default(_)))
        }
        (RelationKind::Index(_), Attach(..)) => true,
        (_, action) => matches!(action, AlterColumn(_, ColumnChange::TuningHint) | ClusterOn(_)),
    };
    if fits { Ok(()) } else { check_kind(relation, ObjectKind::Table) }
}

/// Returns the actions that follow from it.
fn apply(
    cx: &mut Context,
    mut relation: Relation,
    action: &AlterAction,
    is_only: bool,
) -> Result<Vec<AlterAction>> {
    use AlterAction::*;
    let oid = relation.oid;
    if relation.bound.is_some() && matches!(action, AddColumn { .. } | Inherit(_) | Disinherit(_))
        || relation.is_partitioned() && matches!(action, Inherit(_))
    {
        bail!(
            WRONG_OBJECT_TYPE,
            "cannot change the columns or parents of \"{}\", which takes part in partitioning",
            relation.name
        );
    }
    match action {
        AddColumn { column, constraints, if_not_exists } => {
            match column::check_name(&relation, &column.name) {
                Err(error) if *if_not_exists && relation.find_column(&column.name).is_some() => {
                    note_skipped(cx, error)?
                }
                is_free => {
                    is_free.and_then(|()| alter_column::add(cx, relation, column, is_only))?;
                    return Ok(constraints
                        .iter()
                        .map(|added| AddConstraint(Box::new(added.clone())))
                        .collect());
                }
            }
        }
        DropColumn { name, if_exists, cascade } => {
            if unless_missing(cx, *if_exists, |_| alter_column::position(&relation, name))?
                .is_some()
            {
                Inherited::Column(name).remove(cx, &relation, is_only, *cascade)?;
            }
        }
        RenameColumn { from, to } => alter_column::rename(cx, &relation, from, to, is_only)?,
        AlterColumn(name, change) => {
            alter_column::change(cx, relation, &name.name, change, is_only)?
        }
        AddConstraint(added) => constraint::add(cx, oid, added, is_only)?,
        DropConstraint { name, .. }
        | AlterConstraint(name, _)
        | ValidateConstraint(name)
        | RenameConstraint { from: name, .. } => {
            constraint::alter(cx, &relation, name, action, is_only)?
        }
        Owner(role) => ownership::change(cx, oid, role)?,
        SetOptions(given) => options::set(cx, &mut relation, given)
            .and_then(|()| save_relation(cx, relation).map(drop))?,
        ResetOptions(given) => edit_relation(cx, oid, |own| {
            own.options.retain(|(name, _)| given.iter().all(|option| option.name != *name))
        })?,
        Sequence(given) => sequence::alter(cx, oid, given)?,
        SetPersistence(persistence) => set_persistence(cx, relation, *persistence)?,
        Inherit(parent) => open_for_ddl(cx, parent, LockMode::ShareUpdateExclusive)
            .and_then(|parent| inherit::link(cx, &parent, relation, false))?,
        Disinherit(parent) => {
            // The child's owner can always leave.
            let parent = open_checked(cx, parent, LockMode::AccessShare, |_, _| Ok(()))?;
            inherit::unlink(cx, &parent, relation)?
        }
        Attach(name, Some(bound)) => partition::attach(cx, &relation, name, bound)?,
        Attach(name, None) => index::attach(cx, &relation, name)?,
        Detach { partition, concurrently: _ } => partition::detach(cx, &relation, partition)?,
        SwitchTriggers { name, includes_keys, state } => {
            trigger::switch(cx, &relation, name.as_deref(), *includes_keys, *state, is_only)?
        }
        ReplicaIdentity(identity, name) => {
            let index = name.as_ref().map(|name| index_named(cx, &relation, name)).transpose()?;
            let is_key = |index: &Index| {
                index.is_unique
                    && index.plain_columns().is_some_and(|keys| {
                        keys.iter().all(|&key| relation.columns[key].is_not_null)
                    })
            };
            if let Some(index) = index.as_ref().filter(|index| !index.index().is_some_and(is_key)) {
                bail!(
                    WRONG_OBJECT_TYPE,
                    "index \"{}\" cannot be used as replica identity",
                    index.name
                );
            }
            edit_relation(cx, oid, |own| {
                (own.replica_identity, own.replica_index) =
                    (*identity, index.map(|index| index.oid))
            })?
        }
        ClusterOn(name) => {
            let index = name.as_ref().map(|name| index_named(cx, &relation, name)).transpose()?;
            edit_relation(cx, oid, |own| own.clustered_on = index.map(|index| index.oid))?;
        }
        RowSecurity(is_on) => edit_relation(cx, oid, |own| own.has_row_security = *is_on)?,
        ForceRowSecurity(is_on) => edit_relation(cx, oid, |own| own.forces_policies = *is_on)?,
    }
    Ok(Vec::new())
}

/// An unlogged table is logged like any other, so only the label changes.
fn set_persistence(cx: &mut Context, relation: Relation, persistence: Persistence) -> Result<()> {
    if relation.is_temporary() {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot change logged status of table \"{}\" because it is temporary",
            relation.name
        );
    }
    let oid = relation.oid;
    let relation = save_relation(cx, Relation { persistence, ..relation })?;
    relation.foreign_keys().try_for_each(|(_, key)| {
        foreign_key::check_persistence(&relation, cx.catalog.relation(key.table)?)
    })?;
    cx.catalog
        .referencing(oid)
        .try_for_each(|(table, ..)| foreign_key::check_persistence(table, &relation))?;
    let parts: Vec<Oid> = cx
        .catalog
        .dependents(oid)
        .filter(|part| part.index().is_some() || part.sequence().is_some())
        .map(|part| part.oid)
        .collect();
    parts.into_iter().try_for_each(|part| {
        lock_exclusive(cx, part)
            .and_then(|_| edit_relation(cx, part, |part| part.persistence = persistence))
    })
}

fn index_named(cx: &Context, table: &Relation, name: &str) -> Result<Arc<Relation>> {
    let index = cx
        .catalog
        .indexes(table.oid)
        .find(|(index, _)| index.name == name)
        .map(|(index, _)| index.clone());
    index.ok_or_else(|| {
        error!(UNDEFINED_OBJECT, "index \"{name}\" for table \"{}\" does not exist", table.name)
    })
}

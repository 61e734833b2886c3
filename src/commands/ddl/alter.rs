//! ALTER TABLE, INDEX, SEQUENCE and VIEW: the lock that a list of actions takes, their order, and
//! which code does each.

use std::sync::Arc;

use super::if_exists::{skip_or_fail, unless_missing};
use super::inherit::{self, Inherited};
use super::locking::{check_unused, lock_exclusive, open_checked, open_for_ddl};
use super::store::{edit_relation, load_relation, save_relation};
use super::{
    alter_column, check_kind, column, column_type, constraint, foreign_key, index, object, options,
    ownership, partition, sequence, trigger,
};
use crate::catalog::{Address, Index, Persistence, Relation, RelationKind};
use crate::error::{Result, bail};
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
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pass {
    Drop,
    AlterType,
    DropColumn,
    AddColumn,
    AlterColumn,
    AddConstraint(constraint::Pass),
    Other,
}

impl Pass {
    fn of(action: &AlterAction) -> Self {
        use ColumnChange::*;
        match action {
            AlterAction::DropConstraint { .. } => Self::Drop,
            AlterAction::AlterColumn(_, change) => match change {
                Default(None) | NotNull(false) | DropIdentity { .. } | DropExpression { .. } => {
                    Self::Drop
                }
                Type { .. } => Self::AlterType,
                _ => Self::AlterColumn,
            },
            AlterAction::DropColumn { .. } => Self::DropColumn,
            AlterAction::AddColumn { .. } => Self::AddColumn,
            AlterAction::AddConstraint(added) => Self::AddConstraint(constraint::Pass::of(added)),
            _ => Self::Other,
        }
    }
}

/// Locks a relation as its strongest action needs, and applies all the actions.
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

/// Applies actions to a relation that is locked, one pass at a time.
pub fn apply_all(cx: &mut Context, oid: Oid, actions: &[AlterAction], is_only: bool) -> Result<()> {
    check_unused(cx, cx.catalog.relation(oid)?, "ALTER TABLE")?;
    let mut waiting = actions.to_vec();
    while let Some(pass) = waiting.iter().map(Pass::of).min() {
        let due: Vec<AlterAction> =
            waiting.extract_if(.., |action| Pass::of(action) == pass).collect();
        for action in &due {
            check_applicable(cx.catalog.relation(oid)?, action)?;
        }
        if pass == Pass::AlterType {
            column_type::alter(cx, oid, &due, is_only)?;
            continue;
        }
        for action in &due {
            waiting.extend(apply(cx, load_relation(cx, oid)?, action, is_only)?);
        }
    }
    Ok(())
}

/// Refuses an action that this kind of relation does not have.
fn check_applicable(relation: &Relation, action: &AlterAction) -> Result<()> {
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

/// Applies one action, and returns those that follow from it: the constraints of a new column.
fn apply(
    cx: &mut Context,
    mut relation: Relation,
    action: &AlterAction,
    is_only: bool,
) -> Result<Vec<AlterAction>> {
    use AlterAction::*;
    let oid = relation.oid;
    check_keeps_partitioning(&relation, action)?;
    match action {
        AddColumn { column, constraints, if_not_exists } => {
            if let Err(error) = column::check_name(&relation, &column.name) {
                let exists = relation.find_column(&column.name).is_some();
                skip_or_fail(cx, *if_not_exists && exists, error)?;
                return Ok(Vec::new());
            }
            alter_column::add(cx, relation, column, is_only)?;
            return Ok(constraints.iter().cloned().map(Box::new).map(AddConstraint).collect());
        }
        DropColumn { name, if_exists, cascade } => {
            let found =
                unless_missing(cx, *if_exists, |_| alter_column::position(&relation, name))?;
            if found.is_some() {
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
        SetOptions(given) => {
            options::set(cx, &mut relation, given)?;
            save_relation(cx, relation)?;
        }
        ResetOptions(given) => edit_relation(cx, oid, |table| {
            table.options.retain(|(name, _)| given.iter().all(|option| option.name != *name))
        })?,
        Sequence(given) => sequence::alter(cx, oid, given)?,
        SetPersistence(persistence) => set_persistence(cx, relation, *persistence)?,
        Inherit(parent) => {
            let parent = open_for_ddl(cx, parent, LockMode::ShareUpdateExclusive)?;
            inherit::link(cx, &parent, relation, false)?;
        }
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
        ReplicaIdentity(identity, index) => {
            set_replica_identity(cx, &relation, *identity, index.as_deref())?
        }
        ClusterOn(name) => cluster_on(cx, &relation, name.as_deref())?,
        RowSecurity(is_on) => edit_relation(cx, oid, |table| table.has_row_security = *is_on)?,
        ForceRowSecurity(is_on) => edit_relation(cx, oid, |table| table.forces_policies = *is_on)?,
    }
    Ok(Vec::new())
}

/// A partition has exactly the columns of its parent, and partitioning excludes inheritance.
fn check_keeps_partitioning(relation: &Relation, action: &AlterAction) -> Result<()> {
    let is_partition = relation.bound.is_some();
    let breaks_it = match action {
        AlterAction::AddColumn { .. } | AlterAction::Disinherit(_) => is_partition,
        AlterAction::Inherit(_) => is_partition || relation.is_partitioned(),
        _ => false,
    };
    if breaks_it {
        bail!(
            WRONG_OBJECT_TYPE,
            "cannot change the columns or parents of \"{}\", which takes part in partitioning",
            relation.name
        );
    }
    Ok(())
}

fn set_replica_identity(
    cx: &mut Context,
    table: &Relation,
    identity: u8,
    index_name: Option<&str>,
) -> Result<()> {
    let identifies_rows = |index: &Index| {
        let is_not_null = |keys: Vec<usize>| keys.iter().all(|&key| table.columns[key].is_not_null);
        index.is_unique && index.plain_columns().is_some_and(is_not_null)
    };
    let mut replica_index = None;
    if let Some(name) = index_name {
        let index = index_named(cx, table, name)?;
        if !index.index().is_some_and(identifies_rows) {
            bail!(WRONG_OBJECT_TYPE, "index \"{name}\" cannot be used as replica identity");
        }
        replica_index = Some(index.oid);
    }
    edit_relation(cx, table.oid, |table| {
        table.replica_identity = identity;
        table.replica_index = replica_index;
    })
}

fn cluster_on(cx: &mut Context, table: &Relation, index_name: Option<&str>) -> Result<()> {
    let index = match index_name {
        Some(name) => Some(index_named(cx, table, name)?.oid),
        None => None,
    };
    edit_relation(cx, table.oid, |table| table.clustered_on = index)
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
    for (_, key) in relation.foreign_keys() {
        foreign_key::check_persistence(&relation, cx.catalog.relation(key.table)?)?;
    }
    for (table, ..) in cx.catalog.referencing(oid) {
        foreign_key::check_persistence(table, &relation)?;
    }

    let parts: Vec<Oid> = cx
        .catalog
        .dependents(oid)
        .filter(|part| part.index().is_some() || part.sequence().is_some())
        .map(|part| part.oid)
        .collect();
    for part in parts {
        lock_exclusive(cx, part)?;
        edit_relation(cx, part, |part| part.persistence = persistence)?;
    }
    Ok(())
}

fn index_named(cx: &Context, table: &Relation, name: &str) -> Result<Arc<Relation>> {
    match cx.catalog.indexes(table.oid).find(|(index, _)| index.name == name) {
        Some((index, _)) => Ok(index.clone()),
        None => {
            bail!(UNDEFINED_OBJECT, "index \"{name}\" for table \"{}\" does not exist", table.name)
        }
    }
}

//! ALTER TABLE, INDEX, SEQUENCE and VIEW.

use super::table::{bind_default, declare_column, define_column, for_each_row};
use super::{check_kind, check_role, check_storage_options, constraint, drop, index, sequence};
use crate::catalog::*;
use crate::error::{Error, Result, SqlState, bail, error};
use crate::exec::Context;
use crate::exec::eval::evaluate_row;
use crate::sql::ast::{self, AlterAction, ColumnChange, ObjectKind};
use crate::txn::LockMode;
use crate::types::{Oid, row};

fn lock_mode(action: &AlterAction) -> LockMode {
    match action {
        AlterAction::ValidateConstraint(_)
        | AlterAction::SetOptions(_)
        | AlterAction::ResetOptions(_)
        | AlterAction::AlterColumn(_, ColumnChange::TuningHint) => LockMode::ShareUpdateExclusive,
        AlterAction::AddConstraint(constraint) if matches!(constraint.kind, ast::ConstraintKind::ForeignKey(_)) => {
            LockMode::ShareRowExclusive
        }
        AlterAction::Sequence(_) => LockMode::ShareRowExclusive,
        _ => LockMode::AccessExclusive,
    }
}

pub fn relation(cx: &mut Context, alter: &ast::AlterRelation) -> Result<()> {
    let ast::AlterRelation { kind, name, if_exists, actions } = alter;
    let mut relation =
        match cx.open_for_ddl(name, actions.iter().map(lock_mode).max().unwrap_or(LockMode::AccessExclusive)) {
            Err(error) if *if_exists && error.code == SqlState::UNDEFINED_TABLE => return cx.skip(error),
            relation => relation?,
        };
    if *kind != ObjectKind::Table {
        check_kind(&relation, *kind)?;
    }
    cx.check_unused(&relation, "ALTER TABLE")?;
    for action in actions {
        apply(cx, &mut relation, action)?;
        cx.save(relation.clone())?;
    }
    Ok(())
}

fn apply(cx: &mut Context, relation: &mut Relation, action: &AlterAction) -> Result<()> {
    match action {
        AlterAction::Owner(role) => check_role(role),
        AlterAction::SetOptions(options) | AlterAction::ResetOptions(options) => check_storage_options(options),
        AlterAction::Sequence(options) => sequence::alter(cx, relation, options),
        AlterAction::Rename(name) => rename(cx, relation, name),
        AlterAction::RenameColumn { from, to } => {
            check_column_is_new(relation, to)?;
            relation.column_named(from).map(|position| relation.columns[position].field.name = to.clone())
        }
        _ if !relation.is_table() => check_kind(relation, ObjectKind::Table),
        AlterAction::AddColumn { column, constraints, if_not_exists } => {
            match check_column_is_new(relation, &column.name) {
                Err(error) if *if_not_exists => cx.skip(error),
                is_new => is_new
                    .and_then(|()| add_column(cx, relation, column))
                    .and_then(|()| constraints.iter().try_for_each(|added| constraint::add(cx, relation, added))),
            }
        }
        AlterAction::DropColumn { name, if_exists, cascade } => match relation.column_named(name) {
            Err(error) if *if_exists => cx.skip(error),
            position => drop_column(cx, relation, position?, *cascade),
        },
        AlterAction::AlterColumn(name, change) => alter_column(cx, relation, &name.name, change),
        AlterAction::AddConstraint(added) => constraint::add(cx, relation, added),
        AlterAction::DropConstraint { name, if_exists, cascade } => match constraint::position(relation, name) {
            Err(error) if *if_exists => cx.skip(error),
            position => match relation.constraints.remove(position?).kind {
                ConstraintKind::Check(_) => Ok(()),
                ConstraintKind::ForeignKey(key) => cx.lock_fresh(cx.relation_tag(key.table), LockMode::AccessExclusive),
                ConstraintKind::Key { index, .. } => remove_parts(cx, relation, vec![index], *cascade),
            },
        },
        AlterAction::AlterConstraint(name, timing) => {
            match constraint::position(relation, name).map(|position| &mut relation.constraints[position])? {
                Constraint { kind: ConstraintKind::ForeignKey(_), timing: old, .. } => {
                    *old = *timing;
                    Ok(())
                }
                _ => bail!(WRONG_OBJECT_TYPE, "constraint \"{name}\" is not a foreign key constraint"),
            }
        }
        AlterAction::ValidateConstraint(name) => {
            let position = constraint::position(relation, name)?;
            constraint::validate(cx, relation, &relation.constraints[position])
                .map(|()| relation.constraints[position].is_validated = true)
        }
        AlterAction::RenameConstraint { from, to } => {
            let position = constraint::position(relation, from)?;
            constraint::check_name_is_free(relation, to)?;
            if let ConstraintKind::Key { index, .. } = relation.constraints[position].kind {
                cx.claim_name(relation.schema, to)?;
                cx.lock_fresh(cx.relation_tag(index), LockMode::AccessExclusive)?;
                cx.save(Relation { name: to.clone(), ..Relation::clone(cx.catalog.relation(index)?) })?;
            }
            relation.constraints[position].name = to.clone();
            Ok(())
        }
    }
}

/// A key's constraint has the name of its index.
fn rename(cx: &mut Context, relation: &mut Relation, name: &Name) -> Result<()> {
    cx.claim_name(relation.schema, name)?;
    if let Some(index) = relation.index() {
        cx.lock_fresh(cx.relation_tag(index.table), LockMode::ShareUpdateExclusive)?;
        let mut table = Relation::clone(cx.catalog.relation(index.table)?);
        let key = table.key_of(relation.oid).map(|key| key.oid);
        table
            .constraints
            .iter_mut()
            .filter(|constraint| Some(constraint.oid) == key)
            .for_each(|constraint| constraint.name = name.clone());
        cx.save(table)?;
    }
    relation.name = name.clone();
    Ok(())
}

fn check_column_is_new(table: &Relation, name: &str) -> Result<()> {
    table.find_column(name).map_or(Ok(()), |_| {
        Err(error!(DUPLICATE_COLUMN, "column \"{name}\" of relation \"{}\" already exists", table.name))
    })
}

/// A default that is the same for all rows is recorded once. Any other is written into each row.
fn add_column(cx: &mut Context, table: &mut Relation, definition: &ast::ColumnDefinition) -> Result<()> {
    let position = declare_column(cx, table, definition)?;
    define_column(cx, table, position, definition)?;
    match table.columns[position].default.clone() {
        Some(default) if default.is_volatile() || table.columns[position].generation == Generation::Stored => {
            let old = table.clone();
            cx.replace_tree(table)?;
            for_each_row(cx, &old, |cx, id, mut values| {
                values[position] = evaluate_row(&default, &values, cx)?;
                cx.txn.write(cx.catalog.tree(table), &id.key(), Some(&row::encode(&values)), 1)
            })?;
            let store = &cx.txn.engine.store;
            let next_id = store
                .tree(cx.catalog.tree(&old))
                .serials(|| store.snapshot())?
                .load(std::sync::atomic::Ordering::Relaxed);
            store
                .tree(cx.catalog.tree(table))
                .serials(|| store.snapshot())?
                .fetch_max(next_id, std::sync::atomic::Ordering::Relaxed);
            index::rebuild_all(cx, table)?;
        }
        Some(default) => table.columns[position].missing = evaluate_row(&default, &[], cx)?,
        None => {}
    }
    if std::mem::take(&mut table.columns[position].is_not_null) {
        constraint::set_not_null(cx, table, position)
    } else {
        Ok(())
    }
}

/// Drops relations that go with a part of `table`, which may itself be changed by that.
fn remove_parts(cx: &mut Context, table: &mut Relation, parts: Vec<Oid>, cascade: bool) -> Result<()> {
    cx.save(table.clone())?;
    drop::remove(cx, parts, cascade)?;
    cx.catalog.relation(table.oid).map(|saved| *table = Relation::clone(saved))
}

fn drop_column(cx: &mut Context, table: &mut Relation, position: usize, cascade: bool) -> Result<()> {
    if table
        .live_columns()
        .any(|(_, column)| column.default.as_ref().is_some_and(|default| default.uses_position(position)))
    {
        return Err(Error::unsupported("dropping a column that a generated column uses"));
    }
    let is_affected = |relation: &&std::sync::Arc<Relation>| match &relation.kind {
        RelationKind::Index(index) => index.uses(position),
        RelationKind::Sequence(sequence) => sequence.owner == Some((table.oid, position)),
        RelationKind::View(query) => {
            query.reads.iter().any(|(oid, used)| *oid == table.oid && used.contains(&position))
        }
        _ => false,
    };
    let affected: Vec<_> = cx.catalog.dependents(table.oid).filter(is_affected).cloned().collect();
    if let Some(view) = affected.iter().find(|relation| !cascade && matches!(relation.kind, RelationKind::View(_))) {
        return Err(drop::still_needed(
            &format!("column {} of table {}", table.columns[position].field.name, table.name),
            view,
        ));
    }
    let parts: Vec<Oid> = affected.iter().map(|relation| relation.oid).collect();
    table.constraints.retain(|constraint| match &constraint.kind {
        ConstraintKind::Check(condition) => !condition.uses_position(position),
        ConstraintKind::Key { index, .. } => !parts.contains(index),
        ConstraintKind::ForeignKey(key) => key.pairs.iter().all(|pair| pair.column != position),
    });
    table.columns[position] = Column { is_dropped: true, ..Column::new(table.columns[position].field.clone()) };
    remove_parts(cx, table, parts, cascade)
}

fn alter_column(cx: &mut Context, table: &mut Relation, name: &str, change: &ColumnChange) -> Result<()> {
    let position = table.column_named(name)?;
    let is_in_primary_key = table
        .primary_index()
        .and_then(|oid| cx.catalog.find_relation(oid)?.index()?.plain_columns())
        .is_some_and(|key| key.contains(&position));
    let column = &mut table.columns[position];
    match (change, column.generation) {
        (ColumnChange::TuningHint, _) => {}
        (ColumnChange::NotNull(true), _) => constraint::set_not_null(cx, table, position)?,
        (ColumnChange::NotNull(false), _) if is_in_primary_key => {
            bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is in a primary key")
        }
        (ColumnChange::NotNull(false), Generation::Plain | Generation::Stored) => column.is_not_null = false,
        (ColumnChange::Default(default), Generation::Plain) => {
            column.default = default.as_ref().map(|default| bind_default(cx, &column.field, default)).transpose()?
        }
        (ColumnChange::NotNull(_) | ColumnChange::Default(_), _) => {
            bail!(SYNTAX_ERROR, "column \"{name}\" of relation \"{}\" is an identity or generated column", table.name)
        }
    }
    Ok(())
}

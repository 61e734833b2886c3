//! Adding constraints to a table, and checking its rows against them.

use std::sync::Arc;

use super::index::{self, key_column};
use super::table::for_each_row;
use super::{check_kind, check_storage_options};
use crate::catalog::*;
use crate::error::{Result, bail, error};
use crate::exec::Context;
use crate::exec::eval::evaluate_row;
use crate::exec::write::{check_reference, on_table};
use crate::functions::Coercion;
use crate::plan::bind::{Binder, Clause};
use crate::sql::ast::{self, ObjectKind};
use crate::txn::LockMode;
use crate::types::{NO_MODIFIER, Type, Value};

pub fn position(table: &Relation, name: &str) -> Result<usize> {
    let found = table.constraints.iter().position(|constraint| constraint.name == name);
    found.ok_or_else(|| error!(UNDEFINED_OBJECT, "constraint \"{name}\" of relation \"{}\" does not exist", table.name))
}

pub fn check_name_is_free(table: &Relation, name: &str) -> Result<()> {
    table.constraint_named(name).map_or(Ok(()), |_| {
        Err(error!(DUPLICATE_OBJECT, "constraint \"{name}\" for relation \"{}\" already exists", table.name))
    })
}

fn column_expr(table: &Relation, position: usize) -> Expr {
    Expr::column(ColumnId(position as u32), table.columns[position].field.ty, table.columns[position].field.modifier)
}

pub fn add(cx: &mut Context, table: &mut Relation, definition: &ast::TableConstraint) -> Result<()> {
    let ast::TableConstraint { name, kind, timing, not_valid, offset } = definition;
    name.as_ref().map(|name| check_name_is_free(table, name)).transpose()?;
    let saved = cx.save(table.clone())?;
    let named =
        |cx: &Context, columns: &[Name], label| name.clone().unwrap_or_else(|| cx.choose_name(&saved, columns, label));
    let (name, kind) = match kind {
        ast::ConstraintKind::Check { condition, no_inherit: _ } => {
            let condition = Binder::new(cx).row_condition(&saved, condition, Clause::standalone("check constraint"))?;
            let used: Vec<Name> =
                condition.columns().iter().map(|id| table.columns[id.index()].field.name.clone()).collect();
            (named(cx, if used.len() == 1 { &used } else { &[] }, "check"), ConstraintKind::Check(condition))
        }
        ast::ConstraintKind::Key(key) => {
            let name = if key.primary {
                named(cx, &[], "pkey")
            } else {
                named(cx, &[&key.columns[..], &key.include].concat(), "key")
            };
            (
                name.clone(),
                add_key(cx, table, name, key)
                    .map_err(|error| if error.code.as_str().starts_with("42") { error.at(*offset) } else { error })?,
            )
        }
        ast::ConstraintKind::ForeignKey(key) => {
            (named(cx, &key.columns, "fkey"), ConstraintKind::ForeignKey(foreign_key(cx, &saved, key)?))
        }
    };
    let constraint =
        Constraint { oid: cx.new_oid()?, name, kind, timing: *timing, is_validated: !not_valid, comment: None };
    if !not_valid {
        validate(cx, table, &constraint)?;
    }
    table.constraints.push(constraint);
    cx.save(table.clone()).map(drop)
}

fn add_key(cx: &mut Context, table: &mut Relation, name: Name, key: &ast::KeyDefinition) -> Result<ConstraintKind> {
    let ast::KeyDefinition { primary, columns, include, nulls_not_distinct, storage_options } = key;
    check_storage_options(storage_options)?;
    if *primary && table.primary_index().is_some() {
        bail!(INVALID_TABLE_DEFINITION, "multiple primary keys for table \"{}\" are not allowed", table.name);
    }
    if let Some((_, twice)) = columns.iter().enumerate().find(|(index, name)| columns[..*index].contains(name)) {
        bail!(
            DUPLICATE_COLUMN,
            "column \"{twice}\" appears twice in {} constraint",
            if *primary { "primary key" } else { "unique" }
        );
    }
    let positions = |names: &[Name]| names.iter().map(|name| key_column(table, name)).collect::<Result<Vec<_>>>();
    let (positions, included) = (positions(columns)?, positions(include)?);
    let keys = positions.iter().map(|&position| (column_expr(table, position), Default::default())).collect();
    let index = Index {
        table: table.oid,
        keys,
        included,
        predicate: None,
        is_unique: true,
        nulls_not_distinct: *nulls_not_distinct,
        built_at: Default::default(),
    };
    let index = index::add(cx, table, name, index, &[&columns[..], include].concat())?;
    positions.into_iter().filter(|_| *primary).try_for_each(|position| set_not_null(cx, table, position))?;
    Ok(ConstraintKind::Key { index, is_primary: *primary })
}

pub fn set_not_null(cx: &mut Context, table: &mut Relation, position: usize) -> Result<()> {
    if std::mem::replace(&mut table.columns[position].is_not_null, true) {
        return Ok(());
    }
    let name = &table.columns[position].field.name;
    for_each_row(cx, table, |cx, _, row| match row[position] {
        Value::Null => Err(on_table(
            error!(NOT_NULL_VIOLATION, "column \"{name}\" of relation \"{}\" contains null values", table.name),
            cx,
            table,
        )
        .column(name)),
        _ => Ok(()),
    })
}

pub fn validate(cx: &mut Context, table: &Relation, constraint: &Constraint) -> Result<()> {
    let name = &constraint.name;
    match &constraint.kind {
        ConstraintKind::Key { .. } => Ok(()),
        ConstraintKind::ForeignKey(key) => {
            for_each_row(cx, table, |cx, _, row| check_reference(cx, table, constraint, key, &row, false))
        }
        ConstraintKind::Check(condition) => {
            for_each_row(cx, table, |cx, _, row| match evaluate_row(condition, &row, cx)? {
                Value::Bool(false) => Err(on_table(
                    error!(
                        CHECK_VIOLATION,
                        "check constraint \"{name}\" of relation \"{}\" is violated by some row", table.name
                    ),
                    cx,
                    table,
                )
                .constraint(name)),
                _ => Ok(()),
            })
        }
    }
}

fn foreign_key(cx: &mut Context, table: &Arc<Relation>, definition: &ast::ForeignKeyDefinition) -> Result<ForeignKey> {
    let ast::ForeignKeyDefinition {
        columns,
        referenced_table,
        referenced_columns,
        match_full,
        on_update,
        on_delete,
        on_delete_columns,
    } = definition;
    let parent = cx.open_for_ddl(referenced_table, LockMode::ShareRowExclusive)?;
    check_kind(&parent, ObjectKind::Table)?;
    if parent.is_temporary() != table.is_temporary() {
        bail!(
            INVALID_TABLE_DEFINITION,
            "constraints on temporary tables may reference only temporary tables, and only they may"
        );
    }
    let positions = |of: &Relation, names: &[Name]| -> Result<Vec<usize>> {
        names
            .iter()
            .map(|name| {
                of.find_column(name).ok_or_else(|| {
                    error!(UNDEFINED_COLUMN, "column \"{name}\" referenced in foreign key constraint does not exist")
                })
            })
            .collect()
    };
    let (own, mut referenced, on_delete_columns) =
        (positions(table, columns)?, positions(&parent, referenced_columns)?, positions(table, on_delete_columns)?);
    let mut candidates = cx
        .catalog
        .indexes(parent.oid)
        .filter(|(_, index)| index.is_unique)
        .filter_map(|(relation, index)| Some((relation.oid, index.plain_columns()?)));
    let index = if referenced.is_empty() {
        let primary = candidates.find(|(oid, _)| Some(*oid) == parent.primary_index());
        let (index, columns) = primary.ok_or_else(|| {
            error!(UNDEFINED_OBJECT, "there is no primary key for referenced table \"{}\"", parent.name)
        })?;
        referenced = columns;
        index
    } else {
        let found = candidates
            .find(|(_, keys)| keys.len() == referenced.len() && keys.iter().all(|key| referenced.contains(key)));
        found
            .ok_or_else(|| {
                error!(
                    INVALID_FOREIGN_KEY,
                    "there is no unique constraint matching given keys for referenced table \"{}\"", parent.name
                )
            })?
            .0
    };
    drop(candidates);
    if parent.key_of(index).is_some_and(|key| key.timing.deferrable) {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot use a deferrable unique constraint for referenced table \"{}\"",
            parent.name
        );
    }
    if own.len() != referenced.len() {
        bail!(INVALID_FOREIGN_KEY, "number of referencing and referenced columns for foreign key disagree");
    }
    if !on_delete_columns.iter().all(|position| own.contains(position)) {
        bail!(INVALID_COLUMN_REFERENCE, "a column in an ON DELETE SET action must be part of the foreign key");
    }
    let mut binder = Binder::new(cx);
    let pair = |(column, referenced): (usize, usize)| {
        let (value, key) = (column_expr(table, column), column_expr(&parent, referenced));
        // Integers of any width are held alike, so a wide one can be looked up among narrow ones.
        let as_referenced =
            match [value.ty, key.ty].iter().all(|ty| matches!(*ty, Type::INT2 | Type::INT4 | Type::INT8)) {
                true => Some(Expr::new(Op::Relabel, vec![value], key.ty)),
                false => binder.try_cast(value, key.ty, NO_MODIFIER, Coercion::Implicit)?,
            };
        let as_referenced = as_referenced.ok_or_else(|| {
            error!(
                DATATYPE_MISMATCH,
                "foreign key constraint cannot be implemented: its columns are of incompatible types"
            )
        })?;
        Ok(KeyPair {
            column,
            referenced,
            as_referenced,
            as_referencing: binder.assign(key, &table.columns[column].field)?,
        })
    };
    let pairs = own.into_iter().zip(referenced).map(pair).collect::<Result<_>>()?;
    Ok(ForeignKey {
        table: parent.oid,
        index,
        pairs,
        match_full: *match_full,
        on_update: *on_update,
        on_delete: *on_delete,
        on_delete_columns,
    })
}

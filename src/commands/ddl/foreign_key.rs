//! Defining foreign keys. Each partition of a referencing table has a copy.

use std::sync::Arc;

use super::locking::{lock_and_refresh, lock_children, lock_family, lock_shared, open_checked};
use super::naming::choose_name_for;
use super::store::{edit_relation, load_relation, new_oid, save_relation};
use super::{check_kind, constraint};
use crate::catalog::{
    Constraint, ConstraintKind, Expr, ForeignKey, Generation, KeyAction, KeyPair, Name, Op,
    Persistence, Privileges, Relation,
};
use crate::error::{Result, bail, error};
use crate::executor::Context;
use crate::functions::Coercion;
use crate::modify::Layout;
use crate::plan::bind::Binder;
use crate::sql::ast::{self, ObjectKind};
use crate::txn::LockMode;
use crate::types::{NO_TYPMOD, Oid, Type};

/// Resolves a foreign key of `table`, and locks the referenced table against writers.
pub fn bind(
    cx: &mut Context,
    table: &Relation,
    definition: &ast::ForeignKeyDefinition,
) -> Result<ForeignKey> {
    let ast::ForeignKeyDefinition {
        columns,
        referenced_table,
        referenced_columns,
        match_full,
        on_update,
        on_delete,
        on_delete_columns,
    } = definition;
    let parent = open_checked(cx, referenced_table, LockMode::ShareRowExclusive, |cx, oid| {
        cx.catalog.require_columns(cx.user(), oid, Privileges::REFERENCES, &[])
    })?;
    check_kind(&parent, ObjectKind::Table)?;
    if parent.is_partitioned() {
        lock_family(cx, parent.oid, LockMode::ShareRowExclusive)?;
    }
    check_persistence(table, &parent)?;

    let columns = positions(table, columns)?;
    let on_delete_columns = positions(table, on_delete_columns)?;
    let (index, referenced) = referenced_key(cx, &parent, positions(&parent, referenced_columns)?)?;
    cx.catalog.require_columns(cx.user(), parent.oid, Privileges::REFERENCES, &referenced)?;
    if columns.len() != referenced.len() {
        bail!(
            INVALID_FOREIGN_KEY,
            "number of referencing and referenced columns for foreign key disagree"
        );
    }
    if !on_delete_columns.iter().all(|position| columns.contains(position)) {
        bail!(
            INVALID_COLUMN_REFERENCE,
            "a column in an ON DELETE SET action must be part of the foreign key"
        );
    }
    check_actions(table, &columns, *on_update, *on_delete)?;

    let mut pairs = Vec::new();
    for (column, referenced) in columns.into_iter().zip(referenced) {
        pairs.push(pair(cx, table, column, &parent, referenced)?);
    }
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

fn positions(table: &Relation, names: &[Name]) -> Result<Vec<usize>> {
    let position = |name: &Name| match table.find_column(name) {
        Some(position) => Ok(position),
        None => bail!(
            UNDEFINED_COLUMN,
            "column \"{name}\" referenced in foreign key constraint does not exist"
        ),
    };
    names.iter().map(position).collect()
}

/// No action may write to a generated column.
fn check_actions(
    table: &Relation,
    columns: &[usize],
    on_update: KeyAction,
    on_delete: KeyAction,
) -> Result<()> {
    let sets = |action| matches!(action, KeyAction::SetNull | KeyAction::SetDefault);
    let writes = sets(on_update) || sets(on_delete) || on_update == KeyAction::Cascade;
    let is_generated = |&position: &usize| table.columns[position].generation == Generation::Stored;
    if writes && columns.iter().any(is_generated) {
        bail!(
            SYNTAX_ERROR,
            "invalid action for foreign key constraint containing generated column"
        );
    }
    Ok(())
}

/// Refuses a key between tables of different persistence, but from an unlogged to a permanent one.
pub fn check_persistence(table: &Relation, referenced: &Relation) -> Result<()> {
    if table.persistence != referenced.persistence
        && (table.persistence, referenced.persistence)
            != (Persistence::Unlogged, Persistence::Permanent)
    {
        bail!(
            INVALID_TABLE_DEFINITION,
            "constraints on table \"{}\" may not reference table \"{}\", whose persistence differs",
            table.name,
            referenced.name
        );
    }
    Ok(())
}

/// Finds the unique index that a key refers to, and its columns. No columns mean the primary key.
fn referenced_key(
    cx: &Context,
    parent: &Relation,
    columns: Vec<usize>,
) -> Result<(Oid, Vec<usize>)> {
    let name = &parent.name;
    let is_wanted = |oid: Oid, keys: &[usize]| {
        if columns.is_empty() {
            Some(oid) == parent.primary_index()
        } else {
            keys.len() == columns.len() && keys.iter().all(|key| columns.contains(key))
        }
    };
    let is_deferrable = |oid: Oid| parent.key_of(oid).is_some_and(|key| key.timing.deferrable);
    let unique = cx
        .catalog
        .indexes(parent.oid)
        .filter(|(_, index)| index.is_unique)
        .filter_map(|(relation, index)| Some((relation.oid, index.plain_columns()?)));
    let best = unique
        .filter(|(oid, keys)| is_wanted(*oid, keys))
        .min_by_key(|(oid, _)| is_deferrable(*oid));

    match best {
        None if columns.is_empty() => {
            bail!(UNDEFINED_OBJECT, "there is no primary key for referenced table \"{name}\"")
        }
        None => bail!(
            INVALID_FOREIGN_KEY,
            "there is no unique constraint matching given keys for referenced table \"{name}\""
        ),
        Some((oid, _)) if is_deferrable(oid) => bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot use a deferrable unique constraint for referenced table \"{name}\""
        ),
        Some((oid, keys)) => Ok((oid, if columns.is_empty() { keys } else { columns })),
    }
}

/// Binds the conversions between a referencing and a referenced column, both ways.
pub fn pair(
    cx: &mut Context,
    table: &Relation,
    column: usize,
    parent: &Relation,
    referenced: usize,
) -> Result<KeyPair> {
    let mut binder = Binder::new(cx);
    let value = table.column_expr(column);
    let key = parent.column_expr(referenced);
    // Integers of any width are held alike, so a wide one can be looked up among narrow ones.
    let is_integer = |ty: Type| matches!(ty.base(), Type::INT2 | Type::INT4 | Type::INT8);
    let as_referenced = if is_integer(value.ty) && is_integer(key.ty) {
        Some(Expr::new(Op::Relabel, vec![value], key.ty.base()))
    } else {
        binder.try_cast(value, key.ty.base(), NO_TYPMOD, Coercion::Implicit)?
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
}

/// Adds a foreign key to a table and its partitions, and tests their rows unless it is NOT VALID.
pub fn add(cx: &mut Context, oid: Oid, key: Constraint) -> Result<()> {
    constraint::check_name_is_free(&lock_shared(cx, oid)?, &key.name)?;
    edit_relation(cx, oid, |table| table.constraints.push(key.clone()))?;
    let table = load_relation(cx, oid)?;
    if key.is_validated {
        constraint::validate(cx, &table, &key)?;
    }
    if table.is_partitioned() {
        for partition in lock_children(cx, oid, LockMode::ShareRowExclusive)? {
            clone_to_partition(cx, &table, &key, partition)?;
        }
    }
    Ok(())
}

/// Gives a partition its copy. An equal key that it already has will do.
pub fn clone_to_partition(
    cx: &mut Context,
    parent: &Relation,
    model: &Constraint,
    partition: Oid,
) -> Result<()> {
    let mut table = load_relation(cx, partition)?;
    let ConstraintKind::ForeignKey(mut key) = model.kind.clone() else { return Ok(()) };
    lock_and_refresh(cx, cx.relation_tag(key.table), LockMode::ShareRowExclusive)?;

    // The partition may have its columns in other positions.
    let layout = Layout::new(&table, parent);
    for position in &mut key.on_delete_columns {
        *position = layout.position(*position);
    }
    for pair in &mut key.pairs {
        pair.column = layout.position(pair.column);
        pair.as_referenced = table.adopt(parent, &pair.as_referenced);
    }
    let columns: Vec<Name> =
        key.pairs.iter().map(|pair| table.columns[pair.column].field.name.clone()).collect();

    let is_equal = |other: &&mut Constraint| {
        other.parent.is_none()
            && other.is_validated
            && other.timing == model.timing
            && matches!(&other.kind, ConstraintKind::ForeignKey(other) if *other == key)
    };
    if let Some(existing) = table.constraints.iter_mut().find(is_equal) {
        existing.parent = Some(model.oid);
        return save_relation(cx, table).map(drop);
    }

    let name = if table.constraint_named(&model.name).is_some() {
        choose_name_for(cx, &table, &columns, "fkey")
    } else {
        model.name.clone()
    };
    let copy = Constraint {
        oid: new_oid(cx)?,
        name,
        kind: ConstraintKind::ForeignKey(key),
        parent: Some(model.oid),
        comment: None,
        ..model.clone()
    };
    add(cx, partition, copy)
}

/// Checks all rows that refer to a table, after its own have changed.
pub fn validate_referencing(cx: &mut Context, referenced: Oid) -> Result<()> {
    for table in tables_referring_to(cx, referenced)? {
        let table = load_relation(cx, table)?;
        for (constraint, key) in table.foreign_keys() {
            if constraint.is_validated && key.table == referenced {
                constraint::validate(cx, &table, constraint)?;
            }
        }
    }
    Ok(())
}

/// The tables that have a foreign key to this one, which it locks against writers.
pub fn tables_referring_to(cx: &mut Context, referenced: Oid) -> Result<Vec<Oid>> {
    let refers =
        |table: &&Arc<Relation>| table.foreign_keys().any(|(_, key)| key.table == referenced);
    let tables: Vec<Oid> =
        cx.catalog.dependents(referenced).filter(refers).map(|table| table.oid).collect();
    for &table in &tables {
        lock_and_refresh(cx, cx.relation_tag(table), LockMode::ShareRowExclusive)?;
    }
    Ok(tables)
}

//! Adding, renaming and changing a column, in a table and in those that inherit it.

use super::if_exists::note_skipped;
use super::inherit::{self, Inherited};
use super::ownership::{lock_owned_children, lock_owned_family};
use super::rows::{self, for_each_row};
use super::store::{edit_relation, load_relation, save_relation};
use super::{column, column_type, row_type, sequence};
use crate::catalog::{Address, Column, Expr, Generation, Name, Op, Part, Relation};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Context, evaluate_row};
use crate::modify::on_table;
use crate::sql::ast::{self, ColumnChange};
use crate::types::{Oid, Value};

pub fn position(table: &Relation, name: &str) -> Result<usize> {
    table.column_named(name).map_err(|error| match column::check_name(table, name) {
        Ok(()) => error,
        Err(_) => error!(FEATURE_NOT_SUPPORTED, "cannot alter system column \"{name}\""),
    })
}

pub fn add(
    cx: &mut Context,
    mut table: Relation,
    definition: &ast::ColumnDefinition,
    is_only: bool,
) -> Result<()> {
    let declared = column::of_definition(cx, definition)?;
    let position = column::push(cx, &mut table, declared)?;
    column::define(cx, &mut table, position, definition)?;
    let is_identity = matches!(table.columns[position].generation, Generation::Identity { .. });
    if (is_only || is_identity) && cx.catalog.children(table.oid).next().is_some() {
        bail!(
            INVALID_TABLE_DEFINITION,
            "column must be added to child tables too, which an identity column cannot be"
        );
    }
    populate(cx, table)
}

/// Saves a table whose last column is new. A value that is the same for all rows is recorded once.
/// Any other is written into each row.
fn populate(cx: &mut Context, mut table: Relation) -> Result<()> {
    let (oid, position) = (table.oid, table.columns.len() - 1);
    let column = table.columns[position].clone();
    if column.default.is_some() {
        row_type::check_not_stored(cx, &table)?;
    }
    let value =
        cx.catalog.default_of(&column).or(column.default.clone()).filter(|_| table.is_stored());
    // A domain may refuse a value, which must not matter in an empty table.
    let may_refuse = !column_type::accepts_every_value(cx, column.field.ty);
    let varies = |value: &Expr| {
        value.is_volatile()
            || column.generation == Generation::Stored
            || value.op == Op::CoerceToDomain && may_refuse
    };
    table.columns[position].missing = value
        .as_ref()
        .filter(|value| !varies(value))
        .map(|value| evaluate_row(value, &[], cx))
        .transpose()?
        .into();
    let has_value = !table.columns[position].missing.is_null();
    save_relation(cx, table)?;
    if let Some(value) = value.filter(varies) {
        rows::rewrite(cx, oid, |cx, row| {
            evaluate_row(&value, row, cx).map(|value| row[position] = value)
        })?;
    }
    let table = load_relation(cx, oid)?;
    if column.is_not_null && !has_value {
        check_no_nulls(cx, &table, position)?;
    }
    for child in lock_owned_children(cx, oid)? {
        let mut child = load_relation(cx, child)?;
        if let Some(own) = child.find_column(&column.field.name) {
            inherit::check_same_type(&child.columns[own], &column)?;
            cx.report(Error::notice(format!(
                "merging definition of column \"{}\" for child \"{}\"",
                column.field.name, child.name
            )));
            continue;
        }
        let (default, generation) = inherit::inherited_default(&child, &table, &column);
        column::push(
            cx,
            &mut child,
            Column { default, generation, ..inherit::bare_copy(&column) },
        )?;
        populate(cx, child)?;
    }
    Ok(())
}

pub fn check_no_nulls(cx: &mut Context, table: &Relation, position: usize) -> Result<()> {
    let name = &table.columns[position].field.name;
    for_each_row(cx, table, |cx, _, row| match row[position] {
        Value::Null => Err(on_table(
            error!(
                NOT_NULL_VIOLATION,
                "column \"{name}\" of relation \"{}\" contains null values", table.name
            ),
            cx,
            table,
        )
        .column(name)),
        _ => Ok(()),
    })
}

pub fn set_not_null(cx: &mut Context, oid: Oid, name: &str, is_only: bool) -> Result<()> {
    let is_partitioned = cx.catalog.relation(oid)?.is_partitioned();
    for member in if is_only && !is_partitioned { vec![oid] } else { lock_owned_family(cx, oid)? } {
        let mut table = load_relation(cx, member)?;
        let position = table.column_named(name)?;
        if !std::mem::replace(&mut table.columns[position].is_not_null, true) {
            if is_only && member != oid {
                bail!(INVALID_TABLE_DEFINITION, "constraint must be added to child tables too");
            }
            check_no_nulls(cx, &table, position).and_then(|()| save_relation(cx, table))?;
        }
    }
    Ok(())
}

pub fn rename(
    cx: &mut Context,
    table: &Relation,
    from: &str,
    to: &Name,
    is_only: bool,
) -> Result<()> {
    position(table, from)?;
    for member in if table.is_table() {
        Inherited::Column(from).holders(cx, table.oid, is_only, "rename")?
    } else {
        vec![table.oid]
    } {
        let mut member = load_relation(cx, member)?;
        let position = member.column_named(from)?;
        column::check_name(&member, to)?;
        member.columns[position].field.name = to.clone();
        save_relation(cx, member)?;
    }
    Ok(())
}

pub fn change(
    cx: &mut Context,
    mut table: Relation,
    name: &str,
    change: &ColumnChange,
    is_only: bool,
) -> Result<()> {
    if matches!(change, ColumnChange::TuningHint) && table.index().is_some() {
        return Ok(());
    }
    let (oid, position) = (table.oid, position(&table, name)?);
    let column = table.columns[position].clone();
    let subject = format!("column \"{name}\" of relation \"{}\"", table.name);
    let has_children = cx.catalog.children(oid).next().is_some();
    let each = |cx: &mut Context, edit: &dyn Fn(&mut Column)| {
        let members = if is_only { vec![oid] } else { lock_owned_family(cx, oid)? };
        members.into_iter().try_for_each(|member| {
            edit_relation(cx, member, |member| {
                member
                    .columns
                    .iter_mut()
                    .filter(|own| !own.is_dropped && own.field.name == name)
                    .for_each(edit)
            })
        })
    };
    let absent = |cx: &mut Context, if_exists: bool, kind: &str| {
        let error = error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "{subject} is not {kind} column");
        if if_exists { note_skipped(cx, error) } else { Err(error) }
    };
    match (change, column.generation, column.identity_sequence()) {
        (ColumnChange::TuningHint | ColumnChange::Type { .. }, ..) => Ok(()),
        (ColumnChange::NotNull(true), ..) => set_not_null(cx, oid, name, is_only),
        (ColumnChange::NotNull(false) | ColumnChange::Default(_), _, Some(_)) => {
            bail!(SYNTAX_ERROR, "{subject} is an identity column")
        }
        (ColumnChange::Default(_), Generation::Stored, _) => {
            bail!(SYNTAX_ERROR, "{subject} is a generated column")
        }
        (ColumnChange::NotNull(false), ..) => {
            let is_key = |table: &Relation| {
                table
                    .primary_index()
                    .and_then(|index| cx.catalog.find_relation(index)?.index()?.plain_columns())
                    .is_some_and(|key| key.iter().any(|&own| table.columns[own].field.name == name))
            };
            if cx
                .catalog
                .family(oid)
                .into_iter()
                .take(if is_only { 1 } else { usize::MAX })
                .filter_map(|member| cx.catalog.find_relation(member))
                .any(|member| is_key(member))
            {
                bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is in a primary key");
            }
            let is_required = cx.catalog.ancestors(&table).any(|above| {
                above.find_column(name).is_some_and(|own| above.columns[own].is_not_null)
            });
            if is_required || is_only && has_children && table.is_partitioned() {
                bail!(
                    INVALID_TABLE_DEFINITION,
                    "column \"{name}\" must be NOT NULL in a partition if it is in the parent \
                     table"
                );
            }
            each(cx, &|own| own.is_not_null = false)
        }
        (ColumnChange::Default(default), ..) => {
            let default = default
                .as_ref()
                .map(|default| column::bind_default(cx, &column.field, default))
                .transpose()?
                .flatten();
            each(cx, &|own| {
                if own.generation == Generation::Plain {
                    own.default = default.clone()
                }
            })
        }
        (ColumnChange::AddIdentity(_), ..) if !column.is_not_null || column.default.is_some() => {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "{subject} must be NOT NULL and have no default before identity can be added"
            )
        }
        (ColumnChange::AddIdentity(identity), ..) => {
            table.columns[position].default =
                Some(column::create_sequence_default(cx, &table, position, &identity.options)?);
            table.columns[position].generation = Generation::Identity { always: identity.always };
            save_relation(cx, table).map(drop)
        }
        (ColumnChange::SetIdentity { always, options }, generation, Some(sequence)) => {
            sequence::alter(cx, sequence, options)?;
            edit_relation(cx, oid, |table| {
                table.columns[position].generation =
                    always.map_or(generation, |always| Generation::Identity { always })
            })
        }
        (ColumnChange::DropIdentity { .. }, _, Some(sequence)) => super::drop::remove(
            cx,
            vec![Address(oid, Part::Default(position)), Address::whole(sequence)],
            false,
        ),
        (ColumnChange::SetIdentity { .. }, ..) => absent(cx, false, "an identity"),
        (ColumnChange::DropIdentity { if_exists }, ..) => absent(cx, *if_exists, "an identity"),
        (ColumnChange::DropExpression { .. }, ..) if is_only && has_children => {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "ALTER TABLE / DROP EXPRESSION must be applied to child tables too"
            )
        }
        (ColumnChange::DropExpression { .. }, ..)
            if Inherited::Column(name).is_inherited(cx, &table) =>
        {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot drop generation expression from inherited column"
            )
        }
        (ColumnChange::DropExpression { .. }, Generation::Stored, _) => {
            each(cx, &|own| (own.default, own.generation) = (None, Generation::Plain))
        }
        (ColumnChange::DropExpression { if_exists }, ..) => {
            absent(cx, *if_exists, "a stored generated")
        }
    }
}

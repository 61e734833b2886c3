//! The definition of a column.

use std::sync::Arc;

use super::sequence;
use crate::catalog::{Column, Expr, Generation, Name, Relation};
use crate::error::{Error, Result, SqlState, bail, error};
use crate::executor::Context;
use crate::plan::ResultColumn;
use crate::plan::bind::{Binder, Clause};
use crate::sql::ast::{self, ColumnProperty, QualifiedName, SequenceOption};
use crate::types::{Category, Field, Type, Value};

const MAX_COLUMNS: usize = 1600;

pub fn check_name(table: &Relation, name: &str) -> Result<()> {
    if table.is_stored() && matches!(name, "tableoid" | "ctid" | "xmin" | "xmax" | "cmin" | "cmax")
    {
        bail!(DUPLICATE_COLUMN, "column name \"{name}\" conflicts with a system column name");
    }
    table.find_column(name).map_or(Ok(()), |_| {
        Err(error!(
            DUPLICATE_COLUMN,
            "column \"{name}\" of relation \"{}\" already exists", table.name
        ))
    })
}

pub fn check_type(cx: &Context, table: &Relation, Field { name, ty, .. }: &Field) -> Result<()> {
    if matches!(ty.element().unwrap_or(*ty).category(), Category::Pseudo | Category::Unknown) {
        bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" has pseudo-type {}", ty.name(cx));
    }
    if cx.catalog.type_holds(*ty, &|part| Some(part) == table.row_type) {
        bail!(
            INVALID_TABLE_DEFINITION,
            "composite type {} cannot be made a member of itself",
            table.name
        );
    }
    Ok(())
}

/// Returns its position.
pub fn push(cx: &Context, table: &mut Relation, column: Column) -> Result<usize> {
    if table.find_column(&column.field.name).is_some() {
        bail!(DUPLICATE_COLUMN, "column \"{}\" specified more than once", column.field.name);
    }
    if table.columns.len() >= MAX_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "tables can have at most {MAX_COLUMNS} columns");
    }
    check_name(table, &column.field.name).and_then(|()| check_type(cx, table, &column.field))?;
    table.columns.push(column);
    Ok(table.columns.len() - 1)
}

/// `names` replace those of the first columns.
pub fn push_results(
    cx: &Context,
    relation: &mut Relation,
    results: &[ResultColumn],
    names: &[Name],
) -> Result<()> {
    if names.len() > results.len() {
        bail!(SYNTAX_ERROR, "too many column names were specified");
    }
    for (index, column) in results.iter().enumerate() {
        push(
            cx,
            relation,
            Column {
                collation: column.origin.and_then(|(table, position)| {
                    cx.catalog.find_relation(table)?.columns.get(position)?.collation.clone()
                }),
                ..Column::new(Field {
                    name: names.get(index).unwrap_or(&column.field.name).clone(),
                    ..column.field.clone()
                })
            },
        )?;
    }
    Ok(())
}

fn serial_type(name: &ast::TypeName) -> Option<Type> {
    match name.name.name.as_str() {
        _ if name.name.schema.is_some() || name.is_array || !name.typmods.is_empty() => None,
        "smallserial" | "serial2" => Some(Type::INT2),
        "serial" | "serial4" => Some(Type::INT4),
        "bigserial" | "serial8" => Some(Type::INT8),
        _ => None,
    }
}

/// A column with just its name and type.
pub fn declared(
    cx: &mut Context,
    name: &Name,
    type_name: &ast::TypeName,
    collation: Option<&QualifiedName>,
) -> Result<Column> {
    let binder = Binder::new(cx);
    let (ty, typmod) = binder.resolve_type(type_name)?;
    collation.map(|collation| binder.check_collation(ty, collation)).transpose()?;
    Ok(Column {
        collation: collation.map(|own| own.name.clone()).filter(|own| own != "default"),
        ..Column::new(Field { name: name.clone(), ty, typmod })
    })
}

pub fn of_definition(cx: &mut Context, definition: &ast::ColumnDefinition) -> Result<Column> {
    let type_name = definition
        .type_name
        .as_ref()
        .ok_or_else(|| error!(SYNTAX_ERROR, "column \"{}\" has no type", definition.name))?;
    match serial_type(type_name) {
        Some(ty) => Ok(Column::new(Field::new(definition.name.clone(), ty))),
        None => declared(cx, &definition.name, type_name, definition.collation.as_ref()),
    }
}

/// Binds a value for `field` in a clause that has no row to read.
pub fn bind_value(
    cx: &mut Context,
    field: &Field,
    value: &ast::Expr,
    clause: &'static str,
) -> Result<Expr> {
    let mut binder = Binder::new(cx);
    match binder.row_expr(None, value, Clause::standalone(clause)) {
        Err(error)
            if matches!(error.code, SqlState::UNDEFINED_COLUMN | SqlState::UNDEFINED_TABLE)
                && !error.message.starts_with("relation") =>
        {
            bail!(FEATURE_NOT_SUPPORTED, "cannot use column reference in {clause}")
        }
        bound => binder.assign(bound?, field),
    }
}

/// A default that is plainly null is none, unless it overrides that of a domain.
pub fn bind_default(cx: &mut Context, field: &Field, default: &ast::Expr) -> Result<Option<Expr>> {
    let bound = bind_value(cx, field, default, "DEFAULT expression")?;
    Ok(Some(bound).filter(|bound| !bound.as_constant().is_some_and(Value::is_null)))
}

/// Gives a declared column its NOT NULL and its default, in place of one that it has inherited.
pub fn define(
    cx: &mut Context,
    table: &mut Relation,
    position: usize,
    definition: &ast::ColumnDefinition,
) -> Result<()> {
    let (field, mut is_not_null) = (table.columns[position].field.clone(), None);
    let mut has_default = definition.type_name.as_ref().and_then(serial_type).is_some();
    if has_default {
        (table.columns[position].default, is_not_null) =
            (Some(create_sequence_default(cx, table, position, &[])?), Some(true));
    }
    for (property, offset) in &definition.properties {
        let conflict = |what: &str| {
            error!(SYNTAX_ERROR, "{what} for column \"{}\" of table \"{}\"", field.name, table.name)
                .at(*offset)
        };
        if let ColumnProperty::Null | ColumnProperty::NotNull | ColumnProperty::Identity(_) =
            property
        {
            let wanted = !matches!(property, ColumnProperty::Null);
            if is_not_null.replace(wanted) == Some(!wanted) {
                return Err(conflict("conflicting NULL/NOT NULL declarations"));
            }
        }
        let (default, generation) = match property {
            ColumnProperty::Null | ColumnProperty::NotNull => continue,
            _ if has_default => return Err(conflict("multiple default values specified")),
            ColumnProperty::Identity(_) | ColumnProperty::Generated(_)
                if definition.type_name.is_none() =>
            {
                return Err(Error::unsupported("an identity or generated column of a partition"));
            }
            _ if table.columns[position].generation == Generation::Stored => bail!(
                INVALID_COLUMN_DEFINITION,
                "column \"{}\" inherits from generated column but specifies its own value",
                field.name
            ),
            ColumnProperty::Default(default) => {
                (bind_default(cx, &field, default)?, Generation::Plain)
            }
            ColumnProperty::Identity(identity) => (
                Some(create_sequence_default(cx, table, position, &identity.options)?),
                Generation::Identity { always: identity.always },
            ),
            ColumnProperty::Generated(expr) => {
                let mut binder = Binder::new(cx);
                let value = binder.row_expr(
                    Some(&Arc::new(table.clone())),
                    expr,
                    Clause::standalone("column generation expression"),
                )?;
                (Some(binder.assign(value, &field)?), Generation::Stored)
            }
        };
        (table.columns[position].default, table.columns[position].generation, has_default) =
            (default, generation, true);
    }
    table.columns[position].is_not_null |= is_not_null == Some(true);
    let generated =
        || table.live_columns().filter(|(_, column)| column.generation == Generation::Stored);
    for expr in generated().filter_map(|(_, column)| column.default.as_ref()) {
        if let Some((_, used)) = generated().find(|(position, _)| expr.uses_position(*position)) {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "cannot use generated column \"{}\" in column generation expression",
                used.field.name
            );
        }
        if !expr.is_immutable() {
            bail!(INVALID_OBJECT_DEFINITION, "generation expression is not immutable");
        }
    }
    Ok(())
}

/// Makes the sequence of a serial or identity column, and returns the default that draws from it.
pub fn create_sequence_default(
    cx: &mut Context,
    table: &Relation,
    position: usize,
    options: &[SequenceOption],
) -> Result<Expr> {
    let field = &table.columns[position].field;
    let sequence = sequence::create_owned(cx, table, position, options)?;
    let mut binder = Binder::new(cx);
    binder
        .builtin("nextval", vec![Expr::constant(sequence, Type::REGCLASS)])
        .and_then(|next| binder.assign(next, field))
}

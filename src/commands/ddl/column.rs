//! From the definition of a column to a [`Column`].
//!
//! It takes two steps. [`of_definition`] gives the name and the type. [`define`] adds the default
//! once the table has its columns, since the expression of a generated column reads the others.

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

/// Refuses a name that a column of the table or a system column has.
pub fn check_name(table: &Relation, name: &str) -> Result<()> {
    if table.is_stored() && matches!(name, "tableoid" | "ctid" | "xmin" | "xmax" | "cmin" | "cmax")
    {
        bail!(DUPLICATE_COLUMN, "column name \"{name}\" conflicts with a system column name");
    }
    if table.find_column(name).is_some() {
        bail!(DUPLICATE_COLUMN, "column \"{name}\" of relation \"{}\" already exists", table.name);
    }
    Ok(())
}

/// Refuses a type whose values the table could not store.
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

/// Checks a column, appends it to the table, and returns its position.
pub fn push(cx: &Context, table: &mut Relation, column: Column) -> Result<usize> {
    if table.find_column(&column.field.name).is_some() {
        bail!(DUPLICATE_COLUMN, "column \"{}\" specified more than once", column.field.name);
    }
    if table.columns.len() >= MAX_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "tables can have at most {MAX_COLUMNS} columns");
    }
    check_name(table, &column.field.name)?;
    check_type(cx, table, &column.field)?;
    table.columns.push(column);
    Ok(table.columns.len() - 1)
}

/// Gives a new relation the columns of a query's result. `names` replace the first of their names.
pub fn push_results(
    cx: &Context,
    relation: &mut Relation,
    results: &[ResultColumn],
    names: &[Name],
) -> Result<()> {
    if names.len() > results.len() {
        bail!(SYNTAX_ERROR, "too many column names were specified");
    }
    for (index, result) in results.iter().enumerate() {
        let name = names.get(index).unwrap_or(&result.field.name).clone();
        let mut column = Column::new(Field { name, ..result.field.clone() });
        column.collation = result.origin.and_then(|(table, position)| {
            cx.catalog.find_relation(table)?.columns.get(position)?.collation.clone()
        });
        push(cx, relation, column)?;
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

/// A column with just its name, type and collation.
pub fn declared(
    cx: &mut Context,
    name: &Name,
    type_name: &ast::TypeName,
    collation: Option<&QualifiedName>,
) -> Result<Column> {
    let binder = Binder::new(cx);
    let (ty, typmod) = binder.resolve_type(type_name)?;
    let mut column = Column::new(Field { name: name.clone(), ty, typmod });
    if let Some(collation) = collation {
        binder.check_collation(ty, collation)?;
        if collation.name != "default" {
            column.collation = Some(collation.name.clone());
        }
    }
    Ok(column)
}

/// As [`declared`], with `serial` and its kin standing for their integer types.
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
    let is_null = bound.as_constant().is_some_and(Value::is_null);
    Ok(if is_null { None } else { Some(bound) })
}

/// Gives a declared column its NOT NULL and its default, in place of one that it has inherited.
pub fn define(
    cx: &mut Context,
    table: &mut Relation,
    position: usize,
    definition: &ast::ColumnDefinition,
) -> Result<()> {
    let is_serial = definition.type_name.as_ref().and_then(serial_type).is_some();
    let mut has_default = is_serial;
    // `None` until the definition says either.
    let mut is_not_null = None;
    if is_serial {
        table.columns[position].default = Some(create_sequence_default(cx, table, position, &[])?);
        is_not_null = Some(true);
    }

    for (property, offset) in &definition.properties {
        let conflict = |what: &str| {
            let name = &table.columns[position].field.name;
            error!(SYNTAX_ERROR, "{what} for column \"{name}\" of table \"{}\"", table.name)
                .at(*offset)
        };
        let implies_not_null = match property {
            ColumnProperty::Null => Some(false),
            ColumnProperty::NotNull | ColumnProperty::Identity(_) => Some(true),
            ColumnProperty::Default(_) | ColumnProperty::Generated(_) => None,
        };
        if let Some(implied) = implies_not_null {
            if is_not_null == Some(!implied) {
                return Err(conflict("conflicting NULL/NOT NULL declarations"));
            }
            is_not_null = Some(implied);
        }
        if matches!(property, ColumnProperty::Null | ColumnProperty::NotNull) {
            continue;
        }

        if has_default {
            return Err(conflict("multiple default values specified"));
        }
        // Only the column of a partition is given without a type.
        if definition.type_name.is_none() && !matches!(property, ColumnProperty::Default(_)) {
            return Err(Error::unsupported("an identity or generated column of a partition"));
        }
        set_default(cx, table, position, property)?;
        has_default = true;
    }

    table.columns[position].is_not_null |= is_not_null == Some(true);
    check_generated_columns(table)
}

/// Applies DEFAULT or GENERATED. An identity and a generation expression are kept as defaults too.
fn set_default(
    cx: &mut Context,
    table: &mut Relation,
    position: usize,
    property: &ColumnProperty,
) -> Result<()> {
    let Column { field, generation, .. } = &table.columns[position];
    if *generation == Generation::Stored {
        bail!(
            INVALID_COLUMN_DEFINITION,
            "column \"{}\" inherits from generated column but specifies its own value",
            field.name
        );
    }
    let (default, generation) = match property {
        ColumnProperty::Null | ColumnProperty::NotNull => return Ok(()),
        ColumnProperty::Default(default) => (bind_default(cx, field, default)?, Generation::Plain),
        ColumnProperty::Identity(identity) => {
            let next_value = create_sequence_default(cx, table, position, &identity.options)?;
            (Some(next_value), Generation::Identity { always: identity.always })
        }
        ColumnProperty::Generated(expr) => {
            let mut binder = Binder::new(cx);
            let clause = Clause::standalone("column generation expression");
            let value = binder.row_expr(Some(&Arc::new(table.clone())), expr, clause)?;
            (Some(binder.assign(value, field)?), Generation::Stored)
        }
    };
    table.columns[position].default = default;
    table.columns[position].generation = generation;
    Ok(())
}

/// Looks at all of them, since an earlier one may read the column that has just become generated.
fn check_generated_columns(table: &Relation) -> Result<()> {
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
    let next_value = binder.builtin("nextval", vec![Expr::constant(sequence, Type::REGCLASS)])?;
    binder.assign(next_value, field)
}

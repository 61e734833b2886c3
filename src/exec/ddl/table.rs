//! CREATE TABLE, and the definition of a column.

use std::sync::Arc;

use super::{check_storage_options, constraint, sequence};
use crate::catalog::*;
use crate::error::{Error, Result, bail, error};
use crate::exec::write::TableWriter;
use crate::exec::{Compiled, Context, Running};
use crate::functions::Volatility;
use crate::plan::Planning;
use crate::plan::bind::{Binder, Clause};
use crate::sql::ast::{self, ColumnProperty, SequenceOption, TableElement};
use crate::txn::LockMode;
use crate::types::{Category, Field, NO_MODIFIER, Type, Value};

const MAX_COLUMNS: usize = 1600;

fn table_kind(on_commit: Option<OnCommit>) -> RelationKind {
    RelationKind::Table { on_commit: on_commit.unwrap_or(OnCommit::PreserveRows) }
}

fn begin_table(
    cx: &mut Context,
    name: &ast::QualifiedName,
    persistence: Persistence,
    if_not_exists: bool,
    on_commit: Option<OnCommit>,
) -> Result<Option<Relation>> {
    let table = cx.begin_relation(name, persistence, if_not_exists, table_kind(on_commit))?;
    if on_commit.is_some() && table.as_ref().is_some_and(|table| !table.is_temporary()) {
        bail!(INVALID_TABLE_DEFINITION, "ON COMMIT can only be used on temporary tables");
    }
    Ok(table)
}

pub fn create(cx: &mut Context, create: &ast::CreateTable) -> Result<()> {
    let ast::CreateTable { name, persistence, if_not_exists, elements, storage_options, on_commit } = create;
    check_storage_options(storage_options)?;
    let Some(mut table) = begin_table(cx, name, *persistence, *if_not_exists, *on_commit)? else { return Ok(()) };
    let (mut definitions, mut constraints) = (Vec::new(), Vec::new());
    for element in elements {
        match element {
            TableElement::Column(definition) => {
                definitions.push((declare_column(cx, &mut table, definition)?, definition))
            }
            TableElement::Constraint(constraint) => constraints.push(&**constraint),
            TableElement::Like(
                source,
                ast::LikeOptions {
                    comments: false,
                    constraints: false,
                    defaults,
                    generated: false,
                    identity: false,
                    indexes: false,
                },
            ) => {
                for (_, column) in cx.open_relation(source, LockMode::AccessShare)?.live_columns() {
                    let default =
                        column.default.clone().filter(|_| *defaults && column.generation == Generation::Plain);
                    add_column(
                        cx,
                        &mut table,
                        Column { is_not_null: column.is_not_null, default, ..Column::new(column.field.clone()) },
                    )?;
                }
            }
            TableElement::Like(..) => return Err(Error::unsupported("LIKE that includes more than DEFAULTS")),
        }
    }
    definitions
        .into_iter()
        .try_for_each(|(position, definition)| define_column(cx, &mut table, position, definition))?;
    // Keys first, so that a foreign key can refer to its own table.
    constraints.sort_by_key(|constraint| matches!(constraint.kind, ast::ConstraintKind::ForeignKey(_)));
    constraints.into_iter().try_for_each(|added| constraint::add(cx, &mut table, added))?;
    cx.save(table).map(drop)
}

/// Returns its position.
pub fn add_column(cx: &mut Context, table: &mut Relation, column: Column) -> Result<usize> {
    let Field { name, ty, .. } = &column.field;
    if table.find_column(name).is_some() {
        bail!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once");
    }
    if table.columns.len() >= MAX_COLUMNS {
        bail!(TOO_MANY_COLUMNS, "tables can have at most {MAX_COLUMNS} columns");
    }
    let item = ty.element().unwrap_or(*ty);
    if matches!(item.category(), Category::Pseudo | Category::Unknown) {
        bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" has pseudo-type {}", ty.name(cx));
    }
    if item.is_user_defined() && table.is_table() {
        return Err(Error::unsupported("a column of a table's row type"));
    }
    table.columns.push(column);
    Ok(table.columns.len() - 1)
}

fn serial_type(name: &ast::TypeName) -> Option<Type> {
    match name.name.name.as_str() {
        _ if name.name.schema.is_some() || name.is_array || !name.modifiers.is_empty() => None,
        "smallserial" | "serial2" => Some(Type::INT2),
        "serial" | "serial4" => Some(Type::INT4),
        "bigserial" | "serial8" => Some(Type::INT8),
        _ => None,
    }
}

/// Adds a column with just its name and type.
pub fn declare_column(cx: &mut Context, table: &mut Relation, definition: &ast::ColumnDefinition) -> Result<usize> {
    let binder = Binder::new(cx);
    let (ty, modifier) = serial_type(&definition.type_name)
        .map_or_else(|| binder.resolve_type(&definition.type_name), |ty| Ok((ty, NO_MODIFIER)))?;
    definition.collation.as_ref().map(|collation| binder.check_collation(ty, collation)).transpose()?;
    add_column(cx, table, Column::new(Field { name: definition.name.clone(), ty, modifier }))
}

pub fn bind_default(cx: &mut Context, field: &Field, default: &ast::Expr) -> Result<Expr> {
    let mut binder = Binder::new(cx);
    binder
        .row_expr(None, default, Clause::standalone("DEFAULT expression"))
        .and_then(|value| binder.assign(value, field))
}

/// Gives a declared column its NOT NULL and its default.
pub fn define_column(
    cx: &mut Context,
    table: &mut Relation,
    position: usize,
    definition: &ast::ColumnDefinition,
) -> Result<()> {
    let (field, mut is_not_null) = (table.columns[position].field.clone(), None);
    if serial_type(&definition.type_name).is_some() {
        (table.columns[position].default, is_not_null) = (Some(counter(cx, table, position, &[])?), Some(true));
    }
    for (property, offset) in &definition.properties {
        let conflict = |what: &str| {
            error!(SYNTAX_ERROR, "{what} for column \"{}\" of table \"{}\"", field.name, table.name).at(*offset)
        };
        if let ColumnProperty::Null | ColumnProperty::NotNull | ColumnProperty::Identity(_) = property {
            let wanted = !matches!(property, ColumnProperty::Null);
            if is_not_null.replace(wanted) == Some(!wanted) {
                return Err(conflict("conflicting NULL/NOT NULL declarations"));
            }
        }
        let (default, generation) = match property {
            ColumnProperty::Null | ColumnProperty::NotNull => continue,
            _ if table.columns[position].default.is_some() => {
                return Err(conflict("multiple default values specified"));
            }
            ColumnProperty::Default(default) => (bind_default(cx, &field, default)?, Generation::Plain),
            ColumnProperty::Identity(identity) => {
                (counter(cx, table, position, &identity.options)?, Generation::Identity { always: identity.always })
            }
            ColumnProperty::Generated(expr) => {
                let mut binder = Binder::new(cx);
                let value = binder.row_expr(
                    Some(&Arc::new(table.clone())),
                    expr,
                    Clause::standalone("column generation expression"),
                )?;
                (binder.assign(value, &field)?, Generation::Stored)
            }
        };
        (table.columns[position].default, table.columns[position].generation) = (Some(default), generation);
    }
    table.columns[position].is_not_null = is_not_null == Some(true);
    let generated = || table.live_columns().filter(|(_, column)| column.generation == Generation::Stored);
    let is_unsound = |expr: &Expr| {
        expr.volatility() != Volatility::Immutable || generated().any(|(position, _)| expr.uses_position(position))
    };
    if generated().any(|(_, column)| column.default.as_ref().is_some_and(is_unsound)) {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "a generation expression must be immutable, and cannot use a generated column"
        );
    }
    Ok(())
}

/// Makes the sequence of a serial or identity column, and returns the default that draws from it.
fn counter(cx: &mut Context, table: &Relation, position: usize, options: &[SequenceOption]) -> Result<Expr> {
    let field = &table.columns[position].field;
    let sequence = sequence::create_owned(cx, table, position, options)?;
    let mut binder = Binder::new(cx);
    binder
        .builtin("nextval", vec![Expr::constant(sequence, Type::REGCLASS)])
        .and_then(|next| binder.assign(next, field))
}

pub fn create_as(cx: &mut Context, create: &ast::CreateTableAs) -> Result<String> {
    const TAG: &str = "CREATE TABLE AS";
    let ast::CreateTableAs { table: into, if_not_exists, columns, storage_options, on_commit, query, with_data } =
        create;
    check_storage_options(storage_options)?;
    let compiled = Arc::new(Compiled::new(cx, &ast::Dml::Query(query.clone()), &[], false)?);
    let Some(mut table) = begin_table(cx, &into.name, into.persistence, *if_not_exists, *on_commit)? else {
        return Ok(TAG.to_owned());
    };
    add_result_columns(cx, &mut table, &compiled.query, columns)?;
    let table = cx.save(table)?;
    if !with_data {
        return Ok(TAG.to_owned());
    }
    let (writer, mut running) = (TableWriter::new(cx, table), Running::start(cx, compiled, Vec::new())?);
    running.pull(cx, |cx, row| writer.insert(cx, &row.values().cloned().collect::<Vec<Value>>()).map(|()| true))?;
    Ok(format!("SELECT {}", running.row_count))
}

/// `names` replace those of the first columns.
pub fn add_result_columns(cx: &mut Context, relation: &mut Relation, query: &Query, names: &[Name]) -> Result<()> {
    if names.len() > query.columns.len() {
        bail!(SYNTAX_ERROR, "too many column names were specified");
    }
    for (index, column) in query.columns.iter().enumerate() {
        add_column(
            cx,
            relation,
            Column::new(Field { name: names.get(index).unwrap_or(&column.field.name).clone(), ..column.field.clone() }),
        )?;
    }
    Ok(())
}

/// Visits a table's latest rows. The caller's lock keeps writers out.
pub fn for_each_row(
    cx: &mut Context,
    table: &Relation,
    mut visit: impl FnMut(&mut Context, RowId, Vec<Value>) -> Result<()>,
) -> Result<()> {
    let mut rows = cx.txn.scan(&cx.txn.latest(), cx.catalog.tree(table), Default::default(), false)?;
    while let Some(row) = rows.advance()? {
        cx.txn.interrupt().check()?;
        visit(cx, RowId::from_key(row.key), crate::exec::write::read_row(table, row.value)?)?;
    }
    Ok(())
}

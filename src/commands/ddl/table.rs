//! CREATE TABLE.

use super::locking::open_for_ddl;
use super::store::{begin_relation, edit_relation, load_relation, save_relation};
use super::{column, constraint, index, inherit, options, partition, repeated, rows, sequence};
use crate::catalog::{
    Column, Constraint, Generation, OnCommit, Persistence, Privileges, Relation, RelationKind,
};
use crate::error::{Result, bail};
use crate::executor::{Context, Planned};
use crate::plan::Planning;
use crate::sql::ast::{self, ColumnProperty, QualifiedName, TableElement};
use crate::txn::LockMode;
use crate::types::Oid;

fn begin(
    cx: &mut Context,
    name: &QualifiedName,
    persistence: Persistence,
    if_not_exists: bool,
    on_commit: Option<OnCommit>,
) -> Result<Option<Relation>> {
    let table = begin_relation(
        cx,
        name,
        persistence,
        if_not_exists,
        RelationKind::Table { on_commit: on_commit.unwrap_or(OnCommit::PreserveRows) },
    )?;
    if on_commit.is_some() && table.as_ref().is_some_and(|table| !table.is_temporary()) {
        bail!(INVALID_TABLE_DEFINITION, "ON COMMIT can only be used on temporary tables");
    }
    Ok(table)
}

pub fn create(cx: &mut Context, create: &ast::CreateTable) -> Result<()> {
    let ast::CreateTable {
        name,
        persistence,
        if_not_exists,
        elements,
        parents,
        bound,
        partition_by,
        storage_options,
        on_commit,
    } = create;
    let Some(mut table) = begin(cx, name, *persistence, *if_not_exists, *on_commit)? else {
        return Ok(());
    };
    if partition_by.is_some() && bound.is_none() && !parents.is_empty() {
        bail!(INVALID_OBJECT_DEFINITION, "cannot create partitioned table as inheritance child");
    }
    let mode =
        if bound.is_some() { LockMode::AccessExclusive } else { LockMode::ShareUpdateExclusive };
    let parents: Vec<Relation> =
        parents.iter().map(|parent| open_for_ddl(cx, parent, mode)).collect::<Result<_>>()?;
    let conflicts = inherit::from_parents(cx, &mut table, &parents, bound.is_some())?;
    let (mut definitions, mut constraints, mut models) = (Vec::new(), Vec::new(), Vec::new());
    for element in elements {
        match element {
            TableElement::Column(definition) if bound.is_some() => {
                definitions.push((table.column_named(&definition.name)?, definition))
            }
            TableElement::Column(definition) => {
                let declared = column::of_definition(cx, definition)?;
                definitions.push((inherit::merge(cx, &mut table, declared)?, definition));
            }
            TableElement::Constraint(constraint) => constraints.push(&**constraint),
            TableElement::Like(source, wanted) => {
                let source = cx.open_relation(source, LockMode::AccessShare)?;
                cx.require(source.oid, Privileges::SELECT | Privileges::USAGE)?;
                copy_columns(cx, &mut table, &source, wanted)?;
                models.push((source, wanted));
            }
        }
    }
    if let Some(&position) =
        repeated(&definitions.iter().map(|(position, _)| *position).collect::<Vec<_>>())
    {
        bail!(
            DUPLICATE_COLUMN,
            "column \"{}\" specified more than once",
            table.columns[position].field.name
        );
    }
    let has_default = |definition: &ast::ColumnDefinition| {
        definition
            .properties
            .iter()
            .any(|(property, _)| matches!(property, ColumnProperty::Default(_)))
    };
    if let Some(name) = conflicts
        .iter()
        .find(|name| !definitions.iter().any(|(_, own)| own.name == **name && has_default(own)))
    {
        bail!(INVALID_COLUMN_DEFINITION, "column \"{name}\" inherits conflicting default values");
    }
    // A default may name the table.
    save_relation(cx, table.clone())?;
    definitions.into_iter().try_for_each(|(position, definition)| {
        column::define(cx, &mut table, position, definition)
    })?;
    table.partitioning = partition_by
        .as_ref()
        .map(|(strategy, keys)| partition::bind_key(cx, &table, *strategy, keys))
        .transpose()?;
    options::set(cx, &mut table, storage_options)?;
    let oid = save_relation(cx, table)?.oid;
    bound.as_ref().map(|bound| partition::join(cx, &parents[0], oid, bound)).transpose()?;

    // Keys before foreign keys, so that one can refer to its own table.
    constraints.sort_by_key(|constraint| constraint::turn(constraint));
    let mut keys = Vec::new();
    for added in constraints {
        if let ast::ConstraintKind::Key(key) = &added.kind {
            let shape = (&key.columns, &key.include, key.nulls_not_distinct, added.timing);
            if keys.contains(&shape) && !key.primary && added.name.is_none() {
                continue;
            }
            keys.push(shape);
        }
        // There are no rows that could break it.
        constraint::add(
            cx,
            oid,
            &ast::TableConstraint { not_valid: false, ..added.clone() },
            false,
        )?;
    }
    models.into_iter().try_for_each(|(source, wanted)| copy_constraints(cx, oid, &source, wanted))
}

fn copy_columns(
    cx: &mut Context,
    table: &mut Relation,
    source: &Relation,
    wanted: &ast::LikeOptions,
) -> Result<()> {
    if source.index().is_some() || source.sequence().is_some() {
        bail!(WRONG_OBJECT_TYPE, "relation \"{}\" is invalid in LIKE clause", source.name);
    }
    let mut positions = Vec::new();
    for (_, model) in source.live_columns() {
        let copy = Column {
            is_not_null: model.is_not_null,
            collation: model.collation.clone(),
            ..Column::new(model.field.clone())
        };
        positions.push(inherit::merge(cx, table, copy)?);
    }
    for ((_, model), position) in source.live_columns().zip(positions) {
        table.columns[position].comment = model.comment.clone().filter(|_| wanted.comments);
        let default = match (model.generation, &model.default, model.identity_sequence()) {
            (Generation::Plain, Some(default), _) if wanted.defaults => default.clone(),
            (Generation::Stored, Some(expr), _) if wanted.generated => table.adopt(source, expr),
            (_, _, Some(sequence)) if wanted.identity => {
                let options = cx
                    .catalog
                    .relation(sequence)?
                    .sequence()
                    .map(sequence::options_of)
                    .unwrap_or_default();
                column::create_sequence_default(cx, table, position, &options)?
            }
            _ => continue,
        };
        (table.columns[position].default, table.columns[position].generation) =
            (Some(default), model.generation);
    }
    Ok(())
}

fn copy_constraints(
    cx: &mut Context,
    table: Oid,
    source: &Relation,
    wanted: &ast::LikeOptions,
) -> Result<()> {
    for model in
        source.constraints.iter().filter(|model| wanted.constraints && model.condition().is_some())
    {
        let copy = constraint::copy_of_check(cx, source, model, &load_relation(cx, table)?)?;
        constraint::add_check(
            cx,
            table,
            Constraint {
                is_local: true,
                is_validated: true,
                comment: model.comment.clone().filter(|_| wanted.comments),
                ..copy
            },
        )?;
    }
    for model in cx
        .catalog
        .indexes(source.oid)
        .filter(|_| wanted.indexes)
        .map(|(model, _)| model.clone())
        .collect::<Vec<_>>()
    {
        let copy = index::copy(cx, &model, table)?;
        edit_relation(cx, copy, |copy| {
            copy.comment = model.comment.clone().filter(|_| wanted.comments)
        })?;
    }
    Ok(())
}

/// Returns the count of rows, if the query was run.
pub fn create_as(
    cx: &mut Context,
    create: &ast::CreateTableAs,
    planned: Planned,
) -> Result<Option<u64>> {
    let ast::CreateTableAs {
        table: into,
        if_not_exists,
        columns,
        storage_options,
        on_commit,
        query: _,
        with_data,
    } = create;
    let Some(mut table) = begin(cx, &into.name, into.persistence, *if_not_exists, *on_commit)?
    else {
        return Ok(None);
    };
    options::set(cx, &mut table, storage_options)?;
    column::push_results(cx, &mut table, &planned.0.query.columns, columns)?;
    let oid = save_relation(cx, table)?.oid;
    with_data.then(|| rows::fill(cx, oid, planned)).transpose()
}

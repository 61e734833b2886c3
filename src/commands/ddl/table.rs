//! CREATE TABLE, also with LIKE and with AS.

use std::sync::Arc;

use super::locking::open_for_ddl;
use super::store::{begin_relation, edit_relation, load_relation, save_relation};
use super::{column, constraint, index, inherit, options, partition, repeated, rows, sequence};
use crate::catalog::{
    Column, Constraint, Generation, Name, OnCommit, Persistence, Privileges, Relation, RelationKind,
};
use crate::error::{Result, bail};
use crate::executor::{Context, Planned};
use crate::plan::Planning;
use crate::sql::ast::{self, ColumnProperty, QualifiedName, TableElement};
use crate::txn::LockMode;
use crate::types::Oid;

/// A table without columns that is yet to be saved. `None` if IF NOT EXISTS skips it.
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
    let Elements { definitions, constraints, models } =
        add_columns(cx, &mut table, elements, bound.is_some())?;
    check_definitions(&table, &definitions, &conflicts)?;

    // A default may name the table, which therefore has to exist before defaults are bound.
    save_relation(cx, table.clone())?;
    for (position, definition) in definitions {
        column::define(cx, &mut table, position, definition)?;
    }
    if let Some((strategy, keys)) = partition_by {
        table.partitioning = Some(partition::bind_key(cx, &table, *strategy, keys)?);
    }
    options::set(cx, &mut table, storage_options)?;
    let oid = save_relation(cx, table)?.oid;

    if let Some(bound) = bound {
        partition::join(cx, &parents[0], oid, bound)?;
    }
    add_constraints(cx, oid, constraints)?;
    for (source, wanted) in models {
        copy_constraints(cx, oid, &source, wanted)?;
    }
    Ok(())
}

/// What is left to do for the elements of CREATE TABLE once the table has its columns.
#[derive(Default)]
struct Elements<'a> {
    /// Each with the position of its column.
    definitions: Vec<(usize, &'a ast::ColumnDefinition)>,
    constraints: Vec<&'a ast::TableConstraint>,
    /// The relations that LIKE names.
    models: Vec<(Arc<Relation>, &'a ast::LikeOptions)>,
}

/// Adds the columns that the elements declare or copy, in their order.
fn add_columns<'a>(
    cx: &mut Context,
    table: &mut Relation,
    elements: &'a [TableElement],
    is_partition: bool,
) -> Result<Elements<'a>> {
    let mut rest = Elements::default();
    for element in elements {
        match element {
            // A partition can only say more about the columns of its parent.
            TableElement::Column(definition) if is_partition => {
                rest.definitions.push((table.column_named(&definition.name)?, definition))
            }
            TableElement::Column(definition) => {
                let declared = column::of_definition(cx, definition)?;
                rest.definitions.push((inherit::merge(cx, table, declared)?, definition));
            }
            TableElement::Constraint(constraint) => rest.constraints.push(constraint),
            TableElement::Like(source, wanted) => {
                let source = cx.open_relation(source, LockMode::AccessShare)?;
                cx.require(source.oid, Privileges::SELECT | Privileges::USAGE)?;
                copy_columns(cx, table, &source, wanted)?;
                rest.models.push((source, wanted));
            }
        }
    }
    Ok(rest)
}

/// No column may be defined twice, and one on whose default the parents disagree needs its own.
fn check_definitions(
    table: &Relation,
    definitions: &[(usize, &ast::ColumnDefinition)],
    conflicts: &[Name],
) -> Result<()> {
    let positions: Vec<usize> = definitions.iter().map(|(position, _)| *position).collect();
    if let Some(&position) = repeated(&positions) {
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
    for name in conflicts {
        if !definitions.iter().any(|(_, column)| column.name == *name && has_default(column)) {
            bail!(
                INVALID_COLUMN_DEFINITION,
                "column \"{name}\" inherits conflicting default values"
            );
        }
    }
    Ok(())
}

fn add_constraints(
    cx: &mut Context,
    table: Oid,
    mut constraints: Vec<&ast::TableConstraint>,
) -> Result<()> {
    constraints.sort_by_key(|constraint| constraint::Pass::of(constraint));
    let mut keys = Vec::new();
    for added in constraints {
        // An unnamed unique constraint that repeats a key is left out.
        if let ast::ConstraintKind::Key(key) = &added.kind {
            let shape = (&key.columns, &key.include, key.nulls_not_distinct, added.timing);
            if keys.contains(&shape) && !key.primary && added.name.is_none() {
                continue;
            }
            keys.push(shape);
        }
        // There are no rows that could break it.
        let valid = ast::TableConstraint { not_valid: false, ..added.clone() };
        constraint::add(cx, table, &valid, false)?;
    }
    Ok(())
}

/// The first half of LIKE: the columns, with what INCLUDING asks of their defaults and comments.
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

    // A generation expression can be carried over only once all columns are there.
    for ((_, model), position) in source.live_columns().zip(positions) {
        table.columns[position].comment = copy_comment(&model.comment, wanted);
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
        table.columns[position].default = Some(default);
        table.columns[position].generation = model.generation;
    }
    Ok(())
}

/// The second half of LIKE, for a table that has been saved: the checks and the indexes.
fn copy_constraints(
    cx: &mut Context,
    table: Oid,
    source: &Relation,
    wanted: &ast::LikeOptions,
) -> Result<()> {
    if wanted.constraints {
        for model in source.constraints.iter().filter(|model| model.condition().is_some()) {
            let copy = constraint::copy_of_check(cx, source, model, &load_relation(cx, table)?)?;
            let comment = copy_comment(&model.comment, wanted);
            let check = Constraint { is_local: true, is_validated: true, comment, ..copy };
            constraint::add_check(cx, table, check)?;
        }
    }
    if wanted.indexes {
        let models: Vec<_> =
            cx.catalog.indexes(source.oid).map(|(model, _)| model.clone()).collect();
        for model in models {
            let copy = index::copy(cx, &model, table)?;
            edit_relation(cx, copy, |copy| copy.comment = copy_comment(&model.comment, wanted))?;
        }
    }
    Ok(())
}

fn copy_comment(comment: &Option<String>, wanted: &ast::LikeOptions) -> Option<String> {
    if wanted.comments { comment.clone() } else { None }
}

/// CREATE TABLE AS and SELECT INTO. Returns the count of rows, if the query was run.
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
    if *with_data { rows::fill(cx, oid, planned).map(Some) } else { Ok(None) }
}

//! CREATE VIEW, and CREATE and REFRESH MATERIALIZED VIEW.

use std::sync::Arc;

use super::locking::{check_unused, open_for_ddl};
use super::naming::creation_place;
use super::rows::{self, for_each_row};
use super::store::{begin_relation, edit_relation, new_relation, save_relation};
use super::{check_kind, column, options};
use crate::catalog::{Definition, Persistence, Relation, RelationKind};
use crate::error::{Error, Result, bail, error};
use crate::executor::{Compiled, Context};
use crate::modify::TableWriter;
use crate::plan::bind::Binder;
use crate::plan::{Planning, ResultColumn, rewrite};
use crate::sql::ast::{self, ObjectKind, QualifiedName};
use crate::txn::LockMode;
use crate::types::Oid;

/// The query of a view, bound and checked.
struct ViewQuery {
    definition: Arc<Definition>,
    columns: Vec<ResultColumn>,
    reads_temporary: bool,
}

/// Makes a view of either kind. Returns the count of rows, if the query was run.
pub fn create(cx: &mut Context, create: &ast::CreateView) -> Result<Option<u64>> {
    if create.persistence == Persistence::Unlogged {
        bail!(SYNTAX_ERROR, "views cannot be unlogged because they do not have storage");
    }
    let mut definition = Binder::new(cx).view(&create.query)?;
    let columns = rewrite::check(cx, &mut definition)?;
    let is_temporary =
        |oid| cx.catalog.find_relation(oid).is_some_and(|relation| relation.is_temporary());
    let reads_temporary = definition.relations().into_iter().any(is_temporary);
    let query = ViewQuery { definition: Arc::new(definition), columns, reads_temporary };

    match create.materialized {
        Some(materialized) => create_materialized(cx, create, materialized, query),
        None => {
            create_plain(cx, create, query)?;
            Ok(None)
        }
    }
}

fn create_materialized(
    cx: &mut Context,
    create: &ast::CreateView,
    ast::Materialized { if_not_exists, with_data }: ast::Materialized,
    query: ViewQuery,
) -> Result<Option<u64>> {
    if query.reads_temporary {
        bail!(FEATURE_NOT_SUPPORTED, "materialized views must not use temporary tables or views");
    }
    let kind =
        RelationKind::MaterializedView { query: query.definition.clone(), is_populated: with_data };
    let Some(mut view) = begin_relation(cx, &create.name, create.persistence, if_not_exists, kind)?
    else {
        return Ok(None);
    };
    column::push_results(cx, &mut view, &query.columns, &create.columns)?;
    options::set(cx, &mut view, &create.options)?;
    let oid = save_relation(cx, view)?.oid;
    if with_data { populate(cx, oid, &query.definition).map(Some) } else { Ok(None) }
}

fn create_plain(cx: &mut Context, create: &ast::CreateView, query: ViewQuery) -> Result<()> {
    let name = &create.name.name;
    let mut persistence = create.persistence;
    if query.reads_temporary && persistence != Persistence::Temporary {
        cx.report(Error::notice(format!("view \"{name}\" will be a temporary view")));
        persistence = Persistence::Temporary;
    }
    let (schema, persistence) = creation_place(cx, &create.name, persistence)?;

    let old = if create.or_replace { open_to_replace(cx, schema, name)? } else { None };
    let kind = RelationKind::View(query.definition);
    let mut view = match &old {
        Some(old) => {
            Relation { kind, columns: Vec::new(), options: Vec::new(), ..Relation::clone(old) }
        }
        None => new_relation(cx, schema, name.clone(), persistence, kind)?,
    };
    column::push_results(cx, &mut view, &query.columns, &create.columns)?;
    options::set(cx, &mut view, &create.options)?;

    if let Some(old) = old {
        if !view.fields().starts_with(&old.fields()) {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot drop, rename or change the type of a column of view \"{}\"",
                view.name
            );
        }
        // They keep their defaults, privileges and comments.
        view.columns[..old.columns.len()].clone_from_slice(&old.columns);
    }
    save_relation(cx, view).map(drop)
}

/// Finds and locks the view that OR REPLACE replaces, if there is one.
fn open_to_replace(cx: &mut Context, schema: Oid, name: &str) -> Result<Option<Arc<Relation>>> {
    let Some(oid) = cx.catalog.relation_in(schema, name).map(|old| old.oid) else {
        return Ok(None);
    };
    cx.catalog.require_owner(cx.user(), oid)?;
    let old = cx.open_oid(oid, LockMode::AccessExclusive)?;
    check_kind(&old, ObjectKind::View)?;
    Ok(Some(old))
}

/// Runs the query of a materialized view as its owner, and inserts the rows.
fn populate(cx: &mut Context, view: Oid, definition: &Definition) -> Result<u64> {
    cx.maintain_as(cx.catalog.relation(view)?.access.owner, |cx| {
        let compiled = Compiled::of_definition(cx, definition)?;
        rows::fill(cx, view, (Arc::new(compiled), Vec::new()))
    })
}

/// Replaces the rows of a materialized view. CONCURRENTLY does that in place, so that readers need
/// not wait.
pub fn refresh(
    cx: &mut Context,
    name: &QualifiedName,
    concurrently: bool,
    with_data: bool,
) -> Result<()> {
    let mode = if concurrently { LockMode::Exclusive } else { LockMode::AccessExclusive };
    let view = Arc::new(open_for_ddl(cx, name, mode)?);
    let RelationKind::MaterializedView { query, is_populated } = view.kind.clone() else {
        bail!(FEATURE_NOT_SUPPORTED, "\"{}\" is not a materialized view", view.name)
    };
    check_unused(cx, &view, "REFRESH MATERIALIZED VIEW")?;

    if concurrently {
        check_concurrent_refresh(cx, &view, is_populated, with_data)?;
        let writer = TableWriter::new(cx, view.clone());
        cx.maintain_as(view.access.owner, |cx| {
            for_each_row(cx, &view, |cx, id, row| writer.change(cx, id, Some(&row), None))
        })?;
        return populate(cx, view.oid, &query).map(drop);
    }

    let kind = RelationKind::MaterializedView { query: query.clone(), is_populated: with_data };
    edit_relation(cx, view.oid, |view| view.kind = kind)?;
    rows::empty(cx, view.oid)?;
    if with_data {
        populate(cx, view.oid, &query)?;
    }
    rows::freeze(cx, view.oid)
}

fn check_concurrent_refresh(
    cx: &Context,
    view: &Relation,
    is_populated: bool,
    with_data: bool,
) -> Result<()> {
    if !is_populated {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "CONCURRENTLY cannot be used when the materialized view is not populated"
        );
    }
    if !with_data {
        bail!(SYNTAX_ERROR, "CONCURRENTLY and WITH NO DATA options cannot be used together");
    }
    let mut indexes = cx.catalog.indexes(view.oid);
    if !indexes.any(|(_, index)| index.is_unique && index.plain_columns().is_some()) {
        let name = &view.name;
        return Err(error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot refresh materialized view \"{name}\" concurrently"
        )
        .hint("It needs a unique index of plain columns with no WHERE clause."));
    }
    Ok(())
}

//! Views and materialized views.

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
use crate::plan::{Planning, rewrite};
use crate::sql::ast::{self, ObjectKind, QualifiedName};
use crate::txn::LockMode;
use crate::types::Oid;

/// Returns the count of rows, if the query was run.
pub fn create(cx: &mut Context, create: &ast::CreateView) -> Result<Option<u64>> {
    let ast::CreateView { name, persistence, or_replace, columns, options, query, materialized } =
        create;
    if *persistence == Persistence::Unlogged {
        bail!(SYNTAX_ERROR, "views cannot be unlogged because they do not have storage");
    }
    let mut query = Binder::new(cx).view(query)?;
    let results = rewrite::check(cx, &mut query)?;
    let query = Arc::new(query);
    let is_temporary =
        |oid| cx.catalog.find_relation(oid).is_some_and(|relation| relation.is_temporary());
    let reads_temporary = query.relations().into_iter().any(is_temporary);
    if let Some(ast::Materialized { if_not_exists, with_data }) = *materialized {
        if reads_temporary {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "materialized views must not use temporary tables or views"
            );
        }
        let kind = RelationKind::MaterializedView { query: query.clone(), is_populated: with_data };
        let Some(mut view) = begin_relation(cx, name, *persistence, if_not_exists, kind)? else {
            return Ok(None);
        };
        column::push_results(cx, &mut view, &results, columns)
            .and_then(|()| options::set(cx, &mut view, options))?;
        let oid = save_relation(cx, view)?.oid;
        return with_data.then(|| populate(cx, oid, &query)).transpose();
    }
    if reads_temporary && *persistence != Persistence::Temporary {
        cx.report(Error::notice(format!("view \"{}\" will be a temporary view", name.name)));
    }
    let (schema, persistence) = creation_place(
        cx,
        name,
        if reads_temporary { Persistence::Temporary } else { *persistence },
    )?;
    let (kind, existing) = (
        RelationKind::View(query.clone()),
        cx.catalog.relation_in(schema, &name.name).filter(|_| *or_replace).map(|old| old.oid),
    );
    let old = existing
        .map(|oid| {
            cx.catalog
                .require_owner(cx.user(), oid)
                .and_then(|()| cx.open_oid(oid, LockMode::AccessExclusive))
        })
        .transpose()?;
    let mut view = match &old {
        Some(old) => check_kind(old, ObjectKind::View).map(|()| Relation {
            kind,
            columns: Vec::new(),
            options: Vec::new(),
            ..Relation::clone(old)
        })?,
        None => new_relation(cx, schema, name.name.clone(), persistence, kind)?,
    };
    column::push_results(cx, &mut view, &results, columns)
        .and_then(|()| options::set(cx, &mut view, options))?;
    if let Some(old) = old {
        if !view.fields().starts_with(&old.fields()) {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot drop, rename or change the type of a column of view \"{}\"",
                view.name
            );
        }
        view.columns[..old.columns.len()].clone_from_slice(&old.columns);
    }
    save_relation(cx, view).map(|_| None)
}

fn populate(cx: &mut Context, view: Oid, definition: &Definition) -> Result<u64> {
    cx.maintain_as(cx.catalog.relation(view)?.access.owner, |cx| {
        let compiled = Compiled::of_definition(cx, definition)?;
        rows::fill(cx, view, (Arc::new(compiled), Vec::new()))
    })
}

/// CONCURRENTLY replaces the rows in place, so that readers need not wait.
pub fn refresh(
    cx: &mut Context,
    name: &QualifiedName,
    concurrently: bool,
    with_data: bool,
) -> Result<()> {
    let view = Arc::new(open_for_ddl(
        cx,
        name,
        if concurrently { LockMode::Exclusive } else { LockMode::AccessExclusive },
    )?);
    let RelationKind::MaterializedView { query, is_populated } = view.kind.clone() else {
        bail!(FEATURE_NOT_SUPPORTED, "\"{}\" is not a materialized view", view.name)
    };
    check_unused(cx, &view, "REFRESH MATERIALIZED VIEW")?;
    if concurrently {
        if !is_populated {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "CONCURRENTLY cannot be used when the materialized view is not populated"
            );
        }
        if !with_data {
            bail!(SYNTAX_ERROR, "CONCURRENTLY and WITH NO DATA options cannot be used together");
        }
        if !cx
            .catalog
            .indexes(view.oid)
            .any(|(_, index)| index.is_unique && index.plain_columns().is_some())
        {
            return Err(error!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "cannot refresh materialized view \"{}\" concurrently", view.name
            )
            .hint("It needs a unique index of plain columns with no WHERE clause."));
        }
        let writer = TableWriter::new(cx, view.clone());
        cx.maintain_as(view.access.owner, |cx| {
            for_each_row(cx, &view, |cx, id, row| writer.change(cx, id, Some(&row), None))
        })?;
    } else {
        edit_relation(cx, view.oid, |own| {
            own.kind =
                RelationKind::MaterializedView { query: query.clone(), is_populated: with_data }
        })?;
        rows::empty(cx, view.oid)?;
    }
    if with_data {
        populate(cx, view.oid, &query)?;
    }
    if concurrently { Ok(()) } else { rows::freeze(cx, view.oid) }
}

//! CREATE VIEW.

use super::check_kind;
use super::table::add_result_columns;
use crate::catalog::{Persistence, Relation, RelationKind};
use crate::error::{Error, Result, bail};
use crate::exec::Context;
use crate::plan::Planning;
use crate::plan::bind::Binder;
use crate::sql::ast::{self, ObjectKind};
use crate::txn::LockMode;

pub fn create(cx: &mut Context, create: &ast::CreateView) -> Result<()> {
    let ast::CreateView { name, persistence, or_replace, columns, options, query } = create;
    if let Some(option) = options.first() {
        return Err(Error::unsupported(format!("the view option {}", option.name)));
    }
    let query = Binder::new(cx).view(query)?;
    let reads_temporary = query
        .reads
        .iter()
        .any(|(oid, _)| cx.catalog.find_relation(*oid).is_some_and(|relation| relation.is_temporary()));
    if reads_temporary && *persistence != Persistence::Temporary {
        cx.report(Error::notice(format!("view \"{}\" will be a temporary view", name.name)));
    }
    let (schema, persistence) =
        cx.creation_place(name, if reads_temporary { Persistence::Temporary } else { *persistence })?;
    let (kind, existing) = (
        RelationKind::View(query.clone()),
        cx.catalog.relation_in(schema, &name.name).filter(|_| *or_replace).map(|old| old.oid),
    );
    let old = existing.map(|oid| cx.open_oid(oid, LockMode::AccessExclusive)).transpose()?;
    let mut view = match &old {
        Some(old) => check_kind(old, ObjectKind::View).map(|()| Relation {
            kind,
            columns: Vec::new(),
            ..Relation::clone(old)
        })?,
        None => cx.new_relation(schema, name.name.clone(), persistence, kind)?,
    };
    add_result_columns(cx, &mut view, &query, columns)?;
    if old.is_some_and(|old| !view.fields().starts_with(&old.fields())) {
        bail!(INVALID_TABLE_DEFINITION, "cannot drop, rename or change the type of a column of view \"{}\"", view.name);
    }
    cx.save(view).map(drop)
}

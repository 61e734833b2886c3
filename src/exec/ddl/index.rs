//! CREATE INDEX, and building an index from its table.

use std::sync::Arc;

use super::table::for_each_row;
use super::{check_kind, check_storage_options};
use crate::catalog::*;
use crate::error::{Error, Result, SqlState, bail, error};
use crate::exec::Context;
use crate::exec::write::{IndexWriter, on_table};
use crate::functions::Volatility;
use crate::plan::bind::{Binder, Clause, column_name};
use crate::sql::ast::{self, ObjectKind};
use crate::txn::LockMode;
use crate::types::key::SortOrder;
use crate::types::{Field, Oid};

const MAX_KEYS: usize = 32;

pub fn key_column(table: &Relation, name: &str) -> Result<usize> {
    table.find_column(name).ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" named in key does not exist"))
}

/// CONCURRENTLY builds under the same lock as without, so writers wait for the build.
pub fn create(cx: &mut Context, create: &ast::CreateIndex) -> Result<()> {
    let ast::CreateIndex {
        name,
        table,
        unique,
        concurrently: _,
        if_not_exists,
        method,
        elements,
        include,
        nulls_not_distinct,
        storage_options,
        predicate,
    } = create;
    check_storage_options(storage_options)?;
    let table = Arc::new(cx.open_for_ddl(table, LockMode::Share)?);
    check_kind(&table, ObjectKind::Table)?;
    cx.check_unused(&table, "CREATE INDEX")?;
    match method.as_deref() {
        None | Some("btree") => {}
        Some(method @ ("hash" | "gin" | "gist" | "spgist" | "brin")) => {
            return Err(Error::unsupported(format!("index method {method}")));
        }
        Some(method) => bail!(UNDEFINED_OBJECT, "access method \"{method}\" does not exist"),
    }
    let mut binder = Binder::new(cx);
    let key = |element: &ast::IndexElement| {
        Ok((binder.index_key(&table, element)?, SortOrder::new(element.descending == Some(true), element.nulls_first)))
    };
    let keys = elements.iter().map(key).collect::<Result<_>>()?;
    let predicate = predicate
        .as_ref()
        .map(|predicate| binder.row_condition(&table, predicate, Clause::standalone("index predicate")))
        .transpose()?;
    let included = include.iter().map(|name| key_column(&table, name)).collect::<Result<_>>()?;
    let index = Index {
        table: table.oid,
        keys,
        included,
        predicate,
        is_unique: *unique,
        nulls_not_distinct: *nulls_not_distinct,
        built_at: Default::default(),
    };
    let names: Vec<Name> = elements
        .iter()
        .map(|element| column_name(&element.expr).unwrap_or("expr".into()))
        .chain(include.iter().cloned())
        .collect();
    match add(cx, &table, name.clone().unwrap_or_else(|| cx.choose_name(&table, &names, "idx")), index, &names) {
        Err(error) if *if_not_exists && error.code == SqlState::DUPLICATE_TABLE => cx.skip(error),
        added => added.map(drop),
    }
}

/// `column_names` go with the keys and then the included columns.
pub fn add(cx: &mut Context, table: &Relation, name: Name, index: Index, column_names: &[Name]) -> Result<Oid> {
    if column_names.len() > MAX_KEYS {
        bail!(TOO_MANY_COLUMNS, "cannot use more than {MAX_KEYS} columns in an index");
    }
    if index.expressions().any(|expr| expr.volatility() != Volatility::Immutable) {
        bail!(INVALID_OBJECT_DEFINITION, "functions in index expression must be marked IMMUTABLE");
    }
    if let Some((key, _)) = index.keys.iter().find(|(key, _)| !key.ty.is_ordered()) {
        bail!(
            UNDEFINED_OBJECT,
            "data type {} has no default operator class for access method \"btree\"",
            key.ty.name(cx)
        );
    }
    let included = index
        .included
        .iter()
        .map(|&position| (table.columns[position].field.ty, table.columns[position].field.modifier));
    let types = index.keys.iter().map(|(key, _)| (key.ty, key.modifier)).chain(included);
    let columns = types
        .zip(column_names)
        .map(|((ty, modifier), name)| Column::new(Field { name: name.clone(), ty, modifier }))
        .collect();
    let relation =
        Relation { columns, ..cx.new_relation(table.schema, name, table.persistence, RelationKind::Index(index))? };
    build(cx, table, relation)
}

/// Saves an index whose tree is new, and fills it.
pub fn build(cx: &mut Context, table: &Relation, mut relation: Relation) -> Result<Oid> {
    if let RelationKind::Index(index) = &mut relation.kind
        && !cx.txn.is_new_tree(cx.catalog.tree(table))
    {
        index.built_at = cx.txn.engine.store.published();
    }
    let relation = cx.save(relation)?;
    let (writer, mut entries) = (IndexWriter::new(cx, table, relation), Vec::new());
    for_each_row(cx, table, |cx, id, row| {
        writer.entry(cx, &row).map(|entry| entries.extend(entry.map(|entry| (entry, id.0))))
    })?;
    entries.sort_unstable();
    if let Some(pair) = entries.windows(2).find(|pair| pair[0].0.is_exclusive && pair[0].0 == pair[1].0) {
        let row = cx
            .txn
            .get(&cx.txn.latest(), cx.catalog.tree(table), &RowId(pair[0].1).key(), |row, _| {
                crate::exec::write::read_row(table, row)
            })?
            .transpose()?;
        let (name, key) = (&writer.relation.name, writer.describe(cx, table, &row.unwrap_or_default()));
        return Err(on_table(error!(UNIQUE_VIOLATION, "could not create unique index \"{name}\""), cx, table)
            .detail(format!("Key {key} is duplicated."))
            .constraint(name));
    }
    entries.into_iter().try_for_each(|(entry, id)| writer.write(cx, entry.key, RowId(id), true))?;
    Ok(writer.relation.oid)
}

/// Builds all of a table's indexes anew. The caller holds the table exclusively.
pub fn rebuild_all(cx: &mut Context, table: &Relation) -> Result<()> {
    for mut relation in cx.catalog.indexes(table.oid).map(|(relation, _)| Relation::clone(relation)).collect::<Vec<_>>()
    {
        cx.txn.lock(cx.relation_tag(relation.oid), LockMode::AccessExclusive, true)?;
        relation = Relation::clone(cx.catalog.relation(relation.oid)?);
        cx.replace_tree(&mut relation)?;
        build(cx, table, relation)?;
    }
    Ok(())
}

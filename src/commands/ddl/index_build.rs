//! Filling an index from the rows of its table.
//!
//! The entries are sorted first and written in order, which also brings duplicates side by side.
//! The index of an exclusion constraint is filled row by row instead, since keys that conflict need
//! not be neighbours.

use std::sync::Arc;

use super::rows::for_each_stored;
use super::store::{load_relation, replace_tree, save_relation};
use crate::catalog::{ColumnSet, Relation, RelationKind, RowId};
use crate::error::{Error, Result, error};
use crate::executor::operator::{Sorter, load};
use crate::executor::{Context, read_row};
use crate::modify::{IndexWriter, on_table};
use crate::plan::Planning;
use crate::txn::LockMode;
use crate::types::{Oid, Value};

/// Saves an index whose tree is new, and fills it.
pub fn build(cx: &mut Context, table: &Relation, mut relation: Relation) -> Result<Arc<Relation>> {
    // The index has only the latest rows, so older snapshots must not use it.
    if let RelationKind::Index(index) = &mut relation.kind
        && !cx.txn.is_new_tree(cx.catalog.tree(table))
    {
        index.built_at = cx.txn.engine.store.published();
    }
    let relation = save_relation(cx, relation)?;
    cx.maintain_as(cx.owner_of(table.oid), |cx| fill(cx, table, &relation))?;
    Ok(relation)
}

fn fill(cx: &mut Context, table: &Relation, relation: &Arc<Relation>) -> Result<()> {
    let index = relation.index().expect("it is an index");
    let is_exclusion = !index.exclusions.is_empty();
    let writer = IndexWriter::new(cx, table, relation.clone());
    cx.txn.begin_index(writer.tree);
    let mut entries = Sorter::with_capacity(cx.txn.size_of(cx.catalog.tree(table)) as usize, cx);

    // Only the columns that the index reads are decoded.
    let exprs = index.keys.iter().map(|(key, _)| key).chain(&index.predicate);
    let used: ColumnSet = exprs.flat_map(|expr| table.expand_rows(expr).columns()).collect();
    let columns: Vec<_> = used.into_iter().map(|id| (id.index(), id)).collect();
    let mut row = vec![Value::Null; table.columns.len()];
    for_each_stored(cx, table, |cx, id, stored| {
        load(table, &columns, stored, &mut row)?;
        let Some(mut entry) = writer.entry(cx, &row)? else { return Ok(()) };
        if is_exclusion {
            if entry.is_exclusive && writer.holder(cx, table, &row, &entry.key, None)?.is_some() {
                return Err(violation(cx, table, &writer, &row));
            }
            return writer.write(cx, entry.key, id, true);
        }
        entry.key.extend_from_slice(&id.key());
        entry.key.push(entry.is_exclusive.into());
        entries.push_key(entry.key, cx)
    })?;

    write_sorted(cx, table, &writer, &mut entries)?;
    cx.txn.finish_index(writer.tree);
    Ok(())
}

/// Each entry is a key, a row id, and a byte that says whether the key has to be unique.
fn write_sorted(
    cx: &mut Context,
    table: &Relation,
    writer: &IndexWriter,
    entries: &mut Sorter,
) -> Result<()> {
    while let Some(mut key) = entries.pop_key(cx)? {
        let is_exclusive = key.pop() == Some(1);
        let id = RowId::from_key(&key);
        key.truncate(key.len() - id.key().len());
        // No key is the start of another, so this finds only an equal one.
        if is_exclusive && entries.peek_key()?.is_some_and(|next| next.starts_with(&key)) {
            let tree = cx.catalog.tree(table);
            let found =
                cx.txn.get(&cx.txn.latest(), tree, &id.key(), |row, _| read_row(table, row))?;
            let row = found.transpose()?.unwrap_or_default();
            return Err(violation(cx, table, writer, &row));
        }
        writer.write(cx, key, id, true)?;
    }
    Ok(())
}

/// The error for a row that conflicts with another.
fn violation(cx: &mut Context, table: &Relation, writer: &IndexWriter, row: &[Value]) -> Error {
    let name = &writer.relation.name;
    let key = writer.describe(cx, table, row);
    let error = if writer.relation.index().is_some_and(|index| !index.exclusions.is_empty()) {
        error!(EXCLUSION_VIOLATION, "could not create exclusion constraint \"{name}\"")
            .detail(format!("Key {key} conflicts with another key."))
    } else {
        error!(UNIQUE_VIOLATION, "could not create unique index \"{name}\"")
            .detail(format!("Key {key} is duplicated."))
    };
    on_table(error, cx, table).constraint(name)
}

/// To be called for any relation whose tree is to be dropped. If it is an index, what serializable
/// transactions have read of it counts as a read of its table, since later writes have no key in
/// it.
pub fn retire(cx: &Context, relation: &Relation) {
    if let Some(table) = relation.index().and_then(|index| cx.catalog.find_relation(index.table)) {
        cx.txn.transfer_reads(cx.catalog.tree(relation), cx.catalog.tree(table));
    }
}

/// Gives an index a new tree, and fills that.
pub fn rebuild(cx: &mut Context, table: &Relation, index: Oid) -> Result<()> {
    cx.txn.lock(cx.relation_tag(index), LockMode::AccessExclusive, true)?;
    let mut relation = load_relation(cx, index)?;
    retire(cx, &relation);
    replace_tree(cx, &mut relation)?;
    build(cx, table, relation).map(drop)
}

/// Rebuilds each index of a table that the caller holds exclusively.
pub fn rebuild_all(cx: &mut Context, table: &Relation) -> Result<()> {
    let indexes: Vec<Oid> =
        cx.catalog.indexes(table.oid).map(|(relation, _)| relation.oid).collect();
    indexes.into_iter().try_for_each(|index| rebuild(cx, table, index))
}

/// As [`rebuild`], but finds and locks the table first.
pub fn rebuild_index(cx: &mut Context, oid: Oid) -> Result<()> {
    let table = cx.catalog.relation(oid)?.index().expect("it is an index").table;
    let table = cx.open_oid(table, LockMode::AccessExclusive)?;
    rebuild(cx, &table, oid)
}

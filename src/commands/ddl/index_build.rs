//! Filling an index from the rows of its table.

use std::sync::Arc;

use super::rows::for_each_stored;
use super::store::{load_relation, replace_tree, save_relation};
use crate::catalog::{ColumnSet, Relation, RelationKind, RowId};
use crate::error::{Result, error};
use crate::executor::operator::{Sorter, load};
use crate::executor::{Context, read_row};
use crate::modify::{IndexWriter, on_table};
use crate::plan::Planning;
use crate::txn::LockMode;
use crate::types::{Oid, Value};

/// Saves an index whose tree is new, and fills it.
pub fn build(cx: &mut Context, table: &Relation, mut relation: Relation) -> Result<Arc<Relation>> {
    if let RelationKind::Index(index) = &mut relation.kind
        && !cx.txn.is_new_tree(cx.catalog.tree(table))
    {
        index.built_at = cx.txn.engine.store.published();
    }
    let relation = save_relation(cx, relation)?;
    cx.maintain_as(cx.owner_of(table.oid), |cx| fill(cx, table, relation))
}

fn fill(cx: &mut Context, table: &Relation, relation: Arc<Relation>) -> Result<Arc<Relation>> {
    let writer = IndexWriter::new(cx, table, relation.clone());
    cx.txn.begin_index(writer.tree);
    let mut entries = Sorter::with_capacity(cx.txn.size_of(cx.catalog.tree(table)) as usize, cx);
    let excludes = relation.index().is_some_and(|index| !index.exclusions.is_empty());
    let failure = |cx: &mut Context, row: &[Value]| {
        let (name, key) = (&relation.name, writer.describe(cx, table, row));
        let error = match excludes {
            true => error!(EXCLUSION_VIOLATION, "could not create exclusion constraint \"{name}\"")
                .detail(format!("Key {key} conflicts with another key.")),
            false => error!(UNIQUE_VIOLATION, "could not create unique index \"{name}\"")
                .detail(format!("Key {key} is duplicated.")),
        };
        on_table(error, cx, table).constraint(name)
    };
    let parts = relation
        .index()
        .into_iter()
        .flat_map(|index| index.keys.iter().map(|(key, _)| key).chain(&index.predicate));
    let used: ColumnSet = parts.flat_map(|part| table.expand_rows(part).columns()).collect();
    let columns: Vec<_> = used.into_iter().map(|id| (id.index(), id)).collect();
    let mut row = vec![Value::Null; table.columns.len()];
    for_each_stored(cx, table, |cx, id, stored| {
        load(table, &columns, stored, &mut row)?;
        match writer.entry(cx, &row)? {
            Some(entry)
                if excludes
                    && entry.is_exclusive
                    && writer.holder(cx, table, &row, &entry.key, None)?.is_some() =>
            {
                return Err(failure(cx, &row));
            }
            Some(entry) if excludes => writer.write(cx, entry.key, id, true)?,
            Some(mut entry) => {
                entry.key.extend_from_slice(&id.key());
                entry.key.push(entry.is_exclusive.into());
                entries.push_key(entry.key, cx)?
            }
            None => {}
        }
        Ok(())
    })?;
    while let Some(mut key) = entries.pop_key(cx)? {
        let (is_exclusive, id) = (key.pop() == Some(1), RowId::from_key(&key));
        key.truncate(key.len() - id.key().len());
        // No key is the start of another.
        if is_exclusive && entries.peek_key()?.is_some_and(|next| next.starts_with(&key)) {
            let row = cx
                .txn
                .get(&cx.txn.latest(), cx.catalog.tree(table), &id.key(), |row, _| {
                    read_row(table, row)
                })?
                .transpose()?;
            return Err(failure(cx, &row.unwrap_or_default()));
        }
        writer.write(cx, key, id, true)?;
    }
    cx.txn.finish_index(writer.tree);
    Ok(relation)
}

/// To be called for any relation whose tree is to be dropped. If it is an index, later writes to
/// its table can no longer be told apart by its keys.
pub fn retire(cx: &Context, relation: &Relation) {
    if let Some(table) = relation.index().and_then(|index| cx.catalog.find_relation(index.table)) {
        cx.txn.transfer_reads(cx.catalog.tree(relation), cx.catalog.tree(table));
    }
}

pub fn rebuild(cx: &mut Context, table: &Relation, index: Oid) -> Result<()> {
    cx.txn.lock(cx.relation_tag(index), LockMode::AccessExclusive, true)?;
    let mut relation = load_relation(cx, index)?;
    retire(cx, &relation);
    replace_tree(cx, &mut relation)?;
    build(cx, table, relation).map(drop)
}

/// The caller holds the table exclusively.
pub fn rebuild_all(cx: &mut Context, table: &Relation) -> Result<()> {
    let indexes: Vec<Oid> =
        cx.catalog.indexes(table.oid).map(|(relation, _)| relation.oid).collect();
    indexes.into_iter().try_for_each(|index| rebuild(cx, table, index))
}

/// For an index over records, whose entries all change when those gain or lose a field.
pub fn rebuild_index(cx: &mut Context, oid: Oid) -> Result<()> {
    let table = cx.catalog.relation(oid)?.index().expect("it is an index").table;
    let table = cx.open_oid(table, LockMode::AccessExclusive)?;
    rebuild(cx, &table, oid)
}

//! Reading and replacing all of a table's rows.

use super::index_build;
use super::store::{load_relation, replace_tree, save_relation};
use crate::catalog::{Relation, RowId};
use crate::error::Result;
use crate::executor::{Context, Planned, Running, read_row};
use crate::modify::TableWriter;
use crate::types::{Oid, Value, row};

/// Visits a table's latest rows. The caller's lock keeps writers out.
pub fn for_each_row(
    cx: &mut Context,
    table: &Relation,
    mut visit: impl FnMut(&mut Context, RowId, Vec<Value>) -> Result<()>,
) -> Result<()> {
    for_each_stored(cx, table, |cx, id, row| visit(cx, id, read_row(table, row)?))
}

/// As [`for_each_row`], with the rows not decoded.
pub fn for_each_stored(
    cx: &mut Context,
    table: &Relation,
    mut visit: impl FnMut(&mut Context, RowId, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut rows =
        cx.txn.scan(&cx.txn.latest(), cx.catalog.tree(table), Default::default(), false)?;
    cx.scan_as(cx.owner_of(table.oid), |cx| {
        while let Some(row) = rows.advance()? {
            cx.txn.interrupt().check()?;
            visit(cx, RowId::from_key(row.key), row.value)?;
        }
        Ok(())
    })
}

/// The table with an empty tree, yet to be saved.
fn with_new_tree(cx: &mut Context, old: &Relation) -> Result<Relation> {
    let mut table = old.clone();
    replace_tree(cx, &mut table)?;
    cx.txn.replace_tree(cx.catalog.tree(old), cx.catalog.tree(&table));
    Ok(table)
}

/// Writes each row anew, under the same id, and builds the indexes again.
pub fn rewrite(
    cx: &mut Context,
    table: Oid,
    mut change: impl FnMut(&mut Context, &mut Vec<Value>) -> Result<()>,
) -> Result<()> {
    let old = load_relation(cx, table)?;
    let mut table = with_new_tree(cx, &old)?;
    cx.txn.continue_row_ids(cx.catalog.tree(&old), cx.catalog.tree(&table))?;
    // Every row is about to get a value of its own in every column.
    for column in &mut table.columns {
        column.missing = Value::Null;
    }

    for_each_row(cx, &old, |cx, id, mut values| {
        for (value, column) in values.iter_mut().zip(&old.columns) {
            if column.is_dropped {
                *value = Value::Null;
            }
        }
        change(cx, &mut values)?;
        cx.txn.write(cx.catalog.tree(&table), &id.key(), Some(&row::encode(&values)), 1)
    })?;

    let table = save_relation(cx, table)?;
    index_build::rebuild_all(cx, &table)
}

/// Shows older snapshots the rows that a table has just been given in a new tree. They would see
/// none otherwise.
pub fn freeze(cx: &mut Context, table: Oid) -> Result<()> {
    let tree = cx.catalog.tree(cx.catalog.relation(table)?);
    cx.txn.freeze_tree(tree);
    Ok(())
}

/// Gives a table and its indexes empty trees.
pub fn empty(cx: &mut Context, table: Oid) -> Result<()> {
    let table = with_new_tree(cx, &load_relation(cx, table)?)?;
    let table = save_relation(cx, table)?;
    index_build::rebuild_all(cx, &table)
}

/// ON COMMIT DELETE ROWS. Such a table starts each transaction empty, so its rows are all in the
/// buffer, and nothing needs to reach the log or the catalog.
pub fn discard(cx: &mut Context, table: Oid) -> Result<()> {
    let tree = cx.catalog.tree(cx.catalog.relation(table)?);
    cx.txn.discard_writes(tree);
    for (index, _) in cx.catalog.indexes(table) {
        cx.txn.discard_writes(cx.catalog.tree(index));
    }
    Ok(())
}

/// Inserts the result of a query, and returns the count of its rows.
pub fn fill(cx: &mut Context, table: Oid, (compiled, parameters): Planned) -> Result<u64> {
    let writer = TableWriter::new(cx, cx.catalog.relation(table)?.clone());
    let mut running = Running::start(cx, compiled, parameters)?;
    running.pull(cx, |cx, row| {
        let values: Vec<Value> = row.values().cloned().collect();
        writer.insert(cx, &values)?;
        Ok(true)
    })?;
    Ok(running.row_count)
}

//! Checking that a row's foreign key is present in the table that it refers to.
//!
//! A referencing row locks the row that it refers to FOR KEY SHARE. So whoever deletes that row or
//! changes its key has waited for all who refer to it, and then finds their rows by reading the
//! latest state, whatever its level.

use std::sync::Arc;

use super::Layout;
use super::errors::{describe_key, on_table};
use super::row_lock::{Locked, Purpose, lock_row};
use super::target::partition_key;
use crate::catalog::{Constraint, ForeignKey, Relation, RowId};
use crate::error::{Result, bail, error};
use crate::executor::eval::evaluate_row;
use crate::executor::{Context, read_row};
use crate::plan::{LockStrength, LockWait, Planning};
use crate::storage::{Key, KeyRange};
use crate::txn::{LockMode, View};
use crate::types::{Value, key};

/// `Key (a)=(1)`, or just `Key` for a user who may not read those columns.
pub fn describe(cx: &Context, table: &Relation, positions: &[usize], row: &[Value]) -> String {
    if !cx.may_see_columns(table, positions) {
        return "Key".to_owned();
    }
    let parts = positions.iter().map(|&position| {
        let field = &table.columns[position].field;
        (field.name.to_string(), field.ty, &row[position])
    });
    format!("Key {}", describe_key(cx, parts))
}

/// Whether a row of the referenced table has these values, which go with the key's pairs. With
/// `locks`, that row is locked FOR KEY SHARE.
pub fn is_present(
    cx: &mut Context,
    key: &ForeignKey,
    values: &[Value],
    view: &View,
    locks: bool,
) -> Result<bool> {
    let root = cx.open_oid(key.table, LockMode::RowShare)?;
    let root_index = cx.catalog.relation(key.index)?.clone();
    let prefix = index_prefix(key, &root_index, values);
    let Some(Leaf { table, index }) = find_leaf(cx, key, &root, root_index, values)? else {
        return Ok(false);
    };

    // An index that is newer than the snapshot can only be read as it is now.
    let definition = index.index().expect("a foreign key names an index");
    let is_too_new = view.lsn() < cx.catalog.index_horizon(&index, definition);
    let view = if is_too_new { &cx.txn.latest() } else { view };
    let found = cx
        .txn
        .scan(view, cx.catalog.tree(&index), KeyRange::prefix(&prefix), false)?
        .advance()?
        .map(|entry| RowId::from_key(entry.key));
    let Some(id) = found else { return Ok(false) };
    if !locks {
        return Ok(true);
    }

    match lock_row(cx, &table, id, LockStrength::KeyShare, LockWait::Block, view, Purpose::Lock)? {
        Locked::Unchanged(_) => Ok(true),
        Locked::Changed(row) => {
            let row = read_row(&table, &row)?;
            let layout = Layout::new(&table, &root);
            let mut pairs = key.pairs.iter().zip(values);
            Ok(pairs.all(|(pair, value)| row[layout.position(pair.referenced)] == *value))
        }
        Locked::Gone | Locked::ChangedBySelf => Ok(false),
    }
}

/// The values as a key of the referenced index, whose columns may be in another order.
fn index_prefix(key: &ForeignKey, index: &Relation, values: &[Value]) -> Key {
    let mut prefix = Key::new();
    for (column, order) in &index.index().expect("a foreign key names an index").keys {
        let pair = key
            .pairs
            .iter()
            .position(|pair| column.uses_position(pair.referenced))
            .expect("the index has the key's columns");
        key::append(&values[pair], *order, &mut prefix);
    }
    prefix
}

/// A table that stores rows, and its part of the referenced index.
struct Leaf {
    table: Arc<Relation>,
    index: Arc<Relation>,
}

/// The partition that would hold the values, or the table itself if it has no partitions. The
/// values are enough to tell, since a unique key has all columns of the partition key.
fn find_leaf(
    cx: &mut Context,
    key: &ForeignKey,
    root: &Arc<Relation>,
    mut index: Arc<Relation>,
    values: &[Value],
) -> Result<Option<Leaf>> {
    let mut table = root.clone();
    while table.is_partitioned() {
        let layout = Layout::new(&table, root);
        let mut row = vec![Value::Null; table.columns.len()];
        for (pair, value) in key.pairs.iter().zip(values) {
            row[layout.position(pair.referenced)] = value.clone();
        }
        let partition_key = partition_key(cx, &table, &row)?;
        let Some(partition) = cx.catalog.partition_for(&table, &partition_key) else {
            return Ok(None);
        };
        let partition = partition.oid;

        table = cx.open_oid(partition, LockMode::RowShare)?;
        let part =
            cx.catalog.indexes(partition).find(|(part, _)| part.parents.contains(&index.oid));
        let Some((part, _)) = part else {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "index \"{}\" does not cover all partitions",
                index.name
            );
        };
        index = part.clone();
    }
    Ok(Some(Leaf { table, index }))
}

/// Fails unless the row's key is null or is present in the referenced table.
///
/// Without `locks`, the caller has locked the whole referenced table, and its latest state counts.
pub fn check_reference(
    cx: &mut Context,
    table: &Relation,
    constraint: &Constraint,
    key: &ForeignKey,
    row: &[Value],
    locks: bool,
) -> Result<()> {
    let null_count = key.pairs.iter().filter(|pair| row[pair.column].is_null()).count();
    if null_count == key.pairs.len() || (null_count > 0 && !key.match_full) {
        return Ok(());
    }
    let detail = if null_count > 0 {
        "MATCH FULL does not allow mixing of null and nonnull key values.".to_owned()
    } else {
        let values: Vec<Value> = key
            .pairs
            .iter()
            .map(|pair| evaluate_row(&pair.as_referenced, row, cx))
            .collect::<Result<_>>()?;
        cx.open_oid(key.table, LockMode::RowShare)?;
        let view = if locks { cx.txn.next_view()? } else { cx.txn.latest() };
        if is_present(cx, key, &values, &view, locks)? {
            return Ok(());
        }
        let positions: Vec<usize> = key.pairs.iter().map(|pair| pair.column).collect();
        format!(
            "{} is not present in table \"{}\".",
            describe(cx, table, &positions, row),
            cx.catalog.relation(key.table)?.name
        )
    };
    let error = error!(
        FOREIGN_KEY_VIOLATION,
        "insert or update on table \"{}\" violates foreign key constraint \"{}\"",
        table.name,
        constraint.name
    );
    Err(on_table(error, cx, table).detail(detail).constraint(&constraint.name))
}

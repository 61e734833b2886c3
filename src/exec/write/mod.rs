//! Writing rows: index upkeep, constraints, and the locks that make both right under concurrency.
//!
//! An index entry is its key followed by the row id, with no value. Whoever adds or removes a value of a unique index
//! holds a lock on that value until it ends, so a writer that has the lock and then looks sees the final answer.

mod checks;
mod foreign_key;
mod row_lock;
mod unique;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Context;
use super::eval::evaluate_row;
use crate::catalog::{ConstraintKind, Generation, Relation, RowId};
use crate::error::{Error, Result, error};
use crate::storage::TreeId;
use crate::txn::View;
use crate::types::Value;
use crate::types::row::{self, RowReader};
use checks::Work;
pub use checks::{Check, ConstraintModes, run_checks, run_deferred};
pub use foreign_key::{KeyPlans, check_reference};
pub use row_lock::{Locked, Purpose, RowWait, lock_row};
pub use unique::IndexWriter;

pub fn read_row(table: &Relation, bytes: &[u8]) -> Result<Vec<Value>> {
    let mut reader = RowReader::new(bytes);
    let mut row = Vec::with_capacity(table.columns.len());
    for column in &table.columns {
        row.push(if reader.is_done() { column.missing.clone() } else { reader.read()? });
    }
    Ok(row)
}

/// `(a, b)=(1, 2)`, as the details of errors show a key.
pub fn describe_key<'a>(cx: &Context, parts: impl Iterator<Item = (String, crate::types::Type, &'a Value)>) -> String {
    let (names, values): (Vec<String>, Vec<String>) =
        parts.map(|(name, ty, value)| (name, show(cx, ty, value))).unzip();
    format!("({})=({})", names.join(", "), values.join(", "))
}

fn show(cx: &Context, ty: crate::types::Type, value: &Value) -> String {
    value.non_null().and_then(|value| ty.to_text(value, cx).ok()).unwrap_or_else(|| "null".to_owned())
}

/// Names the table in the error's fields.
pub fn on_table(error: Error, cx: &Context, table: &Relation) -> Error {
    error.table(cx.catalog.schema_name(table.schema), &table.name)
}

/// The positions of the columns that a foreign key could refer to.
pub fn key_columns(cx: &Context, table: &Relation) -> Vec<usize> {
    cx.catalog
        .indexes(table.oid)
        .filter(|(_, index)| index.is_unique)
        .filter_map(|(_, index)| index.plain_columns())
        .flatten()
        .collect()
}

pub struct TableWriter {
    pub table: Arc<Relation>,
    pub key_columns: Vec<usize>,
    tree: TreeId,
    indexes: Vec<IndexWriter>,
    is_referenced: bool,
}

impl TableWriter {
    pub fn new(cx: &Context, table: Arc<Relation>) -> Self {
        let (mut indexes, mut key_columns, mut is_referenced) = (Vec::new(), Vec::new(), false);
        for relation in cx.catalog.dependents(table.oid) {
            is_referenced |= relation.foreign_keys().any(|(_, key)| key.table == table.oid);
            if let Some(index) = relation.index() {
                key_columns.extend(index.plain_columns().filter(|_| index.is_unique).unwrap_or_default());
                indexes.push(IndexWriter::new(cx, &table, relation.clone()));
            }
        }
        // A generated key changes with the columns that it is made from.
        if key_columns.iter().any(|&position| table.columns[position].generation == Generation::Stored) {
            key_columns = (0..table.columns.len()).collect();
        }
        Self { tree: cx.catalog.tree(&table), table, key_columns, indexes, is_referenced }
    }

    pub fn read(&self, cx: &Context, view: &View, id: RowId) -> Result<Option<Vec<Value>>> {
        cx.txn.get(view, self.tree, &id.key(), |bytes, _| read_row(&self.table, bytes))?.transpose()
    }

    /// Fills in the generated columns, and checks what can be checked on the row alone.
    pub fn complete(&self, cx: &mut Context, row: &mut [Value]) -> Result<()> {
        let table = &self.table;
        for (position, column) in table.live_columns().filter(|(_, column)| column.generation == Generation::Stored) {
            row[position] = column.default.as_ref().map(|expr| evaluate_row(expr, row, cx)).transpose()?.into();
        }
        let failing = |error: Error, cx: &Context| {
            let clip = |text: String| {
                if text.len() > 64 { format!("{}...", &text[..text.floor_char_boundary(64)]) } else { text }
            };
            let values: Vec<String> = table
                .live_columns()
                .map(|(position, column)| clip(show(cx, column.field.ty, &row[position])))
                .collect();
            on_table(error, cx, table).detail(format!("Failing row contains ({}).", values.join(", ")))
        };
        if let Some((_, column)) =
            table.live_columns().find(|(position, column)| column.is_not_null && row[*position].is_null())
        {
            let name = &column.field.name;
            return Err(failing(
                error!(
                    NOT_NULL_VIOLATION,
                    "null value in column \"{name}\" of relation \"{}\" violates not-null constraint", table.name
                ),
                cx,
            )
            .column(name));
        }
        // PostgreSQL reports the first by name.
        let mut broken = None;
        for constraint in &table.constraints {
            if let ConstraintKind::Check(condition) = &constraint.kind
                && evaluate_row(condition, row, cx)? == Value::Bool(false)
            {
                broken = broken.into_iter().chain([&constraint.name]).min();
            }
        }
        broken.map_or(Ok(()), |name| {
            Err(failing(
                error!(CHECK_VIOLATION, "new row for relation \"{}\" violates check constraint \"{name}\"", table.name),
                cx,
            )
            .constraint(name))
        })
    }

    /// The row has been through [`Self::complete`].
    pub fn insert(&self, cx: &mut Context, row: &[Value]) -> Result<()> {
        let store = &cx.txn.engine.store;
        let id = RowId(store.tree(self.tree).serials(|| store.snapshot())?.fetch_add(1, Relaxed));
        self.change(cx, id, None, Some(row))
    }

    /// The caller holds the row's lock.
    pub fn update(&self, cx: &mut Context, id: RowId, old: &[Value], mut new: Vec<Value>) -> Result<Vec<Value>> {
        self.complete(cx, &mut new)?;
        self.change(cx, id, Some(old), Some(&new)).map(|()| new)
    }

    pub fn delete(&self, cx: &mut Context, id: RowId, old: &[Value]) -> Result<()> {
        self.change(cx, id, Some(old), None)
    }

    fn change(&self, cx: &mut Context, id: RowId, old: Option<&[Value]>, new: Option<&[Value]>) -> Result<()> {
        let bytes = new.map(row::encode);
        crate::types::check_size(bytes.as_ref().map_or(0, Vec::len))?;
        cx.txn.write(self.tree, &id.key(), bytes.as_deref(), i8::from(new.is_some()) - i8::from(old.is_some()))?;
        self.indexes.iter().try_for_each(|index| index.change(cx, &self.table, id, old, new))?;

        if let Some(old) = old.filter(|_| self.is_referenced) {
            let is_kept = |position: usize| new.is_some_and(|new| new[position].is_identical(&old[position]));
            for (child, constraint, key) in cx.catalog.referencing(self.table.oid) {
                if !key.pairs.iter().all(|pair| is_kept(pair.referenced))
                    && key.pairs.iter().all(|pair| !old[pair.referenced].is_null())
                {
                    cx.checks.push_back(Check {
                        table: child.oid,
                        constraint: constraint.oid,
                        work: Work::Referenced { old: old.into(), new: new.map(Into::into) },
                    });
                }
            }
        }
        for (constraint, key) in self.table.foreign_keys() {
            if new.is_some_and(|new| {
                old.is_none_or(|old| key.pairs.iter().any(|pair| old[pair.column] != new[pair.column]))
            }) {
                cx.checks.push_back(Check {
                    table: self.table.oid,
                    constraint: constraint.oid,
                    work: Work::Referencing(id),
                });
            }
        }
        Ok(())
    }

    fn arbiters<'a>(&'a self, chosen: &'a [crate::types::Oid]) -> impl Iterator<Item = &'a IndexWriter> {
        self.indexes.iter().filter(|index| chosen.contains(&index.relation.oid))
    }

    /// A row that stands in the way of inserting `row`. If there is none, the keys stay locked for the insert.
    pub fn find_conflict(
        &self,
        cx: &mut Context,
        row: &[Value],
        arbiters: &[crate::types::Oid],
    ) -> Result<Option<RowId>> {
        let lock_count = cx.txn.lock_count();
        for index in self.arbiters(arbiters) {
            if let Some(key) = index.unique_key(cx, row)? {
                index.lock(cx, &key, true)?;
                if let Some(holder) = index.holder(cx, &key, None)? {
                    // The holder's own writer may need these to finish.
                    cx.txn.release_locks_from(lock_count);
                    return Ok(Some(holder));
                }
            }
        }
        Ok(None)
    }

    pub fn conflicts(
        &self,
        cx: &mut Context,
        existing: &[Value],
        proposed: &[Value],
        arbiters: &[crate::types::Oid],
    ) -> Result<bool> {
        for index in self.arbiters(arbiters) {
            if index
                .unique_key(cx, existing)?
                .is_some_and(|key| index.unique_key(cx, proposed).is_ok_and(|other| other == Some(key)))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A transaction with one snapshot cannot act on a conflict with a row that the snapshot lacks.
    pub fn require_visible(&self, cx: &mut Context, id: RowId) -> Result<()> {
        let version = cx.txn.get(&cx.txn.latest(), self.tree, &id.key(), |_, version| version)?;
        if version.is_some_and(|version| row_lock::is_beyond_snapshot(cx, version)) {
            Err(row_lock::concurrent("update"))
        } else {
            Ok(())
        }
    }
}

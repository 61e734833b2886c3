//! Writing one stored table: the row itself, its indexes, and the constraints on it.

use std::sync::{Arc, OnceLock, Weak};

use super::errors::{on_table, value_text};
use super::row_lock::{concurrent_change, is_beyond_snapshot};
use super::target::partition_key;
use super::{IndexWriter, Layout};
use crate::catalog::{ConstraintKind, Generation, Relation, RowId};
use crate::error::{Error, Result, error};
use crate::executor::after::{Check, Work};
use crate::executor::eval::evaluate_row;
use crate::executor::{Context, read_row};
use crate::instance::statistics;
use crate::instance::statistics::RelationCounts;
use crate::mvcc::Tree;
use crate::runtime::check_size;
use crate::storage::TreeId;
use crate::txn::View;
use crate::types::{Oid, Value, row};

/// A session keeps its row buffer for the next write only up to this size.
const MAX_SPARE_BYTES: usize = 2048;

/// All that writing a table needs from the catalog, looked up once.
pub struct TableWriter {
    pub table: Arc<Relation>,
    /// The positions whose change makes an update exclude FOR KEY SHARE.
    pub key_columns: Vec<usize>,
    tree: TreeId,
    /// Found at the first insert or delete. An idle session must not keep a dropped table's blocks.
    stored: OnceLock<Weak<Tree>>,
    pub(super) counts: Arc<RelationCounts>,
    indexes: Vec<IndexWriter>,
    /// Whether a foreign key refers to it.
    is_referenced: bool,
    pub(super) has_children: bool,
    /// The partitioned tables above it, nearest first.
    ancestors: Vec<(Arc<Relation>, Layout)>,
}

impl TableWriter {
    pub fn new(cx: &Context, table: Arc<Relation>) -> Self {
        let mut indexes = Vec::new();
        let mut key_columns = Vec::new();
        let mut is_referenced = false;
        let mut has_children = false;
        for relation in cx.catalog.dependents(table.oid) {
            has_children |= relation.parents.contains(&table.oid);
            is_referenced |= relation.foreign_keys().any(|(_, key)| key.table == table.oid);
            if let Some(index) = relation.index() {
                if index.is_unique {
                    key_columns.extend(index.plain_columns().unwrap_or_default());
                }
                indexes.push(IndexWriter::new(cx, &table, relation.clone()));
            }
        }
        // A generated key changes with the columns that it is made from.
        if key_columns
            .iter()
            .any(|&position| table.columns[position].generation == Generation::Stored)
        {
            key_columns = (0..table.columns.len()).collect();
        }
        let ancestors = cx
            .catalog
            .ancestors(&table)
            .map(|ancestor| (ancestor.clone(), Layout::new(&table, ancestor)))
            .collect();
        Self {
            counts: cx.backend.counts.of_relation(table.oid, &cx.catalog, cx.txn.id),
            tree: cx.catalog.tree(&table),
            stored: OnceLock::new(),
            table,
            key_columns,
            indexes,
            is_referenced,
            has_children,
            ancestors,
        }
    }

    /// The tree that holds the table's rows.
    pub fn tree(&self) -> TreeId {
        self.tree
    }

    pub fn indexes(&self) -> &[IndexWriter] {
        &self.indexes
    }

    /// The command by which the transaction last wrote a row.
    pub fn own_stamp(&self, cx: &Context, id: RowId) -> Result<Option<u64>> {
        cx.txn.own_stamp(self.tree, &id.key())
    }

    /// Adds the row to an error about it, as its detail.
    pub fn failing(&self, error: Error, cx: &Context, row: &[Value]) -> Error {
        let clip = |text: String| {
            if text.len() > 64 {
                format!("{}...", &text[..text.floor_char_boundary(64)])
            } else {
                text
            }
        };
        let values: Vec<String> = self
            .table
            .live_columns()
            .map(|(position, column)| clip(value_text(cx, column.field.ty, &row[position])))
            .collect();
        on_table(
            error.detail(format!("Failing row contains ({}).", values.join(", "))),
            cx,
            &self.table,
        )
    }

    /// Whether each table above would route the row here.
    pub fn is_within_bound(&self, cx: &mut Context, row: &[Value]) -> Result<bool> {
        let mut child = &self.table;
        for (parent, layout) in &self.ancestors {
            let key = partition_key(cx, parent, &layout.outward(row))?;
            let holds = child
                .bound
                .as_ref()
                .zip(parent.partitioning.as_ref())
                .is_some_and(|(bound, partitioning)| bound.holds(partitioning, &key));
            if !holds
                && cx.catalog.partition_for(parent, &key).is_none_or(|found| found.oid != child.oid)
            {
                return Ok(false);
            }
            child = parent;
        }
        Ok(true)
    }

    /// Fails unless [`Self::is_within_bound`].
    pub fn check_bound(&self, cx: &mut Context, row: &[Value]) -> Result<()> {
        if self.is_within_bound(cx, row)? {
            return Ok(());
        }
        Err(self.failing(
            error!(
                CHECK_VIOLATION,
                "new row for relation \"{}\" violates partition constraint", self.table.name
            ),
            cx,
            row,
        ))
    }

    pub fn read(&self, cx: &Context, view: &View, id: RowId) -> Result<Option<Vec<Value>>> {
        cx.txn.get(view, self.tree, &id.key(), |bytes, _| read_row(&self.table, bytes))?.transpose()
    }

    /// Fills in the generated columns, and checks what can be checked on the row alone.
    pub fn complete(&self, cx: &mut Context, row: &mut [Value]) -> Result<()> {
        for (position, column) in self.table.live_columns() {
            if column.generation == Generation::Stored {
                row[position] = match &column.default {
                    Some(expr) => evaluate_row(expr, row, cx)?,
                    None => Value::Null,
                };
            }
        }
        self.check_not_null(cx, row)?;
        self.check_conditions(cx, row)
    }

    fn check_not_null(&self, cx: &Context, row: &[Value]) -> Result<()> {
        for (position, column) in self.table.live_columns() {
            if column.is_not_null && row[position].is_null() {
                let name = &column.field.name;
                let error = error!(
                    NOT_NULL_VIOLATION,
                    "null value in column \"{name}\" of relation \"{}\" \
                     violates not-null constraint",
                    self.table.name
                );
                return Err(self.failing(error, cx, row).column(name));
            }
        }
        Ok(())
    }

    /// Tests the CHECK constraints. Of several that fail, PostgreSQL reports the first by name.
    fn check_conditions(&self, cx: &mut Context, row: &[Value]) -> Result<()> {
        let mut violated = None;
        for constraint in &self.table.constraints {
            if let ConstraintKind::Check(condition) = &constraint.kind
                && evaluate_row(condition, row, cx)? == Value::Bool(false)
                && violated.is_none_or(|earlier| &constraint.name < earlier)
            {
                violated = Some(&constraint.name);
            }
        }
        let Some(name) = violated else { return Ok(()) };
        let error = error!(
            CHECK_VIOLATION,
            "new row for relation \"{}\" violates check constraint \"{name}\"", self.table.name
        );
        Err(self.failing(error, cx, row).constraint(name))
    }

    fn stored_tree(&self, cx: &Context) -> Arc<Tree> {
        let store = &cx.txn.engine.store;
        let known = self.stored.get_or_init(|| Arc::downgrade(&store.tree(self.tree)));
        known.upgrade().unwrap_or_else(|| store.tree(self.tree))
    }

    /// The row has been through [`Self::complete`].
    pub fn insert(&self, cx: &mut Context, row: &[Value]) -> Result<RowId> {
        let id = RowId(cx.txn.engine.next_row_id(self.tree, &self.stored_tree(cx))?);
        self.change(cx, id, None, Some(row))?;
        Ok(id)
    }

    /// Queues the actions of the foreign keys that refer to the row `old`. `successor` is what the
    /// row has become and in which table, or `None` if it was deleted.
    pub fn queue_references(
        &self,
        cx: &mut Context,
        old: &[Value],
        successor: Option<(&Relation, &[Value])>,
    ) {
        let may_be_referenced = self.is_referenced || !self.ancestors.is_empty();
        if !may_be_referenced || !self.enforces_keys(cx) {
            return;
        }
        // A key may refer to any partitioned table above this one.
        for (ancestor, layout) in &self.ancestors {
            queue_references_to(cx, ancestor, &layout.outward(old), successor);
        }
        queue_references_to(cx, &self.table, old, successor);
    }

    fn enforces_keys(&self, cx: &Context) -> bool {
        self.table.enforces_keys && !cx.settings.is_replication_role_replica
    }

    /// Inserts, updates or deletes a row, with its index entries. The caller holds the row's lock.
    /// After a delete it also calls [`Self::queue_references`].
    pub fn change(
        &self,
        cx: &mut Context,
        id: RowId,
        old: Option<&[Value]>,
        new: Option<&[Value]>,
    ) -> Result<()> {
        self.counts.count(match (old, new) {
            (None, _) => statistics::Event::Insert,
            (_, None) => statistics::Event::Delete,
            _ => statistics::Event::Update,
        });
        if new.is_none() {
            let is_permanent = !self.table.is_temporary();
            cx.txn.retire_row_id(self.tree, &self.stored_tree(cx), id.0, is_permanent)?;
        }

        let growth = i8::from(new.is_some()) - i8::from(old.is_some());
        self.write_row(cx, id, new, growth)?;
        for index in &self.indexes {
            index.change(cx, &self.table, id, old, new)?;
        }

        match (old, new) {
            (Some(old), Some(new)) => self.queue_references(cx, old, Some((&self.table, new))),
            (Some(_), None) if !self.ancestors.is_empty() => {
                cx.instance.note_move(self.tree, id, false)
            }
            _ => {}
        }
        if let Some(new) = new
            && self.enforces_keys(cx)
        {
            self.queue_foreign_keys(cx, id, old, new);
        }
        Ok(())
    }

    /// `growth` is the change in the table's count of rows.
    fn write_row(
        &self,
        cx: &mut Context,
        id: RowId,
        new: Option<&[Value]>,
        growth: i8,
    ) -> Result<()> {
        let mut bytes = std::mem::take(&mut cx.session.spare_row);
        bytes.clear();
        for value in new.unwrap_or_default() {
            row::append(value, &mut bytes);
        }
        check_size(bytes.len())?;
        cx.txn.write(self.tree, &id.key(), new.is_some().then_some(&bytes[..]), growth)?;
        if bytes.capacity() <= MAX_SPARE_BYTES {
            cx.session.spare_row = bytes;
        }
        Ok(())
    }

    /// Queues a check of each of the table's foreign keys in which the row has a new value.
    fn queue_foreign_keys(
        &self,
        cx: &mut Context,
        id: RowId,
        old: Option<&[Value]>,
        new: &[Value],
    ) {
        for (constraint, key) in self.table.foreign_keys() {
            let is_changed = old.is_none_or(|old| {
                key.pairs.iter().any(|pair| old[pair.column] != new[pair.column])
            });
            if is_changed {
                cx.statement.after.checks.push_back(Check {
                    table: self.table.oid,
                    constraint: constraint.oid,
                    work: Work::Referencing(id),
                });
            }
        }
    }

    /// The indexes that ON CONFLICT has chosen, or their parts in this partition. None means all.
    fn arbiters<'a>(&'a self, chosen: &'a [Oid]) -> impl Iterator<Item = &'a IndexWriter> {
        self.indexes.iter().filter(|index| {
            chosen.is_empty()
                || index.lineage.iter().chain([&index.relation.oid]).any(|oid| chosen.contains(oid))
        })
    }

    /// A row that stands in the way of inserting `row`. If there is none, the keys stay locked for
    /// the insert.
    pub fn find_conflict(
        &self,
        cx: &mut Context,
        row: &[Value],
        arbiters: &[Oid],
    ) -> Result<Option<RowId>> {
        let lock_count = cx.txn.lock_count();
        for index in self.arbiters(arbiters) {
            if let Some(key) = index.unique_key(cx, row)? {
                index.lock(cx, &key, true)?;
                if let Some(holder) = index.holder(cx, &self.table, row, &key, None)? {
                    // The holder's own writer may need these to finish.
                    cx.txn.release_locks_from(lock_count);
                    return Ok(Some(holder));
                }
            }
        }
        Ok(None)
    }

    /// Whether two rows have the same key in one of the arbiters.
    pub fn conflicts(
        &self,
        cx: &mut Context,
        existing: &[Value],
        proposed: &[Value],
        arbiters: &[Oid],
    ) -> Result<bool> {
        for index in self.arbiters(arbiters) {
            if let Some(key) = index.unique_key(cx, existing)?
                && index.unique_key(cx, proposed).is_ok_and(|other| other == Some(key))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A transaction with one snapshot cannot act on a conflict with a row that the snapshot lacks.
    pub fn require_visible(&self, cx: &mut Context, id: RowId) -> Result<()> {
        let version = cx.txn.get(&cx.txn.latest(), self.tree, &id.key(), |_, version| version)?;
        if version.is_some_and(|version| is_beyond_snapshot(cx, version)) {
            Err(concurrent_change("update"))
        } else {
            Ok(())
        }
    }
}

/// For one table that foreign keys may refer to. `old` is in its layout.
fn queue_references_to(
    cx: &mut Context,
    table: &Relation,
    old: &[Value],
    successor: Option<(&Relation, &[Value])>,
) {
    // A row that has moved out from under this table is as good as deleted.
    let stays_below = |home: &Relation| {
        home.oid == table.oid || cx.catalog.ancestors(home).any(|above| above.oid == table.oid)
    };
    let new = match successor {
        Some((home, row)) if stays_below(home) => Some(Layout::new(home, table).outward(row)),
        _ => None,
    };
    let is_kept = |position: usize| {
        new.as_ref().is_some_and(|new| new[position].is_identical(&old[position]))
    };

    for (child, constraint, key) in cx.catalog.referencing(table.oid) {
        let keeps_key = key.pairs.iter().all(|pair| is_kept(pair.referenced));
        if keeps_key || key.pairs.iter().any(|pair| old[pair.referenced].is_null()) {
            continue;
        }
        cx.statement.after.checks.push_back(Check {
            table: child.oid,
            constraint: constraint.oid,
            work: Work::Referenced { old: old.into(), new: new.as_deref().map(Into::into) },
        });
    }
}

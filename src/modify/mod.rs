//! Writing rows: index upkeep, constraints, and the locks that make both right under concurrency.
//!
//! An index entry is its key followed by the row id, with no value. Whoever adds or removes a value
//! of a unique index holds a lock on that value until it ends, so a writer that has the lock and
//! then looks sees the final answer.

mod checks;
mod foreign_key;
mod lock_rows;
mod operator;

mod row_lock;
mod target;
mod trigger;
mod unique;

use std::sync::{Arc, OnceLock, Weak};

pub use checks::{has_pending_checks, run_checks, run_deferred, set_constraints};
pub use foreign_key::check_reference;
pub use operator::Handler;

pub use row_lock::{Locked, Purpose, lock_row};
pub use target::{Layout, Member, Placed, Target, partition_key};
pub use trigger::Event;
pub use unique::IndexWriter;

use crate::catalog::{ConstraintKind, Generation, Relation, RowId};
use crate::error::{Error, Result, error};
use crate::executor::after::{Check, Work};
use crate::executor::eval::evaluate_row;
use crate::executor::{Context, read_row};
use crate::instance::statistics;
use crate::instance::statistics::RelationCounts;
use crate::mvcc::Tree;
use crate::storage::TreeId;
use crate::txn::View;
use crate::types::row::{self};
use crate::types::{Oid, Value};

const MAX_SPARE_BYTES: usize = 2048;

/// `(a, b)=(1, 2)`, as the details of errors show a key.
pub fn describe_key<'a>(
    cx: &Context,
    parts: impl Iterator<Item = (String, crate::types::Type, &'a Value)>,
) -> String {
    let (names, values): (Vec<String>, Vec<String>) =
        parts.map(|(name, ty, value)| (name, show(cx, ty, value))).unzip();
    format!("({})=({})", names.join(", "), values.join(", "))
}

fn show(cx: &Context, ty: crate::types::Type, value: &Value) -> String {
    value
        .non_null()
        .and_then(|value| ty.to_text(value, cx).ok())
        .unwrap_or_else(|| "null".to_owned())
}

/// Names the table in the error's fields. The detail shows rows, so it goes unless the user may
/// read them.
pub fn on_table(mut error: Error, cx: &Context, table: &Relation) -> Error {
    error.detail.take_if(|_| !cx.may_see_rows(table));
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

pub fn changed_by_trigger() -> Error {
    error!(
        TRIGGERED_DATA_CHANGE_VIOLATION,
        "tuple to be updated was already modified by an operation triggered by the current command"
    )
    .hint(
        "Consider using an AFTER trigger instead of a BEFORE trigger to propagate changes to \
         other rows.",
    )
}

pub struct TableWriter {
    pub table: Arc<Relation>,
    pub key_columns: Vec<usize>,
    tree: TreeId,
    /// Found at the first insert or delete. An idle session must not keep a dropped table's blocks.
    stored: OnceLock<Weak<Tree>>,
    counts: Arc<RelationCounts>,
    indexes: Vec<IndexWriter>,
    is_referenced: bool,
    has_children: bool,
    /// The partitioned tables above it, nearest first.
    ancestors: Vec<(Arc<Relation>, Layout)>,
}

impl TableWriter {
    pub fn new(cx: &Context, table: Arc<Relation>) -> Self {
        let (mut indexes, mut key_columns, mut is_referenced) = (Vec::new(), Vec::new(), false);
        let mut has_children = false;
        for relation in cx.catalog.dependents(table.oid) {
            has_children |= relation.parents.contains(&table.oid);
            is_referenced |= relation.foreign_keys().any(|(_, key)| key.table == table.oid);
            if let Some(index) = relation.index() {
                key_columns
                    .extend(index.plain_columns().filter(|_| index.is_unique).unwrap_or_default());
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
            .map(|(position, column)| clip(show(cx, column.field.ty, &row[position])))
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
        let table = &self.table;
        for (position, column) in
            table.live_columns().filter(|(_, column)| column.generation == Generation::Stored)
        {
            row[position] =
                column.default.as_ref().map(|expr| evaluate_row(expr, row, cx)).transpose()?.into();
        }
        let failing = |error: Error, cx: &Context| self.failing(error, cx, row);
        if let Some((_, column)) = table
            .live_columns()
            .find(|(position, column)| column.is_not_null && row[*position].is_null())
        {
            let name = &column.field.name;
            return Err(failing(
                error!(
                    NOT_NULL_VIOLATION,
                    "null value in column \"{name}\" of relation \"{}\" violates not-null \
                     constraint",
                    table.name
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
                error!(
                    CHECK_VIOLATION,
                    "new row for relation \"{}\" violates check constraint \"{name}\"", table.name
                ),
                cx,
            )
            .constraint(name))
        })
    }

    fn stored_tree(&self, cx: &Context) -> Arc<Tree> {
        let store = &cx.txn.engine.store;
        let known = self.stored.get_or_init(|| Arc::downgrade(&store.tree(self.tree)));
        known.upgrade().unwrap_or_else(|| store.tree(self.tree))
    }

    /// The row has been through [`Self::complete`].
    pub fn insert(&self, cx: &mut Context, row: &[Value]) -> Result<RowId> {
        let id = RowId(cx.txn.engine.next_row_id(self.tree, &self.stored_tree(cx))?);
        self.change(cx, id, None, Some(row)).map(|()| id)
    }

    /// Queues the work of the foreign keys that refer to a row which is deleted, or has become a
    /// row of some table.
    pub fn queue_references(
        &self,
        cx: &mut Context,
        old: &[Value],
        successor: Option<(&Relation, &[Value])>,
    ) {
        if !self.is_referenced && self.ancestors.is_empty() || !self.enforces_keys(cx) {
            return;
        }
        let own = Layout::new(&self.table, &self.table);
        for (table, layout) in self
            .ancestors
            .iter()
            .map(|(table, layout)| (table, layout))
            .chain([(&self.table, &own)])
        {
            let is_below = |(home, _): &(&Relation, _)| {
                home.oid == table.oid
                    || cx.catalog.ancestors(home).any(|above| above.oid == table.oid)
            };
            let (old, new) = (
                layout.outward(old),
                successor.filter(is_below).map(|(home, row)| Layout::new(home, table).outward(row)),
            );
            let is_kept = |position: usize| {
                new.as_ref().is_some_and(|new| new[position].is_identical(&old[position]))
            };
            for (child, constraint, key) in cx.catalog.referencing(table.oid) {
                if !key.pairs.iter().all(|pair| is_kept(pair.referenced))
                    && key.pairs.iter().all(|pair| !old[pair.referenced].is_null())
                {
                    let work = Work::Referenced {
                        old: old[..].into(),
                        new: new.as_deref().map(Into::into),
                    };
                    cx.statement.after.checks.push_back(Check {
                        table: child.oid,
                        constraint: constraint.oid,
                        work,
                    });
                }
            }
        }
    }

    fn enforces_keys(&self, cx: &Context) -> bool {
        self.table.enforces_keys && !cx.settings.is_replication_role_replica
    }

    /// The caller holds the row's lock. After a delete it also calls [`Self::queue_references`].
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
            cx.txn.retire_row_id(
                self.tree,
                &self.stored_tree(cx),
                id.0,
                !self.table.is_temporary(),
            )?;
        }
        let (mut bytes, growth) = (
            std::mem::take(&mut cx.session.spare_row),
            i8::from(new.is_some()) - i8::from(old.is_some()),
        );
        bytes.clear();
        new.into_iter().flatten().for_each(|value| row::append(value, &mut bytes));
        crate::runtime::check_size(bytes.len())?;
        cx.txn.write(self.tree, &id.key(), new.map(|_| &bytes[..]), growth)?;
        if bytes.capacity() <= MAX_SPARE_BYTES {
            cx.session.spare_row = bytes;
        }
        self.indexes.iter().try_for_each(|index| index.change(cx, &self.table, id, old, new))?;

        match (old, new) {
            (Some(old), Some(new)) => self.queue_references(cx, old, Some((&self.table, new))),
            (Some(_), None) if !self.ancestors.is_empty() => {
                cx.instance.note_move(self.tree, id, false)
            }
            _ => {}
        }
        let enforces_keys = self.enforces_keys(cx);
        for (constraint, key) in self.table.foreign_keys().filter(|_| enforces_keys) {
            if new.is_some_and(|new| {
                old.is_none_or(|old| {
                    key.pairs.iter().any(|pair| old[pair.column] != new[pair.column])
                })
            }) {
                cx.statement.after.checks.push_back(Check {
                    table: self.table.oid,
                    constraint: constraint.oid,
                    work: Work::Referencing(id),
                });
            }
        }
        Ok(())
    }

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

    pub fn conflicts(
        &self,
        cx: &mut Context,
        existing: &[Value],
        proposed: &[Value],
        arbiters: &[Oid],
    ) -> Result<bool> {
        for index in self.arbiters(arbiters) {
            if index.unique_key(cx, existing)?.is_some_and(|key| {
                index.unique_key(cx, proposed).is_ok_and(|other| other == Some(key))
            }) {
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

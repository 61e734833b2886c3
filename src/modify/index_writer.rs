//! Keeping one index, and the unique or exclusion constraint that it enforces.
//!
//! An entry is its key followed by the row id, with no value.
//!
//! The index of an exclusion constraint has only the keys that are compared for equality. A writer
//! locks their values, and tests the rows that share them one by one.

use std::sync::Arc;

use md5::{Digest, Md5};

use super::errors::{describe_key, on_table};
use crate::catalog::deparse::Deparser;
use crate::catalog::{Comparison, Index, IndexLayout, Relation, RowId};
use crate::error::{Error, Result, bail, error};
use crate::executor::after::{Check, Work};
use crate::executor::eval::{Values, evaluate_row};
use crate::executor::{Context, read_row};
use crate::storage::{Key, KeyRange, TreeId};
use crate::txn::{Acquired, LockMode, LockTag, Lockable};
use crate::types::{Oid, Value, key};

/// Keys are held in memory for every block, and each comparison may read one whole.
const MAX_KEY_BYTES: usize = 1 << 20;

pub struct IndexWriter {
    pub relation: Arc<Relation>,
    pub tree: TreeId,
    /// The constraint, if it is deferrable.
    deferrable: Option<Oid>,
    /// The indexes of partitioned tables that it is a part of.
    pub lineage: Vec<Oid>,
}

/// A row's place in an index.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub key: Key,
    /// Whether no other row may have this key.
    pub is_exclusive: bool,
}

impl IndexWriter {
    pub fn new(cx: &Context, table: &Relation, relation: Arc<Relation>) -> Self {
        let deferrable =
            table.key_of(relation.oid).filter(|key| key.timing.deferrable).map(|key| key.oid);
        Self {
            tree: cx.catalog.tree(&relation),
            lineage: cx.catalog.ancestors(&relation).map(|above| above.oid).collect(),
            relation,
            deferrable,
        }
    }

    fn index(&self) -> &Index {
        self.relation.index().expect("it was made for an index")
    }

    fn values(&self, cx: &mut Context, row: &[Value]) -> Result<Values> {
        self.index().keys.iter().map(|(key, _)| evaluate_row(key, row, cx)).collect()
    }

    /// `None` if the index leaves the row out.
    pub fn entry(&self, cx: &mut Context, row: &[Value]) -> Result<Option<Entry>> {
        let index = self.index();
        if index.layout == IndexLayout::Empty {
            return Ok(None);
        }
        if let Some(predicate) = &index.predicate
            && !evaluate_row(predicate, row, cx)?.is_true()
        {
            return Ok(None);
        }

        let mut key = Key::new();
        let mut has_null = false;
        for (place, (expr, order)) in index.keys.iter().enumerate() {
            let value = match expr.as_column() {
                Some(id) => &row[id.index()],
                None => &evaluate_row(expr, row, cx)?,
            };
            has_null |= value.is_null();
            let test = index.exclusions.get(place);
            if test.is_none_or(|test| matches!(test.as_comparison(), Some((Comparison::Equal, ..))))
            {
                key::append(value, *order, &mut key);
            }
        }
        if key.len() > MAX_KEY_BYTES {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "index row size {} exceeds maximum {MAX_KEY_BYTES} for index \"{}\"",
                key.len(),
                self.relation.name
            );
        }
        Ok(Some(Entry {
            key,
            is_exclusive: (index.is_unique || !index.exclusions.is_empty())
                && (index.nulls_not_distinct || !has_null),
        }))
    }

    /// The row's key, if no other row may have it.
    pub fn unique_key(&self, cx: &mut Context, row: &[Value]) -> Result<Option<Key>> {
        Ok(self.entry(cx, row)?.filter(|entry| entry.is_exclusive).map(|entry| entry.key))
    }

    /// Locks a key's value, whether or not a row has it. False if the lock is taken and may not be
    /// waited for.
    pub fn lock(&self, cx: &mut Context, key: &[u8], may_wait: bool) -> Result<bool> {
        let hash = if key.len() < 16 {
            key.iter().fold(0, |hash, &byte| hash << 8 | u128::from(byte))
        } else {
            u128::from_be_bytes(Md5::digest(key).into())
        };
        // Neighbouring integers stay neighbours, which lets their locks be kept as ranges.
        let hash = ((hash >> 64) as u64)
            .wrapping_mul(0x9E37_79B9_7F4A_7C15)
            .rotate_left(31)
            .wrapping_add(hash as u64);
        let tag = LockTag {
            database: self.tree.database,
            object: Lockable::Key { index: self.relation.oid.0, hash },
        };
        Ok(cx.txn.is_new_tree(self.tree)
            || cx.txn.lock(tag, LockMode::Exclusive, may_wait)? != Acquired::Refused)
    }

    /// A row other than `except` that is now in conflict with `row`, whose key is given.
    pub fn holder(
        &self,
        cx: &mut Context,
        table: &Relation,
        row: &[Value],
        key: &[u8],
        except: Option<RowId>,
    ) -> Result<Option<RowId>> {
        let mut entries = cx.txn.scan(&cx.txn.latest(), self.tree, KeyRange::prefix(key), false)?;
        while let Some(id) = entries.advance()?.map(|entry| RowId::from_key(entry.key)) {
            if Some(id) != except
                && (self.index().exclusions.is_empty() || self.excludes(cx, table, row, id)?)
            {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    /// Whether every operator of the exclusion constraint holds between the two rows.
    fn excludes(
        &self,
        cx: &mut Context,
        table: &Relation,
        row: &[Value],
        other: RowId,
    ) -> Result<bool> {
        cx.step(1)?;
        let tree = cx.catalog.tree(table);
        let other =
            cx.txn.get(&cx.txn.latest(), tree, &other.key(), |row, _| read_row(table, row))?;
        let Some(other) = other.transpose()? else { return Ok(false) };

        let pairs = self.values(cx, row)?.into_iter().zip(self.values(cx, &other)?);
        for (test, pair) in self.index().exclusions.iter().zip(pairs) {
            if !evaluate_row(test, &<[Value; 2]>::from(pair), cx)?.is_true() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Adds or removes one entry, with no check.
    pub fn write(&self, cx: &mut Context, mut key: Key, id: RowId, is_added: bool) -> Result<()> {
        key.extend_from_slice(&id.key());
        cx.txn.write(self.tree, &key, is_added.then_some(&[]), if is_added { 1 } else { -1 })
    }

    /// Follows a row's insert, update or delete, and enforces the index's constraint.
    pub fn change(
        &self,
        cx: &mut Context,
        table: &Relation,
        id: RowId,
        old: Option<&[Value]>,
        new: Option<&[Value]>,
    ) -> Result<()> {
        let mut entry_of = |row: Option<&[Value]>| row.map_or(Ok(None), |row| self.entry(cx, row));
        let removed = entry_of(old)?;
        let added = entry_of(new)?;
        // An exclusion constraint also tests columns that are not in the entry.
        if removed == added
            && (self.index().exclusions.is_empty() || self.has_same_values(cx, old, new)?)
        {
            return Ok(());
        }

        if let Some(Entry { key, is_exclusive }) = removed {
            if is_exclusive {
                self.lock(cx, &key, true)?;
            }
            self.write(cx, key, id, false)?;
        }
        match (added, new) {
            (Some(entry), Some(row)) => self.add(cx, table, id, row, entry),
            _ => Ok(()),
        }
    }

    fn has_same_values(
        &self,
        cx: &mut Context,
        old: Option<&[Value]>,
        new: Option<&[Value]>,
    ) -> Result<bool> {
        let old = old.map(|old| self.values(cx, old)).transpose()?;
        let new = new.map(|new| self.values(cx, new)).transpose()?;
        Ok(old == new)
    }

    fn add(
        &self,
        cx: &mut Context,
        table: &Relation,
        id: RowId,
        row: &[Value],
        entry: Entry,
    ) -> Result<()> {
        // A deferrable constraint does not wait for the key now, but when it is checked.
        let may_wait = self.deferrable.is_none();
        let is_free = !entry.is_exclusive
            || (self.lock(cx, &entry.key, may_wait)?
                && self.holder(cx, table, row, &entry.key, None)?.is_none());
        // Before any violation is raised: if this transaction saw the key absent, it is a
        // serialization failure.
        self.write(cx, entry.key, id, true)?;
        if is_free {
            return Ok(());
        }
        let Some(constraint) = self.deferrable else { return Err(self.violation(cx, table, row)) };
        let check = Check { table: table.oid, constraint, work: Work::Unique(id) };
        cx.statement.after.checks.push_back(check);
        Ok(())
    }

    /// The row's key as `(a, b)=(1, 2)`.
    pub fn describe(&self, cx: &mut Context, table: &Relation, row: &[Value]) -> String {
        let values = self.values(cx, row).unwrap_or_default();
        let mut deparser = Deparser::for_table(cx, true, table);
        describe_key(
            cx,
            self.index()
                .keys
                .iter()
                .zip(&values)
                .map(|((key, _), value)| (deparser.text(key), key.ty, value)),
        )
    }

    /// The error for a row whose key another row holds.
    pub fn violation(&self, cx: &mut Context, table: &Relation, row: &[Value]) -> Error {
        let name = &self.relation.name;
        let key = self.describe(cx, table, row);
        let error = if self.index().is_unique {
            error!(UNIQUE_VIOLATION, "duplicate key value violates unique constraint \"{name}\"")
                .detail(format!("Key {key} already exists."))
        } else {
            error!(
                EXCLUSION_VIOLATION,
                "conflicting key value violates exclusion constraint \"{name}\""
            )
            .detail(format!("Key {key} conflicts with an existing key."))
        };
        on_table(error, cx, table).constraint(name)
    }
}

//! Changing rows that are named by their values, as a primary names them. There is no other writer,
//! so no row is locked.

use std::sync::Arc;

use crate::catalog::{Relation, RowId};
use crate::error::{Result, error};
use crate::executor::{Context, read_row};
use crate::modify::TableWriter;
use crate::storage::{Key, KeyRange, TreeId};
use crate::types::{Oid, Value, key};

/// Some of a row's values, each with its column's position.
pub type Cells = Vec<(usize, Value)>;

/// Makes the primary's changes in the copy of one table.
pub struct Replayer {
    writer: TableWriter,
}

impl Replayer {
    pub fn new(cx: &Context, table: Oid) -> Result<Self> {
        Ok(Self { writer: TableWriter::new(cx, cx.catalog.relation(table)?.clone()) })
    }

    pub fn table(&self) -> &Arc<Relation> {
        &self.writer.table
    }

    /// Where to look for a row: in an index on some of the given columns, at best a unique one, or
    /// else in the whole table.
    fn search_range(&self, identity: &Cells) -> (TreeId, KeyRange) {
        let value_at =
            |position: usize| identity.iter().find(|cell| cell.0 == position).map(|cell| &cell.1);
        let candidates = self.writer.indexes().iter().filter_map(|writer| {
            let index = writer.relation.index()?;
            if !index.is_searchable() || index.predicate.is_some() {
                return None;
            }
            let mut prefix = Key::new();
            for (column, order) in &index.keys {
                key::append(value_at(column.as_column()?.index())?, *order, &mut prefix);
            }
            Some((index.is_unique, writer.tree, KeyRange::prefix(&prefix)))
        });
        match candidates.max_by_key(|(is_unique, ..)| *is_unique) {
            Some((_, tree, range)) => (tree, range),
            None => (self.writer.tree(), KeyRange::default()),
        }
    }

    /// Any one row with these values.
    fn find(&self, cx: &Context, identity: &Cells) -> Result<(RowId, Vec<Value>)> {
        let view = cx.txn.latest();
        let (tree, range) = self.search_range(identity);
        let mut entries = cx.txn.scan(&view, tree, range, false)?;
        while let Some(entry) = entries.advance()? {
            let id = RowId::from_key(entry.key);
            let row = if tree == self.writer.tree() {
                Some(read_row(self.table(), entry.value)?)
            } else {
                self.writer.read(cx, &view, id)?
            };
            if let Some(row) = row
                && identity.iter().all(|(position, value)| row[*position].is_identical(value))
            {
                return Ok((id, row));
            }
        }
        Err(error!(NO_DATA_FOUND, "the primary changed a row that the copy lacks"))
    }

    /// With no `identity` it inserts, and with no `new` it deletes. A column that `new` lacks stays
    /// as it is.
    pub fn change(
        &self,
        cx: &mut Context,
        identity: Option<&Cells>,
        new: Option<Cells>,
    ) -> Result<()> {
        let old = identity.map(|identity| self.find(cx, identity)).transpose()?;
        match (old, new) {
            (None, None) => Ok(()),
            (None, Some(new)) => {
                let row = self.fill(cx, vec![Value::Null; self.table().columns.len()], new)?;
                self.writer.insert(cx, &row).map(drop)
            }
            (Some((id, old)), Some(new)) => {
                let row = self.fill(cx, old.clone(), new)?;
                self.writer.change(cx, id, Some(&old), Some(&row))
            }
            (Some((id, old)), None) => self.writer.change(cx, id, Some(&old), None),
        }
    }

    /// Puts the new values into a row, and computes its generated columns.
    fn fill(&self, cx: &mut Context, mut row: Vec<Value>, new: Cells) -> Result<Vec<Value>> {
        for (position, value) in new {
            row[position] = value;
        }
        self.writer.complete(cx, &mut row)?;
        Ok(row)
    }

    /// TRUNCATE. It deletes row by row, since older boundaries still read the rows.
    pub fn clear(&self, cx: &mut Context) -> Result<()> {
        let view = cx.txn.next_view()?;
        let mut rows = cx.txn.scan(&view, self.writer.tree(), KeyRange::default(), false)?;
        while let Some(row) = rows.advance()? {
            let old = read_row(self.table(), row.value)?;
            self.writer.change(cx, RowId::from_key(row.key), Some(&old), None)?;
        }
        Ok(())
    }
}

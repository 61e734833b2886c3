//! Changing rows that are named by their values, as a primary names them. There is no other writer,
//! so no row is locked.

use std::sync::Arc;

use crate::catalog::{Relation, RowId};
use crate::error::{Result, error};
use crate::executor::{Context, read_row};
use crate::modify::TableWriter;
use crate::storage::{Key, KeyRange};
use crate::types::{Oid, Value, key};

/// Values with their positions.
pub type Cells = Vec<(usize, Value)>;

pub struct Replayer(TableWriter);

impl Replayer {
    pub fn new(cx: &Context, table: Oid) -> Result<Self> {
        Ok(Self(TableWriter::new(cx, cx.catalog.relation(table)?.clone())))
    }

    pub fn table(&self) -> &Arc<Relation> {
        &self.0.table
    }

    /// Any one row with these values. With no index on some of them, the whole table is searched.
    fn find(&self, cx: &Context, identity: &Cells) -> Result<(RowId, Vec<Value>)> {
        let (view, value_at) = (cx.txn.latest(), |position: usize| {
            identity.iter().find(|cell| cell.0 == position).map(|cell| &cell.1)
        });
        let probes = self.0.indexes().iter().filter_map(|writer| {
            let (index, mut prefix) = (
                writer
                    .relation
                    .index()
                    .filter(|index| index.is_searchable() && index.predicate.is_none())?,
                Key::new(),
            );
            for (column, order) in &index.keys {
                key::append(value_at(column.as_column()?.index())?, *order, &mut prefix);
            }
            Some((index.is_unique, writer.tree, KeyRange::prefix(&prefix)))
        });
        let (_, tree, range) = probes.max_by_key(|probe| probe.0).unwrap_or((
            false,
            self.0.tree(),
            KeyRange::default(),
        ));
        let mut entries = cx.txn.scan(&view, tree, range, false)?;
        while let Some(entry) = entries.advance()? {
            let id = RowId::from_key(entry.key);
            let row = if tree == self.0.tree() {
                Some(read_row(&self.0.table, entry.value)?)
            } else {
                self.0.read(cx, &view, id)?
            };
            if let Some(row) = row.filter(|row| {
                identity.iter().all(|(position, value)| row[*position].is_identical(value))
            }) {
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
        let Some(new) = new else {
            return old.map_or(Ok(()), |(id, old)| self.0.change(cx, id, Some(&old), None));
        };
        let mut row = old
            .as_ref()
            .map_or_else(|| vec![Value::Null; self.0.table.columns.len()], |(_, old)| old.clone());
        new.into_iter().for_each(|(position, value)| row[position] = value);
        self.0.complete(cx, &mut row)?;
        match old {
            Some((id, old)) => self.0.change(cx, id, Some(&old), Some(&row)),
            None => self.0.insert(cx, &row).map(drop),
        }
    }

    /// Row by row, since older boundaries still read the rows.
    pub fn clear(&self, cx: &mut Context) -> Result<()> {
        let view = cx.txn.next_view()?;
        let mut rows = cx.txn.scan(&view, self.0.tree(), KeyRange::default(), false)?;
        while let Some(row) = rows.advance()? {
            self.0.change(
                cx,
                RowId::from_key(row.key),
                Some(&read_row(&self.0.table, row.value)?),
                None,
            )?;
        }
        Ok(())
    }
}

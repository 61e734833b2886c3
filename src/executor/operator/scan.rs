//! Reading a table, whole or through its indexes.
//!
//! Either way a scan walks a list of key ranges. Through an index, each entry ends in a row id, by
//! which the row is fetched. In a whole table, the cursor hands over a slice of a block where it
//! can, whose rows are filtered together, and single rows elsewhere.

use std::sync::Arc;

use foldhash::HashSet;

use super::index_ranges::{self, Ranges};
use super::selection::{Selection, load};
use super::{Boxed, Operator, Run};
use crate::catalog::{ColumnId, Expr, Relation, RelationKind, RowId};
use crate::error::{Result, error};
use crate::executor::Context;
use crate::instance::statistics::{Event, RelationCounts};
use crate::mvcc::{Cursor, ReadPosition};
use crate::plan::{IndexCondition, IndexScan, Scan};
use crate::storage::{BlockSlice, Key, KeyRange, TreeId};
use crate::txn::{Transaction, View};
use crate::types::Value;
use crate::types::codec::damaged;

/// A long row counts as several.
const BYTES_PER_STEP: usize = 512;

/// `conditions` can be given for a scan of a whole table, with the columns that are read of the
/// rows that meet them.
pub fn build<'p>(
    scan: &'p Scan,
    conditions: &'p [Expr],
    outputs: &[ColumnId],
    run: &Run<'p>,
    cx: &mut Context,
) -> Result<Boxed<'p>> {
    let relation = cx.catalog.relation(scan.relation)?.clone();
    if let RelationKind::MaterializedView { is_populated: false, .. } = relation.kind {
        return Err(error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "materialized view \"{}\" has not been populated", relation.name
        )
        .hint("Use the REFRESH MATERIALIZED VIEW command."));
    }
    if !relation.is_stored() {
        return Ok(Box::new(super::computed::Computed::new(scan, relation)));
    }
    if relation.is_table() {
        cx.txn.check_not_replaced(cx.catalog.tree(&relation))?;
    }

    let counts = cx.backend.counts.of_relation(
        scan.index.as_ref().map_or(relation.oid, |index| index.conditions[0].index),
        &cx.catalog,
        cx.txn.id,
    );
    Ok(Box::new(TableScan {
        scan,
        counts,
        tree: cx.catalog.tree(&relation),
        selection: scan
            .index
            .is_none()
            .then(|| Selection::new(scan, &relation, conditions, outputs, run)),
        table: relation,
        ranges: Ranges::new(),
        index: None,
        cursor: None,
        seen: None,
        slice: None,
        kept: Vec::new(),
        cursor_position: ReadPosition::default(),
        fetch_position: ReadPosition::default(),
        scan_count: 0,
        row_count: 0,
    }))
}

struct TableScan<'p> {
    scan: &'p Scan,
    table: Arc<Relation>,
    /// That of the last index condition.
    index: Option<Arc<Relation>>,
    tree: TreeId,
    counts: Arc<RelationCounts>,
    /// What is yet to be read, last first.
    ranges: Ranges,
    cursor: Option<Cursor>,
    /// Kept when several index conditions could find the same row.
    seen: Option<HashSet<RowId>>,
    /// Only for a scan of the whole table.
    selection: Option<Selection<'p>>,
    /// The rows that are yet to be read of the current block, and of those the ones that have
    /// passed the scan keys.
    slice: Option<BlockSlice>,
    kept: Vec<usize>,
    /// Where the last range ended and where the last row was fetched. The next is often near.
    cursor_position: ReadPosition,
    fetch_position: ReadPosition,
    /// For the statistics, to which they are added only once, at the end.
    scan_count: u64,
    row_count: u64,
}

/// One of several equal ranges of a table's row ids, for a parallel scan.
#[derive(Clone, Copy)]
pub struct TablePart {
    /// The address of the scan that this applies to.
    pub scan: usize,
    pub index: u64,
    pub count: u64,
}

impl TablePart {
    fn range(self, tree: TreeId, view: &View, txn: &Transaction) -> Result<KeyRange> {
        let edge = |backward| -> Result<u64> {
            let mut rows = txn.scan(view, tree, KeyRange::default(), backward)?;
            Ok(rows.advance()?.map_or(0, |row| RowId::from_key(row.key).0))
        };
        let (first, last) = (edge(false)?, edge(true)?);
        let length = (last - first) / self.count + 1;
        let start_of = |index: u64| Key::from_slice(&RowId(first + length * index).key());
        Ok(KeyRange { start: start_of(self.index), end: Some(start_of(self.index + 1)) })
    }
}

impl Drop for TableScan<'_> {
    fn drop(&mut self) {
        self.counts.add_shared(Event::Scan, self.scan_count);
        self.counts.add_shared(Event::Read, self.row_count);
    }
}

impl<'p> TableScan<'p> {
    fn end_range(&mut self) {
        if let Some(cursor) = self.cursor.take() {
            cursor.leave(&mut self.cursor_position);
        }
    }

    /// Makes the next row of the current slice that meets the conditions current, if there is one.
    #[inline(always)]
    fn next_in_slice(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let (Some(slice), Some(selection)) = (&mut self.slice, &self.selection) else {
            return Ok(false);
        };
        while let Some(place) = self.kept.pop() {
            cx.txn.interrupt().check()?;
            // The rows that the scan keys have rejected count as read too.
            self.row_count += (place + 1 - slice.places.start) as u64;
            slice.places.start = place + 1;
            let (key, row) = slice.get(place);
            if let Some(column) = self.scan.row_id {
                run.set(column, Value::Int(RowId::from_key(key).0 as i64));
            }
            if selection.admit(&self.table, row, run, cx)? {
                return Ok(true);
            }
        }
        self.row_count += slice.places.len() as u64;
        self.slice = None;
        Ok(false)
    }

    fn add_ranges(
        &mut self,
        condition: &'p IndexCondition,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<()> {
        // A condition on the table itself lists row ids.
        if condition.index == self.table.oid {
            let mut ids: Vec<i64> = condition
                .spans(|value| run.eval(value, cx))?
                .iter()
                .map(|span| span.prefix[0].int())
                .collect();
            ids.sort_unstable();
            ids.dedup();
            self.ranges.extend(
                ids.into_iter().map(|id| (self.tree, KeyRange::prefix(&RowId(id as u64).key()))),
            );
            return Ok(());
        }

        let relation = match self.index.take().filter(|known| known.oid == condition.index) {
            Some(known) => known,
            None => cx.catalog.relation(condition.index)?.clone(),
        };
        let tree = cx.catalog.tree(&relation);
        let index = self.index.insert(relation).index().expect("a condition names an index");
        index_ranges::add(&mut self.ranges, tree, index, condition, run, cx)
    }

    /// Moves the cursor to the next range. False if there is none.
    #[inline]
    fn start_range(&mut self, run: &Run<'p>, cx: &mut Context) -> Result<bool> {
        let Some((tree, range)) = self.ranges.pop() else { return Ok(false) };
        let backward = self.scan.index.as_ref().is_some_and(|index| index.backward);
        self.end_range();
        let position = &mut self.cursor_position;
        self.cursor = Some(cx.txn.scan_near(run.view(), tree, range, backward, position)?);
        Ok(true)
    }

    /// Loads the row that an index entry points to.
    #[inline(always)]
    fn fetch_row(&mut self, id: RowId, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let view = run.view.as_ref().expect("a statement has a view");
        let position = &mut self.fetch_position;
        let found = cx.txn.get_near(view, self.tree, &id.key(), position, |row, _| {
            load(&self.table, &self.scan.columns, row, &mut run.registers).map(|()| row.len())
        })?;
        let Some(size_bytes) = found else {
            return Err(damaged(format_args!("an index of \"{}\"", self.table.name)));
        };
        cx.step(size_bytes? / BYTES_PER_STEP)
    }
}

impl<'p> Operator<'p> for TableScan<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.end_range();
        self.ranges.clear();
        self.kept.clear();
        self.slice = None;
        self.scan_count += 1;

        let Some(IndexScan { conditions, backward, .. }) = &self.scan.index else {
            let range = match run.part {
                Some(part) if part.scan == super::address(self.scan) => {
                    part.range(self.tree, run.view(), &cx.txn)?
                }
                _ => KeyRange::default(),
            };
            self.ranges.push((self.tree, range));
            return Ok(());
        };
        for condition in conditions {
            self.add_ranges(condition, run, cx)?;
        }
        if !backward {
            self.ranges.reverse();
        }
        self.seen = (conditions.len() > 1).then(HashSet::default);
        Ok(())
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        loop {
            if self.next_in_slice(run, cx)? {
                return Ok(true);
            }
            cx.step(1)?;
            if let Some((cursor, selection)) = self.cursor.as_mut().zip(self.selection.as_ref())
                && let Some(slice) = cursor.take_slice()?
            {
                cx.step(slice.places.len().max(slice.size_bytes() / BYTES_PER_STEP))?;
                selection.sift(self.slice.insert(slice), &mut self.kept)?;
                continue;
            }

            let Scan { columns, row_id, index, .. } = self.scan;
            let Some(entry) = self.cursor.as_mut().map(Cursor::advance).transpose()?.flatten()
            else {
                if self.start_range(run, cx)? {
                    continue;
                }
                return Ok(false);
            };
            let id = RowId::from_key(entry.key);
            if self.seen.as_mut().is_some_and(|seen| !seen.insert(id)) {
                continue;
            }
            self.row_count += 1;
            cx.step(entry.value.len() / BYTES_PER_STEP)?;

            if let Some(column) = *row_id {
                run.set(column, Value::Int(id.0 as i64));
            }
            if let Some(selection) = &self.selection {
                if !selection.passes(entry.value)?
                    || !selection.admit(&self.table, entry.value, run, cx)?
                {
                    continue;
                }
            } else if index
                .as_ref()
                .is_some_and(|index| index.conditions[0].index != self.table.oid)
            {
                self.fetch_row(id, run, cx)?;
            } else {
                load(&self.table, columns, entry.value, &mut run.registers)?;
            }
            return Ok(true);
        }
    }
}

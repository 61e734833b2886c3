//! Reading a table, whole or through its indexes.

use std::sync::Arc;

use foldhash::HashSet;
use smallvec::SmallVec;

use super::selection::{Selection, load};
use super::{Boxed, Operator, Run};
use crate::catalog::{ColumnId, Expr, Relation, RelationKind, RowId};
use crate::error::{Result, error};
use crate::executor::Context;
use crate::instance::statistics::{Event, RelationCounts};
use crate::mvcc::{Cursor, ReadPosition};
use crate::plan::{IndexCondition, IndexScan, KeyMatch, Scan};
use crate::storage::{BlockSlice, Key, KeyRange, TreeId};
use crate::txn::View;
use crate::types::Value;
use crate::types::codec::damaged;
use crate::types::key::{self, SortOrder};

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
        ranges: SmallVec::new(),
        index: None,
        cursor: None,
        seen: None,
        slice: None,
        kept: Vec::new(),
        places: Default::default(),
        tally: [0; 2],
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
    ranges: SmallVec<[(TreeId, KeyRange); 1]>,
    cursor: Option<Cursor>,
    /// Kept when several index conditions could find the same row.
    seen: Option<HashSet<RowId>>,
    /// Only for a scan of the whole table.
    selection: Option<Selection<'p>>,
    /// The rows that are yet to be read of the current block, and of those the ones that have
    /// passed the sieves.
    slice: Option<BlockSlice>,
    kept: Vec<usize>,
    /// In the index and in the table.
    places: [ReadPosition; 2],
    /// Scans and rows that are yet to be counted.
    tally: [u64; 2],
}

/// One of several equal stretches of a table's row ids.
#[derive(Clone, Copy)]
pub struct Share {
    /// By address.
    pub scan: usize,
    pub index: u64,
    pub count: u64,
}

impl Share {
    fn range(self, tree: TreeId, view: &View, cx: &Context) -> Result<KeyRange> {
        let edge = |backward| -> Result<u64> {
            Ok(cx
                .txn
                .scan(view, tree, KeyRange::default(), backward)?
                .advance()?
                .map_or(0, |row| RowId::from_key(row.key).0))
        };
        let (first, last) = (edge(false)?, edge(true)?);
        let start_of = |index: u64| {
            Key::from_slice(&RowId(first + ((last - first) / self.count + 1) * index).key())
        };
        Ok(KeyRange { start: start_of(self.index), end: Some(start_of(self.index + 1)) })
    }
}

impl Drop for TableScan<'_> {
    fn drop(&mut self) {
        self.counts.add_shared(Event::Scan, self.tally[0]);
        self.counts.add_shared(Event::Read, self.tally[1]);
    }
}

fn extended(prefix: &Key, value: &Value, order: SortOrder) -> Key {
    let mut key = prefix.clone();
    key::append(value, order, &mut key);
    key
}

impl<'p> TableScan<'p> {
    fn end_range(&mut self) {
        self.cursor.take().into_iter().for_each(|cursor| cursor.leave(&mut self.places[0]));
    }

    #[inline(always)]
    fn next_in_stretch(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let (Some(slice), Some(selection)) = (&mut self.slice, &self.selection) else {
            return Ok(false);
        };
        while let Some(place) = self.kept.pop() {
            cx.txn.interrupt().check()?;
            self.tally[1] +=
                (place + 1 - std::mem::replace(&mut slice.places.start, place + 1)) as u64;
            let (key, row) = slice.get(place);
            self.scan
                .row_id
                .inspect(|&column| run.set(column, Value::Int(RowId::from_key(key).0 as i64)));
            if selection.admit(&self.table, row, run, cx)? {
                return Ok(true);
            }
        }
        self.tally[1] += slice.places.len() as u64;
        self.slice = None;
        Ok(false)
    }

    fn add_ranges(
        &mut self,
        condition: &'p IndexCondition,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<()> {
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
        let (tree, keys) = (
            cx.catalog.tree(&relation),
            &self.index.insert(relation).index().expect("a condition names an index").keys,
        );
        let mut prefixes: SmallVec<[Key; 1]> = SmallVec::from_buf([Key::new()]);
        for (matcher, &(_, order)) in condition.prefix.iter().zip(keys) {
            let value = match matcher {
                KeyMatch::Null => Value::Null,
                KeyMatch::Equal(value) | KeyMatch::AnyOf(value) => run.eval(value, cx)?,
            };
            match (matcher, &value) {
                (KeyMatch::Equal(_) | KeyMatch::AnyOf(_), Value::Null) => return Ok(()),
                (KeyMatch::AnyOf(_), list) => {
                    let items = || list.array().items.iter().filter_map(Value::non_null);
                    prefixes = prefixes
                        .iter()
                        .flat_map(|prefix| items().map(move |item| extended(prefix, item, order)))
                        .collect();
                    prefixes.sort_unstable();
                    prefixes.dedup();
                }
                _ => prefixes.iter_mut().for_each(|prefix| key::append(&value, order, prefix)),
            }
        }
        if condition.lower.is_none() && condition.upper.is_none() {
            self.ranges.extend(prefixes.iter().map(|prefix| (tree, KeyRange::prefix(prefix))));
            return Ok(());
        }
        let order = keys[condition.prefix.len()].1;
        let mut bound = |bound: &'p Option<_>| {
            bound
                .as_ref()
                .map(|(value, is_included): &'p (_, bool)| {
                    run.eval(value, cx).map(|value| (value, *is_included))
                })
                .transpose()
        };
        let (lower, upper) = (bound(&condition.lower)?, bound(&condition.upper)?);
        let (first, last) = if order.descending { (upper, lower) } else { (lower, upper) };
        for prefix in
            prefixes.iter().filter(|_| first.iter().chain(&last).all(|(value, _)| !value.is_null()))
        {
            let present = KeyRange::prefix(&[&prefix[..], &[key::PRESENT]].concat());
            let edge = |value, is_before: bool| {
                if is_before {
                    Some(extended(prefix, value, order))
                } else {
                    KeyRange::after_prefix(&extended(prefix, value, order))
                }
            };
            let start = first
                .as_ref()
                .and_then(|(value, is_included)| edge(value, *is_included))
                .unwrap_or(present.start);
            self.ranges.push((
                tree,
                KeyRange {
                    start,
                    end: last
                        .as_ref()
                        .map_or(present.end, |(value, is_included)| edge(value, !is_included)),
                },
            ));
        }
        Ok(())
    }
}

impl<'p> Operator<'p> for TableScan<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.end_range();
        self.ranges.clear();
        self.kept.clear();
        self.slice = None;
        self.tally[0] += 1;
        let Some(IndexScan { conditions, backward, .. }) = &self.scan.index else {
            let share = run.share.filter(|share| share.scan == super::address(self.scan));
            self.ranges.push((
                self.tree,
                share.map_or(Ok(KeyRange::default()), |share| {
                    share.range(self.tree, run.view(), cx)
                })?,
            ));
            return Ok(());
        };
        conditions.iter().try_for_each(|condition| self.add_ranges(condition, run, cx))?;
        if !backward {
            self.ranges.reverse();
        }
        self.seen = (conditions.len() > 1).then(HashSet::default);
        Ok(())
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        loop {
            if self.next_in_stretch(run, cx)? {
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
                let Some((tree, range)) = self.ranges.pop() else { return Ok(false) };
                let backward = index.as_ref().is_some_and(|index| index.backward);
                self.end_range();
                self.cursor = Some(cx.txn.scan_near(
                    run.view(),
                    tree,
                    range,
                    backward,
                    &mut self.places[0],
                )?);
                continue;
            };
            let id = RowId::from_key(entry.key);
            if self.seen.as_mut().is_some_and(|seen| !seen.insert(id)) {
                continue;
            }
            self.tally[1] += 1;
            cx.step(entry.value.len() / BYTES_PER_STEP)?;
            row_id.inspect(|&column| run.set(column, Value::Int(id.0 as i64)));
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
                let view = run.view.as_ref().expect("a statement has a view");
                let found = cx.txn.get_near(
                    view,
                    self.tree,
                    &id.key(),
                    &mut self.places[1],
                    |row, _| {
                        load(&self.table, columns, row, &mut run.registers).map(|()| row.len())
                    },
                )?;
                let size_bytes = found.ok_or_else(|| {
                    damaged(format_args!("an index of \"{}\"", self.table.name))
                })??;
                cx.step(size_bytes / BYTES_PER_STEP)?;
            } else {
                load(&self.table, columns, entry.value, &mut run.registers)?;
            }
            return Ok(true);
        }
    }
}

//! Reading a table, whole or through its indexes.

use std::sync::Arc;

use foldhash::HashSet;
use smallvec::SmallVec;

use super::{Boxed, Operator, Run};
use crate::catalog::{
    ColumnId, Expr, IndexScan, KeyMatch, Probe, Relation, RelationKind, RowId, Scan, TABLE_OID, XMIN,
};
use crate::error::{Result, error};
use crate::exec::Context;
use crate::exec::statistics::{Event, RelationCounts};
use crate::mvcc::{Cursor, Place};
use crate::storage::{Key, KeyRange, TreeId};
use crate::txn::View;
use crate::types::Value;
use crate::types::codec::damaged;
use crate::types::key::{self, SortOrder};
use crate::types::row::RowReader;

/// `conditions` can be given for a scan of a whole table.
pub fn build<'p>(scan: &'p Scan, conditions: &'p [Expr], cx: &mut Context) -> Result<Boxed<'p>> {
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
    let counts = cx.counts_of(scan.index.as_ref().map_or(relation.oid, |index| index.probes[0].index));
    Ok(Box::new(TableScan {
        scan,
        counts,
        tree: cx.catalog.tree(&relation),
        table: relation,
        ranges: SmallVec::new(),
        index: None,
        cursor: None,
        seen: None,
        stages: stages(scan, conditions),
        starts: Vec::new(),
        places: Default::default(),
        tally: [0; 2],
    }))
}

/// A row's `xmin` is a hash of its stored form: unlike its commit's LSN, that is known as soon as it is written.
pub fn system_value(position: usize, table: &Relation, row: &[u8]) -> Value {
    match position {
        TABLE_OID => table.oid.into(),
        XMIN => crc32fast::hash(row).max(3).into(),
        _ => 0.into(),
    }
}

/// Decodes just the wanted columns.
#[inline]
fn load(table: &Relation, columns: &[(usize, ColumnId)], row: &[u8], registers: &mut [Value]) -> Result<()> {
    let (mut reader, mut at) = (RowReader::new(row), 0);
    for &(position, id) in columns {
        if position >= TABLE_OID {
            registers[id.index()] = system_value(position, table, row);
            continue;
        }
        while at < position && !reader.is_done() {
            reader.skip()?;
            at += 1;
        }
        registers[id.index()] =
            if reader.is_done() { table.columns[position].missing.clone() } else { reader.read()? };
        at += 1;
    }
    Ok(())
}

struct TableScan<'p> {
    scan: &'p Scan,
    table: Arc<Relation>,
    /// That of the last probe.
    index: Option<Arc<Relation>>,
    tree: TreeId,
    counts: Arc<RelationCounts>,
    /// What is yet to be read, last first.
    ranges: SmallVec<[(TreeId, KeyRange); 1]>,
    cursor: Option<Cursor>,
    /// Kept when several probes could find the same row.
    seen: Option<HashSet<RowId>>,
    stages: Vec<Stage<'p>>,
    /// Where each column of the current row starts, as far as that is known.
    starts: Vec<u32>,
    /// In the index and in the table.
    places: [Place; 2],
    /// Scans and rows that are yet to be counted.
    tally: [u64; 2],
}

/// Columns to decode, and then a condition to test. So a row that fails is decoded no further.
type Stage<'p> = (Vec<(usize, ColumnId)>, Option<&'p Expr>);

fn stages<'p>(scan: &'p Scan, conditions: &'p [Expr]) -> Vec<Stage<'p>> {
    if conditions.is_empty() {
        return Vec::new();
    }
    let mut left = scan.columns.clone();
    let mut stages: Vec<Stage<'p>> = conditions
        .iter()
        .map(|condition| {
            let used = condition.columns();
            (left.extract_if(.., |(_, id)| used.contains(id)).collect(), Some(condition))
        })
        .collect();
    stages.push((left, None));
    stages
}

/// As [`load`], for one column out of order.
#[inline(always)]
fn column_at(table: &Relation, position: usize, row: &[u8], starts: &mut Vec<u32>) -> Result<Value> {
    if position >= TABLE_OID {
        return Ok(system_value(position, table, row));
    }
    let mut reader = RowReader::new(&row[starts[position.min(starts.len() - 1)] as usize..]);
    while starts.len() <= position && !reader.is_done() {
        reader.skip()?;
        starts.push((row.len() - reader.rest().len()) as u32);
    }
    if reader.is_done() { Ok(table.columns[position].missing.clone()) } else { reader.read() }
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
        let start_of = |index: u64| Key::from_slice(&RowId(first + ((last - first) / self.count + 1) * index).key());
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

    fn add_ranges(&mut self, probe: &'p Probe, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        if probe.index == self.table.oid {
            let mut ids: Vec<i64> =
                probe.spans(|value| run.eval(value, cx))?.iter().map(|span| span.prefix[0].int()).collect();
            ids.sort_unstable();
            ids.dedup();
            self.ranges.extend(ids.into_iter().map(|id| (self.tree, KeyRange::prefix(&RowId(id as u64).key()))));
            return Ok(());
        }
        let relation = match self.index.take().filter(|known| known.oid == probe.index) {
            Some(known) => known,
            None => cx.catalog.relation(probe.index)?.clone(),
        };
        let (tree, keys) =
            (cx.catalog.tree(&relation), &self.index.insert(relation).index().expect("a probe names an index").keys);
        let mut prefixes: SmallVec<[Key; 1]> = SmallVec::from_buf([Key::new()]);
        for (matcher, &(_, order)) in probe.prefix.iter().zip(keys) {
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
        if probe.lower.is_none() && probe.upper.is_none() {
            self.ranges.extend(prefixes.iter().map(|prefix| (tree, KeyRange::prefix(prefix))));
            return Ok(());
        }
        let order = keys[probe.prefix.len()].1;
        let mut bound = |bound: &'p Option<_>| {
            bound
                .as_ref()
                .map(|(value, is_included): &'p (_, bool)| run.eval(value, cx).map(|value| (value, *is_included)))
                .transpose()
        };
        let (lower, upper) = (bound(&probe.lower)?, bound(&probe.upper)?);
        let (first, last) = if order.descending { (upper, lower) } else { (lower, upper) };
        for prefix in prefixes.iter().filter(|_| first.iter().chain(&last).all(|(value, _)| !value.is_null())) {
            let present = KeyRange::prefix(&[&prefix[..], &[key::PRESENT]].concat());
            let edge = |value, is_before: bool| {
                if is_before {
                    Some(extended(prefix, value, order))
                } else {
                    KeyRange::after_prefix(&extended(prefix, value, order))
                }
            };
            let start =
                first.as_ref().and_then(|(value, is_included)| edge(value, *is_included)).unwrap_or(present.start);
            self.ranges.push((
                tree,
                KeyRange {
                    start,
                    end: last.as_ref().map_or(present.end, |(value, is_included)| edge(value, !is_included)),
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
        self.tally[0] += 1;
        let Some(IndexScan { probes, backward, .. }) = &self.scan.index else {
            let share = run.share.filter(|share| share.scan == super::address(self.scan));
            self.ranges.push((
                self.tree,
                share.map_or(Ok(KeyRange::default()), |share| share.range(self.tree, run.view(), cx))?,
            ));
            return Ok(());
        };
        probes.iter().try_for_each(|probe| self.add_ranges(probe, run, cx))?;
        if !backward {
            self.ranges.reverse();
        }
        self.seen = (probes.len() > 1).then(HashSet::default);
        Ok(())
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let Scan { columns, row_id, index, .. } = self.scan;
        'rows: loop {
            cx.txn.interrupt().check()?;
            let Some(entry) = self.cursor.as_mut().map(Cursor::advance).transpose()?.flatten() else {
                let Some((tree, range)) = self.ranges.pop() else { return Ok(false) };
                self.end_range();
                self.cursor = Some(cx.txn.scan_near(
                    run.view(),
                    tree,
                    range,
                    index.as_ref().is_some_and(|index| index.backward),
                    &mut self.places[0],
                )?);
                continue;
            };
            let id = RowId::from_key(entry.key);
            if self.seen.as_mut().is_some_and(|seen| !seen.insert(id)) {
                continue;
            }
            self.tally[1] += 1;
            row_id.inspect(|&column| run.set(column, Value::Int(id.0 as i64)));
            if index.as_ref().is_some_and(|index| index.probes[0].index != self.table.oid) {
                let view = run.view.as_ref().expect("a statement has a view");
                let found = cx.txn.get_near(view, self.tree, &id.key(), &mut self.places[1], |row, _| {
                    load(&self.table, columns, row, &mut run.registers)
                })?;
                found.ok_or_else(|| damaged(format_args!("an index of \"{}\"", self.table.name)))??;
            } else if self.stages.is_empty() {
                load(&self.table, columns, entry.value, &mut run.registers)?;
            } else {
                self.starts.clear();
                self.starts.push(0);
                for (columns, condition) in &self.stages {
                    for &(position, id) in columns {
                        run.set(id, column_at(&self.table, position, entry.value, &mut self.starts)?);
                    }
                    if !run.test(*condition, cx)? {
                        continue 'rows;
                    }
                }
            }
            return Ok(true);
        }
    }
}

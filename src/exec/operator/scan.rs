//! Reading a table, whole or through its indexes, and reading a computed relation.

use std::sync::Arc;

use foldhash::HashSet;
use smallvec::SmallVec;

use super::{Boxed, Operator, Run};
use crate::catalog::{
    CTID, ColumnId, IndexScan, KeyMatch, Probe, Relation, RelationKind, RowId, Scan, TABLE_OID, XMIN,
};
use crate::error::{Result, error};
use crate::exec::statistics::{Event, RelationCounts};
use crate::exec::{Context, system};
use crate::mvcc::Cursor;
use crate::storage::{Key, KeyRange, TreeId};
use crate::types::Value;
use crate::types::codec::damaged;
use crate::types::key::{self, SortOrder};
use crate::types::row::RowReader;

pub fn build<'p>(scan: &'p Scan, cx: &mut Context) -> Result<Boxed<'p>> {
    let relation = cx.catalog.relation(scan.relation)?.clone();
    if let RelationKind::MaterializedView { is_populated: false, .. } = relation.kind {
        return Err(error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "materialized view \"{}\" has not been populated", relation.name
        )
        .hint("Use the REFRESH MATERIALIZED VIEW command."));
    }
    if !relation.is_stored() {
        return Ok(Box::new(Computed { scan, relation, rows: None, places: Vec::new().into_iter() }));
    }
    let counts = cx.counts_of(scan.index.as_ref().map_or(relation.oid, |index| index.probes[0].index));
    Ok(Box::new(TableScan {
        scan,
        counts,
        tree: cx.catalog.tree(&relation),
        table: relation,
        ranges: SmallVec::new(),
        cursor: None,
        seen: None,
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
    tree: TreeId,
    counts: Arc<RelationCounts>,
    /// What is yet to be read, last first.
    ranges: SmallVec<[(TreeId, KeyRange); 1]>,
    cursor: Option<Cursor>,
    /// Kept when several probes could find the same row.
    seen: Option<HashSet<RowId>>,
}

fn extended(prefix: &Key, value: &Value, order: SortOrder) -> Key {
    let mut key = prefix.clone();
    key::append(value, order, &mut key);
    key
}

impl<'p> TableScan<'p> {
    fn add_ranges(&mut self, probe: &'p Probe, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        if probe.index == self.table.oid {
            let mut ids: Vec<i64> =
                probe.spans(|value| run.eval(value, cx))?.iter().map(|span| span.prefix[0].int()).collect();
            ids.sort_unstable();
            ids.dedup();
            self.ranges.extend(ids.into_iter().map(|id| (self.tree, KeyRange::prefix(&RowId(id as u64).key()))));
            return Ok(());
        }
        let relation = cx.catalog.relation(probe.index)?.clone();
        let (tree, keys) = (cx.catalog.tree(&relation), &relation.index().expect("a probe names an index").keys);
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
        self.cursor = None;
        self.ranges.clear();
        self.counts.count(Event::Scan);
        let Some(IndexScan { probes, backward, .. }) = &self.scan.index else {
            self.ranges.push((self.tree, KeyRange::default()));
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
        let id = loop {
            cx.txn.interrupt().check()?;
            let Some(entry) = self.cursor.as_mut().map(Cursor::advance).transpose()?.flatten() else {
                let Some((tree, range)) = self.ranges.pop() else { return Ok(false) };
                self.cursor =
                    Some(cx.txn.scan(run.view(), tree, range, index.as_ref().is_some_and(|index| index.backward))?);
                continue;
            };
            let id = RowId::from_key(entry.key);
            if index.as_ref().is_none_or(|index| index.probes[0].index == self.table.oid) {
                load(&self.table, columns, entry.value, &mut run.registers)?;
                break id;
            }
            if self.seen.as_mut().is_none_or(|seen| seen.insert(id)) {
                let view = run.view.as_ref().expect("a statement has a view");
                let found = cx
                    .txn
                    .get(view, self.tree, &id.key(), |row, _| load(&self.table, columns, row, &mut run.registers))?;
                found.ok_or_else(|| damaged(format_args!("an index of \"{}\"", self.table.name)))??;
                break id;
            }
        };
        self.counts.count(Event::Read);
        row_id.inspect(|&column| run.set(column, Value::Int(id.0 as i64)));
        Ok(true)
    }
}

/// A system relation or a sequence.
struct Computed<'p> {
    scan: &'p Scan,
    relation: Arc<Relation>,
    /// They stay the same for the whole statement.
    rows: Option<Arc<system::Rows>>,
    places: std::vec::IntoIter<u32>,
}

impl<'p> Operator<'p> for Computed<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let rows = self.rows.take().map_or_else(|| system::rows(&self.relation, cx), Ok)?;
        let mut places = Vec::new();
        for probe in self.scan.index.iter().flat_map(|index| &index.probes) {
            for span in probe.spans(|value| run.eval(value, cx))? {
                places.extend(rows.find(probe.index.0 as usize, &span.prefix[0]));
            }
        }
        places.sort_unstable();
        places.dedup();
        places.extend((0..rows.all.len() as u32).take_while(|_| self.scan.index.is_none()));
        (self.rows, self.places) = (Some(rows), places.into_iter());
        Ok(())
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        cx.txn.interrupt().check()?;
        let (Some(rows), Some(place)) = (&self.rows, self.places.next()) else { return Ok(false) };
        let row = &rows.all[place as usize];
        for &(position, id) in &self.scan.columns {
            let value = match row.get(position) {
                Some(value) => system::live_value(&self.relation, position, row, cx).unwrap_or_else(|| value.clone()),
                None if position == CTID => place.into(),
                None if position == XMIN => system_value(position, &self.relation, &crate::types::row::encode(row)),
                None => system_value(position, &self.relation, &[]),
            };
            run.set(id, value);
        }
        Ok(true)
    }
}

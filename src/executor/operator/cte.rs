//! Common table expressions (WITH), plain and recursive.
//!
//! A plain one is computed only as far as its scans have read, and they share its rows. A recursive
//! one goes in rounds: the recursive term reads the rows that the round before found, until a round
//! finds none.

use super::distinct::Seen;
use super::{Boxed, Budget, Operator, OuterValues, Run};
use crate::catalog::ColumnId;
use crate::error::Result;
use crate::executor::Context;
use crate::executor::eval::Values;
use crate::plan::{Node, Plan};
use crate::types::Value;

/// The rows so far of a plain common table, or the working table of a recursive one.
#[derive(Default)]
pub struct Table<'p> {
    rows: Vec<Values>,
    budget: Budget,
    /// What gives more rows, and the columns in which it does.
    source: Option<(Boxed<'p>, &'p [ColumnId])>,
    is_complete: bool,
}

impl<'p> Run<'p> {
    /// Replaces a table's rows, and marks all that was computed from the old ones as stale.
    fn refill(&mut self, table: ColumnId, rows: Vec<Values>) {
        let common = self.common_tables.entry(table).or_default();
        common.rows = rows;
        common.budget = Budget::default();
        common.is_complete = common.source.is_none();

        // The table has a register of its own, which its readers count among their outer columns.
        let generation = self.registers[table.index()].non_null().map_or(0, Value::int);
        self.set(table, Value::Int(generation + 1));
    }

    /// Returns a row of a common table, and computes it if no scan has come this far.
    fn common_row(
        &mut self,
        table: ColumnId,
        position: usize,
        cx: &mut Context,
    ) -> Result<Option<Values>> {
        let common = self.common_tables.entry(table).or_default();
        if position < common.rows.len() || common.is_complete {
            return Ok(common.rows.get(position).cloned());
        }

        let (mut source, columns) = common.source.take().expect("a table does not read itself");
        if position == 0 {
            source.open(self, cx)?;
        }
        let row = source.next(self, cx)?.then(|| self.save(columns));

        let common = self.common_tables.entry(table).or_default();
        common.source = Some((source, columns));
        common.is_complete = row.is_none();
        common.rows.extend(row.clone());
        common.budget.charge(row.as_deref().unwrap_or_default())?;
        Ok(row)
    }
}

/// Runs a query with one common table in scope.
pub struct With<'p> {
    table: ColumnId,
    definition: &'p Plan,
    outer_values: OuterValues,
    body: Boxed<'p>,
}

impl<'p> With<'p> {
    pub fn new(
        table: ColumnId,
        definition: &'p Plan,
        source: Boxed<'p>,
        columns: &'p [ColumnId],
        body: Boxed<'p>,
        run: &mut Run<'p>,
    ) -> Self {
        run.common_tables
            .insert(table, Table { source: Some((source, columns)), ..Table::default() });
        Self { table, definition, outer_values: OuterValues::default(), body }
    }
}

impl<'p> Operator<'p> for With<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        if !self.outer_values.renew(self.definition, run) {
            run.refill(self.table, Vec::new());
        }
        self.body.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let has_row = self.body.next(run, cx)?;
        // A write is done in full, however little of its result was read.
        if !has_row && self.definition.any(&mut |node| matches!(node, Node::Modify(_))) {
            let mut position = 0;
            while run.common_row(self.table, position, cx)?.is_some() {
                position += 1;
            }
        }
        Ok(has_row)
    }
}

/// One reader of a common table.
pub struct Scan<'p> {
    pub table: ColumnId,
    pub columns: &'p [ColumnId],
    pub position: usize,
}

impl<'p> Operator<'p> for Scan<'p> {
    fn open(&mut self, _: &mut Run<'p>, _: &mut Context) -> Result<()> {
        self.position = 0;
        Ok(())
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        cx.step(1)?;
        let row = run.common_row(self.table, self.position, cx)?;
        self.position += 1;
        Ok(run.restore_next(self.columns, row))
    }
}

pub struct Recursive<'p> {
    table: ColumnId,
    all: bool,
    columns: &'p [ColumnId],
    sources: &'p [Vec<ColumnId>],
    /// The initial term and the recursive one.
    terms: [Boxed<'p>; 2],
    /// The term that is being read.
    current: usize,
    /// The rows of this round, which the next will read.
    found: Vec<Values>,
    budget: Budget,
    seen: Seen,
}

impl<'p> Recursive<'p> {
    pub fn new(
        table: ColumnId,
        all: bool,
        columns: &'p [ColumnId],
        sources: &'p [Vec<ColumnId>],
        terms: [Boxed<'p>; 2],
    ) -> Self {
        Self {
            table,
            all,
            columns,
            sources,
            terms,
            current: 0,
            found: Vec::new(),
            budget: Budget::default(),
            seen: Seen::default(),
        }
    }
}

impl<'p> Operator<'p> for Recursive<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.current = 0;
        self.found = Vec::new();
        self.budget = Budget::default();
        self.seen = Seen::default();
        self.terms[0].open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        loop {
            if self.terms[self.current].next(run, cx)? {
                let row = run.save(&self.sources[self.current]);
                if self.all || self.seen.is_new(row.clone())? {
                    self.budget.charge(&row)?;
                    self.found.push(row.clone());
                    run.restore(self.columns, row);
                    return Ok(true);
                }
            } else if self.found.is_empty() {
                return Ok(false);
            } else {
                run.refill(self.table, std::mem::take(&mut self.found));
                self.current = 1;
                self.budget = Budget::default();
                self.terms[1].open(run, cx)?;
            }
        }
    }
}

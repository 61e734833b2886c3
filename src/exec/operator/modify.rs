//! Locking and writing the rows that a plan finds.
//!
//! At READ COMMITTED a row may have changed between the statement's snapshot and its lock. The newest version is then
//! put in the registers, beside the same rows of the other tables, and the plan's conditions are checked again.

use std::sync::Arc;

use super::scan::load;
use super::{Boxed, Operator, Run};
use crate::catalog::{
    Action, ColumnId, Expr, LockStrength, LockWait, Modify, OnConflict, Recheck, Relation, RowId, RowMark, Write,
};
use crate::error::{Result, bail, error};
use crate::exec::Context;
use crate::exec::eval::Values;
use crate::exec::write::{Locked, Purpose, TableWriter, lock_row, read_row};
use crate::types::Value;

pub fn command_of(modify: &Modify) -> &'static str {
    match modify.actions[0].write {
        _ if modify.is_merge => "MERGE",
        Write::Insert(_) => "INSERT",
        Write::Delete => "DELETE",
        Write::Update(_) | Write::Nothing => "UPDATE",
    }
}

impl<'p> Run<'p> {
    fn row_id(&self, mark: &RowMark) -> Option<RowId> {
        self.registers[mark.row_id.index()].non_null().map(|id| RowId(id.int() as u64))
    }

    fn still_qualifies(&mut self, steps: &'p [Recheck], cx: &mut Context) -> Result<bool> {
        for step in steps {
            match step {
                Recheck::Require(condition) if !self.test([condition], cx)? => return Ok(false),
                Recheck::NullUnless(condition, columns) if !self.test([condition], cx)? => self.clear(columns),
                Recheck::Compute(id, value) => self.registers[id.index()] = self.eval(value, cx)?,
                _ => {}
            }
        }
        Ok(true)
    }

    fn show(&mut self, columns: &[(usize, ColumnId)], row: &[Value]) {
        columns.iter().for_each(|&(position, id)| self.set(id, row[position].clone()));
    }

    fn assigned(&mut self, mut row: Vec<Value>, values: &'p [(usize, Expr)], cx: &mut Context) -> Result<Vec<Value>> {
        for (position, value) in values {
            row[*position] = self.eval(value, cx)?;
        }
        Ok(row)
    }
}

/// An input whose registers get overwritten. A join goes on from its left row, so they are put back before it does.
struct Guarded<'p> {
    input: Boxed<'p>,
    columns: &'p [ColumnId],
    saved: Values,
}

impl<'p> Guarded<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.saved.clear();
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        run.restore(self.columns, self.saved.drain(..));
        self.input.next(run, cx).inspect(|_| self.saved = run.save(self.columns))
    }
}

pub struct LockRows<'p> {
    input: Guarded<'p>,
    marks: Vec<(&'p RowMark, Arc<Relation>)>,
    recheck: &'p [Recheck],
}

impl<'p> LockRows<'p> {
    pub fn new(
        input: Boxed<'p>,
        marks: &'p [RowMark],
        recheck: &'p [Recheck],
        columns: &'p [ColumnId],
        cx: &Context,
    ) -> Result<Self> {
        let marks =
            marks.iter().map(|mark| Ok((mark, cx.catalog.relation(mark.table)?.clone()))).collect::<Result<_>>()?;
        Ok(Self { input: Guarded { input, columns, saved: Values::new() }, marks, recheck })
    }

    fn lock(&self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let mut has_changed = false;
        for (mark, table) in &self.marks {
            let Some(id) = run.row_id(mark) else { continue };
            match lock_row(cx, table, id, mark.strength, mark.wait, run.view(), Purpose::Lock)? {
                Locked::Unchanged(_) => {}
                Locked::Changed(row) => {
                    has_changed = load(table, &mark.columns, &row, &mut run.registers).map(|()| true)?
                }
                Locked::Gone | Locked::ChangedBySelf => return Ok(false),
            }
        }
        Ok(!has_changed || run.still_qualifies(self.recheck, cx)?)
    }
}

impl<'p> Operator<'p> for LockRows<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        while self.input.next(run, cx)? {
            if self.lock(run, cx)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

pub struct Writing<'p> {
    input: Guarded<'p>,
    modify: &'p Modify,
    writer: TableWriter,
}

impl<'p> Writing<'p> {
    pub fn new(input: Boxed<'p>, modify: &'p Modify, columns: &'p [ColumnId], cx: &Context) -> Result<Self> {
        let writer = TableWriter::new(cx, cx.catalog.relation(modify.target.table)?.clone());
        Ok(Self { input: Guarded { input, columns, saved: Values::new() }, modify, writer })
    }

    fn choose(&self, is_matched: bool, run: &mut Run<'p>, cx: &mut Context) -> Result<&'p Write> {
        for Action { condition, write, .. } in
            self.modify.actions.iter().filter(|action| action.is_matched == is_matched)
        {
            if run.test(condition, cx)? {
                return Ok(write);
            }
        }
        Ok(&Write::Nothing)
    }

    /// Returns the row as it was written, if one was.
    fn write(&self, run: &mut Run<'p>, cx: &mut Context) -> Result<Option<Vec<Value>>> {
        let (Modify { target, recheck, is_merge, .. }, table) = (self.modify, &self.writer.table);
        let Some(id) = run.row_id(target) else { return self.insert(run, cx) };
        // The version that the registers show, once it is locked.
        let mut shown = None;
        loop {
            let write = self.choose(true, run, cx)?;
            let (strength, changes) = match write {
                Write::Update(values) => self.strength_for(values, id, run, cx)?,
                Write::Delete => (LockStrength::Update, None),
                Write::Nothing | Write::Insert(_) => return Ok(None),
            };
            let row = match lock_row(cx, table, id, strength, LockWait::Block, run.view(), Purpose::Write)? {
                Locked::Changed(row) if shown.as_ref() != Some(&row) => {
                    load(table, &target.columns, shown.insert(row), &mut run.registers)?;
                    if run.still_qualifies(recheck, cx)? { continue } else { return self.insert(run, cx) }
                }
                Locked::Unchanged(row) | Locked::Changed(row) => read_row(table, &row)?,
                Locked::ChangedBySelf if *is_merge => {
                    return Err(error!(CARDINALITY_VIOLATION, "MERGE command cannot affect row a second time")
                        .hint("Ensure that not more than one source row matches any one target row."));
                }
                Locked::ChangedBySelf => return Ok(None),
                Locked::Gone => return self.insert(run, cx),
            };
            let Write::Update(values) = write else { return self.writer.delete(cx, id, &row).map(|()| Some(row)) };
            let mut new = row.clone();
            let changes = changes.map_or_else(|| run.eval_all(values.iter().map(|(_, value)| value), cx), Ok)?;
            if self.was_rewritten(id, run, cx) {
                return Ok(None);
            }
            values.iter().zip(changes).for_each(|((position, _), value)| new[*position] = value);
            return self.writer.update(cx, id, &row, new).map(Some);
        }
    }

    /// Computing new values can run a common table that writes the very row. Its write then stands, as the first.
    fn was_rewritten(&self, id: RowId, run: &Run<'p>, cx: &Context) -> bool {
        let own = || cx.txn.buffered(cx.catalog.tree(&self.writer.table))?.get(&id.key(), u64::MAX);
        !run.common_tables.is_empty() && own().is_some_and(|own| !run.view().sees(crate::mvcc::Version::Own(own.stamp)))
    }

    /// An update that changes a key excludes FOR KEY SHARE too. If finding that out took the new values, they are returned.
    fn strength_for(
        &self,
        values: &'p [(usize, Expr)],
        id: RowId,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<(LockStrength, Option<Values>)> {
        let keys = &self.writer.key_columns;
        if !values.iter().any(|(position, _)| keys.contains(position)) {
            return Ok((LockStrength::NoKeyUpdate, None));
        }
        let (new, old) =
            (run.eval_all(values.iter().map(|(_, value)| value), cx)?, self.writer.read(cx, &cx.txn.latest(), id)?);
        let is_kept = |((position, _), new): (&(usize, Expr), &Value)| {
            !keys.contains(position) || old.as_ref().is_some_and(|old| old[*position].is_identical(new))
        };
        Ok((
            if values.iter().zip(&new).all(is_kept) { LockStrength::NoKeyUpdate } else { LockStrength::Update },
            Some(new),
        ))
    }

    /// Does the action for a row that matches none of the target, if there is one.
    fn insert(&self, run: &mut Run<'p>, cx: &mut Context) -> Result<Option<Vec<Value>>> {
        let Write::Insert(values) = self.choose(false, run, cx)? else { return Ok(None) };
        let mut row = run.assigned(vec![Value::Null; self.writer.table.columns.len()], values, cx)?;
        self.writer.complete(cx, &mut row)?;
        if let Some(on_conflict) = &self.modify.on_conflict {
            while let Some(id) = self.writer.find_conflict(cx, &row, &on_conflict.arbiters)? {
                if let Some(outcome) = self.resolve_conflict(on_conflict, id, &row, run, cx)? {
                    return Ok(outcome);
                }
            }
        }
        self.writer.insert(cx, &row).map(|()| Some(row))
    }

    /// The outer `None` means that the conflicting row has changed, and the insert is to be tried again.
    fn resolve_conflict(
        &self,
        clause: &'p OnConflict,
        id: RowId,
        proposed: &[Value],
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Option<Option<Vec<Value>>>> {
        let (table, statement) = (&self.writer.table, run.view().clone());
        let Write::Update(values) = &clause.action.write else {
            return self.writer.require_visible(cx, id).map(|()| Some(None));
        };
        let sets_key = values.iter().any(|(position, _)| self.writer.key_columns.contains(position));
        let strength = if sets_key { LockStrength::Update } else { LockStrength::NoKeyUpdate };
        let old = match lock_row(cx, table, id, strength, LockWait::Block, &statement, Purpose::Upsert)? {
            Locked::Unchanged(row) | Locked::Changed(row) => read_row(table, &row)?,
            Locked::Gone => return Ok(None),
            Locked::ChangedBySelf => {
                bail!(CARDINALITY_VIOLATION, "ON CONFLICT DO UPDATE command cannot affect row a second time")
            }
        };
        if !self.writer.conflicts(cx, &old, proposed, &clause.arbiters)? {
            return Ok(None);
        }
        self.writer.require_visible(cx, id)?;
        run.show(&self.modify.target.columns, &old);
        run.show(&clause.excluded, proposed);
        if !run.test(&clause.action.condition, cx)? {
            return Ok(Some(None));
        }
        let new = run.assigned(old.clone(), values, cx)?;
        if self.was_rewritten(id, run, cx) {
            return Ok(Some(None));
        }
        self.writer.update(cx, id, &old, new).map(|new| Some(Some(new)))
    }
}

impl<'p> Operator<'p> for Writing<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        while self.input.next(run, cx)? {
            if let Some(row) = self.write(run, cx)? {
                run.show(&self.modify.target.columns, &row);
                return Ok(true);
            }
        }
        Ok(false)
    }
}

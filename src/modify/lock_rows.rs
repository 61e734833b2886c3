//! Locking the rows that a plan finds.
//!
//! At READ COMMITTED a row may have changed between the statement's snapshot and its lock. The
//! newest version is then put in the registers, beside the same rows of the other tables, and the
//! plan's conditions are checked again.

use std::sync::Arc;

use super::{Layout, Locked, Purpose, lock_row};
use crate::catalog::{ColumnId, Relation, RowId, TABLE_OID};
use crate::error::Result;
use crate::executor::eval::Values;
use crate::executor::operator::{Boxed, Operator, Run, system_value};
use crate::executor::{Context, read_row};
use crate::plan::{Planning, Recheck, RowMark};
use crate::txn::LockMode;
use crate::types::{Oid, Value, row};

impl<'p> Run<'p> {
    pub(super) fn row_id(&self, mark: &RowMark) -> Option<RowId> {
        self.registers[mark.row_id.index()].non_null().map(|id| RowId(id.int() as u64))
    }

    pub(super) fn still_qualifies(
        &mut self,
        steps: &'p [Recheck],
        cx: &mut Context,
    ) -> Result<bool> {
        for step in steps {
            match step {
                Recheck::Require(condition) if !self.test([condition], cx)? => return Ok(false),
                Recheck::NullUnless(condition, columns) if !self.test([condition], cx)? => {
                    self.clear(columns)
                }
                Recheck::Project(id, value) => self.registers[id.index()] = self.eval(value, cx)?,
                _ => {}
            }
        }
        Ok(true)
    }

    /// `columns` are those of the table that `layout` leads to from `member`.
    pub(super) fn show(
        &mut self,
        columns: &[(usize, ColumnId)],
        member: &Relation,
        layout: &Layout,
        values: &[Value],
    ) {
        for &(position, id) in columns {
            self.set(
                id,
                if position < TABLE_OID {
                    values[layout.position(position)].clone()
                } else {
                    system_value(position, member, &row::encode(values))
                },
            );
        }
    }

    pub(super) fn member(&self, mark: &RowMark) -> Option<Oid> {
        self.registers[mark.member?.index()].non_null().map(Value::oid)
    }
}

/// An input whose registers get overwritten. A join goes on from its left row, so they are put back
/// before it does.
pub struct Guarded<'p> {
    input: Boxed<'p>,
    columns: &'p [ColumnId],
    saved: Values,
}

impl<'p> Guarded<'p> {
    pub fn new(input: Boxed<'p>, columns: &'p [ColumnId]) -> Self {
        Self { input, columns, saved: Values::new() }
    }

    pub fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.saved.clear();
        self.input.open(run, cx)
    }

    pub fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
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
        let marks = marks
            .iter()
            .map(|mark| Ok((mark, cx.catalog.relation(mark.table)?.clone())))
            .collect::<Result<_>>()?;
        Ok(Self { input: Guarded::new(input, columns), marks, recheck })
    }

    fn lock(&self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let mut has_changed = false;
        for (mark, root) in &self.marks {
            let Some(id) = run.row_id(mark) else { continue };
            let child = run
                .member(mark)
                .filter(|&oid| oid != root.oid)
                .map(|oid| cx.open_oid(oid, LockMode::RowShare))
                .transpose()?;
            let table = child.as_ref().unwrap_or(root);
            match lock_row(cx, table, id, mark.strength, mark.wait, run.view(), Purpose::Lock)? {
                Locked::Unchanged(_) => {}
                Locked::Changed(row) => {
                    run.show(
                        &mark.columns,
                        table,
                        &Layout::new(table, root),
                        &read_row(table, &row)?,
                    );
                    has_changed = true;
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

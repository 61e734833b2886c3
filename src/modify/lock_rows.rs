//! The operator of FOR UPDATE and its relatives, which locks the rows that its input finds.

use std::sync::Arc;

use super::Layout;
use super::recheck::{Guarded, current_member, current_row_id, load_registers, still_qualifies};
use super::row_lock::{Locked, Purpose, lock_row};
use crate::catalog::{ColumnId, Relation};
use crate::error::Result;
use crate::executor::operator::{Boxed, Operator, Run};
use crate::executor::{Context, read_row};
use crate::plan::{Planning, Recheck, RowMark};
use crate::txn::LockMode;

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

    /// Locks the current row of each marked table. False if the row is no longer to be given.
    fn lock(&self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let mut has_changed = false;
        for (mark, root) in &self.marks {
            let Some(id) = current_row_id(run, mark) else { continue };
            let child = match current_member(run, mark) {
                Some(oid) if oid != root.oid => Some(cx.open_oid(oid, LockMode::RowShare)?),
                _ => None,
            };
            let table = child.as_ref().unwrap_or(root);
            match lock_row(cx, table, id, mark.strength, mark.wait, run.view(), Purpose::Lock)? {
                Locked::Unchanged(_) => {}
                Locked::Changed(row) => {
                    let row = read_row(table, &row)?;
                    load_registers(run, &mark.columns, table, &Layout::new(table, root), &row);
                    has_changed = true;
                }
                Locked::Gone | Locked::ChangedBySelf => return Ok(false),
            }
        }
        Ok(!has_changed || still_qualifies(run, self.recheck, cx)?)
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

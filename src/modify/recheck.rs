//! Testing a row again when it has changed, which PostgreSQL calls EvalPlanQual.
//!
//! At READ COMMITTED a row may have changed between the statement's snapshot and its lock. The
//! newest version is then put in the registers, beside the same rows of the other tables, and the
//! plan's conditions are checked again.

use super::Layout;
use crate::catalog::{ColumnId, Relation, RowId, TABLE_OID};
use crate::error::Result;
use crate::executor::Context;
use crate::executor::eval::Values;
use crate::executor::operator::{Boxed, Run, system_value};
use crate::plan::{Recheck, RowMark};
use crate::types::{Oid, Value, row};

/// The id of the marked table's current row. `None` where an outer join has none.
pub fn current_row_id(run: &Run<'_>, mark: &RowMark) -> Option<RowId> {
    run.registers[mark.row_id.index()].non_null().map(|id| RowId(id.int() as u64))
}

/// The partition or child that the current row is in, if the marked table has any.
pub fn current_member(run: &Run<'_>, mark: &RowMark) -> Option<Oid> {
    run.registers[mark.member?.index()].non_null().map(Value::oid)
}

/// Puts a row of `member` in the registers. `columns` are those of the table that `layout` leads
/// to from `member`.
pub fn load_registers(
    run: &mut Run<'_>,
    columns: &[(usize, ColumnId)],
    member: &Relation,
    layout: &Layout,
    values: &[Value],
) {
    for &(position, id) in columns {
        let value = if position < TABLE_OID {
            values[layout.position(position)].clone()
        } else {
            system_value(position, member, &row::encode(values))
        };
        run.set(id, value);
    }
}

/// Whether the plan would still give the row that the registers now hold.
pub fn still_qualifies<'p>(
    run: &mut Run<'p>,
    steps: &'p [Recheck],
    cx: &mut Context,
) -> Result<bool> {
    for step in steps {
        match step {
            Recheck::Require(condition) => {
                if !run.test([condition], cx)? {
                    return Ok(false);
                }
            }
            Recheck::NullUnless(condition, columns) => {
                if !run.test([condition], cx)? {
                    run.clear(columns);
                }
            }
            Recheck::Project(id, value) => run.registers[id.index()] = run.eval(value, cx)?,
        }
    }
    Ok(true)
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
        let has_row = self.input.next(run, cx)?;
        self.saved = run.save(self.columns);
        Ok(has_row)
    }
}

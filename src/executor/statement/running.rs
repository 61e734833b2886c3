//! One run of a compiled statement, from which rows are pulled.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Compiled;
use crate::error::Result;
use crate::executor::operator::{self, Boxed, Measurements, Run};
use crate::executor::{Context, RowWait};
use crate::plan::Query;
use crate::runtime::leave_worker;
use crate::txn::{Isolation, View};
use crate::types::{Oid, Value};

/// Handling this many takes some times as long as handing the worker to another thread.
const MAX_INLINE_ROWS: usize = 1000;

/// The part of a run that borrows from the plan.
struct ExecutionState<'p> {
    run: Run<'p>,
    root: Boxed<'p>,
}

self_cell::self_cell! {
    struct Cell {
        owner: Arc<Compiled>,
        #[not_covariant]
        dependent: ExecutionState,
    }
}

/// Keeps the session's own DDL off the tables of a suspended statement, which its locks cannot.
struct TablesInUse {
    /// The session's list, to which `tables` were added.
    open: Arc<Mutex<Vec<Oid>>>,
    tables: Vec<Oid>,
}

impl Drop for TablesInUse {
    fn drop(&mut self) {
        let mut open = self.open.lock();
        for oid in &self.tables {
            if let Some(position) = open.iter().position(|other| other == oid) {
                open.swap_remove(position);
            }
        }
    }
}

/// A statement in progress. It owns its plan, so a portal or a cursor can keep it between requests.
pub struct Running {
    cell: Cell,
    /// How many rows it has given. For a write, that is how many it has written.
    pub row_count: u64,
    pub is_done: bool,
    in_use: Option<TablesInUse>,
}

impl Running {
    /// Takes the statement's snapshot. The caller holds the plan's locks.
    pub fn start(
        cx: &mut Context,
        compiled: Arc<Compiled>,
        parameters: Vec<Value>,
    ) -> Result<Self> {
        if let Some(command) = compiled.writing_command {
            cx.txn.require_writable(command)?;
        }
        let view = cx.txn.next_view()?;
        Self::start_in(cx, compiled, parameters, view, None)
    }

    /// Runs a statement that writes to its end, and returns its count of rows. The caller holds the
    /// plan's locks.
    pub async fn complete(
        cx: &mut Context,
        compiled: Arc<Compiled>,
        parameters: Vec<Value>,
        mut take: impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<u64> {
        if let Some(command) = compiled.writing_command {
            cx.txn.require_writable(command)?;
        }
        if compiled.may_violate_locks
            && cx.txn.characteristics.isolation <= Isolation::ReadCommitted
        {
            let view = cx.txn.next_view()?;
            let is_behind = view.lsn() < cx.txn.commit_dependency();
            let lock_count = cx.txn.lock_count();
            cx.txn.may_violate_locks = true;
            let outcome = Self::write(cx, &compiled, &parameters, view, &mut take).await;
            cx.txn.may_violate_locks = false;
            if outcome == Ok(1) {
                return outcome;
            }
            // Any other outcome tells of the commits whose locks were violated. If it was found
            // with a snapshot that lacks them, it is found anew.
            cx.txn.await_commit_dependency().await?;
            if outcome != Ok(0) || !is_behind {
                return outcome;
            }
            cx.txn.release_locks_from(lock_count);
        }
        let view = cx.txn.next_view()?;
        Self::write(cx, &compiled, &parameters, view, &mut take).await
    }

    /// Runs to the end with one snapshot, and starts again if it yields for a lock: see
    /// [`RowWait`].
    async fn write(
        cx: &mut Context,
        compiled: &Arc<Compiled>,
        parameters: &[Value],
        view: View,
        take: &mut impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<u64> {
        let mut row_wait =
            if compiled.is_restartable { RowWait::MayYield } else { RowWait::Blocks };
        loop {
            let mut running =
                Self::start_in(cx, compiled.clone(), parameters.to_vec(), view.clone(), None)?;
            cx.statement.row_wait = row_wait;
            let outcome = running.pull(cx, |_, row| take(row).map(|()| true));
            let RowWait::Yielded(tag, mode) = std::mem::take(&mut cx.statement.row_wait) else {
                return outcome.map(|()| running.row_count);
            };
            row_wait = RowWait::Taken(cx.txn.lock_count());
            cx.txn.lock_in_task(tag, mode).await?;
        }
    }

    /// As [`Self::start`] with a given snapshot, and without the check for a read-only transaction.
    pub fn start_in(
        cx: &mut Context,
        compiled: Arc<Compiled>,
        parameters: Vec<Value>,
        view: View,
        measurements: Option<Measurements>,
    ) -> Result<Self> {
        if cx.txn.is_on_follower {
            cx.check_reads_on_follower(&compiled)?;
        } else if let Some(denial) = &compiled.denial {
            return Err(denial.clone());
        }
        let cell = Cell::try_new(compiled, |compiled| -> Result<_> {
            let registers = vec![Value::Null; compiled.query.column_count as usize];
            let mut run = Run::new(registers, parameters, Some(view));
            run.measurements = measurements;
            Ok(ExecutionState { root: operator::build(&compiled.query.plan, &mut run, cx)?, run })
        })?;
        Ok(Self { cell, row_count: 0, is_done: false, in_use: None })
    }

    pub fn compiled(&self) -> &Arc<Compiled> {
        self.cell.borrow_owner()
    }

    /// To be called when it is left unfinished while other statements run.
    pub fn suspend(&mut self, cx: &Context) {
        let compiled = self.cell.borrow_owner();
        self.in_use.get_or_insert_with(|| {
            let tables: Vec<Oid> = compiled.locks.iter().map(|(oid, _)| *oid).collect();
            cx.session.open_tables.lock().extend(&tables);
            TablesInUse { open: cx.session.open_tables.clone(), tables }
        });
    }

    /// Hands rows to `take` until it says false or there are no more. At the end, the statement's
    /// constraints are checked.
    pub fn pull(
        &mut self,
        cx: &mut Context,
        take: impl FnMut(&mut Context, Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        let is_inline = self.compiled().is_light && self.row_count == 0;
        let outer_rows = std::mem::replace(
            &mut cx.statement.inline_rows,
            if is_inline { MAX_INLINE_ROWS } else { 0 },
        );
        let work = || {
            self.pull_unchecked(cx, take)?;
            if self.is_done {
                cx.handlers.writes.finish_statement(cx)?;
                self.in_use = None;
            }
            Ok(())
        };
        let outcome = if is_inline { work() } else { leave_worker(work) };
        cx.statement.inline_rows = outer_rows;
        outcome
    }

    /// As [`Self::pull`], but leaves it to the caller to get off the worker and to run the checks.
    pub fn pull_unchecked(
        &mut self,
        cx: &mut Context,
        mut take: impl FnMut(&mut Context, Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        // Only a statement that is not short can call a routine, which must know what it sees and
        // uses.
        let outer = (!self.compiled().is_short).then(|| {
            self.suspend(cx);
            cx.statement.view.replace(self.cell.with_dependent(|_, state| state.run.view().clone()))
        });
        let outcome = self.cell.with_dependent_mut(|compiled, ExecutionState { run, root }| {
            if self.row_count == 0 && !self.is_done {
                root.open(run, cx)?;
            }
            while !self.is_done {
                if !root.next(run, cx)? {
                    self.is_done = true;
                    break;
                }
                self.row_count += 1;
                if !take(cx, Row { query: &compiled.query, registers: &run.registers })? {
                    break;
                }
            }
            Ok(())
        });
        if let Some(outer) = outer {
            cx.statement.view = outer;
        }
        outcome
    }
}

/// One row of a result.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    query: &'a Query,
    registers: &'a [Value],
}

impl<'a> Row<'a> {
    /// For a cursor: the table's OID and the row id of each stored row that this one comes from.
    pub fn positions(self) -> impl Iterator<Item = &'a Value> {
        self.query.positions.iter().flat_map(|(_, ids)| ids).map(|id| &self.registers[id.index()])
    }

    pub fn values(self) -> impl ExactSizeIterator<Item = &'a Value> {
        self.query.columns.iter().map(|column| &self.registers[column.id.index()])
    }
}

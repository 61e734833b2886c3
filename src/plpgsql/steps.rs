//! The interpreter: blocks, exception handlers, and each statement of a routine in turn.

use std::sync::Arc;

use super::frame::{Frame, Rows};
use super::loops::Body;
use super::raise::place;
use crate::catalog::{Name, Op};
use crate::error::{Error, Result, Severity, SqlState, bail, error};
use crate::executor::{CallFrame, Context};
use crate::plan::Node;
use crate::runtime::check_stack_depth;
use crate::sql::ast::procedural::*;
use crate::sql::ast::{Dml, Statement};
use crate::types::{Field, Type, Value, datetime};

/// How a statement ends.
pub enum Flow {
    Next,
    Jump { is_exit: bool, label: Option<Name> },
    Return,
}

/// Whether a handler's condition covers an error. `None` is OTHERS.
fn catches(condition: Option<SqlState>, error: &Error) -> bool {
    let is_ordinary = !matches!(error.code, SqlState::QUERY_CANCELED | SqlState::ASSERT_FAILURE);
    error.severity == Severity::Error
        && condition.map_or(is_ordinary, |code| code.includes(error.code))
}

impl Frame<'_> {
    /// Returns the routine's results.
    pub fn run(mut self, cx: &mut Context) -> Result<Vec<Value>> {
        let prepared = self.prepared;
        if !prepared.is_procedural {
            let outcome = match &prepared.standard {
                Some(body) => self.run_standard(cx, body),
                None => self.steps(cx, &prepared.program.body.steps).map(drop),
            };
            outcome.map_err(|error| {
                error.context(format_args!("SQL function {}", prepared.signature))
            })?;
            return Ok(self.results);
        }

        self.set_found(false);
        cx.statement.call_stack.push(CallFrame {
            signature: prepared.signature.clone(),
            line: 1,
            step_name: "statement block",
        });
        let flow = self
            .block(cx, &prepared.program.body)
            .map_err(|error| error.context(place(&cx.statement.call_stack, 0)));
        cx.statement.call_stack.pop();

        let has_returned = matches!(flow?, Flow::Return);
        if !prepared.returns_set && (!prepared.outputs.is_empty() || prepared.result == Type::VOID)
        {
            self.return_outputs()?;
        } else if !has_returned && !prepared.returns_set {
            bail!(
                FUNCTION_EXECUTED_NO_RETURN_STATEMENT,
                "control reached end of function without RETURN"
            );
        }
        Ok(self.results)
    }

    pub fn set_found(&mut self, is_found: bool) {
        if self.prepared.is_procedural {
            self.values[self.prepared.found] = is_found.into();
        }
    }

    fn block(&mut self, cx: &mut Context, block: &Block) -> Result<Flow> {
        for &slot in &block.variables {
            let variable = &self.prepared.program.variables[slot];
            let initial = match &variable.default {
                Some(default) => self.evaluate(cx, default)?,
                // A bound cursor is named after its variable.
                None if variable.cursor.is_some() => {
                    (variable.name.clone().into(), Type::REFCURSOR)
                }
                None => (Value::Null, Type::UNKNOWN),
            };
            self.assign(cx, slot, initial)?;
        }

        let flow = if block.handlers.is_empty() {
            self.steps(cx, &block.steps)?
        } else {
            self.guarded(cx, block)?
        };
        Ok(match flow {
            Flow::Jump { label: Some(label), .. } if block.label.as_ref() == Some(&label) => {
                Flow::Next
            }
            flow => flow,
        })
    }

    /// Runs a block that has an EXCEPTION clause. What it has done is rolled back before a handler
    /// runs.
    fn guarded(&mut self, cx: &mut Context, block: &Block) -> Result<Flow> {
        let mark = cx.mark();
        let may_commit = std::mem::take(&mut cx.statement.may_commit);
        cx.transaction.savepoint_depth += 1;
        let outcome = self.steps(cx, &block.steps);
        cx.transaction.savepoint_depth -= 1;
        cx.statement.may_commit = may_commit;

        let Err(error) = outcome else {
            cx.release(&mark);
            return outcome;
        };
        let handler = block
            .handlers
            .iter()
            .find(|handler| handler.conditions.iter().any(|&condition| catches(condition, &error)));
        let Some(handler) = handler else { return Err(error) };

        cx.rollback_to(&mark);
        cx.catalog.refresh(&cx.txn)?;
        let [code, message] = block.error_slots;
        self.values[code] = error.code.as_str().into();
        self.values[message] = error.message.as_str().into();
        let outer = self.caught.replace(error.context(place(&cx.statement.call_stack, 0)));
        let flow = self.steps(cx, &handler.steps);
        self.caught = outer;
        flow
    }

    pub fn steps(&mut self, cx: &mut Context, steps: &[Step]) -> Result<Flow> {
        check_stack_depth()?;
        cx.txn.interrupt().check()?;
        for step in steps {
            if self.prepared.is_procedural
                && let Some(top) = cx.statement.call_stack.last_mut()
            {
                top.line = step.line;
                top.step_name = step.name;
            }
            match self.step(cx, &step.action)? {
                Flow::Next => {}
                flow => return Ok(flow),
            }
        }
        Ok(Flow::Next)
    }

    fn step(&mut self, cx: &mut Context, action: &Action) -> Result<Flow> {
        match action {
            Action::Nothing => {}
            Action::Block(block) => return self.block(cx, block),
            Action::Assign(slot, value) => {
                self.evaluate(cx, value).and_then(|value| self.assign(cx, *slot, value))?
            }
            Action::Choose { operand, branches, otherwise } => {
                if let Some((slot, value)) = operand {
                    self.evaluate(cx, value).and_then(|value| self.assign(cx, *slot, value))?;
                }
                for (condition, steps) in branches {
                    if self.holds(cx, condition)? {
                        return self.steps(cx, steps);
                    }
                }
                let Some(steps) = otherwise else {
                    return Err(error!(CASE_NOT_FOUND, "case not found")
                        .hint("CASE statement is missing ELSE part."));
                };
                return self.steps(cx, steps);
            }
            Action::Loop { label, head, steps } => {
                return self.run_loop(cx, head, Body { label, steps });
            }
            Action::Jump { is_exit, label, condition } => {
                if condition.as_ref().map_or(Ok(true), |condition| self.holds(cx, condition))? {
                    return Ok(Flow::Jump { is_exit: *is_exit, label: label.clone() });
                }
            }
            Action::Return(value) => {
                if let Some(value) = value {
                    let value = self.evaluate(cx, value)?;
                    self.return_value(cx, value)?;
                }
                return Ok(Flow::Return);
            }
            _ => self.plain_step(cx, action)?,
        }
        Ok(Flow::Next)
    }

    /// Kept apart so that the steps which nest have a small stack frame.
    #[inline(never)]
    fn plain_step(&mut self, cx: &mut Context, action: &Action) -> Result<()> {
        match action {
            Action::ReturnNext(None) => self.return_outputs(),
            Action::ReturnNext(Some(value)) => {
                self.evaluate(cx, value).and_then(|value| self.return_value(cx, value))
            }
            Action::ReturnQuery(source) => {
                self.start(cx, source).and_then(|rows| self.return_rows(cx, rows))
            }
            Action::Yield(query) => match self.evaluate_directly(cx, query)? {
                Some(result) => self.yield_value(cx, result),
                None => self.start_static(cx, query).and_then(|rows| self.return_rows(cx, rows)),
            },
            Action::Perform(query) => {
                let mut rows = self.start_static(cx, query)?;
                let mut count = 0;
                while rows.scroll.step(cx, true)?.is_some() {
                    count += 1;
                }
                self.count_rows(count);
                Ok(())
            }
            Action::Run { source, into, is_strict } => self.run_sql(cx, source, into, *is_strict),
            Action::Raise(raise) => self.raise(cx, raise),
            Action::Assert { condition, message } => self.assert(cx, condition, message.as_ref()),
            Action::Diagnostics { is_stacked, items } => self.diagnostics(cx, *is_stacked, items),
            Action::Open { cursor, query } => self.open_cursor(cx, *cursor, query).map(drop),
            Action::Fetch { cursor, direction, count, into } => {
                self.fetch(cx, *cursor, *direction, count.as_ref(), into)
            }
            Action::Close(cursor) => {
                self.cursor_name(*cursor).and_then(|name| cx.session.cursors.close(Some(&name)))
            }
            Action::EndTransaction { commits, chain } => end_transaction(cx, *commits, *chain),
            _ => unreachable!("the caller has the steps that nest"),
        }
    }

    /// Sets ROW_COUNT and FOUND.
    pub fn count_rows(&mut self, count: u64) {
        self.row_count = count;
        self.set_found(count > 0);
    }

    /// The result of an SQL function whose last statement is only an expression.
    pub fn yield_value(&mut self, cx: &mut Context, (value, ty): (Value, Type)) -> Result<()> {
        if ty == self.prepared.result && ty != Type::RECORD {
            self.return_value(cx, (value, ty))
        } else {
            self.return_row(cx, &Arc::from([Field::new("?column?", ty)]), vec![value])
        }
    }

    /// Adds a query's rows to the results, or just its first if the routine returns no set.
    pub fn return_rows(
        &mut self,
        cx: &mut Context,
        Rows { fields, mut scroll, .. }: Rows,
    ) -> Result<()> {
        let fields = fields.unwrap_or_default();
        let mut count = 0;
        self.check_columns(cx, &fields)?;
        while (self.prepared.returns_set || count == 0)
            && let Some(row) = scroll.step(cx, true)?
        {
            self.return_row(cx, &fields, row)?;
            count += 1;
        }
        self.count_rows(count);
        Ok(())
    }

    /// The variables that a CALL passes for the procedure's outputs.
    fn output_targets(&self, cx: &mut Context, call: &Fragment) -> Result<Vec<Slot>> {
        let statement = self.plan(cx, call, false)?.expect("a CALL is planned");
        let Node::Functions { calls, .. } = &statement.compiled.query.plan.node else {
            return Ok(Vec::new());
        };
        let call = &calls[0].call;
        let oid = call.callee().and_then(|callee| callee.routine()).unwrap_or_default();
        let routine = cx.catalog.routine(oid)?;

        let mut slots = Vec::new();
        for (parameter, arg) in routine.parameters.iter().zip(&call.args) {
            if !parameter.mode.is_output() {
                continue;
            }
            match arg.as_written().op {
                Op::Parameter(slot)
                    if self.prepared.program.variables[slot as usize].is_constant =>
                {
                    bail!(
                        ERROR_IN_ASSIGNMENT,
                        "variable \"{}\" is declared CONSTANT",
                        self.prepared.fields[slot as usize].name
                    )
                }
                Op::Parameter(slot) => slots.push(slot as usize),
                _ => bail!(
                    SYNTAX_ERROR,
                    "procedure parameter \"{}\" is an output parameter but corresponding argument \
                     is not writable",
                    parameter.name
                ),
            }
        }
        Ok(slots)
    }

    /// Runs an SQL statement or an EXECUTE, and assigns its first row to `into`.
    fn run_sql(
        &mut self,
        cx: &mut Context,
        source: &Source,
        into: &[Target],
        is_strict: bool,
    ) -> Result<()> {
        let fragment = if let Source::Static(fragment) = source { Some(fragment) } else { None };
        let call =
            fragment.filter(|fragment| matches!(fragment.statement, Statement::Dml(Dml::Call(_))));
        let outputs = call.map(|call| self.output_targets(cx, call)).transpose()?;
        let in_statement = |error: Error| match fragment {
            Some(fragment) => error.context(format_args!("SQL statement \"{}\"", fragment.text)),
            None => error,
        };

        let Rows { fields, mut scroll, count } = self.start(cx, source).map_err(in_statement)?;
        let row = scroll.step(cx, true).map_err(in_statement)?;
        if let Some(outputs) = outputs {
            let values = row
                .into_iter()
                .flatten()
                .zip(fields.iter().flat_map(|fields| fields.iter().map(|field| field.ty)));
            for (slot, value) in outputs.into_iter().zip(values) {
                self.assign(cx, slot, value)?;
            }
            return Ok(());
        }
        self.row_count = count.unwrap_or(row.is_some().into());
        match fragment.map(|fragment| &fragment.statement) {
            Some(Statement::Dml(_)) => self.set_found(self.row_count > 0),
            None if count.is_none() => self.row_count = scroll.known_count() as u64,
            _ => {}
        }

        match (fields, into) {
            (Some(_), []) if fragment.is_some() => {
                Err(error!(SYNTAX_ERROR, "query has no destination for result data")
                    .hint("If you want to discard the results of a SELECT, use PERFORM instead."))
            }
            (_, []) => Ok(()),
            (None, _) => bail!(SYNTAX_ERROR, "INTO used with a command that cannot return data"),
            _ if row.is_none() && is_strict => bail!(NO_DATA_FOUND, "query returned no rows"),
            _ if (is_strict || count.is_some() && fragment.is_some())
                && scroll.step(cx, true)?.is_some() =>
            {
                bail!(TOO_MANY_ROWS, "query returned more than one row")
            }
            (Some(fields), _) => self.assign_row(cx, into, &fields, row),
        }
    }
}

/// COMMIT or ROLLBACK in a procedure or a DO block, which begins the next transaction at once.
fn end_transaction(cx: &mut Context, commits: bool, chain: bool) -> Result<()> {
    if !cx.statement.may_commit {
        bail!(INVALID_TRANSACTION_TERMINATION, "invalid transaction termination");
    }
    let characteristics = cx.txn.characteristics;
    if commits {
        pollster::block_on(crate::commands::transaction::commit(cx))?
    } else {
        cx.rollback()
    }

    cx.begin();
    cx.transaction.started_at = datetime::clock();
    if chain {
        cx.txn.characteristics = characteristics;
    }
    cx.catalog.refresh(&cx.txn).map(drop)
}

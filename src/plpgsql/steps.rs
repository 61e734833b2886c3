//! The flow of control in a routine.

use std::sync::Arc;

use super::frame::{Frame, Rows};
use super::raise::place;
use crate::catalog::{Name, Op};
use crate::error::{Error, Result, Severity, SqlState, bail, error};
use crate::executor::{CallFrame, Context};
use crate::plan::Node;
use crate::runtime::check_stack_depth;
use crate::sql::ast::procedural::*;
use crate::sql::ast::{Dml, Statement};
use crate::types::{Array, Field, Type, Value, datetime};

/// How a statement ends.
pub enum Flow {
    Next,
    Jump { is_exit: bool, label: Option<Name> },
    Return,
}

/// A loop's label and body.
pub type Body<'p> = (&'p Option<Name>, &'p [Step]);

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
        let flow =
            self.block(cx, &prepared.program.body).map_err(|error| error.context(place(cx, 0)));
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
                None => (
                    variable.cursor.as_ref().map(|_| variable.name.clone()).into(),
                    if variable.cursor.is_some() { Type::REFCURSOR } else { Type::UNKNOWN },
                ),
            };
            self.assign(cx, slot, initial)?;
        }
        Ok(
            match if block.handlers.is_empty() {
                self.steps(cx, &block.steps)
            } else {
                self.guarded(cx, block)
            }? {
                Flow::Jump { label: Some(label), .. } if block.label.as_ref() == Some(&label) => {
                    Flow::Next
                }
                flow => flow,
            },
        )
    }

    /// What the block has done is rolled back before a handler runs.
    fn guarded(&mut self, cx: &mut Context, block: &Block) -> Result<Flow> {
        let (mark, may_commit) = (cx.mark(), std::mem::take(&mut cx.statement.may_commit));
        cx.transaction.savepoint_depth += 1;
        let outcome = self.steps(cx, &block.steps);
        (cx.transaction.savepoint_depth, cx.statement.may_commit) =
            (cx.transaction.savepoint_depth - 1, may_commit);
        let Err(error) = outcome else { return outcome.inspect(|_| cx.release(&mark)) };
        let Some(handler) = block
            .handlers
            .iter()
            .find(|handler| handler.conditions.iter().any(|&condition| catches(condition, &error)))
        else {
            return Err(error);
        };
        cx.rollback_to(&mark);
        cx.catalog.refresh(&cx.txn)?;
        let [code, message] = block.error_slots;
        (self.values[code], self.values[message]) =
            (error.code.as_str().into(), error.message.as_str().into());
        let outer = self.caught.replace(error.context(place(cx, 0)));
        let flow = self.steps(cx, &handler.steps);
        self.caught = outer;
        flow
    }

    fn steps(&mut self, cx: &mut Context, steps: &[Step]) -> Result<Flow> {
        check_stack_depth()?;
        cx.txn.interrupt().check()?;
        for step in steps {
            if let Some(top) =
                cx.statement.call_stack.last_mut().filter(|_| self.prepared.is_procedural)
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
                return self.steps(
                    cx,
                    otherwise.as_ref().ok_or_else(|| {
                        error!(CASE_NOT_FOUND, "case not found")
                            .hint("CASE statement is missing ELSE part.")
                    })?,
                );
            }
            Action::Loop { label, head, steps } => return self.repeat(cx, head, (label, steps)),
            Action::Jump { is_exit, label, condition } => {
                if condition.as_ref().map_or(Ok(true), |condition| self.holds(cx, condition))? {
                    return Ok(Flow::Jump { is_exit: *is_exit, label: label.clone() });
                }
            }
            Action::Return(value) => {
                value
                    .as_ref()
                    .map(|value| {
                        self.evaluate(cx, value).and_then(|value| self.return_value(cx, value))
                    })
                    .transpose()?;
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
                let (mut rows, mut count) = (self.start_static(cx, query)?, 0);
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

    pub fn return_rows(
        &mut self,
        cx: &mut Context,
        Rows { fields, mut scroll, .. }: Rows,
    ) -> Result<()> {
        let (fields, mut count) = (fields.unwrap_or_default(), 0);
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
        let (statement, mut slots) =
            (self.plan(cx, call, false)?.expect("a CALL is planned"), Vec::new());
        let Node::Functions { calls, .. } = &statement.compiled.query.plan.node else {
            return Ok(slots);
        };
        let routine = cx.catalog.routine(
            calls[0].call.callee().and_then(|callee| callee.routine()).unwrap_or_default(),
        )?;
        for (parameter, arg) in routine
            .parameters
            .iter()
            .zip(&calls[0].call.args)
            .filter(|(parameter, _)| parameter.mode.is_output())
        {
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
            return outputs
                .into_iter()
                .zip(values)
                .try_for_each(|(slot, value)| self.assign(cx, slot, value));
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

    /// Runs a loop's body for as long as `advance` says. A FOR loop `sets_found`.
    pub fn rounds(
        &mut self,
        cx: &mut Context,
        (own, steps): Body<'_>,
        sets_found: bool,
        mut advance: impl FnMut(&mut Self, &mut Context) -> Result<bool>,
    ) -> Result<Flow> {
        let mut has_run = false;
        let flow = loop {
            if !advance(self, cx)? {
                break Flow::Next;
            }
            has_run = true;
            match self.steps(cx, steps)? {
                Flow::Jump { is_exit, label } if label.is_none() || label == *own => {
                    if is_exit {
                        break Flow::Next;
                    }
                }
                Flow::Next => {}
                flow => break flow,
            }
        };
        if sets_found {
            self.set_found(has_run);
        }
        Ok(flow)
    }

    #[inline(never)]
    fn repeat(&mut self, cx: &mut Context, head: &LoopHead, body: Body<'_>) -> Result<Flow> {
        match head {
            LoopHead::Always => self.rounds(cx, body, false, |_, _| Ok(true)),
            LoopHead::While(condition) => {
                self.rounds(cx, body, false, |frame, cx| frame.holds(cx, condition))
            }
            LoopHead::Count { variable, bounds, step, is_reverse } => {
                let mut number =
                    |fragment: &Fragment| match self.evaluate_as(cx, fragment, Type::INT4)? {
                        Value::Int(number) => Ok(number),
                        _ => Err(error!(
                            NULL_VALUE_NOT_ALLOWED,
                            "a bound or the BY value of FOR loop cannot be null"
                        )),
                    };
                let (mut next, last, step) = (
                    number(&bounds[0])?,
                    number(&bounds[1])?,
                    step.as_ref().map_or(Ok(1), number)?,
                );
                if step <= 0 {
                    bail!(
                        INVALID_PARAMETER_VALUE,
                        "BY value of FOR loop must be greater than zero"
                    );
                }
                self.rounds(cx, body, true, |frame, _| {
                    let is_within = if *is_reverse { next >= last } else { next <= last };
                    frame.values[*variable] = next.into();
                    next += if *is_reverse { -step } else { step };
                    Ok(is_within)
                })
            }
            LoopHead::Rows { into, source } => {
                let Rows { fields: Some(fields), mut scroll, .. } = self.start(cx, source)? else {
                    bail!(
                        INVALID_CURSOR_DEFINITION,
                        "cannot loop over a statement that returns no rows"
                    )
                };
                if cx.statement.may_commit {
                    scroll.read_all(cx)?;
                }
                let mut is_first = true;
                self.rounds(cx, body, true, |frame, cx| {
                    let row = scroll.step(cx, true)?;
                    let has_row = row.is_some();
                    if std::mem::take(&mut is_first) || has_row {
                        frame.assign_row(cx, into, &fields, row).map(|()| has_row)
                    } else {
                        Ok(false)
                    }
                })
            }
            LoopHead::Cursor { row, cursor, query } => {
                self.cursor_loop(cx, *row, *cursor, query, body)
            }
            LoopHead::Items { into, slice, array } => self.item_loop(cx, into, *slice, array, body),
        }
    }

    fn item_loop(
        &mut self,
        cx: &mut Context,
        into: &[Target],
        slice: usize,
        array: &Fragment,
        body: Body<'_>,
    ) -> Result<Flow> {
        let (array, ty, element) =
            match self.evaluate(cx, array).map(|(array, ty)| (array, ty, ty.element()))? {
                (Value::Null, ..) => {
                    bail!(NULL_VALUE_NOT_ALLOWED, "FOREACH expression must not be null")
                }
                (Value::Array(array), ty, Some(element)) => (array, ty.base(), element),
                (_, ty, _) => bail!(
                    DATATYPE_MISMATCH,
                    "FOREACH expression must yield an array, not type {}",
                    ty.name(cx)
                ),
            };
        let Some(outer_count) = array.dimensions.len().checked_sub(slice) else {
            bail!(
                ARRAY_SUBSCRIPT_ERROR,
                "slice dimension ({slice}) is out of the valid range 0..{}",
                array.dimensions.len()
            )
        };
        if (slice > 0) != matches!(into, [only] if self.types[only.slot].element().is_some()) {
            bail!(
                DATATYPE_MISMATCH,
                "FOREACH loop variable must be of an array type exactly if there is a SLICE"
            );
        }
        let dimensions = &array.dimensions[outer_count..];
        let mut parts = array
            .items
            .chunks(dimensions.iter().map(|dimension| dimension.length as usize).product());
        self.rounds(cx, body, true, |frame, cx| {
            match (parts.next(), into) {
                (None, _) => return Ok(false),
                (Some(items), _) if slice > 0 => frame.assign_target(
                    cx,
                    &into[0],
                    (Array::new(element, dimensions.into(), items.to_vec()).into(), ty),
                ),
                (Some([Value::Record(record)]), [_, _, ..]) => {
                    frame.assign_row(cx, into, &record.fields, Some(record.values.clone()))
                }
                (Some(items), _) => frame.assign_target(cx, &into[0], (items[0].clone(), element)),
            }
            .map(|()| true)
        })
    }
}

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
    cx.txn.characteristics = if chain { characteristics } else { cx.txn.characteristics };
    cx.catalog.refresh(&cx.txn).map(drop)
}

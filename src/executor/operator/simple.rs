//! The small operators: VALUES, table functions, filters, projections and LIMIT.

use super::{Boxed, Operator, Run};
use crate::catalog::{ColumnId, Expr, Op};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::executor::eval::Values;
use crate::functions::{Call, Rows, call_set};
use crate::plan::TableCall;
use crate::types::Value;

pub struct ValuesScan<'p> {
    pub columns: &'p [ColumnId],
    pub rows: &'p [Vec<Expr>],
    pub position: usize,
}

impl<'p> Operator<'p> for ValuesScan<'p> {
    fn open(&mut self, _: &mut Run<'p>, _: &mut Context) -> Result<()> {
        self.position = 0;
        Ok(())
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let Some(row) = self.rows.get(self.position) else { return Ok(false) };
        self.position += 1;
        let values = run.eval_all(row, cx)?;
        run.restore(self.columns, values);
        Ok(true)
    }
}

/// For each input row, runs set-returning functions side by side until all have ended. Those that
/// end early give nulls.
pub struct FunctionScan<'p> {
    input: Boxed<'p>,
    calls: &'p [TableCall],
    ordinality: Option<ColumnId>,
    results: Vec<std::iter::Fuse<Rows>>,
    /// The rows so far for the current input row, which is what WITH ORDINALITY shows.
    count: i64,
}

impl<'p> FunctionScan<'p> {
    pub fn new(input: Boxed<'p>, calls: &'p [TableCall], ordinality: Option<ColumnId>) -> Self {
        Self { input, calls, ordinality, results: Vec::new(), count: 0 }
    }
}

/// A function that returns no set gives one row.
fn start_call<'p>(expr: &'p Expr, run: &mut Run<'p>, cx: &mut Context) -> Result<Rows> {
    if let Op::Call(callee) = &expr.op
        && callee.returns_set()
    {
        let args = run.eval_all(&expr.args, cx)?;
        return call_set(callee, &mut Call { host: cx, expr }, &args);
    }
    Ok(Box::new(std::iter::once(Ok(run.eval(expr, cx)?))))
}

impl<'p> Operator<'p> for FunctionScan<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.results.clear();
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        loop {
            cx.txn.interrupt().check()?;
            let mut has_row = false;
            for (TableCall { columns, spread, .. }, results) in
                self.calls.iter().zip(&mut self.results)
            {
                let result = results.next().transpose()?;
                has_row |= result.is_some();
                match (result, spread) {
                    (Some(Value::Record(record)), Some(fields)) => {
                        let actual = record.fields.iter().map(|field| field.ty);
                        if !actual.eq(fields.iter().map(|field| field.ty)) {
                            bail!(
                                DATATYPE_MISMATCH,
                                "function return row and query-specified return row do not match"
                            );
                        }
                        run.restore(columns, record.values.iter().cloned());
                    }
                    (Some(value), None) => run.set(columns[0], value),
                    _ => run.clear(columns),
                }
            }
            if has_row {
                self.count += 1;
                if let Some(id) = self.ordinality {
                    run.set(id, Value::Int(self.count));
                }
                return Ok(true);
            }

            if !self.input.next(run, cx)? {
                return Ok(false);
            }
            let mut results = Vec::with_capacity(self.calls.len());
            for call in self.calls {
                results.push(start_call(&call.call, run, cx)?.fuse());
            }
            self.results = results;
            self.count = 0;
        }
    }
}

pub struct Filter<'p> {
    pub input: Boxed<'p>,
    pub conditions: &'p [Expr],
}

impl<'p> Operator<'p> for Filter<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        // With a constant that is not true, the input need not be read at all.
        let never_holds =
            |condition: &Expr| condition.as_constant().is_some_and(|value| !value.is_true());
        if self.conditions.iter().any(never_holds) {
            return Ok(false);
        }
        while self.input.next(run, cx)? {
            if run.test(self.conditions, cx)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

pub struct Project<'p> {
    pub input: Boxed<'p>,
    pub columns: &'p [(ColumnId, Expr)],
}

impl<'p> Operator<'p> for Project<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        if !self.input.next(run, cx)? {
            return Ok(false);
        }
        for (id, expr) in self.columns {
            run.registers[id.index()] = run.eval(expr, cx)?;
        }
        Ok(true)
    }
}

pub struct Limit<'p> {
    input: Boxed<'p>,
    count: Option<&'p Expr>,
    offset: Option<&'p Expr>,
    /// The sort keys, for WITH TIES.
    ties: &'p [Expr],
    to_skip: i64,
    to_emit: i64,
    /// Those of the last row within the count. Later rows that have the same are emitted too.
    last_keys: Option<Values>,
}

impl<'p> Limit<'p> {
    pub fn new(
        input: Boxed<'p>,
        count: Option<&'p Expr>,
        offset: Option<&'p Expr>,
        ties: &'p [Expr],
    ) -> Self {
        Self { input, count, offset, ties, to_skip: 0, to_emit: 0, last_keys: None }
    }
}

impl<'p> Operator<'p> for Limit<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let mut number = |expr: Option<&'p Expr>| -> Result<_> {
            Ok(run.eval_all(expr, cx)?.first().and_then(Value::non_null).map(Value::int))
        };
        self.to_skip = number(self.offset)?.unwrap_or(0);
        self.to_emit = number(self.count)?.unwrap_or(i64::MAX);
        self.last_keys = None;

        if self.to_skip < 0 {
            bail!(INVALID_ROW_COUNT_IN_RESULT_OFFSET_CLAUSE, "OFFSET must not be negative");
        }
        if self.to_emit < 0 {
            bail!(INVALID_ROW_COUNT_IN_LIMIT_CLAUSE, "LIMIT must not be negative");
        }
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        if self.to_emit == 0 {
            return Ok(self.last_keys.is_some()
                && self.input.next(run, cx)?
                && self.last_keys == Some(run.eval_all(self.ties, cx)?));
        }

        for _ in 0..=std::mem::take(&mut self.to_skip) {
            if !self.input.next(run, cx)? {
                return Ok(false);
            }
        }
        self.to_emit -= 1;
        if self.to_emit == 0 && !self.ties.is_empty() {
            self.last_keys = Some(run.eval_all(self.ties, cx)?);
        }
        Ok(true)
    }
}

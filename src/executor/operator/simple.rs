//! The small operators: VALUES, table functions, filters, projections, LIMIT and set operations.

use foldhash::{HashMap, HashSet};

use super::{Boxed, Budget, Operator, Run};
use crate::catalog::{ColumnId, Expr, Op};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::executor::eval::Values;
use crate::functions::{Call, Rows, call_set};
use crate::plan::{SetOperator, TableCall};
use crate::types::Value;

pub struct Literal<'p> {
    pub columns: &'p [ColumnId],
    pub rows: &'p [Vec<Expr>],
    pub position: usize,
}

impl<'p> Operator<'p> for Literal<'p> {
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

pub struct Functions<'p> {
    input: Boxed<'p>,
    calls: &'p [TableCall],
    ordinality: Option<ColumnId>,
    results: Vec<std::iter::Fuse<Rows>>,
    count: i64,
}

impl<'p> Functions<'p> {
    pub fn new(input: Boxed<'p>, calls: &'p [TableCall], ordinality: Option<ColumnId>) -> Self {
        Self { input, calls, ordinality, results: Vec::new(), count: 0 }
    }
}

fn start_call<'p>(expr: &'p Expr, run: &mut Run<'p>, cx: &mut Context) -> Result<Rows> {
    if let Op::Call(callee) = &expr.op
        && callee.returns_set()
    {
        let args = run.eval_all(&expr.args, cx)?;
        return call_set(callee, &mut Call { host: cx, expr }, &args);
    }
    Ok(Box::new(std::iter::once(Ok(run.eval(expr, cx)?))))
}

impl<'p> Operator<'p> for Functions<'p> {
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
                        if !record
                            .fields
                            .iter()
                            .map(|field| field.ty)
                            .eq(fields.iter().map(|field| field.ty))
                        {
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
                run.restore(self.ordinality.as_slice(), [Value::Int(self.count)]);
                return Ok(true);
            }
            if !self.input.next(run, cx)? {
                return Ok(false);
            }
            (self.results, self.count) = (
                self.calls
                    .iter()
                    .map(|call| Ok(start_call(&call.call, run, cx)?.fuse()))
                    .collect::<Result<_>>()?,
                0,
            );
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
        if self
            .conditions
            .iter()
            .any(|condition| condition.as_constant().is_some_and(|constant| !constant.is_true()))
        {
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
        let has_row = self.input.next(run, cx)?;
        for (id, expr) in self.columns.iter().filter(|_| has_row) {
            run.registers[id.index()] = run.eval(expr, cx)?;
        }
        Ok(has_row)
    }
}

/// The rows that have come so far.
#[derive(Default)]
pub struct Seen(pub HashSet<Values>, pub Budget);

impl Seen {
    pub fn is_new(&mut self, row: Values) -> Result<bool> {
        if self.0.contains(&row) {
            return Ok(false);
        }
        self.1.charge(&row).map(|()| self.0.insert(row))
    }
}

pub struct Limit<'p> {
    input: Boxed<'p>,
    count: Option<&'p Expr>,
    offset: Option<&'p Expr>,
    ties: &'p [Expr],
    to_skip: i64,
    to_give: i64,
    last_keys: Option<Values>,
}

impl<'p> Limit<'p> {
    pub fn new(
        input: Boxed<'p>,
        count: Option<&'p Expr>,
        offset: Option<&'p Expr>,
        ties: &'p [Expr],
    ) -> Self {
        Self { input, count, offset, ties, to_skip: 0, to_give: 0, last_keys: None }
    }
}

impl<'p> Operator<'p> for Limit<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let mut number = |expr: Option<&'p Expr>| -> Result<_> {
            Ok(run.eval_all(expr, cx)?.first().and_then(Value::non_null).map(Value::int))
        };
        (self.to_skip, self.to_give, self.last_keys) =
            (number(self.offset)?.unwrap_or(0), number(self.count)?.unwrap_or(i64::MAX), None);
        if self.to_skip < 0 {
            bail!(INVALID_ROW_COUNT_IN_RESULT_OFFSET_CLAUSE, "OFFSET must not be negative");
        }
        if self.to_give < 0 {
            bail!(INVALID_ROW_COUNT_IN_LIMIT_CLAUSE, "LIMIT must not be negative");
        }
        self.input.open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        if self.to_give == 0 {
            return Ok(self.last_keys.is_some()
                && self.input.next(run, cx)?
                && self.last_keys == Some(run.eval_all(self.ties, cx)?));
        }
        for _ in 0..=std::mem::take(&mut self.to_skip) {
            if !self.input.next(run, cx)? {
                return Ok(false);
            }
        }
        self.to_give -= 1;
        if self.to_give == 0 && !self.ties.is_empty() {
            self.last_keys = Some(run.eval_all(self.ties, cx)?);
        }
        Ok(true)
    }
}

pub struct SetOperation<'p> {
    inputs: Vec<Boxed<'p>>,
    operator: SetOperator,
    all: bool,
    columns: &'p [ColumnId],
    sources: &'p [Vec<ColumnId>],
    current: usize,
    /// For INTERSECT and EXCEPT: how often each row is in the second input, less the matches so
    /// far.
    counts: HashMap<Values, u64>,
    seen: Seen,
}

impl<'p> SetOperation<'p> {
    pub fn new(
        inputs: Vec<Boxed<'p>>,
        operator: SetOperator,
        all: bool,
        columns: &'p [ColumnId],
        sources: &'p [Vec<ColumnId>],
    ) -> Self {
        Self {
            inputs,
            operator,
            all,
            columns,
            sources,
            current: 0,
            counts: HashMap::default(),
            seen: Seen::default(),
        }
    }

    fn keeps(&mut self, row: &Values) -> Result<bool> {
        let is_matched = self
            .counts
            .get_mut(row)
            .filter(|count| **count > 0)
            .map(|count| *count -= u64::from(self.all))
            .is_some();
        Ok(is_matched == (self.operator == SetOperator::Intersect)
            && (self.all || self.seen.is_new(row.clone())?))
    }
}

impl<'p> Operator<'p> for SetOperation<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        (self.current, self.seen) = (0, Seen::default());
        self.counts.clear();
        if self.operator != SetOperator::Union {
            let mut budget = Budget::default();
            self.inputs[1].open(run, cx)?;
            while self.inputs[1].next(run, cx)? {
                let row = run.save(&self.sources[1]);
                budget.charge(&row)?;
                *self.counts.entry(row).or_default() += 1;
            }
        }
        self.inputs[0].open(run, cx)
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let is_union = self.operator == SetOperator::Union;
        loop {
            if self.inputs[self.current].next(run, cx)? {
                let row = run.save(&self.sources[self.current]);
                if is_union || self.keeps(&row)? {
                    run.restore(self.columns, row);
                    return Ok(true);
                }
            } else if is_union && self.current + 1 < self.inputs.len() {
                self.current += 1;
                self.inputs[self.current].open(run, cx)?;
            } else {
                return Ok(false);
            }
        }
    }
}

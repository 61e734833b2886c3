//! Subqueries in expressions. A result is kept for as long as the outer columns that it used stay
//! the same.

use foldhash::HashSet;

use super::{Boxed, Budget, Run, Validity, address, build};
use crate::catalog::{Comparison, Expr, Subplan};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::executor::eval::{Values, quantify};
use crate::plan::{Subquery, SubqueryKind};
use crate::types::{Array, Value};

pub struct SubqueryState<'p> {
    subquery: &'p Subquery,
    operator: Boxed<'p>,
    validity: Validity,
    must_rerun: bool,
    result: Value,
    /// For ANY and ALL.
    rows: Vec<Values>,
    /// For `x IN (...)`: `x`, the other side of the test, and its values.
    lookup: Option<(&'p Expr, &'p Expr, HashSet<Value>)>,
}

pub fn evaluate<'p>(
    expr: &'p Expr,
    subplan: &'p Subplan,
    run: &mut Run<'p>,
    cx: &mut Context,
) -> Result<Value> {
    let mut state = match run.subqueries.remove(&address(subplan)) {
        Some(state) => state,
        None => {
            let subquery = subplan.subquery();
            let test =
                expr.args.first().and_then(Expr::as_comparison).filter(|test| {
                    test.0 == Comparison::Equal && subquery.kind == SubqueryKind::Any
                });
            let uses_rows =
                |side: &Expr| side.columns().iter().any(|id| subquery.columns.contains(id));
            let lookup = test
                .filter(|(_, left, right)| !uses_rows(left) && uses_rows(right))
                .map(|(_, left, right)| (left, right, HashSet::default()));
            let must_rerun =
                !subquery.plan.properties.outer.is_empty() && subquery.plan.is_volatile();
            SubqueryState {
                subquery,
                operator: build(&subquery.plan, run, cx)?,
                validity: Validity::default(),
                must_rerun,
                result: Value::Null,
                rows: Vec::new(),
                lookup,
            }
        }
    };
    let subquery = state.subquery;
    if !state.validity.renew(&subquery.plan, run) || state.must_rerun {
        state.result = state.compute(expr, subquery, run, cx)?;
    }
    let value = if expr.args.is_empty() {
        state.result.clone()
    } else {
        state.test(expr, subquery, run, cx)?
    };
    run.subqueries.insert(address(subplan), state);
    Ok(value)
}

impl<'p> SubqueryState<'p> {
    fn compute(
        &mut self,
        expr: &'p Expr,
        subquery: &'p Subquery,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Value> {
        let mut budget = Budget::default();
        self.rows.clear();
        self.lookup.iter_mut().for_each(|(_, _, values)| values.clear());
        self.operator.open(run, cx)?;
        while self.operator.next(run, cx)? {
            let row = run.save(&subquery.columns);
            budget.charge(&row)?;
            match (subquery.kind, &mut self.lookup) {
                (SubqueryKind::Exists, _) => return Ok(true.into()),
                (SubqueryKind::Scalar, _) if !self.rows.is_empty() => {
                    bail!(
                        CARDINALITY_VIOLATION,
                        "more than one row returned by a subquery used as an expression"
                    )
                }
                (_, Some((_, side, values))) => _ = values.insert(run.eval(side, cx)?),
                _ => self.rows.push(row),
            }
        }
        let (element, mut values) =
            (expr.ty.element().unwrap_or(expr.ty), self.rows.iter().flatten().cloned());
        Ok(match subquery.kind {
            SubqueryKind::Exists => false.into(),
            SubqueryKind::Scalar => values.next().into(),
            SubqueryKind::Array => Array::list(element, values.collect()).into(),
            SubqueryKind::NestedArray => Array::stack(element, &values.collect::<Vec<_>>())?.into(),
            SubqueryKind::Any | SubqueryKind::All => Value::Null,
        })
    }

    fn test(
        &self,
        expr: &'p Expr,
        subquery: &'p Subquery,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Value> {
        if let Some((left, _, values)) = &self.lookup {
            return Ok(match run.eval(left, cx)? {
                _ if values.is_empty() => false.into(),
                Value::Null => Value::Null,
                value if values.contains(&value) => true.into(),
                _ => (!values.contains(&Value::Null)).then_some(false).into(),
            });
        }
        let is_all = subquery.kind == SubqueryKind::All;
        let mut result = Value::Bool(is_all);
        for row in &self.rows {
            cx.step(1)?;
            run.restore(&subquery.columns, row.iter().cloned());
            if quantify(&mut result, run.eval(&expr.args[0], cx)?, is_all) {
                break;
            }
        }
        Ok(result)
    }
}

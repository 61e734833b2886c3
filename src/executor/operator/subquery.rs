//! Subqueries in expressions. A result is kept for as long as the outer columns that it used stay
//! the same.

use foldhash::HashSet;

use super::{Boxed, Budget, OuterValues, Run, address, build};
use crate::catalog::{Comparison, Expr, Subplan};
use crate::error::{Result, bail};
use crate::executor::Context;
use crate::executor::eval::{Values, quantify};
use crate::plan::{Subquery, SubqueryKind};
use crate::types::{Array, Value};

pub struct SubqueryState<'p> {
    subquery: &'p Subquery,
    operator: Boxed<'p>,
    outer_values: OuterValues,
    /// Whether it is both correlated and volatile, so that no result may be kept.
    must_rerun: bool,
    result: Value,
    /// For ANY and ALL.
    rows: Vec<Values>,
    hashed: Option<HashedIn<'p>>,
}

/// The test of `x IN (SELECT ...)`, by a hash set in place of a pass over the rows.
struct HashedIn<'p> {
    /// The `x`.
    needle: &'p Expr,
    /// The side of the comparison that reads the subquery's row.
    item: &'p Expr,
    values: HashSet<Value>,
}

/// Returns the value of a subquery expression for the current row.
pub fn evaluate<'p>(
    expr: &'p Expr,
    subplan: &'p Subplan,
    run: &mut Run<'p>,
    cx: &mut Context,
) -> Result<Value> {
    // The state is taken out of the run while it is used, since its operators need the run.
    let mut state = match run.subqueries.remove(&address(subplan)) {
        Some(state) => state,
        None => SubqueryState::new(expr, subplan.subquery(), run, cx)?,
    };
    let subquery = state.subquery;
    if !state.outer_values.renew(&subquery.plan, run) || state.must_rerun {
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

impl<'p> HashedIn<'p> {
    fn of(expr: &'p Expr, subquery: &Subquery) -> Option<Self> {
        let (comparison, needle, item) = expr.args.first()?.as_comparison()?;
        let uses_rows = |side: &Expr| side.columns().iter().any(|id| subquery.columns.contains(id));
        let is_in = comparison == Comparison::Equal && subquery.kind == SubqueryKind::Any;
        let can_hash = is_in && !uses_rows(needle) && uses_rows(item);
        can_hash.then(|| Self { needle, item, values: HashSet::default() })
    }
}

impl<'p> SubqueryState<'p> {
    fn new(
        expr: &'p Expr,
        subquery: &'p Subquery,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Self> {
        let plan = &subquery.plan;
        Ok(Self {
            subquery,
            hashed: HashedIn::of(expr, subquery),
            must_rerun: !plan.properties.outer.is_empty() && plan.is_volatile(),
            operator: build(plan, run, cx)?,
            outer_values: OuterValues::default(),
            result: Value::Null,
            rows: Vec::new(),
        })
    }

    /// Runs the subquery. ANY and ALL have no result yet, and only keep the rows for
    /// [`Self::test`].
    fn compute(
        &mut self,
        expr: &'p Expr,
        subquery: &'p Subquery,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Value> {
        let mut budget = Budget::default();
        self.rows.clear();
        if let Some(hashed) = &mut self.hashed {
            hashed.values.clear();
        }
        self.operator.open(run, cx)?;
        while self.operator.next(run, cx)? {
            let row = run.save(&subquery.columns);
            budget.charge(&row)?;
            match (subquery.kind, &mut self.hashed) {
                (SubqueryKind::Exists, _) => return Ok(true.into()),
                (SubqueryKind::Scalar, _) if !self.rows.is_empty() => {
                    bail!(
                        CARDINALITY_VIOLATION,
                        "more than one row returned by a subquery used as an expression"
                    )
                }
                (_, Some(hashed)) => {
                    hashed.values.insert(run.eval(hashed.item, cx)?);
                }
                _ => self.rows.push(row),
            }
        }

        let element = expr.ty.element().unwrap_or(expr.ty);
        let mut values = self.rows.iter().flatten().cloned();
        Ok(match subquery.kind {
            SubqueryKind::Exists => false.into(),
            SubqueryKind::Scalar => values.next().into(),
            SubqueryKind::Array => Array::list(element, values.collect()).into(),
            SubqueryKind::NestedArray => Array::stack(element, &values.collect::<Vec<_>>())?.into(),
            SubqueryKind::Any | SubqueryKind::All => Value::Null,
        })
    }

    /// Evaluates ANY or ALL for the current row. Where no row decides it, a null makes it null.
    fn test(
        &self,
        expr: &'p Expr,
        subquery: &'p Subquery,
        run: &mut Run<'p>,
        cx: &mut Context,
    ) -> Result<Value> {
        if let Some(HashedIn { needle, values, .. }) = &self.hashed {
            return Ok(match run.eval(needle, cx)? {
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

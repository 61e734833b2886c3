//! Estimates of how many rows a plan gives, and of what it costs. The unit of cost is reading one
//! row of a table in order.
//!
//! The estimates rest on a [`Sample`] of each table, which is taken when planning needs one.
//! `statistics` tells what is known of a column, `selectivity` how many rows a condition keeps, and
//! this file what each operator makes of its inputs.

mod sample;
mod selectivity;
mod statistics;

pub use sample::Sample;

use super::Optimizer;
use crate::catalog::{Expr, Op};
use crate::error::Result;
use crate::plan::{Node, Plan, PlanProperties};
use crate::types::Value;

/// The guess for the rows of a function or a CTE, and for a limit that is not a constant.
const UNKNOWN_ROWS: f64 = 100.0;
const UNKNOWN_ITEMS: f64 = 10.0;
/// The cost of computing an expression once, and of one that has a subquery.
const EXPRESSION_COST: f64 = 0.3;
const SUBQUERY_COST: f64 = 20.0;
/// The guess for the memory that one group of an aggregation takes.
pub const GROUP_BYTES: f64 = 200.0;

/// The value of a LIMIT or an OFFSET, or a guess.
pub fn limit_count(expr: &Expr) -> f64 {
    match expr.as_constant() {
        Some(Value::Null) => f64::MAX,
        Some(count) => count.int() as f64,
        None => UNKNOWN_ROWS,
    }
}

/// The number of items in an array, or a guess.
pub fn item_count(array: &Expr) -> f64 {
    match (&array.op, array.as_constant()) {
        (_, Some(Value::Array(array))) => array.items.len() as f64,
        (Op::Array { .. }, _) => array.args.len() as f64,
        _ => UNKNOWN_ITEMS,
    }
}

fn expression_cost(expr: &Expr) -> f64 {
    if expr.has_subquery() { SUBQUERY_COST } else { EXPRESSION_COST }
}

/// The cost of testing all conditions on one row.
pub fn cost_per_row(conditions: &[Expr]) -> f64 {
    conditions.iter().map(expression_cost).sum()
}

pub fn sort_cost(rows: f64) -> f64 {
    rows * (1.0 + 0.3 * rows.max(1.0).log2())
}

impl Optimizer<'_> {
    /// Puts the conditions over a plan that has its estimates, the cheap ones first.
    pub(super) fn filter(&mut self, plan: Plan, mut conditions: Vec<Expr>) -> Result<Plan> {
        if conditions.is_empty() {
            return Ok(plan);
        }
        conditions.sort_by_key(Expr::has_subquery);
        let PlanProperties { rows, cost, .. } = plan.properties;
        let kept = if rows <= 1.0 { 1.0 } else { (rows * self.selectivity(&conditions)?).max(1.0) };
        let properties = PlanProperties {
            rows: kept,
            cost: cost + rows * cost_per_row(&conditions),
            ..PlanProperties::default()
        };
        Ok(Plan { properties, ..plan.filtered(conditions) })
    }

    /// Fills in the rows and the cost of the top operator, from those of its inputs.
    pub(super) fn estimate(&mut self, plan: &mut Plan) -> Result<()> {
        let input_rows: f64 = plan.inputs.iter().map(|input| input.properties.rows).sum();
        let input_cost: f64 = plan.inputs.iter().map(|input| input.properties.cost).sum();
        let (rows, work) = match &plan.node {
            // These are estimated as they are chosen.
            Node::Scan(_) | Node::Append { .. } | Node::Filter(_) | Node::Join { .. } => {
                return Ok(());
            }
            Node::Values { rows, .. } => (rows.len() as f64, 0.0),
            Node::Functions { .. } => (input_rows * UNKNOWN_ROWS, input_rows * UNKNOWN_ROWS),
            Node::CteScan { .. } | Node::Recursive { .. } => (UNKNOWN_ROWS, UNKNOWN_ROWS),
            Node::Cte { .. } => (plan.inputs[1].properties.rows, 0.0),
            Node::Aggregate(aggregate) => {
                let groups = self.group_count(aggregate.keys.iter().map(|(_, key)| key))?;
                (groups.min(input_rows), input_rows)
            }
            Node::Distinct(keys) => (self.group_count(keys.iter())?.min(input_rows), input_rows),
            Node::Sort(_) => (input_rows, sort_cost(input_rows)),
            Node::Limit { count: Some(count), .. } => {
                let rows = limit_count(count).clamp(1.0, input_rows.max(1.0));
                if plan.any(&mut |node| matches!(node, Node::Sort(_) | Node::Aggregate(_))) {
                    (rows, 0.0)
                } else {
                    // The rows flow, so the work for those that are never read is saved.
                    (rows, input_cost * (rows / input_rows.max(1.0) - 1.0))
                }
            }
            Node::Project(columns) => {
                let row_cost: f64 = columns.iter().map(|(_, value)| expression_cost(value)).sum();
                (input_rows, input_rows * row_cost)
            }
            _ => (input_rows, input_rows),
        };
        plan.properties.rows = rows.max(1.0);
        plan.properties.cost = input_cost + work;
        Ok(())
    }
}

//! Guesses of how many rows a plan gives, from a sample of each table.

use std::sync::Arc;

use super::Optimizer;
use crate::catalog::*;
use crate::error::Result;
use crate::functions::Comparison;
use crate::types::{Field, Type, Value};

const UNKNOWN_DISTINCT: f64 = 200.0;
const UNKNOWN_RANGE_SHARE: f64 = 0.3;
const UNKNOWN_ROWS: f64 = 100.0;
pub const CONDITION_COST: f64 = 0.3;
const SUBQUERY_COST: f64 = 20.0;

/// Some rows from all over a table.
pub struct Sample {
    /// The size of the table when they were taken.
    pub table_rows: u64,
    /// By position, each sorted.
    columns: Vec<Vec<Value>>,
    distinct: Vec<f64>,
}

impl Sample {
    pub fn new(table_rows: u64, mut columns: Vec<Vec<Value>>) -> Self {
        columns.iter_mut().for_each(|values| values.sort());
        // The estimator of Haas and Stokes: the more values occur just once, the more are yet unseen.
        let distinct = |values: &Vec<Value>| {
            let (size, groups) = (values.len().max(1) as f64, || values.chunk_by(|a, b| a == b));
            let singles = groups().filter(|group| group.len() == 1).count() as f64;
            (size * groups().count() as f64 / (size - singles + singles * size / table_rows.max(1) as f64)).max(1.0)
        };
        Self { table_rows, distinct: columns.iter().map(distinct).collect(), columns }
    }

    /// Of a column: the share of nulls, the mean width in bytes, and the number of distinct values.
    pub fn summary(&self, position: usize) -> Option<(f64, usize, f64)> {
        let values = self.columns.get(position).filter(|values| !values.is_empty())?;
        Some((
            self.share(position, Value::is_null),
            crate::types::row::encode(values).len() / values.len(),
            self.distinct[position],
        ))
    }

    fn share(&self, position: usize, test: impl Fn(&Value) -> bool) -> f64 {
        let values = &self.columns[position];
        values.iter().filter(|value| test(value)).count() as f64 / values.len().max(1) as f64
    }
}

/// The value of a LIMIT, or a guess.
pub fn count(expr: &Expr) -> f64 {
    expr.as_constant().map_or(UNKNOWN_ROWS, |count| count.non_null().map_or(f64::MAX, |count| count.int() as f64))
}

pub fn cost_per_row(conditions: &[Expr]) -> f64 {
    conditions.iter().map(|condition| if condition.has_subquery() { SUBQUERY_COST } else { CONDITION_COST }).sum()
}

impl Optimizer<'_> {
    pub(super) fn table_rows(&mut self, table: &Relation) -> f64 {
        let tree = self.session.search_path().catalog.tree(table);
        // A small table may soon be larger, and a cached plan should still suit it.
        if table.is_stored() { (self.session.txn().size_of(tree) as f64).max(10.0) } else { self.system_rows(table) }
    }

    fn system_rows(&self, table: &Relation) -> f64 {
        let object_count = self.session.search_path().catalog.size() as f64;
        match table.name.as_str() {
            _ if table.sequence().is_some() => 1.0,
            "pg_attribute" | "pg_depend" | "columns" => 10.0 * object_count,
            "pg_proc" | "pg_operator" => 2000.0 + object_count,
            "pg_namespace" | "pg_am" | "pg_language" | "pg_collation" | "pg_database" | "pg_roles" | "pg_authid"
            | "pg_tablespace" => 10.0,
            _ => object_count,
        }
    }

    /// The first column of a system catalog is its key or a large part of it. A schema or a flag has few values.
    fn system_distinct(&self, expr: &Expr) -> Option<f64> {
        let (table, position) = self.origins.get(&expr.as_column()?).filter(|(table, _)| !table.is_stored())?;
        let (Field { name, ty, .. }, rows) = (&table.columns.get(*position)?.field, self.system_rows(table));
        let is_rare = matches!(*ty, Type::OID | Type::NAME)
            && !["namespace", "schema", "schemaname", "catalog", "owner", "classid", "classoid", "am"]
                .iter()
                .any(|end| name.ends_with(end));
        Some(if name == "oid" {
            rows
        } else if is_rare {
            (rows / 4.0).max(1.0)
        } else {
            3.0
        })
    }

    fn sample_of(&mut self, expr: &Expr) -> Result<Option<(Arc<Sample>, usize)>> {
        let Some((table, position)) =
            expr.as_column().and_then(|id| self.origins.get(&id)).filter(|(table, _)| table.is_stored()).cloned()
        else {
            return Ok(None);
        };
        Ok(Some((self.session.sample(&table)?, position))
            .filter(|(sample, _)| sample.columns.get(position).is_some_and(|values| values.len() >= 10)))
    }

    pub(super) fn distinct_values(&mut self, expr: &Expr) -> Result<Option<f64>> {
        Ok(self
            .sample_of(expr)?
            .map(|(sample, position)| sample.distinct[position])
            .or_else(|| self.system_distinct(expr)))
    }

    /// The share of rows that meet all conditions.
    pub(super) fn selectivity(&mut self, conditions: &[Expr]) -> Result<f64> {
        conditions.iter().map(|condition| self.share(condition)).product()
    }

    fn share(&mut self, condition: &Expr) -> Result<f64> {
        if let Some((comparison, left, right)) = condition.as_comparison() {
            return if left.as_constant().is_some() {
                self.comparison_share(comparison.mirrored(), right, left)
            } else {
                self.comparison_share(comparison, left, right)
            };
        }
        let args = &condition.args;
        Ok(match &condition.op {
            Op::Constant(constant) => f64::from(u8::from(constant.0.is_true())),
            Op::And => self.selectivity(args)?,
            Op::Or => 1.0 - args.iter().map(|arg| Ok(1.0 - self.share(arg)?)).product::<Result<f64>>()?,
            Op::Not => 1.0 - self.share(&args[0])?,
            Op::IsNull => self
                .sample_of(&args[0])?
                .map_or(0.05, |(sample, position)| sample.share(position, Value::is_null).max(0.001)),
            Op::Quantified { operator, is_all: false } if operator.comparison() == Some(Comparison::Equal) => {
                (item_count(&args[1]) / self.distinct_values(&args[0])?.unwrap_or(UNKNOWN_DISTINCT)).min(1.0)
            }
            _ => UNKNOWN_RANGE_SHARE,
        })
    }

    fn comparison_share(&mut self, comparison: Comparison, left: &Expr, right: &Expr) -> Result<f64> {
        let seen = self.sample_of(left)?.zip(right.as_constant()).map(|((sample, position), constant)| {
            (
                sample.share(position, |value| !value.is_null() && comparison.holds(value.cmp(constant))),
                1.0 / sample.columns[position].len() as f64,
            )
        });
        let distinct = self
            .distinct_values(left)?
            .into_iter()
            .chain(self.distinct_values(right)?)
            .reduce(f64::max)
            .unwrap_or(UNKNOWN_DISTINCT);
        Ok(match (comparison, seen) {
            (Comparison::Equal, Some((share, one_row))) if share > 1.5 * one_row => share,
            (Comparison::Equal, _) => 1.0 / distinct,
            (_, Some((share, one_row))) => share.max(one_row / 2.0),
            (Comparison::NotEqual, None) => 1.0 - 1.0 / distinct,
            (_, None) => UNKNOWN_RANGE_SHARE,
        })
    }

    /// Puts the conditions over a plan that has its estimates, the cheap ones first.
    pub(super) fn filter(&mut self, plan: Plan, mut conditions: Vec<Expr>) -> Result<Plan> {
        if conditions.is_empty() {
            return Ok(plan);
        }
        conditions.sort_by_key(Expr::has_subquery);
        let Facts { rows, cost, .. } = plan.facts;
        let kept = if rows <= 1.0 { 1.0 } else { (rows * self.selectivity(&conditions)?).max(1.0) };
        let facts = Facts { rows: kept, cost: cost + rows * cost_per_row(&conditions), ..Facts::default() };
        Ok(Plan { facts, ..plan.filtered(conditions) })
    }

    /// For all but scans, filters and joins, which are estimated as they are chosen.
    pub(super) fn estimate(&mut self, plan: &mut Plan) -> Result<()> {
        let input_rows: f64 = plan.inputs.iter().map(|input| input.facts.rows).sum();
        let input_cost: f64 = plan.inputs.iter().map(|input| input.facts.cost).sum();
        let mut groups = |keys: &mut dyn Iterator<Item = &Expr>| {
            keys.map(|key| Ok(self.distinct_values(key)?.unwrap_or(UNKNOWN_DISTINCT))).product::<Result<f64>>()
        };
        let (rows, work) = match &plan.node {
            Node::Scan(_) | Node::Append { .. } | Node::Filter(_) | Node::Join { .. } => return Ok(()),
            Node::Values { rows, .. } => (rows.len() as f64, 0.0),
            Node::Functions { .. } => (input_rows * UNKNOWN_ROWS, input_rows * UNKNOWN_ROWS),
            Node::CommonScan { .. } | Node::Recursive { .. } => (UNKNOWN_ROWS, UNKNOWN_ROWS),
            Node::With { .. } => (plan.inputs[1].facts.rows, 0.0),
            Node::Aggregate(aggregate) => {
                (groups(&mut aggregate.keys.iter().map(|(_, key)| key))?.min(input_rows), input_rows)
            }
            Node::Distinct(keys) => (groups(&mut keys.iter())?.min(input_rows), input_rows),
            Node::Sort(_) => (input_rows, sort_cost(input_rows)),
            Node::Limit { count: Some(limit), .. } => {
                let rows = count(limit).clamp(1.0, input_rows.max(1.0));
                let is_streamed = !plan.any(&mut |node| matches!(node, Node::Sort(_) | Node::Aggregate(_)));
                (rows, if is_streamed { input_cost * (rows / input_rows.max(1.0) - 1.0) } else { 0.0 })
            }
            Node::Compute(columns) => (
                input_rows,
                input_rows * columns.iter().map(|(_, value)| cost_per_row(std::slice::from_ref(value))).sum::<f64>(),
            ),
            _ => (input_rows, input_rows),
        };
        (plan.facts.rows, plan.facts.cost) = (rows.max(1.0), input_cost + work);
        Ok(())
    }
}

pub fn sort_cost(rows: f64) -> f64 {
    rows * (1.0 + 0.3 * rows.max(1.0).log2())
}

pub fn item_count(array: &Expr) -> f64 {
    match (&array.op, array.as_constant()) {
        (_, Some(Value::Array(array))) => array.items.len() as f64,
        (Op::Array { .. }, _) => array.args.len() as f64,
        _ => 10.0,
    }
}

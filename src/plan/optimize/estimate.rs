//! Guesses of how many rows a plan gives, from a sample of each table.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Optimizer;
use crate::catalog::{ColumnId, Comparison, FunctionProperties, *};
use crate::error::Result;
use crate::plan::{Node, Plan, PlanProperties};
use crate::types::{Field, Oid, Type, Value};

const UNKNOWN_DISTINCT: f64 = 200.0;
const UNKNOWN_RANGE_SHARE: f64 = 0.3;
const UNKNOWN_SPAN_SHARE: f64 = 0.005;
const MAX_PAIRED_BOUNDS: usize = 16;
const UNKNOWN_ROWS: f64 = 100.0;
pub const CONDITION_COST: f64 = 0.3;
pub const GROUP_BYTES: f64 = 200.0;
/// From this size on, the conditions on one column are tried on its sample.
const MIN_TRIED_ROWS: u64 = 20_000;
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
    /// `changes` has for each column the share of rows that differ there from the next row.
    pub fn new(table_rows: u64, mut columns: Vec<Vec<Value>>, changes: &[f64]) -> Self {
        columns.iter_mut().for_each(|values| values.sort());
        // The estimator of Haas and Stokes: the more values occur just once, the more are yet
        // unseen.
        let distinct = |values: &Vec<Value>| {
            let (size, groups) = (values.len().max(1) as f64, || values.chunk_by(|a, b| a == b));
            let singles = groups().filter(|group| group.len() == 1).count() as f64;
            (size * groups().count() as f64
                / (size - singles + singles * size / table_rows.max(1) as f64))
                .max(1.0)
        };
        // A small sample hardly ever meets a value twice, but these bounds still hold.
        let bounded = |(values, changes): (&Vec<Value>, &f64)| {
            let span = if let [Value::Int(least), .., Value::Int(most)] = values[..] {
                most as f64 - least as f64 + 1.0
            } else {
                f64::MAX
            };
            let seen = values.chunk_by(|a, b| a == b).count() as f64;
            distinct(values).min(span).min(table_rows as f64 * changes).max(seen).max(1.0)
        };
        Self { table_rows, distinct: columns.iter().zip(changes).map(bounded).collect(), columns }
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
    expr.as_constant()
        .map_or(UNKNOWN_ROWS, |count| count.non_null().map_or(f64::MAX, |count| count.int() as f64))
}

/// The column that a condition bounds by a parameter, and whether from above.
fn unknown_bound(condition: &Expr) -> Option<(ColumnId, bool)> {
    let (comparison, column, bound) = condition.as_comparison()?;
    let is_range = !matches!(comparison, Comparison::Equal | Comparison::NotEqual);
    (is_range && bound.as_constant().is_none() && bound.columns().is_empty())
        .then_some((column.as_column()?, comparison.holds(std::cmp::Ordering::Less)))
}

pub fn cost_per_row(conditions: &[Expr]) -> f64 {
    conditions
        .iter()
        .map(|condition| if condition.has_subquery() { SUBQUERY_COST } else { CONDITION_COST })
        .sum()
}

impl Optimizer<'_> {
    pub(super) fn table_rows(&mut self, table: &Relation) -> f64 {
        let tree = self.session.search_path().catalog.tree(table);
        // A small table may soon be larger, and a cached plan should still suit it.
        if table.is_stored() {
            (self.session.size_of(tree) as f64).max(10.0)
        } else {
            self.system_rows(table)
        }
    }

    fn system_rows(&self, table: &Relation) -> f64 {
        let object_count = self.session.search_path().catalog.size() as f64;
        match table.name.as_str() {
            _ if table.sequence().is_some() => 1.0,
            "pg_attribute" | "pg_depend" | "columns" => 10.0 * object_count,
            "pg_proc" | "pg_operator" => 2000.0 + object_count,
            "pg_namespace" | "pg_am" | "pg_language" | "pg_collation" | "pg_database"
            | "pg_roles" | "pg_authid" | "pg_tablespace" => 10.0,
            _ => object_count,
        }
    }

    /// The first column of a system catalog is its key or a large part of it. A schema or a flag
    /// has few values.
    fn system_distinct(&self, expr: &Expr) -> Option<f64> {
        let (table, position) =
            self.origins.get(&expr.as_column()?).filter(|(table, _)| !table.is_stored())?;
        let (Field { name, ty, .. }, rows) =
            (&table.columns.get(*position)?.field, self.system_rows(table));
        let is_rare = matches!(*ty, Type::OID | Type::NAME)
            && ![
                "namespace",
                "schema",
                "schemaname",
                "catalog",
                "owner",
                "classid",
                "classoid",
                "am",
            ]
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
        let Some((table, position)) = expr
            .as_column()
            .and_then(|id| self.origins.get(&id))
            .filter(|(table, _)| table.is_stored())
            .cloned()
        else {
            return Ok(None);
        };
        Ok(Some((self.session.sample(&table)?, position)).filter(|(sample, _)| {
            sample.columns.get(position).is_some_and(|values| values.len() >= 10)
        }))
    }

    pub(super) fn distinct_values(&mut self, expr: &Expr) -> Result<Option<f64>> {
        Ok(self
            .sample_of(expr)?
            .map(|(sample, position)| sample.distinct[position])
            .or_else(|| self.system_distinct(expr)))
    }

    /// The share of rows that meet all conditions.
    pub(super) fn selectivity(&mut self, conditions: &[Expr]) -> Result<f64> {
        let (mut by_column, mut by_tables, mut share) =
            (BTreeMap::<_, Vec<&Expr>>::new(), BTreeMap::new(), 1.0);
        for condition in conditions {
            match (self.tried_column(condition)?, self.joined_tables(condition)?) {
                (Some(column), _) => by_column.entry(column).or_default().push(condition),
                (_, Some((tables, fewer_rows))) => by_tables
                    .entry(tables)
                    .or_insert((fewer_rows, Vec::new()))
                    .1
                    .push(self.share(condition)?),
                _ => share *= self.share(condition)?,
            }
        }
        for (column, conditions) in by_column {
            share *= self.tried_share(column, &conditions)?;
        }
        // A value that is bounded from both sides is in a narrow range, wherever that may be.
        let bounds: Vec<_> =
            conditions.iter().filter_map(unknown_bound).take(MAX_PAIRED_BOUNDS).collect();
        for (key, _) in bounds.iter().filter(|(_, is_upper)| *is_upper) {
            share *= if bounds.contains(&(*key, false)) {
                UNKNOWN_SPAN_SHARE / UNKNOWN_RANGE_SHARE.powi(2)
            } else {
                1.0
            };
        }
        // Several equalities between two tables are most likely one key of the smaller.
        let joint = |(rows, shares): (f64, Vec<f64>)| {
            shares
                .iter()
                .product::<f64>()
                .max(shares.iter().fold(1.0 / rows, |least, share| share.min(least)))
        };
        Ok(share * by_tables.into_values().map(joint).product::<f64>())
    }

    /// For an equality of two columns: their tables, and the rows of the smaller.
    fn joined_tables(&mut self, condition: &Expr) -> Result<Option<([Oid; 2], f64)>> {
        let Some((Comparison::Equal, left, right)) = condition.as_comparison() else {
            return Ok(None);
        };
        let table = |side: &Expr| {
            Some(self.origins.get(&side.as_column()?)?.0.clone()).filter(|table| table.is_stored())
        };
        let Some((a, b)) = table(left).zip(table(right)) else { return Ok(None) };
        Ok(Some((
            [a.oid.min(b.oid), a.oid.max(b.oid)],
            self.table_rows(&a).min(self.table_rows(&b)),
        )))
    }

    /// The one column of a large table that a condition reads, if running it on that column's
    /// sample is harmless.
    fn tried_column(&mut self, condition: &Expr) -> Result<Option<ColumnId>> {
        let (mut column, mut size) = (None, 0);
        let is_unfit = condition.any(&mut |part| {
            size += part.as_constant().map_or(1, |value| value.size_bytes() / 64 + 1);
            match &part.op {
                Op::Column(id) => *column.get_or_insert(*id) != *id,
                // A user's function, whatever its name, must not be handed values that the user may
                // not read.
                Op::Call(callee) if callee.routine().is_some() => true,
                Op::Call(callee) => {
                    callee.comparison().is_none()
                        && !callee.has(FunctionProperties::LIKE | FunctionProperties::NOT_LIKE)
                }
                Op::ScalarArrayOp { operator, .. } => operator.comparison().is_none(),
                op => !matches!(op, Op::Constant(_) | Op::Relabel | Op::And | Op::Or | Op::Not),
            }
        });
        let is_lookup = matches!(condition.as_comparison(), Some((Comparison::Equal, ..)))
            || matches!(condition.op, Op::ScalarArrayOp { is_all: false, .. });
        let Some(id) = column.filter(|_| !is_unfit && !is_lookup && size < 30) else {
            return Ok(None);
        };
        Ok(self
            .sample_of(&Expr::column(id, condition.ty, -1))?
            .filter(|(sample, _)| sample.table_rows >= MIN_TRIED_ROWS)
            .map(|_| id))
    }

    fn tried_share(&mut self, column: ColumnId, conditions: &[&Expr]) -> Result<f64> {
        let Some((sample, position)) =
            self.sample_of(&Expr::column(column, conditions[0].ty, -1))?
        else {
            return Ok(1.0);
        };
        let test = Expr::junction(
            Op::And,
            conditions.iter().map(|condition| condition.with_positions(|_| 0)).collect(),
        );
        let values = &sample.columns[position];
        Ok((self.session.count_passing(&test, values) as f64).max(0.5) / values.len() as f64)
    }

    pub(super) fn group_count<'e>(&mut self, keys: impl Iterator<Item = &'e Expr>) -> Result<f64> {
        keys.map(|key| Ok(self.distinct_values(key)?.unwrap_or(UNKNOWN_DISTINCT))).product()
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
            Op::Or => {
                1.0 - args.iter().map(|arg| Ok(1.0 - self.share(arg)?)).product::<Result<f64>>()?
            }
            Op::Not => 1.0 - self.share(&args[0])?,
            Op::IsNull => self.sample_of(&args[0])?.map_or(0.05, |(sample, position)| {
                sample.share(position, Value::is_null).max(0.001)
            }),
            Op::ScalarArrayOp { operator, is_all: false }
                if operator.comparison() == Some(Comparison::Equal) =>
            {
                (item_count(&args[1]) / self.distinct_values(&args[0])?.unwrap_or(UNKNOWN_DISTINCT))
                    .min(1.0)
            }
            _ => UNKNOWN_RANGE_SHARE,
        })
    }

    fn comparison_share(
        &mut self,
        comparison: Comparison,
        left: &Expr,
        right: &Expr,
    ) -> Result<f64> {
        let seen =
            self.sample_of(left)?.zip(right.as_constant()).map(|((sample, position), constant)| {
                (
                    sample.share(position, |value| {
                        !value.is_null() && comparison.holds(value.cmp(constant))
                    }),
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
        let PlanProperties { rows, cost, .. } = plan.properties;
        let kept = if rows <= 1.0 { 1.0 } else { (rows * self.selectivity(&conditions)?).max(1.0) };
        let properties = PlanProperties {
            rows: kept,
            cost: cost + rows * cost_per_row(&conditions),
            ..PlanProperties::default()
        };
        Ok(Plan { properties, ..plan.filtered(conditions) })
    }

    /// For all but scans, filters and joins, which are estimated as they are chosen.
    pub(super) fn estimate(&mut self, plan: &mut Plan) -> Result<()> {
        let input_rows: f64 = plan.inputs.iter().map(|input| input.properties.rows).sum();
        let input_cost: f64 = plan.inputs.iter().map(|input| input.properties.cost).sum();
        let (rows, work) = match &plan.node {
            Node::Scan(_) | Node::Append { .. } | Node::Filter(_) | Node::Join { .. } => {
                return Ok(());
            }
            Node::Values { rows, .. } => (rows.len() as f64, 0.0),
            Node::Functions { .. } => (input_rows * UNKNOWN_ROWS, input_rows * UNKNOWN_ROWS),
            Node::CteScan { .. } | Node::Recursive { .. } => (UNKNOWN_ROWS, UNKNOWN_ROWS),
            Node::Cte { .. } => (plan.inputs[1].properties.rows, 0.0),
            Node::Aggregate(aggregate) => (
                self.group_count(aggregate.keys.iter().map(|(_, key)| key))?.min(input_rows),
                input_rows,
            ),
            Node::Distinct(keys) => (self.group_count(keys.iter())?.min(input_rows), input_rows),
            Node::Sort(_) => (input_rows, sort_cost(input_rows)),
            Node::Limit { count: Some(limit), .. } => {
                let rows = count(limit).clamp(1.0, input_rows.max(1.0));
                let is_streamed =
                    !plan.any(&mut |node| matches!(node, Node::Sort(_) | Node::Aggregate(_)));
                (
                    rows,
                    if is_streamed { input_cost * (rows / input_rows.max(1.0) - 1.0) } else { 0.0 },
                )
            }
            Node::Project(columns) => (
                input_rows,
                input_rows
                    * columns
                        .iter()
                        .map(|(_, value)| cost_per_row(std::slice::from_ref(value)))
                        .sum::<f64>(),
            ),
            _ => (input_rows, input_rows),
        };
        (plan.properties.rows, plan.properties.cost) = (rows.max(1.0), input_cost + work);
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

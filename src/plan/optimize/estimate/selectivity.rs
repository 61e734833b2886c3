//! Selectivity: the share of rows that meet some conditions.
//!
//! Conditions are taken to be independent, so their shares multiply, with three exceptions: those
//! on one column of a large table, the equalities between two tables, and the two ends of a range.

use std::collections::BTreeMap;

use super::item_count;
use super::statistics::UNKNOWN_DISTINCT;
use crate::catalog::{ColumnId, Comparison, Expr, FunctionProperties, Op};
use crate::error::Result;
use crate::plan::optimize::Optimizer;
use crate::types::{Oid, Value};

/// The guess for a range with one end, and for any condition of which nothing is known.
const UNKNOWN_RANGE_SHARE: f64 = 0.3;
/// The guess for a range with two ends.
const UNKNOWN_SPAN_SHARE: f64 = 0.005;
const UNKNOWN_NULL_SHARE: f64 = 0.05;
const MIN_NULL_SHARE: f64 = 0.001;
/// Pairing the ends of ranges takes quadratic time.
const MAX_PAIRED_BOUNDS: usize = 16;
/// From this size of a table on, the conditions on one column are tried on its sample.
const MIN_TRIED_ROWS: u64 = 20_000;
/// A condition of this many parts is too costly to try. A long constant counts as several.
const TOO_LARGE_TO_TRY: usize = 30;

/// The equalities between the columns of two tables.
struct EquiJoin {
    smaller_rows: f64,
    shares: Vec<f64>,
}

impl EquiJoin {
    /// Several equalities are most likely one key of the smaller table.
    fn share(&self) -> f64 {
        let independent: f64 = self.shares.iter().product();
        let of_key = self.shares.iter().copied().fold(1.0 / self.smaller_rows, f64::min);
        independent.max(of_key)
    }
}

/// The column that a condition bounds by a parameter, and whether from above.
fn unknown_bound(condition: &Expr) -> Option<(ColumnId, bool)> {
    let (comparison, column, bound) = condition.as_comparison()?;
    let is_range = !matches!(comparison, Comparison::Equal | Comparison::NotEqual);
    (is_range && bound.as_constant().is_none() && bound.columns().is_empty())
        .then_some((column.as_column()?, comparison.holds(std::cmp::Ordering::Less)))
}

/// The one column that a condition reads, if running it on that column's sample is harmless and
/// tells much. An equality does not, since a sample lacks most values.
fn triable_column(condition: &Expr) -> Option<ColumnId> {
    let mut column = None;
    let mut size = 0;
    let is_unfit = condition.any(&mut |part| {
        size += part.as_constant().map_or(1, |value| value.size_bytes() / 64 + 1);
        match &part.op {
            Op::Column(id) => *column.get_or_insert(*id) != *id,
            // A user's function must not be handed values that the user may not read.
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
    if is_unfit || is_lookup || size >= TOO_LARGE_TO_TRY { None } else { column }
}

impl Optimizer<'_> {
    /// The share of rows that meet all conditions.
    pub fn selectivity(&mut self, conditions: &[Expr]) -> Result<f64> {
        let mut share = 1.0;
        let mut by_column: BTreeMap<ColumnId, Vec<&Expr>> = BTreeMap::new();
        let mut by_tables: BTreeMap<[Oid; 2], EquiJoin> = BTreeMap::new();
        for condition in conditions {
            if let Some(column) = self.tried_column(condition)? {
                by_column.entry(column).or_default().push(condition);
            } else if let Some((tables, smaller_rows)) = self.joined_tables(condition) {
                let join = by_tables
                    .entry(tables)
                    .or_insert(EquiJoin { smaller_rows, shares: Vec::new() });
                join.shares.push(self.share(condition)?);
            } else {
                share *= self.share(condition)?;
            }
        }
        for (column, conditions) in by_column {
            share *= self.tried_share(column, &conditions)?;
        }

        // A value that is bounded from both sides is in a narrow range, wherever that may be.
        let bounds: Vec<_> =
            conditions.iter().filter_map(unknown_bound).take(MAX_PAIRED_BOUNDS).collect();
        for &(column, is_upper) in &bounds {
            if is_upper && bounds.contains(&(column, false)) {
                share *= UNKNOWN_SPAN_SHARE / UNKNOWN_RANGE_SHARE.powi(2);
            }
        }
        Ok(share * by_tables.values().map(EquiJoin::share).product::<f64>())
    }

    /// For an equality of two columns: their tables, and the rows of the smaller.
    fn joined_tables(&self, condition: &Expr) -> Option<([Oid; 2], f64)> {
        let (Comparison::Equal, left, right) = condition.as_comparison()? else { return None };
        let (a, _) = self.stored_origin(left.as_column()?)?;
        let (b, _) = self.stored_origin(right.as_column()?)?;
        let tables = [a.oid.min(b.oid), a.oid.max(b.oid)];
        Some((tables, self.table_rows(&a).min(self.table_rows(&b))))
    }

    /// The column of a large table on whose sample a condition is to be tried, if any.
    fn tried_column(&mut self, condition: &Expr) -> Result<Option<ColumnId>> {
        let column = triable_column(condition);
        Ok(match self.sampled(column)? {
            Some(sampled) if sampled.sample.table_rows >= MIN_TRIED_ROWS => column,
            _ => None,
        })
    }

    /// The share of a column's sample that meets all conditions. It is never less than half a row.
    fn tried_share(&mut self, column: ColumnId, conditions: &[&Expr]) -> Result<f64> {
        let Some(sampled) = self.sampled(Some(column))? else { return Ok(1.0) };
        let tests = conditions.iter().map(|condition| condition.with_positions(|_| 0)).collect();
        let values = sampled.column().values;
        let passing = self.session.count_passing(&Expr::junction(Op::And, tests), values);
        Ok((passing as f64).max(0.5) / values.len() as f64)
    }

    /// The selectivity of one condition by itself.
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
            Op::Constant(constant) => f64::from(constant.0.is_true()),
            Op::And => self.selectivity(args)?,
            Op::Or => {
                let mut failing = 1.0;
                for branch in args {
                    failing *= 1.0 - self.share(branch)?;
                }
                1.0 - failing
            }
            Op::Not => 1.0 - self.share(&args[0])?,
            Op::IsNull => match self.sampled(args[0].as_column())? {
                Some(sampled) => sampled.column().share(Value::is_null).max(MIN_NULL_SHARE),
                None => UNKNOWN_NULL_SHARE,
            },
            Op::ScalarArrayOp { operator, is_all: false }
                if operator.comparison() == Some(Comparison::Equal) =>
            {
                let distinct = self.distinct_values(&args[0])?.unwrap_or(UNKNOWN_DISTINCT);
                (item_count(&args[1]) / distinct).min(1.0)
            }
            _ => UNKNOWN_RANGE_SHARE,
        })
    }

    /// If one side is a constant, it is `right`.
    fn comparison_share(
        &mut self,
        comparison: Comparison,
        left: &Expr,
        right: &Expr,
    ) -> Result<f64> {
        if let (Some(sampled), Some(constant)) =
            (self.sampled(left.as_column())?, right.as_constant())
        {
            let column = sampled.column();
            let seen =
                column.share(|value| !value.is_null() && comparison.holds(value.cmp(constant)));
            let one_row = 1.0 / column.values.len() as f64;
            return Ok(match comparison {
                // Only a value that was seen more than once is known to be common.
                Comparison::Equal if seen > 1.5 * one_row => seen,
                Comparison::Equal => 1.0 / column.distinct,
                _ => seen.max(one_row / 2.0),
            });
        }

        let known = [self.distinct_values(left)?, self.distinct_values(right)?];
        let distinct = known.into_iter().flatten().reduce(f64::max).unwrap_or(UNKNOWN_DISTINCT);
        Ok(match comparison {
            Comparison::Equal => 1.0 / distinct,
            Comparison::NotEqual => 1.0 - 1.0 / distinct,
            _ => UNKNOWN_RANGE_SHARE,
        })
    }
}

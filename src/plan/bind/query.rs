//! Queries: VALUES and set operations, and the clauses around any body.

use super::coerce::common_modifier;
use super::outline::targets_of;
use super::scope::{Source, SourceColumn};
use super::{Binder, Clause};
use crate::catalog::{ColumnId, Expr, Form, Name, Node, Plan, Query, SetOperator};
use crate::error::{Result, bail};
use crate::sql::ast::{self, QueryBody};

/// A plan and the expressions of its result, of which some may still be of unknown type.
pub type Open = (Plan, Vec<SourceColumn>);

impl Binder<'_> {
    pub(super) fn query(&mut self, query: &ast::Query) -> Result<Query> {
        let (plan, targets) = self.open_query(query)?;
        self.project(plan, targets)
    }

    pub(super) fn open_query(&mut self, query: &ast::Query) -> Result<Open> {
        self.count_source()?;
        self.outlining(|binder| binder.unoutlined_query(query))
    }

    pub(super) fn unoutlined_query(&mut self, query: &ast::Query) -> Result<Open> {
        self.with_common_tables(query.with.as_ref(), |binder| {
            binder.nested(|binder| {
                let (plan, mut targets) = match &query.body {
                    QueryBody::Select(select) => return binder.select(select, query),
                    _ if !query.locking.is_empty() => bail!(
                        FEATURE_NOT_SUPPORTED,
                        "FOR UPDATE is not allowed with UNION, INTERSECT, EXCEPT or VALUES"
                    ),
                    QueryBody::Values(rows) => binder.values(rows)?,
                    QueryBody::SetOperation { operator, all, left, right } => {
                        let (left, first) = (binder.open_query(left)?, binder.last_block());
                        let (right, second) = (binder.open_query(right)?, binder.last_block());
                        binder.set_operation(*operator, *all, left, right).inspect(|(_, result)| {
                            binder.record_set_operation(*operator, *all, [first, second], result)
                        })?
                    }
                };
                binder.level().sources.push(Source { columns: targets.clone(), ..Source::default() });
                let order = binder.order_by(&query.order_by, &mut targets)?;
                let level = binder.level();
                let is_derived = !level.aggregates.is_empty() || !level.windows.is_empty() || !level.sets.is_empty();
                if is_derived
                    || matches!(query.body, QueryBody::SetOperation { .. })
                        && order.iter().any(|(key, _)| key.as_column().is_none())
                {
                    bail!(FEATURE_NOT_SUPPORTED, "invalid UNION/INTERSECT/EXCEPT ORDER BY clause");
                }
                binder.record(|block| block.order = order.clone());
                binder.finish(plan, targets, order, None, query)
            })
        })
    }

    fn values(&mut self, rows: &[Vec<ast::Expr>]) -> Result<Open> {
        let mut rows: Vec<Vec<Expr>> = rows
            .iter()
            .map(|row| self.within(Clause::plain("VALUES"), |binder| binder.expanded_list(row)))
            .collect::<Result<_>>()?;
        if rows.iter().any(|row| row.len() != rows[0].len()) {
            bail!(SYNTAX_ERROR, "VALUES lists must all be the same length");
        }
        let mut targets = Vec::new();
        for index in 0..rows[0].len() {
            let (values, _) = self.unify(rows.iter_mut().map(|row| row[index].take()).collect(), "VALUES")?;
            targets.push(self.merged_column(format!("column{}", index + 1).into(), &values));
            rows.iter_mut().zip(values).for_each(|(row, value)| row[index] = value);
        }
        self.record(|block| (block.form, block.targets) = (Form::Values(rows.clone()), targets_of(&targets)));
        Ok((Node::Values { columns: ids(&targets), rows }.over([]), targets))
    }

    /// A new column that takes its values from expressions of one type.
    pub(super) fn merged_column(&mut self, name: Name, values: &[Expr]) -> SourceColumn {
        let id = self.new_column();
        self.remember_fields(id, &values[0]);
        SourceColumn { name, expr: Expr::column(id, values[0].ty, common_modifier(values)), origin: None }
    }

    pub(super) fn set_operation(
        &mut self,
        operator: SetOperator,
        all: bool,
        mut left: Open,
        mut right: Open,
    ) -> Result<Open> {
        let construct = format!("{operator:?}").to_uppercase();
        if left.1.len() != right.1.len() {
            bail!(SYNTAX_ERROR, "each {construct} query must have the same number of columns");
        }
        let mut targets = Vec::new();
        for (left, right) in left.1.iter_mut().zip(&mut right.1) {
            let (mut pair, _) = self.unify(vec![left.expr.take(), right.expr.take()], &construct)?;
            targets.push(self.merged_column(left.name.clone(), &pair));
            (left.expr, right.expr) = (pair[0].take(), pair[1].take());
        }
        let (mut inputs, mut sources) = (Vec::new(), Vec::new());
        for (plan, targets) in [left, right] {
            let Query { plan, columns, .. } = self.project(plan, targets)?;
            let own: Vec<ColumnId> = columns.iter().map(|column| column.id).collect();
            match plan.node {
                // A chain of unions is one operator.
                Node::SetOperation { operator: SetOperator::Union, columns, sources: inner, .. }
                    if operator == SetOperator::Union && columns == own =>
                {
                    inputs.extend(plan.inputs);
                    sources.extend(inner);
                }
                _ => {
                    inputs.push(plan);
                    sources.push(own);
                }
            }
        }
        let plan = Node::SetOperation { operator, all, columns: ids(&targets), sources }.over(inputs);
        if all && operator == SetOperator::Union {
            return Ok((plan, targets));
        }
        let keys = targets.iter().map(|target| self.ordered(target.expr.clone(), "equality")).collect::<Result<_>>()?;
        Ok((if operator == SetOperator::Union { Node::Distinct(keys).over([plan]) } else { plan }, targets))
    }
}

pub fn ids(columns: &[SourceColumn]) -> Vec<ColumnId> {
    columns.iter().filter_map(|column| column.expr.as_column()).collect()
}

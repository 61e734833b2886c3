//! Queries: VALUES, set operations and CALL, and the clauses around any body.

use super::scope::Output;
use super::{Rewriter, Unprojected};
use crate::catalog::resolved::{self, Body};
use crate::catalog::{ColumnId, Expr};
use crate::error::Result;
use crate::plan::{Node, Plan, Query, ResultColumn, SetOperator, TableCall};
use crate::runtime::check_stack_depth;
use crate::types::Field;
use crate::types::key::SortOrder;

/// The ids of those outputs that are plain columns.
pub fn ids(columns: &[Output]) -> Vec<ColumnId> {
    columns.iter().filter_map(|column| column.expr.as_column()).collect()
}

impl Rewriter<'_> {
    pub(super) fn query(&mut self, query: &resolved::Query) -> Result<Unprojected> {
        check_stack_depth()?;
        self.with_ctes(query.with.as_ref(), |rewriter| rewriter.body(query))
    }

    fn body(&mut self, query: &resolved::Query) -> Result<Unprojected> {
        match &query.body {
            Body::Select(select) => self.select(select, query),
            Body::Values(rows) => {
                let rows = rows.iter().map(|row| self.exprs(row)).collect::<Result<_>>()?;
                let outputs = self.define_targets(query);
                let plan = Node::Values { columns: ids(&outputs), rows }.over([]);
                self.sorted(Unprojected { plan, outputs }, query)
            }
            Body::SetOperation { operator, all, left, right } => {
                let sides = [self.side(left, query)?, self.side(right, query)?];
                self.set_operation(*operator, *all, sides, query)
            }
            Body::Insert(insert) => self.insert(insert, query),
            Body::Change(change) => self.change(change, query),
            Body::Merge(merge) => self.merge(merge),
            Body::Call(call) => {
                let call = self.expr(call)?;
                let outputs = self.define_targets(query);
                let spread = Some(query.targets.iter().map(resolved::Output::field).collect());
                let calls = vec![TableCall { call, columns: ids(&outputs), spread }];
                let plan = Node::Functions { calls, ordinality: None }.over([Plan::unit()]);
                Ok(Unprojected { plan, outputs })
            }
        }
    }

    /// Makes a column of the plan for each target that the body itself defines.
    fn define_targets(&mut self, query: &resolved::Query) -> Vec<Output> {
        let mut outputs = Vec::with_capacity(query.targets.len());
        for resolved::Output { name, expr } in &query.targets {
            let column = self.column_like(expr);
            self.scope.bind(expr.as_column().expect("the body defines it"), column.clone());
            outputs.push(Output { name: name.clone(), expr: column, origin: None });
        }
        outputs
    }

    /// One side of a set operation, with the types of the whole.
    pub(super) fn side(
        &mut self,
        side: &resolved::Query,
        whole: &resolved::Query,
    ) -> Result<Unprojected> {
        let Unprojected { plan, mut outputs } = self.query(side)?;
        for (output, target) in outputs.iter_mut().zip(&whole.targets) {
            if output.expr.ty != target.expr.ty {
                output.expr = self.binder().coerce(output.expr.take(), target.expr.ty)?;
            }
        }
        Ok(Unprojected { plan, outputs })
    }

    pub(super) fn set_operation(
        &mut self,
        operator: SetOperator,
        all: bool,
        sides: [Unprojected; 2],
        query: &resolved::Query,
    ) -> Result<Unprojected> {
        let mut inputs = Vec::new();
        let mut sources = Vec::new();
        for side in sides {
            let Query { plan, columns, .. } = self.project(side);
            let side_ids: Vec<ColumnId> = columns.iter().map(|column| column.id).collect();
            match plan.node {
                // A chain of unions is one operator.
                Node::SetOperation {
                    operator: SetOperator::Union,
                    columns,
                    sources: inner,
                    ..
                } if operator == SetOperator::Union && columns == side_ids => {
                    inputs.extend(plan.inputs);
                    sources.extend(inner);
                }
                _ => {
                    inputs.push(plan);
                    sources.push(side_ids);
                }
            }
        }

        let outputs = self.define_targets(query);
        let mut plan =
            Node::SetOperation { operator, all, columns: ids(&outputs), sources }.over(inputs);
        if operator == SetOperator::Union && !all {
            let keys = outputs.iter().map(|output| output.expr.clone()).collect();
            plan = Node::Distinct(keys).over([plan]);
        }
        self.sorted(Unprojected { plan, outputs }, query)
    }

    /// Finishes a body that has no DISTINCT.
    fn sorted(&mut self, body: Unprojected, query: &resolved::Query) -> Result<Unprojected> {
        let order = self.sort_keys(&query.order)?;
        self.finish(body, order, None, query)
    }

    /// Sorts, removes duplicates, locks and limits. What none of those needs is left to be computed
    /// afterwards.
    pub(super) fn finish(
        &mut self,
        Unprojected { mut plan, mut outputs }: Unprojected,
        mut order: Vec<(Expr, SortOrder)>,
        mut distinct: Option<Vec<Expr>>,
        query: &resolved::Query,
    ) -> Result<Unprojected> {
        let keys = order.iter_mut().map(|(key, _)| key).chain(distinct.iter_mut().flatten());
        plan = plan.computing(self.precompute(keys, &mut outputs));

        let ties = if query.with_ties {
            order.iter().map(|(key, _)| key.clone()).collect()
        } else {
            Vec::new()
        };
        if !order.is_empty() {
            plan = Node::Sort(order).over([plan]);
        }
        if let Some(keys) = distinct {
            plan = Node::Distinct(keys).over([plan]);
        }
        plan = self.lock_rows(plan, &query.locking)?;
        let count = self.optional(&query.limit)?;
        let offset = self.optional(&query.offset)?;
        if count.is_some() || offset.is_some() {
            plan = Node::Limit { count, offset, ties }.over([plan]);
        }
        Ok(Unprojected { plan, outputs })
    }

    /// Gives each key a column, and returns those that have to be computed. An output that equals
    /// a key reads its column too, so that a volatile one is shown as it was sorted.
    fn precompute<'e>(
        &mut self,
        keys: impl Iterator<Item = &'e mut Expr>,
        outputs: &mut [Output],
    ) -> Vec<(ColumnId, Expr)> {
        let mut computed: Vec<(ColumnId, Expr)> = Vec::new();
        for key in keys.filter(|key| key.as_column().is_none()) {
            let known = computed.iter().find(|(_, known)| known == key).map(|(id, _)| *id);
            let id = known.unwrap_or_else(|| self.new_column());
            let value = std::mem::replace(key, Expr::column(id, key.ty, key.typmod));
            if known.is_none() {
                computed.push((id, value));
            }
        }

        for Output { expr, .. } in outputs {
            let is_same = |known: &Expr| {
                known.op == expr.op && known.args == expr.args && known.ty == expr.ty
            };
            if let Some((id, _)) = computed.iter().find(|(_, known)| is_same(known)) {
                *expr = Expr::column(*id, expr.ty, expr.typmod);
            }
        }
        computed
    }

    /// Gives each result of an inner query a column of its own. One that belongs to an outer query
    /// is copied, so that an outer join can make it null. So is one that comes twice, so that a
    /// grouping set can make just one of them null.
    pub(super) fn project(&mut self, body: Unprojected) -> Query {
        let mut unused = body.plan.provided();
        self.project_with(body, |id| unused.remove(&id))
    }

    /// A result that is a column already stays that column if `keeps` says so.
    pub(super) fn project_with(
        &mut self,
        Unprojected { plan, outputs }: Unprojected,
        mut keeps: impl FnMut(ColumnId) -> bool,
    ) -> Query {
        let mut computed = Vec::new();
        let mut columns = Vec::with_capacity(outputs.len());
        for Output { name, expr, origin } in outputs {
            let field = Field { name, ty: expr.ty, typmod: expr.typmod };
            let id = match expr.as_column() {
                Some(id) if keeps(id) => id,
                _ => {
                    let id = self.new_column();
                    computed.push((id, expr));
                    id
                }
            };
            columns.push(ResultColumn { id, field, origin });
        }
        Query::new(plan.computing(computed), columns)
    }
}

//! Expressions, and the queries inside them.

use super::Rewriter;
use super::scope::Output;
use crate::catalog::resolved::{self, SubLink, SubLinkKind};
use crate::catalog::{AggregateCall, Expr, Op};
use crate::error::Result;
use crate::plan::{Plan, Query, ResultColumn, Subquery, SubqueryKind};
use crate::runtime::check_stack_depth;
use crate::types::Type;
use crate::types::key::SortOrder;

impl Rewriter<'_> {
    /// A copy of a resolved expression, in terms of the plan's columns.
    pub(super) fn expr(&mut self, expr: &Expr) -> Result<Expr> {
        match &expr.op {
            Op::Column(id) => self.reference(*id, expr.ty),
            Op::SubLink(sublink) => self.sublink(expr, sublink),
            op => {
                if !expr.args.is_empty() {
                    check_stack_depth()?;
                }
                Ok(Expr { op: op.clone(), args: self.exprs(&expr.args)?, ..*expr })
            }
        }
    }

    pub(super) fn exprs<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e Expr>,
    ) -> Result<Vec<Expr>> {
        let exprs = exprs.into_iter();
        let mut all = Vec::with_capacity(exprs.size_hint().0);
        for expr in exprs {
            all.push(self.expr(expr)?);
        }
        Ok(all)
    }

    pub(super) fn optional(&mut self, expr: &Option<Expr>) -> Result<Option<Expr>> {
        expr.as_ref().map(|expr| self.expr(expr)).transpose()
    }

    pub(super) fn sort_keys(
        &mut self,
        keys: &[(Expr, SortOrder)],
    ) -> Result<Vec<(Expr, SortOrder)>> {
        keys.iter().map(|(key, order)| Ok((self.expr(key)?, *order))).collect()
    }

    pub(super) fn outputs(&mut self, targets: &[resolved::Output]) -> Result<Vec<Output>> {
        let mut outputs = Vec::with_capacity(targets.len());
        for resolved::Output { name, expr } in targets {
            outputs.push(Output {
                name: name.clone(),
                origin: self.scope.origin(expr),
                expr: self.expr(expr)?,
            });
        }
        Ok(outputs)
    }

    pub(super) fn aggregate_call(&mut self, call: &AggregateCall) -> Result<AggregateCall> {
        Ok(AggregateCall {
            call: self.expr(&call.call)?,
            distinct: call.distinct,
            order: self.sort_keys(&call.order)?,
            filter: self.optional(&call.filter)?,
        })
    }

    fn sublink(&mut self, expr: &Expr, sublink: &SubLink) -> Result<Expr> {
        if let Some(known) = self.scope.sublinks.get(&sublink.id).cloned() {
            self.count_copy(&known)?;
            return Ok(known);
        }

        let inner = self.query(&sublink.query)?;
        let Query { plan, columns, .. } = self.project(inner);
        let results: Vec<Expr> = columns.iter().map(ResultColumn::expr).collect();
        let kind = match sublink.kind {
            SubLinkKind::Scalar => SubqueryKind::Scalar,
            SubLinkKind::Exists => SubqueryKind::Exists,
            SubLinkKind::Array => SubqueryKind::Array,
            SubLinkKind::NestedArray => SubqueryKind::NestedArray,
            SubLinkKind::Any => SubqueryKind::Any,
            SubLinkKind::All => SubqueryKind::All,
            SubLinkKind::Row | SubLinkKind::RowCompare => {
                return self.row_sublink(expr, sublink, plan, results);
            }
        };

        for (&id, result) in sublink.columns.iter().zip(results) {
            self.scope.bind(id, result);
        }
        let columns = match kind {
            SubqueryKind::Exists => Vec::new(),
            _ => columns.iter().map(|column| column.id).collect(),
        };
        let op = Op::from(Subquery { kind, plan, columns });
        let rewritten = Expr { op, args: self.exprs(&expr.args)?, ..*expr };
        self.scope.sublinks.insert(sublink.id, rewritten.clone());
        Ok(rewritten)
    }

    /// The one row is made a record, so that it is the one value of a scalar subquery.
    fn row_sublink(
        &mut self,
        expr: &Expr,
        sublink: &SubLink,
        plan: Plan,
        results: Vec<Expr>,
    ) -> Result<Expr> {
        let id = self.new_column();
        let plan = plan.computing(vec![(id, Expr::row(results.clone()))]);
        let subquery = Subquery { kind: SubqueryKind::Scalar, plan, columns: vec![id] };
        let row = Expr::new(Op::from(subquery), Vec::new(), Type::RECORD);
        for (index, (&id, result)) in sublink.columns.iter().zip(&results).enumerate() {
            self.count_copy(&row)?;
            self.scope.bind(id, row.clone().row_field(index, result.ty));
        }
        let rewritten = match expr.args.first() {
            Some(test) => self.expr(test)?,
            None => row,
        };
        self.scope.sublinks.insert(sublink.id, rewritten.clone());
        Ok(rewritten)
    }
}

//! Queries: VALUES and set operations, and the clauses around any body.

use super::coerce::common_typmod;
use super::scope::Source;
use super::{Binder, Clause};
use crate::catalog::resolved::{Body, Locking, Output, Query, SetOperator};
use crate::catalog::{ColumnId, Expr, Name};
use crate::error::{Error, Result, bail, error};
use crate::sql::ast::{self, QueryBody};
use crate::types::Type;

impl Binder<'_> {
    pub(super) fn query(&mut self, query: &ast::Query) -> Result<Query> {
        let query = self.open_query(query)?;
        self.close(query)
    }

    /// Makes text of the results that nothing has given a type.
    pub(super) fn close(&mut self, mut query: Query) -> Result<Query> {
        for target in query.targets.iter_mut().filter(|target| target.expr.ty == Type::UNKNOWN) {
            target.expr = self.resolve_unknown(target.expr.take())?;
        }
        Ok(query)
    }

    /// Binds a query, but leaves the type of a result that is a literal unknown, for whoever uses
    /// the result to settle.
    pub(super) fn open_query(&mut self, query: &ast::Query) -> Result<Query> {
        self.count_source()?;
        self.with_ctes(query.with.as_ref(), |binder| binder.query_body(query))
    }

    /// Binds all of a query but its WITH clause.
    pub(super) fn query_body(&mut self, query: &ast::Query) -> Result<Query> {
        self.nested(|binder| {
            let mut bound = match &query.body {
                QueryBody::Select(select) => return binder.select(select, query),
                _ if !query.locking.is_empty() => {
                    bail!(
                        FEATURE_NOT_SUPPORTED,
                        "FOR UPDATE is not allowed with UNION, INTERSECT, EXCEPT or VALUES"
                    )
                }
                QueryBody::Values(rows) => binder.values(rows)?,
                QueryBody::SetOperation { operator, all, left, right } => {
                    let left = binder.open_query(left)?;
                    let right = binder.open_query(right)?;
                    binder.set_operation(*operator, *all, left, right)?
                }
            };

            // ORDER BY can see only the results.
            let results = Source { columns: bound.targets.clone(), ..Source::default() };
            binder.level().sources.push(results);
            bound.order = binder.order_by(&query.order_by, &mut bound.targets)?;
            let is_set_operation = matches!(query.body, QueryBody::SetOperation { .. });
            if !binder.level().derived.is_empty()
                || is_set_operation && bound.order.iter().any(|(key, _)| key.as_column().is_none())
            {
                bail!(FEATURE_NOT_SUPPORTED, "invalid UNION/INTERSECT/EXCEPT ORDER BY clause");
            }
            binder.finish(bound, query)
        })
    }

    fn values(&mut self, rows: &[Vec<ast::Expr>]) -> Result<Query> {
        let mut rows: Vec<Vec<Expr>> = rows
            .iter()
            .map(|row| self.within(Clause::plain("VALUES"), |binder| binder.expanded_list(row)))
            .collect::<Result<_>>()?;
        if rows.iter().any(|row| row.len() != rows[0].len()) {
            bail!(SYNTAX_ERROR, "VALUES lists must all be the same length");
        }

        let mut targets = Vec::new();
        for index in 0..rows[0].len() {
            let column = rows.iter_mut().map(|row| row[index].take()).collect();
            let (values, _) = self.unify(column, "VALUES")?;
            targets.push(self.merged_column(format!("column{}", index + 1).into(), &values));
            for (row, value) in rows.iter_mut().zip(values) {
                row[index] = value;
            }
        }
        Ok(Query { targets, ..Body::Values(rows).into() })
    }

    /// A new column that takes its values from expressions of one type.
    pub(super) fn merged_column(&mut self, name: Name, values: &[Expr]) -> Output {
        let id = self.new_column();
        self.remember_fields(id, &values[0]);
        Output { name, expr: Expr::column(id, values[0].ty, common_typmod(values)) }
    }

    pub(super) fn set_operation(
        &mut self,
        operator: SetOperator,
        all: bool,
        mut left: Query,
        mut right: Query,
    ) -> Result<Query> {
        let construct = format!("{operator:?}").to_uppercase();
        if left.targets.len() != right.targets.len() {
            bail!(SYNTAX_ERROR, "each {construct} query must have the same number of columns");
        }

        let mut targets = Vec::new();
        for (left, right) in left.targets.iter_mut().zip(&mut right.targets) {
            let (cast, _) = self.unify(vec![left.expr.clone(), right.expr.clone()], &construct)?;
            let target = self.merged_column(left.name.clone(), &cast);
            if !(all && operator == SetOperator::Union) {
                self.ordered(target.expr.clone(), "equality")?;
            }
            targets.push(target);
            // Only a literal is cast here. Any other cast comes after the side's own DISTINCT and
            // ORDER BY, so it is the rewriter that adds it.
            for (side, cast) in [left, right].into_iter().zip(cast) {
                if side.expr.ty == Type::UNKNOWN {
                    side.expr = cast;
                }
            }
        }
        let body =
            Body::SetOperation { operator, all, left: Box::new(left), right: Box::new(right) };
        Ok(Query { targets, ..body.into() })
    }

    /// Adds the clauses that lock and limit, and all that the query's expressions have derived.
    pub(super) fn finish(&mut self, mut bound: Query, query: &ast::Query) -> Result<Query> {
        bound.locking =
            query.locking.iter().map(|clause| self.locking(clause)).collect::<Result<_>>()?;
        bound.limit = self.row_count(query.limit.as_deref(), "LIMIT")?;
        bound.offset = self.row_count(query.offset.as_deref(), "OFFSET")?;
        bound.with_ties = query.with_ties;
        bound.derived = std::mem::take(&mut self.level().derived);
        Ok(bound)
    }

    fn row_count(
        &mut self,
        count: Option<&ast::Expr>,
        clause: &'static str,
    ) -> Result<Option<Expr>> {
        let Some(count) = count else { return Ok(None) };
        let count = self.constant_expr(count, clause)?;
        self.require(count, Type::INT8, clause).map(Some)
    }

    fn locking(
        &mut self,
        ast::LockingClause { strength, tables, wait }: &ast::LockingClause,
    ) -> Result<Locking> {
        let items = tables.iter().map(|table| self.locked_item(table)).collect::<Result<_>>()?;
        Ok(Locking { strength: *strength, items, wait: *wait })
    }

    /// The id of the item that a name after FOR UPDATE OF refers to.
    fn locked_item(&mut self, table: &ast::QualifiedName) -> Result<ColumnId> {
        if table.schema.is_some() {
            let error = error!(SYNTAX_ERROR, "FOR UPDATE must specify unqualified relation names");
            return Err(error.at(table.offset));
        }
        let sources = &self.level().sources;
        let Some(source) = sources.iter().find(|source| source.name.as_ref() == Some(&table.name))
        else {
            let error = error!(
                UNDEFINED_TABLE,
                "relation \"{table}\" in FOR UPDATE clause not found in FROM clause"
            );
            return Err(error.at(table.offset));
        };
        source.item.ok_or_else(|| Error::unsupported("FOR UPDATE OF the alias of a USING clause"))
    }

    /// An expression that uses no column of its own query.
    pub(super) fn constant_expr(&mut self, expr: &ast::Expr, clause: &'static str) -> Result<Expr> {
        let before = self.level().reference_count;
        let bound = self.expr_in(expr, Clause::plain(clause))?;
        if self.level().reference_count != before {
            return Err(error!(
                INVALID_COLUMN_REFERENCE,
                "argument of {clause} must not contain variables"
            )
            .at(expr.offset));
        }
        Ok(bound)
    }
}

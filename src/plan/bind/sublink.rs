//! Subqueries inside expressions, which PostgreSQL calls sublinks.

use super::Binder;
use super::overload::array_of;
use crate::catalog::resolved::{Query, SubLink, SubLinkKind};
use crate::catalog::{ColumnId, Expr, Op};
use crate::error::{Result, bail};
use crate::sql::ast;
use crate::types::{NO_TYPMOD, Type};

impl Binder<'_> {
    fn subquery(&mut self, query: &ast::Query) -> Result<Query> {
        let clause = self.level().clause;
        if clause.refuses_subqueries {
            bail!(FEATURE_NOT_SUPPORTED, "cannot use subquery in {}", clause.name);
        }
        self.query(query)
    }

    /// A subquery that has no test: EXISTS, ARRAY, or one that stands for its one value or row.
    pub(super) fn value_subquery(
        &mut self,
        query: &ast::Query,
        mut kind: SubLinkKind,
    ) -> Result<Expr> {
        let query = self.subquery(query)?;
        let (ty, typmod) = match (kind, &query.targets[..]) {
            (SubLinkKind::Exists, _) => (Type::BOOL, NO_TYPMOD),
            (SubLinkKind::Row, _) => (Type::RECORD, NO_TYPMOD),
            (SubLinkKind::Array, [only]) if only.expr.ty.arrayed().is_none() => {
                (array_of(only.expr.ty)?, only.expr.typmod)
            }
            (SubLinkKind::Array, [only]) => {
                kind = SubLinkKind::NestedArray;
                (only.expr.ty, only.expr.typmod)
            }
            (_, [only]) => (only.expr.ty, only.expr.typmod),
            _ => bail!(SYNTAX_ERROR, "subquery must return only one column"),
        };
        Ok(Expr::new(self.sublink(kind, query, Vec::new()), Vec::new(), ty).with_typmod(typmod))
    }

    fn sublink(&mut self, kind: SubLinkKind, query: Query, columns: Vec<ColumnId>) -> Op {
        Op::SubLink(Box::new(SubLink { id: self.new_column(), kind, query, columns }))
    }

    /// Compares a value or a row with the rows of a subquery.
    pub(super) fn tested_subquery(
        &mut self,
        left: &ast::Expr,
        name: &str,
        kind: SubLinkKind,
        query: &ast::Query,
    ) -> Result<Expr> {
        let left = self.fields_or_value(left)?;
        let query = self.subquery(query)?;
        if left.len() != query.targets.len() {
            let amount = if left.len() < query.targets.len() { "many" } else { "few" };
            bail!(SYNTAX_ERROR, "subquery has too {amount} columns");
        }
        let results: Vec<Expr> =
            self.copies(&query.targets).into_iter().map(|result| result.expr).collect();
        let columns = results.iter().filter_map(Expr::as_column).collect();
        let test = self.compare_rows(name, left, results)?;
        Ok(Expr::boolean(self.sublink(kind, query, columns), vec![test]))
    }
}

//! Queries that only pick rows and columns of one relation. A view with such a query can be written
//! through, and a policy's condition is stored as one.

use super::{Body, Definition, Distinct, FromItem, ItemKind, Output};
use crate::catalog::{Expr, Op};
use crate::types::Oid;

/// The parts of a query that only picks rows and columns of one relation.
pub struct Projection<'a> {
    pub item: &'a FromItem,
    pub relation: Oid,
    pub is_only: bool,
    pub targets: &'a [Output],
    pub filter: Option<&'a Expr>,
}

impl Projection<'_> {
    /// The position in the relation of a result that is one of its own columns.
    pub fn position(&self, target: usize) -> Option<usize> {
        let Op::Column(id) = self.targets.get(target)?.expr.op else { return None };
        self.item.columns.iter().find(|column| column.expr.op == Op::Column(id))?.position
    }

    /// Whether any result is a plain column of the relation, and so can be written.
    pub fn has_own_column(&self) -> bool {
        (0..self.targets.len()).any(|target| self.position(target).is_some())
    }
}

impl Definition {
    /// `None` if the query joins, groups, limits or has WITH.
    pub fn projection(&self) -> Option<Projection<'_>> {
        let query = &self.query;
        let Body::Select(select) = &query.body else { return None };
        let [item] = &select.from[..] else { return None };
        let ItemKind::Table { oid, is_only, .. } = item.kind else { return None };
        let is_plain = query.with.is_none()
            && query.derived.is_empty()
            && query.limit.is_none()
            && query.offset.is_none()
            && select.distinct == Distinct::No
            && select.groups.is_empty()
            && select.having.is_none();
        is_plain.then_some(Projection {
            item,
            relation: oid,
            is_only,
            targets: &query.targets,
            filter: select.filter.as_ref(),
        })
    }
}

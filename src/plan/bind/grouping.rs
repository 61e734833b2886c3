//! GROUP BY and GROUPING.

use super::{Binder, Clause};
use crate::catalog::Expr;
use crate::catalog::resolved::{Derived, Group, Output};
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, ExprKind, GroupItem};
use crate::types::Type;

/// The result of GROUPING is an `int` with one bit for each.
const MAX_GROUPING_OPERANDS: usize = 31;

impl Binder<'_> {
    /// Binds `GROUPING(operands)`.
    pub(super) fn grouping(&mut self, operands: &[ast::Expr]) -> Result<Expr> {
        let clause = self.level().clause;
        if !clause.allows_aggregates || operands.len() > MAX_GROUPING_OPERANDS {
            bail!(GROUPING_ERROR, "grouping operations are not allowed in {}", clause.name);
        }
        let derived = Derived::Grouping(self.list(operands)?);
        Ok(self.derive(self.levels.len() - 1, derived, Type::INT4))
    }

    /// Binds one item of GROUP BY.
    pub(super) fn group(&mut self, item: &GroupItem, targets: &mut [Output]) -> Result<Group> {
        let mut units = |exprs: &[ast::Expr]| {
            exprs.iter().map(|expr| self.group_keys(expr, targets)).collect::<Result<_>>()
        };
        Ok(match item {
            GroupItem::Empty => Group::Keys(Vec::new()),
            GroupItem::Rollup(exprs) => Group::Rollup(units(exprs)?),
            GroupItem::Cube(exprs) => Group::Cube(units(exprs)?),
            GroupItem::Expr(expr) => Group::Keys(self.group_keys(expr, targets)?),
            GroupItem::Sets(items) => Group::Sets(
                items.iter().map(|item| self.group(item, targets)).collect::<Result<_>>()?,
            ),
        })
    }

    /// An expression, or each in `(a, b)`.
    fn group_keys(&mut self, expr: &ast::Expr, targets: &mut [Output]) -> Result<Vec<Expr>> {
        let position = match &expr.kind {
            ExprKind::Row { fields, explicit: false } => {
                let units = fields.iter().map(|field| self.group_keys(field, targets));
                return Ok(units.collect::<Result<Vec<_>>>()?.concat());
            }
            // Unlike in ORDER BY, an input column wins over an output of the same name.
            ExprKind::Column(parts)
                if parts.len() == 1 && self.local_column(&parts[0])?.is_some() =>
            {
                None
            }
            _ => self.target_position(expr, targets, "GROUP BY")?,
        };
        let key = match position {
            Some(position) => targets[position].expr.clone(),
            None => self.expr_in(expr, Clause::plain("GROUP BY"))?,
        };

        // A result that is named here was bound under the looser rules of the select list.
        let used = key.columns();
        for (_, derived) in self.level().derived.iter().filter(|(id, _)| used.contains(id)) {
            let fault = match derived {
                Derived::Aggregate(_) => {
                    error!(GROUPING_ERROR, "aggregate functions are not allowed in GROUP BY")
                }
                Derived::Grouping(_) => {
                    error!(GROUPING_ERROR, "grouping operations are not allowed in GROUP BY")
                }
                Derived::Window { .. } => {
                    error!(WINDOWING_ERROR, "window functions are not allowed in GROUP BY")
                }
                Derived::Set(_) => continue,
            };
            return Err(fault.at(expr.offset));
        }
        Ok(vec![self.ordered(key, "equality")?])
    }
}

//! One SELECT, from its FROM clause to its result columns.

use super::{Binder, Clause};
use crate::catalog::resolved::{Body, Derived, Distinct, Output, Query, Select};
use crate::catalog::{ColumnId, Expr};
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, ExprKind, Literal};
use crate::types::key::SortOrder;

const MAX_TARGETS: usize = 1664;

pub type SortKeys = Vec<(Expr, SortOrder)>;

/// The first reason why a query's rows are not those of its tables, and so cannot be locked.
fn obstacle_to_locking(select: &Select, derived: &[(ColumnId, Derived)]) -> Option<&'static str> {
    let has = |test: fn(&Derived) -> bool| derived.iter().any(|(_, derived)| test(derived));
    if select.distinct != Distinct::No {
        Some("DISTINCT clause")
    } else if !select.groups.is_empty() {
        Some("GROUP BY clause")
    } else if select.having.is_some()
        || has(|call| matches!(call, Derived::Aggregate(_) | Derived::Grouping(_)))
    {
        Some("aggregate functions")
    } else if has(|call| matches!(call, Derived::Window { .. })) {
        Some("window functions")
    } else if has(|call| matches!(call, Derived::Set(_))) {
        Some("set-returning functions in the target list")
    } else {
        None
    }
}

impl Binder<'_> {
    /// Binds a select list or that of RETURNING, with each `*` expanded.
    pub(super) fn targets(
        &mut self,
        items: &[ast::SelectItem],
        clause: Clause,
    ) -> Result<Vec<Output>> {
        let mut targets = Vec::with_capacity(items.len());
        for ast::SelectItem { expr, alias } in items {
            let mut columns = self.within(clause, |binder| binder.expanded(expr))?;
            if let (Some(alias), [only]) = (alias, &mut columns[..]) {
                only.name = alias.clone();
            }
            targets.append(&mut columns);
        }
        if targets.len() > MAX_TARGETS {
            bail!(TOO_MANY_COLUMNS, "target lists can have at most {MAX_TARGETS} entries");
        }
        Ok(targets)
    }

    /// The result column that an item of ORDER BY or GROUP BY names by its number or by its name.
    pub(super) fn target_position(
        &mut self,
        expr: &ast::Expr,
        targets: &mut [Output],
        clause: &str,
    ) -> Result<Option<usize>> {
        let position = match &expr.kind {
            ExprKind::Literal(Literal::Integer(number))
                if (1..=targets.len() as i64).contains(number) =>
            {
                *number as usize - 1
            }
            ExprKind::Literal(Literal::Integer(number)) => {
                return Err(error!(
                    INVALID_COLUMN_REFERENCE,
                    "{clause} position {number} is not in select list"
                )
                .at(expr.offset));
            }
            ExprKind::Literal(literal) if !matches!(literal, Literal::Boolean(_)) => {
                return Err(
                    error!(SYNTAX_ERROR, "non-integer constant in {clause}").at(expr.offset)
                );
            }
            ExprKind::Column(parts) if parts.len() == 1 => {
                let Some(first) = targets.iter().position(|target| target.name == parts[0]) else {
                    return Ok(None);
                };
                let differs =
                    |other: &Output| other.name == parts[0] && other.expr != targets[first].expr;
                if targets.iter().any(differs) {
                    return Err(error!(AMBIGUOUS_COLUMN, "{clause} \"{}\" is ambiguous", parts[0])
                        .at(expr.offset));
                }
                first
            }
            _ => return Ok(None),
        };
        targets[position].expr = self.resolve_unknown(targets[position].expr.take())?;
        Ok(Some(position))
    }

    fn target_or_expr(
        &mut self,
        expr: &ast::Expr,
        targets: &mut [Output],
        clause: &'static str,
    ) -> Result<Expr> {
        match self.target_position(expr, targets, clause)? {
            Some(position) => Ok(targets[position].expr.clone()),
            None => self.expr_in(expr, Clause { name: clause, ..Clause::SELECT }),
        }
    }

    pub(super) fn order_by(
        &mut self,
        items: &[ast::OrderItem],
        targets: &mut [Output],
    ) -> Result<SortKeys> {
        let mut keys = SortKeys::new();
        for item in items {
            let key = self.target_or_expr(&item.expr, targets, "ORDER BY")?;
            keys.push(self.sort_key(key, item)?);
        }
        Ok(keys)
    }

    pub(super) fn filter(&mut self, condition: Option<&ast::Expr>) -> Result<Option<Expr>> {
        condition.map(|condition| self.condition(condition, Clause::plain("WHERE"))).transpose()
    }

    /// `outer` has the clauses around the SELECT.
    pub(super) fn select(&mut self, select: &ast::Select, outer: &ast::Query) -> Result<Query> {
        let ast::Select {
            distinct,
            items,
            from,
            filter,
            group_by,
            group_distinct,
            having,
            windows,
        } = select;

        // The order of these steps decides which of several errors is reported.
        let from = self.items(from)?;
        let windows = windows
            .iter()
            .map(|(name, window)| self.define_window(name, window))
            .collect::<Result<_>>()?;
        let mut targets = self.targets(items, Clause::SELECT)?;
        let filter = self.filter(filter.as_ref())?;
        let having_clause = Clause { allows_aggregates: true, ..Clause::plain("HAVING") };
        let having =
            having.as_ref().map(|having| self.condition(having, having_clause)).transpose()?;
        let order = self.order_by(&outer.order_by, &mut targets)?;
        let distinct = self.distinct(distinct, &mut targets, &order)?;
        let groups =
            group_by.iter().map(|item| self.group(item, &mut targets)).collect::<Result<_>>()?;

        let select = Select {
            distinct,
            from,
            filter,
            groups,
            has_distinct_groups: *group_distinct,
            having,
            windows,
        };
        if !outer.locking.is_empty()
            && let Some(obstacle) = obstacle_to_locking(&select, &self.level().derived)
        {
            bail!(FEATURE_NOT_SUPPORTED, "FOR UPDATE is not allowed with {obstacle}");
        }
        self.finish(Query { targets, order, ..Body::Select(Box::new(select)).into() }, outer)
    }

    fn distinct(
        &mut self,
        distinct: &ast::Distinct,
        targets: &mut [Output],
        order: &SortKeys,
    ) -> Result<Distinct> {
        let mut keys = Vec::new();
        match distinct {
            ast::Distinct::No => return Ok(Distinct::No),
            ast::Distinct::All => {
                for target in targets.iter_mut() {
                    target.expr = self.ordered(target.expr.take(), "equality")?;
                }
                if !order.iter().all(|(key, _)| targets.iter().any(|target| target.expr == *key)) {
                    bail!(
                        INVALID_COLUMN_REFERENCE,
                        "for SELECT DISTINCT, ORDER BY expressions must appear in select list"
                    );
                }
                return Ok(Distinct::All);
            }
            ast::Distinct::On(exprs) => {
                for expr in exprs {
                    let key = self.target_or_expr(expr, targets, "DISTINCT ON")?;
                    keys.push(self.ordered(key, "equality")?);
                }
            }
        }

        // A sort by the keys must bring each group together.
        let leading = order.iter().take_while(|(key, _)| keys.contains(key)).count();
        let is_unsorted = |key: &Expr| order[..leading].iter().all(|(sorted, _)| sorted != key);
        if leading < order.len() && keys.iter().any(is_unsorted) {
            bail!(
                INVALID_COLUMN_REFERENCE,
                "SELECT DISTINCT ON expressions must match initial ORDER BY expressions"
            );
        }
        Ok(Distinct::On(keys))
    }

    /// A key with the direction that its item of ORDER BY gives it.
    pub(super) fn sort_key(
        &mut self,
        key: Expr,
        item: &ast::OrderItem,
    ) -> Result<(Expr, SortOrder)> {
        let descending = match &item.direction {
            ast::Direction::Ascending => false,
            ast::Direction::Descending => true,
            ast::Direction::Using(operator) => match self.operator_name(operator)? {
                name @ ("<" | ">" | "~<~" | "~>~") => name.contains('>'),
                name => {
                    bail!(WRONG_OBJECT_TYPE, "operator {name} is not a valid ordering operator")
                }
            },
        };
        Ok((self.ordered(key, "ordering")?, SortOrder::new(descending, item.nulls_first)))
    }
}

//! One SELECT, from its FROM clause to its result columns.

use super::outline::targets_of;
use super::scope::SourceColumn;
use super::window::apply_windows;
use super::{Binder, Clause};
use crate::catalog::{ColumnId, Expr, Node, Plan, Query, ResultColumn, TableCall};
use crate::error::{Result, bail, error};
use crate::sql::ast::{self, Distinct, ExprKind, Literal};
use crate::types::key::SortOrder;
use crate::types::{Field, Type};

const MAX_TARGETS: usize = 1664;

pub type SortKeys = Vec<(Expr, SortOrder)>;

/// Calls that do not use each other's results run side by side.
pub fn apply_sets(mut plan: Plan, mut sets: Vec<(ColumnId, Expr)>) -> Plan {
    while !sets.is_empty() {
        let pending: Vec<ColumnId> = sets.iter().map(|(id, _)| *id).collect();
        let ready = sets.extract_if(.., |(_, call)| !call.columns().iter().any(|id| pending.contains(id)));
        plan = Node::Functions {
            calls: ready.map(|(id, call)| TableCall { call, columns: vec![id], spread: None }).collect(),
            ordinality: None,
        }
        .over([plan]);
    }
    plan
}

impl Binder<'_> {
    pub(super) fn targets(&mut self, items: &[ast::SelectItem], clause: Clause) -> Result<Vec<SourceColumn>> {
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
        targets: &mut [SourceColumn],
        clause: &str,
    ) -> Result<Option<usize>> {
        let position = match &expr.kind {
            ExprKind::Literal(Literal::Integer(number)) if (1..=targets.len() as i64).contains(number) => {
                *number as usize - 1
            }
            ExprKind::Literal(Literal::Integer(number)) => {
                return Err(error!(INVALID_COLUMN_REFERENCE, "{clause} position {number} is not in select list")
                    .at(expr.offset));
            }
            ExprKind::Literal(literal) if !matches!(literal, Literal::Boolean(_)) => {
                return Err(error!(SYNTAX_ERROR, "non-integer constant in {clause}").at(expr.offset));
            }
            ExprKind::Column(parts) if parts.len() == 1 => {
                let Some(first) = targets.iter().position(|target| target.name == parts[0]) else { return Ok(None) };
                if targets.iter().any(|other| other.name == parts[0] && other.expr != targets[first].expr) {
                    return Err(error!(AMBIGUOUS_COLUMN, "{clause} \"{}\" is ambiguous", parts[0]).at(expr.offset));
                }
                first
            }
            _ => return Ok(None),
        };
        targets[position].expr = self.resolve_unknown(targets[position].expr.take())?;
        Ok(Some(position))
    }

    fn target_or_expr(&mut self, expr: &ast::Expr, targets: &mut [SourceColumn], clause: &'static str) -> Result<Expr> {
        match self.target_position(expr, targets, clause)? {
            Some(position) => Ok(targets[position].expr.clone()),
            None => self.expr_in(expr, Clause { name: clause, ..Clause::SELECT }),
        }
    }

    pub(super) fn order_by(&mut self, items: &[ast::OrderItem], targets: &mut [SourceColumn]) -> Result<SortKeys> {
        items
            .iter()
            .map(|item| self.target_or_expr(&item.expr, targets, "ORDER BY").and_then(|key| self.sort_key(key, item)))
            .collect()
    }

    /// `outer` has the clauses around the SELECT. A literal's type is left unknown for whoever uses the result to settle.
    pub(super) fn select(&mut self, select: &ast::Select, outer: &ast::Query) -> Result<(Plan, Vec<SourceColumn>)> {
        let ast::Select { distinct, items, from, filter, group_by, group_distinct, having, windows } = select;
        let mut plan = self.sources(None, from)?;
        windows.iter().try_for_each(|(name, window)| self.define_window(name, window))?;
        let mut targets = self.targets(items, Clause::SELECT)?;
        let filter = filter.as_ref().map(|filter| self.condition(filter, Clause::plain("WHERE"))).transpose()?;
        self.record(|block| block.filter = filter.clone());
        plan = plan.filtered(Vec::from_iter(filter));
        let having_clause = Clause { allows_aggregates: true, ..Clause::plain("HAVING") };
        let mut having =
            Vec::from_iter(having.as_ref().map(|having| self.condition(having, having_clause)).transpose()?);
        let mut order = self.order_by(&outer.order_by, &mut targets)?;
        self.record(|block| (block.having, block.order) = (having.first().cloned(), order.clone()));
        let mut unique = self.distinct_keys(distinct, &mut targets, &mut order)?;
        self.record(|block| {
            block.distinct =
                unique.clone().map(|keys| if matches!(distinct, Distinct::All) { Vec::new() } else { keys });
            (block.targets, block.has_distinct_groups) = (targets_of(&targets), *group_distinct);
        });

        let level = self.level();
        let is_grouped =
            !(group_by.is_empty() && having.is_empty() && level.aggregates.is_empty() && level.groupings.is_empty());
        let obstacles = [
            (unique.is_some(), "DISTINCT clause"),
            (!group_by.is_empty(), "GROUP BY clause"),
            (is_grouped, "aggregate functions"),
            (!level.windows.is_empty(), "window functions"),
            (!level.sets.is_empty(), "set-returning functions in the target list"),
        ];
        if let Some((_, obstacle)) = obstacles.iter().find(|(is_present, _)| *is_present && !outer.locking.is_empty()) {
            bail!(FEATURE_NOT_SUPPORTED, "FOR UPDATE is not allowed with {obstacle}");
        }
        if is_grouped {
            let grouping = self.group_by(group_by, *group_distinct, &mut targets)?;
            let later = targets
                .iter_mut()
                .map(|target| &mut target.expr)
                .chain(&mut having)
                .chain(order.iter_mut().map(|(key, _)| key));
            plan = self.aggregate(plan, grouping, later.chain(unique.iter_mut().flatten()))?.filtered(having);
        }
        plan = apply_windows(plan, std::mem::take(&mut self.level().windows));
        plan = apply_sets(plan, std::mem::take(&mut self.level().sets));
        self.finish(plan, targets, order, unique, outer)
    }

    fn distinct_keys(
        &mut self,
        distinct: &Distinct,
        targets: &mut [SourceColumn],
        order: &mut SortKeys,
    ) -> Result<Option<Vec<Expr>>> {
        let keys: Vec<Expr> = match distinct {
            Distinct::No => return Ok(None),
            Distinct::All => {
                for target in targets.iter_mut() {
                    target.expr = self.ordered(target.expr.take(), "equality")?;
                }
                if !order.iter().all(|(key, _)| targets.iter().any(|target| target.expr == *key)) {
                    bail!(
                        INVALID_COLUMN_REFERENCE,
                        "for SELECT DISTINCT, ORDER BY expressions must appear in select list"
                    );
                }
                return Ok(Some(targets.iter().map(|target| target.expr.clone()).collect()));
            }
            Distinct::On(exprs) => exprs
                .iter()
                .map(|expr| {
                    self.target_or_expr(expr, targets, "DISTINCT ON").and_then(|key| self.ordered(key, "equality"))
                })
                .collect::<Result<_>>()?,
        };
        let leading = order.iter().take_while(|(key, _)| keys.contains(key)).count();
        let unsorted: Vec<&Expr> =
            keys.iter().filter(|key| order[..leading].iter().all(|(sorted, _)| sorted != *key)).collect();
        if !unsorted.is_empty() && leading < order.len() {
            bail!(INVALID_COLUMN_REFERENCE, "SELECT DISTINCT ON expressions must match initial ORDER BY expressions");
        }
        order.extend(unsorted.into_iter().map(|key| (key.clone(), SortOrder::default())));
        Ok(Some(keys))
    }

    /// Sorts, removes duplicates, locks and limits. What none of those needs is left to be computed afterwards.
    pub(super) fn finish(
        &mut self,
        mut plan: Plan,
        mut targets: Vec<SourceColumn>,
        mut order: SortKeys,
        mut unique: Option<Vec<Expr>>,
        outer: &ast::Query,
    ) -> Result<(Plan, Vec<SourceColumn>)> {
        let mut computed: Vec<(ColumnId, Expr)> = Vec::new();
        for key in order
            .iter_mut()
            .map(|(key, _)| key)
            .chain(unique.iter_mut().flatten())
            .filter(|key| key.as_column().is_none())
        {
            let id =
                computed.iter().find(|(_, known)| known == key).map(|(id, _)| *id).unwrap_or_else(|| self.new_column());
            self.remember_fields(id, key);
            let value = std::mem::replace(key, Expr::column(id, key.ty, key.modifier));
            computed.extend(computed.iter().all(|(known, _)| *known != id).then_some((id, value)));
        }
        for Expr { op, args, .. } in targets.iter_mut().map(|target| &mut target.expr) {
            if let Some((id, _)) = computed.iter().find(|(_, known)| (&known.op, &known.args) == (op, args)) {
                (*op, *args) = (crate::catalog::Op::Column(*id), Vec::new());
            }
        }
        plan = plan.computing(computed);
        let ties = if outer.with_ties { order.iter().map(|(key, _)| key.clone()).collect() } else { Vec::new() };
        if !order.is_empty() {
            plan = Node::Sort(order).over([plan]);
        }
        if let Some(keys) = unique {
            plan = Node::Distinct(keys).over([plan]);
        }
        plan = self.lock_rows(plan, &outer.locking)?;
        let mut bound = |expr: &Option<Box<ast::Expr>>, clause| {
            expr.as_ref()
                .map(|expr| self.constant_expr(expr, clause).and_then(|count| self.require(count, Type::INT8, clause)))
                .transpose()
        };
        let (count, offset) = (bound(&outer.limit, "LIMIT")?, bound(&outer.offset, "OFFSET")?);
        self.record(|block| {
            (block.limit, block.offset, block.with_ties) = (count.clone(), offset.clone(), outer.with_ties);
            block.locking = outer
                .locking
                .iter()
                .map(|own| (own.strength, own.tables.iter().map(|table| table.name.clone()).collect(), own.wait))
                .collect();
        });
        if count.is_some() || offset.is_some() {
            plan = Node::Limit { count, offset, ties }.over([plan]);
        }
        Ok((plan, targets))
    }

    /// An expression that uses no column of its own query.
    pub(super) fn constant_expr(&mut self, expr: &ast::Expr, clause: &'static str) -> Result<Expr> {
        let before = self.level().reference_count;
        let bound = self.expr_in(expr, Clause::plain(clause))?;
        if self.level().reference_count != before {
            return Err(
                error!(INVALID_COLUMN_REFERENCE, "argument of {clause} must not contain variables").at(expr.offset)
            );
        }
        Ok(bound)
    }

    /// Gives each target a column of the plan. One that belongs to an outer query is copied, so that an outer join
    /// can make it null.
    pub(super) fn project(&mut self, plan: Plan, targets: Vec<SourceColumn>) -> Result<Query> {
        let own = (!self.levels.is_empty()).then(|| plan.provided());
        let (mut computed, mut columns) = (Vec::new(), Vec::with_capacity(targets.len()));
        for SourceColumn { name, expr, origin } in targets {
            let expr = self.resolve_unknown(expr)?;
            let field = Field { name, ty: expr.ty, modifier: expr.modifier };
            let id =
                expr.as_column().filter(|id| own.as_ref().is_none_or(|own| own.contains(id))).unwrap_or_else(|| {
                    let id = self.new_column();
                    self.remember_fields(id, &expr);
                    computed.push((id, expr));
                    id
                });
            columns.push(ResultColumn { id, field, origin });
        }
        Ok(Query::new(plan.computing(computed), columns))
    }
}

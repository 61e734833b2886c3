//! The optimizer. One pass from the top carries each condition down as far as it may go, and on the
//! way back up chooses the order and the method of joins and the way to read each table.
//!
//! Costs are in units of reading one row of a table in order.

mod access;
mod decorrelate;
mod disjunction;
mod equality;
mod estimate;
mod fold;
mod inheritance;
mod join;
mod prune;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use access::implies;
pub use estimate::Sample;
use prune::prune;

use super::Planning;
use crate::catalog::{FunctionProperties, *};
use crate::error::Result;
use crate::plan::{Aggregate, JoinKind, Node, Plan, Query, SetOperator, SubqueryKind};
use crate::runtime::check_stack_depth;
use crate::txn::{Horizon, LockMode};
use crate::types::key::SortOrder;
use crate::types::{Oid, Type};

struct Optimizer<'a> {
    session: &'a mut dyn Planning,
    /// The table and the position of each column that a scan defines.
    origins: BTreeMap<ColumnId, (Arc<Relation>, usize)>,
    validity: Validity,
    /// Gains the locks on the children that are scanned.
    locks: &'a mut Vec<(Oid, LockMode)>,
}

/// The views that a plan suits.
#[derive(Default)]
pub struct Validity {
    /// The earliest that can use all the indexes that were chosen.
    needed: Horizon,
    /// Those of the indexes that were too new to be considered. A view that can use one deserves a
    /// new plan.
    passed_over: Vec<Horizon>,
}

impl Validity {
    pub fn suits(&self, view: Horizon) -> bool {
        view.has_reached(self.needed)
            && !self.passed_over.iter().any(|&index| view.has_reached(index))
    }
}

/// What the operators above would like of a plan.
#[derive(Default)]
struct RequiredProperties {
    order: Vec<(Expr, SortOrder)>,
    /// About how many rows will be read, if not all.
    row_limit: Option<f64>,
    /// Set by whoever gives the order.
    is_sorted: bool,
}

pub fn optimize(
    query: &mut Query,
    session: &mut dyn Planning,
    locks: &mut Vec<(Oid, LockMode)>,
) -> Result<Validity> {
    let mut optimizer =
        Optimizer { session, origins: BTreeMap::new(), validity: Validity::default(), locks };
    prune(query);
    optimizer.prepare(&mut query.plan)?;
    query.plan =
        optimizer.plan(query.plan.take(), Vec::new(), &mut RequiredProperties::default())?;
    optimizer.finish_subqueries(&mut query.plan)?;
    prune(query);
    prune::note_outer_columns(&mut query.plan);
    Ok(optimizer.validity)
}

/// Takes out the conditions that use none of `columns` and may be moved.
fn take_independent(conditions: &mut Vec<Expr>, columns: &ColumnSet) -> Vec<Expr> {
    conditions
        .extract_if(.., |condition| {
            condition.columns().is_disjoint(columns) && !condition.is_volatile()
        })
        .collect()
}

/// Takes out the conditions that can be written in terms of what `definitions` use, and so writes
/// them.
fn take_through(
    conditions: &mut Vec<Expr>,
    definitions: &[(ColumnId, Expr)],
    blocked: &ColumnSet,
) -> Vec<Expr> {
    // Each step down can multiply the size of a condition.
    const MAX_NODES: usize = 200;
    let is_large = conditions.iter().any(|condition| condition.size() > MAX_NODES);
    let costly = definitions
        .iter()
        .filter(|(_, value)| {
            value.is_volatile() || value.has_subquery() || is_large && !value.args.is_empty()
        })
        .map(|(id, _)| *id);
    let mut taken = take_independent(conditions, &costly.chain(blocked.iter().copied()).collect());
    for condition in &mut taken {
        condition.substitute(&|id| {
            definitions.iter().find(|(defined, _)| *defined == id).map(|(_, value)| value.clone())
        });
    }
    taken
}

impl Optimizer<'_> {
    /// Folds constants, and learns where columns come from.
    fn prepare(&mut self, plan: &mut Plan) -> Result<()> {
        if let Node::Scan(scan) = &plan.node {
            let table = self.session.search_path().catalog.relation(scan.relation)?;
            self.origins
                .extend(scan.columns.iter().map(|&(position, id)| (id, (table.clone(), position))));
        }
        plan.inputs.iter_mut().try_for_each(|input| self.prepare(input))?;
        plan.node.exprs_mut().into_iter().try_for_each(|expr| self.fold(expr))
    }

    /// Plans the subqueries that did not become joins.
    fn finish_subqueries(&mut self, plan: &mut Plan) -> Result<()> {
        plan.inputs.iter_mut().try_for_each(|input| self.finish_subqueries(input))?;
        let mut pending = plan.node.exprs_mut();
        while let Some(Expr { op, args, .. }) = pending.pop() {
            pending.extend(args);
            if let Some(subquery) = op.as_subquery_mut() {
                let row_limit = (subquery.kind == SubqueryKind::Exists).then_some(1.0);
                subquery.plan = self.plan(
                    subquery.plan.take(),
                    Vec::new(),
                    &mut RequiredProperties { row_limit, ..RequiredProperties::default() },
                )?;
                let (outer, memory_bytes) =
                    (subquery.plan.free_columns(), self.session.settings().spill_after_bytes());
                if !outer.is_empty() {
                    decorrelate::look_up_by_hash(&mut subquery.plan, &outer, memory_bytes);
                }
                self.finish_subqueries(&mut subquery.plan)?;
            }
        }
        Ok(())
    }

    /// The best plan for the rows of `plan` that meet `conditions`.
    fn plan(
        &mut self,
        mut plan: Plan,
        mut conditions: Vec<Expr>,
        required: &mut RequiredProperties,
    ) -> Result<Plan> {
        check_stack_depth()?;
        self.session.check_interrupt()?;
        let is_join = matches!(plan.node, Node::Join { kind: JoinKind::Inner, .. });
        let (mut below, mut own_wish) = (Vec::new(), RequiredProperties::default());
        match &mut plan.node {
            Node::Filter(own) => {
                let own = fold::split_conjuncts(std::mem::take(own));
                return self.plan(
                    plan.inputs[0].take(),
                    own.into_iter().chain(conditions).collect(),
                    required,
                );
            }
            _ if is_join || conditions.iter().any(join::can_become_join) => {
                return self.inner_joins(plan, conditions);
            }
            Node::Scan(_) => return self.access(plan, conditions, required),
            Node::Join { .. } => return self.outer_join(plan, conditions),
            Node::Project(columns) => {
                below = take_through(&mut conditions, columns, &ColumnSet::new());
                let mut keys: Vec<Expr> =
                    required.order.iter().map(|(key, _)| key.clone()).collect();
                let keys = take_through(&mut keys, columns, &ColumnSet::new());
                own_wish.order = if keys.len() == required.order.len() {
                    keys.into_iter().zip(required.order.iter().map(|(_, order)| *order)).collect()
                } else {
                    Vec::new()
                };
                own_wish.row_limit = required.row_limit.filter(|_| conditions.is_empty());
            }
            Node::Sort(keys) => {
                below = take_independent(&mut conditions, &ColumnSet::new());
                own_wish = RequiredProperties {
                    order: keys.clone(),
                    row_limit: required.row_limit,
                    is_sorted: false,
                };
            }
            Node::Limit { count: None, offset: None, .. } => {
                let hidden = plan.provided();
                below = conditions
                    .extract_if(.., |condition| {
                        condition.is_leakproof(&hidden) && !condition.has_subquery()
                    })
                    .collect();
                own_wish.order = Some(required.order.clone())
                    .filter(|order| order.iter().all(|(key, _)| key.is_leakproof(&hidden)))
                    .unwrap_or_default();
                own_wish.row_limit = required.row_limit.filter(|_| conditions.is_empty());
            }
            Node::Limit { count, offset, .. } => {
                own_wish.row_limit = count.as_ref().map(|count| {
                    estimate::count(count) + offset.as_ref().map_or(0.0, estimate::count)
                })
            }
            Node::LockRows { .. } => own_wish.row_limit = required.row_limit,
            Node::Functions { .. } => {
                let mut defined = ColumnSet::new();
                plan.node.add_defined(&mut defined);
                below = take_independent(&mut conditions, &defined);
            }
            Node::Distinct(keys) => {
                let kept: ColumnSet = keys
                    .iter()
                    .filter(|key| is_exact(key.ty))
                    .filter_map(Expr::as_column)
                    .collect();
                below = take_independent(&mut conditions, &(&plan.provided() - &kept));
            }
            Node::Aggregate(aggregate)
                if aggregate.sets.len() == 1 && !aggregate.keys.is_empty() =>
            {
                let inexact =
                    aggregate.keys.iter().filter(|(_, key)| !is_exact(key.ty)).map(|(id, _)| *id);
                below = take_through(
                    &mut conditions,
                    &aggregate.keys,
                    &aggregate
                        .calls
                        .iter()
                        .map(|(id, _)| *id)
                        .chain(aggregate.set_number)
                        .chain(inexact)
                        .collect(),
                );
                // More groups than memory holds are better made one by one, from an index.
                let groups = self.group_count(aggregate.keys.iter().map(|(_, key)| key))?;
                if groups * estimate::GROUP_BYTES
                    > self.session.settings().spill_after_bytes() as f64
                    && aggregate.keys.len() == 1
                    && join::is_one_table(&plan.inputs[0])
                {
                    own_wish.order = vec![(aggregate.keys[0].1.clone(), SortOrder::default())];
                }
            }
            Node::Aggregate(aggregate) if aggregate.keys.is_empty() => {
                self.shortcut_extreme(aggregate, &mut plan.inputs[0])?
            }
            Node::Cte { .. } => below = std::mem::take(&mut conditions),
            Node::SetOperation { operator: SetOperator::Union, columns, sources, .. } => {
                let shared: Vec<Expr> = conditions
                    .extract_if(.., |condition| {
                        !condition.is_volatile() && !condition.has_subquery()
                    })
                    .collect();
                for (input, sources) in plan.inputs.iter_mut().zip(&*sources) {
                    let mut own = shared.clone();
                    own.iter_mut().for_each(|condition| {
                        condition.rewrite(&mut |expr| {
                            if let Op::Column(id) = &mut expr.op
                                && let Some(index) = columns.iter().position(|column| column == id)
                            {
                                *id = sources[index];
                            }
                        });
                    });
                    *input = input.take().filtered(own);
                }
            }
            _ => {}
        }
        if let Some((last, others)) = plan.inputs.split_last_mut() {
            for input in others {
                *input = self.plan(input.take(), Vec::new(), &mut RequiredProperties::default())?;
            }
            *last = self.plan(last.take(), below, &mut own_wish)?;
        }
        match &mut plan.node {
            Node::Sort(_) if own_wish.is_sorted => plan = plan.inputs[0].take(),
            Node::Aggregate(aggregate) => aggregate.is_sorted = own_wish.is_sorted,
            Node::Project(_) | Node::Limit { .. } => required.is_sorted = own_wish.is_sorted,
            _ => {}
        }
        self.estimate(&mut plan)?;
        self.filter(plan, conditions)
    }

    /// Makes a lone `min` or `max` of an indexed column read just one row.
    fn shortcut_extreme(&mut self, aggregate: &Aggregate, input: &mut Plan) -> Result<()> {
        let [(_, call @ AggregateCall { filter: None, .. })] = &aggregate.calls[..] else {
            return Ok(());
        };
        let [key] = &call.call.args[..] else {
            return Ok(());
        };
        if !call.callee().has(FunctionProperties::MIN | FunctionProperties::MAX)
            || !join::is_one_table(input)
        {
            return Ok(());
        }
        let present =
            input.clone().filtered(vec![Expr::boolean(Op::IsNull, vec![key.clone()]).negated()]);
        let sorted = Node::Sort(vec![(
            key.clone(),
            SortOrder::new(call.callee().has(FunctionProperties::MAX), None),
        )])
        .over([present]);
        let first = Node::Limit {
            count: Some(Expr::constant(1, Type::INT8)),
            offset: None,
            ties: Vec::new(),
        }
        .over([sorted]);
        if !self
            .plan(first.clone(), Vec::new(), &mut RequiredProperties::default())?
            .any(&mut |node| matches!(node, Node::Sort(_)))
        {
            *input = first;
        }
        Ok(())
    }
}

/// Whether equal values of a type are the same in every way, so that a test of one holds for its
/// whole group.
fn is_exact(ty: Type) -> bool {
    matches!(
        ty,
        Type::BOOL
            | Type::INT2
            | Type::INT4
            | Type::INT8
            | Type::OID
            | Type::TEXT
            | Type::VARCHAR
            | Type::NAME
            | Type::UUID
            | Type::DATE
            | Type::TIMESTAMP
            | Type::TIMESTAMPTZ
    )
}

//! Predicate pushdown: which of the conditions on an operator's result can be tested on its input
//! instead. Joins have their own rules, in `join`.

use crate::catalog::{ColumnId, ColumnSet, Expr, Op};
use crate::plan::{Aggregate, Node, Plan, SetOperator};
use crate::types::Type;

/// Each step down can multiply the size of a condition. From this size on it is not let grow.
const MAX_NODES: usize = 200;

/// Takes out the conditions that can go below the top operator of `plan`, and returns those that
/// are for its last input. Those that stay in `conditions` have to be tested above it.
pub fn push_below(plan: &mut Plan, conditions: &mut Vec<Expr>) -> Vec<Expr> {
    match &plan.node {
        Node::Project(columns) => take_through(conditions, columns, &ColumnSet::new()),
        Node::Sort(_) => take_independent(conditions, &ColumnSet::new()),
        Node::Functions { .. } => {
            let mut results = ColumnSet::new();
            plan.node.add_defined(&mut results);
            take_independent(conditions, &results)
        }
        Node::Distinct(keys) => below_distinct(plan, keys, conditions),
        Node::Aggregate(aggregate) if aggregate.is_plain_group_by() => {
            below_group_by(aggregate, conditions)
        }
        Node::Cte { .. } => std::mem::take(conditions),
        Node::SetOperation { operator: SetOperator::Union, columns, sources, .. } => {
            into_union(&mut plan.inputs, columns, sources, conditions);
            Vec::new()
        }
        node if node.is_barrier() => below_barrier(plan, conditions),
        // Below a limit, a window or a write, a condition would change what those work on.
        _ => Vec::new(),
    }
}

/// Only a condition that cannot reveal a row may be tried on those that a barrier hides.
fn below_barrier(barrier: &Plan, conditions: &mut Vec<Expr>) -> Vec<Expr> {
    let hidden = barrier.provided();
    conditions
        .extract_if(.., |condition| condition.is_leakproof(&hidden) && !condition.has_subquery())
        .collect()
}

/// A condition on the keys alone keeps or drops whole groups.
fn below_distinct(distinct: &Plan, keys: &[Expr], conditions: &mut Vec<Expr>) -> Vec<Expr> {
    let exact_keys: ColumnSet =
        keys.iter().filter(|key| is_exact(key.ty)).filter_map(Expr::as_column).collect();
    take_independent(conditions, &(&distinct.provided() - &exact_keys))
}

/// A condition on the keys alone keeps or drops whole groups.
fn below_group_by(aggregate: &Aggregate, conditions: &mut Vec<Expr>) -> Vec<Expr> {
    let inexact_keys = aggregate.keys.iter().filter(|(_, key)| !is_exact(key.ty));
    let mut blocked: ColumnSet = inexact_keys.map(|(id, _)| *id).collect();
    blocked.extend(aggregate.calls.iter().map(|(id, _)| *id));
    blocked.extend(aggregate.set_number);
    take_through(conditions, &aggregate.keys, &blocked)
}

/// Gives each input of a union a filter with a copy of the conditions, in terms of its own columns.
fn into_union(
    inputs: &mut [Plan],
    columns: &[ColumnId],
    sources: &[Vec<ColumnId>],
    conditions: &mut Vec<Expr>,
) {
    let shared: Vec<Expr> = conditions
        .extract_if(.., |condition| !condition.is_volatile() && !condition.has_subquery())
        .collect();
    for (input, sources) in inputs.iter_mut().zip(sources) {
        let mut copies = shared.clone();
        for condition in &mut copies {
            condition.rewrite(&mut |expr| {
                if let Op::Column(id) = &mut expr.op
                    && let Some(place) = columns.iter().position(|column| column == id)
                {
                    *id = sources[place];
                }
            });
        }
        *input = input.take().filtered(copies);
    }
}

/// Takes out the conditions that use none of `columns` and are not volatile.
pub fn take_independent(conditions: &mut Vec<Expr>, columns: &ColumnSet) -> Vec<Expr> {
    conditions
        .extract_if(.., |condition| {
            condition.columns().is_disjoint(columns) && !condition.is_volatile()
        })
        .collect()
}

/// Takes out the expressions that can do without the columns of `definitions`, and puts the values
/// of those columns in their place. One that reads a `blocked` column stays.
pub fn take_through(
    exprs: &mut Vec<Expr>,
    definitions: &[(ColumnId, Expr)],
    blocked: &ColumnSet,
) -> Vec<Expr> {
    let is_large = exprs.iter().any(|expr| expr.size() > MAX_NODES);
    let mut blocked = blocked.clone();
    for (id, value) in definitions {
        if value.is_volatile() || value.has_subquery() || is_large && !value.args.is_empty() {
            blocked.insert(*id);
        }
    }

    let mut taken = take_independent(exprs, &blocked);
    for expr in &mut taken {
        expr.substitute(&|id| {
            definitions.iter().find(|(defined, _)| *defined == id).map(|(_, value)| value.clone())
        });
    }
    taken
}

/// Whether equal values of a type are the same in every way, so that a test of one holds for its
/// whole group. The numbers `1.0` and `1.00` are equal, but differ as text.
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

//! Subqueries that can become joins.
//!
//! ```text
//! EXISTS (SELECT FROM u WHERE u.k = t.k)        a semi join with u
//! NOT EXISTS (SELECT FROM u WHERE u.k = t.k)    an anti join with u
//! t.k IN (SELECT k FROM u)                      an inner join with the distinct keys of u
//! ```
//!
//! NOT IN stays a subquery, since one null among its rows changes the answer for all.

use super::method::hash_key;
use crate::catalog::{ColumnSet, Expr, Op};
use crate::plan::optimize::fold::split_conjuncts;
use crate::plan::{JoinKind, Node, Plan, SubqueryKind};

/// A semi or anti join, which is done after all the inner joins.
pub struct SemiJoin {
    pub kind: JoinKind,
    pub rows: Plan,
    pub on: Vec<Expr>,
}

/// A condition that has the form of a join with the rows of its subquery.
struct Candidate<'a> {
    kind: JoinKind,
    rows: &'a Plan,
    on: &'a [Expr],
}

impl<'a> Candidate<'a> {
    fn of(condition: &'a Expr) -> Option<Self> {
        let is_negated = condition.op == Op::Not;
        let test = if is_negated { &condition.args[0] } else { condition };
        let subquery = test.op.as_subquery()?;
        match subquery.kind {
            SubqueryKind::Exists => {
                let kind = if is_negated { JoinKind::Anti } else { JoinKind::Semi };
                let (rows, on) = split_exists(&subquery.plan)?;
                Some(Self { kind, rows, on })
            }
            SubqueryKind::Any if !is_negated => {
                Some(Self { kind: JoinKind::Inner, rows: &subquery.plan, on: &test.args })
            }
            _ => None,
        }
    }
}

/// The part of an EXISTS under its WHERE clause, and that clause.
fn split_exists(plan: &Plan) -> Option<(&Plan, &[Expr])> {
    match &plan.node {
        Node::Filter(conditions) => Some((&plan.inputs[0], conditions)),
        Node::Project(_) => split_exists(&plan.inputs[0]),
        _ => None,
    }
}

/// Whether a condition is a test of a subquery that can be done as a hash join.
pub fn can_become_join(condition: &Expr) -> bool {
    let Some(Candidate { kind, rows, on }) = Candidate::of(condition) else { return false };
    if condition.is_volatile() || !rows.free_columns().is_empty() {
        return false;
    }

    let inner = rows.provided();
    let is_key = |part: &Expr| {
        hash_key(part, &ColumnSet::new(), &inner)
            .is_some_and(|(probe, _)| !probe.columns().is_empty())
    };
    let mut parts = on.iter().flat_map(Expr::conjuncts);
    // Distinct keys match an outer row at most once only if all of the test is equalities.
    if kind == JoinKind::Inner { parts.all(is_key) } else { parts.any(is_key) }
}

/// Takes the tests of subqueries out of `conditions`. Each IN adds to the inputs and conditions of
/// the inner join, and each EXISTS is returned.
pub fn pull_up_subqueries(inputs: &mut Vec<Plan>, conditions: &mut Vec<Expr>) -> Vec<SemiJoin> {
    let tests: Vec<Expr> =
        conditions.extract_if(.., |condition| can_become_join(condition)).collect();
    let mut semi_joins = Vec::new();
    for test in &tests {
        let Candidate { kind, rows, on } = Candidate::of(test).expect("it can become a join");
        if kind != JoinKind::Inner {
            semi_joins.push(SemiJoin { kind, rows: rows.clone(), on: on.to_vec() });
            continue;
        }

        // With its duplicates gone, the subquery of an IN is an input like any other.
        let inner = rows.provided();
        let on = split_conjuncts(on.to_vec());
        let keys = on.iter().filter_map(|part| hash_key(part, &ColumnSet::new(), &inner));
        inputs.push(Node::Distinct(keys.map(|(_, key)| key).collect()).over([rows.clone()]));
        conditions.extend(on);
    }
    semi_joins
}

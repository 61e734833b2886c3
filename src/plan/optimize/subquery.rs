//! The passes for subqueries that did not become joins.
//!
//! A correlated one runs once for each outer row. Where it would scan a table for the rows that
//! equal an outer value, it looks them up in a hash table instead, which is built on the first run
//! and kept for the others.

use super::Optimizer;
use super::join::take_hash_keys;
use super::ordering::RequiredProperties;
use crate::catalog::{ColumnSet, Expr};
use crate::error::Result;
use crate::plan::{JoinKind, Node, Plan, Subquery, SubqueryKind};

/// A guess, so that the hash table stays within its memory.
const ROW_BYTES: f64 = 200.0;

impl Optimizer<'_> {
    pub(super) fn plan_subqueries(&mut self, plan: &mut Plan) -> Result<()> {
        for input in &mut plan.inputs {
            self.plan_subqueries(input)?;
        }
        let mut pending = plan.node.exprs_mut();
        while let Some(Expr { op, args, .. }) = pending.pop() {
            pending.extend(args);
            if let Some(subquery) = op.as_subquery_mut() {
                self.plan_subquery(subquery)?;
            }
        }
        Ok(())
    }

    fn plan_subquery(&mut self, Subquery { kind, plan, .. }: &mut Subquery) -> Result<()> {
        let row_limit = (*kind == SubqueryKind::Exists).then_some(1.0);
        let mut required = RequiredProperties { row_limit, ..RequiredProperties::default() };
        *plan = self.best_plan_for(plan.take(), Vec::new(), &mut required)?;

        let outer = plan.free_columns();
        if !outer.is_empty() {
            look_up_by_hash(plan, &outer, self.session.settings().spill_after_bytes());
        }
        self.plan_subqueries(plan)
    }
}

/// Turns each filter that compares with `outer` columns into a hash join of one empty row with the
/// filter's input, if that input is small and the same on every run.
fn look_up_by_hash(plan: &mut Plan, outer: &ColumnSet, memory_bytes: usize) {
    for input in &mut plan.inputs {
        look_up_by_hash(input, outer, memory_bytes);
    }
    let (Node::Filter(conditions), [rows]) = (&mut plan.node, &mut plan.inputs[..]) else { return };
    if rows.properties.rows * ROW_BYTES > memory_bytes as f64
        || rows.is_volatile()
        || !rows.free_columns().is_empty()
    {
        return;
    }

    let inner = rows.provided();
    let hash_keys =
        take_hash_keys(conditions, outer, &inner, |probe| !probe.columns().is_disjoint(outer));
    if hash_keys.is_empty() {
        return;
    }

    let is_fixed =
        |condition: &mut Expr| condition.columns().is_subset(&inner) && !condition.is_volatile();
    let fixed = conditions.extract_if(.., is_fixed).collect();
    let properties = rows.properties.clone();
    let hashed = Plan { properties, ..rows.take().filtered(fixed) };
    plan.node = Node::Join { kind: JoinKind::Inner, on: std::mem::take(conditions), hash_keys };
    plan.inputs = vec![Plan::unit(), hashed];
}

/// Fills in `properties.outer` where the executor keeps results from one run to the next.
pub fn note_outer_columns(plan: &mut Plan) {
    let note = |plan: &mut Plan| plan.properties.outer = plan.free_columns().into_iter().collect();
    plan.rewrite_nodes(&mut |plan| match plan.node {
        Node::Join { .. } => note(&mut plan.inputs[1]),
        Node::Cte { .. } => note(&mut plan.inputs[0]),
        _ => {}
    });
    plan.rewrite_exprs(&mut |expr| {
        if let Some(subquery) = expr.op.as_subquery_mut() {
            note(&mut subquery.plan);
        }
    });
}

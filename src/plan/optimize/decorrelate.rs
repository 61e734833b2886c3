//! Correlated subqueries that could not become joins.
//!
//! Such a subquery runs once for each outer row. Where it would scan a table for the rows that
//! equal an outer value, it looks them up in a hash table instead, which is built on the first run
//! and kept for the others.

use super::join::hash_key;
use crate::catalog::ColumnSet;
use crate::plan::{JoinKind, Node, Plan, PlanProperties};

/// A guess, so that the hash table stays within its memory.
const ROW_BYTES: f64 = 200.0;

/// `outer` has the columns that the subquery reads from outside.
pub fn look_up_by_hash(plan: &mut Plan, outer: &ColumnSet, memory_bytes: usize) {
    plan.inputs.iter_mut().for_each(|input| look_up_by_hash(input, outer, memory_bytes));
    let (Node::Filter(conditions), [rows]) = (&mut plan.node, &mut plan.inputs[..]) else { return };
    if rows.properties.rows * ROW_BYTES > memory_bytes as f64
        || rows.is_volatile()
        || !rows.free_columns().is_empty()
    {
        return;
    }
    let (own, mut hash_keys) = (rows.provided(), Vec::new());
    conditions.retain(|condition| {
        let key = hash_key(condition, outer, &own)
            .filter(|(probe, _)| !probe.columns().is_disjoint(outer));
        key.map(|key| hash_keys.push(key)).is_none()
    });
    if !hash_keys.is_empty() {
        let fixed = conditions
            .extract_if(.., |condition| {
                condition.columns().is_subset(&own) && !condition.is_volatile()
            })
            .collect();
        let node = Node::Join { kind: JoinKind::Inner, on: std::mem::take(conditions), hash_keys };
        let (properties, rows) =
            (PlanProperties::clone(&rows.properties), rows.take().filtered(fixed));
        (plan.node, plan.inputs) = (node, vec![Plan::unit(), Plan { properties, ..rows }]);
    }
}

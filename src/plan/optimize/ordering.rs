//! The order and the number of rows that an operator wants of its input.
//!
//! A scan may then prefer an index that gives that order, or one whose first rows come cheaply. If
//! it does give the order, the sort above is dropped. Joins do not pass these wishes on.

use super::estimate::{GROUP_BYTES, limit_count};
use super::pushdown::take_through;
use super::{Optimizer, join};
use crate::catalog::{ColumnId, ColumnSet, Expr};
use crate::error::Result;
use crate::plan::{Aggregate, Node, Plan};
use crate::types::key::SortOrder;

type SortKeys = Vec<(Expr, SortOrder)>;

/// What the operators above would like of a plan.
#[derive(Default)]
pub struct RequiredProperties {
    pub order: SortKeys,
    /// About how many rows will be read, if not all.
    pub row_limit: Option<f64>,
    /// The answer: it is set if the plan that was chosen gives `order`.
    pub is_sorted: bool,
}

impl Optimizer<'_> {
    /// What the top operator of `plan` wants of its input, when `required` is wanted of it.
    /// `is_filtered` is whether conditions are left to be tested on its result.
    pub(super) fn required_of_input(
        &mut self,
        plan: &Plan,
        required: &RequiredProperties,
        is_filtered: bool,
    ) -> Result<RequiredProperties> {
        let unfiltered_limit = if is_filtered { None } else { required.row_limit };
        let (order, row_limit) = match &plan.node {
            Node::Project(columns) => (below_project(&required.order, columns), unfiltered_limit),
            Node::Sort(keys) => (keys.clone(), required.row_limit),
            node if node.is_barrier() => (below_barrier(&required.order, plan), unfiltered_limit),
            Node::Limit { count: Some(count), offset, .. } => {
                let skipped = offset.as_ref().map_or(0.0, limit_count);
                (Vec::new(), Some(limit_count(count) + skipped))
            }
            Node::LockRows { .. } => (Vec::new(), required.row_limit),
            Node::Aggregate(aggregate) if aggregate.is_plain_group_by() => {
                (self.order_for_grouping(aggregate, &plan.inputs[0])?, None)
            }
            _ => (Vec::new(), None),
        };
        Ok(RequiredProperties { order, row_limit, is_sorted: false })
    }

    /// More groups than memory holds are better made one by one, from an index.
    fn order_for_grouping(&mut self, aggregate: &Aggregate, input: &Plan) -> Result<SortKeys> {
        let groups = self.group_count(aggregate.keys.iter().map(|(_, key)| key))?;
        let would_spill = groups * GROUP_BYTES > self.session.settings().spill_after_bytes() as f64;
        Ok(match &aggregate.keys[..] {
            [(_, key)] if would_spill && join::is_one_table(input) => {
                vec![(key.clone(), SortOrder::default())]
            }
            _ => Vec::new(),
        })
    }
}

/// The order in terms of a projection's input, or none if any of its keys cannot be put so.
fn below_project(order: &SortKeys, columns: &[(ColumnId, Expr)]) -> SortKeys {
    let mut stuck: Vec<Expr> = order.iter().map(|(key, _)| key.clone()).collect();
    let keys = take_through(&mut stuck, columns, &ColumnSet::new());
    if !stuck.is_empty() {
        return Vec::new();
    }
    keys.into_iter().zip(order.iter().map(|(_, direction)| *direction)).collect()
}

/// The order, or none if any of its keys could reveal a row that the barrier hides.
fn below_barrier(order: &SortKeys, barrier: &Plan) -> SortKeys {
    if order.is_empty() {
        return Vec::new();
    }
    let hidden = barrier.provided();
    if order.iter().all(|(key, _)| key.is_leakproof(&hidden)) { order.clone() } else { Vec::new() }
}

/// Makes use of whether the input of the top operator came in the order that was asked of it.
pub fn use_input_order(plan: &mut Plan, is_sorted: bool, required: &mut RequiredProperties) {
    match &mut plan.node {
        Node::Sort(_) if is_sorted => *plan = plan.inputs[0].take(),
        Node::Aggregate(aggregate) => aggregate.is_sorted = is_sorted,
        Node::Project(_) | Node::Limit { .. } => required.is_sorted = is_sorted,
        _ => {}
    }
}

//! The rule that makes a lone `min` or `max` of an indexed value read just one row:
//!
//! ```text
//! SELECT max(a) FROM t
//! SELECT max(a) FROM (SELECT a FROM t WHERE a IS NOT NULL ORDER BY a DESC LIMIT 1)
//! ```

use super::{Optimizer, join};
use crate::catalog::{AggregateCall, Expr, FunctionProperties, Op};
use crate::error::Result;
use crate::plan::{Node, Plan};
use crate::types::Type;
use crate::types::key::SortOrder;

/// If the operator computes just one `min` or `max` of all rows: its argument, and the order that
/// puts the answer first.
fn lone_min_max(node: &Node) -> Option<(&Expr, SortOrder)> {
    let Node::Aggregate(aggregate) = node else { return None };
    let [(_, call @ AggregateCall { filter: None, .. })] = &aggregate.calls[..] else {
        return None;
    };
    let [argument] = &call.call.args[..] else { return None };
    let is_max = call.callee().has(FunctionProperties::MAX);
    let is_min = call.callee().has(FunctionProperties::MIN);
    (aggregate.keys.is_empty() && (is_min || is_max))
        .then(|| (argument, SortOrder::new(is_max, None)))
}

impl Optimizer<'_> {
    pub(super) fn read_one_row_for_min_max(&mut self, plan: &mut Plan) -> Result<()> {
        let Some((key, order)) = lone_min_max(&plan.node) else { return Ok(()) };
        let input = &mut plan.inputs[0];
        if !join::is_one_table(input) {
            return Ok(());
        }

        let is_not_null = Expr::boolean(Op::IsNull, vec![key.clone()]).negated();
        let present = input.clone().filtered(vec![is_not_null]);
        let sorted = Node::Sort(vec![(key.clone(), order)]).over([present]);
        let count = Some(Expr::constant(1, Type::INT8));
        let first = Node::Limit { count, offset: None, ties: Vec::new() }.over([sorted]);

        // It pays only if an index gives the order.
        let trial = self.best_plan(first.clone(), Vec::new())?;
        if !trial.any(&mut |node| matches!(node, Node::Sort(_))) {
            *input = first;
        }
        Ok(())
    }
}

//! Drops the columns that nothing reads, and tells each operator which of its columns are read
//! above it.

use crate::catalog::*;
use crate::plan::{Node, Plan, Query};

pub fn prune(query: &mut Query) {
    let mut pruner = Pruner {
        needed: query
            .columns
            .iter()
            .map(|column| column.id)
            .chain(query.positions.iter().flat_map(|(_, ids)| *ids))
            .collect(),
    };
    pruner.plan(&mut query.plan);
}

/// Ids are unique, so one set serves the whole tree: by the time a node is reached, all that reads
/// it has been seen.
struct Pruner {
    needed: ColumnSet,
}

impl Pruner {
    fn expr(&mut self, expr: &mut Expr) {
        expr.args.iter_mut().for_each(|arg| self.expr(arg));
        match &mut expr.op {
            Op::Column(id) => _ = self.needed.insert(*id),
            Op::Subquery(subplan) => {
                let subquery = subplan.subquery_mut();
                self.needed.extend(&subquery.columns);
                self.plan(&mut subquery.plan);
            }
            _ => {}
        }
    }

    fn plan(&mut self, plan: &mut Plan) {
        let needed = &self.needed;
        let mut outputs: Vec<ColumnId> = plan.provided().intersection(needed).copied().collect();
        match &mut plan.node {
            Node::Scan(scan) => {
                scan.columns.retain(|(_, id)| needed.contains(id));
                scan.row_id = scan.row_id.filter(|id| needed.contains(id));
            }
            Node::Project(columns) => {
                columns.retain(|(id, value)| needed.contains(id) || value.is_volatile())
            }
            Node::Aggregate(aggregate) => {
                aggregate.calls.retain(|(id, call)| needed.contains(id) || call.call.is_volatile())
            }
            _ => {}
        }
        plan.node.add_read(&mut self.needed);
        plan.node.exprs_mut().into_iter().for_each(|expr| self.expr(expr));
        match &mut plan.node {
            Node::LockRows { marks, .. } => marks
                .iter_mut()
                .for_each(|mark| mark.columns.retain(|(_, id)| self.needed.contains(id))),
            Node::Modify(modify) => {
                modify.target.columns.retain(|(_, id)| self.needed.contains(id));
                modify
                    .on_conflict
                    .iter_mut()
                    .for_each(|clause| clause.excluded.retain(|(_, id)| self.needed.contains(id)));
            }
            _ => {}
        }
        // A join's right side may read its left, and the body of a WITH never reads the first
        // input's columns.
        plan.inputs.iter_mut().rev().for_each(|input| self.plan(input));
        if matches!(&plan.node, Node::Project(columns) if columns.is_empty()) {
            *plan = plan.inputs[0].take();
            outputs = std::mem::take(&mut plan.properties.outputs);
        }
        plan.properties.outputs = outputs;
    }
}

/// Fills in [`PlanProperties::outer`] where the executor keeps results from one run to the next.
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

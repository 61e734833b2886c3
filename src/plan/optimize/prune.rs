//! The pass that drops the columns that nothing reads, and tells each operator which of its
//! columns are read above it.

use crate::catalog::{ColumnId, ColumnSet, Expr, Op};
use crate::plan::{Node, Plan, Query};

pub fn prune_columns(query: &mut Query) {
    let mut needed: ColumnSet = query.columns.iter().map(|column| column.id).collect();
    needed.extend(query.positions.iter().flat_map(|(_, ids)| ids));
    Pruner { needed }.plan(&mut query.plan);
}

/// Ids are unique, so one set serves the whole tree: by the time a node is reached, all that reads
/// it has been seen.
struct Pruner {
    needed: ColumnSet,
}

impl Pruner {
    fn expr(&mut self, expr: &mut Expr) {
        for arg in &mut expr.args {
            self.expr(arg);
        }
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
        let outputs: Vec<ColumnId> = plan.provided().intersection(&self.needed).copied().collect();
        self.drop_computed(&mut plan.node);
        plan.node.add_read(&mut self.needed);
        for expr in plan.node.exprs_mut() {
            self.expr(expr);
        }
        self.drop_fetched(&mut plan.node);

        // A join's right side may read its left, and the body of a WITH never reads the first
        // input's columns.
        for input in plan.inputs.iter_mut().rev() {
            self.plan(input);
        }

        if matches!(&plan.node, Node::Project(columns) if columns.is_empty()) {
            *plan = plan.inputs[0].take();
        } else {
            plan.properties.outputs = outputs;
        }
    }

    /// Drops what an operator reads or computes only for those above it, if they do not need it.
    fn drop_computed(&self, node: &mut Node) {
        let needed = &self.needed;
        match node {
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
    }

    /// Drops the needless columns of rows that are locked or written. The operator's own
    /// expressions read these too, so they must have been seen.
    fn drop_fetched(&self, node: &mut Node) {
        let is_needed = |(_, id): &(usize, ColumnId)| self.needed.contains(id);
        match node {
            Node::LockRows { marks, .. } => {
                for mark in marks {
                    mark.columns.retain(is_needed);
                }
            }
            Node::Modify(modify) => {
                modify.target.columns.retain(is_needed);
                if let Some(clause) = &mut modify.on_conflict {
                    clause.excluded.retain(is_needed);
                }
            }
            _ => {}
        }
    }
}

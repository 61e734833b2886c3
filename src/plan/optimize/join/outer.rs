//! Outer joins. One becomes a simpler join if the conditions above it drop the rows that it would
//! fill with nulls.

use crate::catalog::{ColumnSet, Expr, Op};
use crate::error::Result;
use crate::plan::optimize::Optimizer;
use crate::plan::optimize::pushdown::take_independent;
use crate::plan::{JoinKind, Node, Plan};

impl Optimizer<'_> {
    /// The best plan for the rows of a left or full join that meet `conditions`.
    pub fn plan_outer_join(&mut self, mut plan: Plan, mut conditions: Vec<Expr>) -> Result<Plan> {
        let left_columns = plan.inputs[0].provided();
        let right_columns = plan.inputs[1].provided();
        let Node::Join { kind, on, .. } = &mut plan.node else {
            unreachable!("the caller matched a join")
        };

        let is_required =
            |columns| conditions.iter().any(|condition| rejects_nulls(condition, columns));
        let simpler = match kind {
            JoinKind::Left if is_required(&right_columns) => Some(JoinKind::Inner),
            JoinKind::Full if is_required(&left_columns) => Some(JoinKind::Left),
            JoinKind::Full if is_required(&right_columns) => {
                plan.inputs.reverse();
                Some(JoinKind::Left)
            }
            _ => None,
        };
        if let Some(simpler) = simpler {
            *kind = simpler;
            return self.best_plan(plan, conditions);
        }

        // A left join never changes the left columns, so a condition on those can go first.
        let on_left = match kind {
            JoinKind::Full => Vec::new(),
            _ => take_independent(&mut conditions, &right_columns),
        };
        let left = self.plan_input(plan.inputs[0].take(), on_left)?;
        let joined = self.join_with(*kind, left, plan.inputs[1].take(), std::mem::take(on))?;
        self.filter(joined.best, conditions)
    }
}

/// Whether a condition fails when all of `columns` are null.
fn rejects_nulls(condition: &Expr, columns: &ColumnSet) -> bool {
    match &condition.op {
        Op::Or => condition
            .args
            .iter()
            .all(|branch| branch.conjuncts().iter().any(|part| rejects_nulls(part, columns))),
        Op::Not if condition.args[0].op == Op::IsNull => {
            is_nulled(&condition.args[0].args[0], columns)
        }
        Op::ScalarArrayOp { operator, is_all: false } if operator.is_strict => {
            is_nulled(&condition.args[0], columns)
        }
        _ => is_nulled(condition, columns),
    }
}

/// Whether an expression is null when all of `columns` are.
fn is_nulled(expr: &Expr, columns: &ColumnSet) -> bool {
    match &expr.op {
        Op::Column(id) => columns.contains(id),
        Op::Call(callee) if callee.is_strict => expr.args.iter().any(|arg| is_nulled(arg, columns)),
        Op::Relabel | Op::Not | Op::CoerceViaIo | Op::CoerceTypmod { .. } => {
            is_nulled(&expr.args[0], columns)
        }
        _ => false,
    }
}

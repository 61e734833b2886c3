//! The order and the method of joins.
//!
//! Adjacent inner joins are planned as one: a list of inputs and a list of conditions. Each input
//! is planned by itself with the conditions that read only it. `order` then joins them one at a
//! time, so a plan is deep on one side, and `method` chooses how to do each of those joins.
//!
//! An outer join stays where it was written (`outer`). `semi` makes joins of EXISTS and IN.
//! `equality` and `disjunction` derive conditions that can be tested earlier than those given.

mod disjunction;
mod equality;
mod method;
mod order;
mod outer;
mod semi;

pub use method::take_hash_keys;
pub use semi::can_become_join;

use super::Optimizer;
use super::fold::split_conjuncts;
use super::pushdown::take_independent;
use crate::catalog::{ColumnSet, Expr};
use crate::error::Result;
use crate::plan::{JoinKind, Node, Plan};

/// One side of a join, with its plan chosen.
#[derive(Clone)]
struct Input {
    best: Plan,
    /// The columns that it provides.
    columns: ColumnSet,
    /// The columns that it reads from outside.
    free: ColumnSet,
    /// Its logical plan is kept if it is one table, which may be planned again with the conditions
    /// of a join.
    unplanned: Option<Plan>,
}

/// A condition that waits until the inputs that it reads have been joined.
struct JoinCondition {
    expr: Expr,
    /// The columns of the inputs that it reads.
    used: ColumnSet,
}

impl JoinCondition {
    /// `all` has the columns of all inputs.
    fn new(expr: Expr, all: &ColumnSet) -> Self {
        Self { used: &expr.columns() & all, expr }
    }

    /// Whether it can be tested once these two are joined.
    fn is_ready(&self, left: &ColumnSet, right: &ColumnSet) -> bool {
        self.used.iter().all(|id| left.contains(id) || right.contains(id))
    }
}

/// Whether a plan only filters and projects the rows of one scan, and has no effects.
pub fn is_one_table(plan: &Plan) -> bool {
    let is_plain = |node: &Node| {
        matches!(node, Node::Scan(_) | Node::Filter(_) | Node::Project(_)) || node.is_barrier()
    };
    !plan.any(&mut |node| !is_plain(node)) && !plan.is_volatile()
}

/// Takes a tree of inner joins and filters apart. A volatile filter stays with its input.
fn flatten(mut plan: Plan, inputs: &mut Vec<Plan>, conditions: &mut Vec<Expr>) {
    let found = match &mut plan.node {
        Node::Join { kind: JoinKind::Inner, on, .. } => on,
        Node::Filter(filter) if !filter.iter().any(Expr::is_volatile) => filter,
        _ => return inputs.push(plan),
    };
    conditions.extend(split_conjuncts(std::mem::take(found)));
    for input in plan.inputs {
        flatten(input, inputs, conditions);
    }
}

impl Optimizer<'_> {
    /// The best plan for the rows that meet `conditions`, of a tree of inner joins or of any plan
    /// whose conditions can become joins.
    pub(super) fn plan_inner_joins(
        &mut self,
        plan: Plan,
        mut conditions: Vec<Expr>,
    ) -> Result<Plan> {
        let mut plans = Vec::new();
        flatten(plan, &mut plans, &mut conditions);
        conditions = conditions.into_iter().flat_map(disjunction::factor).collect();
        let semi_joins = semi::pull_up_subqueries(&mut plans, &mut conditions);
        let volatile = conditions.extract_if(.., |condition| condition.is_volatile()).collect();

        let (inputs, pending) = self.plan_inputs(plans, conditions)?;
        let mut joined = self.join_all(inputs, pending)?;
        for semi::SemiJoin { kind, rows, on } in semi_joins {
            joined = self.join_with(kind, joined, rows, on)?;
        }
        self.filter(joined.best, volatile)
    }

    /// Plans each input with the conditions that read no other, and returns the other conditions.
    fn plan_inputs(
        &mut self,
        plans: Vec<Plan>,
        conditions: Vec<Expr>,
    ) -> Result<(Vec<Input>, Vec<JoinCondition>)> {
        let provided: Vec<ColumnSet> = plans.iter().map(Plan::provided).collect();
        let all: ColumnSet = provided.iter().flatten().copied().collect();
        let mut pending: Vec<JoinCondition> =
            conditions.into_iter().map(|expr| JoinCondition::new(expr, &all)).collect();

        let mut inputs = Vec::new();
        for (plan, columns) in plans.into_iter().zip(&provided) {
            let mut local: Vec<Expr> = pending
                .extract_if(.., |condition| condition.used.is_subset(columns))
                .map(|condition| condition.expr)
                .collect();
            for condition in &pending {
                local.extend(disjunction::implied(&condition.expr, columns));
            }
            let input = self.plan_input(plan, local)?;
            inputs.push(Input { free: &input.free & &all, ..input });
        }
        Ok((inputs, pending))
    }

    fn plan_input(&mut self, plan: Plan, conditions: Vec<Expr>) -> Result<Input> {
        let plan = plan.filtered(conditions);
        Ok(Input {
            columns: plan.provided(),
            free: plan.free_columns(),
            unplanned: is_one_table(&plan).then(|| plan.clone()),
            best: self.best_plan(plan, Vec::new())?,
        })
    }

    /// Plans the right side of an outer, semi or anti join, and joins it to the left.
    fn join_with(
        &mut self,
        kind: JoinKind,
        left: Input,
        right: Plan,
        on: Vec<Expr>,
    ) -> Result<Input> {
        // A right row that fails a condition of its own matches nothing. Only a full join keeps it.
        let mut on = split_conjuncts(on);
        let local = match kind {
            JoinKind::Full => Vec::new(),
            _ => take_independent(&mut on, &left.columns),
        };
        let right = self.plan_input(right, local)?;
        self.join(kind, left, right, on)
    }
}

//! The pass that chooses a physical plan. It walks the logical plan, leaves scans and joins to
//! their own searches, and applies the rules to each other operator.

use super::fold::split_conjuncts;
use super::join::can_become_join;
use super::ordering::{RequiredProperties, use_input_order};
use super::{Optimizer, pushdown};
use crate::catalog::Expr;
use crate::error::Result;
use crate::plan::{JoinKind, Node, Plan};
use crate::runtime::check_stack_depth;

impl Optimizer<'_> {
    pub(super) fn search(&mut self, plan: &mut Plan) -> Result<()> {
        *plan = self.best_plan(plan.take(), Vec::new())?;
        Ok(())
    }

    /// The best plan for all rows of `plan` that meet `conditions`, in any order.
    pub(super) fn best_plan(&mut self, plan: Plan, conditions: Vec<Expr>) -> Result<Plan> {
        self.best_plan_for(plan, conditions, &mut RequiredProperties::default())
    }

    /// The best plan for the rows of `plan` that meet `conditions`, given how they will be used.
    pub(super) fn best_plan_for(
        &mut self,
        mut plan: Plan,
        conditions: Vec<Expr>,
        required: &mut RequiredProperties,
    ) -> Result<Plan> {
        check_stack_depth()?;
        self.session.check_interrupt()?;
        match &mut plan.node {
            // A filter dissolves. Each of its conditions is put back as far down as it can go.
            Node::Filter(filter) => {
                let mut all = split_conjuncts(std::mem::take(filter));
                all.extend(conditions);
                self.best_plan_for(plan.inputs[0].take(), all, required)
            }
            Node::Join { kind: JoinKind::Inner, .. } => self.plan_inner_joins(plan, conditions),
            _ if conditions.iter().any(can_become_join) => self.plan_inner_joins(plan, conditions),
            Node::Join { .. } => self.plan_outer_join(plan, conditions),
            Node::Scan(_) => self.plan_scan(plan, conditions, required),
            _ => self.plan_operator(plan, conditions, required),
        }
    }

    /// Plans an operator that has only one way to run, by planning its inputs.
    fn plan_operator(
        &mut self,
        mut plan: Plan,
        mut conditions: Vec<Expr>,
        required: &mut RequiredProperties,
    ) -> Result<Plan> {
        self.read_one_row_for_min_max(&mut plan)?;
        let pushed = pushdown::push_below(&mut plan, &mut conditions);
        let mut of_input = self.required_of_input(&plan, required, !conditions.is_empty())?;

        // The rules speak of the last input: the only one, or the body of a WITH.
        if let Some((last, others)) = plan.inputs.split_last_mut() {
            for input in others {
                *input = self.best_plan(input.take(), Vec::new())?;
            }
            *last = self.best_plan_for(last.take(), pushed, &mut of_input)?;
        }

        use_input_order(&mut plan, of_input.is_sorted, required);
        self.estimate(&mut plan)?;
        self.filter(plan, conditions)
    }
}

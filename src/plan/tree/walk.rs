//! Walks over the operators and the expressions of a whole plan.

use super::{Node, Plan};
use crate::catalog::{Expr, Volatility};

impl Plan {
    /// Visits every part of every expression, those of subqueries too.
    pub fn visit_exprs(&self, visit: &mut dyn FnMut(&Expr)) {
        for input in &self.inputs {
            input.visit_exprs(visit);
        }
        for expr in self.node.exprs() {
            expr.visit(visit);
        }
    }

    /// Changes every part of every expression from the leaves up, those of subqueries too.
    pub fn rewrite_exprs(&mut self, change: &mut dyn FnMut(&mut Expr)) {
        for input in &mut self.inputs {
            input.rewrite_exprs(change);
        }
        for expr in self.node.exprs_mut() {
            expr.rewrite(change);
        }
    }

    /// Whether any operator passes the test. It does not look into subqueries.
    pub fn any(&self, test: &mut impl FnMut(&Node) -> bool) -> bool {
        test(&self.node) || self.inputs.iter().any(|input| input.any(test))
    }

    /// Visits every operator, those of subqueries too.
    pub fn visit_nodes(&self, visit: &mut dyn FnMut(&Node)) {
        fn visit_tree(plan: &Plan, visit: &mut dyn FnMut(&Node)) {
            visit(&plan.node);
            for input in &plan.inputs {
                visit_tree(input, visit);
            }
        }

        visit_tree(self, visit);
        self.visit_exprs(&mut |expr| {
            if let Some(subquery) = expr.op.as_subquery() {
                visit_tree(&subquery.plan, visit);
            }
        });
    }

    /// Changes every operator from the leaves up, those of subqueries too.
    pub fn rewrite_nodes(&mut self, change: &mut dyn FnMut(&mut Plan)) {
        fn rewrite_tree(plan: &mut Plan, change: &mut dyn FnMut(&mut Plan)) {
            for input in &mut plan.inputs {
                rewrite_tree(input, change);
            }
            change(plan);
        }

        self.rewrite_exprs(&mut |expr| {
            if let Some(subquery) = expr.op.as_subquery_mut() {
                rewrite_tree(&mut subquery.plan, change);
            }
        });
        rewrite_tree(self, change);
    }

    /// Whether it matters how often it runs: it writes or locks rows, or calls a volatile function.
    pub fn is_volatile(&self) -> bool {
        let mut is_volatile =
            self.any(&mut |node| matches!(node, Node::Modify(_) | Node::LockRows { .. }));
        self.visit_exprs(&mut |expr| is_volatile |= expr.own_volatility() == Volatility::Volatile);
        is_volatile
    }
}

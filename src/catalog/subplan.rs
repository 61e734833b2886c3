//! The plan of a subquery, as the expression that holds it sees it.
//!
//! Plans hold expressions, and an expression can hold a plan. The plan types belong to the planner,
//! a layer above, so an expression knows its subplan only by what walking it needs. No stored
//! expression has one.

use std::any::Any;
use std::fmt::Debug;

use super::{ColumnSet, Expr};

/// What an expression needs of a plan inside it. The planner has the one type that implements it,
/// and gets that type back through [`Any`].
pub trait PlannedSubquery: Any + Debug + Send + Sync {
    /// Applies [`Expr::visit`] to each expression of the plan.
    fn visit_exprs(&self, visit: &mut dyn FnMut(&Expr));

    /// Applies [`Expr::rewrite`] to each expression of the plan.
    fn rewrite_exprs(&mut self, change: &mut dyn FnMut(&mut Expr));

    /// The columns from outside that the plan reads, or that the test of an ANY or ALL does.
    /// `tested` are all the columns of that test.
    fn outer_columns(&self, tested: ColumnSet) -> ColumnSet;

    fn to_subplan(&self) -> Subplan;

    fn equals(&self, other: &Subplan) -> bool;
}

/// The payload of [`super::Op::Subquery`].
#[derive(Debug)]
pub struct Subplan(pub Box<dyn PlannedSubquery>);

impl Clone for Subplan {
    fn clone(&self) -> Self {
        self.0.to_subplan()
    }
}

impl PartialEq for Subplan {
    fn eq(&self, other: &Self) -> bool {
        self.0.equals(other)
    }
}

//! Plans inside expressions. An [`Expr`] holds one as an opaque [`Subplan`], and the accessors here
//! give it its type back.

use std::any::Any;

use super::Plan;
use crate::catalog::{ColumnId, ColumnSet, Expr, Op, PlannedSubquery, Subplan};

#[derive(Debug, Clone, PartialEq)]
pub struct Subquery {
    pub kind: SubqueryKind,
    pub plan: Plan,
    /// The columns of its result. EXISTS has none.
    pub columns: Vec<ColumnId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SubqueryKind {
    Scalar,
    Exists,
    Array,
    /// An array of which each row is a part.
    NestedArray,
    Any,
    All,
}

impl From<Subquery> for Op {
    fn from(subquery: Subquery) -> Self {
        Self::Subquery(Subplan(Box::new(subquery)))
    }
}

impl PlannedSubquery for Subquery {
    fn visit_exprs(&self, visit: &mut dyn FnMut(&Expr)) {
        self.plan.visit_exprs(visit);
    }

    fn rewrite_exprs(&mut self, change: &mut dyn FnMut(&mut Expr)) {
        self.plan.rewrite_exprs(change);
    }

    fn outer_columns(&self, mut tested: ColumnSet) -> ColumnSet {
        tested.extend(&self.columns);
        &(&tested - &self.plan.provided()) | &self.plan.free_columns()
    }

    fn to_subplan(&self) -> Subplan {
        Subplan(Box::new(self.clone()))
    }

    fn equals(&self, other: &Subplan) -> bool {
        self == other.subquery()
    }
}

impl Subplan {
    pub fn subquery(&self) -> &Subquery {
        let any: &dyn Any = &*self.0;
        any.downcast_ref().expect("only a Subquery is made a subplan")
    }

    pub fn subquery_mut(&mut self) -> &mut Subquery {
        let any: &mut dyn Any = &mut *self.0;
        any.downcast_mut().expect("only a Subquery is made a subplan")
    }
}

impl Op {
    pub fn as_subquery(&self) -> Option<&Subquery> {
        if let Self::Subquery(subplan) = self { Some(subplan.subquery()) } else { None }
    }

    pub fn as_subquery_mut(&mut self) -> Option<&mut Subquery> {
        if let Self::Subquery(subplan) = self { Some(subplan.subquery_mut()) } else { None }
    }
}

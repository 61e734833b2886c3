//! Calls of aggregates and window functions, and window frames. Resolved queries and plans hold
//! them in the same form.

use super::{AggregateKind, Callee, Expr, FunctionKind};
pub use crate::sql::ast::{FrameExclusion, FrameUnits};
use crate::types::key::SortOrder;

/// A call of an aggregate or of a window function.
#[derive(Debug, Clone, PartialEq)]
pub struct AggregateCall {
    /// Always an [`super::Op::Call`]. With WITHIN GROUP, its last arguments are the sort keys.
    pub call: Expr,
    pub distinct: bool,
    pub order: Vec<(Expr, SortOrder)>,
    pub filter: Option<Expr>,
}

impl AggregateCall {
    /// How many arguments stand before WITHIN GROUP.
    pub fn direct_count(&self) -> usize {
        if self.kind() == AggregateKind::Plain {
            0
        } else {
            self.call.args.len() - self.order.len()
        }
    }

    pub fn kind(&self) -> AggregateKind {
        if let FunctionKind::Aggregate(kind) = self.callee().kind {
            kind
        } else {
            AggregateKind::Plain
        }
    }

    pub fn callee(&self) -> &Callee {
        self.call.callee().expect("an aggregate is a call")
    }
}

/// The rows of its partition that a window function reads for the current row.
#[derive(Debug, Clone, PartialEq)]
pub struct Frame {
    pub units: FrameUnits,
    pub start: FrameBound,
    pub end: FrameBound,
    pub exclusion: FrameExclusion,
}

#[derive(Debug, Clone, PartialEq)]
pub enum FrameBound {
    Unbounded,
    CurrentRow,
    /// For RANGE, `in_range` compares a sort key with the current one moved by the distance.
    Offset {
        distance: Expr,
        precedes: bool,
        in_range: Option<Box<Callee>>,
    },
}

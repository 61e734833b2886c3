//! Plans: trees of relational operators.
//!
//! Logical and physical plans are the same type. The rewriter makes a plan that says only what is
//! wanted. The optimizer rearranges it, and fills in how each table is read ([`Scan::index`]), how
//! each join is done (`hash_keys`) and what it expects of each step ([`PlanProperties`]).
//!
//! # Columns
//!
//! Columns are named by a [`ColumnId`] that is unique in the statement, and never by a position in
//! a row. An operator *defines* some columns and passes on those of its inputs, except where its
//! comment says otherwise. Together, these are the columns that it *provides*. So an expression
//! means the same wherever it stands, and can be moved without being renumbered:
//!
//! ```text
//! SELECT a + 1 FROM t WHERE b > 0      defines     reads     provides
//!
//! Project #2 = #0 + 1                  #2          #0        #0 #1 #2
//!   Filter #1 > 0                                  #1        #0 #1
//!     Scan t                           #0 #1                 #0 #1
//! ```
//!
//! A column that a plan reads but does not define is *free* in it. That is all there is to a
//! correlated subquery or a lateral join.
//!
//! `scan`, `modify` and `subquery` hold the parts of those operators. `exprs` lists the expressions
//! of an operator, `columns` its columns, and `walk` goes through whole trees.

mod columns;
mod exprs;
mod modify;
mod scan;
mod subquery;
mod walk;

pub use modify::{Action, Modify, OnConflict, Recheck, RowCheck, RowMark, Stage, Write};
pub use scan::{IndexCondition, IndexScan, KeyMatch, Scan};
pub use subquery::{Subquery, SubqueryKind};

use crate::catalog::{AggregateCall, ColumnId, Expr, Frame, Name};
pub use crate::sql::ast::{LockStrength, LockWait, SetOperator};
use crate::types::key::SortOrder;
use crate::types::{Field, Oid};

/// A plan with the columns of its result.
#[derive(Debug, Clone, PartialEq)]
pub struct Query {
    pub plan: Plan,
    pub columns: Vec<ResultColumn>,
    /// All its column ids are below this.
    pub column_count: u32,
    /// Of a cursor: the tables whose rows it stands on, with the columns of the member's OID and
    /// the row's id.
    pub positions: Vec<(Oid, [ColumnId; 2])>,
}

impl Query {
    pub fn new(plan: Plan, columns: Vec<ResultColumn>) -> Self {
        Self { plan, columns, column_count: 0, positions: Vec::new() }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct ResultColumn {
    pub id: ColumnId,
    pub field: Field,
    /// The table and the position, if it is a table's column unchanged.
    pub origin: Option<(Oid, usize)>,
}

impl ResultColumn {
    pub fn expr(&self) -> Expr {
        Expr::column(self.id, self.field.ty, self.field.typmod)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Plan {
    pub node: Node,
    pub inputs: Vec<Plan>,
    pub properties: PlanProperties,
}

/// What the optimizer has found out about a plan.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct PlanProperties {
    /// The columns that are read above.
    pub outputs: Vec<ColumnId>,
    /// The columns that it reads from outside. While they stay the same, so does its result.
    pub outer: Vec<ColumnId>,
    /// The estimate of how many rows it gives.
    pub rows: f64,
    /// The estimate of the work for all its rows, including that of its inputs.
    pub cost: f64,
}

/// An operator, without its inputs.
#[derive(Debug, Clone, PartialEq)]
pub enum Node {
    Scan(Box<Scan>),
    Values {
        columns: Vec<ColumnId>,
        rows: Vec<Vec<Expr>>,
    },
    /// For each input row, the results of the calls side by side.
    Functions {
        calls: Vec<TableCall>,
        ordinality: Option<ColumnId>,
    },
    /// The rows of all inputs, which define the same columns. It stands for a scan of `table` and
    /// its children, one in each input, and leaves out the partitions that `pruning` rules out.
    Append {
        table: Oid,
        members: Vec<Oid>,
        /// Set if the partitions that are needed depend on values not known until it runs.
        pruning: Option<IndexCondition>,
    },
    /// Keeps the rows that meet all conditions.
    Filter(Vec<Expr>),
    Project(Vec<(ColumnId, Expr)>),
    /// The right input may read the columns of the left. With `hash_keys`, which are pairs of a
    /// left and a right value that must be equal, the right input is read into a hash table.
    Join {
        kind: JoinKind,
        on: Vec<Expr>,
        hash_keys: Vec<(Expr, Expr)>,
    },
    /// Gives one row for each group, and passes nothing on.
    Aggregate(Box<Aggregate>),
    Window(Box<Window>),
    Sort(Vec<(Expr, SortOrder)>),
    /// Keeps the first row of each group.
    Distinct(Vec<Expr>),
    /// Rows that tie with the last on `ties` are kept too.
    Limit {
        count: Option<Expr>,
        offset: Option<Expr>,
        ties: Vec<Expr>,
    },
    /// Copies each input's `sources` to `columns`, and passes nothing on. A union keeps duplicates.
    SetOperation {
        operator: SetOperator,
        all: bool,
        columns: Vec<ColumnId>,
        sources: Vec<Vec<ColumnId>>,
    },
    /// The first input is a common table expression (CTE), computed at most once for the second.
    /// `table` names it, and as a column it changes whenever the CTE's rows do.
    Cte {
        table: ColumnId,
        name: Name,
        sources: Vec<ColumnId>,
    },
    /// The first input, then the second again and again with `table` holding the rows that came
    /// last. Passes nothing on.
    Recursive {
        table: ColumnId,
        all: bool,
        columns: Vec<ColumnId>,
        sources: Vec<Vec<ColumnId>>,
    },
    /// The rows of the `Cte` or `Recursive` above that has the same `table`.
    CteScan {
        table: ColumnId,
        name: Name,
        columns: Vec<ColumnId>,
    },
    /// FOR UPDATE and its relatives.
    LockRows {
        marks: Vec<RowMark>,
        recheck: Vec<Recheck>,
    },
    /// Writes a row for each input row. Afterwards the target's columns hold the row as it now is,
    /// or was if deleted.
    Modify(Box<Modify>),
}

/// A call of a function that can return many rows, with the columns that it defines.
#[derive(Debug, Clone, PartialEq)]
pub struct TableCall {
    pub call: Expr,
    pub columns: Vec<ColumnId>,
    /// If each result is a record to be spread over the columns, their types.
    pub spread: Option<Vec<Field>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
    /// Only the optimizer makes it, of a left join whose left side is the one to hash.
    Right,
}

impl JoinKind {
    /// Whether a right row that has no match is returned.
    pub fn keeps_right(self) -> bool {
        matches!(self, Self::Full | Self::Right)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Aggregate {
    pub keys: Vec<(ColumnId, Expr)>,
    /// Each grouping set, as positions in `keys`.
    pub sets: Vec<Vec<usize>>,
    /// Holds the position in `sets` of each row's set.
    pub set_number: Option<ColumnId>,
    /// Whether the rows of each group come together.
    pub is_sorted: bool,
    pub calls: Vec<(ColumnId, AggregateCall)>,
}

impl Aggregate {
    /// Whether it has keys, and just one grouping set.
    pub fn is_plain_group_by(&self) -> bool {
        self.sets.len() == 1 && !self.keys.is_empty()
    }
}

/// The calls that share one window. Its input is sorted by `partition` and then by `order`.
#[derive(Debug, Clone, PartialEq)]
pub struct Window {
    pub partition: Vec<Expr>,
    pub order: Vec<(Expr, SortOrder)>,
    pub frame: Frame,
    pub calls: Vec<(ColumnId, AggregateCall)>,
}

impl Node {
    /// The plan that has this operator at its top, with no estimates yet.
    pub fn over(self, inputs: impl Into<Vec<Plan>>) -> Plan {
        Plan { node: self, inputs: inputs.into(), properties: PlanProperties::default() }
    }

    /// Whether it is what [`Plan::behind_barrier`] adds.
    pub fn is_barrier(&self) -> bool {
        matches!(self, Self::Limit { count: None, offset: None, .. })
    }

    /// The calls of aggregates or window functions that it computes.
    pub fn aggregate_calls(&self) -> &[(ColumnId, AggregateCall)] {
        match self {
            Self::Aggregate(aggregate) => &aggregate.calls,
            Self::Window(window) => &window.calls,
            _ => &[],
        }
    }
}

impl Plan {
    /// One row with no columns.
    pub fn unit() -> Self {
        Node::Values { columns: Vec::new(), rows: vec![Vec::new()] }.over([])
    }

    /// Moves the plan out, and leaves [`Plan::unit`] in its place.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::unit())
    }

    /// Adds a filter, unless there are no conditions.
    pub fn filtered(self, conditions: Vec<Expr>) -> Self {
        if conditions.is_empty() { self } else { Node::Filter(conditions).over([self]) }
    }

    /// Adds a projection, unless there are no columns to compute.
    pub fn computing(self, columns: Vec<(ColumnId, Expr)>) -> Self {
        if columns.is_empty() { self } else { Node::Project(columns).over([self]) }
    }

    /// Adds a security barrier, which is a limit of nothing. No condition that could reveal what it
    /// is tried on is moved below one.
    pub fn behind_barrier(self) -> Self {
        Node::Limit { count: None, offset: None, ties: Vec::new() }.over([self])
    }

    pub fn join(kind: JoinKind, left: Self, right: Self, on: Vec<Expr>) -> Self {
        Node::Join { kind, on, hash_keys: Vec::new() }.over([left, right])
    }
}

//! Resolved queries: statements in the shape in which they were written, with every name and type
//! looked up.
//!
//! The binder makes one for each statement. A view, a policy and a standard SQL body store theirs,
//! and it is all that they store: plans, printed SQL and dependencies are all made from it. So it
//! holds nothing that depends on who runs it or when. Views are not expanded, no policy or column
//! default is applied, and no privilege is checked.
//!
//! # Ids
//!
//! Each thing that an expression can read has a [`ColumnId`] that nothing else in its
//! [`Definition`] has:
//!
//! ```text
//! SELECT s.n, to_json(s) FROM (SELECT count(*) AS n FROM t) s
//!
//! 0, 1  the columns of t    2  the whole row of t    3  count(*), derived in the inner query
//! 4     the column s.n      5  the whole row of s
//! ```
//!
//! A whole row is one id, and not a list of columns, so it has the columns that its table has when
//! the statement runs.
//!
//! This file has the types. `walk` visits their nodes, `needs` finds what a definition depends on,
//! and `projection` recognises the queries that can be written through.

mod needs;
mod projection;
mod walk;

pub use projection::Projection;
pub use walk::NodeMut;

use super::{AggregateCall, ColumnId, Expr, Frame, Name};
pub use crate::sql::ast::{JoinKind, LockStrength, LockWait, Overriding, SetOperator};
use crate::types::key::SortOrder;
use crate::types::{Field, Oid, Type};

/// One whole statement.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Definition {
    pub query: Query,
    /// Its ids are below this.
    pub id_count: u32,
    /// The primary keys that let it use columns that it does not group by, each after its table.
    pub relied_keys: Vec<(Oid, Oid)>,
}

/// A body, and the clauses that may surround any body.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Query {
    pub with: Option<With>,
    pub body: Body,
    /// The select list or RETURNING. For VALUES, a set operation or CALL, each is a column that the
    /// body defines.
    pub targets: Vec<Output>,
    /// The calls that need more than one row or give more than one, each after those that it uses.
    pub derived: Vec<(ColumnId, Derived)>,
    pub order: Vec<(Expr, SortOrder)>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub with_ties: bool,
    pub locking: Vec<Locking>,
}

/// One result of a query, with its name.
#[derive(Debug, Clone, PartialEq)]
pub struct Output {
    pub name: Name,
    pub expr: Expr,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    /// The results of the sides have yet to be cast to the types of the targets.
    SetOperation {
        operator: SetOperator,
        all: bool,
        left: Box<Query>,
        right: Box<Query>,
    },
    Insert(Box<Insert>),
    Change(Box<Change>),
    Merge(Box<Merge>),
    Call(Expr),
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Select {
    pub distinct: Distinct,
    pub from: Vec<FromItem>,
    pub filter: Option<Expr>,
    pub groups: Vec<Group>,
    /// `GROUP BY DISTINCT`.
    pub has_distinct_groups: bool,
    pub having: Option<Expr>,
    /// The WINDOW clause. A call that names one of these has its own copy.
    pub windows: Vec<(Name, Window)>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub enum Distinct {
    #[default]
    No,
    All,
    On(Vec<Expr>),
}

/// An item of GROUP BY.
#[derive(Debug, Clone, PartialEq)]
pub enum Group {
    /// One key, or those in one pair of brackets.
    Keys(Vec<Expr>),
    Rollup(Vec<Vec<Expr>>),
    Cube(Vec<Vec<Expr>>),
    Sets(Vec<Group>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Window {
    pub partition: Vec<Expr>,
    pub order: Vec<(Expr, SortOrder)>,
    pub frame: Frame,
}

/// A column that a query computes from a call, and that its expressions then read by id.
#[derive(Debug, Clone, PartialEq)]
pub enum Derived {
    Aggregate(AggregateCall),
    /// With the name of its window, if it was given one.
    Window {
        call: AggregateCall,
        window: Box<Window>,
        name: Option<Name>,
    },
    /// A call of a set-returning function.
    Set(Expr),
    /// The arguments of `GROUPING(...)`.
    Grouping(Vec<Expr>),
}

/// FOR UPDATE, or one of its relatives.
#[derive(Debug, Clone, PartialEq)]
pub struct Locking {
    pub strength: LockStrength,
    /// The ids of the items after OF. Empty for all.
    pub items: Vec<ColumnId>,
    pub wait: LockWait,
}

#[derive(Debug, Clone, PartialEq)]
pub struct With {
    pub is_recursive: bool,
    pub ctes: Vec<Cte>,
}

/// A common table expression: one item of WITH.
#[derive(Debug, Clone, PartialEq)]
pub struct Cte {
    pub id: ColumnId,
    pub name: Name,
    /// They replace the names of its first results.
    pub aliases: Vec<Name>,
    pub materialized: Option<bool>,
    pub query: Query,
    pub search: Option<Search>,
    pub cycle: Option<Cycle>,
}

/// The SEARCH clause of a recursive query. It adds the column `sequence`.
#[derive(Debug, Clone, PartialEq)]
pub struct Search {
    pub is_breadth_first: bool,
    pub columns: Vec<Name>,
    pub sequence: Name,
}

/// The CYCLE clause of a recursive query. It adds the columns `mark` and `path`.
#[derive(Debug, Clone, PartialEq)]
pub struct Cycle {
    pub columns: Vec<Name>,
    pub mark: Name,
    /// The mark of a row that closes a cycle, and of any other.
    pub closing: Expr,
    pub otherwise: Expr,
    pub path: Name,
}

/// An item of a FROM clause, or the relation that a statement writes.
#[derive(Debug, Clone, PartialEq)]
pub struct FromItem {
    /// As a column, it is the item's whole row.
    pub id: ColumnId,
    pub kind: ItemKind,
    pub alias: Option<Name>,
    /// How many of its columns the alias names.
    pub alias_count: usize,
    /// Those that it had when it was bound. A table may have gained some since, and lost some that
    /// nothing reads.
    pub columns: Vec<ItemColumn>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ItemColumn {
    pub name: Name,
    /// A column with an id of its own. That of a join is instead made of the columns of its sides.
    pub expr: Expr,
    /// Its position in the table, or in the composite type that a function returns.
    pub position: Option<usize>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum ItemKind {
    Table {
        oid: Oid,
        is_only: bool,
        /// In the order of [`SYSTEM_COLUMNS`]. Empty for a view.
        system: Vec<ColumnId>,
    },
    /// By its id.
    Cte(ColumnId),
    Subquery {
        is_lateral: bool,
        query: Box<Query>,
    },
    Functions {
        calls: Vec<TableFunction>,
        has_ordinality: bool,
    },
    Join(Box<Join>),
}

/// By rising position, from [`super::TABLE_OID`] on.
pub const SYSTEM_COLUMNS: [(&str, Type); 4] =
    [("tableoid", Type::OID), ("xmin", Type::XID), ("xmax", Type::XID), ("ctid", Type::TID)];

/// A call in FROM.
#[derive(Debug, Clone, PartialEq)]
pub struct TableFunction {
    pub call: Expr,
    pub result: FunctionResult,
    /// How many of its item's columns are its own.
    pub width: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub enum FunctionResult {
    Scalar,
    /// A row of a named type, which may gain and lose columns as a table does.
    Composite,
    /// A record whose fields the call tells.
    Record(Vec<Field>),
    /// A record with a list of column definitions.
    Defined(Vec<Field>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Join {
    pub kind: JoinKind,
    pub left: FromItem,
    pub right: FromItem,
    /// With USING, one test for each name.
    pub on: Vec<Expr>,
    /// The merged columns, which are the first of the join's item.
    pub using: Vec<Name>,
}

/// A query inside an expression.
#[derive(Debug, Clone, PartialEq)]
pub struct SubLink {
    /// Copies share it, as when ORDER BY names a result that is a subquery.
    pub id: ColumnId,
    pub kind: SubLinkKind,
    pub query: Query,
    /// For a kind that has a test, which is the expression's one argument: the ids by which that
    /// reads the results.
    pub columns: Vec<ColumnId>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SubLinkKind {
    Scalar,
    Exists,
    Array,
    /// An array of which each row is a part.
    NestedArray,
    Any,
    All,
    /// `(a, b) = (SELECT ...)`, which has a test as ANY does.
    RowCompare,
    /// Its one row as a record, for `SET (a, b) = (SELECT ...)`.
    Row,
}

/// The value for one column of the relation that a statement names, or for a part of one.
#[derive(Debug, Clone, PartialEq)]
pub struct Assignment {
    pub position: usize,
    /// The whole new value of the column. `None` is DEFAULT.
    pub value: Option<Expr>,
    /// If only a field or an item is set: the id by which `value` reads what the column held until
    /// then.
    pub old: Option<ColumnId>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Insert {
    pub table: FromItem,
    pub overriding: Option<Overriding>,
    /// A query, with the ids by which the one row reads its results.
    pub source: Option<(Query, Vec<ColumnId>)>,
    /// All set the same columns. DEFAULT VALUES is one row that sets none.
    pub rows: Vec<Vec<Assignment>>,
    pub on_conflict: Option<OnConflict>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct OnConflict {
    pub arbiter: Arbiter,
    /// `None` for DO NOTHING.
    pub update: Option<ConflictUpdate>,
}

/// The target of ON CONFLICT: which unique indexes decide that a row conflicts.
#[derive(Debug, Clone, PartialEq)]
pub enum Arbiter {
    Any,
    Constraint {
        table: Oid,
        oid: Oid,
    },
    /// The indexes that these stand for are looked for when the statement is planned.
    Keys {
        keys: Vec<Expr>,
        predicate: Option<Expr>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub struct ConflictUpdate {
    pub excluded: FromItem,
    pub assignments: Vec<Assignment>,
    pub filter: Option<Expr>,
}

/// UPDATE, or with no assignments DELETE.
#[derive(Debug, Clone, PartialEq)]
pub struct Change {
    pub table: FromItem,
    pub assignments: Option<Vec<Assignment>>,
    pub from: Vec<FromItem>,
    pub filter: Option<Expr>,
    /// The cursor of WHERE CURRENT OF.
    pub cursor: Option<Expr>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Merge {
    pub table: FromItem,
    pub source: FromItem,
    pub on: Expr,
    pub clauses: Vec<MergeClause>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct MergeClause {
    pub is_matched: bool,
    pub condition: Option<Expr>,
    pub action: MergeAction,
}

#[derive(Debug, Clone, PartialEq)]
pub enum MergeAction {
    Nothing,
    Update(Vec<Assignment>),
    Delete,
    Insert { overriding: Option<Overriding>, row: Vec<Assignment> },
}

impl Default for Body {
    fn default() -> Self {
        Self::Select(Box::default())
    }
}

impl From<Body> for Query {
    fn from(body: Body) -> Self {
        Self {
            with: None,
            body,
            targets: Vec::new(),
            derived: Vec::new(),
            order: Vec::new(),
            limit: None,
            offset: None,
            with_ties: false,
            locking: Vec::new(),
        }
    }
}

impl Body {
    /// The command tag, without its row count.
    pub fn tag(&self) -> &'static str {
        match self {
            Self::Select(_) | Self::Values(_) | Self::SetOperation { .. } => "SELECT",
            Self::Insert(_) => "INSERT",
            Self::Change(change) if change.assignments.is_some() => "UPDATE",
            Self::Change(_) => "DELETE",
            Self::Merge(_) => "MERGE",
            Self::Call(_) => "CALL",
        }
    }

    /// Whether it is SELECT, VALUES or a set operation.
    pub fn is_query(&self) -> bool {
        matches!(self, Self::Select(_) | Self::Values(_) | Self::SetOperation { .. })
    }
}

impl Output {
    pub fn field(&self) -> Field {
        Field { name: self.name.clone(), ty: self.expr.ty, typmod: self.expr.typmod }
    }
}

impl ItemColumn {
    pub fn output(&self) -> Output {
        Output { name: self.name.clone(), expr: self.expr.clone() }
    }
}

impl Cte {
    /// Its results under their aliases, without those that SEARCH and CYCLE add.
    pub fn columns(&self) -> Vec<Output> {
        let mut columns = self.query.targets.clone();
        for (column, alias) in columns.iter_mut().zip(&self.aliases) {
            column.name = alias.clone();
        }
        columns
    }
}

impl FromItem {
    /// The OID of a table or view.
    pub fn relation(&self) -> Option<Oid> {
        if let ItemKind::Table { oid, .. } = self.kind { Some(oid) } else { None }
    }

    /// Each function of the item, with its columns.
    pub fn functions(&self) -> impl Iterator<Item = (&TableFunction, &[ItemColumn])> {
        let calls =
            if let ItemKind::Functions { calls, .. } = &self.kind { &calls[..] } else { &[] };
        let mut rest = &self.columns[..];
        calls
            .iter()
            .map(move |function| (function, rest.split_off(..function.width).unwrap_or_default()))
    }
}

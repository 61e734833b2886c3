//! The statements that are planned: queries, INSERT, UPDATE, DELETE, MERGE and CALL.

use super::{
    Expr, FromItem, Ident, IndexElement, Indirection, Located, QualifiedName, Query, SelectItem,
    With,
};

#[derive(Clone)]
pub enum Dml {
    Query(Box<Query>),
    Insert(Box<Insert>),
    Update(Box<Update>),
    Delete(Box<Delete>),
    Merge(Box<Merge>),
    Call(Box<super::FunctionCall>),
}

impl Dml {
    /// The command tag, without its row count.
    pub fn tag(&self) -> &'static str {
        match self {
            Self::Query(_) => "SELECT",
            Self::Insert(_) => "INSERT",
            Self::Update(_) => "UPDATE",
            Self::Delete(_) => "DELETE",
            Self::Merge(_) => "MERGE",
            Self::Call(_) => "CALL",
        }
    }
}

/// The table that a statement changes.
#[derive(Clone)]
pub struct TargetTable {
    pub name: QualifiedName,
    pub alias: Option<Ident>,
}

/// A column that is given a value, or a part of it: `a`, `a[1]`, `a.field`.
#[derive(Clone)]
pub struct ColumnTarget {
    pub name: Ident,
    pub indirection: Vec<Indirection>,
    pub offset: u32,
}

#[derive(Clone)]
pub struct Insert {
    pub with: Option<With>,
    pub table: TargetTable,
    pub columns: Vec<ColumnTarget>,
    pub overriding: Option<Overriding>,
    /// `None` for DEFAULT VALUES.
    pub source: Option<Box<Query>>,
    pub on_conflict: Option<Box<OnConflict>>,
    pub returning: Vec<SelectItem>,
}

/// Whose value an identity column does not take, when INSERT gives it one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Overriding {
    SystemValue,
    UserValue,
}

#[derive(Clone)]
pub struct OnConflict {
    pub target: Option<ConflictTarget>,
    pub action: ConflictAction,
    pub offset: u32,
}

/// The unique index that ON CONFLICT watches: inferred from its columns, or named by its
/// constraint.
#[derive(Clone)]
pub enum ConflictTarget {
    Index { elements: Vec<IndexElement>, predicate: Option<Expr> },
    Constraint(Located),
}

#[derive(Clone)]
pub enum ConflictAction {
    Nothing,
    Update { assignments: Vec<Assignment>, filter: Option<Expr> },
}

#[derive(Clone)]
pub enum Assignment {
    Single(ColumnTarget, Expr),
    /// `(a, b) = source`, where only a row or a subquery makes sense as the source.
    Multiple(Vec<ColumnTarget>, Expr),
}

#[derive(Clone)]
pub struct Update {
    pub with: Option<With>,
    pub table: TargetTable,
    pub assignments: Vec<Assignment>,
    pub from: Vec<FromItem>,
    pub filter: Option<Expr>,
    pub returning: Vec<SelectItem>,
}

#[derive(Clone)]
pub struct Delete {
    pub with: Option<With>,
    pub table: TargetTable,
    pub using: Vec<FromItem>,
    pub filter: Option<Expr>,
    pub returning: Vec<SelectItem>,
}

#[derive(Clone)]
pub struct Merge {
    pub with: Option<With>,
    pub table: TargetTable,
    pub source: FromItem,
    pub on: Expr,
    pub clauses: Vec<MergeClause>,
}

/// `WHEN [NOT] MATCHED [AND condition] THEN action`.
#[derive(Clone)]
pub struct MergeClause {
    pub matched: bool,
    pub condition: Option<Expr>,
    pub action: MergeAction,
}

#[derive(Clone)]
pub enum MergeAction {
    Nothing,
    Update(Vec<Assignment>),
    Delete,
    /// `values` is `None` for DEFAULT VALUES.
    Insert {
        columns: Vec<ColumnTarget>,
        overriding: Option<Overriding>,
        values: Option<Vec<Expr>>,
    },
}

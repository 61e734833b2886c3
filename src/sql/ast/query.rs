//! SELECT, VALUES and their clauses.

use super::{Dml, Expr, Ident, Located, Operator, Persistence, QualifiedName, TypeName, Window};

/// A body with the clauses that may surround any body. Parentheses leave no trace: `(SELECT 1)
/// LIMIT 1` is one query.
#[derive(Clone)]
pub struct Query {
    pub with: Option<With>,
    pub body: QueryBody,
    pub order_by: Vec<OrderItem>,
    /// `LIMIT ALL` is a null literal.
    pub limit: Option<Box<Expr>>,
    pub with_ties: bool,
    pub offset: Option<Box<Expr>>,
    pub locking: Vec<LockingClause>,
}

impl From<QueryBody> for Query {
    fn from(body: QueryBody) -> Self {
        Self {
            with: None,
            body,
            order_by: Vec::new(),
            limit: None,
            with_ties: false,
            offset: None,
            locking: Vec::new(),
        }
    }
}

#[derive(Clone)]
pub enum QueryBody {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    SetOperation { operator: SetOperator, all: bool, left: Box<Query>, right: Box<Query> },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

/// The INTO clause is absent: the parser makes CREATE TABLE AS of a statement that has one.
#[derive(Clone, Default)]
pub struct Select {
    pub distinct: Distinct,
    pub items: Vec<SelectItem>,
    pub from: Vec<FromItem>,
    pub filter: Option<Expr>,
    pub group_by: Vec<GroupItem>,
    /// `GROUP BY DISTINCT`.
    pub group_distinct: bool,
    pub having: Option<Expr>,
    pub windows: Vec<(Ident, Window)>,
}

/// `All` is plain DISTINCT, which compares all columns.
#[derive(Clone, Default)]
pub enum Distinct {
    #[default]
    No,
    All,
    On(Vec<Expr>),
}

#[derive(Clone)]
pub struct SelectItem {
    pub expr: Expr,
    pub alias: Option<Ident>,
}

#[derive(Clone)]
pub enum GroupItem {
    /// Here and inside ROLLUP and CUBE, `(a, b)` is a row that is not explicit, and stands for its
    /// fields.
    Expr(Expr),
    /// `()`.
    Empty,
    Rollup(Vec<Expr>),
    Cube(Vec<Expr>),
    Sets(Vec<GroupItem>),
}

#[derive(Clone)]
pub struct OrderItem {
    pub expr: Expr,
    pub direction: Direction,
    pub nulls_first: Option<bool>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Direction {
    Ascending,
    Descending,
    Using(Operator),
}

/// FOR UPDATE or one of its weaker forms.
#[derive(Clone)]
pub struct LockingClause {
    pub strength: LockStrength,
    /// Empty for all tables of the FROM clause.
    pub tables: Vec<QualifiedName>,
    pub wait: LockWait,
}

/// Weakest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockStrength {
    KeyShare,
    Share,
    NoKeyUpdate,
    Update,
}

/// When several clauses name a table, the greatest counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockWait {
    Block,
    SkipLocked,
    NoWait,
}

#[derive(Clone)]
pub struct With {
    pub recursive: bool,
    pub ctes: Vec<Cte>,
}

/// A common table expression: one entry of WITH.
#[derive(Clone)]
pub struct Cte {
    pub name: Ident,
    pub columns: Vec<Ident>,
    pub materialized: Option<bool>,
    pub body: Dml,
    pub search: Option<Search>,
    pub cycle: Option<Cycle>,
    pub offset: u32,
}

/// `SEARCH DEPTH FIRST BY columns SET sequence`.
#[derive(Clone)]
pub struct Search {
    pub is_breadth_first: bool,
    pub columns: Vec<Ident>,
    pub sequence: Ident,
}

/// `CYCLE columns SET mark USING path`.
#[derive(Clone)]
pub struct Cycle {
    pub columns: Vec<Ident>,
    pub mark: Ident,
    /// The mark of a row that closes a cycle, and of any other.
    pub values: [Expr; 2],
    pub path: Ident,
}

#[derive(Clone)]
pub enum FromItem {
    Table {
        name: QualifiedName,
        alias: Option<Alias>,
    },
    Subquery {
        lateral: bool,
        query: Box<Query>,
        alias: Alias,
    },
    /// One function, or those of `ROWS FROM (...)`. A function is always lateral.
    Functions {
        functions: Vec<TableFunction>,
        with_ordinality: bool,
        alias: Option<Alias>,
    },
    Join(Box<Join>),
}

#[derive(Clone)]
pub struct Alias {
    pub name: Ident,
    pub columns: Vec<Ident>,
}

#[derive(Clone)]
pub struct TableFunction {
    /// A call, or something that looks like one, such as `COALESCE(...)` or `CAST(...)`.
    pub call: Expr,
    /// `AS (a int, b text)`, whether written beside the function or in the alias.
    pub column_definitions: Vec<(Located, TypeName)>,
}

#[derive(Clone)]
pub struct Join {
    pub kind: JoinKind,
    pub left: FromItem,
    pub right: FromItem,
    pub condition: JoinCondition,
    /// `(a JOIN b ...) AS alias`.
    pub alias: Option<Alias>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Clone)]
pub enum JoinCondition {
    Cross,
    Natural,
    On(Expr),
    Using { columns: Vec<Ident>, alias: Option<Ident> },
}

/// The table that `SELECT INTO` or `CREATE TABLE AS` makes.
pub struct IntoTable {
    pub name: QualifiedName,
    pub persistence: Persistence,
}

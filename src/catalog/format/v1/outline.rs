//! The queries of version 1. Each was stored twice: as a plan, which was run, and as an outline,
//! which was printed.
//!
//! The outline has the shape of a resolved query, and is what is converted. The plan is read only
//! for a few facts that the outline lacks, and so has no types here.

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::expr::{Callee, Expr};
use super::parts::*;

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Query {
    pub plan: serde_json::Value,
    pub outline: Outline,
    columns: IgnoredAny,
    column_count: u32,
    reads: IgnoredAny,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Outline {
    /// Each comes after its parts, which it names by their places. The last is the whole.
    pub blocks: Vec<Block>,
    /// What the columns stand for that no item has, for all blocks together.
    pub derived: Vec<(u32, Derived)>,
    /// Those of the fields that it selects from anonymous records.
    #[serde(default)]
    pub field_names: Vec<String>,
    pub relied_keys: Vec<(u32, u32)>,
}

#[derive(Clone, PartialEq, Deserialize)]
pub enum Derived {
    Aggregate(AggregateCall),
    Window(AggregateCall, Option<String>, Box<Window>),
    Set(Expr),
    Grouping(Vec<Expr>),
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AggregateCall {
    pub call: Expr,
    pub distinct: bool,
    pub order: Vec<(Expr, SortOrder)>,
    pub filter: Option<Expr>,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Window {
    pub partition: Vec<Expr>,
    pub order: Vec<(Expr, SortOrder)>,
    pub frame: Frame,
    /// Always empty.
    calls: IgnoredAny,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Frame {
    pub units: FrameUnits,
    pub start: FrameBound,
    pub end: FrameBound,
    pub exclusion: FrameExclusion,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum FrameBound {
    Unbounded,
    CurrentRow,
    Offset { distance: Expr, precedes: bool, in_range: Option<Box<Callee>> },
}

/// One query.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Block {
    pub with: Vec<Common>,
    pub is_recursive: bool,
    pub form: Form,
    /// Empty for a plain DISTINCT.
    pub distinct: Option<Vec<Expr>>,
    pub targets: Vec<(String, Expr)>,
    pub from: Vec<Item>,
    pub filter: Option<Expr>,
    pub groups: Vec<Group>,
    pub has_distinct_groups: bool,
    pub having: Option<Expr>,
    pub windows: Vec<(String, Window)>,
    pub order: Vec<(Expr, SortOrder)>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub with_ties: bool,
    pub locking: Vec<(LockStrength, Vec<String>, LockWait)>,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum Form {
    Select,
    Values(Vec<Vec<Expr>>),
    SetOperation { operator: SetOperator, all: bool, sides: [usize; 2] },
}

/// A common table expression.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Common {
    pub name: String,
    pub columns: Vec<String>,
    pub materialized: Option<bool>,
    pub block: usize,
    /// Whether it is breadth first, the columns, and the column that it adds.
    pub search: Option<(bool, Vec<String>, String)>,
    /// The columns, the mark and its two values, and the path.
    pub cycle: Option<(Vec<String>, String, [Expr; 2], String)>,
}

#[derive(Clone, PartialEq, Deserialize)]
pub enum Group {
    Keys(Vec<Expr>),
    /// After the keyword `ROLLUP`, `CUBE` or `GROUPING SETS `.
    List(String, Vec<Group>),
}

/// An item of a FROM clause.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Item {
    pub kind: ItemKind,
    pub alias: Option<String>,
    pub renamed_count: usize,
    /// With a table's position of each. That of a subquery may have the id of the column that it
    /// passes on.
    pub columns: Vec<(String, Expr, Option<usize>)>,
    /// The system columns, and under the name `*` the whole row, as a list of the columns that it
    /// had.
    pub hidden: Vec<(String, Expr)>,
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum ItemKind {
    Table {
        oid: u32,
        is_only: bool,
    },
    Common(String),
    Subquery {
        is_lateral: bool,
        block: usize,
    },
    /// Each with its list of column definitions.
    Functions {
        calls: Vec<(Expr, Vec<Field>)>,
        has_ordinality: bool,
    },
    Join {
        kind: JoinKind,
        sides: Box<[Item; 2]>,
        on: Vec<Expr>,
        using: Vec<(String, Expr)>,
    },
}

//! A view's query in the shape in which it was written, which its plan has lost. It is kept only to be printed.

use serde::{Deserialize, Serialize};

use super::{AggregateCall, ColumnId, Expr, Name, Window};
use crate::sql::ast::{JoinKind, LockStrength, LockWait, SetOperator};
use crate::types::key::SortOrder;
use crate::types::{Field, Oid};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Outline {
    /// Each comes after its parts, which it names by their places. The last is the whole.
    pub blocks: Vec<Block>,
    /// What the columns stand for that no item of a FROM clause has.
    pub derived: Vec<(ColumnId, Derived)>,
    /// Those of the fields that it selects from anonymous records.
    #[serde(default)]
    pub field_names: Vec<Name>,
    /// The primary keys that let it use columns that it does not group by, each after its table.
    pub relied_keys: Vec<(Oid, Oid)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Derived {
    Aggregate(AggregateCall),
    /// With the name of its window, if it was given one.
    Window(AggregateCall, Option<Name>, Box<Window>),
    Set(Expr),
    Grouping(Vec<Expr>),
}

/// One query.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Block {
    pub with: Vec<Common>,
    pub is_recursive: bool,
    pub form: Form,
    /// Empty for a plain DISTINCT.
    pub distinct: Option<Vec<Expr>>,
    pub targets: Vec<(Name, Expr)>,
    pub from: Vec<Item>,
    pub filter: Option<Expr>,
    pub groups: Vec<Group>,
    pub has_distinct_groups: bool,
    pub having: Option<Expr>,
    pub windows: Vec<(Name, Window)>,
    pub order: Vec<(Expr, SortOrder)>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub with_ties: bool,
    pub locking: Vec<(LockStrength, Vec<Name>, LockWait)>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub enum Form {
    #[default]
    Select,
    Values(Vec<Vec<Expr>>),
    SetOperation {
        operator: SetOperator,
        all: bool,
        sides: [usize; 2],
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Common {
    pub name: Name,
    pub columns: Vec<Name>,
    pub materialized: Option<bool>,
    pub block: usize,
    /// Whether it is breadth first, the columns, and the column that it adds.
    pub search: Option<(bool, Vec<Name>, Name)>,
    /// The columns, the mark and its two values, and the path.
    pub cycle: Option<(Vec<Name>, Name, Vec<Expr>, Name)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Group {
    Keys(Vec<Expr>),
    /// ROLLUP, CUBE or GROUPING SETS.
    List(Name, Vec<Group>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Item {
    pub kind: ItemKind,
    pub alias: Option<Name>,
    /// How many of its columns the alias names.
    pub renamed_count: usize,
    /// With a table's position of each.
    pub columns: Vec<(Name, Expr, Option<usize>)>,
    /// The system columns, and the whole row under the name `*`.
    pub hidden: Vec<(Name, Expr)>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum ItemKind {
    Table {
        oid: Oid,
        is_only: bool,
    },
    Common(Name),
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
        sides: Vec<Item>,
        on: Vec<Expr>,
        using: Vec<(Name, Expr)>,
    },
}

//! Plans: trees of relational operators. The rewriter makes them, and the optimizer rearranges them
//! and fills in how each table is read and each join is done.
//!
//! An operator *defines* some columns and passes on those of its inputs, except where its comment
//! says otherwise.

mod subquery;
mod walk;

pub use subquery::{Subquery, SubqueryKind};

use crate::catalog::{AggregateCall, ColumnId, Expr, Frame, KeySpan, Name, TABLE_OID};
pub use crate::sql::ast::{LockStrength, LockWait, SetOperator};
use crate::types::key::SortOrder;
use crate::types::{Field, Oid, Value};

/// A plan with the columns of its result.
#[derive(Debug, Clone, PartialEq)]
pub struct Query {
    pub plan: Plan,
    pub columns: Vec<ResultColumn>,
    /// Its ids are below this.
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
    pub rows: f64,
    pub cost: f64,
}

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
    /// its children, one in each input, and leaves out the partitions that `probe` rules out.
    Append {
        table: Oid,
        members: Vec<Oid>,
        probe: Option<IndexCondition>,
    },
    Filter(Vec<Expr>),
    Project(Vec<(ColumnId, Expr)>),
    /// The right input may read the columns of the left.
    Join {
        kind: JoinKind,
        on: Vec<Expr>,
        hash_keys: Vec<(Expr, Expr)>,
    },
    /// Passes nothing on.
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
    /// The first input is a common table, computed at most once, for the second. `table` names it,
    /// and as a column it changes whenever the table's rows do.
    With {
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
    CteScan {
        table: ColumnId,
        name: Name,
        columns: Vec<ColumnId>,
    },
    LockRows {
        marks: Vec<RowMark>,
        recheck: Vec<Recheck>,
    },
    /// Writes a row for each input row. Afterwards the target's columns hold the row as it now is,
    /// or was if deleted.
    Modify(Box<Modify>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Scan {
    pub relation: Oid,
    pub alias: Name,
    /// False after ONLY.
    pub inherits: bool,
    /// By rising position.
    pub columns: Vec<(usize, ColumnId)>,
    pub row_id: Option<ColumnId>,
    pub index: Option<IndexScan>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct IndexScan {
    /// A row that several probes find is returned once.
    pub probes: Vec<IndexCondition>,
    pub backward: bool,
    /// Whether it finds one row at most.
    pub is_unique: bool,
}

/// The part of an index, or of a table by row id or partition key, with given values in its first
/// keys, and a range of the next.
#[derive(Debug, Clone, PartialEq)]
pub struct IndexCondition {
    /// For a system relation, the position of the one column that is searched.
    pub index: Oid,
    pub prefix: Vec<KeyMatch>,
    /// Each bound with whether it is included.
    pub lower: Option<(Expr, bool)>,
    pub upper: Option<(Expr, bool)>,
}

impl IndexCondition {
    pub fn spans<'p, E>(
        &'p self,
        mut value_of: impl FnMut(&'p Expr) -> Result<Value, E>,
    ) -> Result<Vec<KeySpan>, E> {
        let mut prefixes = vec![Vec::new()];
        for key in &self.prefix {
            let values: Vec<Value> = match key {
                KeyMatch::Null => vec![Value::Null],
                KeyMatch::Equal(value) => {
                    value_of(value)?.non_null().cloned().into_iter().collect()
                }
                KeyMatch::AnyOf(array) => value_of(array)?
                    .non_null()
                    .iter()
                    .flat_map(|array| &array.array().items)
                    .filter_map(Value::non_null)
                    .cloned()
                    .collect(),
            };
            prefixes = prefixes
                .iter()
                .flat_map(|prefix| {
                    values
                        .iter()
                        .map(move |value| [&prefix[..], std::slice::from_ref(value)].concat())
                })
                .collect();
        }
        let mut bound = |bound: &'p Option<(Expr, bool)>| {
            bound
                .as_ref()
                .map(|(value, is_included)| Ok((value_of(value)?, *is_included)))
                .transpose()
        };
        let (lower, upper) = (bound(&self.lower)?, bound(&self.upper)?);
        Ok(prefixes
            .into_iter()
            .map(|prefix| KeySpan { prefix, lower: lower.clone(), upper: upper.clone() })
            .collect())
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum KeyMatch {
    Equal(Expr),
    /// Any item of an array.
    AnyOf(Expr),
    Null,
}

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

/// Its input is sorted by `partition` and then by `order`.
#[derive(Debug, Clone, PartialEq)]
pub struct Window {
    pub partition: Vec<Expr>,
    pub order: Vec<(Expr, SortOrder)>,
    pub frame: Frame,
    pub calls: Vec<(ColumnId, AggregateCall)>,
}

/// A table whose rows are locked or changed, with the columns that its scan defines.
#[derive(Debug, Clone, PartialEq)]
pub struct RowMark {
    pub table: Oid,
    /// Tells which member of the table's family a row is in.
    pub member: Option<ColumnId>,
    pub row_id: ColumnId,
    pub columns: Vec<(usize, ColumnId)>,
    pub strength: LockStrength,
    pub wait: LockWait,
}

/// One step of finding out whether a joined row still qualifies once a newer version of one table's
/// row is put in.
#[derive(Debug, Clone, PartialEq)]
pub enum Recheck {
    Require(Expr),
    Project(ColumnId, Expr),
    /// The other side of an outer join.
    NullUnless(Expr, Vec<ColumnId>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Modify {
    pub target: RowMark,
    /// The first that applies is done. Only MERGE has more than one.
    pub actions: Vec<Action>,
    pub recheck: Vec<Recheck>,
    pub on_conflict: Option<OnConflict>,
    pub is_merge: bool,
    pub checks: Vec<RowCheck>,
    /// Set if the target is a view whose triggers do the work: the old row, or nothing for an
    /// insert.
    pub instead_of: Option<Vec<Expr>>,
}

/// A condition of a policy or of a view WITH CHECK OPTION, which a row must meet or the statement
/// fails.
#[derive(Debug, Clone, PartialEq)]
pub struct RowCheck {
    pub stage: Stage,
    /// The view, or a policy that is restrictive.
    pub name: Option<Name>,
    pub condition: Expr,
}

/// Which row a check reads.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Stage {
    ToUpdate,
    ToDelete,
    Inserted,
    Updated,
    /// Any that was written through a view.
    InView,
    /// One that ON CONFLICT is about to update through a view.
    Conflicting,
}

impl Modify {
    pub fn new(target: RowMark, actions: Vec<Action>, recheck: Vec<Recheck>) -> Self {
        Self {
            target,
            actions,
            recheck,
            on_conflict: None,
            is_merge: false,
            checks: Vec::new(),
            instead_of: None,
        }
    }
}

impl Scan {
    pub fn member(&self) -> Option<ColumnId> {
        self.columns.iter().find(|(position, _)| *position == TABLE_OID).map(|(_, id)| *id)
    }

    pub fn mark(&self, strength: LockStrength, wait: LockWait) -> RowMark {
        let row_id = self.row_id.expect("a table has row ids");
        RowMark {
            table: self.relation,
            member: self.member().filter(|_| self.inherits),
            row_id,
            columns: self.columns.clone(),
            strength,
            wait,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Action {
    /// Whether it is for input rows that have a row of the target.
    pub is_matched: bool,
    pub condition: Option<Expr>,
    pub write: Write,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Write {
    Nothing,
    /// Values by position. The other columns are null.
    Insert(Vec<(usize, Expr)>),
    Update(Vec<(usize, Expr)>),
    Delete,
}

#[derive(Debug, Clone, PartialEq)]
pub struct OnConflict {
    /// Empty for all that could conflict.
    pub arbiters: Vec<Oid>,
    /// The columns of the row that was proposed.
    pub excluded: Vec<(usize, ColumnId)>,
    pub action: Action,
}

impl Modify {
    /// The statement's command tag.
    pub fn command(&self) -> &'static str {
        match self.actions[0].write {
            _ if self.is_merge => "MERGE",
            Write::Insert(_) => "INSERT",
            Write::Delete => "DELETE",
            Write::Update(_) | Write::Nothing => "UPDATE",
        }
    }
}

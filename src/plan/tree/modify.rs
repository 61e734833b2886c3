//! The parts of the operators that lock and write rows.

use super::{LockStrength, LockWait};
use crate::catalog::{ColumnId, Expr, Name};
use crate::types::Oid;

/// A table whose rows are locked or changed, with the columns that its scan defines.
#[derive(Debug, Clone, PartialEq)]
pub struct RowMark {
    pub table: Oid,
    /// The column that tells which table of a hierarchy a row is in. There is none after ONLY.
    pub member: Option<ColumnId>,
    pub row_id: ColumnId,
    pub columns: Vec<(usize, ColumnId)>,
    pub strength: LockStrength,
    pub wait: LockWait,
}

/// One step of finding out whether a joined row still qualifies once a newer version of one table's
/// row is put in. PostgreSQL calls this test EvalPlanQual.
#[derive(Debug, Clone, PartialEq)]
pub enum Recheck {
    /// The row is dropped unless this is true.
    Require(Expr),
    /// A column is computed again.
    Project(ColumnId, Expr),
    /// The condition of an outer join, and the columns that become null if it no longer holds.
    NullUnless(Expr, Vec<ColumnId>),
}

/// What an INSERT, UPDATE, DELETE or MERGE does with each of its input rows.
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
    /// Values by position. The other columns keep theirs.
    Update(Vec<(usize, Expr)>),
    Delete,
}

#[derive(Debug, Clone, PartialEq)]
pub struct OnConflict {
    /// The indexes whose conflicts it handles. If there are none, it handles those of all.
    pub arbiters: Vec<Oid>,
    /// The columns of the row that was proposed.
    pub excluded: Vec<(usize, ColumnId)>,
    pub action: Action,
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

    /// The statement's command tag.
    pub fn command(&self) -> &'static str {
        if self.is_merge {
            return "MERGE";
        }
        match self.actions[0].write {
            Write::Insert(_) => "INSERT",
            Write::Delete => "DELETE",
            Write::Update(_) | Write::Nothing => "UPDATE",
        }
    }

    /// Whether its input rows can come with a row of the target, as all but an INSERT's do.
    pub(super) fn reads_target(&self) -> bool {
        self.is_merge || self.actions[0].is_matched
    }
}

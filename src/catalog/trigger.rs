//! The definitions of triggers.

use super::{ConstraintTiming, Expr, Name};
pub use crate::sql::ast::{TriggerEvent, TriggerState, TriggerTiming};
use crate::types::Oid;

/// A trigger of a table or a view.
#[derive(Debug, Clone)]
pub struct Trigger {
    pub oid: Oid,
    pub name: Name,
    pub timing: TriggerTiming,
    pub events: Vec<TriggerEvent>,
    /// The positions of the columns of UPDATE OF.
    pub columns: Vec<usize>,
    pub is_for_row: bool,
    /// Its WHEN. The id of a column of OLD is twice its position, and that of NEW is the next.
    pub condition: Option<Expr>,
    pub routine: Oid,
    pub arguments: Vec<String>,
    /// The names that REFERENCING gives to the transition tables.
    pub old_table: Option<Name>,
    pub new_table: Option<Name>,
    /// Set for a constraint trigger.
    pub constraint: Option<ConstraintTiming>,
    pub state: TriggerState,
    /// The trigger of the partitioned table that this is a copy of.
    pub parent: Option<Oid>,
    pub comment: Option<String>,
}

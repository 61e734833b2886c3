//! The optimizer turns a logical plan into the plan that runs. [`optimize`] lists its passes.
//!
//! # The search
//!
//! The pass that makes the choices is one walk of the plan. On the way down it carries the
//! conditions that have not found their place, and the order and the number of rows that are
//! wanted. On the way up it chooses how to read each table and how to join, and estimates each
//! step. With an index on `t (a)`:
//!
//! ```text
//! logical plan         handed down to it               chosen plan
//!
//! Limit 10                                             Limit 10
//!   Sort by a          10 rows                         (no sort: its input is in order)
//!     Filter b > 0     10 rows, by a                     Filter b > 0
//!       Scan t         10 rows, by a, where b > 0          Scan t, through the index
//! ```
//!
//! Conditions move during the search, and not in a pass before it, because where one belongs is
//! itself a choice: a join's condition goes down into a scan only if an index there beats hashing.
//!
//! # Invariants
//!
//! - A volatile condition is never moved below an operator that changes which rows there are.
//! - No condition that could reveal a row is moved below a security barrier.
//! - An index only has to find enough rows, since every condition is tested again on them.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `prune`, `fold`, `search`, `subquery` | The passes |
//! | `pushdown` | Rule: which conditions go below an operator |
//! | `ordering` | Rule: which order and row limit an input is asked for; needless sorts |
//! | `min_max` | Rule: `min` and `max` from an index |
//! | `access` | The way to read one table |
//! | `join` | The order and the method of joins |
//! | `estimate` | Row counts and costs |
//! | `implication` | Whether conditions imply another, for partial indexes |

mod access;
mod estimate;
mod fold;
mod implication;
mod join;
mod min_max;
mod ordering;
mod prune;
mod pushdown;
mod search;
mod subquery;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use estimate::Sample;
pub use implication::implies;

use super::{Planning, Query};
use crate::catalog::{ColumnId, Relation};
use crate::error::Result;
use crate::txn::{Horizon, LockMode};
use crate::types::Oid;

/// Makes the plan of `query` ready to run. `locks` gains those on the child tables that it reads.
pub fn optimize(
    query: &mut Query,
    session: &mut dyn Planning,
    locks: &mut Vec<(Oid, LockMode)>,
) -> Result<Validity> {
    let mut optimizer =
        Optimizer { session, origins: BTreeMap::new(), validity: Validity::default(), locks };

    // Drop the columns that nothing reads, so that they are neither folded nor planned.
    prune::prune_columns(query);
    // Compute what is constant, so that estimates and indexes see values.
    optimizer.fold_constants(&mut query.plan)?;
    // Push conditions down, choose indexes and joins, and drop needless sorts.
    optimizer.search(&mut query.plan)?;
    // Search in the same way in each subquery that did not become a join.
    optimizer.plan_subqueries(&mut query.plan)?;
    // Drop the columns that moved conditions have stopped reading, and note what each step gives.
    prune::prune_columns(query);
    // Note what each part that may run again reads from outside, so that its result can be kept.
    subquery::note_outer_columns(&mut query.plan);

    Ok(optimizer.validity)
}

/// What the passes share.
struct Optimizer<'a> {
    session: &'a mut dyn Planning,
    /// The table and the position of each column that a scan defines.
    origins: BTreeMap<ColumnId, (Arc<Relation>, usize)>,
    validity: Validity,
    locks: &'a mut Vec<(Oid, LockMode)>,
}

/// The snapshots that a plan suits. An index can be used only by those that see all its entries.
#[derive(Default)]
pub struct Validity {
    /// The earliest that can use all the indexes that were chosen.
    needed: Horizon,
    /// Those of the indexes that were too new to be considered. A snapshot that can use one
    /// deserves a new plan.
    passed_over: Vec<Horizon>,
}

impl Validity {
    /// Whether a statement that sees this much should use the plan.
    pub fn suits(&self, view: Horizon) -> bool {
        view.has_reached(self.needed)
            && !self.passed_over.iter().any(|&index| view.has_reached(index))
    }
}

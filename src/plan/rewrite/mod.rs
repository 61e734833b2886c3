//! The rewriter turns a resolved query into a logical plan that is correct but naive: tables are
//! joined in the order written and read whole, and each clause is an operator above the last.
//!
//! It adds all that depends on the moment and on the user. It expands views and whole rows, applies
//! policies and column defaults, finds the indexes that ON CONFLICT means, and checks privileges. A
//! plan is dropped when the catalog or the user changes, so each of these is settled once for a
//! plan.
//!
//! # Ids
//!
//! A plan has column ids of its own, since one statement may use a view many times. Each definition
//! (the statement, a view, a policy) is rewritten in a [`Scope`], which says what each of its ids
//! stands for in the plan. With a table `t (a)` and the view `v AS SELECT a FROM t`, and leaving
//! out system columns:
//!
//! ```text
//! SELECT x.a, y.a FROM v x, v y     in the statement     in the view     in the plan
//!
//! x.a                               0                    0               #0, of a first scan of t
//! y.a                               2                    0               #1, of a second
//! ```
//!
//! # Privileges
//!
//! A missing privilege does not stop the rewriting. The first one is kept as [`Rewritten::denial`],
//! since PostgreSQL reports it when the statement runs, and not when it is prepared.
//!
//! # Files
//!
//! | Files | Job |
//! |---|---|
//! | `scope`, `expr` | What ids stand for; expressions and their subqueries |
//! | `query`, `select`, `from`, `grouping`, `locking` | The clauses of a query |
//! | `cte`, `search_cycle` | WITH |
//! | `dml`, `target`, `conflict` | The statements that write |
//! | `privileges`, `policies` | What the user may do, and to which rows |

mod conflict;
mod cte;
mod dml;
mod expr;
mod from;
mod grouping;
mod locking;
mod policies;
mod privileges;
mod query;
mod scope;
mod search_cycle;
mod select;
mod target;

use std::sync::Arc;

use privileges::Lockable;
use scope::{Output, Scope};

use super::Planning;
use super::bind::{Binder, MAX_SOURCES, too_many_sources};
use crate::catalog::{Catalog, ColumnId, Definition, Expr, Relation};
use crate::error::{Error, Result};
use crate::plan::{Plan, Query, ResultColumn};
use crate::runtime::check_stack_depth;
use crate::txn::LockMode;
use crate::types::Oid;

/// A plan, and the expressions of its result, which no operator computes yet.
struct Unprojected {
    plan: Plan,
    outputs: Vec<Output>,
}

pub struct Rewritten {
    pub query: Query,
    /// The table locks that running it needs. They are held.
    pub locks: Vec<(Oid, LockMode)>,
    /// The first privilege that is missing.
    pub denial: Option<Error>,
}

/// Makes the logical plan of a statement, and locks all the relations that it uses.
pub fn rewrite(session: &mut dyn Planning, definition: &Definition) -> Result<Rewritten> {
    let mut rewriter = Rewriter::new(session, false);
    let query = rewriter.statement(definition)?;
    Ok(Rewritten { query, locks: rewriter.locks, denial: rewriter.denial })
}

/// Finds the faults that a definition has by itself, before it is stored, and notes the keys that
/// it relies on. What it needs of views, policies and indexes can change, and is left until it
/// runs. Returns the columns of its result.
pub fn check(session: &mut dyn Planning, definition: &mut Definition) -> Result<Vec<ResultColumn>> {
    let mut rewriter = Rewriter::new(session, true);
    let columns = rewriter.statement(definition)?.columns;
    definition.relied_keys = rewriter.relied_keys;
    Ok(columns)
}

struct Rewriter<'a> {
    session: &'a mut dyn Planning,
    /// Whether the plan will be thrown away, so that nothing need be expanded.
    only_checks: bool,
    scope: Scope,
    column_count: u32,
    locks: Vec<(Oid, LockMode)>,
    denial: Option<Error>,
    /// Inside a view or a policy, the role whose privileges count in place of the user's.
    owner: Option<Oid>,
    lockable: Vec<Lockable>,
    /// The views that are being expanded, to detect one that uses itself.
    open_views: Vec<Oid>,
    /// The tables whose policies are being expanded, for the same reason.
    open_policies: Vec<Oid>,
    /// See [`Definition::relied_keys`].
    relied_keys: Vec<(Oid, Oid)>,
    /// These two bound the size of the plan, which nested views can make exponential.
    relation_count: usize,
    copied_node_count: usize,
}

impl<'a> Rewriter<'a> {
    fn new(session: &'a mut dyn Planning, only_checks: bool) -> Self {
        Self {
            session,
            only_checks,
            scope: Scope::default(),
            column_count: 0,
            locks: Vec::new(),
            denial: None,
            owner: None,
            lockable: Vec::new(),
            open_views: Vec::new(),
            open_policies: Vec::new(),
            relied_keys: Vec::new(),
            relation_count: 0,
            copied_node_count: 0,
        }
    }

    fn statement(&mut self, definition: &Definition) -> Result<Query> {
        let result = self.within(definition, |rewriter| rewriter.query(&definition.query))?;
        let query = self.project_with(result, |_| true);
        Ok(Query { column_count: self.column_count, ..query })
    }

    fn catalog(&self) -> &Catalog {
        self.session.search_path().catalog
    }

    /// For the casts and operators that a definition implies but does not hold.
    fn binder(&mut self) -> Binder<'_> {
        Binder::new(self.session)
    }

    fn new_column(&mut self) -> ColumnId {
        self.column_count += 1;
        ColumnId(self.column_count - 1)
    }

    /// A new column of the same type as an expression.
    fn column_like(&mut self, expr: &Expr) -> Expr {
        Expr::column(self.new_column(), expr.ty, expr.typmod)
    }

    /// Locks a relation, and notes that each run of the plan has to.
    fn open(&mut self, oid: Oid, mode: LockMode) -> Result<Arc<Relation>> {
        self.relation_count += 1;
        if self.relation_count > MAX_SOURCES {
            return Err(too_many_sources());
        }
        check_stack_depth()?;
        let relation = self.session.open_oid(oid, mode)?;
        self.locks.push((oid, mode));
        Ok(relation)
    }
}

//! Compiling a statement, and telling whether its plan can be used again.

use std::sync::Arc;

use super::classify::{Profile, is_one_row_change, is_temporary, may_violate_locks};
use crate::catalog::{ColumnId, Definition, Expr, Privileges, TABLE_OID, resolved};
use crate::error::{Error, Result};
use crate::executor::Context;
use crate::instance::following::Opaque;
use crate::plan::bind::{Binder, Variables};
use crate::plan::optimize::{Validity, optimize};
use crate::plan::rewrite::{Rewritten, rewrite};
use crate::plan::{Node, Plan, Planning, Query};
use crate::sql::ast::Dml;
use crate::storage::TreeId;
use crate::txn::LockMode;
use crate::types::{Oid, Type, Value};

/// A statement's plan, with what it needs to run and what it is valid for.
pub struct Compiled {
    pub query: Query,
    pub parameters: Vec<Type>,
    /// Whether it surely takes only microseconds, unless it waits, and so may run on a connection's
    /// own thread.
    pub is_short: bool,
    /// Whether that holds for each row that it handles. It may then start there, and leaves if the
    /// rows are many.
    pub(super) is_light: bool,
    /// How a read-only transaction would name it in its refusal.
    pub writing_command: Option<&'static str>,
    /// Whether it may write rows, to temporary tables or by calling a procedure too.
    pub modifies: bool,
    /// Whether it has no effect before it has locked its one row, and so can be run again from the
    /// start.
    pub(super) is_restartable: bool,
    /// Whether it inserts or updates one row, reads no other, and returns nothing. It can then use
    /// controlled lock violation, which `txn::violation` explains.
    pub may_violate_locks: bool,
    /// The table locks that each run needs.
    pub locks: Vec<(Oid, LockMode)>,
    /// In a database that follows a primary: what the hook noted before the plan was optimized.
    pub follow_notes: Option<Opaque>,
    uses_temporary: bool,
    catalog_version: u64,
    search_path: Arc<[String]>,
    /// Whose privileges and policies it was made with, and the setting `row_security`.
    viewer: (Oid, bool),
    /// A statement may be prepared without its privileges, but not run.
    pub denial: Option<Error>,
    validity: Validity,
    /// The sizes that its tables had, unless they played no part.
    sizes: Vec<(TreeId, u64)>,
}

/// The plan of a statement's planned part, whose locks are held, and the values of its parameters.
pub type Planned = (Arc<Compiled>, Vec<Value>);

/// What a statement is planned with.
#[derive(Default, Clone, Copy)]
pub struct Inputs<'a> {
    pub parameters: &'a [Type],
    pub infers_parameters: bool,
    pub variables: Option<&'a dyn Variables>,
    pub is_cursor: bool,
}

/// The tables whose rows a cursor over this plan stands on.
fn current_rows(plan: &Plan) -> Vec<(Oid, [ColumnId; 2])> {
    let member = |columns: &[(usize, ColumnId)]| {
        columns.iter().find(|(position, _)| *position == TABLE_OID).map(|(_, id)| *id)
    };
    match &plan.node {
        Node::Scan(scan) => member(&scan.columns)
            .zip(scan.row_id)
            .map(|ids| (scan.relation, ids.into()))
            .into_iter()
            .collect(),
        Node::LockRows { marks, .. } => marks
            .iter()
            .filter_map(|mark| Some((mark.table, [member(&mark.columns)?, mark.row_id])))
            .collect(),
        Node::Filter(_) | Node::Project(_) | Node::Limit { .. } | Node::Sort(_) => {
            current_rows(&plan.inputs[0])
        }
        _ => Vec::new(),
    }
}

/// The refusal of the first routine in a plan that the user may not execute.
fn routine_denial(plan: &Plan, cx: &Context) -> Option<Error> {
    if cx.is_superuser() {
        return None;
    }
    let mut denial = None;
    let mut check = |call: &Expr| {
        if denial.is_none()
            && let Some(routine) = call.callee().and_then(|callee| callee.routine())
        {
            denial = cx.require(routine, Privileges::EXECUTE).err();
        }
    };
    plan.visit_exprs(&mut check);
    plan.visit_nodes(&mut |node| {
        for (_, call) in node.aggregate_calls() {
            check(&call.call);
        }
    });
    denial
}

impl Compiled {
    /// Plans a statement. On return the transaction holds its locks.
    pub fn new(cx: &mut Context, statement: &Dml, inputs: Inputs<'_>) -> Result<Self> {
        // As in PostgreSQL, a transaction's one snapshot is taken before any wait for a table.
        cx.txn.fix_snapshot()?;
        cx.catalog.refresh(&cx.txn)?;
        let catalog_version = cx.catalog.version;
        let mut binder = Binder::new(cx)
            .with_parameters(inputs.parameters, inputs.infers_parameters)
            .with_variables(inputs.variables);
        let definition = binder.statement(statement)?;
        let parameters = binder.parameters;
        Ok(Self { parameters, catalog_version, ..Self::plan(cx, &definition, inputs.is_cursor)? })
    }

    /// For a statement that is stored.
    pub fn of_definition(cx: &mut Context, definition: &Definition) -> Result<Self> {
        cx.txn.fix_snapshot()?;
        let catalog_version = cx.catalog.version;
        Ok(Self { catalog_version, ..Self::plan(cx, definition, false)? })
    }

    fn plan(cx: &mut Context, definition: &Definition, is_cursor: bool) -> Result<Self> {
        let Rewritten { mut query, locks, denial } = rewrite(cx, definition)?;
        if is_cursor {
            query.positions = current_rows(&query.plan);
        }
        let compiled =
            Self::from_query(cx, query, locks).map_err(|error| denial.clone().unwrap_or(error))?;
        let is_call = matches!(definition.query.body, resolved::Body::Call(_));
        Ok(Self {
            denial: denial.or(compiled.denial),
            modifies: compiled.modifies || is_call,
            ..compiled
        })
    }

    /// Optimizes a query that has been rewritten. The caller holds the locks.
    pub fn from_query(
        cx: &mut Context,
        mut query: Query,
        mut locks: Vec<(Oid, LockMode)>,
    ) -> Result<Self> {
        let denial = routine_denial(&query.plan, cx);
        let follow_notes = cx
            .txn
            .is_on_follower
            .then(|| cx.transaction_hook().inspect_plan(&query.plan, &cx.catalog));
        let validity = optimize(&mut query, cx, &mut locks)?;

        let Profile { is_short, is_light, writing_command, sizes } =
            Profile::of(&query.plan, &cx.catalog, &cx.txn);
        Ok(Self {
            is_restartable: is_short && is_one_row_change(&query.plan),
            may_violate_locks: is_short
                && query.columns.is_empty()
                && may_violate_locks(&query.plan, &cx.catalog),
            follow_notes,
            modifies: query.plan.any(&mut |node| matches!(node, Node::Modify(_))),
            query,
            parameters: Vec::new(),
            is_short,
            is_light,
            writing_command,
            uses_temporary: locks.iter().any(|(oid, _)| is_temporary(&cx.catalog, *oid)),
            locks,
            catalog_version: cx.catalog.version,
            search_path: cx.settings.search_path.clone(),
            viewer: (cx.user(), cx.settings.applies_policies),
            denial,
            validity,
            sizes,
        })
    }

    /// Whether it was made from the catalog as the session last saw it.
    pub fn is_of(&self, cx: &Context) -> bool {
        self.catalog_version == cx.catalog.version && self.suits_settings(cx)
    }

    fn suits_settings(&self, cx: &Context) -> bool {
        self.search_path == cx.settings.search_path
            && self.viewer == (cx.user(), cx.settings.applies_policies)
    }

    /// Takes the plan's locks, and tells whether it is still good. If it is not, the locks are
    /// given back.
    pub fn lock_if_valid(&self, cx: &mut Context) -> Result<bool> {
        cx.txn.fix_snapshot()?;
        cx.catalog.refresh(&cx.txn)?;
        let has_outgrown =
            |&(tree, planned): &(TreeId, u64)| cx.txn.size_of(tree) > 4 * planned + 100;
        let is_usable = self.validity.suits(cx.horizon()) && self.suits_settings(cx);
        if !is_usable
            || cx.catalog.version != self.catalog_version
            || self.sizes.iter().any(has_outgrown)
        {
            return Ok(false);
        }

        let count = cx.txn.lock_count();
        for &(oid, mode) in &self.locks {
            cx.txn.lock(cx.relation_tag(oid), mode, true)?;
        }
        cx.transaction.has_used_temporary |= self.uses_temporary;

        // DDL may have committed while a lock was awaited.
        cx.catalog.refresh(&cx.txn)?;
        if cx.catalog.version != self.catalog_version {
            cx.txn.release_locks_from(count);
        }
        Ok(cx.catalog.version == self.catalog_version)
    }
}

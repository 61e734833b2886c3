//! A planned statement, and one run of it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::operator::{Boxed, Measurements, Run};
use super::{Context, RowWait, operator};
use crate::catalog::{
    ColumnId, Definition, Expr, Function, FunctionKind, FunctionProperties, Generation, Op,
    Privileges, Relation, TABLE_OID, Volatility, resolved,
};
use crate::error::{Error, Result};
use crate::instance::following::Opaque;
use crate::plan::bind::{Binder, Variables};
use crate::plan::optimize::{Validity, optimize};
use crate::plan::rewrite::{Rewritten, rewrite};
use crate::plan::{Node, Plan, Planning, Query, Write};
use crate::runtime::leave_worker;
use crate::sql::ast::Dml;
use crate::storage::TreeId;
use crate::txn::{Isolation, LockMode, View};
use crate::types::{Category, Oid, Type, Value};

const MAX_LIGHT_COST: f64 = 50_000.0;
const MAX_LIGHT_VALUES: usize = 20;
/// Handling this many takes some times as long as handing the worker to another thread.
const MAX_INLINE_ROWS: usize = 1000;

pub struct Compiled {
    pub query: Query,
    pub parameters: Vec<Type>,
    /// Whether it surely takes only microseconds, unless it waits, and so may run on a connection's
    /// own thread.
    pub is_short: bool,
    /// Whether that holds for each row that it handles. It may then start there, and leaves if the
    /// rows are many.
    is_light: bool,
    /// How a read-only transaction would name it in its refusal.
    pub writing_command: Option<&'static str>,
    pub modifies: bool,
    /// Whether it has no effect before it has locked its one row, and so can be run again from the
    /// start.
    is_restartable: bool,
    /// Whether it inserts or updates one row, reads no other, and returns nothing. It can then use
    /// controlled lock violation, which `txn::violation` explains.
    pub may_violate_locks: bool,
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

/// Of the built-in functions on values of any length, the common ones that just pass over them.
fn is_linear(callee: &Function, call: &Expr) -> bool {
    let is_string = |expr: &Expr| expr.ty.category() == Category::String;
    match &call.args[..] {
        _ if callee.has(FunctionProperties::LINEAR) => true,
        sides if callee.has(FunctionProperties::CONCATENATES) => sides.iter().all(is_string),
        [only] => is_string(only) && is_string(call),
        _ => false,
    }
}

/// Whether this one node does a bounded amount of work, or no more than copying its arguments.
pub fn is_cheap(expr: &Expr) -> bool {
    match &expr.op {
        Op::Call(callee) if callee.routine().is_some() => false,
        Op::Call(callee) => {
            !matches!(callee.kind, FunctionKind::Scalar | FunctionKind::Binary(_))
                || expr.ty.info().length > 0 && expr.args.iter().all(|arg| arg.ty.info().length > 0)
                || callee.volatility == Volatility::Immutable && is_linear(callee, expr)
        }
        Op::SpreadCall(_) | Op::SetSubscript { .. } | Op::EachItem | Op::CoerceToDomain => false,
        _ => true,
    }
}

fn is_one_row_change(plan: &Plan) -> bool {
    let (mut change_count, mut is_plain) = (0, true);
    plan.visit_nodes(&mut |node| match node {
        Node::Modify(modify) => {
            (change_count, is_plain) = (
                change_count + 1,
                is_plain && modify.actions.iter().all(|action| action.is_matched),
            )
        }
        _ => is_plain &= matches!(node, Node::Scan(_) | Node::Filter(_) | Node::Project(_)),
    });
    plan.visit_exprs(&mut |expr| is_plain &= expr.own_volatility() != Volatility::Volatile);
    change_count == 1 && is_plain
}

fn may_violate_locks(plan: &Plan, cx: &Context) -> bool {
    let Node::Modify(modify) = &plan.node else { return false };
    let Some(table) =
        cx.catalog.find_relation(modify.target.table).filter(|table| table.parents.is_empty())
    else {
        return false;
    };
    let (mut scan_count, mut has_subquery) = (0, false);
    plan.visit_nodes(&mut |node| scan_count += usize::from(matches!(node, Node::Scan(_))));
    plan.visit_exprs(&mut |expr| has_subquery |= matches!(expr.op, Op::Subquery(_)));
    // A key, its own or a foreign one, is checked against other rows.
    let is_checked = |position: usize| {
        cx.catalog.indexes(table.oid).any(|(_, index)| {
            (index.is_unique || !index.exclusions.is_empty()) && index.uses(position)
        }) || table
            .foreign_keys()
            .any(|(_, key)| key.pairs.iter().any(|pair| pair.column == position))
    };
    let is_plain = !has_subquery
        && !modify.is_merge
        && modify.on_conflict.is_none()
        && modify.checks.is_empty();
    is_plain
        && table.columns.iter().all(|column| column.generation != Generation::Stored)
        && match &modify.actions[0].write {
            Write::Insert(_) => scan_count == 0 && table.foreign_keys().next().is_none(),
            Write::Update(values) => {
                scan_count == 1
                    && is_one_row_change(plan)
                    && !values.iter().any(|(position, _)| is_checked(*position))
            }
            Write::Delete | Write::Nothing => false,
        }
}

impl Compiled {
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

    /// The caller holds the locks.
    pub fn from_query(
        cx: &mut Context,
        mut query: Query,
        mut locks: Vec<(Oid, LockMode)>,
    ) -> Result<Self> {
        let mut denial = None;
        if !cx.is_superuser() {
            let mut check = |call: &Expr| {
                denial = denial
                    .take()
                    .or_else(|| cx.require(call.callee()?.routine()?, Privileges::EXECUTE).err())
            };
            query.plan.visit_exprs(&mut check);
            query.plan.visit_nodes(&mut |node| {
                node.aggregate_calls().iter().for_each(|(_, call)| check(&call.call))
            });
        }
        let follow_notes = cx
            .txn
            .is_on_follower
            .then(|| cx.transaction_hook().inspect_plan(&query.plan, &cx.catalog));
        let validity = optimize(&mut query, cx, &mut locks)?;
        let (mut is_short, mut writing_command, mut sizes, mut node_count) =
            (true, None, Vec::new(), 0);
        let mut is_light = query.plan.properties.cost < MAX_LIGHT_COST;
        let is_temporary =
            |oid| cx.catalog.find_relation(oid).is_some_and(|relation| relation.is_temporary());
        query.plan.visit_nodes(&mut |node| {
            node_count += 1;
            match node {
                Node::Scan(scan) if scan.index.as_ref().is_none_or(|index| !index.is_unique) => {
                    is_short = false;
                    let table = cx
                        .catalog
                        .find_relation(scan.relation)
                        .filter(|relation| relation.is_stored());
                    is_light &= table.is_some();
                    sizes.extend(
                        table
                            .map(|table| cx.catalog.tree(table))
                            .map(|tree| (tree, cx.txn.size_of(tree))),
                    );
                }
                Node::Values { rows, .. } => {
                    is_short &= rows.len() <= 1;
                    is_light &= rows.len() <= MAX_LIGHT_VALUES;
                }
                Node::Functions { .. } | Node::Recursive { .. } => is_light = false,
                Node::Append { .. } | Node::SetOperation { .. } | Node::Aggregate(_) => {
                    is_short = false
                }
                Node::Modify(modify) => {
                    let is_plain = |table: &Arc<Relation>| {
                        table.triggers.is_empty() && !table.is_partitioned()
                    };
                    is_light &= cx.catalog.find_relation(modify.target.table).is_some_and(is_plain);
                    writing_command = writing_command
                        .or((!is_temporary(modify.target.table)).then(|| modify.command()));
                }
                Node::LockRows { marks, .. }
                    if !marks.iter().all(|mark| is_temporary(mark.table)) =>
                {
                    writing_command = writing_command.or(Some("SELECT FOR UPDATE"))
                }
                _ => {}
            }
        });
        query.plan.visit_exprs(&mut |expr| is_light &= is_cheap(expr));
        is_light &= node_count < 32;
        is_short &= is_light;
        Ok(Self {
            is_restartable: is_short && is_one_row_change(&query.plan),
            may_violate_locks: is_short
                && query.columns.is_empty()
                && may_violate_locks(&query.plan, cx),
            follow_notes,
            modifies: query.plan.any(&mut |node| matches!(node, Node::Modify(_))),
            query,
            parameters: Vec::new(),
            is_short,
            is_light,
            writing_command,
            uses_temporary: locks.iter().any(|(oid, _)| is_temporary(*oid)),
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
        cx.catalog.refresh(&cx.txn)?;
        if cx.catalog.version != self.catalog_version {
            cx.txn.release_locks_from(count);
        }
        Ok(cx.catalog.version == self.catalog_version)
    }
}

struct ExecutionState<'p> {
    run: Run<'p>,
    root: Boxed<'p>,
}

self_cell::self_cell! {
    struct Cell {
        owner: Arc<Compiled>,
        #[not_covariant]
        dependent: ExecutionState,
    }
}

/// Keeps the session's own DDL off the tables of a suspended statement, which its locks cannot.
struct TablesInUse(Arc<Mutex<Vec<Oid>>>, Vec<Oid>);

impl Drop for TablesInUse {
    fn drop(&mut self) {
        let mut open = self.0.lock();
        for oid in &self.1 {
            open.iter().position(|other| other == oid).map(|position| open.swap_remove(position));
        }
    }
}

pub struct Running {
    cell: Cell,
    /// How many rows it has given. For a write, that is how many it has written.
    pub row_count: u64,
    pub is_done: bool,
    in_use: Option<TablesInUse>,
}

impl Running {
    /// Takes the statement's snapshot. The caller holds the plan's locks.
    pub fn start(
        cx: &mut Context,
        compiled: Arc<Compiled>,
        parameters: Vec<Value>,
    ) -> Result<Self> {
        compiled.writing_command.map(|command| cx.txn.require_writable(command)).transpose()?;
        let view = cx.txn.next_view()?;
        Self::start_in(cx, compiled, parameters, view, None)
    }

    /// Runs a statement that writes to its end, and returns its count of rows. The caller holds the
    /// plan's locks.
    pub async fn complete(
        cx: &mut Context,
        compiled: Arc<Compiled>,
        parameters: Vec<Value>,
        mut take: impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<u64> {
        compiled.writing_command.map(|command| cx.txn.require_writable(command)).transpose()?;
        if compiled.may_violate_locks
            && cx.txn.characteristics.isolation <= Isolation::ReadCommitted
        {
            let view = cx.txn.next_view()?;
            let (is_behind, lock_count) =
                (view.lsn() < cx.txn.commit_dependency(), cx.txn.lock_count());
            cx.txn.may_violate_locks = true;
            let outcome = Self::write(cx, &compiled, &parameters, view, &mut take).await;
            cx.txn.may_violate_locks = false;
            if outcome == Ok(1) {
                return outcome;
            }
            // Any other outcome tells of the commits whose locks were violated. If it was found
            // with a snapshot that lacks them, it is found anew.
            cx.txn.await_commit_dependency().await?;
            if outcome != Ok(0) || !is_behind {
                return outcome;
            }
            cx.txn.release_locks_from(lock_count);
        }
        let view = cx.txn.next_view()?;
        Self::write(cx, &compiled, &parameters, view, &mut take).await
    }

    async fn write(
        cx: &mut Context,
        compiled: &Arc<Compiled>,
        parameters: &[Value],
        view: View,
        take: &mut impl FnMut(Row<'_>) -> Result<()>,
    ) -> Result<u64> {
        let mut row_wait =
            if compiled.is_restartable { RowWait::MayYield } else { RowWait::Blocks };
        loop {
            let mut running =
                Self::start_in(cx, compiled.clone(), parameters.to_vec(), view.clone(), None)?;
            cx.statement.row_wait = row_wait;
            let outcome = running.pull(cx, |_, row| take(row).map(|()| true));
            let RowWait::Yielded(tag, mode) = std::mem::take(&mut cx.statement.row_wait) else {
                return outcome.map(|()| running.row_count);
            };
            row_wait = RowWait::Taken(cx.txn.lock_count());
            cx.txn.lock_in_task(tag, mode).await?;
        }
    }

    pub fn start_in(
        cx: &mut Context,
        compiled: Arc<Compiled>,
        parameters: Vec<Value>,
        view: View,
        measurements: Option<Measurements>,
    ) -> Result<Self> {
        if cx.txn.is_on_follower {
            cx.check_reads_on_follower(&compiled)
        } else {
            compiled.denial.clone().map_or(Ok(()), Err)
        }?;
        let cell = Cell::try_new(compiled, |compiled| -> Result<_> {
            let mut run = Run::new(
                vec![Value::Null; compiled.query.column_count as usize],
                parameters,
                Some(view),
            );
            run.measurements = measurements;
            Ok(ExecutionState { root: operator::build(&compiled.query.plan, &mut run, cx)?, run })
        })?;
        Ok(Self { cell, row_count: 0, is_done: false, in_use: None })
    }

    pub fn compiled(&self) -> &Arc<Compiled> {
        self.cell.borrow_owner()
    }

    /// To be called when it is left unfinished while other statements run.
    pub fn suspend(&mut self, cx: &Context) {
        let compiled = self.cell.borrow_owner();
        self.in_use.get_or_insert_with(|| {
            let tables: Vec<Oid> = compiled.locks.iter().map(|(oid, _)| *oid).collect();
            cx.session.open_tables.lock().extend(&tables);
            TablesInUse(cx.session.open_tables.clone(), tables)
        });
    }

    /// Hands rows to `take` until it says false or there are no more. At the end, the statement's
    /// constraints are checked.
    pub fn pull(
        &mut self,
        cx: &mut Context,
        take: impl FnMut(&mut Context, Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        let is_inline = self.compiled().is_light && self.row_count == 0;
        let outer_rows = std::mem::replace(
            &mut cx.statement.inline_rows,
            if is_inline { MAX_INLINE_ROWS } else { 0 },
        );
        let work = || {
            self.pull_unchecked(cx, take)?;
            if self.is_done {
                cx.handlers.writes.finish_statement(cx).inspect(|()| self.in_use = None)
            } else {
                Ok(())
            }
        };
        let outcome = if is_inline { work() } else { leave_worker(work) };
        cx.statement.inline_rows = outer_rows;
        outcome
    }

    pub fn pull_unchecked(
        &mut self,
        cx: &mut Context,
        mut take: impl FnMut(&mut Context, Row<'_>) -> Result<bool>,
    ) -> Result<()> {
        // Only a statement that is not short can call a routine, which must know what it sees and
        // uses.
        let outer = (!self.compiled().is_short).then(|| {
            self.suspend(cx);
            cx.statement.view.replace(self.cell.with_dependent(|_, state| state.run.view().clone()))
        });
        let outcome = self.cell.with_dependent_mut(|compiled, ExecutionState { run, root }| {
            if self.row_count == 0 && !self.is_done {
                root.open(run, cx)?;
            }
            while !self.is_done {
                self.is_done = !root.next(run, cx)?;
                self.row_count += u64::from(!self.is_done);
                if !self.is_done
                    && !take(cx, Row { query: &compiled.query, registers: &run.registers })?
                {
                    break;
                }
            }
            Ok(())
        });
        outer.into_iter().for_each(|outer| cx.statement.view = outer);
        outcome
    }
}

/// One row of a result.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    query: &'a Query,
    registers: &'a [Value],
}

impl<'a> Row<'a> {
    pub fn positions(self) -> impl Iterator<Item = &'a Value> {
        self.query.positions.iter().flat_map(|(_, ids)| ids).map(|id| &self.registers[id.index()])
    }

    pub fn values(self) -> impl ExactSizeIterator<Item = &'a Value> {
        self.query.columns.iter().map(|column| &self.registers[column.id.index()])
    }
}

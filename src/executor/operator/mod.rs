//! The operators that plans run as, and the state that they share.
//!
//! [`build`] makes one [`Operator`] for each node of a plan. The root is asked for rows one at a
//! time, and asks its inputs in turn (the iterator, or Volcano, model).
//!
//! # Registers
//!
//! Rows are not passed along. Each column of the statement has a register in the [`Run`], and
//! `next` leaves a row in the registers of the columns that the operator provides:
//!
//! ```text
//! SELECT a + 1 FROM t WHERE b > 0 ORDER BY c
//!
//! Project   reads #a, writes #sum
//! Sort      saves the registers of each input row, and later restores them in order
//! Scan t    tests b on the stored row, and decodes into #a and #c
//! ```
//!
//! So a correlated subquery or a lateral join just reads the outer row's registers. The price is
//! that `next` overwrites the row before: an operator that needs a row later must [`Run::save`] it.
//!
//! # Memory
//!
//! An operator charges the rows that it holds to a [`Budget`]. Sorting, grouping, DISTINCT and hash
//! joins go on in a temporary file once that passes `work_mem`, all by way of the [`Sorter`].
//!
//! | Files | Hold |
//! |---|---|
//! | `scan`, `index_ranges`, `selection` | reading stored tables, and filtering while decoding |
//! | `computed`, `append` | system relations and sequences; partitions and child tables |
//! | `join`, `aggregate`, `keys` | joins, grouping, and the hash table of both |
//! | `parallel` | grouping on several threads |
//! | `window`, `frame` | window functions and their frames |
//! | `sort`, `sorter` | ORDER BY, and the external sort |
//! | `distinct`, `set_operation`, `cte` | DISTINCT; UNION, INTERSECT and EXCEPT; WITH |
//! | `simple` | VALUES, table functions, filters, projections and LIMIT |
//! | `subquery` | subqueries in expressions |
//! | `measure` | the figures of EXPLAIN ANALYZE |
//!
//! The operators that lock and write rows are in `modify`.

mod aggregate;
mod append;
mod computed;
mod cte;
mod distinct;
mod frame;
mod index_ranges;
mod join;
mod keys;
mod measure;
mod parallel;
mod scan;
mod selection;
mod set_operation;
mod simple;
mod sort;
mod sorter;
pub mod subquery;
mod window;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use measure::Measured;
pub use measure::Measurements;
pub use selection::{load, system_value};
pub use sorter::Sorter;

use super::Context;
use super::eval::Values;
use crate::catalog::ColumnId;
use crate::error::Result;
use crate::plan::{Node, Plan};
use crate::runtime::{Budget, check_stack_depth};
use crate::txn::View;
use crate::types::{Array, Value};

/// A node of a running plan. `'p` is the lifetime of the plan.
pub trait Operator<'p>: Send {
    /// Starts from the first row. A subquery or the right side of a join is opened again for each
    /// outer row.
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()>;
    /// Puts the next row in the registers. False at the end, after which it is not called again
    /// until opened.
    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool>;
}

pub type Boxed<'p> = Box<dyn Operator<'p> + 'p>;

/// The state of one run of a statement.
pub struct Run<'p> {
    /// The current value of each column, by [`ColumnId`].
    pub registers: Vec<Value>,
    pub parameters: Vec<Value>,
    /// For [`crate::catalog::Op::Operand`], innermost last.
    pub operands: Vec<Value>,
    /// Set for EXPLAIN ANALYZE.
    pub measurements: Option<Measurements>,
    /// `None` for an expression of a table's definition, which reads nothing.
    view: Option<View>,
    /// By address: the array that a test of membership last had, and its items if it has had it
    /// twice.
    pub lists: HashMap<usize, (Option<Arc<Array>>, HashSet<Value>)>,
    /// By address: the value of such an array, or `None` if it can change from row to row.
    pub fixed_lists: HashMap<usize, Option<Value>>,
    /// Set while one scan is to read only a part of its table.
    part: Option<scan::TablePart>,
    /// By the address of each subquery's plan.
    subqueries: HashMap<usize, subquery::SubqueryState<'p>>,
    common_tables: HashMap<ColumnId, cte::Table<'p>>,
}

impl<'p> Run<'p> {
    pub fn new(registers: Vec<Value>, parameters: Vec<Value>, view: Option<View>) -> Self {
        Self {
            registers,
            parameters,
            operands: Vec::new(),
            measurements: None,
            view,
            lists: HashMap::default(),
            fixed_lists: HashMap::default(),
            part: None,
            subqueries: HashMap::default(),
            common_tables: HashMap::default(),
        }
    }

    /// Returns the snapshot that the statement reads.
    pub fn view(&self) -> &View {
        self.view.as_ref().expect("a statement has a view")
    }

    pub fn has_ctes(&self) -> bool {
        !self.common_tables.is_empty()
    }

    #[inline]
    pub fn set(&mut self, id: ColumnId, value: Value) {
        self.registers[id.index()] = value;
    }

    /// Copies the current row out of the registers.
    pub fn save(&self, columns: &[ColumnId]) -> Values {
        columns.iter().map(|id| self.registers[id.index()].clone()).collect()
    }

    /// Makes `values` the current row.
    pub fn restore(&mut self, columns: &[ColumnId], values: impl IntoIterator<Item = Value>) {
        for (id, value) in columns.iter().zip(values) {
            self.set(*id, value);
        }
    }

    /// Restores a row, if there is one, and tells whether there was.
    #[inline]
    fn restore_next(&mut self, columns: &[ColumnId], row: Option<Values>) -> bool {
        let Some(row) = row else { return false };
        self.restore(columns, row);
        true
    }

    /// Sets the columns to null.
    pub fn clear(&mut self, columns: &[ColumnId]) {
        self.restore(columns, std::iter::repeat(Value::Null));
    }
}

/// Remembers the outer columns for which a result was computed.
#[derive(Default)]
struct OuterValues(Option<Values>);

impl OuterValues {
    /// Whether the result of `plan` is still good. If not, the caller computes it anew.
    fn renew(&mut self, plan: &Plan, run: &Run<'_>) -> bool {
        let is_same = |(id, old): (&ColumnId, &Value)| match (&run.registers[id.index()], old) {
            (Value::Int(new), Value::Int(old)) => new == old,
            (new, old) => new.is_identical(old),
        };
        let is_good =
            self.0.as_ref().is_some_and(|old| plan.properties.outer.iter().zip(old).all(is_same));
        if !is_good {
            self.0 = Some(run.save(&plan.properties.outer));
        }
        is_good
    }
}

/// Whether an operator that can spill to disk should.
fn is_spent(budget: &Budget, cx: &Context) -> bool {
    budget.bytes() > cx.settings.spill_after_bytes()
}

/// Identifies a part of the plan, which does not move while it runs.
fn address<T>(value: &T) -> usize {
    std::ptr::from_ref(value).addr()
}

/// Makes the tree of operators for a plan. It must be opened before it gives rows.
pub fn build<'p>(plan: &'p Plan, run: &mut Run<'p>, cx: &mut Context) -> Result<Boxed<'p>> {
    check_stack_depth()?;

    // A filter over a whole table is folded into the scan, unless each is to be measured.
    if let (Node::Filter(conditions), [Plan { node: Node::Scan(scan), .. }], None) =
        (&plan.node, &plan.inputs[..], &run.measurements)
        && scan.index.is_none()
        && cx.catalog.relation(scan.relation)?.is_stored()
        && conditions.iter().all(|condition| condition.as_constant().is_none())
    {
        return scan::build(scan, conditions, &plan.properties.outputs, run, cx);
    }

    let mut inputs = plan
        .inputs
        .iter()
        .map(|input| build(input, run, cx))
        .collect::<Result<Vec<_>>>()?
        .into_iter();
    let mut input = || inputs.next().expect("the plan has this input");
    let operator: Boxed<'p> = match &plan.node {
        Node::Scan(scan) => scan::build(scan, &[], &[], run, cx)?,
        Node::Values { columns, rows } => {
            Box::new(simple::ValuesScan { columns, rows, position: 0 })
        }
        Node::Functions { calls, ordinality } => {
            Box::new(simple::FunctionScan::new(input(), calls, *ordinality))
        }
        Node::Append { table, members, pruning } => Box::new(append::Append {
            table: *table,
            members,
            pruning: pruning.as_ref(),
            inputs: inputs.collect(),
            pending: Vec::new(),
        }),
        Node::Filter(conditions) => Box::new(simple::Filter { input: input(), conditions }),
        Node::Project(columns) => Box::new(simple::Project { input: input(), columns }),
        Node::Join { kind, on, hash_keys } => {
            join::build(plan, *kind, on, hash_keys, input(), input())
        }
        Node::Aggregate(aggregate) => {
            Box::new(aggregate::Grouping::new(input(), aggregate, &plan.inputs[0]))
        }
        Node::Window(window) => Box::new(window::WindowAggregate::new(
            input(),
            window,
            &plan.inputs[0].properties.outputs,
        )),
        Node::Sort(keys) => Box::new(sort::Sort::new(input(), keys, &plan.properties.outputs)),
        Node::Distinct(keys) => {
            Box::new(distinct::Distinct::new(input(), keys, &plan.properties.outputs))
        }
        Node::Limit { count, offset, ties } => {
            Box::new(simple::Limit::new(input(), count.as_ref(), offset.as_ref(), ties))
        }
        Node::SetOperation { operator, all, columns, sources } => Box::new(
            set_operation::SetOperation::new(inputs.collect(), *operator, *all, columns, sources),
        ),
        Node::Cte { table, sources, .. } => {
            Box::new(cte::With::new(*table, &plan.inputs[0], input(), sources, input(), run))
        }
        Node::Recursive { table, all, columns, sources } => {
            Box::new(cte::Recursive::new(*table, *all, columns, sources, [input(), input()]))
        }
        Node::CteScan { table, columns, .. } => {
            Box::new(cte::Scan { table: *table, columns, position: 0 })
        }
        Node::LockRows { .. } | Node::Modify(_) => cx.handlers.writes.build(cx, plan, input())?,
    };

    Ok(match &run.measurements {
        Some(measurements) => Box::new(Measured::new(operator, measurements.of(plan))),
        None => operator,
    })
}

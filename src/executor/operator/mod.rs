//! The operators that plans run as, and the state that they share.

mod aggregate;
mod append;
mod computed;
mod cte;
mod distinct;
mod frame;
mod join;
mod keys;
mod parallel;
mod scan;
mod selection;
mod simple;
mod sort;
mod sorter;
pub mod subquery;
mod window;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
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
    pub registers: Vec<Value>,
    pub parameters: Vec<Value>,
    /// For [`crate::catalog::Op::Operand`], innermost last.
    pub operands: Vec<Value>,
    pub measurements: Option<Measurements>,
    /// `None` for an expression of a table's definition, which reads nothing.
    view: Option<View>,
    /// By address: the array that a test of membership last had, and its items if it has had it
    /// twice.
    pub lists: HashMap<usize, (Option<Arc<Array>>, HashSet<Value>)>,
    /// By address: the value of such an array, or `None` if it can change from row to row.
    pub fixed_lists: HashMap<usize, Option<Value>>,
    /// Set while one scan is to read only a part of its table.
    share: Option<scan::Share>,
    /// By address.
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
            share: None,
            subqueries: HashMap::default(),
            common_tables: HashMap::default(),
        }
    }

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

    pub fn save(&self, columns: &[ColumnId]) -> Values {
        columns.iter().map(|id| self.registers[id.index()].clone()).collect()
    }

    pub fn restore(&mut self, columns: &[ColumnId], values: impl IntoIterator<Item = Value>) {
        columns.iter().zip(values).for_each(|(id, value)| self.set(*id, value));
    }

    pub fn clear(&mut self, columns: &[ColumnId]) {
        self.restore(columns, std::iter::repeat(Value::Null));
    }
}

/// Remembers the outer columns for which a result was computed.
#[derive(Default)]
struct Validity(Option<Values>);

impl Validity {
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

fn address<T>(value: &T) -> usize {
    std::ptr::from_ref(value).addr()
}

pub fn build<'p>(plan: &'p Plan, run: &mut Run<'p>, cx: &mut Context) -> Result<Boxed<'p>> {
    check_stack_depth()?;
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
        Node::Values { columns, rows } => Box::new(simple::Literal { columns, rows, position: 0 }),
        Node::Functions { calls, ordinality } => {
            Box::new(simple::Functions::new(input(), calls, *ordinality))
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
        Node::Window(window) => {
            Box::new(window::Windowing::new(input(), window, &plan.inputs[0].properties.outputs))
        }
        Node::Sort(keys) => Box::new(sort::Sort::new(input(), keys, &plan.properties.outputs)),
        Node::Distinct(keys) => {
            Box::new(distinct::Distinct::new(input(), keys, &plan.properties.outputs))
        }
        Node::Limit { count, offset, ties } => {
            Box::new(simple::Limit::new(input(), count.as_ref(), offset.as_ref(), ties))
        }
        Node::SetOperation { operator, all, columns, sources } => {
            Box::new(simple::SetOperation::new(inputs.collect(), *operator, *all, columns, sources))
        }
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
        Some(measurements) => Box::new(Measured { operator, totals: measurements.of(plan) }),
        None => operator,
    })
}

/// What EXPLAIN ANALYZE shows of one operator.
#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    pub loops: u64,
    pub rows: u64,
    pub time: Duration,
}

/// By the address of each plan node.
#[derive(Clone, Default)]
pub struct Measurements(Arc<Mutex<HashMap<usize, Arc<Mutex<Totals>>>>>);

impl Measurements {
    pub fn of(&self, plan: &Plan) -> Arc<Mutex<Totals>> {
        self.0.lock().entry(address(plan)).or_default().clone()
    }
}

struct Measured<'p> {
    operator: Boxed<'p>,
    totals: Arc<Mutex<Totals>>,
}

impl Measured<'_> {
    fn add(&self, loops: u64, rows: u64, since: Instant) {
        let mut totals = self.totals.lock();
        *totals = Totals {
            loops: totals.loops + loops,
            rows: totals.rows + rows,
            time: totals.time + since.elapsed(),
        };
    }
}

impl<'p> Operator<'p> for Measured<'p> {
    fn open(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<()> {
        let start = Instant::now();
        self.operator.open(run, cx).inspect(|()| self.add(1, 0, start))
    }

    fn next(&mut self, run: &mut Run<'p>, cx: &mut Context) -> Result<bool> {
        let start = Instant::now();
        self.operator.next(run, cx).inspect(|&has_row| self.add(0, has_row.into(), start))
    }
}

//! One SELECT, in the order in which its clauses take effect.

use super::scope::Output;
use super::{Rewriter, Unprojected};
use crate::catalog::resolved::{self, Derived, Distinct, Select};
use crate::catalog::{AggregateCall, ColumnId, Expr, FrameBound};
use crate::error::Result;
use crate::plan::{Node, Plan, TableCall, Window};
use crate::types::key::SortOrder;
use crate::types::{NO_TYPMOD, Type};

/// A query's derived columns, by the step of the plan that computes them.
#[derive(Default)]
pub struct Calls {
    pub aggregates: Vec<(ColumnId, AggregateCall)>,
    /// The arguments of each `GROUPING(...)`.
    pub groupings: Vec<(ColumnId, Vec<Expr>)>,
    pub windows: Vec<Window>,
    /// The calls of set-returning functions, each after those that it uses.
    pub sets: Vec<(ColumnId, Expr)>,
}

impl Calls {
    /// The place in `windows` of one that has the same keys and frame. It is added if there is
    /// none.
    fn place_of(&mut self, window: Window) -> usize {
        let is_same = |known: &Window| {
            known.partition == window.partition
                && known.order == window.order
                && known.frame == window.frame
        };
        self.windows.iter().position(is_same).unwrap_or_else(|| {
            self.windows.push(window);
            self.windows.len() - 1
        })
    }
}

/// Adds the set-returning calls of a select list. Those that do not use each other's results run
/// side by side.
pub fn apply_sets(mut plan: Plan, mut sets: Vec<(ColumnId, Expr)>) -> Plan {
    while !sets.is_empty() {
        let pending: Vec<ColumnId> = sets.iter().map(|(id, _)| *id).collect();
        let ready =
            sets.extract_if(.., |(_, call)| !call.columns().iter().any(|id| pending.contains(id)));
        let calls =
            ready.map(|(id, call)| TableCall { call, columns: vec![id], spread: None }).collect();
        plan = Node::Functions { calls, ordinality: None }.over([plan]);
    }
    plan
}

/// The window with the most keys goes first, since its order may serve the others too.
fn apply_windows(mut plan: Plan, mut windows: Vec<Window>) -> Plan {
    windows.sort_by_key(|window| std::cmp::Reverse(window.partition.len() + window.order.len()));
    let mut sorted_by = Vec::new();
    for window in windows {
        let partition = window.partition.iter().map(|key| (key.clone(), SortOrder::default()));
        let keys: Vec<_> = partition.chain(window.order.clone()).collect();
        if !sorted_by.starts_with(&keys) {
            plan = Node::Sort(keys.clone()).over([plan]);
            sorted_by = keys;
        }
        plan = Node::Window(Box::new(window)).over([plan]);
    }
    plan
}

impl Rewriter<'_> {
    pub(super) fn select(
        &mut self,
        select: &Select,
        query: &resolved::Query,
    ) -> Result<Unprojected> {
        let first_item = self.scope.items.len();
        let mut plan = self.items(None, &select.from)?;
        let items = first_item..self.scope.items.len();
        let mut calls = self.derived(&query.derived)?;
        let mut outputs = self.outputs(&query.targets)?;
        plan = plan.filtered(self.exprs(&select.filter)?);
        let mut having = self.exprs(&select.having)?;
        let mut order = self.sort_keys(&query.order)?;
        let mut distinct = self.distinct_keys(&select.distinct, &outputs, &mut order)?;

        let is_grouped = !select.groups.is_empty()
            || !having.is_empty()
            || !calls.aggregates.is_empty()
            || !calls.groupings.is_empty();
        if is_grouped {
            let grouping = self.group_by(select, items)?;
            let later = outputs
                .iter_mut()
                .map(|output| &mut output.expr)
                .chain(&mut having)
                .chain(order.iter_mut().map(|(key, _)| key))
                .chain(distinct.iter_mut().flatten());
            plan = self.aggregate(plan, grouping, &mut calls, later)?.filtered(having);
        }

        plan = apply_windows(plan, calls.windows);
        plan = apply_sets(plan, calls.sets);
        self.finish(Unprojected { plan, outputs }, order, distinct, query)
    }

    /// The keys of DISTINCT. Those of DISTINCT ON are added to the order, if it lacks them.
    fn distinct_keys(
        &mut self,
        distinct: &Distinct,
        outputs: &[Output],
        order: &mut Vec<(Expr, SortOrder)>,
    ) -> Result<Option<Vec<Expr>>> {
        Ok(match distinct {
            Distinct::No => None,
            Distinct::All => Some(outputs.iter().map(|output| output.expr.clone()).collect()),
            Distinct::On(keys) => {
                let keys = self.exprs(keys)?;
                for key in &keys {
                    if order.iter().all(|(sorted, _)| sorted != key) {
                        order.push((key.clone(), SortOrder::default()));
                    }
                }
                Some(keys)
            }
        })
    }

    /// Gives each call of an aggregate, window or set-returning function a column.
    pub(super) fn derived(&mut self, derived: &[(ColumnId, Derived)]) -> Result<Calls> {
        let mut calls = Calls::default();
        for (declared, derived) in derived {
            let id = self.new_column();
            let ty = match derived {
                Derived::Aggregate(call) => {
                    calls.aggregates.push((id, self.aggregate_call(call)?));
                    call.call.ty
                }
                Derived::Window { call, window, name: _ } => {
                    let place = calls.place_of(self.window(window)?);
                    calls.windows[place].calls.push((id, self.aggregate_call(call)?));
                    call.call.ty
                }
                Derived::Set(call) => {
                    calls.sets.push((id, self.expr(call)?));
                    call.ty
                }
                Derived::Grouping(operands) => {
                    calls.groupings.push((id, self.exprs(operands)?));
                    Type::INT4
                }
            };
            self.scope.bind(*declared, Expr::column(id, ty, NO_TYPMOD));
        }
        Ok(calls)
    }

    fn window(&mut self, window: &resolved::Window) -> Result<Window> {
        let mut frame = window.frame.clone();
        for bound in [&mut frame.start, &mut frame.end] {
            if let FrameBound::Offset { distance, .. } = bound {
                *distance = self.expr(distance)?;
            }
        }
        let partition = self.exprs(&window.partition)?;
        let order = self.sort_keys(&window.order)?;
        Ok(Window { partition, order, frame, calls: Vec::new() })
    }
}

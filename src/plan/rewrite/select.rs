//! One SELECT, in the order in which its clauses take effect.

use super::{Open, Rewriter};
use crate::catalog::resolved::{self, Derived, Distinct, Select};
use crate::catalog::*;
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
    /// Each after those that it uses.
    pub sets: Vec<(ColumnId, Expr)>,
}

/// Calls that do not use each other's results run side by side.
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
    pub(super) fn select(&mut self, select: &Select, query: &resolved::Query) -> Result<Open> {
        let first_item = self.scope.items.len();
        let mut plan = self.items(None, &select.from)?;
        let items = first_item..self.scope.items.len();
        let mut calls = self.derived(&query.derived)?;
        let mut outputs = self.outputs(&query.targets)?;
        plan = plan.filtered(self.exprs(&select.filter)?);
        let mut having = self.exprs(&select.having)?;
        let mut order = self.sort_keys(&query.order)?;
        let mut unique = match &select.distinct {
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
        };
        if !(select.groups.is_empty()
            && having.is_empty()
            && calls.aggregates.is_empty()
            && calls.groupings.is_empty())
        {
            let grouping = self.group_by(select, items)?;
            let later = outputs
                .iter_mut()
                .map(|output| &mut output.expr)
                .chain(&mut having)
                .chain(order.iter_mut().map(|(key, _)| key))
                .chain(unique.iter_mut().flatten());
            plan = self.aggregate(plan, grouping, &mut calls, later)?.filtered(having);
        }
        plan = apply_sets(apply_windows(plan, calls.windows), calls.sets);
        self.finish((plan, outputs), order, unique, query)
    }

    pub(super) fn derived(&mut self, derived: &[(ColumnId, Derived)]) -> Result<Calls> {
        let mut calls = Calls::default();
        for (own, derived) in derived {
            let id = self.new_column();
            let ty = match derived {
                Derived::Aggregate(call) => {
                    calls.aggregates.push((id, self.aggregate_call(call)?));
                    call.call.ty
                }
                Derived::Window { call, window, name: _ } => {
                    let window = self.window(window)?;
                    let is_same = |known: &Window| {
                        (&known.partition, &known.order, &known.frame)
                            == (&window.partition, &window.order, &window.frame)
                    };
                    let place =
                        calls.windows.iter().position(is_same).unwrap_or(calls.windows.len());
                    if place == calls.windows.len() {
                        calls.windows.push(window);
                    }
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
            self.scope.bind(*own, Expr::column(id, ty, NO_TYPMOD));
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
        let (partition, order) = (self.exprs(&window.partition)?, self.sort_keys(&window.order)?);
        Ok(Window { partition, order, frame, calls: Vec::new() })
    }
}

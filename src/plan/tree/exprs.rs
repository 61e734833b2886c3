//! The expressions that one operator holds.

use super::{
    Action, Aggregate, IndexCondition, IndexScan, KeyMatch, Modify, Node, OnConflict, Recheck,
    RowCheck, TableCall, Window, Write,
};
use crate::catalog::{AggregateCall, ColumnId, Expr, Frame, FrameBound};

/// Makes a module that lists an operator's expressions. It is used for shared and for mutable
/// references, so that the two lists cannot differ.
macro_rules! listing {
    ($module:ident, $iter:ident $(, $m:tt)?) => {
        mod $module {
            use super::*;

            type List<'a> = Vec<&'a $($m)? Expr>;

            pub fn of_node(node: &$($m)? Node) -> List<'_> {
                let mut all = Vec::new();
                match node {
                    Node::Scan(scan) => {
                        if let Some(IndexScan { conditions, .. }) = &$($m)? scan.index {
                            for condition in conditions {
                                add_index_condition(condition, &mut all);
                            }
                        }
                    }
                    Node::Append { pruning: Some(condition), .. } => {
                        add_index_condition(condition, &mut all)
                    }
                    Node::Values { rows, .. } => all.extend(rows.$iter().flatten()),
                    Node::Functions { calls, .. } => {
                        all.extend(calls.$iter().map(|TableCall { call, .. }| call))
                    }
                    Node::Filter(exprs) | Node::Distinct(exprs) => all.extend(exprs),
                    Node::Project(columns) => all.extend(columns.$iter().map(|(_, expr)| expr)),
                    Node::Join { on, hash_keys, .. } => {
                        all.extend(on);
                        all.extend(hash_keys.$iter().flat_map(|(left, right)| [left, right]));
                    }
                    Node::Aggregate(aggregate) => {
                        let Aggregate { keys, calls, .. } = &$($m)? **aggregate;
                        all.extend(keys.$iter().map(|(_, key)| key));
                        add_calls(calls, &mut all);
                    }
                    Node::Window(window) => add_window(window, &mut all),
                    Node::Sort(keys) => all.extend(keys.$iter().map(|(key, _)| key)),
                    Node::Limit { count, offset, ties } => {
                        all.extend(ties.$iter().chain(count).chain(offset))
                    }
                    Node::LockRows { recheck, .. } => add_recheck(recheck, &mut all),
                    Node::Modify(modify) => add_modify(modify, &mut all),
                    Node::Append { pruning: None, .. }
                    | Node::SetOperation { .. }
                    | Node::Cte { .. }
                    | Node::Recursive { .. }
                    | Node::CteScan { .. } => {}
                }
                all
            }

            fn add_index_condition<'a>(condition: &'a $($m)? IndexCondition, all: &mut List<'a>) {
                let IndexCondition { prefix, lower, upper, .. } = condition;
                for key in prefix {
                    if let KeyMatch::Equal(value) | KeyMatch::AnyOf(value) = key {
                        all.push(value);
                    }
                }
                all.extend(lower.$iter().chain(upper).map(|(bound, _)| bound));
            }

            fn add_calls<'a>(calls: &'a $($m)? [(ColumnId, AggregateCall)], all: &mut List<'a>) {
                for (_, AggregateCall { call, order, filter, .. }) in calls {
                    all.extend(call.args.$iter().chain(filter));
                    all.extend(order.$iter().map(|(key, _)| key));
                }
            }

            pub fn add_window<'a>(window: &'a $($m)? Window, all: &mut List<'a>) {
                let Window { partition, order, frame: Frame { start, end, .. }, calls } = window;
                all.extend(partition);
                all.extend(order.$iter().map(|(key, _)| key));
                for bound in [start, end] {
                    if let FrameBound::Offset { distance, .. } = bound {
                        all.push(distance);
                    }
                }
                add_calls(calls, all);
            }

            fn add_recheck<'a>(steps: &'a $($m)? [Recheck], all: &mut List<'a>) {
                for step in steps {
                    match step {
                        Recheck::Require(expr)
                        | Recheck::Project(_, expr)
                        | Recheck::NullUnless(expr, _) => all.push(expr),
                    }
                }
            }

            fn add_modify<'a>(modify: &'a $($m)? Modify, all: &mut List<'a>) {
                let Modify { actions, recheck, on_conflict, checks, instead_of, .. } = modify;
                all.extend(checks.$iter().map(|RowCheck { condition, .. }| condition));
                all.extend(instead_of.$iter().flatten());
                add_recheck(recheck, all);

                let conflict_action = on_conflict.$iter().map(|OnConflict { action, .. }| action);
                for Action { condition, write, .. } in actions.$iter().chain(conflict_action) {
                    all.extend(condition);
                    if let Write::Insert(values) | Write::Update(values) = write {
                        all.extend(values.$iter().map(|(_, value)| value));
                    }
                }
            }
        }
    };
}

listing!(shared, iter);
listing!(mutable, iter_mut, mut);

impl Node {
    /// The expressions of this operator, without those of its inputs. Of a call of an aggregate,
    /// only the parts that are computed from rows are listed.
    pub fn exprs(&self) -> Vec<&Expr> {
        shared::of_node(self)
    }

    pub fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        mutable::of_node(self)
    }
}

impl Window {
    pub fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        let mut all = Vec::new();
        mutable::add_window(self, &mut all);
        all
    }
}

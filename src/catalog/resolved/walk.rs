//! Walking a resolved query.

use super::*;
use crate::catalog::{ColumnSet, FrameBound, Op};

/// Defines the walk once, for shared and for mutable references. It names every field of the main
/// types, so that a new field cannot be forgotten.
macro_rules! walk {
    ($node:ident, $walker:ident, $method:ident, $iter:ident $(, $mutable:tt)?) => {
        #[allow(dead_code, reason = "nothing changes a whole query yet")]
        pub enum $node<'a> {
            Expr(&'a $($mutable)? Expr),
            Item(&'a $($mutable)? FromItem),
            Query(&'a $($mutable)? Query),
        }

        impl Query {
            /// Visits every node from the leaves up. The lists of items' columns only declare, and
            /// are left out.
            pub fn $method(&$($mutable)? self, visit: &mut dyn FnMut($node<'_>)) {
                $walker(visit).query(self);
            }
        }

        struct $walker<'v>(&'v mut dyn FnMut($node<'_>));

        impl $walker<'_> {
            fn exprs<'e>(&mut self, exprs: impl IntoIterator<Item = &'e $($mutable)? Expr>) {
                for expr in exprs {
                    self.expr(expr);
                }
            }

            fn expr(&mut self, expr: &$($mutable)? Expr) {
                for arg in expr.args.$iter() {
                    self.expr(arg);
                }
                if let Op::SubLink(sublink) = &$($mutable)? expr.op {
                    self.query(&$($mutable)? sublink.query);
                }
                (self.0)($node::Expr(expr));
            }

            fn query(&mut self, query: &$($mutable)? Query) {
                let Query {
                    with, body, targets, derived, order, limit, offset, with_ties: _, locking: _
                } = query;
                for Cte { query, cycle, .. } in with.$iter().flat_map(|with| with.ctes.$iter()) {
                    self.query(query);
                    if let Some(Cycle { closing, otherwise, .. }) = cycle {
                        self.exprs([closing, otherwise]);
                    }
                }
                self.body(body);
                for (_, derived) in derived {
                    match derived {
                        Derived::Aggregate(call) => self.call(call),
                        Derived::Window { call, window, name: _ } => {
                            self.call(call);
                            self.window(window);
                        }
                        Derived::Set(call) => self.expr(call),
                        Derived::Grouping(operands) => self.exprs(operands),
                    }
                }
                self.exprs(targets.$iter().map(|Output { expr, .. }| expr));
                self.exprs(order.$iter().map(|(key, _)| key).chain(limit).chain(offset));
                (self.0)($node::Query(query));
            }

            fn body(&mut self, body: &$($mutable)? Body) {
                match body {
                    Body::Select(select) => self.select(select),
                    Body::Values(rows) => self.exprs(rows.$iter().flatten()),
                    Body::SetOperation { left, right, .. } => {
                        self.query(left);
                        self.query(right);
                    }
                    Body::Insert(insert) => self.insert(insert),
                    Body::Change(change) => {
                        let Change { table, assignments, from, filter, cursor } =
                            &$($mutable)? **change;
                        self.item(table);
                        for item in from {
                            self.item(item);
                        }
                        self.exprs(filter.$iter().chain(cursor));
                        if let Some(assignments) = assignments {
                            self.assignments(assignments);
                        }
                    }
                    Body::Merge(merge) => {
                        let Merge { table, source, on, clauses } = &$($mutable)? **merge;
                        self.item(table);
                        self.item(source);
                        self.expr(on);
                        for MergeClause { condition, action, is_matched: _ } in clauses {
                            self.exprs(condition);
                            if let MergeAction::Update(row) | MergeAction::Insert { row, .. } =
                                action
                            {
                                self.assignments(row);
                            }
                        }
                    }
                    Body::Call(call) => self.expr(call),
                }
            }

            fn select(&mut self, select: &$($mutable)? Select) {
                let Select {
                    distinct, from, filter, groups, has_distinct_groups: _, having, windows
                } = select;
                for item in from {
                    self.item(item);
                }
                self.exprs(filter.$iter().chain(having));
                for group in groups {
                    self.group(group);
                }
                for (_, window) in windows {
                    self.window(window);
                }
                if let Distinct::On(keys) = distinct {
                    self.exprs(keys);
                }
            }

            fn group(&mut self, group: &$($mutable)? Group) {
                match group {
                    Group::Keys(keys) => self.exprs(keys),
                    Group::Rollup(units) | Group::Cube(units) => {
                        self.exprs(units.$iter().flatten());
                    }
                    Group::Sets(groups) => {
                        for group in groups {
                            self.group(group);
                        }
                    }
                }
            }

            fn call(&mut self, aggregate: &$($mutable)? AggregateCall) {
                let AggregateCall { call, order, filter, distinct: _ } = aggregate;
                self.expr(call);
                self.exprs(order.$iter().map(|(key, _)| key).chain(filter));
            }

            fn window(&mut self, window: &$($mutable)? Window) {
                let Window { partition, order, frame: Frame { start, end, .. } } = window;
                self.exprs(partition.$iter().chain(order.$iter().map(|(key, _)| key)));
                for bound in [start, end] {
                    if let FrameBound::Offset { distance, .. } = bound {
                        self.expr(distance);
                    }
                }
            }

            fn item(&mut self, item: &$($mutable)? FromItem) {
                match &$($mutable)? item.kind {
                    ItemKind::Table { .. } | ItemKind::Cte(_) => {}
                    ItemKind::Subquery { query, .. } => self.query(query),
                    ItemKind::Functions { calls, .. } => {
                        self.exprs(calls.$iter().map(|TableFunction { call, .. }| call));
                    }
                    ItemKind::Join(join) => {
                        let Join { left, right, on, .. } = &$($mutable)? **join;
                        self.item(left);
                        self.item(right);
                        self.exprs(on);
                    }
                }
                (self.0)($node::Item(item));
            }

            fn insert(&mut self, insert: &$($mutable)? Insert) {
                let Insert { table, source, rows, on_conflict, overriding: _ } = insert;
                self.item(table);
                if let Some((query, _)) = source {
                    self.query(query);
                }
                for row in rows {
                    self.assignments(row);
                }
                let Some(OnConflict { arbiter, update }) = on_conflict else { return };
                if let Arbiter::Keys { keys, predicate } = arbiter {
                    self.exprs(keys.$iter().chain(predicate));
                }
                if let Some(ConflictUpdate { excluded, assignments, filter }) = update {
                    self.item(excluded);
                    self.assignments(assignments);
                    self.exprs(filter);
                }
            }

            fn assignments(&mut self, assignments: &$($mutable)? [Assignment]) {
                self.exprs(assignments.$iter().flat_map(|Assignment { value, .. }| value));
            }
        }
    };
}

walk!(Node, Walker, walk, iter);
walk!(NodeMut, WalkerMut, walk_mut, iter_mut, mut);

impl Query {
    /// Visits every node of every expression, those of its subqueries too.
    pub fn visit_exprs(&self, visit: &mut dyn FnMut(&Expr)) {
        self.walk(&mut |node| {
            if let Node::Expr(expr) = node {
                visit(expr);
            }
        });
    }

    /// Changes every node of every expression, those of its subqueries too.
    pub fn rewrite_exprs(&mut self, change: &mut dyn FnMut(&mut Expr)) {
        self.walk_mut(&mut |node| {
            if let NodeMut::Expr(expr) = node {
                change(expr);
            }
        });
    }

    /// The ids that its expressions read, its own among them.
    pub fn read_ids(&self) -> ColumnSet {
        let mut ids = ColumnSet::new();
        self.visit_exprs(&mut |expr| ids.extend(expr.as_column()));
        ids
    }
}

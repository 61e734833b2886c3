//! Walking a resolved query, and finding what it reads and writes.

use std::collections::BTreeSet;

use super::*;
use crate::catalog::{Address, ColumnSet, FrameBound, Op, Part};

/// Defines the walk once, for both kinds of reference.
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
                exprs.into_iter().for_each(|expr| self.expr(expr));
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
                let Query { with, body, targets, derived, order, limit, offset, with_ties: _, locking: _ } = query;
                for Cte { query, cycle, .. } in with.$iter().flat_map(|with| with.ctes.$iter()) {
                    self.query(query);
                    self.exprs(cycle.$iter().flat_map(|Cycle { closing, otherwise, .. }| [closing, otherwise]));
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
                        let Change { table, assignments, from, filter, cursor } = &$($mutable)? **change;
                        self.item(table);
                        from.$iter().for_each(|item| self.item(item));
                        self.exprs(filter.$iter().chain(cursor));
                        assignments.$iter().for_each(|assignments| self.assignments(assignments));
                    }
                    Body::Merge(merge) => {
                        let Merge { table, source, on, clauses } = &$($mutable)? **merge;
                        self.item(table);
                        self.item(source);
                        self.expr(on);
                        for MergeClause { condition, action, is_matched: _ } in clauses {
                            self.exprs(condition);
                            if let MergeAction::Update(row) | MergeAction::Insert { row, .. } = action {
                                self.assignments(row);
                            }
                        }
                    }
                    Body::Call(call) => self.expr(call),
                }
            }

            fn select(&mut self, select: &$($mutable)? Select) {
                let Select { distinct, from, filter, groups, has_distinct_groups: _, having, windows } = select;
                from.$iter().for_each(|item| self.item(item));
                self.exprs(filter.$iter().chain(having));
                groups.$iter().for_each(|group| self.group(group));
                windows.$iter().for_each(|(_, window)| self.window(window));
                if let Distinct::On(keys) = distinct {
                    self.exprs(keys);
                }
            }

            fn group(&mut self, group: &$($mutable)? Group) {
                match group {
                    Group::Keys(keys) => self.exprs(keys),
                    Group::Rollup(units) | Group::Cube(units) => self.exprs(units.$iter().flatten()),
                    Group::Sets(groups) => groups.$iter().for_each(|group| self.group(group)),
                }
            }

            fn call(&mut self, AggregateCall { call, order, filter, distinct: _ }: &$($mutable)? AggregateCall) {
                self.expr(call);
                self.exprs(order.$iter().map(|(key, _)| key).chain(filter));
            }

            fn window(&mut self, Window { partition, order, frame: Frame { start, end, .. } }: &$($mutable)? Window) {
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
                    ItemKind::Functions { calls, .. } => self.exprs(calls.$iter().map(|TableFunction { call, .. }| call)),
                    ItemKind::Join(join) => {
                        let Join { left, right, on, .. } = &$($mutable)? **join;
                        self.item(left);
                        self.item(right);
                        self.exprs(on);
                    }
                }
                (self.0)($node::Item(item));
            }

            fn insert(&mut self, Insert { table, source, rows, on_conflict, overriding: _ }: &$($mutable)? Insert) {
                self.item(table);
                source.$iter().for_each(|(query, _)| self.query(query));
                rows.$iter().for_each(|row| self.assignments(row));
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
    pub fn visit_exprs(&self, visit: &mut dyn FnMut(&Expr)) {
        self.walk(&mut |node| {
            if let Node::Expr(expr) = node {
                visit(expr);
            }
        });
    }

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

impl Body {
    /// The relation that it writes, and what it assigns there.
    fn writes(&self) -> Option<(Oid, Vec<&Assignment>)> {
        let mut all = Vec::new();
        let table = match self {
            Self::Insert(insert) => {
                let update = insert.on_conflict.as_ref().and_then(|clause| clause.update.as_ref());
                all.extend(
                    insert.rows[0]
                        .iter()
                        .chain(update.into_iter().flat_map(|update| &update.assignments)),
                );
                &insert.table
            }
            Self::Change(change) => {
                all.extend(change.assignments.iter().flatten());
                &change.table
            }
            Self::Merge(merge) => {
                for clause in &merge.clauses {
                    if let MergeAction::Update(row) | MergeAction::Insert { row, .. } =
                        &clause.action
                    {
                        all.extend(row);
                    }
                }
                &merge.table
            }
            Self::Select(_) | Self::Values(_) | Self::SetOperation { .. } | Self::Call(_) => {
                return None;
            }
        };
        Some((table.relation()?, all))
    }
}

impl Definition {
    /// The tables and views that it names.
    pub fn relations(&self) -> BTreeSet<Oid> {
        let mut relations = BTreeSet::new();
        self.query.walk(&mut |node| {
            if let Node::Item(item) = node {
                relations.extend(item.relation());
            }
        });
        relations
    }

    /// All that it needs in order to keep its meaning. A whole row needs none of its columns.
    pub fn needs(&self) -> Vec<Address> {
        let read = self.query.read_ids();
        let columns_read = |relation: Oid, columns: &[ItemColumn], needs: &mut Vec<Address>| {
            for column in columns
                .iter()
                .filter(|column| column.expr.as_column().is_some_and(|id| read.contains(&id)))
            {
                needs.extend(
                    column.position.map(|position| Address(relation, Part::Column(position))),
                );
            }
        };
        let mut needs: Vec<Address> = self
            .relied_keys
            .iter()
            .map(|&(table, key)| Address(table, Part::Constraint(key)))
            .collect();
        self.query.walk(&mut |node| match node {
            Node::Expr(expr) => needs.extend(expr.own_needs()),
            Node::Item(item) => {
                if let Some(relation) = item.relation() {
                    needs.push(Address::whole(relation));
                    columns_read(relation, &item.columns, &mut needs);
                }
                for (function, columns) in item.functions() {
                    if let Some(relation) = function.call.ty.base().object() {
                        columns_read(relation, columns, &mut needs);
                    }
                }
            }
            Node::Query(query) => {
                if let Some((table, assignments)) = query.body.writes() {
                    needs.extend(
                        assignments.iter().map(|own| Address(table, Part::Column(own.position))),
                    );
                }
                if let Body::Insert(insert) = &query.body
                    && let Some(OnConflict { arbiter: Arbiter::Constraint { table, oid }, .. }) =
                        insert.on_conflict
                {
                    needs.push(Address(table, Part::Constraint(oid)));
                }
            }
        });
        needs
    }
}

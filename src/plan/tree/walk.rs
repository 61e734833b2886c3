//! Building plans, walking them, and finding the columns that they define and read.

use super::*;
use crate::catalog::{ColumnSet, FrameBound};

/// Lists a node's expressions once, for both kinds of reference.
macro_rules! expressions {
    ($name:ident, $iter:ident $(, $mutable:tt)?) => {
        pub fn $name(&$($mutable)? self) -> Vec<&$($mutable)? Expr> {
            fn of_calls<'a>(calls: &'a $($mutable)? [(ColumnId, AggregateCall)], all: &mut Vec<&'a $($mutable)? Expr>) {
                for (_, AggregateCall { call, order, filter, .. }) in calls {
                    all.extend(call.args.$iter().chain(filter).chain(order.$iter().map(|(key, _)| key)));
                }
            }
            fn of_probe(IndexCondition { prefix, lower, upper, .. }: &$($mutable)? IndexCondition) -> impl Iterator<Item = &$($mutable)? Expr> {
                let keys = prefix.$iter().filter_map(|key| if let KeyMatch::Equal(e) | KeyMatch::AnyOf(e) = key { Some(e) } else { None });
                keys.chain(lower.$iter().chain(upper).map(|(bound, _)| bound))
            }
            fn of_recheck(step: &$($mutable)? Recheck) -> &$($mutable)? Expr {
                let (Recheck::Require(expr) | Recheck::Project(_, expr) | Recheck::NullUnless(expr, _)) = step;
                expr
            }
            let mut all = Vec::new();
            match self {
                Node::Scan(scan) => all.extend(scan.index.$iter().flat_map(|index| index.probes.$iter()).flat_map(of_probe)),
                Node::Append { probe, .. } => all.extend(probe.$iter().flat_map(of_probe)),
                Node::Values { rows, .. } => all.extend(rows.$iter().flatten()),
                Node::Functions { calls, .. } => all.extend(calls.$iter().map(|TableCall { call, .. }| call)),
                Node::Filter(exprs) | Node::Distinct(exprs) => all.extend(exprs),
                Node::Project(columns) => all.extend(columns.$iter().map(|(_, expr)| expr)),
                Node::Join { on, hash_keys, .. } => all.extend(on.$iter().chain(hash_keys.$iter().flat_map(|(a, b)| [a, b]))),
                Node::Aggregate(aggregate) => {
                    all.extend(aggregate.keys.$iter().map(|(_, key)| key));
                    of_calls(&$($mutable)? aggregate.calls, &mut all);
                }
                Node::Window(window) => {
                    let Window { partition, order, frame: Frame { start, end, .. }, calls } = &$($mutable)? **window;
                    all.extend(partition.$iter().chain(order.$iter().map(|(key, _)| key)));
                    all.extend([start, end].into_iter().filter_map(|bound| if let FrameBound::Offset { distance, .. } = bound { Some(distance) } else { None }));
                    of_calls(calls, &mut all);
                }
                Node::Sort(keys) => all.extend(keys.$iter().map(|(key, _)| key)),
                Node::Limit { count, offset, ties } => all.extend(ties.$iter().chain(count).chain(offset)),
                Node::LockRows { recheck, .. } => all.extend(recheck.$iter().map(of_recheck)),
                Node::Modify(modify) => {
                    let Modify { actions, recheck, on_conflict, checks, instead_of, .. } = &$($mutable)? **modify;
                    all.extend(checks.$iter().map(|RowCheck { condition, .. }| condition).chain(instead_of.$iter().flatten()));
                    all.extend(recheck.$iter().map(of_recheck));
                    for Action { condition, write, .. } in actions.$iter().chain(on_conflict.$iter().map(|OnConflict { action, .. }| action)) {
                        all.extend(condition);
                        if let Write::Insert(values) | Write::Update(values) = write {
                            all.extend(values.$iter().map(|(_, value)| value));
                        }
                    }
                }
                Node::SetOperation { .. } | Node::With { .. } | Node::Recursive { .. } | Node::CteScan { .. } => {}
            }
            all
        }
    };
}

impl Node {
    expressions!(exprs, iter);
    expressions!(exprs_mut, iter_mut, mut);

    /// The ids that it holds outside its expressions: those that it defines, and those that it
    /// reads.
    pub fn ids(&self) -> (Vec<&ColumnId>, Vec<&ColumnId>) {
        let (mut defined, mut read) = (Vec::new(), Vec::new());
        match self {
            Node::Scan(scan) => {
                defined.extend(scan.columns.iter().map(|(_, id)| id).chain(scan.row_id.iter()))
            }
            Node::Values { columns, .. } => defined.extend(columns),
            Node::Functions { calls, ordinality } => {
                defined.extend(calls.iter().flat_map(|call| call.columns.iter()).chain(ordinality))
            }
            Node::Project(columns) => defined.extend(columns.iter().map(|(id, _)| id)),
            Node::Aggregate(aggregate) => {
                defined.extend(
                    aggregate
                        .keys
                        .iter()
                        .map(|(id, _)| id)
                        .chain(aggregate.calls.iter().map(|(id, _)| id)),
                );
                defined.extend(aggregate.set_number.iter());
            }
            Node::Window(window) => defined.extend(window.calls.iter().map(|(id, _)| id)),
            Node::SetOperation { columns, sources, .. } => {
                (defined, read) = (columns.iter().collect(), sources.iter().flatten().collect())
            }
            Node::With { table, sources, .. } => {
                (defined, read) = (vec![table], sources.iter().collect())
            }
            Node::Recursive { table, columns, sources, .. } => {
                (defined, read) =
                    (columns.iter().chain([table]).collect(), sources.iter().flatten().collect());
            }
            Node::CteScan { table, columns, .. } => {
                (defined, read) = (columns.iter().collect(), vec![table])
            }
            Node::LockRows { marks, recheck } => {
                for RowMark { member, row_id, columns, .. } in marks {
                    read.extend(member.iter().chain([row_id]));
                    defined.extend(columns.iter().map(|(_, id)| id));
                }
                for step in recheck {
                    match step {
                        Recheck::Require(_) => {}
                        Recheck::Project(id, _) => defined.push(id),
                        Recheck::NullUnless(_, ids) => defined.extend(ids),
                    }
                }
            }
            Node::Modify(modify) => {
                let Modify {
                    target: RowMark { member, row_id, columns, .. },
                    actions,
                    on_conflict,
                    is_merge,
                    ..
                } = &**modify;
                defined.extend(
                    columns
                        .iter()
                        .chain(on_conflict.iter().flat_map(|conflict| conflict.excluded.iter()))
                        .map(|(_, id)| id),
                );
                let is_matched = *is_merge || actions[0].is_matched;
                read.extend(member.iter().filter(|_| is_matched));
                if is_matched { &mut read } else { &mut defined }.push(row_id);
            }
            Node::Append { .. }
            | Node::Filter(_)
            | Node::Join { .. }
            | Node::Sort(_)
            | Node::Distinct(_)
            | Node::Limit { .. } => {}
        }
        (defined, read)
    }

    pub fn aggregate_calls(&self) -> &[(ColumnId, AggregateCall)] {
        match self {
            Self::Aggregate(aggregate) => &aggregate.calls,
            Self::Window(window) => &window.calls,
            _ => &[],
        }
    }

    pub fn is_barrier(&self) -> bool {
        matches!(self, Self::Limit { count: None, offset: None, .. })
    }

    pub fn over(self, inputs: impl Into<Vec<Plan>>) -> Plan {
        Plan { node: self, inputs: inputs.into(), properties: PlanProperties::default() }
    }
}

impl Plan {
    /// One row with no columns.
    pub fn unit() -> Self {
        Node::Values { columns: Vec::new(), rows: vec![Vec::new()] }.over([])
    }

    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::unit())
    }

    pub fn filtered(self, conditions: Vec<Expr>) -> Self {
        if conditions.is_empty() { self } else { Node::Filter(conditions).over([self]) }
    }

    /// No condition that could reveal what it is tried on is moved below a barrier.
    pub fn behind_barrier(self) -> Self {
        Node::Limit { count: None, offset: None, ties: Vec::new() }.over([self])
    }

    pub fn computing(self, columns: Vec<(ColumnId, Expr)>) -> Self {
        if columns.is_empty() { self } else { Node::Project(columns).over([self]) }
    }

    pub fn join(kind: JoinKind, left: Self, right: Self, on: Vec<Expr>) -> Self {
        Node::Join { kind, on, hash_keys: Vec::new() }.over([left, right])
    }

    pub fn visit_exprs(&self, visit: &mut dyn FnMut(&Expr)) {
        self.inputs.iter().for_each(|input| input.visit_exprs(visit));
        self.node.exprs().into_iter().for_each(|expr| expr.visit(visit));
    }

    pub fn rewrite_exprs(&mut self, change: &mut dyn FnMut(&mut Expr)) {
        self.inputs.iter_mut().for_each(|input| input.rewrite_exprs(change));
        self.node.exprs_mut().into_iter().for_each(|expr| expr.rewrite(change));
    }

    /// Whether any node passes the test. Does not look into subqueries.
    pub fn any(&self, test: &mut impl FnMut(&Node) -> bool) -> bool {
        test(&self.node) || self.inputs.iter().any(|input| input.any(test))
    }

    /// Visits every node, those of subqueries too.
    pub fn visit_nodes(&self, visit: &mut dyn FnMut(&Node)) {
        let mut own = |plan: &Plan| plan.any(&mut |node| (visit(node), false).1);
        own(self);
        self.visit_exprs(&mut |expr| {
            if let Some(subquery) = expr.op.as_subquery() {
                own(&subquery.plan);
            }
        });
    }

    /// Changes every node from the leaves up, those of subqueries too.
    pub fn rewrite_nodes(&mut self, change: &mut dyn FnMut(&mut Plan)) {
        fn own(plan: &mut Plan, change: &mut dyn FnMut(&mut Plan)) {
            plan.inputs.iter_mut().for_each(|input| own(input, change));
            change(plan);
        }
        self.rewrite_exprs(&mut |expr| {
            if let Some(subquery) = expr.op.as_subquery_mut() {
                own(&mut subquery.plan, change);
            }
        });
        own(self, change);
    }

    pub fn is_volatile(&self) -> bool {
        let mut is_volatile =
            self.any(&mut |node| matches!(node, Node::Modify(_) | Node::LockRows { .. }));
        self.visit_exprs(&mut |expr| {
            is_volatile |= expr.own_volatility() == crate::functions::Volatility::Volatile
        });
        is_volatile
    }

    /// The columns that it defines or passes on.
    pub fn provided(&self) -> ColumnSet {
        let passed = match self.node {
            Node::Aggregate(_) | Node::SetOperation { .. } | Node::Recursive { .. } => &[],
            Node::Join { kind: JoinKind::Semi | JoinKind::Anti, .. } => &self.inputs[..1],
            Node::With { .. } => &self.inputs[1..],
            _ => &self.inputs[..],
        };
        passed
            .iter()
            .flat_map(Plan::provided)
            .chain(self.node.ids().0.into_iter().copied())
            .collect()
    }

    /// The columns that it reads from outside.
    pub fn free_columns(&self) -> ColumnSet {
        let (mut defined, mut read) = (ColumnSet::new(), ColumnSet::new());
        self.visit_nodes(&mut |node| {
            let ids = node.ids();
            defined.extend(ids.0);
            read.extend(ids.1);
        });
        self.visit_exprs(&mut |expr| read.extend(expr.as_column()));
        &read - &defined
    }
}

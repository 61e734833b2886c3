//! What a plan's shape tells of its runs: how long they can take, and what they write.

use std::sync::Arc;

use crate::catalog::{
    Catalog, Expr, Function, FunctionKind, FunctionProperties, Generation, Op, Relation, Volatility,
};
use crate::plan::{Node, Plan, Write};
use crate::storage::TreeId;
use crate::txn::Transaction;
use crate::types::{Category, Oid};

const MAX_LIGHT_COST: f64 = 50_000.0;
const MAX_LIGHT_VALUES: usize = 20;
const MAX_LIGHT_NODES: usize = 31;

/// What one walk over a plan finds. [`super::Compiled`] explains the fields.
pub struct Profile {
    pub is_short: bool,
    pub is_light: bool,
    pub writing_command: Option<&'static str>,
    pub sizes: Vec<(TreeId, u64)>,
}

impl Profile {
    pub fn of(plan: &Plan, catalog: &Catalog, txn: &Transaction) -> Self {
        let mut profile = Self {
            is_short: true,
            is_light: plan.properties.cost < MAX_LIGHT_COST,
            writing_command: None,
            sizes: Vec::new(),
        };
        let mut node_count = 0;
        plan.visit_nodes(&mut |node| {
            node_count += 1;
            profile.add_node(node, catalog, txn);
        });
        plan.visit_exprs(&mut |expr| profile.is_light &= is_cheap(expr));
        profile.is_light &= node_count <= MAX_LIGHT_NODES;
        profile.is_short &= profile.is_light;
        profile
    }

    fn add_node(&mut self, node: &Node, catalog: &Catalog, txn: &Transaction) {
        match node {
            Node::Scan(scan) if scan.index.as_ref().is_none_or(|index| !index.is_unique) => {
                self.is_short = false;
                match catalog.find_relation(scan.relation) {
                    Some(table) if table.is_stored() => {
                        let tree = catalog.tree(table);
                        self.sizes.push((tree, txn.size_of(tree)));
                    }
                    _ => self.is_light = false,
                }
            }
            Node::Values { rows, .. } => {
                self.is_short &= rows.len() <= 1;
                self.is_light &= rows.len() <= MAX_LIGHT_VALUES;
            }
            Node::Functions { .. } | Node::Recursive { .. } => self.is_light = false,
            Node::Append { .. } | Node::SetOperation { .. } | Node::Aggregate(_) => {
                self.is_short = false;
            }
            Node::Modify(modify) => {
                let is_plain =
                    |table: &Arc<Relation>| table.triggers.is_empty() && !table.is_partitioned();
                self.is_light &= catalog.find_relation(modify.target.table).is_some_and(is_plain);
                // A read-only transaction may write to temporary tables.
                if !is_temporary(catalog, modify.target.table) {
                    self.writing_command.get_or_insert(modify.command());
                }
            }
            Node::LockRows { marks, .. }
                if !marks.iter().all(|mark| is_temporary(catalog, mark.table)) =>
            {
                self.writing_command.get_or_insert("SELECT FOR UPDATE");
            }
            _ => {}
        }
    }
}

pub fn is_temporary(catalog: &Catalog, relation: Oid) -> bool {
    catalog.find_relation(relation).is_some_and(|relation| relation.is_temporary())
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

/// Whether a plan only changes rows that it finds by a plain scan, and calls nothing volatile.
/// With a unique index, that is one row.
pub fn is_one_row_change(plan: &Plan) -> bool {
    let mut change_count = 0;
    let mut is_plain = true;
    plan.visit_nodes(&mut |node| match node {
        Node::Modify(modify) => {
            change_count += 1;
            is_plain &= modify.actions.iter().all(|action| action.is_matched);
        }
        _ => is_plain &= matches!(node, Node::Scan(_) | Node::Filter(_) | Node::Project(_)),
    });
    plan.visit_exprs(&mut |expr| is_plain &= expr.own_volatility() != Volatility::Volatile);
    change_count == 1 && is_plain
}

/// Whether a short plan inserts or updates one row, and reads no other.
pub fn may_violate_locks(plan: &Plan, catalog: &Catalog) -> bool {
    let Node::Modify(modify) = &plan.node else { return false };
    let Some(table) =
        catalog.find_relation(modify.target.table).filter(|table| table.parents.is_empty())
    else {
        return false;
    };

    let mut scan_count = 0;
    let mut has_subquery = false;
    plan.visit_nodes(&mut |node| scan_count += usize::from(matches!(node, Node::Scan(_))));
    plan.visit_exprs(&mut |expr| has_subquery |= matches!(expr.op, Op::Subquery(_)));

    // A key, its own or a foreign one, is checked against other rows.
    let is_checked = |position: usize| {
        catalog.indexes(table.oid).any(|(_, index)| {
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

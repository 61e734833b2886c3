//! What a foreign key does when a row that it refers to is deleted or changes its key.
//!
//! Each action is a small plan over the referencing table. CASCADE, SET NULL and SET DEFAULT write
//! the rows that refer to the old key, and NO ACTION and RESTRICT look for one. The plan is built
//! here and not from SQL, then optimized like any other, so it uses an index if there is one.

use std::sync::Arc;

use super::foreign_key::{describe, is_present};
use super::on_table;
use crate::catalog::{
    Catalog, ColumnId, Constraint, Expr, ForeignKey, KeyAction, KeyPair, Op, Relation, TABLE_OID,
};
use crate::error::{Result, error};
use crate::executor::{Compiled, Context, Running, evaluate_row};
use crate::plan::bind::Binder;
use crate::plan::{
    Action, LockStrength, LockWait, Modify, Node, Planning, Query, Recheck, Scan, Write,
};
use crate::runtime::leave_worker;
use crate::txn::LockMode;
use crate::types::{Oid, Type, Value};

/// Deals with the rows of `child` that refer to `old`, which has been updated to `new` or deleted.
pub fn run(
    cx: &mut Context,
    child: &Relation,
    constraint: &Constraint,
    key: &ForeignKey,
    old: &[Value],
    new: Option<&[Value]>,
) -> Result<()> {
    // The rows are found and changed as their owner, but the error is for the user.
    let is_violated =
        cx.as_owner(child.access.owner, |cx| apply(cx, child, constraint, key, old, new))?;
    if !is_violated {
        return Ok(());
    }
    let parent = cx.catalog.relation(key.table)?;
    let name = &constraint.name;
    let error = error!(
        FOREIGN_KEY_VIOLATION,
        "update or delete on table \"{}\" violates foreign key constraint \"{name}\" \
         on table \"{}\"",
        parent.name,
        child.name
    );
    let positions: Vec<usize> = key.pairs.iter().map(|pair| pair.referenced).collect();
    let detail = format!(
        "{} is still referenced from table \"{}\".",
        describe(cx, parent, &positions, old),
        child.name
    );
    Err(on_table(error, cx, child).detail(detail).constraint(name))
}

/// Whether the action refuses the change, and so writes nothing.
fn is_refusal(action: KeyAction) -> bool {
    matches!(action, KeyAction::NoAction | KeyAction::Restrict)
}

/// Returns whether a row still refers to the key that has gone.
fn apply(
    cx: &mut Context,
    child: &Relation,
    constraint: &Constraint,
    key: &ForeignKey,
    old: &[Value],
    new: Option<&[Value]>,
) -> Result<bool> {
    let is_update = new.is_some();
    let action = if is_update { key.on_update } else { key.on_delete };
    let mut parameters: Vec<Value> =
        key.pairs.iter().map(|pair| old[pair.referenced].clone()).collect();
    // Unlike RESTRICT, NO ACTION is content if another row has taken the key since.
    if action == KeyAction::NoAction && is_present_now(cx, key, &parameters)? {
        return Ok(false);
    }
    parameters.extend_from_slice(new.unwrap_or_default());

    let compiled = match cx.session.key_plans.get(&(constraint.oid, is_update)).cloned() {
        Some(compiled) if compiled.lock_if_valid(cx)? => compiled,
        _ => Arc::new(plan(cx, child.oid, key, action, is_update)?),
    };
    cx.session.key_plans.insert((constraint.oid, is_update), compiled.clone());
    let view = cx.txn.next_latest_view()?;
    let mut running = Running::start_in(cx, compiled, parameters.clone(), view, None)?;
    // One row is enough for a refusal.
    leave_worker(|| running.pull_unchecked(cx, |_, _| Ok(!is_refusal(action))))?;

    if running.row_count == 0 {
        return Ok(false);
    }
    if action == KeyAction::SetDefault {
        // Rows whose default is the very key that has gone are unchanged, so nothing else will
        // check them.
        let defaults = default_key(cx, child, key)?;
        return Ok(parameters.starts_with(&defaults) && !is_present_now(cx, key, &defaults)?);
    }
    Ok(is_refusal(action))
}

fn is_present_now(cx: &mut Context, key: &ForeignKey, values: &[Value]) -> Result<bool> {
    let view = cx.txn.next_latest_view()?;
    is_present(cx, key, values, &view, true)
}

fn default_key(cx: &mut Context, child: &Relation, key: &ForeignKey) -> Result<Vec<Value>> {
    let mut values = Vec::new();
    for pair in &key.pairs {
        values.push(match &child.columns[pair.column].default {
            Some(default) => evaluate_row(default, &[], cx)?,
            None => Value::Null,
        });
    }
    Ok(values)
}

fn parameter(index: usize, ty: Type) -> Expr {
    Expr::new(Op::Parameter(index as u32), Vec::new(), ty)
}

/// Its parameters are the old key and then the whole new row. A column's id is its position, as in
/// the key itself.
fn plan(
    cx: &mut Context,
    child: Oid,
    key: &ForeignKey,
    action: KeyAction,
    is_update: bool,
) -> Result<Compiled> {
    let mode = if is_refusal(action) { LockMode::RowShare } else { LockMode::RowExclusive };
    let child = cx.open_oid(child, mode)?;

    let mut conditions = Vec::new();
    for (index, pair) in key.pairs.iter().enumerate() {
        let sides = vec![pair.as_referenced.clone(), parameter(index, pair.as_referenced.ty)];
        conditions.push(Binder::new(cx).operator("=", sides)?);
    }
    let scan = scan_of(&child);
    let target = scan.mark(LockStrength::KeyShare, LockWait::Block);
    let recheck = conditions.iter().cloned().map(Recheck::Require).collect();

    let node = if is_refusal(action) {
        Node::LockRows { marks: vec![target], recheck }
    } else {
        let write = write_of(&cx.catalog, &child, key, action, is_update);
        let actions = vec![Action { is_matched: true, condition: None, write }];
        Node::Modify(Box::new(Modify::new(target, actions, recheck)))
    };
    let plan = node.over([Node::Scan(Box::new(scan)).over([]).filtered(conditions)]);
    let column_count = child.columns.len() as u32 + 2;
    let query = Query { column_count, ..Query::new(plan, Vec::new()) };
    Compiled::from_query(cx, query, vec![(child.oid, mode)])
}

/// Reads all columns. The two ids after theirs are for the row's id and its table's OID.
fn scan_of(table: &Relation) -> Scan {
    let width = table.columns.len() as u32;
    let columns = table
        .live_columns()
        .map(|(position, _)| (position, ColumnId(position as u32)))
        .chain([(TABLE_OID, ColumnId(width + 1))])
        .collect();
    Scan {
        relation: table.oid,
        alias: table.name.clone(),
        inherits: table.is_partitioned(),
        columns,
        row_id: Some(ColumnId(width)),
        index: None,
    }
}

/// What CASCADE, SET NULL or SET DEFAULT does to a referencing row.
fn write_of(
    catalog: &Catalog,
    child: &Relation,
    key: &ForeignKey,
    action: KeyAction,
    is_update: bool,
) -> Write {
    if action == KeyAction::Cascade && !is_update {
        return Write::Delete;
    }
    let is_set = |pair: &&KeyPair| {
        is_update
            || key.on_delete_columns.is_empty()
            || key.on_delete_columns.contains(&pair.column)
    };
    let new_value = |pair: &KeyPair| {
        let column = &child.columns[pair.column];
        let ty = column.field.ty;
        let null = || Expr::new(Op::CoerceToDomain, vec![Expr::null(ty)], ty);
        let mut value = match action {
            KeyAction::Cascade => pair.as_referencing.clone(),
            KeyAction::SetDefault => catalog.default_of(column).unwrap_or_else(null),
            _ => null(),
        };
        value
            .substitute(&|id| Some(parameter(key.pairs.len() + id.index(), pair.as_referenced.ty)));
        (pair.column, value)
    };
    Write::Update(key.pairs.iter().filter(is_set).map(new_value).collect())
}

//! Foreign keys.
//!
//! A referencing row locks the row that it refers to FOR KEY SHARE. So whoever deletes that row or
//! changes its key has waited for all who refer to it, and then finds their rows by reading the
//! latest state, whatever its level.

use std::sync::Arc;

use super::{Layout, Locked, Purpose, describe_key, lock_row, on_table, partition_key, read_row};
use crate::catalog::*;
use crate::error::{Result, error};
use crate::executor::eval::evaluate_row;
use crate::executor::{Compiled, Context, Running};
use crate::plan::bind::Binder;
use crate::plan::{
    Action, LockStrength, LockWait, Modify, Node, Planning, Query, Recheck, Scan, Write,
};
use crate::runtime::leave_worker;
use crate::storage::{Key, KeyRange};
use crate::txn::{LockMode, View};
use crate::types::{Oid, Value, key};

/// `Key (a)=(1)`, or just `Key` for a user who may not read those columns.
fn describe(cx: &Context, table: &Relation, positions: &[usize], row: &[Value]) -> String {
    if !cx.may_see_columns(table, positions) {
        return "Key".to_owned();
    }
    let parts = positions.iter().map(|&position| {
        let field = &table.columns[position].field;
        (field.name.to_string(), field.ty, &row[position])
    });
    format!("Key {}", describe_key(cx, parts))
}

/// Whether a row of the referenced table has these values, which go with the key's pairs.
fn is_present(
    cx: &mut Context,
    key: &ForeignKey,
    values: &[Value],
    view: &View,
    locks: bool,
) -> Result<bool> {
    let (root, mut prefix) = (cx.open_oid(key.table, LockMode::RowShare)?, Key::new());
    let (mut parent, mut relation) = (root.clone(), cx.catalog.relation(key.index)?.clone());
    for (column, order) in &relation.index().expect("a foreign key names an index").keys {
        let pair = key
            .pairs
            .iter()
            .position(|pair| column.uses_position(pair.referenced))
            .expect("the index has the key's columns");
        key::append(&values[pair], *order, &mut prefix);
    }
    // A unique key has all columns of the partition key.
    while parent.is_partitioned() {
        let (layout, mut row) =
            (Layout::new(&parent, &root), vec![Value::Null; parent.columns.len()]);
        key.pairs
            .iter()
            .zip(values)
            .for_each(|(pair, value)| row[layout.position(pair.referenced)] = value.clone());
        let partition_key = partition_key(cx, &parent, &row)?;
        let Some(partition) =
            cx.catalog.partition_for(&parent, &partition_key).map(|partition| partition.oid)
        else {
            return Ok(false);
        };
        parent = cx.open_oid(partition, LockMode::RowShare)?;
        let own =
            cx.catalog.indexes(partition).find(|(own, _)| own.parents.contains(&relation.oid));
        relation = own
            .ok_or_else(|| {
                error!(
                    OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "index \"{}\" does not cover all partitions", relation.name
                )
            })?
            .0
            .clone();
    }
    let index = relation.index().expect("a foreign key names an index");
    // An index that is newer than the snapshot can only be read as it is now.
    let latest = (view.lsn() < cx.catalog.index_horizon(&relation, index)).then(|| cx.txn.latest());
    let view = latest.as_ref().unwrap_or(view);
    let Some(id) = cx
        .txn
        .scan(view, cx.catalog.tree(&relation), KeyRange::prefix(&prefix), false)?
        .advance()?
        .map(|entry| RowId::from_key(entry.key))
    else {
        return Ok(false);
    };
    if !locks {
        return Ok(true);
    }
    Ok(
        match lock_row(
            cx,
            &parent,
            id,
            LockStrength::KeyShare,
            LockWait::Block,
            view,
            Purpose::Lock,
        )? {
            Locked::Unchanged(_) => true,
            Locked::Changed(row) => read_row(&parent, &row).map(|row| {
                key.pairs.iter().zip(values).all(|(pair, value)| {
                    row[Layout::new(&parent, &root).position(pair.referenced)] == *value
                })
            })?,
            Locked::Gone | Locked::ChangedBySelf => false,
        },
    )
}

/// Without `locks`, the caller has locked the whole referenced table, and its latest state counts.
pub fn check_reference(
    cx: &mut Context,
    table: &Relation,
    constraint: &Constraint,
    key: &ForeignKey,
    row: &[Value],
    locks: bool,
) -> Result<()> {
    let null_count = key.pairs.iter().filter(|pair| row[pair.column].is_null()).count();
    let detail = if null_count == key.pairs.len() || null_count > 0 && !key.match_full {
        return Ok(());
    } else if null_count > 0 {
        "MATCH FULL does not allow mixing of null and nonnull key values.".to_owned()
    } else {
        let values: Vec<Value> = key
            .pairs
            .iter()
            .map(|pair| evaluate_row(&pair.as_referenced, row, cx))
            .collect::<Result<_>>()?;
        cx.open_oid(key.table, LockMode::RowShare)?;
        let view = if locks { cx.txn.next_view()? } else { cx.txn.latest() };
        if is_present(cx, key, &values, &view, locks)? {
            return Ok(());
        }
        let positions: Vec<usize> = key.pairs.iter().map(|pair| pair.column).collect();
        format!(
            "{} is not present in table \"{}\".",
            describe(cx, table, &positions, row),
            cx.catalog.relation(key.table)?.name
        )
    };
    let error = error!(
        FOREIGN_KEY_VIOLATION,
        "insert or update on table \"{}\" violates foreign key constraint \"{}\"",
        table.name,
        constraint.name
    );
    Err(on_table(error, cx, table).detail(detail).constraint(&constraint.name))
}

/// Deals with the rows of `child` that refer to `old`, which has been updated to `new` or deleted.
pub fn act(
    cx: &mut Context,
    child: &Relation,
    constraint: &Constraint,
    key: &ForeignKey,
    old: &[Value],
    new: Option<&[Value]>,
) -> Result<()> {
    // The rows are found and changed as their owner, but the error is for the user.
    if !cx.as_owner(child.access.owner, |cx| apply_action(cx, child, constraint, key, old, new))? {
        return Ok(());
    }
    let (parent, name) = (cx.catalog.relation(key.table)?, &constraint.name);
    let error = error!(
        FOREIGN_KEY_VIOLATION,
        "update or delete on table \"{}\" violates foreign key constraint \"{name}\" on table \
         \"{}\"",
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

/// Returns whether a row still refers to the key that has gone.
fn apply_action(
    cx: &mut Context,
    child: &Relation,
    constraint: &Constraint,
    key: &ForeignKey,
    old: &[Value],
    new: Option<&[Value]>,
) -> Result<bool> {
    let action = if new.is_some() { key.on_update } else { key.on_delete };
    let mut parameters: Vec<Value> =
        key.pairs.iter().map(|pair| old[pair.referenced].clone()).collect();
    let is_still_present = |cx: &mut Context, values: &[Value]| {
        cx.txn.next_latest_view().and_then(|view| is_present(cx, key, values, &view, true))
    };
    if action == KeyAction::NoAction && is_still_present(cx, &parameters)? {
        return Ok(false);
    }
    parameters.extend(new.unwrap_or_default().iter().cloned());
    let compiled = match cx.session.key_plans.get(&(constraint.oid, new.is_some())).cloned() {
        Some(compiled) if compiled.lock_if_valid(cx)? => compiled,
        _ => Arc::new(plan(cx, child.oid, key, action, new.is_some())?),
    };
    cx.session.key_plans.insert((constraint.oid, new.is_some()), compiled.clone());
    let (view, is_refusal) =
        (cx.txn.next_latest_view()?, matches!(action, KeyAction::NoAction | KeyAction::Restrict));
    let mut running = Running::start_in(cx, compiled, parameters.clone(), view, None)?;
    leave_worker(|| running.pull_unchecked(cx, |_, _| Ok(!is_refusal)))?;

    let is_violated = match action {
        // Rows whose default is the very key that has gone are unchanged, so nothing else will
        // check them.
        KeyAction::SetDefault if running.row_count > 0 => {
            let defaults = key.pairs.iter().map(|pair| {
                child.columns[pair.column]
                    .default
                    .as_ref()
                    .map_or(Ok(Value::Null), |default| evaluate_row(default, &[], cx))
            });
            let defaults: Vec<Value> = defaults.collect::<Result<_>>()?;
            parameters.starts_with(&defaults) && !is_still_present(cx, &defaults)?
        }
        _ => is_refusal && running.row_count > 0,
    };
    Ok(is_violated)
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
    let mode = if matches!(action, KeyAction::NoAction | KeyAction::Restrict) {
        LockMode::RowShare
    } else {
        LockMode::RowExclusive
    };
    let child = cx.open_oid(child, mode)?;
    let parameter = |index: usize, ty| Expr::new(Op::Parameter(index as u32), Vec::new(), ty);
    let matches = |(index, pair): (usize, &KeyPair)| {
        Binder::new(cx).operator(
            "=",
            vec![pair.as_referenced.clone(), parameter(index, pair.as_referenced.ty)],
        )
    };
    let conditions: Vec<Expr> = key.pairs.iter().enumerate().map(matches).collect::<Result<_>>()?;
    let (row_id, member) =
        (ColumnId(child.columns.len() as u32), ColumnId(child.columns.len() as u32 + 1));
    let columns = child
        .live_columns()
        .map(|(position, _)| (position, ColumnId(position as u32)))
        .chain([(TABLE_OID, member)])
        .collect();
    let scan = Scan {
        relation: child.oid,
        alias: child.name.clone(),
        inherits: child.is_partitioned(),
        columns,
        row_id: Some(row_id),
        index: None,
    };
    let (target, recheck) = (
        scan.mark(LockStrength::KeyShare, LockWait::Block),
        conditions.iter().cloned().map(Recheck::Require).collect(),
    );
    let defaults: Vec<_> =
        child.columns.iter().map(|column| cx.catalog.default_of(column)).collect();
    let new_value = |pair: &KeyPair| {
        let column = &child.columns[pair.column];
        let mut value = match action {
            KeyAction::Cascade => pair.as_referencing.clone(),
            _ => defaults[pair.column]
                .clone()
                .filter(|_| action == KeyAction::SetDefault)
                .unwrap_or_else(|| {
                    Expr::new(
                        Op::CoerceToDomain,
                        vec![Expr::null(column.field.ty)],
                        column.field.ty,
                    )
                }),
        };
        value
            .substitute(&|id| Some(parameter(key.pairs.len() + id.index(), pair.as_referenced.ty)));
        (pair.column, value)
    };
    let is_set = |pair: &&KeyPair| {
        is_update
            || key.on_delete_columns.is_empty()
            || key.on_delete_columns.contains(&pair.column)
    };
    let node = if mode == LockMode::RowShare {
        Node::LockRows { marks: vec![target], recheck }
    } else {
        let write = if action == KeyAction::Cascade && !is_update {
            Write::Delete
        } else {
            Write::Update(key.pairs.iter().filter(is_set).map(new_value).collect())
        };
        Node::Modify(Box::new(Modify::new(
            target,
            vec![Action { is_matched: true, condition: None, write }],
            recheck,
        )))
    };
    let plan = node.over([Node::Scan(Box::new(scan)).over([]).filtered(conditions)]);
    Compiled::from_query(
        cx,
        Query { column_count: member.0 + 1, ..Query::new(plan, Vec::new()) },
        vec![(child.oid, mode)],
    )
}

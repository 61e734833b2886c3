//! Partition keys and bounds, and attaching and detaching partitions.

use std::sync::Arc;

use indexmap::IndexSet;

use super::locking::{lock_and_refresh, lock_family, open_for_ddl};
use super::rows::for_each_row;
use super::store::edit_relation;
use super::{column, foreign_key, index, inherit, trigger};
use crate::catalog::{Address, Bound, Edge, Expr, Generation, Part, Partitioning, Relation};
use crate::error::{Result, bail, error};
use crate::executor::{Context, evaluate_row};
use crate::modify::{TableWriter, on_table};
use crate::plan::bind::Binder;
use crate::sql::ast::{self, PartitionStrategy, QualifiedName};
use crate::txn::LockMode;
use crate::types::{Field, Oid, Value};

pub fn bind_key(
    cx: &mut Context,
    table: &Relation,
    strategy: PartitionStrategy,
    elements: &[ast::IndexElement],
) -> Result<Partitioning> {
    if strategy == PartitionStrategy::List && elements.len() > 1 {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "cannot use \"list\" partition strategy with more than one column"
        );
    }
    let (table, mut keys) = (Arc::new(table.clone()), Vec::new());
    for element in elements {
        let key = Binder::new(cx).index_key(&table, element, "btree")?;
        let columns = table.expand_rows(&key).columns();
        let uses_generated =
            columns.iter().any(|id| table.columns[id.index()].generation == Generation::Stored);
        if !key.is_immutable() || columns.is_empty() || uses_generated {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "a partition key must be immutable, and use columns but no generated one"
            );
        }
        if key.ty.category() == crate::types::Category::Pseudo {
            bail!(
                INVALID_TABLE_DEFINITION,
                "a partition key cannot have pseudo-type {}",
                key.ty.name(cx)
            );
        }
        index::check_ordered(cx, &key)?;
        keys.push(key);
    }
    Ok(Partitioning { strategy, keys })
}

pub fn check_not_in_key(table: &Relation, position: usize, verb: &str) -> Result<()> {
    if table.partitioning.iter().flat_map(|own| &own.keys).any(|key| key.uses_position(position)) {
        bail!(
            INVALID_TABLE_DEFINITION,
            "cannot {verb} column \"{}\" because it is part of the partition key of relation \
             \"{}\"",
            table.columns[position].field.name,
            table.name
        );
    }
    Ok(())
}

fn bind_value(cx: &mut Context, key: &Expr, value: &ast::Expr) -> Result<Value> {
    let field = Field { name: "partition key".into(), ty: key.ty, typmod: key.typmod };
    column::bind_value(cx, &field, value, "partition bound expression")
        .and_then(|bound| evaluate_row(&bound, &[], cx))
}

fn bind_edges(cx: &mut Context, keys: &[Expr], values: &[ast::Expr]) -> Result<Vec<Edge>> {
    if values.len() != keys.len() {
        bail!(
            INVALID_TABLE_DEFINITION,
            "FROM and TO must specify exactly one value per partitioning column"
        );
    }
    let mut edges = Vec::new();
    for (key, value) in keys.iter().zip(values) {
        let edge = match &value.kind {
            ast::ExprKind::Column(name) if name[..] == ["minvalue"] => Edge::Least,
            ast::ExprKind::Column(name) if name[..] == ["maxvalue"] => Edge::Most,
            _ => Edge::At(bind_value(cx, key, value)?),
        };
        match (edges.last(), &edge) {
            (_, Edge::At(Value::Null)) => {
                bail!(INVALID_OBJECT_DEFINITION, "cannot specify NULL in range bound")
            }
            (Some(last @ (Edge::Least | Edge::Most)), _) if *last != edge => {
                bail!(
                    DATATYPE_MISMATCH,
                    "every bound following MINVALUE or MAXVALUE must be the same"
                )
            }
            _ => edges.push(edge),
        }
    }
    Ok(edges)
}

fn bind_bound(
    cx: &mut Context,
    Partitioning { strategy, keys }: &Partitioning,
    bound: &ast::PartitionBound,
) -> Result<Bound> {
    use PartitionStrategy as Strategy;
    use ast::PartitionBound as Given;
    Ok(match (strategy, bound) {
        (Strategy::List | Strategy::Range, Given::Default) => Bound::Default,
        (Strategy::List, Given::List(values)) => {
            let values: IndexSet<Value> = values
                .iter()
                .map(|value| bind_value(cx, &keys[0], value))
                .collect::<Result<_>>()?;
            Bound::List(values.into_iter().collect())
        }
        (Strategy::Range, Given::Range(lower, upper)) => {
            match (bind_edges(cx, keys, lower)?, bind_edges(cx, keys, upper)?) {
                (lower, upper) if lower < upper => Bound::Range(lower, upper),
                _ => bail!(INVALID_OBJECT_DEFINITION, "empty range bound specified for partition"),
            }
        }
        (Strategy::Hash, &Given::Hash { modulus, remainder })
            if (0..modulus).contains(&remainder) =>
        {
            Bound::Hash { modulus: modulus as u32, remainder: remainder as u32 }
        }
        _ => bail!(
            INVALID_TABLE_DEFINITION,
            "invalid bound specification for a {} partition",
            format!("{strategy:?}").to_lowercase()
        ),
    })
}

/// Makes a child of `parent` a partition, with its share of the parent's indexes, foreign keys and
/// triggers.
pub fn join(
    cx: &mut Context,
    parent: &Relation,
    oid: Oid,
    bound: &ast::PartitionBound,
) -> Result<()> {
    let bound =
        bind_bound(cx, parent.partitioning.as_ref().expect("the parent has been checked"), bound)?;
    let mut checked = vec![oid];
    for (sibling, other) in cx
        .catalog
        .children(parent.oid)
        .filter_map(|sibling| Some((sibling, sibling.bound.as_ref()?)))
    {
        if let (Bound::Hash { modulus: a, .. }, Bound::Hash { modulus: b, .. }) = (&bound, other)
            && a.max(b) % a.min(b) != 0
        {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "every hash partition modulus must be a factor of the next larger modulus"
            );
        }
        if bound.overlaps(other) {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "partition \"{}\" would overlap partition \"{}\"",
                cx.catalog.relation(oid)?.name,
                sibling.name
            );
        }
        checked.extend(matches!(other, Bound::Default).then_some(sibling.oid));
    }
    edit_relation(cx, oid, |table| table.bound = Some(bound))?;
    for top in checked {
        lock_and_refresh(cx, cx.relation_tag(top), LockMode::AccessExclusive)?;
        for member in lock_family(cx, top, LockMode::AccessExclusive)? {
            let writer = TableWriter::new(cx, cx.catalog.relation(member)?.clone());
            let subject = if top == oid {
                "partition constraint of relation"
            } else {
                "updated partition constraint for default partition"
            };
            let violation = |cx: &Context| {
                on_table(
                    error!(
                        CHECK_VIOLATION,
                        "{subject} \"{}\" is violated by some row", writer.table.name
                    ),
                    cx,
                    &writer.table,
                )
            };
            for_each_row(cx, &writer.table, |cx, _, row| {
                if writer.is_within_bound(cx, &row)? { Ok(()) } else { Err(violation(cx)) }
            })?;
        }
    }
    for index in cx.catalog.indexes(parent.oid).map(|(index, _)| index.clone()).collect::<Vec<_>>()
    {
        index::clone_to_partition(cx, &index, oid)?;
    }
    parent
        .foreign_keys()
        .try_for_each(|(key, _)| foreign_key::clone_to_partition(cx, parent, key, oid))?;
    parent
        .triggers
        .iter()
        .try_for_each(|trigger| trigger::clone_to_partition(cx, parent, trigger, oid))
}

pub fn attach(
    cx: &mut Context,
    parent: &Relation,
    name: &QualifiedName,
    bound: &ast::PartitionBound,
) -> Result<()> {
    let child = open_for_ddl(cx, name, LockMode::AccessExclusive)?;
    if !child.parents.is_empty()
        || !child.is_partitioned() && cx.catalog.children(child.oid).next().is_some()
    {
        bail!(
            WRONG_OBJECT_TYPE,
            "\"{}\" is already a partition, or takes part in inheritance",
            child.name
        );
    }
    if let Some((_, extra)) = child.live_columns().find(|(_, column)| {
        parent.is_partitioned() && parent.find_column(&column.field.name).is_none()
    }) {
        bail!(
            DATATYPE_MISMATCH,
            "table \"{}\" contains column \"{}\" not found in parent \"{}\"",
            child.name,
            extra.field.name,
            parent.name
        );
    }
    let oid = child.oid;
    inherit::link(cx, parent, child, true).and_then(|()| join(cx, parent, oid, bound))
}

/// The partition keeps its indexes and foreign keys as its own, and loses the parent's triggers.
pub fn detach(cx: &mut Context, parent: &Relation, name: &QualifiedName) -> Result<()> {
    if !parent.is_partitioned() {
        bail!(INVALID_OBJECT_DEFINITION, "table \"{}\" is not partitioned", parent.name);
    }
    let child = open_for_ddl(cx, name, LockMode::AccessExclusive)?;
    let oid = child.oid;
    let copies = child
        .triggers
        .iter()
        .filter(|trigger| trigger.parent.is_some())
        .map(|trigger| Address(oid, Part::Trigger(trigger.oid)))
        .collect();
    inherit::unlink(cx, parent, Relation { bound: None, ..child })?;
    edit_relation(cx, oid, |table| {
        table.constraints.iter_mut().for_each(|constraint| constraint.parent = None)
    })?;
    super::drop::remove(cx, copies, false)?;
    for index in cx.catalog.indexes(oid).map(|(index, _)| index.oid).collect::<Vec<_>>() {
        edit_relation(cx, index, |index| index.parents.clear())?;
    }
    let above: Vec<Oid> =
        cx.catalog.ancestors(parent).map(|above| above.oid).chain([parent.oid]).collect();
    above.into_iter().try_for_each(|table| foreign_key::validate_referencing(cx, table))
}
